"""One data set for the sparse solver: its standard units, its starts and its predictions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import classify
from jvarcomp.mixed.solvers.protocol import Problem, Units
from jvarcomp.mixed.solvers.sparse.equations import Equations, Levels
from jvarcomp.mixed.solvers.sparse.henderson import LEAST_VARIANCE, Data
from jvarcomp.mixed.solvers.sparse.likelihood import SparseLikelihood

_EPS = float(np.finfo(float).eps)
# The likelihood is unbounded if halving a vanishing error variance gains more than this. A value
# that is fitted exactly gains log(2) / 2, or 0.35.
_BOUNDED = 0.1
# With more effects than this a search is slow, and a second maximum is unlikely.
_MANY_EFFECTS = 500
# Shares of the variance at the start: one term's least, one term's if it has too few replicates
# to tell, and the most for all the terms together.
_LEAST_SHARE, _USUAL_SHARE, _MOST_TAKEN = 0.01, 0.3, 0.6
# Individuals that the likelihood does not need may multiply its time by this, or add these
# seconds, for the sake of their accuracies.
_DEARER, _SECONDS = 20, 20


class SparseProblem(Problem):
    """Each response is taken about its least-squares fit, in units of its residuals' size. The
    fixed effects and each term's slopes are made orthonormal.

    Args:
        weights: (rows, responses), the weight of each of the `values`, or zero if it is missing.
        held: flat coefficients that are known, or None to estimate them.
    """

    likelihood: SparseLikelihood

    def __init__(self, solver: Any, values: np.ndarray, weights: np.ndarray, held: Any) -> None:
        self._design = design = solver.design
        seen, roots = weights > 0, np.sqrt(weights)
        values = np.where(seen, values, 0) * roots
        fixed, forward, back = _fixed(design, roots)
        flat = fixed.reshape(values.size, -1)
        if held is None:
            gram = flat.T @ flat
            fitted, _, rank, _ = np.linalg.lstsq(gram, values.reshape(-1) @ flat, _EPS**0.75)
            origin, self._has_full_rank = back @ fitted, rank == len(gram)
            residuals = values - (flat @ fitted).reshape(values.shape)
        else:
            origin, self._has_full_rank = held, True
            residuals = values - (flat @ (forward @ held)).reshape(values.shape)
            fixed, back = fixed[..., :0], back[:, :0]
        units = np.sqrt((residuals**2).sum(0) / seen.sum(0))
        units = np.where(units > 0, units, 1)
        # An error variance below this is only the rounding of the values, or of their squares.
        self._rounding = ((64 * _EPS * values / units) ** 2).sum(0) / seen.sum(0) + 64 * _EPS
        columns = np.concatenate([fixed, residuals[..., None]], 2) / units[:, None]
        lengths = np.sqrt(np.einsum("ijk,ijk->k", columns[..., :-1], columns[..., :-1]))
        columns[..., :-1] /= lengths
        back = back / lengths

        offset = np.log((roots / units)[seen] / math.sqrt(2 * math.pi)).sum()
        if solver.is_restricted:
            offset += np.log(abs(back.diagonal()) * math.sqrt(2 * math.pi)).sum()
        designs, maps = _slopes(design, roots.max(1), units)
        self.units = Units(maps, tuple(map(np.linalg.inv, maps)), origin, back, offset)
        data = Data(designs, columns, *_kinds(seen, design.error_levels))
        self.likelihood = SparseLikelihood(
            solver.equations, data, solver.is_restricted, solver.is_averaged
        )

    def starts(self) -> list[list[np.ndarray]]:
        """Each term's share as if it were the only one; and for few effects, no terms at all."""
        data, terms = self.likelihood.data, self.likelihood.equations.terms
        residuals, seen = data.columns[..., -1], data.seen[data.kinds]
        pairs = zip(terms, data.designs, strict=True)
        covs = [_one_way(term, design, residuals, seen) for term, design in pairs]
        taken = sum(map(np.trace, covs)) / seen.shape[1]
        covs = [x * min(1, _MOST_TAKEN / taken) for x in covs]
        errors = _correlations(residuals)
        if data.levels is not None:
            levels = data.levels[data.kinds]
            # One value more, of the usual size, keeps each level's variance positive.
            squares = np.bincount(levels, residuals[:, 0] ** 2) + 1
            errors = np.diag(squares / (np.bincount(levels, seen[:, 0]) + 1))
        first = [*covs, errors * (1 - min(taken, _MOST_TAKEN))]
        second = [*map(np.zeros_like, covs), errors]
        effects = sum(term.count * len(cov) for term, cov in zip(terms, covs, strict=True))
        return [first] if effects > _MANY_EFFECTS else [first, second]

    def is_valid(self, covs: Sequence[np.ndarray]) -> Any:
        likelihood = self.likelihood
        if likelihood.errors_may_vanish and covs[-1].diagonal().min() < LEAST_VARIANCE:
            # A level that is fitted exactly has a likelihood with no bound, which halving shows.
            doubled = [*covs[:-1], np.maximum(covs[-1], 2 * LEAST_VARIANCE * np.eye(len(covs[-1])))]
            gain = likelihood.profile(covs).value - likelihood.profile(doubled).value
            return self._has_full_rank & (gain < _BOUNDED)
        own_variances = 1 / np.linalg.pinv(np.nan_to_num(covs[-1]), 0, True).diagonal()
        return self._has_full_rank & (own_variances > self._rounding).all()

    def effects(self, covs: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self.likelihood.effects(covs, self._whole_terms())

    def effect_covariances(self, covs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """They are NaN for individuals with no recorded descendant, if those are too dear."""
        likelihood, terms = self.likelihood, self._whole_terms()
        pruned = likelihood.equations
        if [x.count for x in terms] == [x.count for x in pruned.terms]:
            return likelihood.effect_covariances(covs)
        whole = Equations(terms, pruned.responses)
        limit = max(_DEARER * pruned.ordering.seconds, _SECONDS)
        if whole.ordering.fits and whole.ordering.seconds < limit:
            return likelihood.replace(equations=whole).effect_covariances(covs)
        found = []
        for term, known in zip(terms, likelihood.effect_covariances(covs), strict=True):
            kept = slice(None) if term.pedigree is None else term.pedigree.ancestry(term.codes)
            found.append(np.full((term.count, *known.shape[1:]), np.nan))
            found[-1][kept] = known
        return found

    def _whole_terms(self) -> list[Levels]:
        return [Levels.of(term, pruned=False) for term in self._design.terms]


def _fixed(design: MixedDesign, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted basis (rows, responses, coefficients), and its `forward` and `back` maps."""
    columns, (rows, size) = design.columns, roots.shape
    vectors, forward, back, _ = columns.bases[0]
    if columns.kinds is None:
        vectors, forward, back = (np.kron(x, np.eye(size)) for x in (vectors, forward, back))
    count = design.coefficients
    weighted = vectors[:, :count].reshape(rows, size, count) * roots[..., None]
    return weighted, forward[:count], back[:, :count]


def _slopes(
    design: MixedDesign, roots: np.ndarray, units: np.ndarray
) -> tuple[list[np.ndarray], tuple[np.ndarray, ...]]:
    """Each term's weighted basis, and each component's map to standard units."""
    designs, maps = [], []
    for term, basis in zip(design.terms, design.columns.bases[1:], strict=True):
        # The bases are for relationships over their scale, which the equations keep.
        scale = 1 if term.relationship is None else term.relatives.scale
        designs.append(basis.vectors * roots[:, None])
        maps.append(np.kron(basis.forward / scale**0.5, np.diag(1 / units)))
    return designs, (*maps, np.eye(design.sizes[-1]) / units)


def _kinds(seen: np.ndarray, levels: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The last three fields of `Data`."""
    kinds, first = classify(*seen.T) if levels is None else classify(levels, *seen.T)
    return kinds, seen[first], None if levels is None else levels[first]


def _one_way(term: Levels, design: np.ndarray, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A term's covariance, by the analysis of variance of `values` with mean squares of one."""
    sums = term.sums(design, values).reshape(term.count, -1)
    sizes = term.sums(design**2, seen).reshape(term.count, -1)
    between = (sums**2 / np.where(sizes > 0, sizes, 1)).sum()
    levels, count = np.count_nonzero(sizes), seen.sum()
    # With few replicates, as a pedigree often has, the analysis says little.
    share = (between - levels) / (count - levels) if count > 1.5 * levels else _USUAL_SHARE
    return _correlations(sums) * max(share, _LEAST_SHARE) / term.slopes


def _correlations(values: np.ndarray) -> np.ndarray:
    """Those of the columns about zero, shrunk so that they are definite however few the rows."""
    lengths = np.linalg.norm(values, axis=0)
    scaled = values / np.where(lengths > 0, lengths, 1)
    return np.where(np.eye(len(lengths), dtype=bool), 1, 0.9 * scaled.T @ scaled)
