"""Tests that a random term, or some of its slopes, has no variance.

That hypothesis is on the boundary, where a likelihood ratio is not chi-square. The first of
these that the design allows is used:

1. the ratio of two mean squares of a balanced design, which is exactly F;
2. Wald's ratio, with every term taken as fixed, which is exactly F (or Wilks's) in any design;
3. the restricted likelihood ratio, against its law simulated from the term's spectrum, which is
   exact for a model's only term, or else against a mixture of chi-squares.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jvarcomp import laws
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.core.contract import Fit, HypothesisTest
from jvarcomp.mixed import Mixed, Term
from jvarcomp.mixed.inference.absorption import Blocks, Effects, Span, span
from jvarcomp.mixed.inference.maximum import Maximum

SPECTRUM_DRAWS = 20_000

_MOST_LEVELS, _PIECE, _AMPLE_DF, _REMOTE = 2000, 4000, 100, 1e-9


class VarianceTest(NamedTuple):
    """`statistic` and `pvalue` have a batch's leading axis, if there is one.

    The statistic is an F ratio if it has `df`, and otherwise minus twice a log likelihood ratio.
    The `law` is "exact", "simulated" with so many `draws`, or "mixture".
    """

    statistic: Any
    pvalue: Any
    law: str
    df: tuple[float, float] | None = None
    draws: int = 0


class TermTest(HypothesisTest):
    """The likelihood ratio for a `term`, or for these `slopes` of it, and its bootstrap."""

    term: str
    slopes: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return f"no {self.term} variance" + f" in slopes {self.slopes}" * bool(self.slopes)

    @property
    def null(self) -> Mixed:
        terms = []
        for term in self.model.terms:
            if term.name != self.term:
                terms.append(term)
            elif (design := _kept_columns(term, self.slopes)).size:
                most = design.shape[1] * self.model.responses
                rank = None if term.rank is None else min(term.rank, most)
                terms.append(Term(term.name, term.levels, design, rank, term.relationship))
        return self.model.replace(terms=tuple(terms))


class RankTest(HypothesisTest):
    """The likelihood ratio for a bound on the `rank` of a `term`, and its bootstrap."""

    term: str
    rank: int

    @property
    def name(self) -> str:
        return f"rank {self.rank} of {self.term}"

    @property
    def null(self) -> Mixed:
        terms = (x.replace(rank=self.rank) if x.name == self.term else x for x in self.model.terms)
        return self.model.replace(terms=tuple(terms))


def _once(method: Callable[..., Any]) -> Callable[..., Any]:
    """A cache that goes with its owner at once. One of a bound method would make a cycle."""

    @functools.wraps(method)
    def call(self: "TermTests", *arguments: Any) -> Any:
        if (key := (method.__name__, *arguments)) not in self._known:
            self._known[key] = method(self, *arguments)
        return self._known[key]

    return call


class TermTests:
    """The tests of one design, with this mask (rows, responses) of `observed` values.

    What depends on the design alone is worked out once, however many fits are tested.
    """

    def __init__(
        self, model: Mixed, observed: Any = None, *, draws: int | None = None, seed: int = 0
    ) -> None:
        self._model, self._draws, self._seed = model, draws or SPECTRUM_DRAWS, seed
        seen = next((x for x in (observed, model.observed) if x is not None), True)
        seen = np.broadcast_to(seen, (len(model.fixed), model.responses))
        self._rows, self._is_complete = seen.any(1), bool((seen.any(1) == seen.all(1)).all())
        weights = np.ones(len(seen)) if model.weights is None else np.asarray(model.weights)
        self._roots = np.sqrt(weights[self._rows, None])
        self._terms = {term.name: term for term in model.terms if term.rank != 0}
        self._known: dict[tuple[Any, ...], Any] = {}

    def best(self, maximum: Maximum, term: str, slopes: Sequence[int] = ()) -> VarianceTest:
        """Test the whole of a `term`, or these columns of its design."""
        if self._terms[term].relationship is not None:  # Wald's test would ignore who is related.
            return self.ratio(maximum, term, slopes)
        return (
            self._balanced(maximum, term)
            or self._wald(maximum, term, tuple(slopes))
            or self.ratio(maximum, term, slopes)
        )

    def ratio(self, maximum: Maximum, term: str, slopes: Sequence[int] = ()) -> VarianceTest:
        """The same hypothesis by the restricted likelihood ratio, whatever the design."""
        maximum, responses = maximum.restricted, self._model.responses
        statistic, null = _ratio(maximum, TermTest(maximum.model, term, tuple(slopes)))
        size = maximum.fit.params.components[term].shape[-1]
        tested = len(slopes) * responses or size
        pvalue = _mixture(statistic, tested, tested * (size - tested))
        if size > 1 or not np.any(pvalue > _REMOTE) or (roots := self._spectrum(term)) is None:
            return VarianceTest(statistic, pvalue, "mixture")
        dfs, reached = self._error_df(maximum, null, term, roots), np.zeros(statistic.shape)
        for df in np.unique(dfs):
            draws = self._null_draws(term, df)
            reached[dfs == df] = len(draws) - np.searchsorted(draws, statistic[dfs == df])
        simulated = (1 + reached) / (1 + self._draws)
        # Beyond the draws' reach, the mixture says more than their bound.
        pvalue = np.where(reached > 0, simulated, np.minimum(simulated, pvalue))
        return VarianceTest(statistic, pvalue, "simulated", None, self._draws)

    def rank(self, maximum: Maximum, term: str, rank: int) -> VarianceTest:
        """Test that a term's covariance has at most this rank, taking its roots to be large."""
        maximum = maximum.restricted
        statistic, _ = _ratio(maximum, RankTest(maximum.model, term, rank))
        size = maximum.fit.params.components[term].shape[-1]
        return VarianceTest(statistic, _mixture(statistic, size - rank, 0), "mixture")

    def _error_df(self, maximum: Maximum, null: Fit, term: str, roots: np.ndarray) -> np.ndarray:
        """The degrees of freedom of the variation against which the term is judged.

        A large term within it leaves far fewer than the residuals have. They are chosen so that
        in the model with only this term, estimating the errors' variance would cost as much
        information as estimating all the other components does at the `null` fit.
        """
        most = len(self._basis) - self._basis.shape[1] - len(roots)
        if len(self._terms) == 1:
            return np.full(np.shape(null.loglik), most)
        components = {**null.params.components, term: 0 * maximum.fit.params.components[term]}
        fit = maximum.fit._replace(params=null.params._replace(components=components))
        at_null = Maximum(maximum.model, maximum.stats, fit, maximum.balance)
        own = at_null.blocks[maximum.model.names.index(term)].places.start
        ratio = (at_null.expansion.expected * at_null.expected_covariance)[..., own, own]
        total = roots.sum() ** 2 / np.sum(roots**2) * ratio / np.fmax(ratio - 1, 1e-12)
        # On a coarse grid, a batch of fits shares a few simulations.
        df = 2 ** (np.round(2 * np.log2(np.fmax(total - len(roots), 1))) / 2)
        return np.where(df < min(most, _AMPLE_DF), df, most)

    def _balanced(self, maximum: Maximum, term: str) -> VarianceTest | None:
        if (strata := maximum.balance.mean_squares) is None:
            return None
        own = np.arange(len(strata.df)) == self._model.names.index(term)
        # For each pair of strata, whether each component adds alike to both.
        alike = np.isclose(strata.multiples[:, None], strata.multiples, 1e-6, 0)
        has_term = strata.multiples[:, own] > 0
        for pair in np.argwhere((alike != own).all(-1) & has_term & ~has_term.T)[:1]:
            maximum = maximum.restricted
            units = np.diagonal(maximum.expansion.directions, axis1=-2, axis2=-1)
            above, below = strata.multiples[pair] @ ((maximum.coordinates + maximum.step) * units).T
            # Rounded data can make either mean square exactly zero.
            least = 1e-13 * maximum.fit.params.components["residual"][..., 0, 0]
            ratio = np.where(above <= least, 0, above) / np.maximum(below, least)
            return f_test(ratio, *strata.df[pair])
        return None

    def _wald(self, maximum: Maximum, term: str, slopes: tuple[int, ...]) -> VarianceTest | None:
        if (whole := self._whole) is None or (reduced := self._reduced(term, slopes)) is None:
            return None
        df, error_df = whole.rank - reduced.rank, len(self._roots) - whole.rank
        values = np.moveaxis(np.asarray(maximum.stats.values)[..., self._rows, :], -2, 0)
        columns = self._roots * values.reshape(len(values), -1)
        left = reduced.residuals(columns)
        error = whole.residuals(left)
        above, below = (
            np.einsum("n...i,n...j->...ij", x.reshape(values.shape), x.reshape(values.shape))
            for x in (left - error, error)
        )
        if self._model.responses == 1:
            return f_test((above / below)[..., 0, 0] * error_df / df, df, error_df)
        gain = np.linalg.slogdet(above + below)[1] - np.linalg.slogdet(below)[1]
        statistic = (df + error_df) * gain.clip(0)
        with on_numpy():
            pvalue = laws.wilks(len(above), error_df, df, df + error_df).sf(statistic)
        return VarianceTest(statistic, np.asarray(pvalue), "exact")

    @functools.cached_property
    def _basis(self) -> np.ndarray:
        fixed = np.asarray(self._model.fixed)[self._rows]
        return np.linalg.qr(self._roots * fixed.reshape(len(fixed), fixed.shape[-1]))[0]

    @functools.cached_property
    def _effects(self) -> dict[str, Effects]:
        return {
            name: Effects(
                np.unique(np.asarray(term.levels)[self._rows], return_inverse=True)[1],
                self._roots * _kept_columns(term, None)[self._rows],
            )
            for name, term in self._terms.items()
        }

    @functools.cached_property
    def _whole(self) -> Span | None:
        """None unless every response has the same rows and the same fixed design."""
        if not self._is_complete or math.prod(self._model.fixed.shape[1:-1]) > 1:
            return None
        return span(self._basis, list(self._effects.values()))

    @_once
    def _reduced(self, term: str, slopes: tuple[int, ...]) -> Span | None:
        """All that Wald's test absorbs, or None if that would waste too much of the data."""
        own, others = self._effects[term], [x for y, x in self._effects.items() if y != term]
        kept = own._replace(design=np.delete(own.design, slopes, 1))
        reduced, whole = span(self._basis, others + [kept] * bool(slopes)), self._whole
        if reduced is None or whole is None:
            return None
        df, error_df = whole.rank - reduced.rank, len(self._roots) - whole.rank
        columns = own.size - kept.size * bool(slopes)
        is_suited = suits_wald(
            df, error_df, columns, len(self._roots), all(map(own.is_within, others))
        )
        return reduced if is_suited and error_df >= self._model.responses else None

    @_once
    def _null_draws(self, term: str, error_df: float) -> np.ndarray:
        return _draw_ratios(self._spectrum(term), error_df, self._draws, self._seed)

    @_once
    def _spectrum(self, term: str) -> Any:
        """What the term's variance adds to each independent residual's, unless it is too large."""
        own = self._effects[term]
        if own.size > _MOST_LEVELS:
            return None
        sums = Blocks(own).sums(own.design * np.hstack([own.design, self._basis]))
        if (matrix := self._terms[term].relationship) is None:
            spread = np.diag(sums[:, 0]) - sums[:, 1:] @ sums[:, 1:].T
        else:
            levels = np.unique(np.asarray(self._terms[term].levels)[self._rows])
            spread = _projected(matrix[np.ix_(levels, levels)], sums[:, :1] ** 0.5, sums[:, 1:])
        roots = np.linalg.eigvalsh(spread)
        return roots[roots > 1e-9 * roots[-1]]


