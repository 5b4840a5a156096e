"""Parallel profiles with a random subject effect (Yokoyama, 1994)."""

from jvarcomp.models.profile.design import ProfileParams, ProfileStats
from jvarcomp.models.profile.model import Profile

__all__ = ["Profile", "ProfileParams", "ProfileStats"]
