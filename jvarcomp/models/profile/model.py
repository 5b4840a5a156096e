"""The profile model: its likelihood, estimates and predictions."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled, compiled_in_blocks
from jvarcomp.core.contract import Fit
from jvarcomp.core.domains import Covariance, Real
from jvarcomp.core.lanes import settle
from jvarcomp.linalg import (
    cholesky,
    gram,
    matmul,
    solve_lower,
    square_root,
    sum_of_squares,
    total,
    trace,
)
from jvarcomp.models.profile.design import ProfileDesign, ProfileParams, ProfileStats
from jvarcomp.models.profile.hypotheses import ProfileTest, RandomEffectTest, StructureTest
from jvarcomp.models.shared import strata, within_subjects
from jvarcomp.sampling import variates


class Profile(ProfileDesign):
    """`x[i, t] = mean[t] + shifts[group of i] + effect[i] + error[i, t]`.

    Data has shape (subjects, occasions, responses), with the subjects in order of group.

    Args:
        group_sizes: the number of subjects in each group.
        rank: a bound on the rank of `effect_cov`; 0 removes the subject effect.
        errors: "independent" over occasions, or "unstructured", which absorbs the effect.
        method: "ml" or "reml".
        shifted: whether the groups differ. If not, the shifts are zero.
    """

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
        noise, factor = variates.draw(
            key,
            dtype,
            variates.normal(self.groups, size),
            variates.bartlett(self.subjects - self.groups, size),
        )
        if self.errors == "unstructured":
            root = self._rotate(square_root(params.error_cov).T).T
        else:
            level = square_root(params.error_cov + self.occasions * params.effect_cov)
            root = block_diag(level, *[square_root(params.error_cov)] * (self.occasions - 1))
        noise = matmul(noise, self._rotate(root.T, back=True)) / jnp.sqrt(self._sizes(dtype))
        means = self._means(params)
        return ProfileStats(means + noise.reshape(means.shape), variates.wishart(root, factor))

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
            value = within_subjects.restricted_loglik(covariance, scatter, contrasts, outer, fitted)
            return value + self._constant
        level_cov = params.error_cov + self.occasions * params.effect_cov
        levels, errors = self._blocks(scatter)
        errors += gram(contrasts.reshape(-1, size))
        return (
            strata.stratum_loglik(level_cov, levels, outer)
            + strata.stratum_loglik(params.error_cov, errors, inner)
            + self._constant
        )

    @compiled
    def fit(self, stats: ProfileStats) -> Fit:
        stats = self._stats(stats)
        if self.errors == "unstructured":
            return self._fit_unstructured(stats)
        if self.responses == self.rank_bound == 1 and self.shifted:
            return self._fit_scalar(stats)
        # Most of the scatter is not needed, and would only slow a batch down.
        return self._fit_independent((stats.means, *self._blocks(stats.within)))

    def _fit_scalar(self, stats: ProfileStats) -> Fit:
        """One response, for which a batch is fitted faster where it lies than on lanes."""
        means, sizes = stats.means[..., 0], self._sizes(stats.means.dtype)
        gaps, shares = means[:-1] - means[-1:], sizes[:-1] / self.subjects
        shifts = settle(total(gaps.T, fuse=True) / self.occasions)[:, None]
        bends = gaps - shifts
        common = total(shares * bends, fuse=True)
        between = sum_of_squares((bends - common[None]) * np.sqrt(sizes[:-1]))
        between += self.group_sizes[-1] * sum_of_squares(common)
        errors = settle(trace(stats.within[1:, 1:], fuse=True) + between)
        levels = settle(stats.within[0, 0])
        best = within_subjects.maximise_scalar(levels, errors, *self.weights)
        covariances = best.excess / self.occasions, best.variance[None, None]
        return checks.conclude(
            ProfileParams((means[-1] + common)[:, None], shifts, *covariances),
            best.loglik + self._constant,
            best.rank,
            valid=within_subjects.varies(errors, levels + self.subjects * sum_of_squares(means)),
            interior=best.rank,
        )

    @compiled_in_blocks
    def _fit_independent(self, parts: tuple[Array, Array, Array]) -> Fit:
        best = strata.maximise_ordered(*self._add_means(*parts), *self.weights, self.rank_bound)
        means = self._locate(parts[0], self._levels(parts[0]))
        return checks.conclude(
            ProfileParams(*means, best.excess / self.occasions, best.noise),
            best.loglik + self._constant,
            best.rank,
            valid=best.valid,
            interior=best.rank == self.rank_bound,
        )

    @compiled_in_blocks
    def _fit_unstructured(self, stats: ProfileStats) -> Fit:
        best, size = self._maximise(stats), self.responses
        levels = best.adjust(self._rotate(stats.means - stats.means[-1:]))
        params = ProfileParams(
            *self._locate(stats.means, levels / math.sqrt(self.occasions)),
            jnp.zeros((size, size), levels.dtype),
            self._rotate(self._rotate(best.covariance, back=True).T, back=True),
        )
        loglik = best.loglik + self._constant
        return checks.conclude(params, loglik, 0, valid=best.valid, interior=True)

    def space(self) -> ProfileParams:
        size, shape = self.responses, (self.groups - 1, self.responses)
        shifts = (
            Real(shape) if self.shifted else within_subjects.Span(np.zeros((shape[0], 0)), size)
        )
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
            given = within_subjects.conditional_covariance(rotated, self.responses)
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

    def structure_test(self, form: str = "constrained") -> StructureTest:
        """This covariance against an unstructured one. `form` may also be "relaxed"."""
        if self.errors == "unstructured":
            raise ValueError('there is no structure to test: set errors="independent"')
        null = self.as_ml() if form == "relaxed" else self
        free = null.replace(rank=None, errors="unstructured")
        return StructureTest(free, null, "covariance structure", form)

    def random_effect_test(self, form: str = "constrained") -> RandomEffectTest:
        """That subjects have no effect. `form` may also be "relaxed", or "F" for one response."""
        if not self.rank_bound:
            raise ValueError("this model has no random effect to test")
        model = self.as_ml() if form == "relaxed" else self
        return RandomEffectTest(model, model.replace(rank=0), "no random effect", form)

    def group_test(self, form: str = "constrained") -> ProfileTest:
        """That the shifts are zero, always by ML. `form` may also be "relaxed"."""
        if self.groups == 1 or not self.shifted:
            raise ValueError("the test has no degrees of freedom: it needs two or more groups")
        model = self.as_ml()
        return ProfileTest(model, model.replace(shifted=False), "no group effect", form)
