"""Expected responses on the fitted rows or on new ones, and how uncertain they are."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from jvarcomp.analyze.designs.mixed import covariance
from jvarcomp.analyze.designs.mixed.combinations import Combinations
from jvarcomp.analyze.designs.mixed.logarithm import on_original_scale
from jvarcomp.analyze.designs.mixed.model import error_scale, read_weights
from jvarcomp.analyze.designs.mixed.related import scale
from jvarcomp.analyze.designs.mixed.robust import RobustEffects
from jvarcomp.analyze.formula import Matrices, RandomTerm
from jvarcomp.analyze.reading import Table
from jvarcomp.analyze.report.description import Fitted, variances
from jvarcomp.analyze.report.tables import noted
from jvarcomp.mixed.pedigree import Pedigree

INTERVALS = "confidence", "prediction"

_ROWS_AT_ONCE, _ENTRIES_AT_ONCE = 1000, 2**23
# The share of a response's variance that stands in for errors with none.
_VANISHING = 1e-9
_NOTES = {
    "confidence": "The limits are for the expected response.",
    "prediction": "The limits are for one new value.",
}


class Rows(NamedTuple):
    """Rows to predict.

    Attributes:
        fixed: (rows, coefficients), with the aliased columns too.
        terms: the random terms, coded by the fitted levels, with -1 for a level that is new.
        error_variances: (rows, responses), those of new values.
        places: for each row of the user's table, its index here, or -1 if it has no prediction.
    """

    fixed: np.ndarray
    offset: np.ndarray
    terms: list[RandomTerm]
    error_variances: np.ndarray
    places: np.ndarray


@dataclasses.dataclass
class Predictor:
    """A fit, with the fitted rows' `places` in the user's table, as in `Rows`."""

    matrices: Matrices
    fitted: Fitted
    combinations: Combinations
    places: np.ndarray
    weight_column: str | None

    @functools.cached_property
    def effects(self) -> dict[str, np.ndarray]:
        """Each term's predicted effects, (levels, slopes * responses)."""
        model, _, fit = self.fitted
        return model.predict(fit.params, self.matrices.responses - self.matrices.offset[:, None])

    @functools.cached_property
    def effect_errors(self) -> dict[str, np.ndarray]:
        """Their standard errors, which allow for the coefficients being estimated."""
        model, stats, fit = self.fitted
        spreads = model.prediction_covariances(fit.params, stats.values) if model.terms else {}
        return {name: np.sqrt(variances(x)) for name, x in spreads.items()}

    @functools.cached_property
    def model_covariance(self) -> np.ndarray:
        """That of the coefficients at the estimated components, `(X' V^-1 X)^-1`."""
        model, stats, fit = self.fitted
        return np.asarray(model.expand(fit.params, stats).covariance)

    @property
    def coefficient_covariance(self) -> np.ndarray:
        """The model's, or the robust one if that was asked for."""
        effects = self.combinations.effects
        return effects.covariance if isinstance(effects, RobustEffects) else self.model_covariance

    @property
    def error_variances(self) -> np.ndarray:
        """Those of the fitted rows, (rows, responses)."""
        model, _, fit = self.fitted
        variances, errors = np.diagonal(fit.params.components["residual"]), self.matrices.residual
        if errors is not None:
            places, multiples = errors.variances()
            variances = (variances[places] * multiples)[:, None]
        weights = np.ones(len(model.fixed)) if model.weights is None else model.weights
        return variances / weights[:, None]

    def fitted_values(self, random: bool) -> np.ndarray:
        """(fitted rows, responses), with or without the predicted effects."""
        matrices = self.matrices
        return self._expected(matrices.fixed, matrices.offset, matrices.random * random)

    def fitted_rows(self, random: bool) -> Rows:
        matrices = self.matrices
        return Rows(
            matrices.fixed @ matrices.recipe.aliasing.relations,
            matrices.offset,
            matrices.random if random else list(map(_of_new_levels, matrices.random)),
            self.error_variances,
            self.places,
        )

    def new_rows(self, table: Table, random: bool, varies: bool) -> Rows:
        """A table's rows. Unless they are `random`, or a new value `varies`, terms are ignored."""
        recipe = self.matrices.recipe
        fixed, offset = recipe.fixed(table)
        is_usable = recipe.aliasing.is_estimable(fixed) & ~np.isnan(offset)
        terms = []
        if random or varies:
            for new, old in zip(recipe.random(table, random), self.matrices.random, strict=True):
                is_usable &= ~new.groups.missing & ~np.isnan(new.design).any(1)
                term = old._replace(
                    groups=new.groups.with_levels(old.groups.levels), design=new.design
                )
                terms.append(term if random else _of_new_levels(term))
        variances = self._new_error_variances(table) if varies else np.zeros((len(table), 1))
        (kept,) = np.nonzero(is_usable)
        terms = [x._replace(groups=x.groups.take(kept), design=x.design[kept]) for x in terms]
        places = np.where(is_usable, np.cumsum(is_usable) - 1, -1)
        return Rows(fixed[kept], offset[kept], terms, variances[kept], places)

    def expected(self, rows: Rows) -> np.ndarray:
        """(rows of the user's table, responses)."""
        fixed = rows.fixed[:, self.matrices.recipe.aliasing.kept]
        return placed(self._expected(fixed, rows.offset, rows.terms), rows.places)

    def intervals(self, rows: Rows, random: bool, kind: str) -> pd.DataFrame:
        """A row for each row of the user's table and each response, with limits of this `kind`."""
        components, level = self.fitted.fit.params.components, self.combinations.level
        variance, df = self._of_fixed_part(rows.fixed)
        is_known = np.any([~x.groups.missing for x in rows.terms], 0)
        if is_known.any():
            variance[is_known] = self._of_known_groups(rows).reshape(variance.shape)[is_known]
        for term in rows.terms if random or kind == "prediction" else ():
            blocks = components[term.name].reshape((len(term.effects), variance.shape[1]) * 2)
            added = np.einsum("ns,nt,srtr->nr", term.design, term.design, blocks)
            variance += scale(term) * term.groups.missing[:, None] * added
        if kind == "prediction" or (random and rows.terms):
            # The fixed part has next to no df if it rests on a variance that is estimated at zero.
            df = np.maximum(df, 1)
        if kind == "prediction":
            errors = rows.error_variances
            # Welch's df for a sum: the errors' variance is known better than the rest.
            inverse = variance**2 / df + errors**2 / np.maximum(df, self._error_df)
            variance += errors
            df = variance**2 / inverse
        estimate = self.expected(rows).ravel()
        error, df = (placed(x, rows.places).ravel() for x in (np.sqrt(variance), df))
        reach = error * special.stdtrit(df, (1 + level) / 2)
        table = pd.DataFrame({"response": self.combinations.responses * len(rows.places)})
        table = table.assign(
            estimate=estimate, error=error, df=df, lower=estimate - reach, upper=estimate + reach
        )
        columns, _ = on_original_scale(table, self.matrices.recipe.formula.responses, "mean")
        note = _NOTES[kind]
        if kind == "prediction" and self.fitted.model.weights is not None:
            note += " A row that comes with no weights has the fitted rows' average error variance."
        if (
            kind == "prediction"
            and self.matrices.residual
            and self.fitted.model.residual.is_correlated
        ):
            note += " Its error is taken to be independent of the fitted rows' errors."
        return noted(table.assign(**columns), note)

    def _expected(
        self, fixed: np.ndarray, offset: np.ndarray, terms: Sequence[RandomTerm]
    ) -> np.ndarray:
        mean = fixed @ self.fitted.fit.params.coefficients + offset[:, None]
        for term in terms:
            effects = np.pad(self.effects[term.name], ((0, 1), (0, 0)))[term.groups.codes]
            effects = effects.reshape(*term.design.shape, mean.shape[1])
            mean = mean + np.einsum("ns,nsr->nr", term.design, effects)
        return mean

    def _new_error_variances(self, table: Table) -> np.ndarray:
        """(rows, responses). Without a column of weights, the rows have the average variance."""
        model, _, fit = self.fitted
        component, errors = fit.params.components["residual"], self.matrices.residual
        variances = np.tile(np.diagonal(component), (len(table), 1))
        if errors is not None:
            variances = errors.new_variances(table, self.matrices.recipe, component)[:, None]
        if self.weight_column is not None and table.has(self.weight_column):
            return variances / np.asarray(read_weights(table, self.weight_column))[:, None]
        return variances * error_scale(model.weights)

    @property
    def _error_df(self) -> int:
        """The errors' df at the least: what would be left if every term were fixed."""
        if self.matrices.residual is not None:  # A visit's variance is known no better than a mean.
            return 0
        effects = sum(len(np.unique(x.groups.codes)) * len(x.effects) for x in self.matrices.random)
        return len(self.matrices.rows) - self.matrices.fixed.shape[1] - effects

    def _of_fixed_part(self, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance and the df (rows, responses) that the test of each row would use."""
        distinct, own = np.unique(fixed, axis=0, return_inverse=True)
        found = [np.zeros((0, 2))]
        for start in range(0, len(distinct), _ROWS_AT_ONCE):
            piece = distinct[start : start + _ROWS_AT_ONCE]
            tests = self.combinations.t_table(piece, pd.DataFrame(index=range(len(piece))))
            quantile = special.stdtrit(tests.df, (1 + self.combinations.level) / 2)
            errors = ((tests.upper - tests.lower) / 2 / quantile).fillna(tests.error)
            found.append(np.c_[errors**2, tests.df])
        variance, df = np.vstack(found).T.reshape(2, len(distinct), self.fitted.model.responses)
        # A row of zeros is known without error, and has no test.
        is_zero = ~distinct.any(1)
        variance[is_zero], df[is_zero] = 0, max(self._error_df, 1)
        return variance[own.ravel()], df[own.ravel()]

    def _of_known_groups(self, rows: Rows) -> np.ndarray:
        """The variance (rows * responses,) of `x'b + z'u` about its prediction.

        Were `b` known, the effects would have the covariance `Sigma = (G^-1 + Z' R^-1 Z)^-1`
        given the data. Estimating it adds the variance of `(x - X' R^-1 Z Sigma z)' b`.
        """
        from scipy.sparse.linalg import splu  # It is slow to import, and few reports need it.

        model, _, fit = self.fitted
        terms, errors = covariance.data_covariance(self.matrices, model, fit.params.components)
        design = sparse.hstack([term.design for term in terms], "csr")
        if fit.rank[-1] < len(fit.params.components["residual"]):
            # With a heritability of 1 the equations do not exist, but their limit does.
            least = _VANISHING * np.nanvar(self.matrices.responses, 0)
            places = covariance.observed(self.matrices) % model.responses
            errors = errors + sparse.diags_array(least[places])
        weighted = design.T @ covariance.block_inverse(errors)
        # With G = P^-1 N, C = (P + N Z' R^-1 Z)^-1 N. So G may be singular, and a pedigree sparse.
        left, right = (sparse.block_diag(x, "csr") for x in zip(*map(_factors, terms), strict=True))
        equations = (left + right @ (weighted @ design)).tocsc()
        solve = splu(equations, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve

        new = sparse.hstack([covariance.term_design(x, model.responses) for x in rows.terms], "csr")
        kept = self.matrices.recipe.aliasing.kept
        gaps = np.kron(rows.fixed[:, kept], np.eye(model.responses))
        gaps -= new @ solve(right @ (weighted @ covariance.fixed_design(self.matrices)))
        estimation = np.sum(gaps @ self.model_covariance * gaps, 1)
        return _quadratic_forms(new, equations, solve, right) + estimation


def placed(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Rows of values in their `places`, with NaN where a place is -1."""
    return np.vstack([values, np.full((1, values.shape[1]), np.nan)])[places]


def _of_new_levels(term: RandomTerm) -> RandomTerm:
    return term._replace(groups=term.groups._replace(codes=np.full(len(term.design), -1)))


def _factors(term: covariance.TermCovariance) -> tuple[Any, Any]:
    """Sparse `left` and `right`: `left^-1 right` is the covariance of the term's effects."""
    size, kin = len(term.component), term.relationship
    left = right = sparse.eye_array(term.design.shape[1] // size)
    if isinstance(kin, Pedigree):
        left = kin.inverse()
    elif kin is not None:
        right = sparse.csr_array(kin)
    return sparse.kron(left, sparse.eye_array(size)), sparse.kron(right, term.component)


def _quadratic_forms(vectors: Any, equations: Any, solve: Any, right: Any) -> np.ndarray:
    """`z' equations^-1 right z` for each row `z` of the sparse `vectors`.

    Rows in independent blocks of the equations share a right-hand side, so that many small
    groups cost no more solutions than one does.
    """
    links = abs(equations) + abs(right) + abs(vectors.T) @ abs(vectors)
    blocks = covariance.independent_blocks(links)
    vectors = vectors.copy()
    vectors.eliminate_zeros()
    (used,) = np.nonzero(np.diff(vectors.indptr))
    own = blocks[vectors.indices[vectors.indptr[used]]]
    sides = pd.Series(own).groupby(own).cumcount().to_numpy()
    forms, width = np.zeros(vectors.shape[0]), max(1, _ENTRIES_AT_ONCE // equations.shape[0])
    for start in range(0, sides.max(initial=-1) + 1, width):
        is_now = (start <= sides) & (sides < start + width)
        entries, side = vectors[used[is_now]].tocoo(), sides[is_now] - start
        places = entries.col, side[entries.row]
        packed = sparse.coo_array((entries.data, places), (equations.shape[0], side.max() + 1))
        solved = solve((right @ packed).toarray())
        forms[used[is_now]] = np.bincount(entries.row, entries.data * solved[places])
    return forms
