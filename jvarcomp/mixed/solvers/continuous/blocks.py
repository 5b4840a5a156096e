"""Independent units, padded to a few sizes, and the covariance of their errors."""

import math
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.linalg.stacked import pick


class Group(NamedTuple):
    """`K` independent units, each padded to `s` rows.

    Attributes:
        units: (K,), their numbers.
        rows, present: (K, s), the rows of the data, and which of them are not padding.
        arms: (K, s), each row's.
        lags: (K, s, s), the distance in time between two rows of one subject, and otherwise -1.
    """

    units: Any
    rows: Any
    present: Any
    arms: Any
    lags: Any


def same_code(codes: Array) -> Array:
    """(K, s, s), whether two rows of a unit have the same code."""
    return codes[:, :, None] == codes[:, None]


def gather(group: Group, rows: Array) -> Array:
    """(K, s, columns), a group's rows of a matrix, with zeros for padding."""
    own = pick(rows, group.rows.reshape(-1)).reshape(*group.rows.shape, -1)
    return xp.where(group.present[..., None], own, 0)


def variance_and_correlation(errors: Array, arms: Array) -> tuple[Array, Array]:
    """The variance and the correlation of each of these arms."""
    variance = errors[2 * arms, 2 * arms]
    return variance, errors[2 * arms + 1, 2 * arms] / variance


def error_blocks(group: Group, errors: Array) -> Array:
    """(K, s, s), the covariance of each unit's weighted errors."""
    variance, correlation = (x[..., None] for x in variance_and_correlation(errors, group.arms))
    return variance * decay(group, correlation, 0)


def padding_blocks(group: Group, dtype: Any) -> Array:
    """(K, s, s), a variance of 1 for each row of padding, which then adds nothing."""
    return xp.where(group.present[..., None], 0, np.eye(group.rows.shape[1], dtype=dtype)[None])


def decay(group: Group, correlation: Array, order: int) -> Array:
    """(K, s, s), the derivative of this order of `correlation^lag`, within subjects.

    At a correlation of zero, one that is infinite is taken as zero.
    """
    lags = xp.asarray(group.lags, correlation.dtype)
    factor = math.prod((lags - n for n in range(order)), start=xp.ones_like(lags))
    power = xp.where(correlation > 0, correlation, 1) ** (lags - order)
    power = xp.where(correlation > 0, power, (lags == order).astype(lags.dtype))
    is_pair = (lags >= 0) & group.present[:, :, None] & group.present[:, None]
    return xp.where(is_pair, factor * power, 0)
