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
    short, enough, size = 0, largest + 1, min(_FIRST_SIZE, largest)
    while enough - short > 1:
        try:
            test = design(size)
        except ValueError:
            if size == largest or size > min(tried, default=largest):
                raise
            short, guess = size, math.inf
        else:
            truth = params(size) if callable(params) else params
            tried[size] = rates.power(key, test, truth, draws, level=level, law=law)
            short, enough = (short, size) if float(tried[size]) >= power else (size, enough)
            guess = _interpolate(tried, power, level) if len(tried) < _GUESSES else math.inf
        if not short - 1 < guess < enough + 1:
            guess = 4 * short if enough > largest else (short + enough) / 2
        size = min(max(math.ceil(guess), short + 1), enough - 1, 16 * size)
    if enough > largest:
        raise Refusal(
            f"the power is only {float(tried[largest]):.3f} at the largest size, {largest:,}: "
            "check that params lie outside the null hypothesis, or raise largest"
        )
    return SampleSize(enough, tried[enough], dict(sorted(tried.items())))


def _interpolate(tried: dict[int, rates.Rate], power: float, level: float) -> float:
    """The probit of power is nearly linear in the root of the size: follow the last two points."""
    probit = NormalDist().inv_cdf
    known = [(0, level), *((size, float(rate)) for size, rate in tried.items())]
    points = [(math.sqrt(size), probit(rate)) for size, rate in known if 0 < rate < 1]
    if len(points) < 2:
        return math.inf
    (x0, y0), (x1, y1) = points[-2:]
    slope = (y1 - y0) / (x1 - x0)
    return max(0, x1 + (probit(power) - y1) / slope) ** 2 if slope > 0 else math.inf
