"""The model of a planned study, from a formula and a template of its rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np

from jvarcomp.analyze.designs.mixed.grid import unknown
from jvarcomp.analyze.designs.mixed.model import columns, hold_unseen_covariances, mixed_model
from jvarcomp.analyze.designs.mixed.residual import (
    ResidualFormula,
    build_with_residual,
    read_residual,
)
from jvarcomp.analyze.designs.power.parameters import read_coefficients, read_components
from jvarcomp.analyze.designs.power.resizing import Repetition, is_nested, read_sizes
from jvarcomp.analyze.formula import Formula, Matrices, read_formula, type_three
from jvarcomp.analyze.formula.terms import names
from jvarcomp.analyze.options import Common, Options, sentence
from jvarcomp.analyze.pipeline import analysis
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.analyze.report import render
from jvarcomp.core.checks import Refusal
from jvarcomp.mixed import Mixed, MixedParams


@analysis(method="reml")
def design(
    data: Any,
    formula: str,
    *,
    sizes: Mapping[str, int] | None = None,
    residual: str | None = None,
    **common: Unpack[Common],
) -> "PlannedDesign":
    """The engine's model of a formula, for simulations of a study that has no data yet.

    Args:
        data: a data frame, a file's path or an example's name, with the planned rows.
        formula: such as "~ arm * week + (week | id)". A response is ignored.
        sizes: a number of levels for some factors. Their levels are repeated in turn, each with
            its rows, until there are so many.
        residual: as in `mixed`.

    Returns the `model`, the names of its `coefficients`, and the methods `params` and `test`.

    >>> planned = design("dental", "~ age * sex + (1 | child)", sizes={"child": 54})
    >>> planned.model.fixed.shape, planned.coefficients[:2]
    ((216, 4), ['(Intercept)', 'age'])
    """
    options, own, numbers = Options(**common), Analysis.read(formula, residual), read_sizes(sizes)
    if any(len(x) != 1 for x in numbers.values()):
        raise InputError("A design has one size for each factor, as in sizes={'id': 80}.")
    table = options.read(data, [], hints=[*own.columns, *numbers])
    template = Template.of(table, own.without_response(), options.method)
    return template.planned(template.repetition({name: x[0] for name, x in numbers.items()}))


class Analysis(NamedTuple):
    """A formula, and the structure of its errors if they have one."""

    formula: Formula
    residual: ResidualFormula | None

    @classmethod
    def read(cls, formula: Any, residual: Any) -> "Analysis":
        return cls(read_formula(formula), read_residual(residual))

    @property
    def text(self) -> str:
        return self.formula.text + (f" with errors {self.residual.text}" if self.residual else "")

    @property
    def columns(self) -> list[str]:
        """The names that the table may be asked for."""
        return [*columns(self.formula, None), *(self.residual.columns if self.residual else ())]

    def without_response(self) -> "Analysis":
        return self._replace(formula=self.formula._replace(responses=()))


@dataclasses.dataclass
class Template:
    """A formula's matrices on the rows of a table, from which designs of any size are made."""

    table: Table
    matrices: Matrices
    method: str

    @classmethod
    def of(cls, table: Table, analysis: Analysis, method: str, usable: Any = None) -> "Template":
        matrices = build_with_residual(analysis.formula, table, usable, analysis.residual)
        return cls(table, hold_unseen_covariances(matrices, table), method)

    @property
    def effects(self) -> dict[str, Sequence[str]]:
        """The names of the rows of each component's covariance matrix."""
        terms, errors = self.matrices.random, self.matrices.residual
        return {x.name: x.effects for x in terms} | {
            "residual": errors.labels() if errors else [""]
        }

    @property
    def predictors(self) -> list[str]:
        """The columns of the fixed effects, the slopes and the visits, as they are spelt."""
        formula, errors = self.matrices.recipe.formula, self.matrices.residual
        others = [x for bar in formula.random for x in bar.effects.variables]
        others += [errors.formula.position] if errors else []
        used = filter(self.table.has, [*formula.predictors(random=False), *names(others)])
        return list(dict.fromkeys(map(self.table.name, used)))

    @property
    def groupings(self) -> dict[str, np.ndarray]:
        """Each row's level of each factor whose rows are correlated."""
        found, errors = (
            {x.factor: x.groups.codes for x in self.matrices.random},
            self.matrices.residual,
        )
        if errors and errors.subjects:
            found[str(errors.formula.subject)] = errors.subjects.codes
        return found

    def codes(self, column: str) -> np.ndarray:
        """Each row's level of a column, numbered from zero in the labels' order."""
        factor = self.table.labels(column, missing=True)
        codes = factor.codes[self.matrices.rows]
        if codes.min() < 0:
            place = self.table.place(self.matrices.rows[codes.argmin()])
            raise InputError(f"Column {quote(column)} is empty on {place}. Give every row a level.")
        return np.unique(codes, return_inverse=True)[1]

    def repetition(self, sizes: Mapping[str, int]) -> Repetition:
        """The rows that give these factors so many levels."""
        for name in sizes:
            if self.table.name(name) in self.predictors:
                raise InputError(
                    f"{quote(name)} is a predictor, so its levels cannot be repeated. Give sizes "
                    "for a grouping factor, or for a column that numbers the rows of each cell."
                )
        factors = {name: self.codes(name) for name in sizes}
        for name, outer in factors.items():
            for inner, codes in self.groupings.items():
                if name not in inner.split(":") and is_nested(codes, outer):
                    self.table.note(
                        f"{quote(inner)} is nested in {quote(name)}, so each new level of "
                        f"{quote(name)} has new levels of it."
                    )
        return Repetition.of(len(self.matrices.rows), factors, sizes)

    def planned(self, repetition: Repetition) -> "PlannedDesign":
        """The design on these rows, if they can identify its model."""
        matrices = repetition.matrices(self.matrices)
        model = mixed_model(matrices, None, self.method)
        return PlannedDesign(model, matrices, self.effects, self.table.notes)


