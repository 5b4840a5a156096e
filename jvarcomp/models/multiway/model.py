"""The multi-way model on the contract."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled, compiled_in_blocks
from jvarcomp.core.contract import Fit, Model
from jvarcomp.core.domains import Covariance, Real
from jvarcomp.linalg import cholesky, diagonal, is_definite, square_root, total
from jvarcomp.models.multiway import components, means, spectral, summaries, terms
from jvarcomp.models.multiway.components import Classes, combine
from jvarcomp.models.multiway.layout import RESIDUAL, Layout, layout, read_factors
from jvarcomp.sampling import variates

if TYPE_CHECKING:
    from jvarcomp.models.multiway.hypotheses import MeanSquareTest, TermRankTest


class MultiWayParams(NamedTuple):
    """The fixed coefficients, and a dict of each random term's covariance and the "residual".

    `mean` is (coefficients, responses), in treatment coding: the first row is the mean at the
    first level of every fixed factor. `MultiWay.coefficients` names the rows.
    """

    mean: Any
    components: Any


class MultiWayStats(NamedTuple):
    """The least-squares coefficients, and the sums of squares and products that they leave.

    `scatter` has a matrix for each line of `MultiWay.anova` that is not fixed.
    """

    mean: Array
    scatter: Array


class MultiWay(Model):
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
    """

    factors: Any
    random: Any = ()
    fixed: Any = ()
    responses: int = 1
    mean: str = "unknown"
    method: str = "ml"
    ranks: Any = ()
    omit: Any = ()

    def __post_init__(self) -> None:
        checks.choice("mean", self.mean, ("unknown", "zero"))
        checks.choice("method", self.method, ("ml", "reml"))
        factors = read_factors(self.factors)
        random, fixed = terms.split(self.random, self.fixed, dict(factors))
        if fixed and self.mean == "zero":
            raise ValueError('fixed terms need mean="unknown"')
        self._set(
            factors=factors,
            random=tuple(map(terms.spell, random)),
            fixed=tuple(map(terms.spell, fixed)),
            responses=checks.count("responses", self.responses, 1),
        )
        if (df := self.layout.random_sources[-1].df) < self.responses:
            raise ValueError(
                f"the residual covariance of {self.responses} responses needs as many degrees of "
                f"freedom, and has {df}: add replicates, or use fewer terms or responses"
            )
        ranks = {
            self.layout.find(term, self.random, "random"): checks.count(
                f"the rank of {term}", rank, 0, self.responses
            )
            for term, rank in dict(self.ranks or ()).items()
        }
        omitted = map(terms.spell, terms.expand(self.omit, self.layout.names))
        sources = [x.name for x in self.layout.fixed_sources]
        self._set(
            ranks=tuple(sorted(x for x in ranks.items() if x[1] < self.responses)),
            omit=tuple(sorted({self.layout.find(x, sources, "fixed") for x in omitted})),
        )

    @property
    def layout(self) -> Layout:
        return layout(self.factors, self.random, ("1",) * (self.mean == "unknown") + self.fixed)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return (*self.layout.shape, self.responses)

    @property
    def terms(self) -> tuple[str, ...]:
        """The keys of `components`, in the order of `fit.rank`: the random terms, the residual."""
        return (*self.random, RESIDUAL)

    @property
    def rank_bounds(self) -> tuple[int, ...]:
        return tuple(dict(self.ranks).get(term, self.responses) for term in self.terms)

    @property
    def coefficients(self) -> list[dict[str, int]]:
        """For each row of `mean`, the levels that it applies to. The intercept has none."""
        rows = self.layout.indices[self._coding.kept].tolist()
        return [{name: i for name, i in zip(self.layout.names, x, strict=True) if i} for x in rows]

    @compiled
    def sample(self, key: Array, params: MultiWayParams) -> Array:
        mean, matrices = self._params(params)
        shapes = [self.layout.levels(mask) for mask in self.layout.random.values()]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        noise = jax.random.normal(key, (ends[-1], self.responses), mean.dtype)
        parts = zip(jnp.split(noise, ends[:-1]), _roots(matrices), shapes, strict=True)
        effects = sum((part @ root.T).reshape(*shape, -1) for part, root, shape in parts)
        return self._coding.cells(mean) + effects

    @compiled
    def reduce(self, data: Any) -> MultiWayStats:
        rotated, design = spectral.rotate(self._data(data)), self.layout
        members = [np.isin(design.strata, x.strata) for x in design.random_sources]
        # A large mean's square may overflow, and must not reach the other strata.
        used = np.any(members, 0)
        scatter = combine(np.array(members)[:, used], spectral.scatter(rotated)[used])
        return MultiWayStats(
            means.times(design.decoding, rotated[tuple(design.indices.T)]), scatter
        )

    @compiled
    def sample_stats(self, key: Array, params: MultiWayParams) -> MultiWayStats:
        mean, matrices = self._params(params)
        design, size = self.layout, self.responses
        shifts, *factors = variates.draw(
            key,
            mean.dtype,
            variates.normal(design.coefficients, size),
            *(variates.bartlett(source.df, size) for source in design.random_sources),
        )
        roots = _roots(combine(design.table, matrices))
        shifts = (roots[design.owners] * shifts[:, None]).sum(2)
        roots, stacked = roots[len(design.fixed_sources) :], jnp.stack(factors)
        return MultiWayStats(
            self._coding.widen(mean) + means.times(design.decoding, shifts),
            (roots * stacked) ** 2 if size == 1 else jax.vmap(variates.wishart)(roots, stacked),
        )

    @compiled
    def loglik(self, params: MultiWayParams, stats: MultiWayStats) -> Array:
        mean, matrices = self._params(params)
        classes = self._classes(self._stats(stats), mean if self.method == "ml" else None)
        return classes.loglik(matrices) + self._constant

    @compiled_in_blocks
    def fit(self, stats: MultiWayStats) -> Fit:
        stats, bounds = self._stats(stats), np.array(self.rank_bounds)
        live = bounds > 0
        classes = self._classes(stats, terms=live)
        best = components.maximise(classes, bounds[live].tolist())
        places = (np.cumsum(live) - 1).tolist()
        matrices = [best.matrices[i] * bool(x) for i, x in zip(places, live, strict=True)]
        ranks = best.ranks[np.array(places)] * live
        residual = classes.scatter[-1]
        # An exact fit leaves the rounding errors of the other strata, which are not variation.
        floor = (16 * jnp.finfo(residual.dtype).eps) ** 2 * diagonal(total(stats.scatter))
        varies = total(jnp.where(diagonal(residual) > floor, 0, 1)) == 0
        valid = varies & is_definite(residual, cholesky(residual))
        return checks.conclude(
            MultiWayParams(
                self._coding.narrow(stats.mean), dict(zip(self.terms, matrices, strict=True))
            ),
            classes.loglik(best.matrices) + self._constant,
            ranks,
            valid=valid & jnp.isfinite(total(stats.mean.ravel())),
            interior=(ranks == bounds).all(),
            converged=best.converged,
        )

    def space(self) -> MultiWayParams:
        size, bounds = self.responses, zip(self.terms, self.rank_bounds, strict=True)
        return MultiWayParams(
            Real((len(self._coding.kept), size)),
            {term: Covariance(size, bound) for term, bound in bounds},
        )

    def guess(self, stats: MultiWayStats) -> MultiWayParams:
        stats, sources = self._stats(stats), self.layout.random_sources
        squares = {
            x.name: scatter / x.df for x, scatter in zip(sources, stats.scatter, strict=True)
        }
        cells = zip(self.terms, self.layout.table.max(0).tolist(), strict=True)
        matrices = {x: (squares[x] + squares[RESIDUAL]) / (2 * count) for x, count in cells}
        return MultiWayParams(self._coding.narrow(stats.mean), matrices)

    @compiled
    def cell_means(self, params: MultiWayParams) -> Array:
        """The expectation of the data."""
        return jnp.broadcast_to(self._coding.cells(self._params(params)[0]), self.shape)

    @compiled
    def spectral(self, params: MultiWayParams) -> "spectral.Spectral":
        """The spectral decomposition of the data's covariance, which is never formed."""
        design = self.layout
        strata = tuple(tuple(bool(e & bit) for bit in design.bits) for e in design.strata)
        eigenvalues = combine(design.spectrum, self._params(params)[1])
        return spectral.Spectral(design.shape, strata, eigenvalues)

    @compiled
    def anova(self, stats: MultiWayStats) -> summaries.Anova:
        """The analysis of variance, with expected mean squares."""
        return summaries.anova(self.layout, *self._stats(stats))

    @compiled
    def predict(self, params: MultiWayParams, data: Any) -> dict[str, Array]:
        """Each random term's best linear predictions, (its factors in order, responses).

        They are about `params.mean`, so at a fit they are the BLUPs.
        """
        centred = self._data(data) - self.cell_means(params)
        return summaries.predict(self.layout, self._params(params)[1], centred)

    def prediction_cov(self, params: MultiWayParams, known_mean: bool = False) -> dict[str, Array]:
        """For each random term, the covariance of a level's prediction minus its effect.

        It counts the error in the fixed effects, unless `known_mean`, as lme4's `condVar` has it.
        """
        weights = self._weights("ml" if known_mean else "reml")
        return _prediction_cov(self, params, weights)

    def random_test(self, term: str) -> "MeanSquareTest":
        """The test that a random term has no variance, by a ratio of mean squares."""
        from jvarcomp.models.multiway.hypotheses import MeanSquareTest

        return MeanSquareTest(self, self.layout.find(term, self.random, "random"))

    def fixed_test(self, term: str) -> "MeanSquareTest":
        """The test that a fixed line of `anova` has no effect, against its own error stratum."""
        from jvarcomp.models.multiway.hypotheses import MeanSquareTest

        sources = [x.name for x in self.layout.fixed_sources]
        return MeanSquareTest(self, self.layout.find(term, sources, "fixed"))

    def rank_test(
        self, term: str, null_rank: int = 0, alternative_rank: int | None = None
    ) -> "TermRankTest":
        """The likelihood ratio test of a random term's rank <= `null_rank`, against a larger."""
        from jvarcomp.models.multiway.hypotheses import TermRankTest

        term = self.layout.find(term, self.random, "random")
        model = self if alternative_rank is None else self._bounded(term, alternative_rank)
        return TermRankTest(model, term, null_rank)

    def _bounded(self, term: str, rank: int) -> Self:
        return self.replace(ranks=dict(self.ranks) | {term: rank})

    @property
    def _coding(self) -> means.Coding:
        return means.coding(self.layout, self.omit)

    @property
    def _constant(self) -> float:
        """REML's term for the fixed coefficients, in lme4's convention."""
        return -self.responses * self._coding.log_det if self.method == "reml" else 0.0

    def _weights(self, method: str) -> np.ndarray:
        """Each source's degrees of freedom, which REML takes from those with a fitted mean."""
        weights = np.array([x.df for x in self.layout.sources])
        if method == "reml":
            weights[self.layout.owners[self._coding.kept]] = 0
        return weights

    def _scatter(self, stats: MultiWayStats, mean: Array | None = None) -> Array:
        """Each source's scatter about `mean`, or about its estimate."""
        return jnp.concatenate([self._coding.misfit(stats.mean, mean), stats.scatter])

    def _classes(self, stats: MultiWayStats, mean: Any = None, terms: Any = slice(None)) -> Classes:
        """The sources, pooled as these terms allow."""
        table, weights = self.layout.table[:, terms], self._weights(self.method)
        return Classes.pool(table, weights, self._scatter(stats, mean))

    def _data(self, data: Array) -> Array:
        return checks.array(
            "the data", data, self.shape, f"{', '.join(self.layout.names)}, responses"
        )

    def _stats(self, stats: MultiWayStats) -> MultiWayStats:
        size, design = self.responses, self.layout
        shapes = (design.coefficients, size), (len(design.random_sources), size, size)
        return checks.arrays(MultiWayStats, stats, *shapes)

    def _params(self, params: MultiWayParams) -> tuple[Array, Array]:
        """The coefficients, and the components stacked in the order of `terms`."""
        if not isinstance(params, MultiWayParams):
            raise TypeError(f"expected MultiWayParams, not {type(params).__name__}")
        if not isinstance(params.components, Mapping) or set(params.components) != set(self.terms):
            raise ValueError(f"components must be a dict with the keys {', '.join(self.terms)}")
        size, rows = self.responses, len(self._coding.kept)
        mean = checks.array("mean", params.mean, (rows, size), "coefficients, responses")
        matrices = [
            checks.array(f"the component {x}", params.components[x], (size, size))
            for x in self.terms
        ]
        dtype = jnp.result_type(*matrices, *[mean][:rows])
        return mean.astype(dtype), jnp.stack(matrices).astype(dtype)


@compiled
def _prediction_cov(model: MultiWay, params: MultiWayParams, weights: Any) -> dict[str, Array]:
    return summaries.prediction_cov(model.layout, model._params(params)[1], weights)


def _roots(matrices: Array) -> Array:
    return jnp.sqrt(matrices) if matrices.shape[-1] == 1 else jax.vmap(square_root)(matrices)
