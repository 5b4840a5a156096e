"""A formula's variables, such as `log(dose)` or `factor(week)`, computed from a table.

Only the functions listed here exist. What they learn from the fitted table (a mean, a
polynomial's recurrence, a factor's levels) is remembered, and used again on new data.
"""

import difflib
import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.formula.coding import (
    CODINGS,
    Categories,
    Numbers,
    evaluate_polynomials,
    fit_polynomials,
)
from jvarcomp.analyze.formula.syntax import Node
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote

MOST_DEGREE = 25

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"%%": np.mod, "%/%": np.floor_divide},
}
_LOGICAL: dict[str, Callable[..., Any]] = {
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, ">": operator.gt},
    **{"<=": operator.le, ">=": operator.ge},
    **{"&": np.logical_and, "|": np.logical_or, "!": np.logical_not},
}
_ELEMENTARY = ("sqrt", "exp", "log2", "log10", "log1p", "abs", "sin", "cos", "floor")
_CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "T": 1.0, "True": 1.0, "FALSE": 0.0, "F": 0.0, "False": 0.0}
_TRUTHS = ("FALSE", "TRUE")


class Memory(NamedTuple):
    """Whether each column was `numeric`, which were read as `labels`, and what calls `learnt`."""

    numeric: dict[str, bool]
    labels: set[str]
    learnt: dict[Node, Any]


