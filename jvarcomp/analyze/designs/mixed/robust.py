"""Cluster-robust errors by Bell and McCaffrey's CR2, with small-sample tests, as in clubSandwich.

Cluster `j` has the fitted covariance `V_j = L L'`, the design `X_j` and the residuals `e_j`, and
the coefficients have the covariance `M`. The residuals' own covariance is `V_j - X_j M X_j'`, and

    A_j = L (L' (V_j - X_j M X_j') L)^(-1/2) L'

restores it to `V_j`. So with `G_j = A_j V_j^-1 X_j M`, the sum of `G_j' e_j e_j' G_j` is unbiased
for `M` if the model holds, and consistent if it does not. Its degrees of freedom are those of the
Wishart matrix with the same total variance under the model.
"""

from typing import Any

import numpy as np
from scipy import sparse

from jvarcomp.analyze.designs.mixed import covariance
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.formula.coding import Categories
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.analyze.report.description import Fitted
from jvarcomp.mixed.inference.result import NullLaw, TestResult, f_test, t_test
from jvarcomp.mixed.levels import is_nested

# Each cluster's covariance is decomposed as a dense matrix.
_LARGEST_CLUSTER, _MOST_ENTRIES, _ENTRIES_AT_ONCE = 3000, 200_000_000, 2**22
# Below this share of its variance, a residual is one that the fixed effects force to be zero.
_ABSORBED = 1e-9


def read_clusters(name: str, table: Table, matrices: Matrices) -> Factor:
    """The cluster of each fitted row, if the random terms leave the clusters independent."""
    by_term = {term.factor: term.groups for term in matrices.random}
    if name in by_term:
        clusters = by_term[name].used()
    else:
        clusters = Categories(*table.labels(name, missing=True)[1:]).take(matrices.rows).used()
    if clusters.missing.any():
        place = table.place(matrices.rows[clusters.missing.argmax()])
        raise InputError(f"{quote(name)} has no value on {place}. Give each row its cluster.")
    if len(clusters.levels) < 2:
        raise InputError(f"{quote(name)} has just one level, and robust errors need several.")
    for term in matrices.random:
        if term.relationship is not None or not is_nested(term.groups.codes, clusters.codes):
            raise InputError(
                f"The random term {quote(term.name)} joins different levels of {quote(name)}, but "
                "robust errors need independent clusters. Name a factor within which every random "
                "term lies, or leave out robust."
            )
    if matrices.residual is not None:
        errors = matrices.residual.residual()
        if errors.is_correlated and not is_nested(errors.subjects, clusters.codes):
            raise InputError(
                f"{matrices.residual.formula.text} joins different levels of {quote(name)}, but "
                "robust errors need independent clusters. Name its subjects, or leave out robust."
            )
    sizes = np.bincount(clusters.codes) * matrices.responses.shape[1]
    if sizes.max() > _LARGEST_CLUSTER or np.sum(sizes**2) > _MOST_ENTRIES:
        raise InputError(
            f"The levels of {quote(name)} have up to {sizes.max():,} values. Robust errors allow "
            f"{_LARGEST_CLUSTER:,} in a cluster, and {_MOST_ENTRIES:,} pairs within clusters in "
            "all. Name smaller clusters, or leave out robust."
        )
    return Factor(name, clusters.codes, clusters.levels)


