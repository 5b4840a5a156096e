"""Tests of a multi-way layout's terms, each against the stratum that is its error."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.backend.arrays import default_float, vmap, xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import in_blocks, shared
from jvarcomp.core.contract import Bootstrap, Conditional, HypothesisTest, Simulated
from jvarcomp.core.pytree import number, structure
from jvarcomp.laws import FLaw, wilks
from jvarcomp.linalg import cholesky, decompose, is_definite, log_pivots1p, total, trace, whiten
from jvarcomp.models.multiway import design
from jvarcomp.models.multiway.components import combine, own_rows
from jvarcomp.models.multiway.design import MultiWayDesign, MultiWayParams, MultiWayStats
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


def compare(model: MultiWayDesign, term: str) -> Comparison:
    layout, live = model.layout, np.array(model.rank_bounds) > 0
    present, df = layout.table[:, live] > 0, design.weights(model, "reml")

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
    sides, counts, whole = np.zeros((2, len(df))), [0, 0], design.weights(model, "ml")
    for amount, members in [(-1, tested), *parts]:
        degrees = int(whole @ members)
        sides[int(amount > 0)] += abs(amount) * members / degrees
        counts[int(amount > 0)] += degrees
    return Comparison(sides, tuple(counts), exact)


class _TermTest(HypothesisTest):
    """A test of one term against the sources that are its error."""

    term: str

    @functools.cached_property
    def _comparison(self) -> Comparison:
        return compare(self.model, self.term)

    @number
    def _sides(self) -> np.ndarray:
        return self._comparison.sides

    @number
    def _df(self) -> tuple[float, ...]:
        return tuple(map(float, self._comparison.df))

    @structure
    def _is_exact(self) -> bool:
        return self._comparison.exact

    def _require_error(self) -> None:
        checks.require_fit(self.model)
        if (df := self._comparison.df[1]) < (size := self.model.responses):
            raise Refusal(
                f"a test of {self.term} in {size} responses needs as many degrees of freedom "
                f"for its error, and has {df}: use fewer responses or more levels"
            )

    def _mean_squares(self, stats: MultiWayStats) -> Array:
        """The term's, and its error's."""
        mean, scatter = design.check_stats(self.model, stats)
        return combine(self._sides, xp.concatenate([self.model.coding.scatter(mean), scatter]))


class MeanSquareTest(_TermTest):
    """A term's mean square over its error's. Build it with `random_test` or `fixed_test`.

    Where one stratum is the error, the law is "exact": F for one response, and Wilks's for
    several. Otherwise the statistic is a quasi-F ratio of sums of mean squares (for several
    responses, its mean root), and its law is the "bootstrap".
    """

    def __post_init__(self) -> None:
        if self.term in self.model.omit or dict(self.model.ranks).get(self.term) == 0:
            raise Refusal(f"there is nothing to test: the model holds {self.term} at zero")
        self._require_error()

    @property
    def name(self) -> str:
        return f"no {self.term} {'variance' if self.term in self.model.random else 'effect'}"

    @property
    def null(self) -> Any:
        if self.term in self.model.random:
            return design.bounded(self.model, self.term, 0)
        return self.model.replace(omit=(*self.model.omit, self.term))

    @property
    def df(self) -> tuple[int, ...] | None:
        """The degrees of freedom of the term and of its error, if the test is exact."""
        _, df, exact = self._comparison
        return df if exact else None

    @property
    def error(self) -> tuple[str, ...]:
        """The lines of `anova` in the denominator."""
        used = self._comparison.sides[1]
        return tuple(x.name for x, w in zip(self.model.layout.sources, used, strict=True) if w)

    @shared
    @in_blocks
    def statistic(self, stats: MultiWayStats) -> Array:
        """The ratio that the class describes: a scalar, which is NaN if the error is singular."""
        (above, below), (df, error_df) = self._mean_squares(stats), self._df
        if len(below) == 1:
            return xp.where(below > 0, above / below, xp.nan)[0, 0]
        factor = cholesky(below)
        if self._is_exact:
            gain = total(log_pivots1p(df / error_df * whiten(factor, above)))
            value = (df + error_df) * xp.maximum(gain, 0)
        else:
            value = trace(whiten(factor, above)) / len(below)
        return xp.where(is_definite(below, factor), value, xp.nan)

    def laws(self) -> dict[str, Any]:
        """The null laws by name, best first, as the class lists them."""
        _, (df, error_df), exact = self._comparison
        if not exact:
            return {"bootstrap": Bootstrap()}
        if self.model.responses == 1:
            return {"exact": FLaw(df, error_df)}
        return wilks(self.model.responses, error_df, df, df + error_df).laws()


class TermRankTest(_TermTest):
    """A term's rank <= `null_rank` against its bound in `model`. Build it with `rank_test`.

    Where one stratum is the term's error, the likelihood is the restricted one of those two
    strata, which is free of the other components. The "simulated" law is then exact for a null
    rank of 0, and otherwise the limit as the true roots grow. The "conditional" law is that
    one given the roots that the null hypothesis grants, and has far more power when those are
    small. Elsewhere the likelihood is the model's own, and the only law is the "bootstrap".
    """

    null_rank: int

    def __post_init__(self) -> None:
        if self._bound == 0:
            raise Refusal("there is nothing to test: the alternative rank must be at least 1")
        self._require_error()
        most = min(self._bound, self._comparison.df[0]) - 1
        why = f"it must be below the alternative rank and the degrees of freedom of {self.term}"
        self._set(null_rank=checks.count("the null rank", self.null_rank, 0, most, why))

    @property
    def name(self) -> str:
        return f"{self.term}: rank {self.null_rank} against rank {self._bound}"

    @property
    def null(self) -> Any:
        return design.bounded(self.model, self.term, self.null_rank)

    @shared
    @in_blocks
    def statistic(self, stats: MultiWayStats) -> Array:
        """Minus twice the log likelihood ratio: a scalar, which is NaN if a fit is degenerate."""
        if not self._is_exact:
            return self._whole_ratio(design.check_stats(self.model, stats))
        (above, below), (df, error_df) = self._mean_squares(stats), self._df
        factor = cholesky(below)
        spectrum = decompose(above, factor)
        value = strata.ordered_gain(spectrum, df, error_df, self.null_rank, self._bound)
        return xp.where(is_definite(below, factor) & (trace(above) >= 0), value, xp.nan)

    def laws(self) -> dict[str, Any]:
        """The null laws by name, the default first, as the class lists them."""
        if not self._is_exact:
            return {"bootstrap": Bootstrap()}
        laws = {"simulated": Simulated(Partial(TermRankTest._draw, self)), "bootstrap": Bootstrap()}
        return laws | ({"conditional": self.conditional_law()} if self.null_rank else {})

    def conditional_law(self) -> Conditional | Simulated | None:
        if not self._is_exact:
            return None
        if not self.null_rank:
            return Simulated(Partial(TermRankTest._draw, self))
        maps = Partial(TermRankTest._roots, self), Partial(TermRankTest._from_roots, self)
        df, error_df = map(int, self._df)
        return Conditional(*maps, self.null_rank, self.model.responses, (df, error_df))

    def null_params(self) -> MultiWayParams:
        """Large true roots, which make the null hardest to keep."""
        mean, components = super().null_params()
        return MultiWayParams(mean, components | {self.term: 1e4 * components[self.term]})

    @property
    def _bound(self) -> int:
        return dict(self.model.ranks).get(self.term, self.model.responses)

    def _whole_ratio(self, stats: MultiWayStats) -> Array:
        model = self.model
        fits, classes = (model.fit(stats), self.null.fit(stats)), design.classes(model, stats)
        fitted = (combine(classes.table, design.check_params(model, x.params)[1]) for x in fits)
        gain = total(vmap(strata.deviance_change)(*fitted, classes.scatter, classes.weights))
        # A fit within the null's bound is the null's fit: keep the atom at zero exact.
        exceeds = fits[0].rank[model.terms.index(self.term)] > self.null_rank
        return xp.where(exceeds, xp.maximum(gain, 0), 0 * gain)

    def _draw(self, key: Array) -> Array:
        (df, error_df), size = map(int, self._df), self.model.responses - self.null_rank
        return self._draw_from(ensembles.ratio_roots(size, df - self.null_rank, error_df), key)

    @shared
    def _draw_from(self, ensemble: ensembles.RatioRoots, key: Array) -> Array:
        return self._from_roots(ensemble.draw(key, default_float()))

    @shared
    @in_blocks
    def _roots(self, stats: MultiWayStats) -> Array:
        (above, below), (df, error_df) = self._mean_squares(stats), self._df
        return strata.scatter_roots(above * df, below * error_df, df, error_df)

    @shared
    def _from_roots(self, roots: Array) -> Array:
        freed, (df, error_df) = roots[: self._bound - self.null_rank], self._df
        return strata.rank_statistic(freed * (error_df / df), df, error_df)
