"""A formula's tree to its terms, by R's algebra and lme4's bars."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jvarcomp.analyze.formula.syntax import Node, parse
from jvarcomp.analyze.reading import InputError

MOST_TERMS = 1000

Product = tuple[Node, ...]
"""A term: the variables that it multiplies, in the order in which they were typed."""


class Terms(NamedTuple):
    """The terms, lowest order first, and their `variables` in the order of first mention."""

    intercept: bool
    products: tuple[Product, ...]
    variables: tuple[Node, ...]


class Bar(NamedTuple):
    """A random term: correlated `effects` for each combination of the `grouping` factors."""

    effects: Terms
    grouping: Product


class Formula(NamedTuple):
    """What a formula says, before any table is seen."""

    text: str
    responses: tuple[Node, ...]
    fixed: Terms
    random: tuple[Bar, ...]
    offsets: tuple[Node, ...]
    notes: tuple[str, ...]

    def predictors(self, random: bool = True) -> list[str]:
        """The names on the right side, with or without those of the random terms."""
        bars = [x for bar in self.random for x in (*bar.effects.variables, *bar.grouping)]
        return names([*self.fixed.variables, *self.offsets, *bars * random])


def names(nodes: Iterable[Node]) -> list[str]:
    """The names in these variables. Most are columns, but TRUE and pi need not be."""
    return list(dict.fromkeys(x.value for node in nodes for x in node.walk() if x.kind == "name"))


def label(product: Product) -> str:
    return ":".join(map(str, product))


def read_formula(text: str) -> Formula:
    """Parse a formula, and expand it. Its left side may be empty."""
    if not isinstance(text, str):
        raise InputError("The formula must be text, such as 'y ~ x + (1 | group)'.")
    tree = parse(text)
    if not tree.is_operator("~"):
        raise tree.error("there is no ~. Write it between the response and the terms.")
    *left, right = tree.operands
    for node in (node for side in tree.operands for node in side.walk()):
        if node.is_operator("~"):
            raise node.error("there is a second ~. Keep just one.")
    if right.is_operator("|", "||"):
        raise right.error("a random term needs brackets of its own, as in x + (1 | group).")
    if left and left[0].is_operator("+"):
        raise left[0].error("write several responses as cbind(a, b), or their sum as I(a + b).")
    responses = left[0].operands if left and left[0].is_call("cbind") else left

    whole, fixed, bars, offsets = _terms(right), [], [], []
    for product in whole.products:
        special = [x for x in product if x.is_operator("|", "||") or x.is_call("offset")]
        if special and len(product) > 1:
            raise special[0].error("this cannot be part of an interaction. Add it with +.")
        if not special:
            fixed.append(product)
        elif special[0].is_call("offset"):
            offsets.append(special[0])
        else:
            bars += _bars(special[0])
    terms = _only(whole, whole.intercept, fixed)
    parts = tuple(responses), terms, tuple(bars), tuple(offsets)
    return Formula(text.strip(), *parts, tuple(_idle_powers(right)))


def _idle_powers(node: Node) -> Iterator[str]:
    if node.is_operator("^") and node.operands[0].kind != "operator":
        yield f"As in R, {node} is just {node.operands[0]}. For the power, write I({node})."
    elif node.kind == "operator":
        for operand in node.operands:
            yield from _idle_powers(operand)


def _bars(node: Node) -> list[Bar]:
    """`(x || a/b)` is four terms."""
    effects, groupings = map(_terms, node.operands)
    for variable in (*effects.variables, *groupings.variables):
        if variable.is_operator("|", "||") or variable.is_call("offset"):
            raise variable.error("this cannot stand inside a random term. Add it with +.")
    if not effects.intercept and not effects.products:
        raise node.error("this random term has no effects. Write 1 or a column before the bar.")
    if not groupings.products:
        raise node.operands[1].error("name the column of groups after the bar, as in (1 | group).")
    parts = [effects]
    if node.value == "||":
        parts = [_only(effects, True, [])] * effects.intercept
        parts += [_only(effects, False, [product]) for product in effects.products]
    return [Bar(part, grouping) for grouping in groupings.products for part in parts]


def _only(terms: Terms, intercept: bool, products: list[Product]) -> Terms:
    used = {variable for product in products for variable in product}
    return Terms(intercept, tuple(products), tuple(x for x in terms.variables if x in used))


def _terms(node: Node) -> Terms:
    algebra = _Algebra()
    products = sorted(algebra.expand(node), key=len)
    return Terms(algebra.intercept, tuple(products), tuple(algebra.variables))


class _Algebra:
    """Expands a tree, noting its variables and its last word on the intercept."""

    def __init__(self) -> None:
        self.intercept = True
        self.variables: dict[Node, None] = {}

    def expand(self, node: Node, added: bool = True) -> list[Product]:
        if node.kind == "number" and float(node.value) in (0, 1):
            self.intercept = bool(float(node.value)) == added
            return []
        if node.kind in ("number", "text"):
            raise node.error(
                "a constant is no term. Put arithmetic inside I(), as in I(2 * x), and an "
                "unusual column's name between backticks."
            )
        if node.kind == "name" and node.source[node.start : node.end] == ".":
            raise node.error("a dot for all the other columns is not supported. Name them.")
        if node.kind != "operator" or node.is_operator("|", "||"):
            self.variables.setdefault(node)
            return [(node,)]
        sign, (first, *rest) = node.value, node.operands
        if sign in "(+-" and not rest:
            inner = self.expand(first, added != (sign == "-"))
            return [] if sign == "-" else inner
        if sign not in ("+", "-", "*", ":", "/", "^", "%in%"):
            self.variables.setdefault(node)
            return [(node,)]
        left = self.expand(first, added)
        if sign == "^":
            return self._power(left, rest[0])
        right = self.expand(rest[0], added != (sign == "-"))
        if sign == "-":
            removed = set(map(frozenset, right))
            return [product for product in left if frozenset(product) not in removed]
        if sign == "+":
            return _distinct(node, left + right)
        if not (left and right):
            raise node.error(f"{sign} needs a column on each side. Put arithmetic inside I().")
        if sign == ":":
            return _crossed(node, left, right)
        if sign == "*":
            return _distinct(node, [*left, *right, *_crossed(node, left, right)])
        if sign == "/":
            return _distinct(node, left + [sum(left, ()) + y for y in right])
        return _distinct(node, (x + sum(right, ()) for x in left))

    def _power(self, base: list[Product], exponent: Node) -> list[Product]:
        if exponent.kind != "number" or float(exponent.value) % 1 or float(exponent.value) < 1:
            raise exponent.error("after ^ comes a whole number. Write a power as I(x^0.5).")
        products = base
        for _ in range(min(int(float(exponent.value)), len(base)) - 1):
            products = _crossed(exponent, base, products)
        return products


def _crossed(node: Node, left: list[Product], right: list[Product]) -> list[Product]:
    return _distinct(node, (x + y for x in left for y in right))


def _distinct(node: Node, products: Iterable[Product]) -> list[Product]:
    found: dict[frozenset[Node], Product] = {}
    for product in products:
        found.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
        if len(found) > MOST_TERMS:
            raise node.error(f"this is past the limit of {MOST_TERMS:,} terms. Cross fewer.")
    return list(found.values())
