"""Strata for a fit that has no independent ones, from its likelihood alone.

Triangular combinations of the components have uncorrelated scores. Each is treated as a stratum:
its information gives its degrees of freedom, and a step of Fisher scoring that ignores the
boundary gives its mean square. In a balanced design they are the true strata.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jvarcomp.inference.intervals import Strata
from jvarcomp.mixed import Mixed, Term
from jvarcomp.mixed.inference.balance import is_whole
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.optimise.surface import symmetric_units

MOST_PARAMETERS = 300

# On fewer, the pivots would overflow.
_FEWEST_DF = 0.1
_MOST_HERITABLE = 0.65


class Block(NamedTuple):
    """One free component's `places` among the coordinates, and the entries that each moves."""

    places: slice
    directions: np.ndarray

    def matrix(self, coordinates: np.ndarray) -> np.ndarray:
        """The symmetric matrices that have these coordinates (..., places)."""
        basis = symmetric_units(math.isqrt(2 * len(self.directions)), coordinates.dtype)
        return np.tensordot(coordinates @ self.directions, basis, 1)

    def coordinates(self, matrix: np.ndarray) -> np.ndarray:
        """The inverse of `matrix`."""
        return matrix[..., *np.tril_indices(matrix.shape[-1])] @ np.linalg.inv(self.directions)


class _Stratum(NamedTuple):
    """`rows` of the triangular map, and degrees of freedom for variances and for correlations."""

    block: Block
    rows: np.ndarray
    square: np.ndarray
    dfs: np.ndarray
    pair_df: float


def effective_strata(maximum: Maximum) -> Strata | None:
    """Approximate strata of one fit, whose components are in the order of its model's `names`.

    They come from the restricted likelihood, whatever the fit's method. There are none past
    `MOST_PARAMETERS` variances and covariances, or if the information is singular.
    """
    if not all(x.is_free for x in maximum.model.structures):
        return None
    if len(maximum.model.entries) > MOST_PARAMETERS or np.isnan(maximum.restricted.fit.loglik):
        return None
    maximum = _moderated(maximum.restricted)
    blocks, count = _blocks(maximum), len(maximum.uncertainty.coordinates)
    try:
        back = np.linalg.inv(forward := _regrouping(maximum))
        score, information = (
            back.T @ maximum.expansion.score,
            back.T @ maximum.expansion.expected @ back,
        )
        strata = _eliminate(blocks, forward @ maximum.uncertainty.coordinates, score, information)
    except np.linalg.LinAlgError:
        return None
    _, _, squares, dfs, pair_dfs = zip(*sorted(strata, key=_start), strict=True)
    starts = [block.places.start for block in blocks]

    def solve(*expected: np.ndarray) -> Sequence[np.ndarray]:
        found = np.zeros((len(expected[0]), count))
        for stratum in reversed(strata):
            block, own = stratum.block, expected[starts.index(_start(stratum))]
            found[:, block.places] = block.coordinates(own) - found @ stratum.rows.T
        return [block.matrix(found @ back[block.places].T) for block in blocks]

    if _are_true(maximum, dfs):
        return Strata(squares, [round(x[0]) for x in dfs], solve)
    return Strata(squares, dfs, solve, approximate=True, pair_dfs=pair_dfs)


def _blocks(maximum: Maximum) -> list[Block]:
    """Those of each of the model's `names`."""
    ends = np.cumsum([0, *(x.count for x in maximum.model.structures)]).tolist()
    places = itertools.starmap(slice, itertools.pairwise(ends))
    return [Block(x, maximum.expansion.directions[x, x]) for x in places]


def _hosts(model: Mixed) -> Iterator[tuple[int, int]]:
    """Each related intercept's place, and its host's: a term with its levels, or the errors."""
    plain = {i: x for i, x in enumerate(model.terms) if x.design is None and x.rank != 0}
    for index, term in plain.items():
        if term.relationship is not None:
            twins = (
                i for i, x in plain.items() if x.relationship is None and _has_same_groups(x, term)
            )
            yield index, next(twins, len(model.terms))


def _moderated(maximum: Maximum) -> Maximum:
    """With heritabilities cut down, since near 1 the few closest relatives have all the weight.

    The step of scoring still leads back to the data, wherever it starts. A step by the average
    information does not, so with that the fit stays as it is.
    """
    if maximum.estimator.solver.is_averaged:
        return maximum
    model, params = maximum.model, maximum.fit.params
    for index, host in _hosts(model):
        components, unit = dict(params.components), model.terms[index].relatives.scale
        own, other = model.names[index], model.names[host]
        total = unit * components[own] + sum(components[x] for x in {other, "residual"})
        root = np.linalg.cholesky(total)
        shares, vectors = np.linalg.eigh(
            np.linalg.solve(root, np.linalg.solve(root, unit * components[own]).T)
        )
        if shares[-1] > _MOST_HERITABLE:
            excess = root @ vectors * (shares - _MOST_HERITABLE).clip(0) @ (root @ vectors).T
            components |= {own: components[own] - excess / unit, other: components[other] + excess}
            params = params._replace(components=components)
    if params is maximum.fit.params:
        return maximum
    return maximum.moved(params.components)


