"""The columns of the table: what is estimated and tested for each response, and its name."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jvarcomp.analyze.designs.mixed.combinations import read_hypothesis
from jvarcomp.analyze.designs.mixed.hypotheses import fixed_hypotheses
from jvarcomp.analyze.designs.mixed.model import hypotheses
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

OF_T_TESTS = "estimate", "error", "df", "pvalue", "qvalue"
OF_F_TESTS = "F", "F df", "F pvalue", "F qvalue"


class Layout:
    """The `columns`, and the `places` of their names.

    Attributes:
        terms: what the table calls each random term, by its name in the model.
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
        others = [f"total share: {name}" for name in (*self.terms.values(), "residual")]
        others = [f"{x} (random)" if x in self.fixed_terms else x for x in others]
        self.total_shares = [*self.fixed_terms, *others] if self.fixed_terms else []

        self.columns = [
            "status",
            "loglik",
            *self._variance_columns(matrices.random),
            *(f"{x}: {name}" for name in self.t_tests for x in OF_T_TESTS),
            *(f"{x}: {name}" for name in self.f_tests for x in OF_F_TESTS),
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

    def entry_names(self, term: RandomTerm) -> list[str]:
        """The columns of a term's variances, and then of its correlations."""
        name, effects = self.terms[term.name], term.effects
        pairs = (f"{x}, {y}" for i, y in enumerate(effects) for x in effects[:i])
        return [
            f"variance: {name}",
            *(f"variance: {x} | {term.factor}" for x in effects[1:]),
            *(f"correlation: {x} | {term.factor}" for x in pairs),
        ]

    def _variance_columns(self, terms: list[RandomTerm]) -> Iterator[str]:
        shares = ["share", "share lower", "share upper"] if self._intervals else ["share"]
        for term in terms:
            first, *others = self.entry_names(term)
            whole, *slopes = (x for x, (own, _) in self.variance_tests.items() if own == term.name)
            yield first
            yield from (f"{x}: {self.terms[term.name]}" for x in shares)
            yield from (whole, *others, *slopes)
        yield from (f"{x}: residual" for x in ("variance", *shares))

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


_EXAMPLE = "as in {'late': {'armb': 1, 'armb:week': 4}}"
