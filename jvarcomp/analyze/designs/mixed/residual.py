"""`residual=`: its text and a table to the structure of the errors, in the user's labels."""

import functools
import re
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.designs.mixed.grid import unknown
from jvarcomp.analyze.formula import Formula, Matrices, Recipe, build
from jvarcomp.analyze.formula.coding import Categories
from jvarcomp.analyze.formula.syntax import Node, parse
from jvarcomp.analyze.formula.terms import names
from jvarcomp.analyze.formula.variables import Variables
from jvarcomp.analyze.options import sentence
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import counted, listing, option, quote
from jvarcomp.mixed import PatternError, Residual
from jvarcomp.mixed.residual import OVER_VISITS

_EXAMPLES = {name: f"{name}(visit | id)" for name in OVER_VISITS}
_EXAMPLES |= {"exp": "exp(time | id)", "diag": "diag(site)", "known": "known(variance)"}
_IN_ORDER = "ar1", "ar1h", "toep", "toeph"


class ResidualFormula(NamedTuple):
    """Such as `us(visit | arm / id)`: the `position` is the visit, time, level or variance."""

    text: str
    structure: str
    position: Node
    subject: Node | None = None
    arm: Node | None = None

    @property
    def columns(self) -> list[str]:
        return names(x for x in (self.position, self.subject, self.arm) if x is not None)


class ErrorStructure(NamedTuple):
    """A `ResidualFormula` on some rows. `positions` are numbers for "exp" and "known"."""

    formula: ResidualFormula
    positions: Categories | np.ndarray
    subjects: Categories | None
    arms: Categories | None

    @property
    def structure(self) -> str:
        return self.formula.structure

    def take(self, rows: np.ndarray) -> "ErrorStructure":
        """On these rows, with only the levels that they have."""
        columns: list[Any] = [self.positions, self.subjects, self.arms]
        for index, column in enumerate(columns):
            if column is not None:
                is_factor = isinstance(column, Categories)
                columns[index] = column.take(rows).used() if is_factor else column[rows]
        return ErrorStructure(self.formula, *columns)

    def residual(self) -> Residual:
        """The engine's."""
        codes = (x.codes if isinstance(x, Categories) else x for x in self[1:])
        return Residual(self.structure, *codes)  # type: ignore[arg-type]

    def labels(self) -> list[str]:
        """One for each row of the component "residual"."""
        name = str(self.formula.position)
        if isinstance(self.positions, Categories):
            own = list(self.positions.levels)
        else:
            own = [name] if self.structure == "known" else [name, f"{name} + {self.lag():.6g}"]
        return own if self.arms is None else [f"{x}: {y}" for x in self.arms.levels for y in own]

    def lag(self) -> float:
        """For "exp", the time between the two errors whose covariance is the component."""
        return self.residual().lag

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's variance: its place on the component's diagonal, and what multiplies it."""
        positions = self.positions
        arms = 0 if self.arms is None else self.arms.codes
        if isinstance(positions, Categories):
            return arms * len(positions.levels) + positions.codes, np.ones(len(positions.codes))
        places = np.zeros(len(positions), int) + 2 * arms
        return places, positions if self.structure == "known" else np.ones(len(positions))

    def new_variances(self, table: Table, recipe: Recipe, component: np.ndarray) -> np.ndarray:
        """The variance of each row's error in a new table, or NaN where a label is missing."""
        variables, formula = Variables(table, recipe.memory), self.formula

        def codes(node: Node, fitted: Categories) -> np.ndarray:
            own = variables.categories(node)
            found = own.with_levels(fitted.levels)
            if (is_new := found.missing & ~own.missing).any():
                level = own.levels[own.codes[is_new.argmax()]]
                raise unknown(level, f"a level of {quote(node)} that has a variance", fitted.levels)
            return found.codes

        if self.structure == "known":
            return variables.numbers(formula.position) * np.ones(len(table))
        arms, places = np.zeros((2, len(table)), int)
        if formula.arm is not None and self.arms is not None:
            arms = codes(formula.arm, self.arms)
        if isinstance(self.positions, Categories) and self.structure not in ("cs", "ar1", "toep"):
            places = codes(formula.position, self.positions)
        by_arm = np.diagonal(component).reshape(len(self.arms.levels) if self.arms else 1, -1)
        return np.where((arms < 0) | (places < 0), np.nan, by_arm[arms, places])

    def explain(self, error: PatternError, observed: np.ndarray) -> str:
        """The engine's refusal, in the user's labels. `observed` is a mask of the rows."""

        def spelt(column: Any) -> Any:
            """A leading number keeps the levels in their order."""
            if not isinstance(column, Categories):
                return column
            labels = [f"{i}\x1f{quote(level)}" for i, level in enumerate(column.levels)]
            return np.array(labels)[column.codes]

        try:
            error = Residual(self.structure, *map(spelt, self[1:])).unseen(observed) or error
        except PatternError as refusal:
            error = refusal
        return sentence(f"in {self.formula.text}, " + re.sub(r"\d+\x1f", "", str(error)))


