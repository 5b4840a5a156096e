"""Linear relations among fixed points that are observed with error (Villegas, 1961)."""

from jvarcomp.models.relationship.design import RelationshipParams, RelationshipStats
from jvarcomp.models.relationship.model import Relationship
from jvarcomp.models.relationship.sets import SetShape

__all__ = ["Relationship", "RelationshipParams", "RelationshipStats", "SetShape"]