class RobustEffects:
    """Tests of a fit's coefficients, with the `t_tests` and the `f_test` of `FixedEffects`.

    Attributes:
        covariance: the robust one, (coefficients * responses,) * 2.
    """

    def __init__(self, matrices: Matrices, fitted: Fitted, clusters: Factor) -> None:
        model, stats, fit = fitted
        seen, design = covariance.observed(matrices), covariance.fixed_design(matrices)
        self._coefficients = np.ravel(fit.params.coefficients)
        residuals = np.ravel(stats.values)[seen] - design @ self._coefficients
        labels = clusters.codes.repeat(model.responses)[seen]
        self._sums = sparse.csr_array((np.ones(len(seen)), (labels, np.arange(len(seen)))))

        terms, whole = covariance.data_covariance(matrices, model, fit.params.components)
        for own, _, component in terms:
            levels = sparse.eye_array(own.shape[1] // len(component))
            whole = whole + own @ sparse.kron(levels, component, "csr") @ own.T
        batches = [
            batch
            for members in covariance.groups_by_size(labels)
            for batch in np.array_split(
                members, min(len(members), 1 + members.size * members.shape[1] // _ENTRIES_AT_ONCE)
            )
        ]
        roots = [np.linalg.cholesky(covariance.diagonal_blocks(whole, x)) for x in batches]
        for members, root in zip(batches, roots, strict=True):
            design[members] = np.linalg.solve(root, design[members])
            residuals[members] = np.linalg.solve(root, residuals[members, None])[..., 0]
        # The whitened design L^-1 X is basis @ triangle, so that M = (triangle' triangle)^-1.
        self._basis, triangle = np.linalg.qr(design)
        self._model_root = np.linalg.inv(triangle)
        # L' G_j for each cluster, a row for each value.
        self._influence = self._basis @ self._model_root.T
        for members, root in zip(batches, roots, strict=True):
            adjustment = _adjustment(root, self._basis[members])
            self._influence[members] = adjustment @ self._influence[members]
        self._scores = self._sums @ (self._influence * residuals[:, None])
        self.covariance = self._scores.T @ self._scores

    def t_tests(self, contrasts: np.ndarray, level: float = 0.95) -> TestResult:
        """Each of the contrasts (k, coefficients) against zero, on Satterthwaite's df."""
        estimate = contrasts @ self._coefficients
        df = np.array([self._df(row[None]) for row in contrasts])
        error = np.linalg.norm(self._scores @ contrasts.T, axis=0)
        error = np.where(np.isnan(df), np.nan, error)
        return t_test(estimate, error, df, np.full(len(df), NullLaw.ROBUST), level)

    def f_test(self, contrasts: np.ndarray) -> TestResult:
        """All of these independent contrasts against zero, by Hotelling's T squared.

        The p-value is NaN if there are too few clusters for so many contrasts.
        """
        count, eta = len(contrasts), self._df(contrasts)
        df, statistic = eta - count + 1, np.nan
        if df > 0 and count < len(self._scores):
            triangle = np.linalg.qr(self._scores @ contrasts.T).R
            wald = np.sum(np.linalg.solve(triangle.T, contrasts @ self._coefficients) ** 2)
            statistic = wald * df / (eta * count)
        return f_test(np.asarray(statistic), count, df, NullLaw.ROBUST)

    def _df(self, contrasts: np.ndarray) -> float:
        """That of the contrasts' robust covariance, or NaN if no residual informs one of them."""
        count, size = contrasts.shape
        if not contrasts.any(1).all():
            return np.nan
        # In these rows the contrasts' covariance under the model is the identity.
        rows = np.linalg.qr(self._model_root.T @ contrasts.T)[1]
        influence = self._influence @ np.linalg.solve(rows.T, contrasts).T
        own = np.stack([self._sums @ (x[:, None] * influence) for x in influence.T], 1)
        shared = np.stack([self._sums @ (x[:, None] * self._basis) for x in influence.T], 1)
        # The scores of clusters i and j have the covariance [i = j] own_i - shared_i shared_j'.
        means, vectors = np.linalg.eigh((own - shared @ shared.mT).sum(0))
        if means[0] < _ABSORBED:
            return np.nan
        turn = (vectors / np.sqrt(means)).T
        own, shared = turn @ own @ turn.T, turn @ shared
        squares = shared @ shared.mT
        variance = _wishart_variance(own - squares) - _wishart_variance(squares)
        for first in shared.transpose(1, 2, 0):
            products = (first @ shared.reshape(len(shared), -1)).reshape(size, count, size)
            variance += np.sum(products * (products + products.T))
        return count * (count + 1) / variance


def _adjustment(root: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """`L' A_j L'^-1`, for clusters' `root` L (..., size, size) and whitened `basis`."""
    gram = root.mT @ root
    shares, vectors = np.linalg.eigh(np.eye(root.shape[-1]) - basis @ basis.mT)
    is_kept = shares > _ABSORBED
    # L' (V_j - X_j M X_j') L is this times its transpose, which would square the condition number.
    factor = gram @ (vectors * np.sqrt(np.where(is_kept, shares, 0))[..., None, :])
    left, values, _ = np.linalg.svd(factor)
    inverse = 1 / np.where(is_kept[..., ::-1], values, np.inf)
    return gram @ (left * inverse[..., None, :]) @ left.mT


def _wishart_variance(covariances: np.ndarray) -> Any:
    """The sum of the variances of the entries of `s s'`, over normal `s` of these covariances."""
    return np.sum(covariances**2) + np.sum(np.trace(covariances, axis1=-2, axis2=-1) ** 2)