def read_residual(text: Any) -> ResidualFormula | None:
    """Parse the text of `residual=`, if there is one."""
    if text is None:
        return None
    if not isinstance(text, str):
        raise InputError("residual must be text, such as 'us(visit | id)'.")
    tree = parse(text := text.strip().removeprefix("~").strip())
    if tree.kind != "call":
        raise tree.error(f"name a structure for the errors: {', '.join(_EXAMPLES.values())}.")
    name = "exp" if tree.value == "sp_exp" else tree.value
    if name not in _EXAMPLES:
        raise unknown(name, "a structure for the errors", _EXAMPLES)
    wrong = tree.error(f"write it as {_EXAMPLES[name]}.")
    if len(tree.operands) != 1:
        raise wrong
    position, subject, arm = tree.operands[0], None, None
    if position.is_operator("|") and name not in ("diag", "known"):
        position, subject = position.operands
        if subject.is_operator("/"):
            arm, subject = subject.operands
    if position.is_operator("+") and str(position.operands[0]) == "0":  # as in a random term
        position = position.operands[-1]
    factors = [subject, arm, *[position] * (name not in ("exp", "known"))]
    if position.is_operator("|", "||") or not all(map(_is_factor, filter(None, factors))):
        raise wrong
    if subject is None and name in ("us", "cs", "csh", "ar1h", "toeph"):  # One series is too few.
        raise wrong
    return ResidualFormula(text, name, position, subject, arm)


def build_with_residual(
    formula: Formula, table: Table, usable: np.ndarray | None, residual: ResidualFormula | None
) -> Matrices:
    """As `build`, without the rows that lack a column of the `residual`, and with its structure."""
    if residual is None:
        return build(formula, table, usable)
    if len(formula.responses) > 1:
        raise InputError(
            "A structure for the errors needs one response. Fit them one at a time, or put each "
            "value on a row of its own."
        )
    variables = Variables(table, responses=formula.responses)
    positions = _positions(residual, variables)
    subjects, arms = (
        None if x is None else variables.categories(x) for x in (residual.subject, residual.arm)
    )
    columns = [x for x in (positions, subjects, arms) if x is not None]
    gaps = (x.missing if isinstance(x, Categories) else np.isnan(x) for x in columns)
    usable = np.ones(len(table), bool) if usable is None else usable
    if (lacking := usable & functools.reduce(np.logical_or, gaps)).any():
        if (lacking == usable).all():
            raise InputError(
                f"Every row lacks a value for {quote(residual.text)}. Check its columns."
            )
        table.note(
            f"Dropped {counted(lacking.sum(), 'row')} with no value for {quote(residual.text)} "
            f"(the first is {table.place(int(lacking.argmax()))})."
        )
    matrices = build(formula, table, usable & ~lacking)
    errors = _within_arms(ErrorStructure(residual, positions, subjects, arms).take(matrices.rows))
    if residual.structure == "known" and (is_wrong := np.asarray(errors.positions) <= 0).any():
        raise InputError(
            f"The known variance on {table.place(matrices.rows[is_wrong.argmax()])} is not "
            "positive. Correct it, or leave the cell empty to drop the row."
        )
    if residual.structure in _IN_ORDER and isinstance(positions, Categories):
        table.note(_on_spacing(errors, positions.levels))
    return matrices._replace(residual=errors)


def _is_factor(node: Node) -> bool:
    return node.kind in ("name", "call") or node.is_operator(":", "(")


def _positions(residual: ResidualFormula, variables: Variables) -> Categories | np.ndarray:
    if residual.structure not in ("exp", "known"):
        return variables.categories(residual.position)
    return variables.numbers(residual.position) * np.ones(len(variables.table))


def _within_arms(errors: ErrorStructure) -> ErrorStructure:
    """Subjects may be numbered afresh in each arm. That shows when one is twice at a position."""
    _, positions, subjects, arms = errors
    if arms is None or subjects is None:
        return errors
    places = positions.codes if isinstance(positions, Categories) else positions
    pairs = len(np.unique(np.c_[subjects.codes, places], axis=0))
    triples = len(np.unique(np.c_[arms.codes, subjects.codes, places], axis=0))
    return errors._replace(subjects=arms.crossed(subjects)) if triples > pairs else errors


def _on_spacing(errors: ErrorStructure, all_visits: tuple[str, ...]) -> str:
    """The order that the structure assumes, and any sign that the visits are not evenly spaced."""
    assert isinstance(errors.positions, Categories)
    visits, formula = errors.positions.levels, errors.formula
    note = f"{formula.structure} takes the visits as evenly spaced, in the order {listing(visits)}."
    numbers = [re.findall(r"-?\d+(?:\.\d+)?", x) for x in visits]
    if all(len(x) == 1 for x in numbers):
        is_even = np.allclose(np.diff(np.array(numbers, float)[:, 0], 2), 0, atol=1e-9)
    else:
        note += f" To change that, list them all, as in {option('order', ['pre', 'mid', 'post'])}."
        is_even = np.ptp([all_visits.index(x) for x in visits]) < len(visits)
    cure = f"exp(time | {formula.subject})" if formula.subject else "exp(time)"
    return note if is_even else f"{note} They are not: {cure} takes any times, as numbers."
