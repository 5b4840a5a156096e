"""Null laws of a restricted likelihood ratio for variances, whose null is on the boundary."""

import functools
import math
from typing import Any, Self

import numpy as np

from jvarcomp import laws
from jvarcomp.backend.arrays import Array, uses_numpy, xp
from jvarcomp.core.pytree import Pytree
from jvarcomp.laws.estimated_df import chi_square_tail
from jvarcomp.mixed.inference.absorption import Blocks, Effects
from jvarcomp.mixed.inference.result import NullLaw, TestResult

# From this many df on, the law hardly depends on them.
_AMPLE_DF = 100

# Draws are made so many at a time, to bound the memory.
_DRAWS_AT_ONCE = 4000


class Mixture(Pytree):
    """The limiting law, a mixture with these `weights` of chi-squares on `dfs`."""

    dfs: tuple[int, ...]
    weights: tuple[float, ...]

    @classmethod
    def of_matrix(cls, size: int, free: int = 0) -> Self:
        """For a covariance matrix of this size that is zero, with `free` parameters beside it."""
        if size > laws.MAX_CONE_DIMENSION:
            return cls.at_most(free + size * (size + 1) // 2)
        weights = tuple(map(float, laws.cone_weights(size)))
        return cls(tuple(range(free, free + len(weights))), weights)

    @classmethod
    def of_variances(cls, count: int) -> Self:
        """For so many variances of uncorrelated effects: an upper bound, unless it is one."""
        dfs = tuple(range(count + 1))
        return cls(dfs, tuple(math.comb(count, df) / 2**count for df in dfs))

    @classmethod
    def at_most(cls, parameters: int) -> Self:
        """An upper bound for so many parameters, of which at least one is a variance."""
        return cls((parameters - 1, parameters), (0.5, 0.5))

    def __call__(self, statistic: Array) -> TestResult:
        parts = zip(self.dfs, self.weights, strict=True)
        tail = sum(weight * chi_square_tail(statistic, df) for df, weight in parts if df)
        law = NullLaw.MIXTURE if len(self.dfs) > 1 else NullLaw.CHI_SQUARE
        return TestResult(statistic, xp.where(statistic == 0, 1, tail), xp.asarray(law))


class SpectralLaw(Pytree):
    """Crainiceanu and Ruppert's law for one variance, simulated with so many `draws`.

    Attributes:
        roots: what a unit of the variance adds to each independent residual's, ascending.
        residual_df: how many more residuals there are, to which it adds nothing.
    """

    roots: np.ndarray
    residual_df: int
    draws: int
    seed: int

    def __call__(self, statistic: Array, variance_inflation: Any = None) -> TestResult:
        """The test of one statistic.

        Args:
            variance_inflation: beside other terms, the factor by which estimating them raises the
                variance of this one's estimate. A large term within it leaves it far fewer df than
                the residuals have: it gets those that would cost a lone term as much.
        """
        index = len(self._error_dfs) - 1
        if variance_inflation is not None:
            effective = float(self.roots.sum() ** 2 / np.sum(self.roots**2))
            total = effective * variance_inflation / xp.fmax(variance_inflation - 1, 1e-12)
            nearest = xp.rint(2 * xp.log2(xp.fmax(total - len(self.roots), 1)))
            index = xp.fmin(nearest, index).astype(np.int32)
        reached = self._reached(statistic, index)
        pvalue = xp.where(xp.isnan(statistic), np.nan, (1 + reached) / (1 + self.draws))
        simulated = TestResult(statistic, pvalue, xp.asarray(NullLaw.SIMULATED), draws=self.draws)
        # Beyond the draws' reach, the mixture says more than their bound.
        mixture = Mixture.of_matrix(1)(statistic)
        is_beyond = (reached == 0) & (mixture.pvalue < pvalue)
        pairs = zip(mixture, simulated, strict=True)
        return TestResult(*(x if x is None else xp.where(is_beyond, x, y) for x, y in pairs))

    @functools.cached_property
    def _error_dfs(self) -> list[float]:
        """A coarse grid, on which a batch of fits shares a few simulations."""
        grid = 2 ** (np.arange(2 * np.log2(_AMPLE_DF)) / 2)
        return [*grid[grid < self.residual_df], self.residual_df]

    @functools.cached_property
    def _simulations(self) -> dict[int, np.ndarray]:
        return {}

    def _sorted_draws(self, index: int) -> np.ndarray:
        if index not in self._simulations:
            df = self._error_dfs[index]
            self._simulations[index] = _draw_ratios(self.roots, df, self.draws, self.seed)
        return self._simulations[index]

    def _reached(self, statistic: Array, index: Any) -> Array:
        """How many draws are as large as the statistic, on the error df with this index."""
        if uses_numpy():  # Only the df that occur are simulated.
            place = np.frompyfunc(lambda x, i: self._sorted_draws(i).searchsorted(x), 2, 1)
            return self.draws - xp.asarray(place(statistic, index), statistic.dtype)
        indices = [index] if isinstance(index, int) else range(len(self._error_dfs))
        tables = np.array([self._sorted_draws(i) for i in indices], statistic.dtype)
        places = xp.stack([xp.searchsorted(table, statistic) for table in tables])
        place = places[0] if isinstance(index, int) else places[index]
        return self.draws - place.astype(statistic.dtype)


def spectrum(own: Effects, basis: np.ndarray, relationship: Any) -> np.ndarray:
    """The `roots` of a term with one column, beside fixed effects with this orthonormal basis.

    `relationship` is that of its levels, or None.
    """
    sums = Blocks.of(own).sums(own.design * np.hstack([own.design, basis]))
    if relationship is None:
        covariance = np.diag(sums[:, 0]) - sums[:, 1:] @ sums[:, 1:].T
    else:
        covariance = _projected(relationship, sums[:, :1] ** 0.5, sums[:, 1:])
    roots = np.linalg.eigvalsh(covariance)
    return roots[roots > 1e-9 * roots[-1]]


def _projected(matrix: np.ndarray, lengths: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """R' K R for the relationships K, where R R' is diag(lengths^2) - sums sums'."""
    vectors, cosines, _ = np.linalg.svd(sums / np.where(lengths > 0, lengths, 1), False)
    taken = vectors * (1 - np.sqrt((1 - cosines**2).clip(0)))
    matrix = lengths * matrix * lengths.T
    for _ in range(2):
        matrix = (matrix - taken @ (vectors.T @ matrix)).T
    return matrix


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
    # With the determinant's root in the weights, the best t is that of the least weighted total.
    weights = np.vstack([1 / variances.T, np.ones(len(grid))])
    weights = weights * np.exp(np.log(variances) @ counts / df)
    for start in range(0, draws, _DRAWS_AT_ONCE):
        size = min(_DRAWS_AT_ONCE, draws - start)
        squares = rng.chisquare(counts[:, None], (len(counts), size))
        squares = np.vstack([squares, rng.chisquare(rest, size) if rest > 0 else np.zeros(size)])
        weighted = squares.T @ weights
        # A parabola through the best three points finds the top between them.
        near = weighted.argmin(1).clip(1, len(grid) - 2) + np.arange(-1, 2)[:, None]
        gains = df * np.log(squares.sum(0) / weighted[np.arange(size), near])
        low, middle, high = gains
        is_top = middle > np.maximum(low, high)
        lift = (high - low) ** 2 / (8 * np.where(is_top, 2 * middle - low - high, np.inf))
        found.append(np.maximum(gains.max(0) + lift, 0))
    return np.sort(np.concatenate(found))