class Variables:
    """Evaluates nodes on every row of a table. A missing value stays missing."""

    def __init__(
        self, table: Table, memory: Memory | None = None, responses: Sequence[Node] = ()
    ) -> None:
        self.table, self.memory = table, memory or Memory({}, set(), {})
        measured = {x.value for node in responses for x in node.walk()}
        self._numbers = functools.cache(lambda name: table.numbers(name, name not in measured))
        self._labels = functools.cache(functools.partial(table.labels, missing=True))

    def __call__(self, node: Node) -> Numbers | Categories:
        """A variable of the model."""
        value = self._value(node)
        if isinstance(value, Numbers | Categories):
            return value
        if np.ndim(value) == 0:
            raise node.error("this is a constant. Use a column.")
        return Numbers(value[:, None], ("",))

    def numbers(self, node: Node) -> np.ndarray:
        """One number a row, or one for all. True and false are 1 and 0."""
        if node.kind == "name" and not self._is_constant(node):
            if node in self.memory.learnt and not self.table.is_numeric(node.value):
                return self._times(node)
            self.memory.numeric.setdefault(node.value, True)
            return self._numbers(node.value)
        value = self._value(node)
        if isinstance(value, Categories) and value.levels == _TRUTHS:
            return np.where(value.codes < 0, np.nan, value.codes)
        if isinstance(value, Numbers | Categories):
            raise node.error("a single column of numbers is needed here.")
        return value

    def categories(self, node: Node) -> Categories:
        """A label for each row."""
        if node.kind == "name":
            self.memory.labels.add(node.value)
            return Categories(*self._labels(node.value)[1:])
        value = self(node)
        if isinstance(value, Categories):
            return value
        values = self.numbers(node)
        distinct = np.unique(values[~np.isnan(values)])
        codes = np.where(np.isnan(values), -1, np.searchsorted(distinct, values))
        labels, merged = np.unique([f"{x + 0:.15g}" for x in distinct], return_inverse=True)
        found = Categories(np.append(merged, -1)[codes], tuple(map(str, labels)))
        return found.with_levels(sorted(found.levels, key=float))

    def _is_constant(self, node: Node) -> bool:
        return node.value in _CONSTANTS and not self.table.has(node.value)

    def _value(self, node: Node) -> Any:
        if node.kind == "number":
            return np.float64(node.value)
        if node.kind == "name":
            if self._is_constant(node):
                return np.float64(_CONSTANTS[node.value])
            if node.value not in self.memory.numeric:
                self.memory.numeric[node.value] = self.table.is_numeric(node.value)
            return (self.numbers if self.memory.numeric[node.value] else self.categories)(node)
        if node.kind == "call":
            return self._call(node)
        if node.kind == "operator":
            return self._operator(node)
        if node.kind == "keyword":
            raise node.error(f"this cannot be named. Remove {node.value} =.")
        raise node.error("text cannot stand here. Put a column's name between backticks.")

    def _operator(self, node: Node) -> Any:
        sign, operands = node.value, node.operands
        if sign == "(":
            return self._value(operands[0])
        if sign == ":":
            return self._interaction(node, *operands)
        if sign == "%in%" or (sign in ("==", "!=") and "text" in (x.kind for x in operands)):
            column, wanted = sorted(operands, key=lambda x: x.kind == "text")
            found = self.categories(column)
            chosen = np.isin(found.codes, found.places(self._literals(wanted)))
            return Categories(np.where(found.codes < 0, -1, chosen != (sign == "!=")), _TRUTHS)
        values = [self.numbers(operand) for operand in operands]
        if sign in _ARITHMETIC:
            return self._compute(node, _ARITHMETIC[sign], *[0.0] * (len(values) == 1), *values)
        if sign not in _LOGICAL or np.ndim(sum(values)) == 0:
            raise node.error("this cannot be computed from the columns. Remove it.")
        return Categories(np.where(np.isnan(sum(values)), -1, _LOGICAL[sign](*values)), _TRUTHS)

    def _compute(self, node: Node, function: Callable[..., Any], *values: Any) -> Any:
        """R would drop a row whose logarithm does not exist, as if it were missing."""
        with np.errstate(all="ignore"):
            result, missing = function(*values), functools.reduce(np.add, map(np.isnan, values))
        if np.any(bad := ~np.isfinite(result) & ~missing):
            place = f" on {self.table.place(int(np.argmax(bad)))}" * np.ndim(bad)
            raise InputError(
                f"{quote(node)} is not a finite number{place}. Correct the value, leave its cell "
                "empty, or change the formula."
            )
        return np.where(missing, np.nan, result)

    def _call(self, node: Node) -> Any:
        if node.value not in _FUNCTIONS:
            near = difflib.get_close_matches(
                node.value.removeprefix("np."), _FUNCTIONS, n=1, cutoff=0.7
            )
            hint = f" Did you mean {near[0]}?" if near else ""
            raise node.error(
                f"there is no function {quote(node.value)}.{hint} Compute the column beforehand, "
                f"or use one of {', '.join(_FUNCTIONS)}."
            )
        function = _FUNCTIONS[node.value]
        plain = [x for x in node.operands if x.kind != "keyword"]
        named = {x.value: x.operands[0] for x in node.operands if x.kind == "keyword"}
        try:
            inspect.signature(function).bind(self, node, *plain, **named)
        except TypeError:
            taken = ", ".join(list(inspect.signature(function).parameters)[2:])
            raise node.error(f"the arguments of {node.value} are ({taken}).") from None
        return function(self, node, *plain, **named)

    def _learn(self, node: Node, x: Node, lesson: Callable[[np.ndarray], Any]) -> Any:
        """What `lesson` made of the values of `x` in the fitted table."""
        if node not in self.memory.learnt:
            values = np.atleast_1d(self.numbers(x))
            if len(np.unique(values := values[~np.isnan(values)])) < 2:
                raise node.error(f"{quote(x)} does not vary. Leave it out.")
            self.memory.learnt[node] = lesson(values)
        return self.memory.learnt[node]

    def _constant(self, node: Node) -> float:
        if _is_truth(node):  # even if there is a column called T
            return _CONSTANTS[node.value]
        if np.ndim(value := self.numbers(node)):
            raise node.error("a single number is needed here.")
        return float(value)

    def _literals(self, node: Node) -> list[str]:
        if node.is_call("c"):
            return [text for operand in node.operands for text in self._literals(operand)]
        return [node.value if node.kind == "text" else f"{self._constant(node):.15g}"]

    def _identity(self, node: Node, x: Node) -> Any:
        return self._value(x)

    def _as_numeric(self, node: Node, x: Node) -> Any:
        is_column = x.kind == "name" and not self._is_constant(x)
        if is_column and x not in self.memory.learnt and not self.table.is_numeric(x.value):
            try:
                return self.numbers(x)  # true and false, or a categorical of numbers
            except InputError:
                labels = self._labels(x.value)
                self.memory.numeric[x.value] = False
                times = self.table.times_of(labels)
                self.memory.learnt[x] = dict(zip(labels.levels, times, strict=True))
        return self.numbers(x)

    def _times(self, node: Node) -> np.ndarray:
        """Dates or durations as the fitted table counted them: new data has another origin."""
        labels, times = self._labels(node.value), self.memory.learnt[node]
        if new := [level for level in labels.levels if level not in times]:
            raise node.error(
                f"the fitted table has no time {listing(new)}. Give new times as numbers, counted "
                "as the report's notes say."
            )
        return np.array([*map(times.get, labels.levels), np.nan])[labels.codes]

    def _elementary(self, node: Node, x: Node) -> Any:
        return self._compute(node, getattr(np, node.value), self.numbers(x))

    def _log(self, node: Node, x: Node, base: Node | None = None) -> Any:
        below = np.e if base is None else self._constant(base)
        return self._compute(node, lambda x: np.log(x) / np.log(below), self.numbers(x))

    def _mean(self, node: Node, x: Node) -> Any:
        return self._learn(node, x, np.mean)

    def _sd(self, node: Node, x: Node) -> Any:
        return self._learn(node, x, functools.partial(np.std, ddof=1))

    def _scale(
        self, node: Node, x: Node, center: Node | None = None, scale: Node | None = None
    ) -> Any:
        def choose(argument: Node | None, usual: float, neutral: float) -> float:
            if argument is None:
                return usual
            value = self._constant(argument)
            return (usual if value else neutral) if _is_truth(argument) else value

        def lesson(values: np.ndarray) -> tuple[float, float]:
            middle = choose(center, values.mean(), 0)
            spread = np.sqrt(np.sum((values - middle) ** 2) / (len(values) - 1))
            return middle, choose(scale, spread, 1)

        middle, spread = self._learn(node, x, lesson)
        return self._compute(node, lambda x: (x - middle) / spread, self.numbers(x))

    def _poly(
        self, node: Node, x: Node, degree: Node | None = None, raw: Node | None = None
    ) -> Numbers:
        if (top := 1 if degree is None else self._constant(degree)) not in range(1, MOST_DEGREE):
            raise node.error(f"the degree must be a whole number from 1 to {MOST_DEGREE - 1}.")
        powers, values = range(1, int(top) + 1), self.numbers(x)

        def lesson(values: np.ndarray) -> Any:
            if (count := len(np.unique(values))) <= top:
                raise node.error(f"{quote(x)} has {count} different values. Lower the degree.")
            return fit_polynomials(values, int(top))

        recurrence = self._learn(node, x, lesson)
        if raw is not None and self._constant(raw):
            columns = np.column_stack([self._compute(node, np.power, values, k) for k in powers])
        else:
            columns = evaluate_polynomials(values, recurrence)
        return Numbers(columns, tuple(map(str, powers)) if top > 1 else ("",))

    def _factor(self, node: Node, x: Node, levels: Node | None = None) -> Categories:
        found = self.categories(x)
        if levels is not None:
            places = [place for place in found.places(self._literals(levels)) if place >= 0]
            if others := [name for i, name in enumerate(found.levels) if i not in places]:
                raise levels.error(f"{quote(x)} also has {listing(others)}. List every level.")
            found = found.with_levels([found.levels[i] for i in dict.fromkeys(places)])
        return found._replace(coding="poly") if node.value.endswith("ordered") else found

    def _contrasts(self, node: Node, x: Node, contr: Node | None = None) -> Categories:
        coding = "treatment" if contr is None else contr.value.removeprefix("contr.").lower()
        if contr is not None and (coding not in CODINGS or contr.operands):
            raise contr.error(
                f"the contrasts are {', '.join(CODINGS)}. For another reference level, write "
                f"relevel({x}, 'name')."
            )
        return self.categories(x)._replace(coding=coding)

    def _relevel(self, node: Node, x: Node, ref: Node) -> Categories:
        found = self.categories(x)
        if node in self.memory.learnt:  # New data need not have that level.
            return found
        if len(places := found.places(self._literals(ref))) != 1 or places[0] < 0:
            raise ref.error(f"name one of the levels of {quote(x)}: {listing(found.levels)}.")
        first = self.memory.learnt[node] = found.levels[places[0]]
        return found.with_levels(sorted(found.levels, key=lambda level: level != first))

    def _interaction(self, node: Node, first: Node, *others: Node) -> Categories:
        return functools.reduce(Categories.crossed, map(self.categories, (first, *others)))


def _is_truth(node: Node) -> bool:
    return node.kind == "name" and node.value in _CONSTANTS and node.value != "pi"


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": Variables._identity,
    "log": Variables._log,
    **dict.fromkeys(_ELEMENTARY, Variables._elementary),
    "mean": Variables._mean,
    "sd": Variables._sd,
    "scale": Variables._scale,
    "poly": Variables._poly,
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered"), Variables._factor),
    "C": Variables._contrasts,
    "relevel": Variables._relevel,
    "interaction": Variables._interaction,
    **dict.fromkeys(("as.numeric", "offset"), Variables._as_numeric),
}