class PlannedDesign:
    """A formula's model on the rows of a planned study.

    Attributes:
        model: the engine's `Mixed`.
        coefficients: the names of its coefficients, as in a report's `fixed`.
        effects: for each component, the names of the rows of its covariance matrix.
        notes: what was skipped or assumed in reading the table.
    """

    def __init__(
        self,
        model: Mixed,
        matrices: Matrices,
        effects: Mapping[str, Sequence[str]],
        notes: Sequence[str],
    ) -> None:
        self.model, self.coefficients = model, matrices.recipe.coefficients
        self.effects, self.notes, self._matrices = dict(effects), list(notes), matrices

    def params(self, coefficients: Any, components: Mapping[str, Any]) -> MixedParams:
        """The model's parameters.

        Args:
            coefficients: values by name, with zero for the others; or all of them in order.
            components: for each random term and for "residual", a variance or a covariance matrix.
        """
        values = read_coefficients(
            coefficients, self.coefficients, np.zeros(len(self.coefficients))
        )
        covariances = read_components(components, self.effects, known_components(self._matrices))
        return MixedParams(values[:, None], covariances)

    def test(self, term: Any, df: str | None = None) -> Any:
        """The test that `mixed` would report, for `jvarcomp.power`, `study` and the like.

        Args:
            term: the name of a fixed term, a coefficient or a random term; a dict of weights on
                the coefficients; or a list of such dicts, which is one F test.
            df: as in `mixed`.
        """
        rows = contrasts(self._matrices, term)
        try:
            if rows is None:
                return self.model.term_test(term)
            return self.model.fixed_test(rows, df=df and str(df).lower())
        except Refusal as error:
            raise InputError(sentence(error)) from error

    def __repr__(self) -> str:
        terms = self._matrices.random
        levels = {x.factor: f"{len(x.groups.levels):,} levels of {x.factor}" for x in terms}
        lines = [
            f"Formula: {self._matrices.recipe.formula.text}",
            ", ".join([f"{len(self.model.fixed):,} rows", *levels.values()]),
            f"Coefficients: {', '.join(self.coefficients)}",
            *(f"Effects of {name}: {', '.join(x)}" for name, x in self.effects.items() if any(x)),
            *(f"- {note}" for note in self.notes),
        ]
        return render.as_text([render.Block("Planned design", None, lines)])


def known_components(matrices: Matrices) -> dict[str, np.ndarray]:
    """Those that need not be stated: the multiple of errors whose variances are given."""
    is_known = matrices.residual and matrices.residual.structure == "known"
    return {"residual": np.ones((1, 1))} if is_known else {}


def contrasts(matrices: Matrices, term: Any) -> np.ndarray | None:
    """The rows of weights (df, coefficients) that `term` tests, or None for a random term."""
    coefficients = matrices.recipe.coefficients
    if isinstance(term, str):
        return _named_contrasts(matrices, term)
    rows = [term] if isinstance(term, Mapping) else term
    if not (isinstance(rows, Sequence) and rows and all(isinstance(x, Mapping) for x in rows)):
        raise InputError(
            "The term must be a name, such as 'arm:week', or a dict of weights on the "
            f"coefficients {listing(coefficients)}."
        )
    zeros = np.zeros(len(coefficients))
    weights = np.array([read_coefficients(x, coefficients, zeros) for x in rows])
    if np.linalg.matrix_rank(weights) < len(weights):
        raise InputError("A contrast is zero, or follows from the others. Leave it out.")
    return weights


def _named_contrasts(matrices: Matrices, name: str) -> np.ndarray | None:
    coefficients, terms = matrices.recipe.coefficients, type_three(matrices)
    singly = dict(zip(coefficients, np.eye(len(coefficients))[:, None], strict=True))
    for label, rows in (*terms.items(), *singly.items()):
        if sorted(label.split(":")) != sorted(x.strip() for x in name.split(":")):
            continue
        if not len(rows):
            raise InputError(
                f"No test of {quote(name)} is free of the factors' coding, as some of their "
                "combinations have no rows. Give a dict of weights on the coefficients."
            )
        return rows
    random = [term.name for term in matrices.random]
    if name not in random:
        raise unknown(name, "a term", dict.fromkeys([*terms, *coefficients, *random]))
    return None
