"""Powers of time: in a basis that is safe to compute in, and in the user's."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from jvarcomp.analyze.reading import InputError

# A covariance matrix loses digits as the square of its basis's condition number.
_WELL_CONDITIONED, _SINGULAR = 300, 1e10


class Powers(NamedTuple):
    """The model counts time from `centre`, and the report from `origin`."""

    terms: int
    origin: float
    centre: float

    @classmethod
    def of(cls, times: np.ndarray, terms: int, origin: float) -> Self:
        """The user's own basis, unless the times are far from their origin, as years are."""
        middle = float(times[0] + times[-1]) / 2
        for centre, limit in ((origin, _WELL_CONDITIONED), (middle, _SINGULAR)):
            powers = cls(terms, origin, centre)
            with np.errstate(all="ignore"):
                sizes = abs(design := powers.at(times)).max(0)
                sizes = np.append(sizes, abs(powers.to_user).max(0))
            in_range = sizes.min() > 1e-100 and sizes.max() < 1e100
            if in_range and np.linalg.cond(design / sizes[:terms]) < limit:
                return powers
        raise InputError(
            f"A polynomial of degree {terms - 1} in these times cannot be computed accurately. "
            "Lower the degree, or change the unit or the origin of time."
        )

    def at(self, times: Any) -> np.ndarray:
        """The model's design at these times."""
        return np.vander(times - self.centre, self.terms, increasing=True)

    @property
    def to_user(self) -> np.ndarray:
        """Takes the model's coefficients to the user's. It is upper triangular."""
        low, high = np.indices((self.terms, self.terms))
        return special.comb(high, low) * (self.origin - self.centre) ** (high - low).clip(0)

    def labels(self, time: str) -> list[str]:
        if self.origin:
            time = f"({time} {'-' if self.origin > 0 else '+'} {abs(self.origin):.12g})"
        return ["intercept", time, *(f"{time}^{i}" for i in range(2, self.terms))][: self.terms]

    def on_random_terms(self, times: np.ndarray, count: int) -> str:
        """Why the test of a random intercept may seem to contradict its variance."""
        if count < 2:
            return ""
        said = (
            "Each random term is tested without those after it, so the first test asks whether "
            "the subjects differ at all. The intercept's variance above is another matter: how "
            f"much they differ at time {self.origin:.12g}"
        )
        if times[0] <= self.origin <= times[-1]:
            return f"{said}."
        return (
            f"{said}, which is outside the data, and so poorly known. For that in the middle of "
            f"the data, set origin (--origin) to {(times[0] + times[-1]) / 2:.6g}."
        )

    def notes(self) -> list[str]:
        if self.centre == self.origin:
            return []
        return [
            f"The intercept is the value at time {self.origin:.12g}, far from most of the data. "
            f"Move it with --origin. For accuracy, the engine's model counts time from "
            f"{self.centre:.12g}."
        ]
