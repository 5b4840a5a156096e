"""Parallel profiles with a random subject effect (Yokoyama, 1994)."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from scipy.linalg import helmert

from jvarcomp.contract import Fit, Model
from jvarcomp.kernels import random
from jvarcomp.kernels.compiled import compiled, compiled_in_blocks
from jvarcomp.kernels.domains import Covariance, Real
from jvarcomp.kernels.linalg import cholesky, gram, matmul, solve_lower, square_root, total
from jvarcomp.models import checks, repeated, strata

if TYPE_CHECKING:
    from jvarcomp.models.relaxed import RelaxableTest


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


class Profile(Model):
    """`x[i, t] = mean[t] + shifts[group of i] + effect[i] + error[i, t]`.

    Data has shape (subjects, occasions, responses), with the subjects in order of group.

    Args:
        group_sizes: the number of subjects in each group.
        rank: a bound on the rank of `effect_cov`; 0 removes the subject effect.
        errors: "independent" over occasions, or "unstructured", which absorbs the effect.
        method: "ml" or "reml".
        shifted: whether the groups differ. If not, the shifts are zero.
    """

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
            self.require_subjects(self._width, "an unstructured covariance")
        self.require_subjects(1, "the variation between subjects")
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
        return repeated.inflation(self.subject_df, self._width - self.responses)

    def require_subjects(self, df: int, purpose: str) -> None:
        """Refuse `purpose` unless the subjects leave this many degrees of freedom."""
        if self.subject_df < df:
            raise ValueError(
                f"{purpose} needs at least {self.subjects - self.subject_df + df} subjects in "
                f"this design, and there are {self.subjects}"
            )

    @compiled
    def sample(self, key: Array, params: ProfileParams) -> Array:
        params = self._params(params)
        shape = (self.subjects, self.occasions + 1, self.responses)
        noise = jax.random.normal(key, shape, params.mean.dtype)
        errors = noise[:, 1:].reshape(-1, len(params.error_cov)) @ square_root(params.error_cov).T
        effects = noise[:, :1] @ square_root(params.effect_cov).T
        return self._means(params)[self._labels] + (effects + errors.reshape(noise[:, 1:].shape))

    @compiled
    def reduce(self, data: Array) -> ProfileStats:
        data, labels = self._data(data), self._labels
        # Differences between observations are exact, whatever offset they share.
        origins = data[np.cumsum((0, *self.group_sizes[:-1]))]
        offsets = data - origins[labels]
        sums = jax.ops.segment_sum(offsets, labels, self.groups, indices_are_sorted=True)
        means = sums / self._sizes(data.dtype)[..., None]
        return ProfileStats(origins + means, gram(self._rotate(offsets - means[labels])))

    @compiled
    def from_summary(self, means: Array, within: Array, total: Any = None) -> ProfileStats:
        """The statistics, from group means and the sums of squares and products within groups.

        Published tables round each matrix apart. Give the `total` one too, and the
        contrasts between occasions are taken from it.
        """
        means, within = self._stats(ProfileStats(means, within))
        within, size = self._rotate(self._rotate(within).T), self.responses
        if total is not None:
            total = checks.array("total", total, within.shape)
            rest = self._rotate(self._rotate(total).T) - gram(self._between(means))
            within = within.at[size:, size:].set(rest[size:, size:].astype(within.dtype))
        return ProfileStats(means, within)

    @compiled
    def sample_stats(self, key: Array, params: ProfileParams) -> ProfileStats:
        params = self._params(params)
        dtype, size = params.mean.dtype, self._width
        noise, factor = random.draw(
            key,
            dtype,
            random.normal(self.groups, size),
            random.bartlett(self.subjects - self.groups, size),
        )
        if self.errors == "unstructured":
            root = self._rotate(square_root(params.error_cov).T).T
        else:
            level = square_root(params.error_cov + self.occasions * params.effect_cov)
            root = block_diag(level, *[square_root(params.error_cov)] * (self.occasions - 1))
        noise = matmul(noise, self._rotate(root.T, back=True)) / jnp.sqrt(self._sizes(dtype))
        means = self._means(params)
        return ProfileStats(means + noise.reshape(means.shape), random.wishart(root, factor))

    @compiled
    def loglik(self, params: ProfileParams, stats: ProfileStats) -> Array:
        params, stats, size = self._params(params), self._stats(stats), self.responses
        if self.method == "ml":
            misses = self._rotate(stats.means - self._means(params))
            scatter, rows = stats.within, misses * jnp.sqrt(self._sizes(misses.dtype))
            scatter, contrasts = scatter + gram(rows), rows[:0, size:]
        else:
            scatter, contrasts = self._split(stats)
        outer, inner = self.weights
        if self.errors == "unstructured":
            covariance = self._rotate(self._rotate(params.error_cov).T)
            fitted = inner // (self.occasions - 1) - outer
            value = repeated.restricted_loglik(covariance, scatter, contrasts, outer, fitted)
            return value + self._constant
        level_cov = params.error_cov + self.occasions * params.effect_cov
        errors = self._pool(scatter) + gram(contrasts.reshape(-1, size))
        return (
            strata.stratum_loglik(level_cov, scatter[:size, :size], outer)
            + strata.stratum_loglik(params.error_cov, errors, inner)
            + self._constant
        )

    @compiled_in_blocks
    def fit(self, stats: ProfileStats) -> Fit:
        stats, (outer, inner) = self._stats(stats), self.weights
        best: Any
        if self.errors == "unstructured":
            weight = inner // (self.occasions - 1)
            best = repeated.maximise_unstructured(*self._split(stats), outer, weight)
            levels = best.adjust(self._rotate(stats.means - stats.means[-1:]))
            levels, rank = levels / math.sqrt(self.occasions), 0
            effect_cov = jnp.zeros_like(stats.within[: self.responses, : self.responses])
            error_cov = self._rotate(self._rotate(best.covariance, back=True).T, back=True)
        else:
            best = strata.maximise_ordered(*self._strata(stats), outer, inner, self.rank_bound)
            levels, rank = self._levels(stats.means), best.rank
            effect_cov, error_cov = best.excess / self.occasions, best.noise
        return checks.conclude(
            ProfileParams(*self._locate(stats.means, levels), effect_cov, error_cov),
            best.loglik + self._constant,
            rank,
            valid=best.valid,
            interior=rank == self.rank_bound,
        )

    def space(self) -> ProfileParams:
        size, shape = self.responses, (self.groups - 1, self.responses)
        shifts = Real(shape) if self.shifted else repeated.Span(np.zeros((shape[0], 0)), size)
        errors = Covariance(self._error_size, self._error_size)
        return ProfileParams(
            Real((self.occasions, size)), shifts, Covariance(size, self.rank_bound), errors
        )

    def guess(self, stats: ProfileStats) -> ProfileParams:
        stats = self._stats(stats)
        levels, errors = (x / self.subjects for x in self._strata(stats))
        effect_cov, error_cov = (levels + errors) / self.occasions, errors / self.occasions
        if self.errors == "unstructured":
            error_cov = jnp.kron(jnp.eye(self.occasions, dtype=errors.dtype), effect_cov)
        mean = self._average(stats.means)
        return ProfileParams(mean, jnp.zeros_like(stats.means[1:, 0]), effect_cov, error_cov)

    @compiled
    def strata(self, stats: ProfileStats) -> tuple[Array, Array]:
        """The sums of squares and products of the subjects' levels, and of the errors."""
        return self._strata(self._stats(stats))

    @compiled
    def shift_covariance(self, params: ProfileParams) -> Array:
        """The exact covariance of the estimated shifts, indexed as `shifts` twice over."""
        params, sizes = self._params(params), np.array(self.group_sizes)
        level_cov = params.effect_cov
        if self.errors == "unstructured":
            rotated = self._rotate(self._rotate(params.error_cov).T)
            given = repeated.conditional_covariance(rotated, self.responses)
            level_cov = self.efficiency_ratio * given / self.occasions
        else:
            level_cov += params.error_cov / self.occasions
        design = (np.diag(1 / sizes[:-1]) + 1 / sizes[-1]) * self.shifted
        return jnp.einsum("gh,ab->gahb", design.astype(level_cov.dtype), level_cov)

    @compiled
    def predict(self, params: ProfileParams, data: Array) -> Array:
        """The best linear predictions of the subject effects, (subjects, responses)."""
        if self.errors == "unstructured":
            raise ValueError("unstructured errors leave no subject effect to predict")
        params = self._params(params)
        levels = (self._data(data) - self._means(params)[self._labels]).mean(1)
        factor = cholesky(params.effect_cov + params.error_cov / self.occasions)
        return matmul(solve_lower(factor, levels.T).T, solve_lower(factor, params.effect_cov))

    def structure_test(self, form: str = "constrained") -> "RelaxableTest":
        """This covariance against an unstructured one; `form` may also be "relaxed"."""
        from jvarcomp.models.profile_tests import StructureTest

        return StructureTest(self.replace(rank=None, errors="unstructured"), form, self.rank)

    def random_effect_test(self, form: str = "constrained") -> "RelaxableTest":
        """That subjects have no effect; `form` may also be "relaxed", or "F" for one response."""
        from jvarcomp.models.profile_tests import RandomEffectTest

        return RandomEffectTest(self, form)

    def group_test(self, form: str = "constrained") -> "RelaxableTest":
        """That the shifts are zero; `form` may also be "relaxed", or "F" for one response."""
        from jvarcomp.models.profile_tests import GroupTest

        return GroupTest(self.as_ml(), form)

    @property
    def _width(self) -> int:
        return self.occasions * self.responses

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
        return values[-1] + total(shares * (values - values[-1:]))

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

    def _pool(self, scatter: Array) -> Array:
        """The sum of the contrasts' diagonal blocks."""
        size = self.responses
        starts = range(size, self._width, size)
        return total(jnp.stack([scatter[i : i + size, i : i + size] for i in starts]))

    def _strata(self, stats: ProfileStats) -> tuple[Array, Array]:
        size, deviations = self.responses, self._deviations(stats.means)
        levels = total(deviations.swapaxes(0, 1)) / self.occasions
        rows = (deviations - levels[:, None]).reshape(-1, size)
        errors = self._pool(stats.within) + total(rows[:, :, None] * rows[:, None])
        outer = stats.within[:size, :size]
        return outer if self.shifted else outer + self.occasions * gram(levels), errors
