"""The ways to observe fixed points. Each gives their estimates, and a scatter of pure error."""

from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import is_traced, segment_sum, xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import Pytree, derived, leaf, number, size, structure
from jvarcomp.linalg import gram, matmul
from jvarcomp.models.shared import designs

MAX_CORRELATED_POINTS = 2000


class Replicated(Pytree):
    """Independent points, each the mean of its replicates."""

    points: int
    replicates: int | tuple[int, ...] = size()
    restriction = None
    log_det = 0.0

    @property
    def sizes(self) -> np.ndarray:
        return np.broadcast_to(self.replicates, self.points)

    @number
    def units(self) -> int:
        """The rows of the raw data."""
        return int(self.sizes.sum())

    @property
    def error_df(self) -> int:
        return self.units - self.points

    @structure
    def has_pure_error(self) -> bool:
        return self.error_df > 0

    @number
    def weights(self) -> np.ndarray:
        """The row sums of the points' precision matrix."""
        return self.sizes.astype(float)

    @number
    def shares(self) -> np.ndarray:
        return self.weights / self.units

    @number
    def _roots(self) -> np.ndarray:
        return np.sqrt(self.weights)[:, None]

    def whiten(self, rows: Array) -> Array:
        """Combinations of the points whose errors are independent, with one covariance."""
        return rows * xp.asarray(self._roots, rows.dtype)

    def colour(self, rows: Array) -> Array:
        """The inverse of `whiten`."""
        return rows / xp.asarray(self._roots, rows.dtype)

    def observe(self, points: Array, errors: Array) -> Array:
        """Raw data, from the true points and an independent error for each unit."""
        return points[np.repeat(np.arange(self.points), self.sizes)] + errors

    def reduce(self, data: Array) -> tuple[Array, Array]:
        if not self.error_df:
            return data, gram(0 * data[:1])
        means, residuals = designs.centre_groups(data, self.sizes)
        return means, gram(residuals)


class Correlated(Pytree):
    """Points with a known covariance between them. Raw data is the points, then pure errors.

    Under a `restriction`, a shift of all the points is not observed.
    """

    units: int = size()
    error_df: int = size()
    whitener: Any = leaf()
    root: Any = leaf()
    restriction: Any = leaf()
    log_det: Any = leaf()

    @structure
    def has_pure_error(self) -> bool:
        return self.error_df > 0

    @derived
    def weights(self) -> Any:
        return self.whitener.T @ self.whitener.sum(1)

    @derived
    def shares(self) -> Any:
        # Under a restriction the weights are zero, and there is no centre to find.
        return None if self.restriction is not None else self.weights / self.weights.sum()

    def whiten(self, rows: Array) -> Array:
        return matmul(xp.asarray(self.whitener, rows.dtype), rows)

    def colour(self, rows: Array) -> Array:
        return matmul(xp.asarray(self.root, rows.dtype), rows)

    def observe(self, points: Array, errors: Array) -> Array:
        noisy = points + self.colour(errors[: len(self.whitener)])
        return xp.concatenate([noisy, errors[len(points) :]])

    def reduce(self, data: Array) -> tuple[Array, Array]:
        points, errors = xp.split(data, [len(self.root)])
        if self.restriction is not None:
            points = points - xp.asarray(self.restriction, data.dtype)[None] @ points
        return points, gram(errors)


class Blocked(Correlated):
    """Points compared within blocks, each of which adds its own fixed effect."""

    treatments: Any = size()
    blocks: Any = size()

    def observe(self, points: Array, errors: Array) -> Array:
        return points[self.treatments] + errors

    def reduce(self, data: Array) -> tuple[Array, Array]:
        contrasts = self.within_blocks(data - data[:1])
        totals = segment_sum(contrasts, self.treatments, len(self.root))
        points = self.colour(matmul(xp.asarray(self.root.T, data.dtype), totals))
        return points, gram(contrasts - self.within_blocks(points[self.treatments]))

    @property
    def block_sizes(self) -> np.ndarray:
        return np.bincount(self.blocks)

    def within_blocks(self, rows: Array) -> Array:
        """The rows, less their blocks' means."""
        sizes = self.block_sizes[:, None].astype(rows.dtype)
        return rows - (segment_sum(rows, self.blocks, len(sizes)) / sizes)[self.blocks]


