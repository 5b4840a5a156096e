"""The smallest design that reaches a given power."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

from jax import Array

from jvarcomp.core.checks import Refusal, require_function
from jvarcomp.core.contract import HypothesisTest
from jvarcomp.montecarlo import rates
from jvarcomp.montecarlo.runner import positive

_FIRST_SIZE = 16
_GUESSES = 14


class SampleSize(NamedTuple):
    """The smallest `size` found, its `power`, and the power at every size `tried`."""

    size: int
    power: rates.Rate
    tried: dict[int, rates.Rate]


def sample_size(
    key: Array,
    design: Callable[[int], HypothesisTest],
    params: Any,
    power: float = 0.8,
    draws: int | None = None,
    *,
    level: float = 0.05,
    law: str | None = None,
    largest: int = 100_000,
) -> SampleSize:
    """The smallest design that has a given power. Power is taken to grow with the size.

    Args:
        key: a JAX random key. Every size uses the same random numbers.
        design: takes a whole number and returns a test, or raises `ValueError` for a size too
            small to analyse.
        params: the true parameters, or a function from the size to them.
        power: the power wanted.
        draws: how many data sets to draw at each size, as in `power`.
        level: the test's nominal size.
        law: one of the names in the test's `laws()`, by default the first.
        largest: the largest size to try.

    Returns:
        The `size`, its `power` as a rate with an error, and the power at every size `tried`.

    >>> import jax, jvarcomp as jv
    >>> truth = jv.OneWayParams([0.0], [[0.7]], [[1.0]])
    >>> jv.sample_size(jax.random.key(0), lambda n: jv.OneWay(n, 3).rank_test(), truth).size
    16
    """
    rates.check_level(level)
    if not level < power < 1:
        raise Refusal(f"power must be between the level, {level}, and 1, not {power}")
    require_function("design", design, "the size that returns a test")
    largest = positive("largest", largest)
    tried: dict[int, rates.Rate] = {}

    def power_at(size: int) -> float:
        try:
            test = design(size)
        except ValueError as error:
            raise _TooSmall from error
        truth = params(size) if callable(params) else params
        tried[size] = rates.power(key, test, truth, draws, level=level, law=law)
        return float(tried[size])

    try:
        size, _ = least_size(power_at, power, level, largest, _FIRST_SIZE, _TooSmall)
    except _TooSmall as refusal:
        raise refusal.__cause__ or refusal from None
    if size is None:
        raise Refusal(
            f"the power is only {float(tried[largest]):.3f} at the largest size, {largest:,}: "
            "check that params lie outside the null hypothesis, or raise largest"
        )
    return SampleSize(size, tried[size], dict(sorted(tried.items())))


class _TooSmall(Exception):
    """A design's refusal of a size, as against a fault in finding its power."""


def least_size(
    power_at: Callable[[int], float],
    target: float,
    level: float,
    largest: int,
    first: int,
    too_small: type[Exception],
) -> tuple[int | None, dict[int, float]]:
    """The least size up to `largest` that has the `target` power, or None; and the powers found.

    The search starts at `first`. `power_at` may raise `too_small` below every size that it takes.
    """
    tried: dict[int, float] = {}
    short, enough, size = 0, largest + 1, min(first, largest)
    while enough - short > 1:
        try:
            tried[size] = power_at(size)
        except too_small:
            if size == largest or size > min(tried, default=largest):
                raise
            short, guess = size, math.inf
        else:
            short, enough = (short, size) if tried[size] >= target else (size, enough)
            guess = _interpolate(tried, target, level) if len(tried) < _GUESSES else math.inf
        if not short - 1 < guess < enough + 1:
            guess = 4 * short if enough > largest else (short + enough) / 2
        size = min(max(math.ceil(guess), short + 1), enough - 1, 16 * size)
    return enough if enough <= largest else None, tried


def _interpolate(tried: dict[int, float], power: float, level: float) -> float:
    """The probit of power is nearly linear in the root of the size: follow the last two points."""
    probit = NormalDist().inv_cdf
    known = [(0, level), *tried.items()]
    points = [(math.sqrt(size), probit(rate)) for size, rate in known if 0 < rate < 1]
    if len(points) < 2:
        return math.inf
    (x0, y0), (x1, y1) = points[-2:]
    slope = (y1 - y0) / (x1 - x0)
    return max(0, x1 + (probit(power) - y1) / slope) ** 2 if slope > 0 else math.inf
