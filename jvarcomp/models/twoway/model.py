"""The two-way model: its five means, its likelihood and its fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.contract import Fit, Model
from jvarcomp.kernels import random
from jvarcomp.kernels.compiled import compiled, compiled_in_blocks
from jvarcomp.kernels.domains import Covariance
from jvarcomp.kernels.linalg import cholesky, gram, is_definite, log_det, matmul, square_root, total
from jvarcomp.models import checks, designs
from jvarcomp.models.strata import LOG_TWO_PI, stratum_loglik
from jvarcomp.models.twoway import canonical, estimates
from jvarcomp.models.twoway.hypotheses import TwoWayTest
from jvarcomp.pytree import leaf

MEANS = ("saturated", "additive", "no_row", "no_column", "neither")
MAX_ROWS = 2000


class TwoWayParams(NamedTuple):
    """The cell means (rows, columns), and the covariance of a subject's columns."""

    mean: Any
    error_cov: Any


class TwoWayStats(NamedTuple):
    """The cell means, and the sums of squares and products within rows."""

    means: Array
    within: Array


class TwoWay(Model):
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
    """

    rows: int
    replicates: int | tuple[int, ...]
    columns: int
    mean: str = "additive"
    row_design: Any = leaf(default=None)
    column_design: Any = leaf(default=None)
    method: str = "ml"
    row_rotation: Any = leaf(init=False, repr=False)
    column_rotation: Any = leaf(init=False, repr=False)

    def __post_init__(self) -> None:
        rows = checks.count("rows", self.rows, 1, MAX_ROWS)
        columns = checks.count("columns", self.columns, 1)
        checks.choice("mean", self.mean, MEANS)
        checks.choice("method", self.method, ("ml", "reml"))
        self._set(
            rows=rows,
            columns=columns,
            replicates=designs.replication(self.replicates, rows, "row"),
            row_design=designs.full_rank("row_design", self.row_design, rows),
            column_design=designs.full_rank("column_design", self.column_design, columns),
        )
        if self.pooled_df < columns:
            raise ValueError(
                f"a free covariance of {columns} columns needs at least {columns} error degrees "
                f"of freedom, and {self.subjects} subjects in {rows} rows give {self.pooled_df}: "
                f"add {columns - self.pooled_df} more subjects, or use fewer columns"
            )
        self._set(
            row_rotation=designs.rotation(self._root_sizes() * self.row_design),
            column_rotation=designs.rotation(self.column_design),
        )

    @property
    def sizes(self) -> np.ndarray:
        """The number of subjects in each row."""
        return np.broadcast_to(self.replicates, self.rows)

    @property
    def subjects(self) -> int:
        return int(self.sizes.sum())

    @property
    def error_df(self) -> int:
        return self.subjects - self.rows

    @property
    def row_terms(self) -> int:
        return self.row_design.shape[1]

    @property
    def column_terms(self) -> int:
        return self.column_design.shape[1]

    @property
    def split(self) -> tuple[int, int]:
        """How many rotated rows have free means, and how many more follow `column_design`.

        The rest have mean zero. The five mean models differ in nothing else.
        """
        terms, rows = self.row_terms, self.rows
        splits = (rows, 0), (terms, rows - terms), (terms, 0), (0, rows), (0, terms)
        return splits[MEANS.index(self.mean)]

    @property
    def pooled_df(self) -> int:
        """The error degrees of freedom, with those of the rotated rows whose mean is zero."""
        return self.subjects - sum(self.split)

    @compiled
    def sample(self, key: Array, params: TwoWayParams) -> Array:
        mean, cov = self._check_params(params)
        noise = jax.random.normal(key, (self.subjects, self.columns), mean.dtype)
        return mean[np.repeat(np.arange(self.rows), self.sizes)] + noise @ square_root(cov).T

    @compiled
    def reduce(self, data: Array) -> TwoWayStats:
        data = checks.array("the data", data, (self.subjects, self.columns), "subjects, columns")
        means, residuals = designs.centre_groups(data, self.sizes)
        return TwoWayStats(means, gram(residuals))

    @compiled
    def sample_stats(self, key: Array, params: TwoWayParams) -> TwoWayStats:
        mean, cov = self._check_params(params)
        shifts, within = designs.draw_noise(key, mean.dtype, *mean.shape, self.error_df)
        root = square_root(cov)
        means = mean + matmul(shifts, root.T) / self._root_sizes(mean.dtype)
        return TwoWayStats(means, random.wishart(root, within))

    @compiled
    def loglik(self, params: TwoWayParams, stats: TwoWayStats) -> Array:
        mean, cov = self._check_params(params)
        means, within = stats = self._check_stats(stats)
        if self.method == "ml":
            misfit = (means - mean) * self._root_sizes(means.dtype)
            return stratum_loglik(cov, within + gram(misfit), self.subjects)
        _, shaped, pooled = canonical.partition(self, stats)
        loglik = stratum_loglik(cov, pooled, self.pooled_df)
        if not len(shaped) or self.column_terms == self.columns:
            return loglik
        rest = jnp.asarray(self.column_rotation[:, self.column_terms :], cov.dtype)
        contrasts = gram(matmul(shaped, rest))
        return loglik + stratum_loglik(matmul(rest.T, cov, rest), contrasts, len(shaped))

    @compiled_in_blocks
    def fit(self, stats: TwoWayStats) -> Fit:
        stats = self._check_stats(stats)
        free, shaped, pooled = canonical.partition(self, stats)
        factor = cholesky(pooled)
        valid = is_definite(pooled, factor) & jnp.isfinite(total(total(stats.means)))
        fitted, cov = free, pooled / (self.subjects if self.method == "ml" else self.pooled_df)
        if len(shaped):
            best = canonical.project(self, shaped, factor)
            fitted = jnp.concatenate([free, best.fitted])
            scatter = pooled + gram(shaped - best.fitted)
            cov = scatter / self.subjects
            if self.method == "reml":
                extra = len(shaped) / self.pooled_df * canonical.along_design(self, best)
                cov = (scatter + extra) / (self.pooled_df + len(shaped))
        mean = stats.means
        if self.mean != "saturated":
            mean = matmul(canonical.row_basis(self, cov.dtype)[:, : len(fitted)], fitted)
        params = TwoWayParams(mean, cov)
        if self.method == "ml":
            loglik = -self.subjects / 2 * (self.columns * (1 + LOG_TWO_PI) + log_det(cholesky(cov)))
        else:
            loglik = self.loglik(params, stats)
        return checks.conclude(params, loglik, self.columns, valid=valid, interior=True)

    def space(self) -> TwoWayParams:
        free, shaped = self.split
        mask = np.zeros((self.rows, self.columns), bool)
        mask[:free] = mask[: free + shaped, : self.column_terms] = True
        roots = self._root_sizes()
        means = designs.Rotated(self.row_rotation, roots, self.column_rotation, np.nonzero(mask))
        return TwoWayParams(means, Covariance(self.columns, self.columns))

    def guess(self, stats: TwoWayStats) -> TwoWayParams:
        means, within = self._check_stats(stats)
        domain = self.space().mean
        mean = domain.build(domain.free(means))
        misfit = (means - mean) * self._root_sizes(means.dtype)
        return TwoWayParams(mean, (within + gram(misfit)) / self.subjects)

    def row_test(self) -> TwoWayTest:
        """No row effect against the additive mean; from "no_column", neither against that."""
        return self._test("row", "no_column" if self.mean == "no_column" else "additive")

    def column_test(self) -> TwoWayTest:
        """No column effect against the additive mean; from "no_row", neither against that."""
        return self._test("column", "no_row" if self.mean == "no_row" else "additive")

    def interaction_test(self) -> TwoWayTest:
        """The additive mean against the saturated one."""
        return self._test("interaction", "saturated")

    @compiled
    def unbiased_cov(self, stats: TwoWayStats) -> Array:
        """An unbiased estimate of `error_cov`, which the ML and REML estimates are not."""
        return estimates.unbiased_cov(self, self._check_stats(stats))

    @compiled
    def contrasts(
        self, stats: TwoWayStats, rows: Any = None, columns: Any = None
    ) -> estimates.Contrasts:
        """`rows @ mean @ columns.T`, with finite-sample standard errors. None is the identity."""
        return estimates.contrasts(self, self._check_stats(stats), rows, columns)

    @compiled
    def coefficients(self, stats: TwoWayStats) -> tuple[estimates.Contrasts, estimates.Contrasts]:
        """`A` and `B` in `mean = A C' + R B`, where `A` is orthogonal to `R` over the subjects."""
        return estimates.coefficients(self, self._check_stats(stats))

    def _test(self, effect: str, alternative: str) -> TwoWayTest:
        return TwoWayTest(self.replace(mean=alternative, method="ml"), effect)

    def _root_sizes(self, dtype: Any = float) -> np.ndarray:
        return np.sqrt(self.sizes)[:, None].astype(dtype)

    def _check_params(self, params: Any) -> TwoWayParams:
        return checks.arrays(TwoWayParams, params, (self.rows, self.columns), (self.columns,) * 2)

    def _check_stats(self, stats: Any) -> TwoWayStats:
        return checks.arrays(TwoWayStats, stats, (self.rows, self.columns), (self.columns,) * 2)
