"""The analysis of variance, and predictions of the random effects."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.models.multiway import means, spectral, terms
from jvarcomp.models.multiway.components import combine
from jvarcomp.models.multiway.layout import Layout


class Anova(Pytree):
    """A line for each of `sources`: the fixed ones first, of which "1" is the grand mean.

    Attributes:
        expected: for each source, the multiple of each of the model's `terms` in its expected
            mean square. That of a `fixed` source also has a quadratic in its effects.
        scatter: (sources, responses, responses), the sums of squares and products.
    """

    sources: tuple[str, ...]
    fixed: tuple[bool, ...]
    df: tuple[int, ...]
    expected: tuple[tuple[int, ...], ...]
    scatter: Array = leaf()

    @property
    def mean_squares(self) -> Array:
        return self.scatter / np.array(self.df, self.scatter.dtype)[:, None, None]


def anova(layout: Layout, mean: Array, scatter: Array) -> Anova:
    names, _, df, expected = zip(*layout.sources, strict=True)
    fixed = tuple(x in layout.fixed_sources for x in layout.sources)
    explained = means.scatter(layout, means.times(layout.coding, mean))
    return Anova(names, fixed, df, expected, jnp.concatenate([explained, scatter]))


def predict(layout: Layout, matrices: Array, centred: Array) -> dict[str, Array]:
    """Each component times the totals, in its levels, of the inverse covariance times the data."""
    weighted = spectral.multiply(_inverse(combine(layout.spectrum, matrices)), centred)
    effects = {}
    for term, matrix in zip(list(layout.random)[:-1], matrices, strict=False):
        axes = [layout.names.index(x) for x in terms.expand(term, layout.names)[0]]
        totals = jnp.einsum(weighted, range(centred.ndim), [*axes, centred.ndim - 1])
        effects[term] = totals @ matrix
    return effects


def prediction_cov(layout: Layout, matrices: Array, weights: Array) -> dict[str, Array]:
    """`weights` are the degrees of freedom of each source that inform the predictions."""
    precisions = weights.astype(matrices.dtype)[:, None, None] * _inverse(
        combine(layout.table, matrices)
    )
    information = combine(layout.table.T.astype(float) ** 2 / layout.cells, precisions)
    covariances = matrices - matrices @ information @ matrices
    return dict(zip(list(layout.random)[:-1], covariances, strict=False))


def _inverse(matrices: Array) -> Array:
    if matrices.shape[-1] == 1:
        return 1 / matrices
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return cho_solve((jnp.linalg.cholesky(matrices), True), identity)
