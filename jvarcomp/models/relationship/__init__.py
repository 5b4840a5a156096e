"""Linear relations among fixed points that are observed with error (Villegas, 1961)."""

from jvarcomp.models.relationship.model import Relationship
from jvarcomp.models.relationship.sets import SetShape
from jvarcomp.models.relationship.values import RelationshipParams, RelationshipStats

__all__ = ["Relationship", "RelationshipParams", "RelationshipStats", "SetShape"]
