"""Whether one model's covariance of the data is a special case of another's.

That is judged by what the models can describe, and not by their formulas. Arbitrary components of
the smaller model give the data some covariance. The larger contains it if least squares finds
semidefinite components of its own that give the same. Whatever is zero in those, or at a limit,
is the boundary that the hypothesis lies on.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.designs.mixed.covariance import data_covariance, error_covariance, observed
from jvarcomp.analyze.designs.mixed.model import error_scale
from jvarcomp.analyze.designs.mixed.related import scale
from jvarcomp.analyze.formula import Matrices
from jvarcomp.mixed.structures import PATTERNS, Parameters, Structure

# The relative misfit within which two covariances are the same, and the size below which a
# parameter, which would otherwise be about 1, is on its limit.
_SAME, _ON_LIMIT = 1e-6, 1e-4
# Covariances are told apart by their products with random vectors, of about so many entries in all.
_PROBE_ENTRIES, _MOST_PROBES = 2000, 16
_MOST_STEPS = 60


class Coordinates(NamedTuple):
    """A component as a function of a vector, in units in which it adds about 1 to a variance.

    The vector has the structure's coordinates or, with a bound on the `rank`, a factor's entries.
    """

    structure: Structure
    rank: int | None
    unit: np.ndarray

    def arbitrary(self, rng: np.random.Generator) -> np.ndarray:
        """A vector that is well inside the limits, and has no special values."""
        if self.rank is not None:
            return rng.uniform(-1, 1, self.structure.dimension * self.rank)
        count, size = self.structure.blocks
        roots = np.eye(size) + rng.uniform(-0.3, 0.3, (count, size, size)) / size
        limits = len(self.structure.limits)
        correlations = rng.uniform(0.2, 0.4, limits) / np.arange(1, limits + 1)
        return np.r_[(roots @ roots.mT)[:, *np.tril_indices(size)].ravel(), correlations]

    def limits(self, length: int) -> np.ndarray:
        """(length, 2). Only the correlations have any."""
        own = self.structure.limits
        return np.vstack([np.tile([-np.inf, np.inf], (length - len(own), 1)), own])

    def matrix(self, vector: np.ndarray) -> np.ndarray:
        if self.rank is None:
            return self.unit @ self.structure.matrix(self._parameters(vector)) @ self.unit.T
        factor = self.unit @ vector.reshape(-1, self.rank)
        return factor @ factor.T

    def boundary(self, vector: np.ndarray) -> Iterator[int]:
        """The order of each part that is zero, and 1 for each correlation that is at a limit."""
        if self.rank is None:
            blocks, correlations = self._parameters(vector)
            nullities = np.sum(np.linalg.eigvalsh(blocks) < _ON_LIMIT, -1)
            yield from nullities[nullities > 0].tolist()
            if not nullities.any():  # A correlation has no meaning without its variances.
                gaps = abs(self.structure.limits - correlations[:, None])
                yield from [1] * np.count_nonzero(gaps < _ON_LIMIT)

    def is_semidefinite(self, vector: np.ndarray) -> bool:
        if self.rank is not None:
            return True
        return np.linalg.eigvalsh(self.structure.matrix(self._parameters(vector)))[0] > -_ON_LIMIT

    def _parameters(self, vector: np.ndarray) -> Parameters:
        count, size = self.structure.blocks
        rows, columns = np.tril_indices(size)
        entries, correlations = np.split(vector, [count * len(rows)])
        blocks = np.zeros((count, size, size))
        blocks[:, rows, columns] = blocks[:, columns, rows] = entries.reshape(count, len(rows))
        return Parameters(blocks, correlations)


class Covariances:
    """The covariances that the engine's `model` of these matrices can give the data."""

    def __init__(self, matrices: Matrices, model: Any) -> None:
        self.matrices, self.model, self.components = matrices, model, []
        size = np.sqrt(error_scale(model.design.weights))
        for own, term, structure in zip(
            matrices.random, model.terms, model.structures, strict=False
        ):
            triangle = np.linalg.qr(own.design / len(own.design) ** 0.5).R
            lengths = np.linalg.norm(triangle, axis=0)
            # Each structure stays itself under its change of units.
            if structure.is_free:
                unit = np.linalg.inv(triangle)
            elif PATTERNS[term.structure][1]:
                unit = np.eye(len(lengths)) / np.linalg.norm(lengths)
            else:
                unit = np.diag(1 / lengths)
            unit = np.kron(unit * size / np.sqrt(scale(own)), np.eye(model.responses))
            rank = term.rank if is_bounded(term, model) else None
            self.components.append(Coordinates(structure, rank, unit))
        errors = model.structures[-1]
        self.components.append(Coordinates(errors, None, np.eye(errors.dimension)))
        identities = (np.eye(x.dimension) for x in model.structures)
        components = dict(zip(model.names, identities, strict=True))
        self._size, self._terms = size, data_covariance(matrices, model, components).terms

    def times(self, vectors: Sequence[np.ndarray], probes: np.ndarray) -> np.ndarray:
        """The covariance at each component's vector, times the `probes`, in the errors' units."""
        *covs, errors = (own.matrix(x) for own, x in zip(self.components, vectors, strict=True))
        seen = observed(self.matrices)
        product = error_covariance(self.model, errors)[seen][:, seen] @ probes
        for term, cov in zip(self._terms, covs, strict=True):
            product += term._replace(component=cov).times(probes)
        return product.ravel() / self._size**2


def boundary_of(smaller: Covariances, larger: Covariances) -> list[int] | None:
    """The orders of the larger's covariances that are zero in the smaller, if it is nested."""
    from scipy import optimize  # It is slow to import, and few reports need it.

    rng, count = np.random.default_rng(0), len(observed(larger.matrices))
    probes = rng.normal(size=(count, min(_MOST_PROBES, -(-_PROBE_ENTRIES // count))))
    target = smaller.times([x.arbitrary(rng) for x in smaller.components], probes)
    starts = [x.arbitrary(rng) for x in larger.components]
    ends = np.cumsum([len(x) for x in starts])[:-1]

    def misfit(vector: np.ndarray) -> np.ndarray:
        return (larger.times(np.split(vector, ends), probes) - target) / np.linalg.norm(target)

    vector = np.concatenate(starts)
    if len(vector):
        limits = [own.limits(len(x)) for own, x in zip(larger.components, starts, strict=True)]
        vector = optimize.least_squares(
            misfit,
            vector,
            bounds=np.vstack(limits).T,
            method="dogbox",
            gtol=1e-14,
            max_nfev=_MOST_STEPS,
        ).x
    found = list(zip(larger.components, np.split(vector, ends), strict=True))
    if np.linalg.norm(misfit(vector)) > _SAME or not all(x.is_semidefinite(y) for x, y in found):
        return None
    return [order for own, x in found for order in own.boundary(x)]


def is_bounded(term: Any, model: Any) -> bool:
    """Whether the rank of an engine's term is held below its size."""
    return term.rank is not None and term.rank < term.slopes * model.responses
