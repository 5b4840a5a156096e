"""The columns, constants and operators of a formula's variables, computed from a table."""

import abc
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.formula.coding import Categories, Numbers
from jvarcomp.analyze.formula.syntax import Node
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"%%": np.mod, "%/%": np.floor_divide},
}
_LOGICAL: dict[str, Callable[..., Any]] = {
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, ">": operator.gt},
    **{"<=": operator.le, ">=": operator.ge},
    **{"&": np.logical_and, "|": np.logical_or, "!": np.logical_not},
}
_CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "T": 1.0, "True": 1.0, "FALSE": 0.0, "F": 0.0, "False": 0.0}
TRUTHS = ("FALSE", "TRUE")


class Memory(NamedTuple):
    """What the fitted table showed, which holds for new data too.

    Attributes:
        numeric: whether each column had numbers.
        labels: the columns that were read as labels, and whether NA was one of them.
        learnt: what each call found, such as a mean or a spline's knots.
    """

    numeric: dict[str, bool]
    labels: dict[str, bool]
    learnt: dict[Node, Any]


class Expressions(abc.ABC):
    """Evaluates nodes on every row of a table. A missing value stays missing."""

    def __init__(
        self, table: Table, memory: Memory | None = None, responses: Sequence[Node] = ()
    ) -> None:
        self.table, self.memory = table, memory or Memory({}, {}, {})
        measured = {x.value for node in responses for x in node.walk()}
        self._numbers = functools.cache(lambda name: table.numbers(name, name not in measured))
        self._read_labels = functools.cache(table.labels)
        self._needed: Any = True  # the rows on which a value must exist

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
        if isinstance(value, Categories) and value.levels == TRUTHS:
            return np.where(value.codes < 0, np.nan, value.codes)
        if isinstance(value, Numbers) and len(value.suffixes) == 1:
            return value.values[:, 0]
        if isinstance(value, Numbers | Categories):
            raise node.error("a single column of numbers is needed here.")
        return value

    def categories(self, node: Node, groups: bool = False) -> Categories:
        """A label for each row. They are `groups` if they stand after a bar."""
        if node.kind == "name":
            return Categories(*self._labels(node.value, groups)[1:])
        value = self(node)
        if isinstance(value, Categories):
            return value
        values = self.numbers(node)
        distinct = np.unique(values[~np.isnan(values)])
        codes = np.where(np.isnan(values), -1, np.searchsorted(distinct, values))
        labels, merged = np.unique([f"{x + 0:.15g}" for x in distinct], return_inverse=True)
        found = Categories(np.append(merged, -1)[codes], tuple(map(str, labels)))
        return found.with_levels(sorted(found.levels, key=float))

    def _labels(self, name: str, groups: bool = False) -> Factor:
        if name not in self.memory.labels:
            self.memory.labels[name] = self.table.has_label_na(name, groups)
        return self._read_labels(name, True, self.memory.labels[name])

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
            return functools.reduce(Categories.crossed, map(self.categories, operands))
        if sign == "%in%" or (sign in ("==", "!=") and "text" in (x.kind for x in operands)):
            column, wanted = sorted(operands, key=lambda x: x.kind == "text")
            found = self.categories(column)
            chosen = np.isin(found.codes, found.places(self._literals(wanted))) & ~found.missing
            unknown = found.missing & (sign != "%in%")  # As in R, no set has a missing value.
            return Categories(np.where(unknown, -1, chosen != (sign == "!=")), TRUTHS)
        values = [self.numbers(operand) for operand in operands]
        if sign in _ARITHMETIC:
            return self._compute(node, _ARITHMETIC[sign], *[0.0] * (len(values) == 1), *values)
        if sign not in _LOGICAL or np.ndim(sum(values)) == 0:
            raise node.error("this cannot be computed from the columns. Remove it.")
        unknown = np.isnan(sum(values))
        if sign in ("&", "|"):  # As in R, one side may settle it though the other is missing.
            for side in values:
                unknown = unknown & (np.isnan(side) | ((side != 0) == (sign == "&")))
        return Categories(np.where(unknown, -1, _LOGICAL[sign](*values)), TRUTHS)

    def _compute(self, node: Node, function: Callable[..., Any], *values: Any) -> Any:
        """R would drop a row whose logarithm does not exist, as if it were missing."""
        with np.errstate(all="ignore"):
            result, missing = function(*values), functools.reduce(np.add, map(np.isnan, values))
        if np.any(bad := ~np.isfinite(result) & ~missing & self._needed):
            place = f" on {self.table.place(int(np.argmax(bad)))}" * np.ndim(bad)
            raise InputError(
                f"{quote(node)} is not a finite number{place}. Correct the value, leave its cell "
                "empty, or change the formula."
            )
        return np.where(missing | ~np.isfinite(result), np.nan, result)

    @abc.abstractmethod
    def _call(self, node: Node) -> Any:
        """The value of a function."""

    def _learn(self, node: Node, x: Node, lesson: Callable[[np.ndarray], Any]) -> Any:
        """What `lesson` made of the values of `x` in the fitted table."""
        if node not in self.memory.learnt:
            values = np.atleast_1d(self.numbers(x))
            if len(np.unique(values := values[~np.isnan(values)])) < 2:
                raise node.error(f"{quote(x)} does not vary. Leave it out.")
            self.memory.learnt[node] = lesson(values)
        return self.memory.learnt[node]

    def _constant(self, node: Node) -> float:
        if is_truth(node):  # even if there is a column called T
            return _CONSTANTS[node.value]
        if np.ndim(value := self.numbers(node)):
            raise node.error("a single number is needed here.")
        return float(value)

    def _constants(self, node: Node) -> np.ndarray:
        """One number, or several as `c(1, 5, Inf)`."""
        if node.is_call("c"):
            return np.array([x for operand in node.operands for x in self._constants(operand)])
        if node.is_operator("-") and len(node.operands) == 1:
            return -self._constants(node.operands[0])
        return np.array([np.inf if node == Node("name", "Inf") else self._constant(node)])

    def _flag(self, node: Node | None, default: bool = False) -> bool:
        return default if node is None else bool(self._constant(node))

    def _literals(self, node: Node) -> list[str]:
        if node.is_call("c"):
            return [text for operand in node.operands for text in self._literals(operand)]
        return [node.value if node.kind == "text" else f"{self._constant(node):.15g}"]

    def _times(self, node: Node) -> np.ndarray:
        """Dates or durations as the fitted table counted them: new data has another origin."""
        labels, times = self._labels(node.value), self.memory.learnt[node]
        if new := [level for level in labels.levels if level not in times]:
            raise node.error(
                f"the fitted table has no time {listing(new)}. Give new times as numbers, counted "
                "as the report's notes say."
            )
        return np.array([*map(times.get, labels.levels), np.nan])[labels.codes]


def is_truth(node: Node) -> bool:
    return node.kind == "name" and node.value in _CONSTANTS and node.value != "pi"
