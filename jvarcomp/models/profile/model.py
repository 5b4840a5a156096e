"""The profile model: its likelihood, estimates and predictions."""

import math
from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import put, xp
from jvarcomp.backend.lanes import settle
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import (
    compiled,
    contained,
    in_blocks,
    shared,
    shared_sampler,
)
from jvarcomp.core.contract import Fit
from jvarcomp.core.domains import Covariance, Real
from jvarcomp.linalg import (
    block_diagonal,
    cholesky,
    gram,
    matmul,
    solve_lower,
    square_root,
    sum_of_squares,
    total,
    trace,
)
from jvarcomp.models.profile import design
from jvarcomp.models.profile.design import ProfileDesign, ProfileParams, ProfileStats
from jvarcomp.models.profile.hypotheses import ProfileTest, RandomEffectTest, StructureTest
from jvarcomp.models.shared import designs, strata, within_subjects
from jvarcomp.sampling import keys, variates


class Profile(ProfileDesign):
    """`x[i, t] = mean[t] + shifts[group of i] + effect[i] + error[i, t]`.

    Data has shape (subjects, occasions, responses), with the subjects in order of group.

    Args:
        group_sizes: the number of subjects in each group.
        rank: a bound on the rank of `effect_cov`; 0 removes the subject effect.
        errors: "independent" over occasions, or "unstructured", which absorbs the effect.
        method: "ml" or "reml".
        shifted: whether the groups differ. If not, the shifts are zero.

    Example:
        >>> import jax, jvarcomp as jv
        >>> model = jv.Profile(group_sizes=(16, 11), occasions=4)
        >>> data = jax.random.normal(jax.random.key(0), (27, 4, 1))
        >>> model.fit(model.reduce(data)).params.shifts.shape
        (1, 1)
    """

    @compiled
    def sample(self, key: Array, params: ProfileParams) -> Array:
        """Raw data of shape (subjects, occasions, responses), from a random key and
        `ProfileParams`.
        """
        params = design.check_params(self, params)
        shape = (self.subjects, self.occasions + 1, self.responses)
        noise = keys.normal(key, shape, params.mean.dtype)
        errors = noise[:, 1:].reshape(-1, len(params.error_cov)) @ square_root(params.error_cov).T
        effects = noise[:, :1] @ square_root(params.effect_cov).T
        return self._means(params)[self._labels] + (effects + errors.reshape(noise[:, 1:].shape))

    @compiled
    @contained
    def reduce(self, data: Array) -> ProfileStats:
        """The `ProfileStats` of raw data of shape (subjects, occasions, responses)."""
        means, residuals = designs.centre_groups(self._data(data), np.array(self.group_sizes))
        return ProfileStats(means, gram(design.rotate(self, residuals)))

    @compiled
    def from_summary(self, means: Array, within: Array, total: Any = None) -> ProfileStats:
        """The statistics, from group means and the sums of squares and products within groups.

        Published tables round each matrix apart. Give the `total` one too, and the
        contrasts between occasions are taken from it.

        Args:
            means: (groups, occasions, responses).
            within, total: square, with a row for each occasion and response, responses fastest.

        Returns:
            `ProfileStats`.
        """
        means, within = design.check_stats(self, ProfileStats(means, within))
        within, size = design.rotate(self, design.rotate(self, within).T), self.responses
        if total is not None:
            total = checks.array("total", total, within.shape)
            rest = design.rotate(self, design.rotate(self, total).T) - gram(
                design.between_groups(self, means)
            )
            within = put(within, np.s_[size:, size:], rest[size:, size:].astype(within.dtype))
        return ProfileStats(means, within)

    @shared_sampler
    def sample_stats(self, key: Array, params: ProfileParams) -> ProfileStats:
        """`ProfileStats` from a random key and `ProfileParams`, with no raw data."""
        params = design.check_params(self, params)
        dtype = params.mean.dtype
        noise, factor = self._variates.draw(key, dtype)
        if self.errors == "unstructured":
            root = design.rotate(self, square_root(params.error_cov).T).T
        else:
            level = square_root(params.error_cov + self.occasions * params.effect_cov)
            root = block_diagonal(level, *[square_root(params.error_cov)] * (self.occasions - 1))
        noise = matmul(noise, design.rotate(self, root.T, back=True)) / xp.sqrt(self._sizes(dtype))
        means = self._means(params)
        return ProfileStats(means + noise.reshape(means.shape), variates.wishart(root, factor))

    @shared
    @contained
    def loglik(self, params: ProfileParams, stats: ProfileStats) -> Array:
        """The log-likelihood of `ProfileParams` given `ProfileStats`: a scalar, with all its
        constants.
        """
        params, stats, size = (
            design.check_params(self, params),
            design.check_stats(self, stats),
            self.responses,
        )
        if self.method == "ml":
            misses = design.rotate(self, stats.means - self._means(params))
            scatter, rows = stats.within, misses * xp.sqrt(self._sizes(misses.dtype))
            scatter, contrasts = scatter + gram(rows), rows[:0, size:]
        else:
            scatter, contrasts = design.split(self, stats)
        outer, inner = self.weights
        if self.errors == "unstructured":
            covariance = design.rotate(self, design.rotate(self, params.error_cov).T)
            fitted = design.contrast_weight(self) - outer
            value = within_subjects.restricted_loglik(covariance, scatter, contrasts, outer, fitted)
            return value + self._constant
        level_cov = params.error_cov + self.occasions * params.effect_cov
        levels, errors = self._blocks(scatter)
        errors = errors + gram(contrasts.reshape(-1, size))
        return (
            strata.stratum_loglik(level_cov, levels, outer)
            + strata.stratum_loglik(params.error_cov, errors, inner)
            + self._constant
        )

    @compiled
    def pointwise_loglik(self, params: ProfileParams, data: Array) -> Array:
        """The terms of `loglik` for `ProfileParams` and raw data: one for each subject."""
        checks.require_ml(self)
        params = design.check_params(self, params)
        misses = self._data(data) - self._means(params)[self._labels]
        if self.errors == "unstructured":
            return strata.unit_logliks(params.error_cov, misses.reshape(self.subjects, 1, -1))
        return strata.exchangeable_logliks(params.effect_cov, params.error_cov, misses)

    @shared
    def fit(self, stats: ProfileStats) -> Fit:
        """The maximum of `loglik` given `ProfileStats`.

        Returns:
            A `Fit` of `ProfileParams`, whose `rank` is that of `effect_cov`.
        """
        checks.require_fit(self)
        stats = design.check_stats(self, stats)
        if self.errors == "unstructured":
            return self._fit_unstructured(stats)
        if self.responses == self.rank_bound == 1 and self.shifted:
            return self._fit_scalar(stats)
        # Most of the scatter is not needed, and would only slow a batch down.
        return self._fit_independent((stats.means, *self._blocks(stats.within)))

    @contained
    def _fit_scalar(self, stats: ProfileStats) -> Fit:
        """One response, for which a batch is fitted faster where it lies than on lanes."""
        means, sizes = stats.means[..., 0], self._sizes(stats.means.dtype)
        gaps, shares = means[:-1] - means[-1:], sizes[:-1] / self.subjects
        shifts = settle(total(gaps.T, fuse=True) / self.occasions)[:, None]
        bends = gaps - shifts
        common = total(shares * bends, fuse=True)
        between = sum_of_squares((bends - common[None]) * xp.sqrt(sizes[:-1]))
        between = between + sizes[-1, 0] * sum_of_squares(common)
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

    @in_blocks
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

    @in_blocks
    def _fit_unstructured(self, stats: ProfileStats) -> Fit:
        best, size = design.maximise(self, stats), self.responses
        levels = best.adjust(design.rotate(self, stats.means - stats.means[-1:]))
        params = ProfileParams(
            *self._locate(stats.means, levels / math.sqrt(self.occasions)),
            xp.zeros((size, size), levels.dtype),
            design.rotate(self, design.rotate(self, best.covariance, back=True).T, back=True),
        )
        loglik = best.loglik + self._constant
        return checks.conclude(params, loglik, 0, valid=best.valid, interior=True)

    def space(self) -> ProfileParams:
        """`ProfileParams` with a domain of `jvarcomp.domains` in place of each array."""
        size, shape = self.responses, (self.groups - 1, self.responses)
        shifts = (
            Real(shape) if self.shifted else within_subjects.Span(np.zeros((shape[0], 0)), size)
        )
        errors = Covariance(self._error_size, self._error_size)
        return ProfileParams(
            Real((self.occasions, size)), shifts, Covariance(size, self.rank_bound), errors
        )

    def guess(self, stats: ProfileStats) -> ProfileParams:
        """Crude interior `ProfileParams` from `ProfileStats`, to start a search or a chain."""
        stats = design.check_stats(self, stats)
        levels, errors = (x / self.subjects for x in design.two_strata(self, stats))
        effect_cov, error_cov = (levels + errors) / self.occasions, errors / self.occasions
        if self.errors == "unstructured":
            error_cov = xp.kron(xp.eye(self.occasions, dtype=errors.dtype), effect_cov)
        mean = self._average(stats.means)
        return ProfileParams(mean, xp.zeros_like(stats.means[1:, 0]), effect_cov, error_cov)

    @shared
    def strata(self, stats: ProfileStats) -> tuple[Array, Array]:
        """The sums of squares and products of the subjects' levels, and of the errors.

        It takes `ProfileStats`, and returns two arrays of shape (responses, responses).
        """
        return design.two_strata(self, design.check_stats(self, stats))

    @compiled
    def shift_covariance(self, params: ProfileParams) -> Array:
        """The exact covariance of the estimated shifts, at these `ProfileParams`.

        Returns:
            An array of shape (groups - 1, responses, groups - 1, responses).
        """
        params, sizes = design.check_params(self, params), np.array(self.group_sizes)
        level_cov = params.effect_cov
        if self.errors == "unstructured":
            rotated = design.rotate(self, design.rotate(self, params.error_cov).T)
            given = within_subjects.conditional_covariance(rotated, self.responses)
            level_cov = self.efficiency_ratio * given / self.occasions
        else:
            level_cov = level_cov + params.error_cov / self.occasions
        groups = (np.diag(1 / sizes[:-1]) + 1 / sizes[-1]) * self.shifted
        return xp.einsum("gh,ab->gahb", groups.astype(level_cov.dtype), level_cov)

    @compiled
    def predict(self, params: ProfileParams, data: Array) -> Array:
        """The best linear predictions of the subject effects, from `ProfileParams` and raw data.

        Returns:
            An array of shape (subjects, responses).
        """
        if self.errors == "unstructured":
            raise Refusal("unstructured errors leave no subject effect to predict")
        params = design.check_params(self, params)
        levels = (self._data(data) - self._means(params)[self._labels]).mean(1)
        factor = cholesky(params.effect_cov + params.error_cov / self.occasions)
        return matmul(solve_lower(factor, levels.T).T, solve_lower(factor, params.effect_cov))

    def structure_test(self, form: str = "constrained") -> StructureTest:
        """The test of this covariance against an unstructured one, for `pvalue` or `power`.

        Args:
            form: "constrained", the likelihood ratio; or "relaxed", which has an exact law.
        """
        if self.errors == "unstructured":
            raise Refusal('there is no structure to test: set errors="independent"')
        null = self.as_ml() if form == "relaxed" else self
        free = null.replace(rank=None, errors="unstructured")
        return StructureTest(free, null, "covariance structure", form)

    def random_effect_test(self, form: str = "constrained") -> RandomEffectTest:
        """The test that subjects have no effect, for `pvalue` or `power`.

        Args:
            form: "constrained", the likelihood ratio; "relaxed"; or "F", for one response.
        """
        if not self.rank_bound:
            raise Refusal("this model has no random effect to test")
        model = self.as_ml() if form == "relaxed" else self
        return RandomEffectTest(model, model.replace(rank=0), "no random effect", form)

    def group_test(self, form: str = "constrained") -> ProfileTest:
        """The test that the shifts are zero, always by ML, for `pvalue` or `power`.

        Args:
            form: "constrained", the likelihood ratio; or "relaxed", which has an exact law.
        """
        if self.groups == 1 or not self.shifted:
            raise Refusal("the test has no degrees of freedom: it needs two or more groups")
        model = self.as_ml()
        return ProfileTest(model, model.replace(shifted=False), "no group effect", form)
