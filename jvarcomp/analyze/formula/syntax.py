"""A formula's text to a tree, with R's precedence. Nothing in it is ever run as code."""

import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote

MOST_DEPTH, MOST_OPERATORS = 40, 250

_TOKEN = re.compile(
    r"""(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?L?(?![\w.]))
      | (?P<name>[\w.\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e]+) | `(?P<quoted>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<sign>\|\||\*\*|%in%|%%|%/%|[=!<>]=|[-+*/:^~|&!<>=(),])""",
    re.VERBOSE,
)
# From the loosest to the tightest. `sign` stands for a leading plus or minus.
_LADDER = ["~", "| ||", "&", "!", "== != < > <= >=", "+ -", "* /", "%in% %% %/%", ":", "sign", "^"]
_BINDING = {sign: power for power, signs in enumerate(_LADDER, 1) for sign in signs.split()}


@dataclasses.dataclass(frozen=True)
class Node:
    """A `kind` of "name", "number", "text", "operator", "call" or "keyword", and its operands.

    Two nodes are equal if they mean the same, wherever and however they were typed.
    """

    kind: str
    value: str
    operands: tuple["Node", ...] = ()
    source: str = dataclasses.field(default="", compare=False, repr=False)
    start: int = dataclasses.field(default=0, compare=False, repr=False)
    end: int = dataclasses.field(default=0, compare=False, repr=False)

    def __str__(self) -> str:
        """A column's own name, and anything else as it was typed."""
        return self.value if self.kind == "name" else self.source[self.start : self.end]

    def is_operator(self, *signs: str) -> bool:
        return self.kind == "operator" and self.value in signs

    def is_call(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def error(self, problem: str) -> InputError:
        return _error(self.source, self.start, problem)


class _Token(NamedTuple):
    kind: str
    value: str
    start: int
    end: int


def parse(source: str) -> Node:
    """The tree of a formula. Brackets are kept, as the operator "("."""
    parser = _Parser(source)
    tree = parser.expression()
    if parser.next.kind != "end":
        raise parser.unexpected()
    return tree


def _error(source: str, place: int, problem: str) -> InputError:
    before, after = source[:place], source[place:]
    before = before if len(before) <= 50 else f"...{before[-47:]}"
    after = after if len(after) <= 40 else f"{after[:37]}..."
    shown = " ".join(f"{before} >>> {after}".split())
    return InputError(f'In the formula, at character {place + 1} ("{shown}"): {problem}')


def _tokens(source: str) -> Iterator[_Token]:
    place = 0
    while (place := len(source) - len(source[place:].lstrip())) < len(source):
        if not (found := _TOKEN.match(source, place)):
            if source[place] in "`'\"":
                raise _error(source, place, "this quotation mark is not closed. Close it.")
            raise _error(
                source,
                place,
                f"{quote(source[place])} has no meaning here. If it is part of a column's name, "
                "put the name between backticks, as in `weight (kg)`.",
            )
        kind = str(found.lastgroup)
        value = "^" if found[0] == "**" else found[kind]
        yield _Token("name" if kind == "quoted" else kind, value, place, place := found.end())
    yield _Token("end", "", place, place)


class _Parser:
    def __init__(self, source: str) -> None:
        self._source, self._depth, self._operators = source, 0, 0
        self._tokens = _tokens(source)
        self.next = self._last = next(self._tokens)

    def expression(self, least: int = 0) -> Node:
        """All that is joined by operators which bind more tightly than `least`."""
        self._depth += 1
        left = self._operand()
        while self.next.kind == "sign" and _BINDING.get(self.next.value, 0) > least:
            if self.next.value == "!":
                break
            sign = self._take().value
            self._operators += 1
            right = self.expression(_BINDING[sign] - (sign == "^"))
            left = self._node("operator", sign, left.start, left, right)
        self._depth -= 1
        return left

    def unexpected(self) -> InputError:
        kind, value, start, _ = self.next
        if kind != "sign":
            problem = (
                "an operator is missing. Join terms with +, and put a name that has spaces "
                "between backticks, as in `body mass`."
            )
        elif value == ")":
            problem = "this bracket was never opened. Remove it."
        else:
            cure = {"=": "Write ~ after the response", ",": "Join terms with +"}
            problem = f"{quote(value)} cannot stand here. {cure.get(value, 'Remove it')}."
        return _error(self._source, start, problem)

    def _operand(self) -> Node:
        if self._depth > MOST_DEPTH or self._operators > MOST_OPERATORS:
            raise _error(
                self._source,
                self.next.start,
                f"this is past the limit of {MOST_DEPTH} nested brackets and {MOST_OPERATORS} "
                "operators. Simplify it.",
            )
        token = kind, value, start, _ = self.next
        if kind == "end" or (kind == "sign" and value not in ("(", "+", "-", "!", "~")):
            raise _error(self._source, start, "a term is missing. Put a column or a number here.")
        self._take()
        if kind == "sign" and value == "(":
            inner = self.expression()
            self._close(token)
            return self._node("operator", value, start, inner)
        if kind == "sign":
            inner = self.expression(_BINDING["sign" if value in "+-" else value])
            return self._node("operator", value, start, inner)
        if kind == "name" and self._is_next("("):
            return self._node("call", value, start, *self._arguments(self._take()))
        if kind == "number":
            value = repr(float(value.removesuffix("L")))
        return self._node(kind, value[1:-1] if kind == "text" else value, start)

    def _arguments(self, bracket: _Token) -> Iterator[Node]:
        while not self._is_next(")"):
            argument = self.expression()
            if argument.kind == "name" and self._is_next("="):
                self._take()
                argument = self._node("keyword", argument.value, argument.start, self.expression())
            yield argument
            if not self._is_next(","):
                break
            self._take()
        self._close(bracket)

    def _close(self, bracket: _Token) -> None:
        if self.next.kind == "end":
            raise _error(self._source, bracket.start, "this bracket is not closed. Add a ).")
        if not self._is_next(")"):
            raise self.unexpected()
        self._take()

    def _is_next(self, sign: str) -> bool:
        return self.next[:2] == ("sign", sign)

    def _take(self) -> _Token:
        self._last, self.next = self.next, next(self._tokens)
        return self._last

    def _node(self, kind: str, value: str, start: int, *operands: Node) -> Node:
        return Node(kind, value, operands, self._source, start, self._last.end)
