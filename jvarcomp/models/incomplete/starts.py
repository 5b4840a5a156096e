"""Where the search starts: closed forms in the moments of the least-squares residuals."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.linalg import diagonal
from jvarcomp.models.incomplete.cells import Cells
from jvarcomp.models.incomplete.charts import Component, Covariances
from jvarcomp.models.incomplete.subjects import Subjects

# With more crossed levels than this a search is slow, and a second maximum is unlikely.
_MANY_CROSSED = 500
_MOST_DIRECTIONS = 6


def starts(
    components: Sequence[Component], layout: Cells | Subjects, data: Any
) -> tuple[Covariances, Any]:
    """A stack of starts for each component, and how many of them to try.

    Unbalanced data can have two maxima, so the first start overstates the terms and the second
    has none. A bound on a rank adds a choice of directions, and then one start follows each
    response.
    """
    (*covs, errors), total = layout.moments(data)
    size, shape, bounds = len(total), components[-1].shape, [x.rank for x in components[:-1]]
    if shape is not None:
        # With no replicates the terms take up everything.
        errors = jnp.where(layout.spare.max() > 1, errors, total / 4)
    errors += jnp.finfo(total.dtype).eps * total
    points = [(*covs, errors)]
    if covs and not (isinstance(layout, Cells) and sum(layout.elimination.sizes) > _MANY_CROSSED):
        points.append((*map(jnp.zeros_like, covs), total))
    stacks = [jnp.stack(x) for x in zip(*points, strict=True)]
    count: Any = len(points)
    if count > 1 and size > 1:
        bounded = [(rank > 0) & (rank < size) for rank in bounds]
        parts = [jnp.where(x, _directions(y), y[None]) for x, y in zip(bounded, covs, strict=True)]
        parts.append((errors + sum(covs))[None] - sum(parts))
        stacks = [jnp.concatenate(x) for x in zip(stacks, parts, strict=True)]
        count = 2 + len(parts[0]) * jnp.stack(bounded).any()
    if shape is not None:
        stacks[-1] = jnp.mean(_variances(stacks[-1]) / diagonal(shape)[None], 1)[:, None, None]
    elif size > 1:
        # Shrinking the correlations keeps it definite however few rows there are.
        stacks[-1] *= (0.95 + 0.05 * np.eye(size, dtype=total.dtype))[None]
    return tuple(stacks), count


def _directions(cov: Array) -> Array:
    """For each of the first responses, the part of a covariance that it explains."""
    rows, variances = cov[:_MOST_DIRECTIONS], diagonal(cov)[:_MOST_DIRECTIONS, None]
    return rows[:, :, None] * (rows / jnp.where(variances > 0, variances, 1))[:, None]


def _variances(stack: Array) -> Array:
    return jnp.diagonal(stack, axis1=1, axis2=2)
