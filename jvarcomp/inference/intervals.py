"""Confidence intervals for variance components, and for any function of them.

Each stratum's mean square over its expectation has a known law. Solving for the expectation
gives a generalised pivot, and so draws of the components, whose quantiles bound any function.
A function of one stratum, or of the ratio of two, needs no draws: its limits are exact.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

Function = Callable[..., np.ndarray]

MOST_JOINT = 16
"""The largest matrices for whose correlations, and other joint functions, there are intervals."""

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_ENTRIES = 2**14, 2**11, 2**21
_JOINT_DRAWS = 2**13
_PROBES = 128


class Interval(NamedTuple):
    """Limits for each value of a function, and the name of the method behind each."""

    lower: np.ndarray
    upper: np.ndarray
    method: np.ndarray


class Strata(NamedTuple):
    """Independent mean squares, each a matrix with a Wishart law on its degrees of freedom.

    `components` maps their expectations, each (..., p, p), to the variance components. It is
    linear, and leaves negative values as they are. If the strata are only `approximate`, each
    response of one may have its own degrees of freedom, and its correlations may have `pair_dfs`.
    """

    squares: Sequence[np.ndarray]
    dfs: Sequence[Any]
    components: Callable[..., Any]
    approximate: bool = False
    pair_dfs: Sequence[float] | None = None

    def intervals(self, level: float = 0.95, seed: int = 0) -> "Intervals":
        """Those at this confidence level, for any function of the components."""
        return Intervals(self, level, seed)

    def each_alone(self) -> list[Any]:
        """What each stratum's mean square adds to the components."""
        return [
            self.components(*(x * square for x, square in zip(row, self.squares, strict=True)))
            for row in np.eye(len(self.squares))
        ]


def independent_strata(
    scatters: Sequence[tuple[Any, float]],
    components: Callable[..., Any] = lambda *squares: squares,
) -> Strata:
    """Exact `Strata` from each one's sum of squares (a number or a matrix) and degrees of freedom.

    By default each stratum's expectation is a component.
    """
    squares = [np.atleast_2d(np.asarray(scatter, float)) / float(df) for scatter, df in scatters]
    return Strata(squares, [df for _, df in scatters], components)