def _ratio(maximum: Maximum, test: TermTest | RankTest) -> tuple[np.ndarray, Fit]:
    """Twice the gain over the test's null model, and that model's fit."""
    with on_numpy():
        null = maximum.refit(test.null)
    gain = maximum.fit.loglik - null.loglik
    return np.where(gain < 5e-9, 0, 2 * gain), null


def _projected(matrix: np.ndarray, lengths: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """R' K R for the relationships K, where R R' is diag(lengths^2) - sums sums'."""
    vectors, cosines, _ = np.linalg.svd(sums / np.where(lengths > 0, lengths, 1), False)
    taken = vectors * (1 - np.sqrt((1 - cosines**2).clip(0)))
    matrix = lengths * matrix * lengths.T
    for _ in range(2):
        matrix = (matrix - taken @ (vectors.T @ matrix)).T
    return matrix


def suits_wald(df: Any, error_df: Any, columns: Any, rows: Any, is_innermost: Any) -> Any:
    """Whether Wald's test of so many `columns`, on these df, wastes little enough of the data.

    A term that `is_innermost` lies within all the others, which then take nothing from it.
    """
    is_ample = (3 * df >= columns) & (4 * error_df >= rows)
    return (df >= 1) & (error_df >= 1) & (is_innermost | is_ample)


def _kept_columns(term: Term, slopes: tuple[int, ...] | None) -> np.ndarray:
    """A term's design without these slopes. No slopes means all of them, and None means none."""
    design = np.ones((len(term.levels), 1)) if term.design is None else np.asarray(term.design)
    return design if slopes is None else np.delete(design, slopes or slice(None), 1)


def f_test(ratio: np.ndarray, df: float, error_df: float) -> VarianceTest:
    """The exact test by a ratio of mean squares."""
    return VarianceTest(
        ratio, special.fdtrc(df, error_df, ratio), "exact", (float(df), float(error_df))
    )


def _mixture(statistic: np.ndarray, size: int, free: int) -> np.ndarray:
    """The limiting tail when a covariance of this size is zero, and `free` covariances with it."""
    if size <= laws.MAX_CONE_DIMENSION:
        weights = np.array(laws.cone_weights(size))
    else:  # an upper bound
        weights = np.r_[np.zeros(size * (size + 1) // 2 - 1), 0.5, 0.5]
    dfs = free + np.arange(len(weights))
    tails = special.chdtrc(dfs[dfs > 0], statistic[..., None]) @ weights[dfs > 0]
    return np.where(statistic == 0, 1.0, tails)


def _draw_ratios(roots: np.ndarray, rest: float, draws: int, seed: int) -> np.ndarray:
    """Sorted draws of the restricted likelihood ratio for one variance, when it is zero.

    Of n independent residuals, the `rest` have the variance 1 and the others 1 + t `roots`. Twice
    the gain at t is n log(total / weighted total) - sum log(1 + t roots), maximised over a grid.
    """
    # Roots within a few percent of each other share one chi-square.
    bins = np.unique(np.round(20 * np.log(roots / roots[-1])), return_inverse=True)[1]
    counts = np.bincount(bins)
    roots = np.bincount(bins, roots) / counts
    grid = np.exp(np.arange(-4, 8 + min(6, np.log(roots[-1] / roots[0])), 0.25)) / roots[-1]
    grid = grid / np.sqrt(counts @ (roots / roots[-1]) ** 2)
    variances = 1 + grid[:, None] * roots
    rng, found, df = np.random.default_rng(seed), [], rest + counts.sum()
    for start in range(0, draws, _PIECE):
        size = min(_PIECE, draws - start)
        squares = rng.chisquare(counts[:, None], (len(counts), size))
        error = rng.chisquare(rest, size) if rest > 0 else 0
        weighted = ((1 / variances) @ squares + error) / (squares.sum(0) + error)
        gains = -df * np.log(weighted) - (np.log(variances) @ counts)[:, None]
        # A parabola through the best three points finds the top between them.
        best = gains.argmax(0).clip(1, len(grid) - 2)
        low, middle, high = np.take_along_axis(gains, best + np.arange(-1, 2)[:, None], 0)
        is_top = middle > np.maximum(low, high)
        lift = (high - low) ** 2 / (8 * np.where(is_top, 2 * middle - low - high, np.inf))
        found.append(np.maximum(gains.max(0) + lift, 0))
    return np.sort(np.concatenate(found))
