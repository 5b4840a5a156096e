"""The sizes of a multi-way model, and its sources of variation."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import floats, xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import Model
from jvarcomp.core.provenance import Provenance, statistics
from jvarcomp.core.pytree import Pytree, leaf, number, sampler, size, structure
from jvarcomp.models.multiway import means, terms
from jvarcomp.models.multiway.components import Classes
from jvarcomp.models.multiway.layout import RESIDUAL, Layout, layout, read_factors
from jvarcomp.sampling import variates


class MultiWayParams(NamedTuple):
    """The fixed coefficients, and a dict of each random term's covariance and the "residual".

    `mean` is (coefficients, responses), in treatment coding: the first row is the mean at the
    first level of every fixed factor. `MultiWay.coefficients` names the rows.
    """

    mean: Any
    components: Any


@statistics
class MultiWayStats(NamedTuple):
    """The least-squares coefficients, and the sums of squares and products that they leave.

    `scatter` has a matrix for each line of `MultiWay.anova` that is not fixed.
    """

    mean: Array
    scatter: Array


class Sources(Pytree):
    """For each source: which terms are `present` in it, their multiples, and its `df`."""

    present: np.ndarray
    table: Any = leaf()
    df: Any = leaf()


class MultiWayDesign(Model):
    """The arguments of `MultiWay`, and all that follows from them alone."""

    factors: Any = size()
    random: Any = ()
    fixed: Any = ()
    responses: int = 1
    mean: str = "unknown"
    method: str = "ml"
    ranks: Any = ()
    omit: Any = ()

    _options = frozenset({"ranks", "method"})

    def __post_init__(self) -> None:
        checks.choice("mean", self.mean, ("unknown", "zero"))
        checks.choice("method", self.method, ("ml", "reml"))
        factors = read_factors(self.factors)
        random, fixed = terms.split(self.random, self.fixed, dict(factors))
        if fixed and self.mean == "zero":
            raise Refusal('fixed terms need mean="unknown"')
        self._set(
            factors=factors,
            random=tuple(map(terms.spell, random)),
            fixed=tuple(map(terms.spell, fixed)),
            responses=checks.count("responses", self.responses, 1),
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

    @structure
    def shortfall(self) -> str:
        for name, mask in self.layout.random.items():
            if not mask and self.mean == "unknown":
                return (
                    f"the random term {name} has only one level, so it cannot be told apart "
                    "from the unknown mean: drop it"
                )
        if (df := self.layout.random_sources[-1].df) < self.responses:
            return (
                f"the residual covariance of {self.responses} responses needs as many degrees of "
                f"freedom, and has {df}: add replicates, or use fewer terms or responses"
            )
        return ""

    @property
    def layout(self) -> Layout:
        """The strata, sources and fixed coefficients."""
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
        """The largest rank of each of `terms`."""
        return tuple(dict(self.ranks).get(term, self.responses) for term in self.terms)

    @property
    def coefficients(self) -> list[dict[str, int]]:
        """For each row of `mean`, the levels that it applies to. The intercept has none."""
        rows = self.layout.indices[self.coding.kept].tolist()
        return [{name: i for name, i in zip(self.layout.names, x, strict=True) if i} for x in rows]

    @number
    def coding(self) -> means.Coding:
        """The maps between the fixed coefficients and their orthonormal contrasts."""
        return means.coding(self.layout, self.omit)

    @functools.cached_property
    def provenance(self) -> Provenance:
        parts = self.layout.fixed_sources, self.layout.random_sources
        return Provenance((self.layout.shape, *(tuple(x.strata for x in y) for y in parts)))

    @number
    def _sources(self) -> Sources:
        table, df = self.layout.table, [x.df for x in self.layout.sources]
        return Sources(table > 0, table.astype(float), np.array(df, float))

    @sampler
    def _variates(self) -> variates.Plan:
        return variates.plan(
            variates.normal(self.layout.coefficients, self.responses),
            *(variates.bartlett(x.df, self.responses) for x in self.layout.random_sources),
        )


def informative(model: MultiWayDesign, method: str) -> np.ndarray:
    """Which sources inform the components. Under REML, those with a fitted mean do not."""
    fitted = model.coding.owners[model.coding.is_kept & (method == "reml")]
    return ~np.isin(np.arange(len(model._sources.present)), fitted)


def weights(model: MultiWayDesign, method: str) -> np.ndarray:
    """Each source's degrees of freedom, or 0 if it is not `informative`."""
    return np.array([x.df for x in model.layout.sources]) * informative(model, method)


def classes(
    model: MultiWayDesign, stats: MultiWayStats, mean: Any = None, live: Any = slice(None)
) -> Classes:
    """The sources' scatter about `mean` or its estimate, pooled as the `live` terms allow."""
    scatter = xp.concatenate([model.coding.misfit(stats.mean, mean), stats.scatter])
    sources, used = model._sources, np.flatnonzero(informative(model, model.method))
    table, df = (xp.asarray(x, scatter.dtype)[used] for x in (sources.table, sources.df))
    return Classes.pool(sources.present[used][:, live], table[:, live], df, scatter[used])


def bounded(model: Any, term: str, rank: int) -> Any:
    """The model with this bound on a term's rank."""
    return model.replace(ranks=tuple(sorted((dict(model.ranks) | {term: rank}).items())))


def check_stats(model: MultiWayDesign, stats: MultiWayStats) -> MultiWayStats:
    code, count = model.coding, model.responses
    shapes = (len(code.owners), count), (len(model._sources.present) - code.sources, count, count)
    return checks.arrays(MultiWayStats, stats, *shapes)


def check_params(model: MultiWayDesign, params: MultiWayParams) -> tuple[Array, Array]:
    """The coefficients, and the components stacked in the order of `terms`."""
    if not isinstance(params, MultiWayParams):
        raise TypeError(f"expected MultiWayParams, not {type(params).__name__}")
    if not isinstance(params.components, Mapping) or set(params.components) != set(model.terms):
        raise Refusal(f"components must be a dict with the keys {', '.join(model.terms)}")
    count, rows = model.responses, len(model.coding.kept)
    mean = checks.array("mean", params.mean, (rows, count), "coefficients, responses")
    matrices = [
        checks.array(f"the component {x}", params.components[x], (count, count))
        for x in model.terms
    ]
    dtype = floats(*matrices, *[mean][:rows])
    return mean.astype(dtype), xp.stack(matrices).astype(dtype)
