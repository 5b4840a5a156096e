"""The designs of a growth curve model: checked, and turned into orthonormal coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import linalg

# A column closer than this to those before it, for its length, keeps under five digits.
_COLLINEAR = 1e-11


class Basis(NamedTuple):
    """`design = vectors[:, :len(factor)] @ factor`, with `factor` upper triangular.

    Being triangular, it keeps the span of the first few columns, however many are taken.
    """

    vectors: Any
    factor: Any
    inverse: Any


class Frame(NamedTuple):
    """The coordinates in which a growth curve model keeps its statistics.

    Attributes:
        times: a complete basis of the occasions, which starts with the curves.
        subjects: a basis of the covariates and then the between-subject design.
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
            raise ValueError(f"{name} must be a matrix of numbers ({axes})") from None
        if not np.isfinite(value).all():
            raise ValueError(f"{name} holds a missing or infinite value")
    value = value[:, None] if value.ndim == 1 else value
    if value.ndim != 2 or rows not in (None, len(value)):
        wanted = f" with {rows} rows" if rows is not None else ""
        raise ValueError(f"{name} must be a matrix ({axes}){wanted}, not of shape {value.shape}")
    return value


def frame(between: Any, within: Any, covariates: Any, constraints: Any) -> Frame:
    """The coordinates for these designs, whose ranks are checked unless they are traced."""
    designs = between, within, covariates, constraints
    xp = jnp if any(isinstance(x, jax.core.Tracer) for x in designs) else np
    groups, terms, count = between.shape[1], within.shape[1], covariates.shape[1]
    names = [f"column {i} of covariates" for i in range(count)]
    names += [f"column {i} of between_design" for i in range(groups)]
    subjects = _basis(xp, xp.hstack([covariates, between]), "reduced", names)
    times = _basis(xp, within, "complete", [f"column {i} of within_design" for i in range(terms)])
    names = [f"row {i} of constraints" for i in range(len(constraints))]
    allowed, turn, factor = xp.eye(groups), xp.eye(groups), subjects.factor[count:, count:]
    if names:
        allowed = _basis(xp, constraints.T, "complete", names).vectors[:, len(names) :]
        turn, factor = xp.linalg.qr(factor @ allowed, mode="complete")
    free = allowed.shape[1]

    def logs(triangle: Any) -> Any:
        return 2 * xp.log(abs(xp.diagonal(triangle))).sum()

    log_det = len(within) * logs(subjects.factor[:count, :count])
    log_det += terms * logs(factor) + free * logs(times.factor)
    return Frame(times, subjects, allowed, turn.T[:free], turn.T[free:], log_det)


def common_curve(between: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """The constraints under which the between-subject design gives everyone the same curve."""
    design, ones = np.hstack([between, covariates]), np.ones(len(between))
    lengths, groups = np.linalg.norm(design, axis=0), between.shape[1]
    weights = np.linalg.lstsq(design / lengths, ones)[0]
    if not np.allclose(design / lengths @ weights, ones):
        raise ValueError(
            "the design has no constant term, so no curve is common to all: pass constraints"
        )
    if abs(weights[:groups]).max() < 1e-8:
        return np.eye(groups)
    return linalg.null_space((weights / lengths)[None, :groups]).T


def _basis(xp: Any, design: Any, mode: str, names: list[str]) -> Basis:
    vectors, factor = xp.linalg.qr(design, mode=mode)
    factor, identity = factor[: len(names)], xp.eye(len(names))
    if xp is jnp:
        return Basis(vectors, factor, solve_triangular(factor, identity))
    for index, name in enumerate(names):
        length = np.linalg.norm(design[:, index])
        if index >= len(factor) or abs(factor[index, index]) <= _COLLINEAR * length:
            raise ValueError(
                f"the design is rank deficient: {name} is zero or a combination of those before "
                "it. Drop it, or centre it if it is far from zero"
            )
    return Basis(vectors, factor, linalg.solve_triangular(factor, identity))
