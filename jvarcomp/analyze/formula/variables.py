"""A formula's variables, such as `log(dose)` or `ns(week, 3)`, computed from a table.

Only the functions listed here exist. What they learn from the fitted table (a mean, a
spline's knots, a factor's levels) is remembered, and used again on new data.
"""

import difflib
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jvarcomp.analyze.formula.coding import (
    CODINGS,
    Categories,
    Numbers,
    evaluate_polynomials,
    fit_polynomials,
)
from jvarcomp.analyze.formula.expressions import TRUTHS, Expressions, is_truth
from jvarcomp.analyze.formula.splines import Knots, b_splines, natural_splines
from jvarcomp.analyze.formula.syntax import Node
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import counted, listing, quote

MOST_DEGREE, MOST_PIECES = 24, 200

_ELEMENTARY = ("sqrt", "exp", "log2", "log10", "log1p", "abs", "sin", "cos", "floor")


class Variables(Expressions):
    """Expressions that may call functions. Each method's arguments are those of R's function."""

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
        keywords = (x for x in node.operands if x.kind == "keyword")
        named = {x.value.lower().replace(".", "_"): x.operands[0] for x in keywords}
        try:
            inspect.signature(function).bind(self, node, *plain, **named)
        except TypeError:
            taken = ", ".join(list(inspect.signature(function).parameters)[2:]).replace("_", ".")
            raise node.error(f"the arguments of {node.value} are ({taken}).") from None
        return function(self, node, *plain, **named)

    def _identity(self, node: Node, x: Node) -> Any:
        return self._value(x)

    def _as_numeric(self, node: Node, x: Node) -> Any:
        if x.is_call("factor", "as.factor", "ordered", "as.ordered", "cut"):  # R's codes
            codes = self._fitted_levels(node, x).codes
            return np.where(codes < 0, np.nan, codes + 1)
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
            return (usual if value else neutral) if is_truth(argument) else value

        def lesson(values: np.ndarray) -> tuple[float, float]:
            middle = choose(center, values.mean(), 0)
            spread = np.sqrt(np.sum((values - middle) ** 2) / (len(values) - 1))
            return middle, choose(scale, spread, 1)

        middle, spread = self._learn(node, x, lesson)
        return self._compute(node, lambda x: (x - middle) / spread, self.numbers(x))

    def _poly(
        self, node: Node, x: Node, degree: Node | None = None, raw: Node | None = None
    ) -> Numbers:
        top = 1 if degree is None else self._count(degree, "the degree", 1, MOST_DEGREE)
        powers, values = range(1, top + 1), self.numbers(x)

        def lesson(values: np.ndarray) -> Any:
            if (count := len(np.unique(values))) <= top:
                raise node.error(f"{quote(x)} has {count} different values. Lower the degree.")
            return fit_polynomials(values, top)

        recurrence = self._learn(node, x, lesson)
        if self._flag(raw):
            columns = np.column_stack([self._compute(node, np.power, values, k) for k in powers])
        else:
            columns = evaluate_polynomials(values, recurrence)
        return _numbered(columns)

    def _ns(
        self,
        node: Node,
        x: Node,
        df: Node | None = None,
        knots: Node | None = None,
        intercept: Node | None = None,
        boundary_knots: Node | None = None,
    ) -> Numbers:
        found = self._knots(node, x, df, knots, boundary_knots, 1 + self._flag(intercept))
        return _numbered(natural_splines(self.numbers(x), found, self._flag(intercept)))

    def _bs(
        self,
        node: Node,
        x: Node,
        df: Node | None = None,
        knots: Node | None = None,
        degree: Node | None = None,
        intercept: Node | None = None,
        boundary_knots: Node | None = None,
    ) -> Numbers:
        top = 3 if degree is None else self._count(degree, "the degree", 1, MOST_DEGREE)
        found = self._knots(node, x, df, knots, boundary_knots, top + self._flag(intercept))
        return _numbered(b_splines(self.numbers(x), found, top, self._flag(intercept)))

    def _knots(
        self,
        node: Node,
        x: Node,
        df: Node | None,
        knots: Node | None,
        ends: Node | None,
        least: int,
    ) -> Knots:
        """Those given, or quantiles that add up to `df` columns. With none there are `least`."""

        def lesson(values: np.ndarray) -> Knots:
            limits = np.sort(
                [values.min(), values.max()] if ends is None else self._constants(ends)
            )
            if len(limits) != 2 or not 0 < np.ptp(limits) < np.inf:
                raise node.error("Boundary.knots are two different numbers, as in c(0, 10).")
            low, high = limits
            if knots is not None:
                inner = np.sort(self._constants(knots))
            else:
                count = 0 if df is None else self._count(df, "df", least, MOST_PIECES) - least
                if not len(within := values[(low <= values) & (values <= high)]):
                    raise node.error(f"{quote(x)} has no value between the Boundary.knots.")
                inner = np.quantile(within, np.linspace(0, 1, count + 2)[1:-1])
            if ((inner <= low) | (inner >= high)).any():
                places = ", ".join(f"{knot:g}" for knot in inner[:12])
                raise node.error(
                    f"the knots are at {places}, and must lie strictly between {low:g} and "
                    f"{high:g}. Lower df, or give other knots."
                )
            return Knots(inner, low, high)

        return self._learn(node, x, lesson)

    def _cut(
        self,
        node: Node,
        x: Node,
        breaks: Node,
        labels: Node | None = None,
        include_lowest: Node | None = None,
        right: Node | None = None,
    ) -> Categories:
        def lesson(values: np.ndarray) -> np.ndarray:
            if len(given := np.sort(self._constants(breaks))) != 1:
                return given
            count = self._count(breaks, "the number of intervals", 2, MOST_PIECES)
            edges = np.linspace(values.min(), values.max(), count + 1)
            return edges + np.ptp(values) / 1000 * np.r_[-1, np.zeros(count - 1), 1]

        edges, values = self._learn(node, x, lesson), self.numbers(x)
        if len(edges) < 2 or (edges[1:] == edges[:-1]).any():
            raise breaks.error("the breaks must all differ. Give each once.")
        closed_right, closed_ends = self._flag(right, True), self._flag(include_lowest)
        count = len(edges) - 1
        levels = self._literals(labels) if labels else _intervals(edges, closed_right, closed_ends)
        if len(set(levels)) != len(levels) or len(levels) != count:
            raise node.error(f"give {count} different labels, one for each interval.")
        codes = np.searchsorted(edges, values, "left" if closed_right else "right") - 1
        if closed_ends:
            codes[values == edges[0]], codes[values == edges[-1]] = 0, count - 1
        codes = np.where(codes < count, codes, -1)
        if (outside := (codes < 0) & ~np.isnan(values)).any():
            self.table.note(
                f"As in R, {quote(node)} is missing on {counted(outside.sum(), 'row')} outside its "
                f"breaks (the first is {self.table.place(int(outside.argmax()))}). To keep them, "
                "widen the breaks or write include.lowest = TRUE."
            )
        return Categories(codes, tuple(levels))

    def _extreme(self, node: Node, x: Node, *others: Node, na_rm: Node | None = None) -> Any:
        usual, skipping = (np.minimum, np.fmin) if node.value == "pmin" else (np.maximum, np.fmax)
        values = map(self.numbers, (x, *others))
        return functools.reduce(skipping if self._flag(na_rm) else usual, values)

    def _ifelse(self, node: Node, test: Node, yes: Node, no: Node) -> Any:
        truth = self.numbers(test) + np.zeros(len(self.table))
        sides = [np.abs(truth) > 0, truth == 0]
        one, other = map(self._choice, (yes, no), sides)
        if isinstance(one, Categories) != isinstance(other, Categories):
            raise node.error("one choice is a label and the other a number. Make them alike.")
        if not isinstance(one, Categories):
            return np.select(sides, [one, other], np.nan)
        levels = sorted({*one.levels, *other.levels}, key=lambda x: (x.lower(), x))
        codes = [x.with_levels(levels).codes for x in (one, other)]
        return Categories(np.select(sides, codes, -1), tuple(levels))

    def _choice(self, node: Node, rows: np.ndarray) -> Any:
        """Labels or numbers that need exist only on these rows, as in ifelse(x > 0, log(x), 0)."""
        if node.kind == "text":
            return Categories(np.zeros(len(rows), int), (node.value,))
        needed, self._needed = self._needed, self._needed & rows
        try:
            value = self._value(node)
            is_labels = isinstance(value, Categories) and value.levels != TRUTHS
            return value if is_labels or isinstance(value, np.ndarray) else self.numbers(node)
        finally:
            self._needed = needed

    def _dummy(self, node: Node, f: Node, levelstokeep: Node | None = None) -> Numbers:
        found = self._fitted_levels(node, f)
        kept = list(range(1, len(found.levels)))
        if levelstokeep is not None:
            kept = found.places(self._literals(levelstokeep))
        if not kept or min(kept) < 0:
            raise node.error(f"name some of the levels of {quote(f)}: {listing(found.levels)}.")
        columns = np.where(found.missing[:, None], np.nan, found.codes[:, None] == kept)
        return Numbers(columns, tuple(found.levels[i] for i in kept) if len(kept) > 1 else ("",))

    def _fitted_levels(self, node: Node, x: Node) -> Categories:
        """A factor, coded by the levels that it had in the fitted table."""
        own = self.categories(x)
        found = own.with_levels(self.memory.learnt.setdefault(node, own.levels))
        if (new := found.missing & ~own.missing).any():
            level = own.levels[own.codes[new.argmax()]]
            raise node.error(
                f"the level {quote(level)} was not fitted. Use {listing(found.levels)}."
            )
        return found

    def _count(self, node: Node, what: str, least: int, most: int) -> int:
        if (value := self._constant(node)) not in range(least, most + 1):
            raise node.error(f"{what} must be a whole number from {least} to {most}.")
        return int(value)

    def _factor(self, node: Node, x: Node, levels: Node | None = None) -> Categories:
        found = self.categories(x)
        if levels is not None:
            places = [place for place in found.places(self._literals(levels)) if place >= 0]
            if others := [name for i, name in enumerate(found.levels) if i not in places]:
                raise levels.error(f"{quote(x)} also has {listing(others)}. List every level.")
            found = found.with_levels([found.levels[i] for i in dict.fromkeys(places)])
        return found._replace(coding="poly") if node.value.endswith("ordered") else found

    def _contrasts(self, node: Node, x: Node, contr: Node | None = None) -> Categories:
        if contr is None:
            return self.categories(x)
        coding = contr.value.removeprefix("contr.").lower()
        if coding not in CODINGS or contr.operands:
            raise contr.error(
                f"the contrasts are {', '.join(CODINGS)}. For another reference level, write "
                f"relevel({x}, 'name')."
            )
        return self.categories(x)._replace(coding=coding)

    def _relevel(self, node: Node, x: Node, ref: Node) -> Categories:
        found = self.categories(x)
        if node in self.memory.learnt:  # New data need not have that level.
            return found
        places = found.places(self._literals(ref))
        if ref.kind == "number" and float(ref.value) in range(1, len(found.levels) + 1):
            position = int(float(ref.value)) - 1  # R counts the levels.
            if places[0] < 0:
                places = [position]
            elif places[0] != position:
                self.table.note(
                    f"In {quote(node)} the reference is the level called {ref}, where R would "
                    f"count to {quote(found.levels[position])}. Put the label in quotation marks."
                )
        if len(places) != 1 or places[0] < 0:
            raise ref.error(f"name one of the levels of {quote(x)}: {listing(found.levels)}.")
        first = self.memory.learnt[node] = found.levels[places[0]]
        return found.with_levels(sorted(found.levels, key=lambda level: level != first))

    def _interaction(self, node: Node, first: Node, *others: Node) -> Categories:
        return functools.reduce(Categories.crossed, map(self.categories, (first, *others)))


