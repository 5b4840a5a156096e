"""A formula's tree to its terms, by R's algebra and lme4's bars."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jvarcomp.analyze.formula.syntax import Node, parse
from jvarcomp.analyze.reading import InputError

MOST_TERMS = 1000

# The engine's name for each structure of a random term, with unequal and with equal variances.
_STRUCTURES = {"diag": ("diag", "homdiag"), "cs": ("csh", "cs"), "ar1": ("ar1h", "ar1")}
_OPTIONS = {"us": None, "rr": "d", **dict.fromkeys(_STRUCTURES, "hom")}
# Other packages' structures, which would otherwise be taken for functions of `a | b`.
_FOREIGN = ("csh", "ar1h", "toep", "toeph", "exp", "homdiag", "homcs", "hetar1", "ou", "gau", "mat")

Product = tuple[Node, ...]
"""A term: the variables that it multiplies, in the order in which they were typed."""


class Terms(NamedTuple):
    """The terms, lowest order first, and their `variables` in the order of first mention."""

    intercept: bool
    products: tuple[Product, ...]
    variables: tuple[Node, ...]


class Bar(NamedTuple):
    """A random term: `effects` for each combination of the `grouping` factors.

    Their covariance has a `structure`, by the engine's name, and may have a bound on its `rank`.
    A term is `parted` if it is one of those that a double bar stands for.
    """

    effects: Terms
    grouping: Product
    structure: str = "us"
    rank: int | None = None
    parted: bool = False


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
    if right.is_operator("|", "||") and not _is_lone_intercept(right):
        raise right.error("a random term needs brackets of its own, as in x + (1 | group).")
    if left and left[0].is_operator("+"):
        raise left[0].error("write several responses as cbind(a, b), or their sum as I(a + b).")
    responses = left[0].operands if left and left[0].is_call("cbind") else left

    whole, fixed, bars, offsets = _terms(right), [], [], []
    for product in whole.products:
        special = [x for x in product if _is_random(x) or x.is_call("offset")]
        if special and len(product) > 1:
            raise special[0].error("this cannot be part of an interaction. Add it with +.")
        if not special:
            fixed.append(product)
        elif special[0].is_call("offset"):
            offsets.append(special[0])
        elif special[0].kind == "call":
            bars += _structured_bars(special[0])
        else:
            bars += _bars(special[0])
    terms = _only(whole, whole.intercept, fixed)
    parts = tuple(responses), terms, tuple(bars), tuple(offsets)
    return Formula(text.strip(), *parts, tuple(_idle_powers(right)))


def _is_lone_intercept(bar: Node) -> bool:
    """Whether it is `1 | g`, which needs no brackets. `x + 1 | g` may be meant in two ways."""
    effects, grouping = bar.operands
    return effects == Node("number", "1.0") and not grouping.is_operator("+", "-", "|", "||")


def _is_random(node: Node) -> bool:
    """Whether a variable is a bar, or a structure around one."""
    if node.is_call(*_OPTIONS):
        return True
    if node.is_call(*_FOREIGN):
        return any(x.is_operator("|", "||") for x in node.operands)
    return node.is_operator("|", "||")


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
        if _is_random(variable) or variable.is_call("offset"):
            raise variable.error("this cannot stand inside a random term. Add it with +.")
    if not effects.intercept and not effects.products:
        raise node.error("this random term has no effects. Write 1 or a column before the bar.")
    if not groupings.products:
        raise node.operands[1].error("name the column of groups after the bar, as in (1 | group).")
    parts, parted = [effects], node.value == "||"
    if parted:
        parts = [_only(effects, True, [])] * effects.intercept
        parts += [_only(effects, False, [product]) for product in effects.products]
    return [Bar(part, by, parted=parted) for by in groupings.products for part in parts]


def _structured_bars(node: Node) -> list[Bar]:
    """A term such as `cs(0 + f | g, hom = TRUE)`, with the defaults of lme4 and glmmTMB."""
    name = node.value
    if name not in _OPTIONS:
        raise node.error(
            f"a random term's structure is one of {', '.join(_OPTIONS)}, with hom = TRUE for equal "
            "variances. A structure of the errors is given as residual (--residual)."
        )
    if not node.operands or not node.operands[0].is_operator("|"):
        raise node.error(f"this needs a term with a single bar, as in {name}(0 + f | group).")
    bars, value = _bars(node.operands[0]), _option(node)
    if name == "rr":
        if value is not None and not _is_count(value):
            raise value.error("the rank d is a whole number, 1 or more.")
        return [bar._replace(rank=2 if value is None else int(float(value.value))) for bar in bars]
    if name == "us":
        return bars
    if name == "ar1" and bars[0].effects.intercept:
        raise node.error("ar1 needs an effect for each time. Write it as ar1(0 + time | group).")
    if value is not None and value.value not in ("TRUE", "T", "True", "FALSE", "F", "False"):
        raise value.error("hom is TRUE for equal variances, or FALSE.")
    equal = name == "ar1" if value is None else value.value.startswith("T")
    return [bar._replace(structure=_STRUCTURES[name][equal]) for bar in bars]


def _option(structure: Node) -> Node | None:
    """The value of the one argument that may follow the bar, with or without its name."""
    name, others = _OPTIONS[structure.value], structure.operands[1:]
    if not others:
        return None
    if name and len(others) == 1 and others[0].kind != "keyword":
        return others[0]
    if len(others) == 1 and others[0].value == name:
        return others[0].operands[0]
    allowed = f"only {name} =" if name else "nothing"
    raise others[-1].error(f"{structure.value} takes {allowed} after its term. Remove this.")


def _is_count(node: Node) -> bool:
    return node.kind == "number" and float(node.value) % 1 == 0 and float(node.value) >= 1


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
        if not _is_count(exponent):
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
