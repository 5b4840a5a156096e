"""The multi-way model on the contract."""

import math
from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import uses_numpy, vmap, xp
from jvarcomp.backend.batching import containing_nan
from jvarcomp.core import checks
from jvarcomp.core.compilation import (
    compiled,
    contained,
    searching,
    shared,
    shared_sampler,
)
from jvarcomp.core.contract import Fit
from jvarcomp.core.domains import Covariance, Real
from jvarcomp.linalg import cholesky, diagonal, is_definite, matmul, square_root, total
from jvarcomp.models.multiway import components, design, means, spectral, summaries
from jvarcomp.models.multiway.components import combine
from jvarcomp.models.multiway.design import MultiWayDesign, MultiWayParams, MultiWayStats
from jvarcomp.models.multiway.hypotheses import MeanSquareTest, TermRankTest
from jvarcomp.models.multiway.layout import RESIDUAL
from jvarcomp.sampling import keys, variates

_MOST_CELLS_ON_LANES = 1000


class MultiWay(MultiWayDesign):
    """A complete array of observations: a mean, an effect of each random term, and a residual.

    Data has an axis for each factor, and a last one for the responses.

    Args:
        factors: each factor's name and number of levels, as a dict. Replicates are a factor
            that no term uses. A nested factor counts the levels within one of its parent's.
        random, fixed: terms, written `a`, `a:b`, `a/b` or `a*b`. A term that `fixed` gives
            is left out of what `random` expands to.
        mean: "unknown", or "zero" for no fixed part at all.
        method: "ml" or "reml".
        ranks: a dict of bounds on the ranks of random terms. 0 holds a term at zero.
        omit: fixed terms whose effects, averaged over the other factors, are held at zero.
            Like `ranks`, it leaves the statistics as they are.

    Example:
        >>> import jax, jvarcomp as jv
        >>> model = jv.MultiWay({"plate": 24, "sample": 6}, random="plate + sample")
        >>> data = jax.random.normal(jax.random.key(0), (24, 6, 1))
        >>> list(model.fit(model.reduce(data)).params.components)
        ['plate', 'residual', 'sample']
    """

    @compiled
    def sample(self, key: Array, params: MultiWayParams) -> Array:
        """Raw data of shape (levels of each factor..., responses), from a random key and
        `MultiWayParams`.
        """
        # On lanes, spreading the effects over a small layout's short axes vectorises.
        if uses_numpy() or math.prod(self.shape) > _MOST_CELLS_ON_LANES:
            return self._sample(key, params)
        return containing_nan(MultiWay._sample, 128)(self, key, params)

    def _sample(self, key: Array, params: MultiWayParams) -> Array:
        mean, matrices = design.check_params(self, params)
        shapes = [self.layout.levels(mask) for mask in self.layout.random.values()]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        noise = keys.normal(key, (int(ends[-1]), self.responses), mean.dtype)
        parts = zip(xp.split(noise, ends[:-1]), _roots(matrices), shapes, strict=True)
        effects = sum(matmul(x, root.T, fuse=True).reshape(*shape, -1) for x, root, shape in parts)
        return means.cells(self.layout, self.coding, mean) + effects

    @compiled
    @contained
    def reduce(self, data: Any) -> MultiWayStats:
        """The `MultiWayStats` of raw data of shape (levels of each factor..., responses)."""
        rotated, layout = spectral.rotate(self._data(data)), self.layout
        members = [np.isin(layout.strata, x.strata) for x in layout.random_sources]
        # A large mean's square may overflow, and must not reach the other strata.
        used = np.any(members, 0)
        scatter = combine(np.array(members)[:, used], spectral.scatter(rotated)[used])
        return MultiWayStats(self.coding.decode(rotated[tuple(layout.indices.T)]), scatter)

    @shared_sampler
    def sample_stats(self, key: Array, params: MultiWayParams) -> MultiWayStats:
        """`MultiWayStats` from a random key and `MultiWayParams`, with no raw data."""
        (mean, matrices), code = design.check_params(self, params), self.coding
        shifts, *factors = self._variates.draw(key, mean.dtype)
        roots = _roots(combine(self._sources.table, matrices))
        shifts = (roots[code.owners] * shifts[:, None]).sum(2)
        roots, stacked = roots[code.sources :], xp.stack(factors)
        return MultiWayStats(
            code.widen(mean) + code.decode(shifts),
            (roots * stacked) ** 2
            if self.responses == 1
            else vmap(variates.wishart)(roots, stacked),
        )

    @shared
    @contained
    def loglik(self, params: MultiWayParams, stats: MultiWayStats) -> Array:
        """The log-likelihood of `MultiWayParams` given `MultiWayStats`: a scalar, with all its
        constants.
        """
        mean, matrices = design.check_params(self, params)
        classes = design.classes(
            self, design.check_stats(self, stats), mean if self.method == "ml" else None
        )
        return classes.loglik((matrices,)) + self._constant

    @compiled
    def pointwise_loglik(self, params: MultiWayParams, data: Any) -> Array:
        """The terms of `loglik` for `MultiWayParams` and raw data: one for each level of the
        factors within which all random terms are nested. Crossed terms have none.
        """
        checks.require_ml(self)
        centred = self._data(data) - self.cell_means(params)
        return summaries.pointwise_loglik(self.layout, self.spectral(params), centred)

    @shared
    @searching
    def fit(self, stats: MultiWayStats) -> Fit:
        """The maximum of `loglik` given `MultiWayStats`.

        Returns:
            A `Fit` of `MultiWayParams`, whose `rank` is an array, with that of each of `terms`.
        """
        checks.require_fit(self)
        stats, bounds = design.check_stats(self, stats), np.array(self.rank_bounds, np.int32)
        live = bounds > 0
        classes = design.classes(self, stats, live=live)
        best = components.maximise(classes, bounds[live].tolist())
        places = (np.cumsum(live) - 1).tolist()
        matrices = [best.matrices[0][i] * float(x) for i, x in zip(places, live, strict=True)]
        ranks = xp.where(live, best.ranks[np.array(places)], 0)
        residual = classes.scatter[-1]
        # An exact fit leaves the rounding errors of the other strata, which are not variation.
        floor = (16 * xp.finfo(residual.dtype).eps) ** 2 * diagonal(total(stats.scatter))
        varies = total(xp.where(diagonal(residual) > floor, 0, 1)) == 0
        valid = varies & is_definite(residual, cholesky(residual))
        return checks.conclude(
            MultiWayParams(
                self.coding.narrow(stats.mean), dict(zip(self.terms, matrices, strict=True))
            ),
            classes.loglik(best.matrices) + self._constant,
            ranks,
            valid=valid & xp.isfinite(total(stats.mean.ravel())),
            interior=(ranks == bounds).all(),
            converged=best.converged,
        )

    def space(self) -> MultiWayParams:
        """`MultiWayParams` with a domain of `jvarcomp.domains` in place of each array."""
        size, bounds = self.responses, zip(self.terms, self.rank_bounds, strict=True)
        return MultiWayParams(
            Real((len(self.coding.kept), size)),
            {term: Covariance(size, bound) for term, bound in bounds},
        )

    def guess(self, stats: MultiWayStats) -> MultiWayParams:
        """Crude interior `MultiWayParams` from `MultiWayStats`, to start a search or a chain."""
        stats, sources = design.check_stats(self, stats), self.layout.random_sources
        squares = {
            x.name: scatter / x.df for x, scatter in zip(sources, stats.scatter, strict=True)
        }
        cells = zip(self.terms, self.layout.table.max(0).tolist(), strict=True)
        matrices = {x: (squares[x] + squares[RESIDUAL]) / (2 * count) for x, count in cells}
        return MultiWayParams(self.coding.narrow(stats.mean), matrices)

    @compiled
    def cell_means(self, params: MultiWayParams) -> Array:
        """The expectation of the data at these `MultiWayParams`, in the data's shape."""
        return xp.broadcast_to(
            means.cells(self.layout, self.coding, design.check_params(self, params)[0]), self.shape
        )

    @compiled
    def spectral(self, params: MultiWayParams) -> "spectral.Spectral":
        """The spectral decomposition of the data's covariance at these `MultiWayParams`.

        Returns:
            Its `strata`, `eigenvalues` and `multiplicities`, with `log_det` and `apply`. The
            covariance itself is never formed.
        """
        layout = self.layout
        strata = tuple(tuple(bool(e & bit) for bit in layout.bits) for e in layout.strata)
        eigenvalues = combine(layout.spectrum, design.check_params(self, params)[1])
        return spectral.Spectral(layout.shape, strata, eigenvalues)

    @compiled
    def anova(self, stats: MultiWayStats) -> summaries.Anova:
        """The analysis of variance, from `MultiWayStats`.

        Returns:
            The `sources`, with their `df`, `scatter`, `mean_squares` and `expected` multiples.
        """
        return summaries.anova(self.layout, self.coding, *design.check_stats(self, stats))

    @compiled
    def predict(self, params: MultiWayParams, data: Any) -> dict[str, Array]:
        """The best linear predictions about `params.mean`, from `MultiWayParams` and raw data.

        Returns:
            For each random term, an array of shape (its factors' levels..., responses).
        """
        centred = self._data(data) - self.cell_means(params)
        return summaries.predict(self.layout, design.check_params(self, params)[1], centred)

    def prediction_cov(self, params: MultiWayParams, known_mean: bool = False) -> dict[str, Array]:
        """For each random term, the covariance of a level's prediction minus its effect.

        It counts the error in the fixed effects, unless `known_mean`, as lme4's `condVar` has it.
        It takes `MultiWayParams`, and returns a dict of arrays of shape (responses, responses).
        """
        weights = design.weights(self, "ml" if known_mean else "reml")
        return _prediction_cov(self, params, weights)

    def random_test(self, term: str) -> MeanSquareTest:
        """The test that the random term so named has no variance, for `pvalue` or `power`.

        Its statistic is a ratio of mean squares.
        """
        return MeanSquareTest(self, self.layout.find(term, self.random, "random"))

    def fixed_test(self, term: str) -> MeanSquareTest:
        """The test that the fixed line of `anova` so named has no effect, for `pvalue` or `power`.

        It is made against that line's own error stratum.
        """
        sources = [x.name for x in self.layout.fixed_sources]
        return MeanSquareTest(self, self.layout.find(term, sources, "fixed"))

    def rank_test(
        self, term: str, null_rank: int = 0, alternative_rank: int | None = None
    ) -> TermRankTest:
        """The likelihood ratio test of a random term's rank <= `null_rank`, against a larger.

        The alternative is by default this model's bound. Pass the test to `pvalue` or `power`.
        """
        term = self.layout.find(term, self.random, "random")
        model = self if alternative_rank is None else design.bounded(self, term, alternative_rank)
        return TermRankTest(model, term, null_rank)

    @property
    def _constant(self) -> float:
        """REML's term for the fixed coefficients, in lme4's convention."""
        return -self.responses * self.coding.log_det if self.method == "reml" else 0.0

    def _data(self, data: Array) -> Array:
        return checks.array(
            "the data", data, self.shape, f"{', '.join(self.layout.names)}, responses"
        )


@compiled
def _prediction_cov(model: MultiWay, params: MultiWayParams, weights: Any) -> dict[str, Array]:
    return summaries.prediction_cov(model.layout, design.check_params(model, params)[1], weights)


def _roots(matrices: Array) -> Array:
    return xp.sqrt(matrices) if matrices.shape[-1] == 1 else vmap(square_root)(matrices)
