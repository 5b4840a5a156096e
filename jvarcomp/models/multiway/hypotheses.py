"""Tests of a multi-way layout's terms, each against the stratum that is its error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled_in_blocks
from jvarcomp.core.contract import Bootstrap, HypothesisTest, Simulated
from jvarcomp.laws import FLaw, wilks
from jvarcomp.linalg import cholesky, decompose, diagonal, is_definite, log_det, solve_lower, total
from jvarcomp.models.multiway.components import combine, own_rows
from jvarcomp.models.multiway.model import MultiWay, MultiWayParams, MultiWayStats
from jvarcomp.models.shared import strata
from jvarcomp.sampling import ensembles


class Comparison(NamedTuple):
    """Two averages of mean squares, with one expectation if a term has no effect.

    `sides` has, for the numerator and the denominator, the weight of each source's scatter.
    If it is `exact`, each side is a single Wishart matrix on its `df`.
    """

    sides: np.ndarray
    df: tuple[int, ...]
    exact: bool


def compare(model: MultiWay, term: str) -> Comparison:
    layout, live = model.layout, np.array(model.rank_bounds) > 0
    present, df = layout.table[:, live] > 0, model._weights("reml")

    def pool(row: np.ndarray) -> np.ndarray:
        return (present == row).all(1) & (df > 0)

    basis = present[df > 0][own_rows(present[df > 0])]
    if term in model.random:
        place = live[: model.random.index(term)].sum()
        tested, wanted = pool(basis[place]), basis[place] & (np.arange(len(basis)) != place)
    else:
        tested = np.array([x.name == term for x in layout.sources])
        wanted = present[tested][0]
    exact = bool(pool(wanted).any())
    if exact:
        parts = [(1, pool(wanted))]
    else:
        amounts = np.linalg.solve(basis.T.astype(float), wanted).round()
        parts = [(x, pool(row)) for x, row in zip(amounts, basis, strict=True) if x]
    # What the error would subtract is added to the numerator, so that both stay positive.
    sides, counts = np.zeros((2, len(df))), [0, 0]
    for amount, members in [(-1, tested), *parts]:
        degrees = int(model._weights("ml") @ members)
        sides[int(amount > 0)] += abs(amount) * members / degrees
        counts[int(amount > 0)] += degrees
    return Comparison(sides, tuple(counts), exact)


class MeanSquareTest(HypothesisTest):
    """A term's mean square over its error's. Build it with `random_test` or `fixed_test`.

    Where one stratum is the error, the law is "exact": F for one response, and Wilks's for
    several. Otherwise the statistic is a quasi-F ratio of sums of mean squares (for several
    responses, its mean root), and its law is the "bootstrap".
    """

    term: str

    def __post_init__(self) -> None:
        if self.term in self.model.omit or dict(self.model.ranks).get(self.term) == 0:
            raise ValueError(f"there is nothing to test: the model holds {self.term} at zero")
        _require_error(self.model, self.term)

    @property
    def name(self) -> str:
        return f"no {self.term} {'variance' if self.term in self.model.random else 'effect'}"

    @property
    def null(self) -> MultiWay:
        if self.term in self.model.random:
            return self.model._bounded(self.term, 0)
        return self.model.replace(omit=(*self.model.omit, self.term))

    @property
    def df(self) -> tuple[int, ...] | None:
        """The degrees of freedom of the term and of its error, if the test is exact."""
        _, df, exact = compare(self.model, self.term)
        return df if exact else None

    @property
    def error(self) -> tuple[str, ...]:
        """The lines of `anova` in the denominator."""
        used = compare(self.model, self.term).sides[1]
        return tuple(x.name for x, w in zip(self.model.layout.sources, used, strict=True) if w)

    @compiled_in_blocks
    def statistic(self, stats: MultiWayStats) -> Array:
        sides, (df, error_df), exact = compare(self.model, self.term)
        above, below = combine(sides, self.model.anova(stats).scatter)
        if len(below) == 1:
            return jnp.where(below > 0, above / below, jnp.nan)[0, 0]
        factor = cholesky(below)
        if exact:
            gain = log_det(cholesky(below + df / error_df * above)) - log_det(factor)
            value = (df + error_df) * jnp.maximum(gain, 0)
        else:
            value = total(diagonal(solve_lower(factor, solve_lower(factor, above).T))) / len(below)
        return jnp.where(is_definite(below, factor), value, jnp.nan)

    def laws(self) -> dict[str, Any]:
        _, (df, error_df), exact = compare(self.model, self.term)
        if not exact:
            return {"bootstrap": Bootstrap()}
        if self.model.responses == 1:
            return {"exact": FLaw(df, error_df)}
        return wilks(self.model.responses, error_df, df, df + error_df).laws()


class TermRankTest(HypothesisTest):
    """A term's rank <= `null_rank` against its bound in `model`. Build it with `rank_test`.

    Where one stratum is the term's error, the likelihood is the restricted one of those two
    strata, which is free of the other components. The "simulated" law is then exact for a null
    rank of 0, and otherwise the limit as the true roots grow. Elsewhere the likelihood is the
    model's own, and the only law is the "bootstrap".
    """

    term: str
    null_rank: int

    def __post_init__(self) -> None:
        if self._bound == 0:
            raise ValueError("there is nothing to test: the alternative rank must be at least 1")
        _require_error(self.model, self.term)
        most = min(self._bound, compare(self.model, self.term).df[0]) - 1
        why = f"it must be below the alternative rank and the degrees of freedom of {self.term}"
        self._set(null_rank=checks.count("the null rank", self.null_rank, 0, most, why))

    @property
    def name(self) -> str:
        return f"{self.term}: rank {self.null_rank} against rank {self._bound}"

    @property
    def null(self) -> MultiWay:
        return self.model._bounded(self.term, self.null_rank)

    @compiled_in_blocks
    def statistic(self, stats: MultiWayStats) -> Array:
        sides, _, exact = compare(self.model, self.term)
        if not exact:
            return HypothesisTest.statistic(self, stats)
        above, below = combine(sides, self.model.anova(stats).scatter)
        factor = cholesky(below)
        value = self._cost(decompose(above, factor).roots[self.null_rank :])
        return jnp.where(is_definite(below, factor) & (total(diagonal(above)) >= 0), value, jnp.nan)

    def laws(self) -> dict[str, Any]:
        exact = compare(self.model, self.term).exact
        simulated = {"simulated": Simulated(Partial(TermRankTest._draw, self))} if exact else {}
        return simulated | {"bootstrap": Bootstrap()}

    def null_params(self) -> MultiWayParams:
        """Large true roots, which make the null hardest to keep."""
        mean, components = super().null_params()
        return MultiWayParams(mean, components | {self.term: 1e4 * components[self.term]})

    @property
    def _bound(self) -> int:
        return dict(self.model.ranks).get(self.term, self.model.responses)

    def _cost(self, roots: Array) -> Array:
        roots = roots[: self._bound - self.null_rank]
        costs = strata.pooling_cost(jnp.maximum(roots, 1), *compare(self.model, self.term).df)
        return total(jnp.where(roots > 1, costs, 0))

    def _draw(self, key: Array) -> Array:
        df, error_df = compare(self.model, self.term).df
        size, dtype = self.model.responses - self.null_rank, jax.dtypes.canonicalize_dtype(float)
        roots = ensembles.ratio_roots(size, df - self.null_rank, error_df).draw(key, dtype)
        return self._cost(roots * (error_df / df))


def _require_error(model: MultiWay, term: str) -> None:
    if (df := compare(model, term).df[1]) < model.responses:
        raise ValueError(
            f"a test of {term} in {model.responses} responses needs as many degrees of freedom "
            f"for its error, and has {df}: use fewer responses or more levels"
        )
