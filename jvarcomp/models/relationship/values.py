"""The parameters and the sufficient statistics of a relationship."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class RelationshipParams(NamedTuple):
    """The last responses of each true point are `intercepts + slopes @ position`.

    `positions` (points, responses - relations) holds the points' first responses.
    """

    slopes: Any
    intercepts: Any
    positions: Any
    error_cov: Any

    @property
    def points(self) -> Array:
        """The true points, (points, responses)."""
        slopes, intercepts, positions = (jnp.asarray(x) for x in self[:3])
        rest = intercepts[..., None, :] + jnp.matmul(positions, slopes.mT, precision="highest")
        return jnp.concatenate([positions, rest], -1)


class RelationshipStats(NamedTuple):
    """The observed points, and the sums of squares and products of pure error."""

    points: Array
    within: Array