def choose(model: Any) -> Replicated | Correlated:
    """The design that a `Relationship`'s arguments describe."""
    in_blocks = model.treatments is not None or model.blocks is not None
    given = model.point_cov is not None
    if in_blocks + given + (model.replicates != 1) > 1:
        raise Refusal("give only one of replicates, point_cov, or treatments with blocks")
    if model.error_df and not given:
        raise Refusal("error_df goes with point_cov: other designs count their own")
    if model.analysis == "direct" and not in_blocks:
        raise Refusal('analysis="direct" needs treatments and blocks')
    if in_blocks:
        return _blocked(model.points, model.treatments, model.blocks, model.restriction)
    if given:
        return _correlated(model.points, model.point_cov, model.error_df, model.restriction)
    if model.restriction is not None:
        raise Refusal("a restriction needs point_cov, or treatments with blocks")
    return Replicated(model.points, model.replicates)


def _correlated(points: int, point_cov: Any, error_df: int, restriction: Any) -> Correlated:
    checks.count("points", points, 1, MAX_CORRELATED_POINTS, "their covariance is a dense matrix")
    cov = xp.asarray(point_cov, float)
    checks.array("point_cov", cov, (points, points))
    basis = reader = np.eye(points)
    if restriction is not None:
        restriction, basis, reader = _restricted(restriction, points)
        leak, scale = abs(cov @ restriction).max(), (abs(cov) @ abs(restriction)).max()
        if not is_traced(leak) and leak > _rounding(point_cov) * scale:
            raise Refusal("a restriction has no error: point_cov @ restriction must be zero")
    name = "point_cov" if restriction is None else "point_cov, apart from the restriction,"
    factor = xp.linalg.cholesky(checks.definite(name, basis.T @ cov @ basis, len(reader)))
    log_det = 2 * xp.log(factor.diagonal()).sum()
    whitener = xp.linalg.solve(factor, reader)
    return Correlated(points + error_df, error_df, whitener, basis @ factor, restriction, log_det)


def _blocked(points: int, treatments: Any, blocks: Any, restriction: Any) -> Blocked:
    checks.count("points", points, 2, MAX_CORRELATED_POINTS, "blocks compare points")
    treatments, blocks = np.asarray(treatments), np.asarray(blocks)
    if treatments.ndim != 1 or treatments.shape != blocks.shape:
        raise Refusal("treatments and blocks must each hold one label for every unit")
    if treatments.dtype.kind not in "iu" or set(treatments.tolist()) != set(range(points)):
        raise Refusal(f"treatments must be the whole numbers 0 to {points - 1}, each used")
    blocks = np.unique(blocks, return_inverse=True)[1]
    part = connected_parts(treatments, blocks)
    if part.any():
        raise Refusal(
            f"the block design is disconnected: no chain of blocks links point 0 to point "
            f"{np.argmax(part > 0)}. Add a block that holds both, or analyse each part alone"
        )
    incidence = _incidence(treatments, blocks)
    shared = (incidence / incidence.sum(0)) @ incidence.T
    precision = np.diag(incidence.sum(1)) - shared.toarray()
    restriction, basis, reader = _restricted(
        np.ones(points) if restriction is None else restriction, points
    )
    factor = xp.linalg.cholesky(basis.T @ precision @ basis)
    return Blocked(
        units=len(blocks),
        error_df=len(blocks) - points - int(blocks.max()),
        whitener=factor.T @ reader,
        root=xp.linalg.solve(factor, basis.T).T,
        restriction=restriction,
        log_det=0.0,
        treatments=treatments.astype(np.int32),
        blocks=blocks.astype(np.int32),
    )


def connected_parts(treatments: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """For each point, the number of the part of the design that chains of blocks link it to."""
    from scipy.sparse.csgraph import connected_components

    incidence = _incidence(treatments, blocks)
    return connected_components(incidence @ incidence.T, directed=False)[1]


def _incidence(treatments: np.ndarray, blocks: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(blocks)), (treatments, blocks)))


def _rounding(matrix: Any) -> float:
    """Half a matrix's digits. A model that has passed through float32 has fewer."""
    return float(np.sqrt(np.finfo(matrix.dtype).eps))


def _restricted(restriction: Any, points: int) -> tuple[Any, Any, Any]:
    """The weights summing to 1, a basis of the points they allow, and the map to that basis."""
    weights = xp.asarray(restriction, float)
    checks.array("restriction", weights, (points,))
    if not is_traced(weights) and not abs(weights.sum()) > 1e-8 * abs(weights).sum():
        raise Refusal("restriction must be finite weights whose sum is not zero")
    weights = weights / weights.sum()
    basis = designs.rotation(weights[:, None])[:, 1:]
    return weights, basis, basis.T - xp.outer(basis.sum(0), weights)