def _regrouping(maximum: Maximum) -> np.ndarray:
    """A map of the coordinates to those of components that lie one within another.

    Nothing lies within a related term, as the nearest relatives differ by part of its variance:
    half-sibs by three quarters. That part joins its host.
    """
    blocks, forward = _blocks(maximum), np.eye(len(maximum.uncertainty.coordinates))
    for index, other in _hosts(maximum.model):
        own, host = blocks[index], blocks[other]
        moved = host.coordinates(own.matrix(np.eye(len(own.directions))))
        forward[host.places, own.places] = _least_multiple(maximum, index, other) * moved.T
    return forward


def _has_same_groups(one: Term, other: Term) -> bool:
    pairs = np.unique(np.c_[one.levels, other.levels], axis=0)
    return len(pairs) == len(np.unique(one.levels)) == len(np.unique(other.levels))


def _least_multiple(maximum: Maximum, index: int, host: int) -> float:
    """That of a related term, over its host's, in the two strata that best stand for them.

    The information is a sum over strata, so its values at two points are diagonal in the same axes.
    """
    term, params = maximum.model.terms[index], maximum.fit.params
    own, unit = params.components[term.name], term.relatives.scale
    total = (
        unit * own + params.components[maximum.model.names[host]] + params.components["residual"]
    )
    other = maximum.moved({term.name: own + total / (4 * unit)})

    def information(at: Maximum) -> np.ndarray:
        along = np.zeros((2, len(maximum.uncertainty.coordinates)))
        for row, block in zip(along, (_blocks(at)[index], _blocks(at)[host]), strict=True):
            row[block.places] = block.coordinates(total)
        along[0] /= unit
        return along @ at.expansion.expected @ along.T

    root = np.linalg.cholesky(information(maximum))
    turn = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, information(other)).T))[1]
    return unit * max(0, np.divide(*(root @ turn)).min())


def _are_true(maximum: Maximum, dfs: Sequence[np.ndarray]) -> bool:
    """Whether the design is balanced, so that the strata are independent with Wishart laws."""
    if not all(is_whole(x).all() and np.ptp(x) < 0.5 for x in dfs):
        return False
    if max(map(len, dfs)) == 1:
        return maximum.balance.mean_squares is not None
    # In any other design the df would vary with the estimates, unless those are zero.
    counts = (np.unique(term.levels, return_counts=True)[1] for term in maximum.model.terms)
    return bool(maximum.fit.rank.all()) and not any(map(np.ptp, counts))


def _start(stratum: _Stratum) -> int:
    return stratum.block.places.start


def _eliminate(
    blocks: list[Block], values: np.ndarray, score: np.ndarray, information: np.ndarray
) -> list[_Stratum]:
    """The strata, outermost first."""

    def stratum(block: Block) -> _Stratum:
        own = information[block.places, block.places]
        units = np.sqrt(np.abs(np.outer(own.diagonal(), own.diagonal())))
        half = np.linalg.inv(np.linalg.cholesky(own / units))
        variance = half.T @ half / units
        rows = variance @ information[block.places]
        expected = block.matrix(rows @ values)
        # For each entry of the mean square, the independent parts of its error.
        errors = block.matrix(half / np.sqrt(units.diagonal()))
        dfs = 2 / np.sum((errors.diagonal(0, 1, 2) / expected.diagonal()) ** 2, 0)
        square = expected + block.matrix(variance @ score[block.places])
        # Only the first stratum's mean square is sure to be positive.
        square = square if (square.diagonal() > 0).all() else expected
        if not (np.isfinite(square).all() and (dfs > 0).all()):
            raise np.linalg.LinAlgError
        square = _semidefinite(square, expected)
        pair_df = _pair_df(expected, errors) if len(expected) > 1 else dfs[0]
        return _Stratum(block, rows, square, np.fmax(dfs, _FEWEST_DF), pair_df)

    strata = []
    while blocks:
        # An outer stratum contains the inner ones' components, and has fewer degrees of freedom.
        # The errors' is the innermost, however few it has.
        strata.append(min(map(stratum, blocks[:-1] or blocks), key=lambda found: found.dfs.mean()))
        block, rows = strata[-1][:2]
        score = score - rows.T @ score[block.places]
        information = information - rows.T @ information[block.places]
        blocks = [other for other in blocks if other is not block]
    return strata


def _semidefinite(square: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """A mean square, with the `expected` correlations if its own are impossible.

    Cut off at 1, those would have intervals of no width.
    """
    deviations = np.sqrt(square.diagonal())
    if np.linalg.eigvalsh(square / np.outer(deviations, deviations))[0] > -1e-8:
        return square
    ratios = deviations / np.sqrt(expected.diagonal())
    return expected * np.outer(ratios, ratios)


def _pair_df(expected: np.ndarray, errors: np.ndarray) -> float:
    """The df at which Fisher's z of the correlations has, on average, its variance 1 / df.

    Two responses are observed together less often than either is observed.
    """
    spread = np.sqrt(expected.diagonal())
    r, errors = (x / np.outer(spread, spread) for x in (expected, errors))
    i, j = np.tril_indices(len(r), -1)
    changes = errors[:, i, j] - r[i, j] * (errors[:, i, i] + errors[:, j, j]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        df = 1 / np.mean(np.sum(changes**2, 0) / (1 - r[i, j] ** 2) ** 2)
    # At a correlation of 1 that tends to zero, and one df already says that nothing is known.
    return float(np.fmax(df, 1))
