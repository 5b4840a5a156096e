"""The two-way model: its five means, its likelihood and its fit."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled, compiled_in_blocks
from jvarcomp.core.contract import Fit, Model
from jvarcomp.core.domains import Covariance
from jvarcomp.core.pytree import leaf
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
from jvarcomp.models.shared.strata import LOG_TWO_PI, stratum_loglik
from jvarcomp.models.twoway import canonical, estimates
from jvarcomp.models.twoway.hypotheses import TwoWayTest
from jvarcomp.sampling import variates

MAX_ROTATED_ROWS = 5000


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
    row_basis: Any = leaf(init=False, repr=False)
    column_rotation: Any = leaf(init=False, repr=False)

    def __post_init__(self) -> None:
        rows = checks.count("rows", self.rows, 1)
        columns = checks.count("columns", self.columns, 1)
        checks.choice("mean", self.mean, tuple(canonical.ROLES))
        checks.choice("method", self.method, ("ml", "reml"))
        self._set(
            rows=rows,
            columns=columns,
            replicates=designs.replication(self.replicates, rows, "row"),
            row_design=designs.full_rank("row_design", self.row_design, rows),
            column_design=designs.full_rank("column_design", self.column_design, columns),
        )
        if (short := columns - self.pooled_df) > 0:
            raise ValueError(
                f"a free covariance of {columns} columns needs at least {columns} error degrees "
                f"of freedom, and {self.subjects} subjects in {rows} rows give {self.pooled_df}: "
                f"add {short} more subject{'s' * (short > 1)}, or use fewer columns"
            )
        weighted = self._root_sizes() * self.row_design
        self._set(
            row_basis=designs.numpy_for(weighted).linalg.qr(weighted)[0],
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
    def row_rotation(self) -> Any:
        """An orthogonal matrix that starts with `row_basis`, the weighted `row_design`'s span."""
        why = "coordinates for the means need a dense rotation of the rows"
        checks.count("rows", self.rows, 1, MAX_ROTATED_ROWS, why)
        return designs.rotation(self.row_basis)

    @property
    def split(self) -> tuple[int, int]:
        """How many rotated rows have free means, and how many more follow `column_design`."""
        counts = np.array([self.row_terms, self.rows - self.row_terms])
        roles = np.array(canonical.ROLES[self.mean])
        return int(counts @ (roles == "free")), int(counts @ (roles == "shaped"))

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
        shifts, within = designs.draw_noise(key, mean.dtype, self.rows, self.columns, self.error_df)
        root = square_root(cov)
        means = mean + matmul(shifts, root.T) / self._root_sizes(mean.dtype)
        return TwoWayStats(means, variates.wishart(root, within))

    @compiled
    def loglik(self, params: TwoWayParams, stats: TwoWayStats) -> Array:
        mean, cov = self._check_params(params)
        means, within = stats = self._check_stats(stats)
        if self.method == "ml":
            scatter = within + canonical.scatter(self, means - mean)
            return stratum_loglik(cov, scatter, self.subjects)
        _, shaped, pooled = canonical.partition(self, stats)
        loglik, extra = stratum_loglik(cov, pooled, self.pooled_df), self.split[1]
        if not extra or self.column_terms == self.columns:
            return loglik
        rest = jnp.asarray(self.column_rotation[:, self.column_terms :], cov.dtype)
        contrasts = canonical.scatter(self, matmul(shaped, rest))
        return loglik + stratum_loglik(matmul(rest.T, cov, rest), contrasts, extra)

    @compiled_in_blocks
    def fit(self, stats: TwoWayStats) -> Fit:
        means, within = stats = self._check_stats(stats)
        mean, shaped, pooled = canonical.partition(self, stats)
        factor, extra = cholesky(pooled), self.split[1]
        if extra:
            best = canonical.project(self, shaped, factor)
            mean += best.fitted
        scatter = within + canonical.scatter(self, means - mean)
        if self.method == "ml":
            params = TwoWayParams(mean, scatter / self.subjects)
            constant = self.columns * (1 + LOG_TWO_PI - math.log(self.subjects))
            loglik = -self.subjects / 2 * (constant + log_det(cholesky(scatter)))
        else:
            if extra:
                scatter += extra / self.pooled_df * canonical.along_design(self, best)
            params = TwoWayParams(mean, scatter / (self.pooled_df + extra))
            loglik = self.loglik(params, stats)
        valid = is_definite(pooled, factor)
        if self.pooled_df > self.error_df:
            valid &= jnp.all(diagonal(factor) ** 2 > canonical.rounding(self, means))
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
        return TwoWayParams(mean, (within + canonical.scatter(self, means - mean)) / self.subjects)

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