def _numbered(columns: np.ndarray) -> Numbers:
    count = columns.shape[1]
    return Numbers(columns, tuple(str(i + 1) for i in range(count)) if count > 1 else ("",))


def _intervals(edges: np.ndarray, closed_right: bool, closed_ends: bool) -> list[str]:
    """Labels such as (0,5], with the fewest digits from 3 up that tell the edges apart."""
    for digits in range(3, 18):
        texts = [f"{edge + 0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    labels = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in itertools.pairwise(texts)]
    if closed_ends:
        labels[0] = f"[{labels[0][1:]}"
        labels[-1] = f"{labels[-1][:-1]}]"
    return labels


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": Variables._identity,
    "log": Variables._log,
    **dict.fromkeys(_ELEMENTARY, Variables._elementary),
    "mean": Variables._mean,
    "sd": Variables._sd,
    "scale": Variables._scale,
    "poly": Variables._poly,
    "ns": Variables._ns,
    "bs": Variables._bs,
    "cut": Variables._cut,
    "ifelse": Variables._ifelse,
    **dict.fromkeys(("pmin", "pmax"), Variables._extreme),
    "dummy": Variables._dummy,
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered"), Variables._factor),
    "C": Variables._contrasts,
    "relevel": Variables._relevel,
    "interaction": Variables._interaction,
    **dict.fromkeys(("as.numeric", "offset"), Variables._as_numeric),
}
