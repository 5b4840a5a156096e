"""The sizes of a profile model, and the coordinates in which it keeps its statistics."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert

from jvarcomp.core import checks
from jvarcomp.core.contract import Model
from jvarcomp.linalg import diagonal, gram, total
from jvarcomp.models.shared import strata, within_subjects


class ProfileParams(NamedTuple):
    """The parameters of `Profile`.

    Attributes:
        mean: the last group's profile, (occasions, responses).
        shifts: how far each other group lies above it, (groups - 1, responses).
        effect_cov: the covariance of a subject's effect, (responses, responses).
        error_cov: that of one occasion's errors; if they are unstructured, that of all a
            subject's measurements, with the responses running fastest.
    """

    mean: Any
    shifts: Any
    effect_cov: Any
    error_cov: Any


class ProfileStats(NamedTuple):
    """The group means, (groups, occasions, responses), and the scatter within groups.

    The scatter is in Helmert coordinates: the level over occasions, then the contrasts.
    """

    means: Array
    within: Array


class ProfileDesign(Model):
    """The arguments of `Profile`, and all that follows from them alone."""

    group_sizes: tuple[int, ...]
    occasions: int
    responses: int = 1
    rank: int | None = None
    errors: str = "independent"
    method: str = "ml"
    shifted: bool = True

    def __post_init__(self) -> None:
        if np.ndim(self.group_sizes) != 1 or not len(self.group_sizes):
            raise ValueError("group_sizes must list the subjects in each group, such as (16, 11)")
        self._set(
            group_sizes=tuple(checks.count("a group's size", n, 1) for n in self.group_sizes),
            occasions=checks.count("occasions", self.occasions, 2),
            responses=checks.count("responses", self.responses, 1),
        )
        checks.choice("errors", self.errors, ("independent", "unstructured"))
        checks.choice("method", self.method, ("ml", "reml"))
        if self.rank is not None:
            most = self.responses if self.errors == "independent" else 0
            why = "it cannot exceed the responses, and unstructured errors leave no subject effect"
            self._set(rank=checks.count("rank", self.rank, 0, most, why))
        if self.errors == "unstructured":
            within_subjects.require_subjects(self, self._width, "an unstructured covariance")
        within_subjects.require_subjects(self, 1, "the variation between subjects")
        if self.error_df < self.responses:
            raise ValueError(
                f"the error covariance of {self.responses} responses needs as many degrees of "
                f"freedom, and {self.subjects} subjects at {self.occasions} occasions give "
                f"{self.error_df}: add subjects or use fewer responses"
            )

    @property
    def groups(self) -> int:
        return len(self.group_sizes)

    @property
    def subjects(self) -> int:
        return sum(self.group_sizes)

    @property
    def subject_df(self) -> int:
        return self.subjects - (self.groups if self.shifted else 1)

    @property
    def error_df(self) -> int:
        return (self.subjects - 1) * (self.occasions - 1)

    @property
    def rank_bound(self) -> int:
        if self.errors == "unstructured":
            return 0
        return self.responses if self.rank is None else self.rank

    @property
    def weights(self) -> tuple[int, int]:
        """The weights of the two `strata`: ML and REML differ in these, and in a constant."""
        if self.method == "reml":
            return self.subject_df, self.error_df
        return self.subjects, self.subjects * (self.occasions - 1)

    @property
    def efficiency_ratio(self) -> float:
        """The variance of the unstructured shifts over the structured ones', if both apply."""
        return within_subjects.inflation(self.subject_df, self._width - self.responses)

    @property
    def _width(self) -> int:
        return self.occasions * self.responses

    @property
    def _rows(self) -> int:
        return self.subjects

    @property
    def _error_size(self) -> int:
        return self._width if self.errors == "unstructured" else self.responses

    @property
    def _labels(self) -> np.ndarray:
        return np.repeat(np.arange(self.groups), self.group_sizes)

    @property
    def _constant(self) -> float:
        """REML's term for the means, in lme4's convention."""
        if self.method == "ml":
            return 0.0
        sizes = self.group_sizes if self.shifted else (self.subjects,)
        logs = sum(map(math.log, sizes)) + (self.occasions - 1) * math.log(self.subjects)
        return -self.responses / 2 * (logs + (len(sizes) - 1) * math.log(self.occasions))

    def _sizes(self, dtype: Any) -> np.ndarray:
        return np.array(self.group_sizes, dtype)[:, None]

    def _data(self, data: Array) -> Array:
        shape = (self.subjects, self.occasions, self.responses)
        return checks.array("the data", data, shape, "subjects, occasions, responses")

    def _params(self, params: ProfileParams) -> ProfileParams:
        size = self.responses
        shapes = (self.occasions, size), (self.groups - 1, size), (size, size)
        return checks.arrays(ProfileParams, params, *shapes, (self._error_size,) * 2)

    def _stats(self, stats: ProfileStats) -> ProfileStats:
        shape = (self.groups, self.occasions, self.responses)
        return checks.arrays(ProfileStats, stats, shape, (self._width,) * 2)

    def _means(self, params: ProfileParams) -> Array:
        return params.mean[None] + jnp.pad(params.shifts, ((0, 1), (0, 0)))[:, None]

    def _rotate(self, rows: Array, back: bool = False) -> Array:
        """Each row in Helmert coordinates, or back from them."""
        basis = helmert(self.occasions, full=True).astype(rows.dtype)
        blocks = rows.reshape(len(rows), self.occasions, self.responses)
        turned = jnp.einsum("st,ita->isa", basis.T if back else basis, blocks)
        return turned.reshape(len(rows), self._width)

    def _average(self, values: Array) -> Array:
        """The average over subjects of values that are given for each group."""
        shares = self._sizes(values.dtype).reshape(-1, *[1] * (values.ndim - 1)) / self.subjects
        return values[-1] + total(shares * (values - values[-1:]), fuse=True)

    def _levels(self, means: Array) -> Array:
        """How far each group lies above the last, on average over occasions."""
        return total((means - means[-1:]).swapaxes(0, 1)) / self.occasions

    def _locate(self, means: Array, levels: Array) -> tuple[Array, Array]:
        """The estimates of `mean` and `shifts` that go with these levels of the groups."""
        levels = levels if self.shifted else jnp.zeros_like(levels)
        return self._average(means) - self._average(levels)[None], levels[:-1]

    def _deviations(self, means: Array) -> Array:
        """The group means about their average, scaled so that their scatter is between groups."""
        gaps = means - means[-1:]
        return (gaps - self._average(gaps)[None]) * np.sqrt(self._sizes(means.dtype))[..., None]

    def _between(self, means: Array) -> Array:
        return self._rotate(self._deviations(means))

    def _split(self, stats: ProfileStats) -> tuple[Array, Array]:
        """The scatter about the fitted groups, and the contrasts that tell them apart."""
        between = self._between(stats.means)
        if self.shifted:
            return stats.within, between[:, self.responses :]
        return stats.within + gram(between), between[:0, self.responses :]

    def _blocks(self, scatter: Array) -> tuple[Array, Array]:
        """The levels' diagonal block, and the sum of the contrasts' diagonal blocks."""
        size = self.responses
        blocks = [scatter[i : i + size, i : i + size] for i in range(0, self._width, size)]
        return blocks[0], sum(blocks[2:], blocks[1])

    def _strata(self, stats: ProfileStats) -> tuple[Array, Array]:
        return self._add_means(stats.means, *self._blocks(stats.within))

    def _add_means(self, means: Array, outer: Array, inner: Array) -> tuple[Array, Array]:
        """The two strata, from `_blocks` of the scatter within groups."""
        deviations = self._deviations(means)
        levels = total(deviations.swapaxes(0, 1)) / self.occasions
        inner += gram((deviations - levels[:, None]).reshape(-1, self.responses))
        scale = diagonal(outer) + self.subjects * total(total(means**2))
        inner = jnp.where(within_subjects.varies(diagonal(inner), scale)[None], inner, jnp.nan)
        return outer if self.shifted else outer + self.occasions * gram(levels), inner

    def _maximise(self, stats: ProfileStats) -> Any:
        outer, inner = self.weights
        if self.errors == "unstructured":
            rows = inner // (self.occasions - 1)
            return within_subjects.maximise_unstructured(*self._split(stats), outer, rows)
        return strata.maximise_ordered(*self._strata(stats), outer, inner, self.rank_bound)
