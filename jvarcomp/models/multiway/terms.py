"""The notation for terms: `a`, `a:b`, `a/b`, `a*b`, joined by `+` and grouped by brackets."""

import re
from collections.abc import Iterable

from jvarcomp.core.checks import Refusal

Term = tuple[str, ...]

MAX_FACTORS = 8

_OPERATORS = ("+", "*", "/", ":")  # From the loosest to the tightest.


def expand(formulas: str | Iterable[str], names: Iterable[str] = ()) -> list[Term]:
    """The distinct terms, each as its factors, in order of appearance. "1" has no factors.

    `a/b` is `a + a:b`, and `a*b` is `a + b + a:b`. Any of the `names` is read as one factor,
    even if it holds an operator.
    """
    known = "".join(re.escape(x) + "|" for x in sorted(names, key=len, reverse=True) if x)
    token = re.compile(rf"\s*((?:{known}[^+*/:()]+?)(?=\s*(?:[+*/:()]|$))|[+*/:()])\s*")
    terms = []
    for formula in [formulas] if isinstance(formulas, str) else formulas:
        if not isinstance(formula, str):
            raise Refusal(f'a term is text, such as "a" or "a:b", not {formula!r}')
        tokens = token.findall(formula)[::-1]
        try:
            terms += _parse(tokens, 0)
            if tokens:
                raise SyntaxError
        except (SyntaxError, RecursionError):
            raise Refusal(
                f"cannot read the term {formula!r}: write a factor, a:b for an interaction, "
                "a/b for b nested in a, or a*b for both factors and their interaction"
            ) from None
    return distinct(terms)


def split(
    random: str | Iterable[str], fixed: str | Iterable[str], names: Iterable[str] = ()
) -> tuple[list[Term], list[Term]]:
    """The random and the fixed terms. With `a` fixed, a random `a/b` is just `a:b`."""
    names = list(names)
    constant = [term for term in expand(fixed, names) if term]
    taken, varying = set(map(frozenset, constant)), []
    for formula in [random] if isinstance(random, str) else random:
        found = expand([formula], names)
        # What would vanish altogether is kept, for the layout to refuse by name.
        varying += [term for term in found if frozenset(term) not in taken] or found
    return distinct(varying), constant


def distinct(terms: Iterable[Term]) -> list[Term]:
    """The first spelling of each term."""
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(first.values())


def spell(term: Iterable[str]) -> str:
    return ":".join(term) or "1"


def check_count(factors: Iterable[str]) -> None:
    names = list(dict.fromkeys(factors))
    if len(names) > MAX_FACTORS:
        raise Refusal(
            f"a layout can have at most {MAX_FACTORS} factors, counting the replicates, and this "
            f"has at least {len(names)} ({', '.join(names)}): merge factors that always go together"
        )


def _parse(tokens: list[str], level: int) -> list[Term]:
    """Consume an expression from the end of `tokens`."""
    if level == len(_OPERATORS):
        return _operand(tokens)
    operator, left = _OPERATORS[level], _parse(tokens, level + 1)
    while tokens and tokens[-1] == operator:
        tokens.pop()
        right = _parse(tokens, level + 1)
        check_count(name for term in left + right for name in term)
        crossed = [a + b for b in right for a in left]
        nested = [sum(left, ()) + b for b in right]
        joined = {"+": left + right, "*": left + right + crossed, "/": left + nested, ":": crossed}
        left = sorted(distinct(joined[operator]), key=len if operator == "*" else lambda _: 0)
    return left


def _operand(tokens: list[str]) -> list[Term]:
    token = tokens.pop().strip() if tokens else ""
    if token == "(":
        inner = _parse(tokens, 0)
        if not tokens or tokens.pop() != ")":
            raise SyntaxError
        return inner
    if token in ("", ")", *_OPERATORS):
        raise SyntaxError
    return [() if token == "1" else (token,)]
