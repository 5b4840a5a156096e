"""A formula and a table to the arrays of a mixed model, and the same for new data."""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.formula.aliasing import Aliasing, aliasing
from jvarcomp.analyze.formula.coding import Block, Categories, Numbers, Values, blocks
from jvarcomp.analyze.formula.expressions import Memory
from jvarcomp.analyze.formula.syntax import Node
from jvarcomp.analyze.formula.terms import Bar, Formula, Product, label
from jvarcomp.analyze.formula.variables import Variables
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.mixed.pedigree import Pedigree

MOST_COEFFICIENTS, MOST_SLOPES, MOST_CELLS = 1000, 30, 200_000_000


class RandomTerm(NamedTuple):
    """A random term on some rows: each row's group, and a `design` column for each of `effects`.

    The first term of a `factor` has its name. Later ones are named as in "days | subject".
    `owners` has the part of the formula that each effect comes from, and "" for the intercept.
    A `relationship` has a row for each of the groups' levels, some of which may have no rows.
    `structure` and `rank` are those of the engine's `Term`.
    """

    name: str
    factor: str
    groups: Categories
    effects: tuple[str, ...]
    owners: tuple[str, ...]
    design: np.ndarray
    relationship: np.ndarray | Pedigree | None = None
    structure: str = "us"
    rank: int | None = None


