"""The analysis of variance, pointwise terms, and predictions of the random effects."""

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import vmap, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import cholesky, solve_factored
from jvarcomp.models.multiway import means, spectral, terms
from jvarcomp.models.multiway.components import combine
from jvarcomp.models.multiway.layout import Layout
from jvarcomp.models.shared.strata import LOG_TWO_PI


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


def anova(layout: Layout, code: means.Coding, mean: Array, scatter: Array) -> Anova:
    names, _, df, expected = zip(*layout.sources, strict=True)
    fixed = tuple(x in layout.fixed_sources for x in layout.sources)
    return Anova(names, fixed, df, expected, xp.concatenate([code.scatter(mean), scatter]))


def pointwise_loglik(layout: Layout, covariance: spectral.Spectral, centred: Array) -> Array:
    """The log density of each level of the factors within which every random term is nested."""
    masks = layout.random.values()
    units = [i for i, bit in enumerate(layout.bits) if all(bit & x for x in masks)]
    if not units and all(masks):
        raise Refusal(
            "the random terms are crossed, so every observation is correlated with others and "
            "no unit has its own term: use loglik, or cross-validate by refitting"
        )
    others = tuple(i for i in range(centred.ndim) if i not in units)
    distances = (centred * covariance.apply(centred, -1)).sum(others).ravel()
    return -((centred.size * LOG_TWO_PI + covariance.log_det()) / len(distances) + distances) / 2


def predict(layout: Layout, matrices: Array, centred: Array) -> dict[str, Array]:
    """Each component times the totals, in its levels, of the inverse covariance times the data."""
    weighted = spectral.multiply(_inverse(combine(layout.spectrum, matrices)), centred)
    effects = {}
    for term, matrix in zip(list(layout.random)[:-1], matrices, strict=False):
        axes = [layout.names.index(x) for x in terms.expand(term, layout.names)[0]]
        totals = xp.einsum(weighted, list(range(centred.ndim)), [*axes, centred.ndim - 1])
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
    identity = xp.eye(matrices.shape[-1], dtype=matrices.dtype)
    return vmap(lambda matrix: solve_factored(cholesky(matrix), identity))(matrices)
