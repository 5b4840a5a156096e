"""The sizes of a profile model, and the coordinates in which it keeps its statistics."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import Model
from jvarcomp.core.provenance import Provenance, statistics
from jvarcomp.core.pytree import number, sampler, size, structure
from jvarcomp.linalg import diagonal, gram, total
from jvarcomp.models.shared import strata, within_subjects
from jvarcomp.sampling import variates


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


@statistics
class ProfileStats(NamedTuple):
    """The group means, (groups, occasions, responses), and the scatter within groups.

    The scatter is in Helmert coordinates: the level over occasions, then the contrasts.
    """

    means: Array
    within: Array


class ProfileDesign(Model):
    """The arguments of `Profile`, and all that follows from them alone."""

    group_sizes: tuple[int, ...] = size()
    occasions: int
    responses: int = 1
    rank: int | None = None
    errors: str = "independent"
    method: str = "ml"
    shifted: bool = True

    _options = frozenset({"rank", "errors", "method"})

    def __post_init__(self) -> None:
        if np.ndim(self.group_sizes) != 1 or not len(self.group_sizes):
            raise Refusal("group_sizes must list the subjects in each group, such as (16, 11)")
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

    @structure
    def shortfall(self) -> str:
        if reason := within_subjects.shortfall(self, self._width):
            return reason
        if self.error_df < self.responses:
            return (
                f"the error covariance of {self.responses} responses needs as many degrees of "
                f"freedom, and {self.subjects} subjects at {self.occasions} occasions give "
                f"{self.error_df}: add subjects or use fewer responses"
            )
        return ""

    @structure
    def groups(self) -> int:
        return len(self.group_sizes)

    @number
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

    @functools.cached_property
    def provenance(self) -> Provenance:
        return Provenance((self.group_sizes, self.occasions))

    @number
    def _counts(self) -> np.ndarray:
        return np.array(self.group_sizes, float)[:, None]

    @sampler
    def _variates(self) -> variates.Plan:
        return variates.plan(
            variates.normal(self.groups, self._width),
            variates.bartlett(self.subjects - self.groups, self._width),
        )

    @property
    def _error_size(self) -> int:
        return self._width if self.errors == "unstructured" else self.responses

    @property
    def _labels(self) -> np.ndarray:
        return np.repeat(np.arange(self.groups), self.group_sizes)

    @property
    def _constant(self) -> float:
        """REML's term for the means, in lme4's convention."""
        return 0.0 if self.method == "ml" else self._restricted_constant

    @number
    def _restricted_constant(self) -> float:
        sizes = self.group_sizes if self.shifted else (self.subjects,)
        logs = sum(map(math.log, sizes)) + (self.occasions - 1) * math.log(self.subjects)
        return -self.responses / 2 * (logs + (len(sizes) - 1) * math.log(self.occasions))

    def _sizes(self, dtype: Any) -> Array:
        return xp.asarray(self._counts, dtype)

    def _data(self, data: Array) -> Array:
        shape = (self.subjects, self.occasions, self.responses)
        return checks.array("the data", data, shape, "subjects, occasions, responses")

    def _means(self, params: ProfileParams) -> Array:
        return params.mean[None] + xp.pad(params.shifts, ((0, 1), (0, 0)))[:, None]

    def _average(self, values: Array) -> Array:
        """The average over subjects of values that are given for each group."""
        shares = self._sizes(values.dtype).reshape(-1, *[1] * (values.ndim - 1)) / self.subjects
        return values[-1] + total(shares * (values - values[-1:]), fuse=True)

    def _levels(self, means: Array) -> Array:
        """How far each group lies above the last, on average over occasions."""
        return total((means - means[-1:]).swapaxes(0, 1)) / self.occasions

    def _locate(self, means: Array, levels: Array) -> tuple[Array, Array]:
        """The estimates of `mean` and `shifts` that go with these levels of the groups."""
        levels = levels if self.shifted else xp.zeros_like(levels)
        return self._average(means) - self._average(levels)[None], levels[:-1]

    def _deviations(self, means: Array) -> Array:
        """The group means about their average, scaled so that their scatter is between groups."""
        gaps = means - means[-1:]
        return (gaps - self._average(gaps)[None]) * xp.sqrt(self._sizes(means.dtype))[..., None]

    def _blocks(self, scatter: Array) -> tuple[Array, Array]:
        """The levels' diagonal block, and the sum of the contrasts' diagonal blocks."""
        size = self.responses
        blocks = [scatter[i : i + size, i : i + size] for i in range(0, self._width, size)]
        return blocks[0], sum(blocks[2:], blocks[1])

    def _add_means(self, means: Array, outer: Array, inner: Array) -> tuple[Array, Array]:
        """The two strata, from `_blocks` of the scatter within groups."""
        deviations = self._deviations(means)
        levels = total(deviations.swapaxes(0, 1)) / self.occasions
        inner = inner + gram((deviations - levels[:, None]).reshape(-1, self.responses))
        scale = diagonal(outer) + self.subjects * total(total(means**2))
        inner = xp.where(within_subjects.varies(diagonal(inner), scale)[None], inner, xp.nan)
        return outer if self.shifted else outer + self.occasions * gram(levels), inner


def check_params(model: ProfileDesign, params: ProfileParams) -> ProfileParams:
    size = model.responses
    shapes = (model.occasions, size), (model.groups - 1, size), (size, size)
    return checks.arrays(ProfileParams, params, *shapes, (model._error_size,) * 2)


def check_stats(model: ProfileDesign, stats: ProfileStats) -> ProfileStats:
    shape = (model.groups, model.occasions, model.responses)
    return checks.arrays(ProfileStats, stats, shape, (model._width,) * 2)


def rotate(model: ProfileDesign, rows: Array, back: bool = False) -> Array:
    """Each row in Helmert coordinates, or back from them."""
    basis = _helmert(model.occasions).astype(rows.dtype)
    blocks = rows.reshape(len(rows), model.occasions, model.responses)
    turned = xp.einsum("st,ita->isa", basis.T if back else basis, blocks)
    return turned.reshape(len(rows), model._width)


def between_groups(model: ProfileDesign, means: Array) -> Array:
    return rotate(model, model._deviations(means))


def split(model: ProfileDesign, stats: ProfileStats) -> tuple[Array, Array]:
    """The scatter about the fitted groups, and the contrasts that tell them apart."""
    between = between_groups(model, stats.means)
    if model.shifted:
        return stats.within, between[:, model.responses :]
    return stats.within + gram(between), between[:0, model.responses :]


def two_strata(model: ProfileDesign, stats: ProfileStats) -> tuple[Array, Array]:
    return model._add_means(stats.means, *model._blocks(stats.within))


def maximise(model: ProfileDesign, stats: ProfileStats) -> Any:
    outer, inner = model.weights
    if model.errors == "unstructured":
        rows = contrast_weight(model)
        return within_subjects.maximise_unstructured(*split(model, stats), outer, rows)
    return strata.maximise_ordered(*two_strata(model, stats), outer, inner, model.rank_bound)


def contrast_weight(model: ProfileDesign) -> int:
    """How many rows inform the covariance of the contrasts between occasions."""
    return model.subjects - (model.method == "reml")


def _helmert(count: int) -> np.ndarray:
    """Orthonormal rows: the level, and then each occasion against those before it."""
    rows = np.tri(count, k=-1) - np.diag(np.arange(count))
    rows[0] = 1
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
