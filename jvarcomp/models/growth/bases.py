"""The designs of a growth curve model: checked, and turned into orthonormal coordinates."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jvarcomp.backend.arrays import is_traced, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.linalg import solve_lower
from jvarcomp.models.shared.designs import orthonormalise


class Basis(NamedTuple):
    """`design = vectors[:, :len(factor)] @ factor`, with `factor` upper triangular.

    Being triangular, it keeps the span of the first few columns, however many are taken.
    """

    vectors: Any
    factor: Any
    inverse: Any


class Coordinates(NamedTuple):
    """The coordinates in which a growth curve model keeps its statistics.

    Attributes:
        times: a complete basis of the occasions, which starts with the curves.
        subjects: a basis of the covariates and then the between-subject design. A model keeps
            its vectors apart, for they alone grow with the subjects.
        allowed: orthonormal columns that span the coefficients which meet the constraints.
        fitted: orthonormal rows that span the same, in the coordinates of `subjects`.
        tested: orthonormal rows that span the rest there.
        log_det: that of the fixed effects' cross-products, which REML needs.
    """

    times: Basis
    subjects: Basis
    allowed: Any
    fitted: Any
    tested: Any
    log_det: Any


def matrix(name: str, value: Any, axes: str, rows: int | None = None) -> Any:
    """A design as a float matrix, of which a vector is one column."""
    if not isinstance(value, jax.core.Tracer):
        try:
            value = np.array(value, float)
        except (TypeError, ValueError):
            raise Refusal(f"{name} must be a matrix of numbers ({axes})") from None
        if not np.isfinite(value).all():
            raise Refusal(f"{name} holds a missing or infinite value")
    value = value[:, None] if value.ndim == 1 else value
    if value.ndim != 2 or rows not in (None, len(value)):
        wanted = f" with {rows} rows" if rows is not None else ""
        raise Refusal(f"{name} must be a matrix ({axes}){wanted}, not of shape {value.shape}")
    return value


def coordinates(between: Any, within: Any, covariates: Any, constraints: Any) -> Coordinates:
    """The coordinates for these designs, whose ranks are checked unless they are traced."""
    between, within, covariates, constraints = (
        xp.asarray(x, float) for x in (between, within, covariates, constraints)
    )
    groups, terms, count = between.shape[1], within.shape[1], covariates.shape[1]
    names = [f"column {i} of covariates" for i in range(count)]
    names += [f"column {i} of between_design" for i in range(groups)]
    subjects = _basis(xp.hstack([covariates, between]), "reduced", names)
    times = _basis(within, "complete", [f"column {i} of within_design" for i in range(terms)])
    names = [f"row {i} of constraints" for i in range(len(constraints))]
    allowed, turn, factor = xp.eye(groups), xp.eye(groups), subjects.factor[count:, count:]
    if names:
        allowed = _basis(constraints.T, "complete", names).vectors[:, len(names) :]
        turn, factor = xp.linalg.qr(factor @ allowed, mode="complete")
    free = allowed.shape[1]

    def logs(triangle: Any) -> Any:
        return 2 * xp.log(abs(xp.diagonal(triangle))).sum()

    log_det = len(within) * logs(subjects.factor[:count, :count])
    log_det = log_det + terms * logs(factor) + free * logs(times.factor)
    return Coordinates(times, subjects, allowed, turn.T[:free], turn.T[free:], log_det)


def common_curve(between: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """The constraints under which the between-subject design gives everyone the same curve."""
    design, ones = np.hstack([between, covariates]), np.ones(len(between))
    lengths, groups = np.linalg.norm(design, axis=0), between.shape[1]
    weights = np.linalg.lstsq(design / lengths, ones)[0]
    if not np.allclose(design / lengths @ weights, ones):
        raise Refusal(
            "the design has no constant term, so no curve is common to all: pass constraints"
        )
    if abs(weights[:groups]).max() < 1e-8:
        return np.eye(groups)
    return np.linalg.svd((weights / lengths)[None, :groups])[2][1:]


def _basis(design: Any, mode: str, names: list[str]) -> Basis:
    vectors, factor, independent = orthonormalise(design, mode)
    if not is_traced(independent) and not independent.all():
        raise Refusal(
            f"the design is rank deficient: {names[independent.argmin()]} is zero or a combination "
            "of those before it. Drop it, or centre it if it is far from zero"
        )
    return Basis(vectors, factor, solve_lower(factor.T, xp.eye(len(names), dtype=factor.dtype)).T)
