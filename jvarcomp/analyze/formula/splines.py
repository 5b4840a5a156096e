"""Spline bases, with the columns that R's `bs` and `ns` give."""

from typing import Any, NamedTuple

import numpy as np


class Knots(NamedTuple):
    """The `inner` knots of a spline, in order, and the two at its boundary."""

    inner: np.ndarray
    low: float
    high: float


def b_splines(values: np.ndarray, knots: Knots, degree: int, intercept: bool) -> np.ndarray:
    """The basis (values, columns). Beyond the boundary, its outermost polynomials run on."""
    return _basis(knots, degree)(values)[:, 0 if intercept else 1 :]


def natural_splines(values: np.ndarray, knots: Knots, intercept: bool) -> np.ndarray:
    """Cubic splines (values, columns) that are straight at the boundary and beyond it."""
    basis, start = _basis(knots, 3), 0 if intercept else 1
    within = values.clip(knots.low, knots.high)
    columns = basis(within) + (values - within)[:, None] * basis(within, 1)
    curvatures = basis([knots.low, knots.high], 2)[:, start:]
    # The combinations that have no curvature there. A zero's sign would turn the reflections.
    straight = np.linalg.qr(curvatures.T + 0.0, mode="complete")[0][:, 2:]
    return columns[:, start:] @ straight


def _basis(knots: Knots, degree: int) -> Any:
    """A function of the values, and of the order of a derivative, with a column a B-spline."""
    from scipy.interpolate import BSpline

    points = np.r_[[knots.low] * (degree + 1), knots.inner, [knots.high] * (degree + 1)]
    return BSpline(points, np.eye(len(points) - degree - 1), degree)