class Intervals:
    """Intervals at a confidence `level` for functions of the components of these `strata`."""

    def __init__(self, strata: Strata, level: float = 0.95, seed: int = 0) -> None:
        squares, dfs, components, self.approximate, pair_dfs = strata
        self.level, self.seed = level, seed
        self._tails = np.array([1 - self.level, 1 + self.level]) / 2
        self._squares, self._dfs = squares, [np.atleast_1d(np.asarray(df, float)) for df in dfs]
        self._components, self._pair_dfs = components, pair_dfs or [x.mean() for x in self._dfs]
        # For each component, what each stratum adds to it: (strata, p, p).
        alone = np.eye(len(squares))[:, :, None, None]
        self._parts = list(
            components(*(x * square for x, square in zip(alone, squares, strict=True)))
        )
        self._size = max(len(part[0]) for part in self._parts)

    def __call__(self, function: Function, correlation: bool = False) -> Interval:
        """`function` maps the components' matrices (..., p, p) to values (..., k)."""
        method = "approximate" if self.approximate else "pivot"
        with np.errstate(divide="ignore", invalid="ignore"):
            if not correlation and self._ignores_covariances(function):
                limits = None if self.approximate else self._exact(function)
                if limits is None:
                    limits = quantiles(self._evaluate(function, self._variance_draws), self.level)
                else:
                    method = "exact"
            elif self._size <= MOST_JOINT:
                draws = self._correlation_draws if correlation else self._matrix_draws
                limits = quantiles(function(*draws), self.level)
            else:
                limits = np.nan * function(*(part[[0, 0]] for part in self._parts))
        lower, upper = limits
        return Interval(lower, upper, np.where(np.isnan(lower), "", method).astype(object))

    def _evaluate(self, function: Function, draws: Sequence[np.ndarray]) -> np.ndarray:
        """In pieces, as the draws are broadcast views that any arithmetic would fill in."""
        step = max(1, _MOST_ENTRIES // self._size**2)
        starts = range(0, len(draws[0]), step)
        return np.concatenate([function(*(x[i : i + step] for x in draws)) for i in starts])

    def _ignores_covariances(self, function: Function) -> bool:
        """Then draws of the variances are enough, and cost p numbers each and not p squared."""
        blinded = [np.where(np.eye(len(x[0]), dtype=bool), 1.0, np.nan) for x in self._parts]
        return not np.isnan(function(*blinded)).any()

    def _scaled(self, factors: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
        """The components, right only on the diagonal, with each stratum times (draws, 1 or p)."""
        components = []
        for part in self._parts:
            size = len(part[0])
            own = (x if x.shape[1] in (1, size) else x.mean(1, keepdims=True) for x in factors)
            diagonal: Any = sum(x * y.diagonal() for x, y in zip(own, part, strict=True))
            components.append(np.broadcast_to(diagonal[..., None], (*diagonal.shape, size)))
        return components

    def _exact(self, function: Function) -> np.ndarray | None:
        """The limits of a monotone function of one stratum, or of the ratio of two."""
        count = len(self._dfs)
        # Factors this far apart show what a function depends on even where it is cut off at zero.
        probes = 10 ** np.random.default_rng(0).uniform(-4, 4, (count, _PROBES, 1))
        base = self._evaluate(function, self._scaled(probes))

        def moves(factors: np.ndarray) -> bool:
            moved = self._evaluate(function, self._scaled(probes * factors[:, None, None]))
            return not np.allclose(moved, base, rtol=1e-6, atol=0)

        used = [index for index, row in enumerate(np.eye(count)) if moves(1 + row)]
        dfs, factors = [self._dfs[index][0] for index in used], np.ones((count, 2, 1))
        if len(used) == 1:
            factors[used[0], :, 0] = dfs[0] / special.chdtri(dfs[0], self._tails)
        elif len(used) == 2 and not moves(np.full(count, 2.0)):
            factors[used[0], :, 0] = 1 / special.fdtri(*dfs, self._tails)
        else:
            return None
        return np.sort(function(*self._scaled(factors)), axis=0)

    @functools.cached_property
    def _variance_draws(self) -> list[np.ndarray]:
        draws = int(np.clip(_MOST_ENTRIES // self._size, _FEWEST_DRAWS, _MOST_DRAWS))
        scores = even_normals(draws, len(self._dfs))
        return self._scaled([pivots(df, z) for df, z in zip(self._dfs, scores, strict=True)])

    @functools.cached_property
    def _matrix_draws(self) -> Sequence[np.ndarray]:
        return self._joint_draws([x.mean() for x in self._dfs], 0)

    @functools.cached_property
    def _correlation_draws(self) -> Sequence[np.ndarray]:
        # With two degrees of freedom fewer, one stratum's interval excludes a correlation of
        # zero just when the exact t test rejects it.
        return self._joint_draws(self._pair_dfs, 2)

    def _joint_draws(self, dfs: Sequence[float], fewer: int) -> Sequence[np.ndarray]:
        """Inverse Wishart draws. With none `fewer`, each combination's variance has its pivot."""
        rng, draws = np.random.default_rng(self.seed), []
        for square, df in zip(self._squares, dfs, strict=True):
            size = len(square)
            left = df if size == 1 else max(df - fewer, min(df, 0.5))
            spread = np.sqrt(square.diagonal())
            unit = np.where(spread > 0, spread, 1)
            # On one degree of freedom a correlation is 1 or -1, whatever the truth.
            shape = square / np.outer(unit, unit) if df >= 2 or not fewer else np.eye(size)
            values, vectors = np.linalg.eigh(shape)
            root = (vectors * np.sqrt(left * values.clip(0))).T * spread
            half = np.empty((size, size, _JOINT_DRAWS))
            for row in range(size):
                known = np.einsum(
                    "kn,kjn->jn", rng.standard_normal((row, _JOINT_DRAWS)), half[:row]
                )
                chi = np.sqrt(rng.chisquare(left + size - 1 - row, _JOINT_DRAWS))
                half[row] = (root[row, :, None] - known) / chi
            draws.append(np.einsum("kin,kjn->ijn", half, half).transpose(2, 0, 1))
        return self._components(*draws)


def quantiles(values: np.ndarray, level: float) -> np.ndarray:
    """The limits (2, k) that hold this share of draws (draws, k), or NaN if any of them is."""
    ordered, tails = np.sort(values.T), np.array([1 - level, 1 + level]) / 2
    limits = ordered[:, (tails * len(values)).astype(int)].T
    return np.where(np.isnan(ordered[:, -1]), np.nan, limits)


@functools.lru_cache(4)
def even_normals(draws: int, dimensions: int) -> np.ndarray:
    """Normal scores (dimensions, draws) of a Kronecker sequence, more even than random points."""
    primes = [n for n in range(2, 8 * dimensions + 2) if all(n % d for d in range(2, n))]
    steps = np.array([1 / draws, *np.sqrt(primes)])[:dimensions]
    return special.ndtri(np.outer(steps, np.arange(draws) + 0.5) % 1)


def pivots(dfs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """df / chi-square at these normal scores, (draws, dfs). Inverting at each would be slow."""
    knots = np.linspace(-5, 5, 129)
    logs = np.log(dfs[:, None] / special.chdtri(dfs[:, None], special.ndtr(knots)))
    return np.exp([np.interp(scores, knots, row) for row in logs]).T
