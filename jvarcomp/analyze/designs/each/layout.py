"""The columns of the table: what is estimated and tested for each response, and its name."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jvarcomp.analyze.designs.mixed.combinations import read_hypothesis
from jvarcomp.analyze.designs.mixed.components import pattern
from jvarcomp.analyze.designs.mixed.hypotheses import fixed_hypotheses
from jvarcomp.analyze.designs.mixed.model import hypotheses
from jvarcomp.analyze.designs.mixed.residual import ErrorStructure
from jvarcomp.analyze.formula import Matrices, RandomTerm
from jvarcomp.analyze.formula.hypotheses import column_owners
from jvarcomp.analyze.formula.terms import label
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.core.contract import Status

STATUSES = (
    *(status.name.lower().replace("_", " ") for status in Status),
    *("empty", "constant", "out of range", "unidentified"),
)
"""The first column holds a response's place in these, until the table is made."""

_OF_T_TESTS = "estimate", "error", "df", "pvalue", "qvalue"
_OF_F_TESTS = "F", "F df", "F pvalue", "F qvalue"
_EXAMPLE = "as in {'late': {'armb': 1, 'armb:week': 4}}"


class Layout:
    """The `columns`, and the `places` of their names.

    Attributes:
        terms: what the table calls each random term, by its name in the model.
        components: those names, and then "residual".
        entries: for each component, the one or two rows of its matrix behind each of its columns.
        ranges: the columns for errors that decay in continuous time, one for each arm.
        tests_residual: whether the errors have a structure that can be tested.
        variance_tests: by its column, the term and the slopes of each test of a variance.
        t_tests: by name, the weights (coefficients,) of each coefficient and named contrast.
        f_tests: likewise the rows (df, coefficients) of each fixed term and joint contrast.
        fixed_terms: by its column of shares, which coefficients each fixed term has.
        total_shares: the columns of those shares, then the random terms', then the residual's.
    """

    def __init__(self, matrices: Matrices, contrasts: Any, intervals: bool) -> None:
        recipe, self._intervals = matrices.recipe, intervals
        names = recipe.coefficients
        # A column may be both a covariate and a grouping factor, and each has a p-value.
        self.terms = {
            x.name: f"1 | {x.name}" if x.name in names else x.name for x in matrices.random
        }
        self.components = [*self.terms.values(), "residual"]
        self.entries = [
            _entries(self.terms[x.name], x.factor, x.structure, list(x.effects), [""])
            for x in matrices.random
        ]
        self._add_errors(matrices.residual)
        self.variance_tests = {
            f"pvalue: {name if slopes else self.terms[term]}": (term, slopes)
            for name, term, slopes in hypotheses(matrices.random)
        }
        self.t_tests = dict(zip(names, np.eye(len(names)), strict=True))
        self.f_tests = {x.term: x.rows for x in fixed_hypotheses(matrices) if len(x.rows)}
        self._add_contrasts(matrices, contrasts)

        owners = column_owners(recipe.blocks, matrices.values)[recipe.aliasing.kept]
        self.fixed_terms = {
            f"total share: {label(block.product)}": owners == index
            for index, block in enumerate(recipe.blocks)
            if block.product
        }
        others = [f"total share: {name}" for name in self.components]
        others = [f"{x} (random)" if x in self.fixed_terms else x for x in others]
        self.total_shares = [*self.fixed_terms, *others] if self.fixed_terms else []

        self.columns = [
            "status",
            "loglik",
            *self._variance_columns(matrices.random),
            *(f"{x}: {name}" for name in self.t_tests for x in _OF_T_TESTS),
            *(f"{x}: {name}" for name in self.f_tests for x in _OF_F_TESTS),
            *self.total_shares,
            "rows",
        ]
        self.places = {name: index for index, name in enumerate(self.columns)}

    def blank(self, count: int) -> np.ndarray:
        """So many rows with no numbers, and no status yet."""
        return np.full((count, len(self.columns)), np.nan)

    def rows(self, found: Mapping[str, np.ndarray]) -> np.ndarray:
        """The rows that have these columns."""
        rows = self.blank(len(found["status"]))
        rows[:, [self.places[name] for name in found]] = np.column_stack(list(found.values()))
        return rows

    def _variance_columns(self, terms: list[RandomTerm]) -> Iterator[str]:
        """For each component: its first variance, share and test, and then its other columns."""
        shares = ["share", "share lower", "share upper"] if self._intervals else ["share"]
        tests = [[x for x, y in self.variance_tests.items() if y[0] == term.name] for term in terms]
        tests.append(["pvalue: residual"] if self.tests_residual else [])
        for name, (first, *others), own in zip(self.components, self.entries, tests, strict=True):
            yield from (first, *(f"{x}: {name}" for x in shares), *own[:1], *others, *own[1:])
        yield from self.ranges

    def _add_errors(self, errors: ErrorStructure | None) -> None:
        self.ranges, self.tests_residual = [], False
        if errors is None:
            self.entries.append({"variance: residual": (0,)})
            return
        arms = [""] if errors.arms is None else list(errors.arms.levels)
        labels, structure = errors.labels(), errors.structure
        entries = _entries("residual", "residual", structure, labels, arms)
        if structure == "exp":  # Its correlation is at a lag that depends on the rows.
            entries = {name: places for name, places in entries.items() if len(places) == 1}
            self.ranges = [f"range: {x} | residual" if x else "range: residual" for x in arms]
        self.entries.append(entries)
        self.tests_residual = errors.residual().covariance.count > 1

    def _add_contrasts(self, matrices: Matrices, contrasts: Any) -> None:
        contrasts = {} if contrasts is None else contrasts
        if not isinstance(contrasts, Mapping):
            raise InputError(f"contrasts must map names to weights, {_EXAMPLE}.")
        for key, weights in contrasts.items():
            name = str(key)
            if name in self.t_tests | self.f_tests or f"pvalue: {name}" in self.variance_tests:
                raise InputError(
                    f"The contrast {quote(name)} has the name of a term or a coefficient. Give it "
                    f"one of its own, {_EXAMPLE}."
                )
            try:
                rows = read_hypothesis(matrices.recipe, weights)
            except InputError as error:
                raise InputError(f"In the contrast {quote(name)}: {error}") from None
            if isinstance(weights, Mapping):
                self.t_tests[name] = rows[0]
            else:
                self.f_tests[name] = rows


def _entries(
    name: str, factor: str, structure: str, labels: list[str], groups: list[str]
) -> dict[str, tuple[int, ...]]:
    """The columns of a structure's own parameters, each with its one or two rows in the matrix."""
    places = range(len(labels))
    variances = list(zip(labels, places, strict=True))
    pairs = [(i, j) for i in places for j in range(i)]
    if own := pattern(structure, np.ones((len(labels), len(labels))), labels, groups):
        variances, pairs = list(own.variances.items()), list(own.correlations)
    return {
        f"variance: {name}": (0,),
        **{f"variance: {label} | {factor}": (i,) for label, i in variances[1:]},
        **{f"correlation: {labels[j]}, {labels[i]} | {factor}": (j, i) for i, j in pairs},
    }