class Recipe(NamedTuple):
    """All that makes the fitted table's columns again from another table.

    Attributes:
        blocks: the fixed terms, with a column for each of `names`, aliased or not.
        predictors, factors: the levels and coding of each categorical predictor, and of each
            grouping factor, with no rows.
        typical: for each column of the fixed terms, its mean or else its labels.
    """

    formula: Formula
    memory: Memory
    blocks: list[Block]
    names: list[str]
    aliasing: Aliasing
    predictors: dict[Node, Categories]
    factors: dict[Node, Categories]
    typical: dict[str, float | tuple[str, ...]]

    @property
    def coefficients(self) -> list[str]:
        """The names of the columns that are not aliased."""
        return [self.names[i] for i in self.aliasing.kept]

    def values(self, table: Table, nodes: Sequence[Node]) -> Values:
        """These predictors on every row of a new table."""
        variables, found = Variables(table, self.memory), dict[Node, Numbers | Categories]()
        for node in nodes:
            if node not in self.predictors:
                found[node] = variables(node)
                continue
            own, levels = variables.categories(node), self.predictors[node].levels
            found[node] = own.with_levels(levels)._replace(coding=self.predictors[node].coding)
            if len(new := np.flatnonzero(found[node].missing & ~own.missing)):
                raise InputError(
                    f"On {table.place(new[0])}, {quote(node)} is "
                    f"{quote(own.levels[own.codes[new[0]]])}, a level that was not fitted. Use one "
                    f"of {listing(levels)}."
                )
        return found

    def fixed(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """A new table's fixed design, with the aliased columns too, and its offset."""
        values = self.values(table, self.formula.fixed.variables)
        offset = _offset(self.formula, Variables(table, self.memory))
        return _columns(self.blocks, values, len(table)), offset

    def random(self, table: Table, grouped: bool = True) -> list[RandomTerm]:
        """A new table's random terms. A group that was not fitted keeps its label.

        A table that is not `grouped` needs no grouping columns, and its rows are all one group.
        """
        variables, groups = Variables(table, self.memory), {}
        for node, fitted in self.factors.items():
            own = (
                variables.categories(node)
                if grouped
                else Categories(np.zeros(len(table), int), ("",))
            )
            spelt = zip(fitted.places(own.levels), own.levels, strict=True)
            groups[node] = own._replace(
                levels=tuple(fitted.levels[i] if i >= 0 else x for i, x in spelt)
            )
        values = self.values(table, _slopes(self.formula))
        return _random_terms(self.formula.random, values, groups, len(table))


class Matrices(NamedTuple):
    """The `rows` of the table that can be fitted. `fixed` has no aliased column.

    `values` are the variables behind the columns. `residual` is None for independent errors of
    one variance, and otherwise the front end's `ErrorStructure` of the same rows.
    """

    rows: np.ndarray
    responses: np.ndarray
    offset: np.ndarray
    fixed: np.ndarray
    random: list[RandomTerm]
    values: Values
    recipe: Recipe
    residual: Any = None


def build(formula: Formula, table: Table, usable: np.ndarray | None = None) -> Matrices:
    """The matrices for the `usable` rows that have every predictor and any response.

    What is left out is noted on the table. As in R, `scale` and `poly` see those rows too.
    """
    for note in formula.notes:
        table.note(note)
    variables = Variables(table, responses=formula.responses)
    responses = _responses(formula, variables)
    values = {node: variables(node) for node in (*formula.fixed.variables, *_slopes(formula))}
    factors = dict.fromkeys(node for bar in formula.random for node in bar.grouping)
    for node in set(formula.responses) & {*values, *factors}:
        raise InputError(f"{quote(node)} is on both sides of the formula. Keep it on one.")
    typical = set(variables.memory.labels)
    groups = {node: variables.categories(node, groups=True) for node in factors}
    for node, value in values.items():
        if node.kind == "name" and isinstance(value, Numbers):
            table.offer_factor(node.value, value.values)
    offset = _offset(formula, variables)

    gaps = {str(node): x.missing for node, x in (*values.items(), *groups.items())}
    rows = _complete_rows(table, responses, gaps | {"the offset": np.isnan(offset)}, usable)
    values = {node: _on_rows(node, value, rows) for node, value in values.items()}
    groups = {node: value.take(rows).used() for node, value in groups.items()}

    fixed = blocks(formula.fixed, values)
    _check_width(fixed, values, len(rows), MOST_COEFFICIENTS, "fixed effects")
    matrix = _columns(fixed, values, len(rows))
    names = _distinct([name for block in fixed for name in block.names(values)])
    found = aliasing(matrix)
    if len(dropped := np.setdiff1d(np.arange(len(names)), found.kept)):
        matrix = matrix[:, found.kept]
        table.note(
            f"Dropped {counted(len(dropped), 'aliased column')} of the fixed effects, which the "
            f"earlier columns determine: {listing([names[i] for i in dropped])}."
        )
    recipe = Recipe(
        formula,
        variables.memory,
        fixed,
        names,
        found,
        {node: x.take(rows[:0]) for node, x in values.items() if isinstance(x, Categories)},
        {node: x.take(rows[:0]) for node, x in groups.items()},
        _typical(formula, variables, typical, rows),
    )
    random = _random_terms(formula.random, values, groups, len(rows))
    for bar in formula.random:
        if assumed := _covariance_note(bar, values):
            table.note(assumed)
    return Matrices(rows, responses[rows], offset[rows], matrix, random, values, recipe)


def _responses(formula: Formula, variables: Variables) -> np.ndarray:
    columns = np.empty((len(variables.table), len(formula.responses)))
    for index, node in enumerate(formula.responses):
        if node in formula.responses[:index]:
            raise node.error("this response is named twice. Name it once.")
        columns[:, index] = variables.numbers(node)
    return columns


def _slopes(formula: Formula) -> list[Node]:
    return [node for bar in formula.random for node in bar.effects.variables]


def _offset(formula: Formula, variables: Variables) -> np.ndarray:
    return sum(map(variables.numbers, formula.offsets), np.zeros(len(variables.table)))


def _complete_rows(
    table: Table, responses: np.ndarray, gaps: dict[str, np.ndarray], usable: np.ndarray | None
) -> np.ndarray:
    kept = np.ones(len(table), bool) if usable is None else usable
    if responses.shape[1]:
        kept = kept & ~np.isnan(responses).all(1)
    if not kept.any():
        raise InputError("No row has a response. Check the column that the formula names.")
    lacking = kept & functools.reduce(np.logical_or, gaps.values())
    named = listing([name for name, gap in gaps.items() if (gap & kept).any()])
    if (lacking == kept).all():
        raise InputError(f"Every row lacks a value of one of {named}. Leave out the emptiest.")
    if lacking.any():
        table.note(
            f"Dropped {counted(lacking.sum(), 'row')} with a missing predictor, among {named} "
            f"(the first is {table.place(int(lacking.argmax()))})."
        )
    return np.flatnonzero(kept & ~lacking)


def _on_rows(node: Node, value: Numbers | Categories, rows: np.ndarray) -> Numbers | Categories:
    value = value.take(rows)
    if isinstance(value, Categories) and len((value := value.used()).levels) < 2:
        raise InputError(
            f"{quote(node)} has the single level {quote(value.levels[0])} on the rows that can be "
            "fitted, so it has no effect to estimate. Leave it out."
        )
    return value


def _typical(
    formula: Formula, variables: Variables, labelled: set[str], rows: np.ndarray
) -> dict[str, float | tuple[str, ...]]:
    found: dict[str, float | tuple[str, ...]] = {}
    for node in (x for top in (*formula.fixed.variables, *formula.offsets) for x in top.walk()):
        if node.kind == "name" and node.value in labelled:
            found[node.value] = variables.categories(node).take(rows).used().levels
        elif node.kind == "name" and node.value in variables.memory.numeric:
            found[node.value] = float(np.nanmean(variables.numbers(node)[rows]))
    return found


def _check_width(terms: list[Block], values: Values, rows: int, most: int, what: str) -> None:
    widths = [block.width(values) for block in terms]
    if sum(widths) > most or rows * sum(widths) > MOST_CELLS:
        widest = label(terms[widths.index(max(widths))].product)
        groups = re.sub(r"\b(?:factor|C)\(([^(),]+)\)", r"\1", widest)
        raise InputError(
            f"There would be {sum(widths):,} {what} on {rows:,} rows, past the limit of {most:,} "
            f"columns and {MOST_CELLS:,} cells. The term {quote(widest)} has {max(widths):,}: "
            f"leave it out, or if it names groups write it as (1 | {groups})."
        )


def _columns(terms: list[Block], values: Values, rows: int) -> np.ndarray:
    return np.hstack([np.empty((rows, 0)), *(block.matrix(values, rows) for block in terms)])


def _distinct(names: list[str]) -> list[str]:
    """Level 1 of `a` and a column `a1` would have one name."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "'"
        found[name] = None
    return list(found)


def _random_terms(
    bars: Sequence[Bar], values: Values, factors: dict[Node, Categories], rows: int
) -> list[RandomTerm]:
    @functools.cache
    def groups(grouping: Product) -> Categories:
        return functools.reduce(Categories.crossed, (factors[node] for node in grouping))

    found, seen = list[RandomTerm](), set()
    for effects, grouping, structure, rank, _ in bars:
        key = frozenset(grouping), effects, structure, rank
        if key in seen:  # as in (1 | a/b) + (1 | a/c)
            continue
        seen.add(key)
        own, factor = blocks(effects, values), label(grouping)
        _check_width(own, values, rows, MOST_SLOPES, f"effects for each {quote(factor)}")
        name, taken = factor, {"residual", *(term.name for term in found)}
        if name in taken:
            name = f"{' + '.join(label(x.product) or '1' for x in own)} | {factor}"
        names = _distinct([column for block in own for column in block.names(values)])
        design = _columns(own, values, rows)
        owners = tuple(label(x.product) for x in own for _ in range(x.width(values)))
        term = RandomTerm(name, factor, groups(grouping), tuple(names), owners, design)
        found.append(term._replace(structure=structure, rank=rank))
    return found


def _covariance_note(bar: Bar, values: Values) -> str | None:
    """What a term's covariance assumes, where the formula may suggest otherwise."""
    names = [name for block in blocks(bar.effects, values) for name in block.names(values)]
    term = f"0 + {' + '.join(map(label, bar.effects.products))} | {label(bar.grouping)}"
    if bar.parted and len(names) > 1:
        return (
            f"As in lme4, || does not part the columns of one variable, so {listing(names, 4)} "
            f"have a full covariance. For no correlations, write diag({term})."
        )
    if bar.structure in ("ar1", "ar1h"):
        return f"ar1({term}) takes its effects as evenly spaced, in the order {listing(names)}."
    return None
