"""The two-way model: its five means, its likelihood and its fit."""

from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.compilation import (
    compiled,
    contained,
    in_blocks,
    shared,
    shared_sampler,
)
from jvarcomp.core.contract import Fit
from jvarcomp.core.domains import Covariance
from jvarcomp.linalg import (
    cholesky,
    diagonal,
    gram,
    is_definite,
    log_det,
    matmul,
    square_root,
)
from jvarcomp.models.shared import designs
from jvarcomp.models.shared.strata import LOG_TWO_PI, stratum_loglik, unit_logliks
from jvarcomp.models.twoway import design, estimates
from jvarcomp.models.twoway.design import TwoWayDesign, TwoWayParams, TwoWayStats
from jvarcomp.models.twoway.hypotheses import TwoWayTest
from jvarcomp.sampling import keys, variates


class TwoWay(TwoWayDesign):
    """Rows of independent subjects, each measured in every column: `x = mean[row] + error`.

    Data has shape (subjects, columns), with the first row's subjects first.

    Args:
        replicates: the subjects in a row: one number, or one for each row.
        mean: with `R = row_design` and `C = column_design`, "additive" is `A C' + R B`,
            "no_row" is `R B`, "no_column" is `A C'`, "neither" is `R D C'`, and "saturated"
            is free.
        row_design: (rows, terms), by default a column of ones.
        column_design: (columns, terms), by default a column of ones.
        method: "ml", or "reml" for the density of orthonormal error contrasts.

    Example:
        >>> import jax, jvarcomp as jv
        >>> model = jv.TwoWay(rows=3, replicates=10, columns=4)
        >>> stats = model.reduce(jax.random.normal(jax.random.key(0), (30, 4)))
        >>> jv.pvalue(model.interaction_test(), stats).law
        'exact'
    """

    @compiled
    def sample(self, key: Array, params: TwoWayParams) -> Array:
        """Raw data of shape (subjects, columns), from a key and `TwoWayParams`."""
        mean, cov = self._check_params(params)
        noise = keys.normal(key, (self.subjects, self.columns), mean.dtype)
        return self._subject_means(mean) + noise @ square_root(cov).T

    @compiled
    @contained
    def reduce(self, data: Array) -> TwoWayStats:
        """The `TwoWayStats` of raw data of shape (subjects, columns)."""
        means, residuals = designs.centre_groups(self._data(data), self.sizes)
        return TwoWayStats(means, gram(residuals))

    @shared_sampler
    def sample_stats(self, key: Array, params: TwoWayParams) -> TwoWayStats:
        """`TwoWayStats` from a random key and `TwoWayParams`, with no raw data."""
        mean, cov = self._check_params(params)
        shifts, within = self._noise.draw(key, mean.dtype)
        root = square_root(cov)
        means = mean + matmul(shifts, root.T) / design.root_sizes(self, mean.dtype)
        return TwoWayStats(means, variates.wishart(root, within))

    @shared
    @contained
    def loglik(self, params: TwoWayParams, stats: TwoWayStats) -> Array:
        """The log-likelihood of `TwoWayParams` given `TwoWayStats`: a scalar, with all its
        constants.
        """
        mean, cov = self._check_params(params)
        means, within = stats = design.check_stats(self, stats)
        if self.method == "ml":
            scatter = within + design.scatter(self, means - mean)
            return stratum_loglik(cov, scatter, self.subjects)
        _, shaped, pooled = design.partition(self, stats)
        loglik, extra = stratum_loglik(cov, pooled, self.pooled_df), self.split[1]
        if not extra or self.column_terms == self.columns:
            return loglik
        rest = xp.asarray(self.column_rotation[:, self.column_terms :], cov.dtype)
        contrasts = design.scatter(self, matmul(shaped, rest))
        return loglik + stratum_loglik(matmul(rest.T, cov, rest), contrasts, extra)

    @compiled
    def pointwise_loglik(self, params: TwoWayParams, data: Array) -> Array:
        """The terms of `loglik` for `TwoWayParams` and raw data: one for each subject."""
        checks.require_ml(self)
        mean, cov = self._check_params(params)
        return unit_logliks(cov, (self._data(data) - self._subject_means(mean))[:, None])

    @shared
    @in_blocks
    def fit(self, stats: TwoWayStats) -> Fit:
        """The maximum of `loglik` given `TwoWayStats`.

        Returns:
            A `Fit` of `TwoWayParams`, whose `rank` is the number of columns.
        """
        checks.require_fit(self)
        means, within = stats = design.check_stats(self, stats)
        mean, shaped, pooled = design.partition(self, stats)
        factor, extra = cholesky(pooled), self.split[1]
        if extra:
            best = design.project(self, shaped, factor)
            mean = mean + best.fitted
        scatter = within + design.scatter(self, means - mean)
        if self.method == "ml":
            params = TwoWayParams(mean, scatter / self.subjects)
            constant = self.columns * (
                1 + LOG_TWO_PI - xp.log(xp.asarray(self.subjects, mean.dtype))
            )
            loglik = -self.subjects / 2 * (constant + log_det(cholesky(scatter)))
        else:
            if extra:
                scatter = scatter + extra / self.pooled_df * design.along_design(self, best)
            params = TwoWayParams(mean, scatter / (self.pooled_df + extra))
            loglik = self.loglik(params, stats)
        valid = is_definite(pooled, factor)
        if sum(self.split) < self.rows:
            valid = valid & xp.all(diagonal(factor) ** 2 > design.rounding(self, means))
        return checks.conclude(params, loglik, self.columns, valid=valid, interior=True)

    def space(self) -> TwoWayParams:
        """`TwoWayParams` with a domain of `jvarcomp.domains` in place of each array."""
        free, shaped = self.split
        mask = np.zeros((self.rows, self.columns), bool)
        mask[:free] = mask[: free + shaped, : self.column_terms] = True
        roots = design.root_sizes(self)
        means = designs.Rotated(self.row_rotation, roots, self.column_rotation, np.nonzero(mask))
        return TwoWayParams(means, Covariance(self.columns, self.columns))

    def guess(self, stats: TwoWayStats) -> TwoWayParams:
        """Crude interior `TwoWayParams` from `TwoWayStats`, to start a search or a chain."""
        means, within = design.check_stats(self, stats)
        domain = self.space().mean
        mean = domain.build(domain.free(means))
        return TwoWayParams(mean, (within + design.scatter(self, means - mean)) / self.subjects)

    def row_test(self) -> TwoWayTest:
        """The test of no row effect, for `pvalue` or `power`.

        Its alternative is the additive mean, or "no_column" if that is this model's.
        """
        return self._test("row", "no_column" if self.mean == "no_column" else "additive")

    def column_test(self) -> TwoWayTest:
        """The test of no column effect, for `pvalue` or `power`.

        Its alternative is the additive mean, or "no_row" if that is this model's.
        """
        return self._test("column", "no_row" if self.mean == "no_row" else "additive")

    def interaction_test(self) -> TwoWayTest:
        """The test of the additive mean against the saturated one, for `pvalue` or `power`."""
        return self._test("interaction", "saturated")

    @compiled
    def unbiased_cov(self, stats: TwoWayStats) -> Array:
        """An unbiased estimate of `error_cov`, which the ML and REML estimates are not.

        It takes `TwoWayStats`, and returns an array of shape (columns, columns).
        """
        checks.require_fit(self)
        return estimates.unbiased_cov(self, design.check_stats(self, stats))

    @compiled
    def contrasts(
        self, stats: TwoWayStats, rows: Any = None, columns: Any = None
    ) -> estimates.Contrasts:
        """`rows @ mean @ columns.T`, with finite-sample standard errors, from `TwoWayStats`.

        Args:
            rows, columns: a row of weights for each contrast. None is the identity.

        Returns:
            The `estimate`, `error`, `scale` and `df` of each pair of contrasts.
        """
        checks.require_fit(self)
        return estimates.contrasts(self, design.check_stats(self, stats), rows, columns)

    @compiled
    def coefficients(self, stats: TwoWayStats) -> tuple[estimates.Contrasts, estimates.Contrasts]:
        """`A` and `B` in `mean = A C' + R B`, where `A` is orthogonal to `R` over the subjects.

        It takes `TwoWayStats`, and returns each in the form of `contrasts`.
        """
        checks.require_fit(self)
        return estimates.coefficients(self, design.check_stats(self, stats))

    def _test(self, effect: str, alternative: str) -> TwoWayTest:
        return TwoWayTest(self.replace(mean=alternative, method="ml"), effect)

    def _data(self, data: Array) -> Array:
        return checks.array("the data", data, (self.subjects, self.columns), "subjects, columns")

    def _subject_means(self, mean: Array) -> Array:
        return mean[np.repeat(np.arange(self.rows), self.sizes)]

    def _check_params(self, params: Any) -> TwoWayParams:
        return checks.arrays(TwoWayParams, params, (self.rows, self.columns), (self.columns,) * 2)
