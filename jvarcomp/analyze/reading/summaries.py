"""Rows that summarise others, known by values that equal a statistic of the rows above.

A word such as Total, or a place at the end of a block, only makes rows candidates.
"""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import TEXT, distinct, is_blank, is_text, matches, trim, whole
from .errors import InputError, quote
from .evidence import AS_IS, ODD, Sheet, beyond_chance
from .labels import as_text
from .numbers import SAMPLE

_TOTAL = "(sub|grand)?[- ]?totale?s?|sum|summe|somme|suma|gesamt|totaal|итого|合計|小計|合计|总计"
_MEAN = "(grand |overall )?(means?|averages?|avg)|mittelwert|moyenne|m[eé]dia|promedio|平均"
_SD = r"s\.?d|st(d|andard)?\.? ?dev(iation)?|std"
_SE = r"s\.?e\.?m?|st(d|andard)?\.? ?err(or)?"
_WHOLE, _CV = f"{_TOTAL}|all|overall", "%? ?(cv|rsd) ?%?"
# The words for each statistic, the fewest values that it needs, and its formula.
_STATISTICS: dict[str, tuple[str, int, Callable[[np.ndarray], float]]] = {
    "sum": (_WHOLE, 0, np.sum),
    "mean": (f"{_MEAN}|{_WHOLE}", 1, np.mean),  # A table of means calls their mean a total too.
    "count": (f"n|count|{_WHOLE}", 0, len),
    "standard deviation": (_SD, 2, lambda x: x.std(ddof=1)),
    "root mean square deviation": (_SD, 2, np.std),
    "variance": ("var|variance", 2, lambda x: x.var(ddof=1)),
    "standard error": (_SE, 2, lambda x: x.std(ddof=1) / np.sqrt(len(x))),
    "coefficient of variation": (_CV, 2, lambda x: x.std(ddof=1) / x.mean()),
    "percent variation": (_CV, 2, lambda x: 100 * x.std(ddof=1) / x.mean()),
    "median": ("median", 2, np.median),
    "minimum": ("min|minimum", 2, np.min),
    "maximum": ("max|maximum", 2, np.max),
    "range": ("range", 2, np.ptp),
}
# A caption has such a word by itself, as in `Mean (mm)`, or beside a group's name: `A total`.
_BY_ITSELF, _BESIDE = r"(?i:{0})[.:]?( ?\(.*\))?", "(?i:{0})[ :_-].*|.*[ _-](?i:{0})"
_ALONE = _BY_ITSELF.format("|".join(dict.fromkeys(x[0] for x in _STATISTICS.values())))
_LEADING = f"(?i:{_TOTAL}|{_MEAN}|{_SD})"
_CAPTION = f"{_ALONE}|{_BESIDE.format(_LEADING)}"
_UNNAMED = "sum", "mean", "standard deviation"
_LIKE_DATA = {"median", "minimum", "maximum", "range"}  # a real row often equals one of these
_DOUBT = 0.03  # rows with a summary's name or digits that agree so well are not taken as data
_MOST_UNNAMED = 6  # summaries under a table whose captions are in no known words


class Candidate(NamedTuple):
    """Rows that are summaries together or not at all, and the `statistics` that they may hold.

    They are `named` if their captions, in `column`, say so, and `lone` if no caption is repeated.
    """

    rows: np.ndarray
    column: int
    statistics: Sequence[str]
    named: bool = False
    lone: bool = False


class Agreement(NamedTuple):
    """How many rows are `misses`, the `chance` of the rest, and whether none of them is rounded."""

    misses: int
    chance: float
    exact: bool


def names_a_statistic(text: str) -> bool:
    return re.fullmatch(_ALONE, text) is not None


def summaries(sheet: Sheet, data: np.ndarray, candidates: Sequence[Candidate]) -> dict[int, str]:
    """The candidates' rows that prove to be summaries of the others in `data`, with captions.

    Each is judged in turn, and joins the data if it fails: a true total includes a group called SD.
    """
    found: dict[int, str] = {}
    data, waiting = data.copy(), sorted(candidates, key=lambda x: x.rows[-1])
    while waiting:
        candidate = waiting.pop(0)
        rows, rest = candidate.rows, data.copy()
        for other in (x for x in (candidate, *waiting) if x.lone or x.column == candidate.column):
            rest[other.rows] = False
        others = np.flatnonzero(rest)
        own = _agreement(sheet, candidate, others)
        # Rows that stand together support each other, and one that is proven proves the next.
        follows = max(found, default=-1) > others[others < rows[-1]].max(initial=-1)
        beside = (x for x in waiting if _stand_together(candidate, x, rest))
        agreements = (_agreement(sheet, x, others) for x in beside)
        support = (x.chance for x in agreements if not x.misses)
        if not own.misses and (follows or beyond_chance(own.chance, *support)):
            found |= {int(row): sheet.cell(row, candidate.column) for row in rows}
            data[rows] = False
        elif _is_doubtful(sheet, candidate, own, others):
            statistic = candidate.statistics[0] if candidate.named else "summary"
            doubt = f"may be data, or the {statistic} of"
            doubt = "looks like a summary, but does not agree with" if own.misses else doubt
            raise InputError(
                f"{quote(sheet.cell(rows[0], candidate.column))} on {sheet.grid.place(rows[0])} "
                f"{doubt} the rows above it. If it is data, give {AS_IS}. If not, delete such rows."
            )
        elif candidate.named and len(rows) > 1 and not rest[rows[-1] :].any():
            waiting.insert(0, candidate._replace(rows=rows[-1:]))  # It may share a group's name.
    return found


def named_rows(sheet: Sheet, data: np.ndarray) -> list[Candidate]:
    """The rows of each caption that names a statistic. `A total` and `B total` go together."""
    kinds: dict[tuple[int, str, tuple[str, ...]], dict[int, str]] = {}
    for index in (x for x in sheet.columns if x not in sheet.grid.factors):
        # "Mean of two" in a column that is not in use is a comment on a real row.
        pattern = _CAPTION if index == 0 or index in sheet.used else _ALONE
        column = sheet.grid.column(index)
        ends = (column[:SAMPLE], column[-SAMPLE:]) if is_text(column) else ()
        if any(matches(trim(as_text(whole(end))), pattern).any() for end in ends):
            rows = np.flatnonzero(matches(sheet.text(index), pattern) & data)
            for row, text in zip(rows, sheet.text(index).take(rows).to_pylist(), strict=True):
                kinds.setdefault((index, *_meaning(text)), {})[int(row)] = text
    return [
        Candidate(np.array(list(rows)), index, names, True, len(set(rows.values())) == len(rows))
        for (index, _, names), rows in kinds.items()
    ]


def closing_rows(sheet: Sheet, data: np.ndarray) -> Iterator[list[Candidate]]:
    """Subtotals in any words or in none: a column has a gap or a lone label after each block."""
    rows = np.flatnonzero(data)
    for index in sheet.columns if len(rows) > 5 else ():
        column, breaks = sheet.grid.column(index), []
        first, second, before, last = (sheet.cell(row, index) for row in rows[[0, 1, -2, -1]])
        if not last:
            breaks.append(is_blank(column)[rows])
        if column.type == TEXT and first == second and before != last:
            same = np.diff(distinct(sheet.text(index))[0][rows]) == 0
            breaks.append(~(np.append(same, False) | np.append(False, same)))
        for odd in breaks:
            edges = np.flatnonzero(np.diff(odd)) + 1
            if not odd[0] and 3 <= len(edges) <= len(rows) * 2 // 3:
                # Under each block's mean there may stand its standard deviation, and so on.
                tiers = zip(*np.split(rows, edges)[1::2], strict=False)
                yield [Candidate(np.array(x), index, (*_UNNAMED, "count")) for x in tiers]


def end_rows(sheet: Sheet, data: np.ndarray, top: bool) -> list[Candidate]:
    """The first row, or the last few, if they have no label of the data's."""
    rows = np.flatnonzero(data)
    end = rows[:-3][:1] if top else rows[3:][::-1][:_MOST_UNNAMED]
    alone = itertools.takewhile(sheet.stands_alone, end.tolist())
    return [Candidate(np.array([row]), sheet.columns[0], _UNNAMED) for row in alone]


@functools.lru_cache(SAMPLE)
def _meaning(caption: str) -> tuple[str, tuple[str, ...]]:
    """A caption's word, if it has no other, and the statistics that it may stand for."""
    word, form = (caption, _BY_ITSELF) if names_a_statistic(caption) else ("", _BESIDE)
    words = ((name, form.format(entry[0])) for name, entry in _STATISTICS.items())
    return word, tuple(name for name, pattern in words if re.fullmatch(pattern, caption))


def _stand_together(one: Candidate, other: Candidate, rest: np.ndarray) -> bool:
    alike = one.named and len(one.rows) == len(other.rows) and one.lone == other.lone
    return alike and not rest[one.rows[-1] : other.rows[-1]].any()


def _agreement(sheet: Sheet, candidate: Candidate, others: np.ndarray) -> Agreement:
    """How well the rows equal a statistic of `others`, the same one throughout each column."""
    rows, scale = candidate.rows, functools.cache(lambda index: sheet.scale(index, others))
    possible = dict.fromkeys(sheet.measured, (*candidate.statistics, "label"))
    misses, chance, exact, rarities = 0, 1.0, True, []
    for position, row in enumerate(rows.tolist()):
        scopes = _scopes(sheet, candidate, position, others)
        tried = (_hits(sheet, row, scope, possible) for scope in scopes if len(scope))
        if (hits := next((x for x in tried if x is not None), None)) is None:
            misses += 1
            if misses > candidate.named * (position / 2 + 4):  # Most plainly do not agree.
                break
            continue
        chances = {}
        for index, (errors, spread) in hits.items():
            possible[index], exact = tuple(errors), exact and min(errors.values()) == 0
            if "label" not in errors:
                # Rows that hardly differ agree easily with blocks that are alike.
                if len(rows) > 1 and sheet.places(row, index) <= scale(index).places:
                    spread = min(spread, 2 * np.nanstd(sheet.numbers(index)[rows[:SAMPLE]]))
                chances[index] = scale(index).coincidence(sheet.places(row, index), spread)
        if chances:
            # A design's centre point has the means of its settings, so its weakest column counts.
            may_be_centre = not candidate.named and any("mean" in hits[i][0] for i in chances)
            combine = max if may_be_centre else math.prod
            chance *= combine(chances.values())
            rarities.append(combine(scale(i).rarity(sheet.number(row, i)) for i in chances))
    if not rarities and not misses and len(rows) >= 3:  # Constant blocks neither prove nor refute.
        return Agreement(0, 1.0, exact)
    if not rarities or 2 * misses > position + 1 or (misses and not candidate.named):
        return Agreement(len(rows), 1.0, False)
    # A real group may be far from the others too, so that counts only once.
    chance *= float(np.median(rarities)) * min(math.comb(len(rows), misses), 10**300)
    if not candidate.named:
        chance *= len(candidate.statistics)
    elif candidate.lone and not others[0] < rows[-1] < others[-1]:
        chance *= ODD  # Few tables begin or end with a group of one row that has such a name.
    return Agreement(misses, chance, exact)


def _hits(
    sheet: Sheet, row: int, scope: np.ndarray, statistics: dict[int, tuple[str, ...]]
) -> dict[int, tuple[dict[str, float], float]] | None:
    """By column, the statistics of `scope` that a row has, with their errors, and the spread.

    None if one of its numbers is none of them, to the digits written.
    """
    found = {}
    for index in sheet.given(row):
        written, values = sheet.number(row, index), sheet.numbers(index)[scope]
        values, errors = values[np.isfinite(values)], {}
        # Whoever summed the column may or may not have left out its codes for missing values.
        known = values[~np.isin(values, sheet.codes)]
        samples = [values, known] if len(known) < len(values) else [values]
        for name in statistics[index]:
            error = min(_error(name, x, written) for x in samples)
            if error <= 0.5 * 10.0 ** -sheet.places(row, index):
                errors[name] = error
        if not errors:
            return None
        spread = max(2 * known.std(), abs(written - known.mean())) if len(known) else 0.0
        found[index] = errors, spread
    # A row with labels alone can summarise only a block that has next to nothing.
    is_bare = all("label" in errors for errors, _ in found.values())
    lacking = (sheet.numbers(index)[scope] for index in sheet.measured if index not in found)
    return None if is_bare and any(np.isfinite(x).sum() > 1 for x in lacking) else found


def _error(statistic: str, values: np.ndarray, written: float) -> float:
    """How far a number is from a statistic of the values, or from the label that they all have."""
    if statistic == "label":
        return 0 if len(values) and (values == written).all() else np.inf
    _, fewest, formula = _STATISTICS[statistic]
    with np.errstate(all="ignore"):  # A mean of zero has no coefficient of variation.
        error = abs(formula(values) - written) if len(values) >= fewest else np.inf
    return max(error - 1e-9 * abs(written) - 1e-12, 0)


def _scopes(
    sheet: Sheet, candidate: Candidate, position: int, others: np.ndarray
) -> Iterator[np.ndarray]:
    """The rows that one may summarise: a block above it, the whole table, or a group it names."""
    rows, row = candidate.rows, candidate.rows[position]
    above = others[: np.searchsorted(others, row)]
    block = above[np.searchsorted(above, rows[position - 1]) if position else 0 :]
    yield block
    if len(gaps := np.flatnonzero(np.diff(block) > 1)):
        yield block[gaps[-1] + 1 :]
    if row == rows[-1] and (position or not len(above)):
        yield above if len(above) else others
    if candidate.named:
        caption = sheet.cell(row, candidate.column)
        group = re.sub(rf"^{_LEADING}([ :_-]+(of|for)\b)?|{_LEADING}$", "", caption).strip(" :_-()")
        # A row's only number is its value, and not the number of its group.
        for index in (x for x in sheet.columns if [x] != sheet.given(row)):
            shared = "" if index == candidate.column else sheet.cell(row, index)
            yield from (above[sheet.rows_with(index, x)[above]] for x in (group, shared) if x)


def _is_doubtful(sheet: Sheet, candidate: Candidate, found: Agreement, others: np.ndarray) -> bool:
    """Whether rows that are short of proof would still be unsafe to take as data."""
    row, count = int(candidate.rows[-1]), len(candidate.rows)
    is_last = not len(others) or row > others[-1]
    finer = (sheet.places(row, i) > sheet.scale(i, others).places for i in sheet.given(row))
    if not candidate.named:
        return not found.misses and found.chance <= _DOUBT and all(finer)
    if set(candidate.statistics) <= _LIKE_DATA:
        return False
    if not found.misses:
        plain = candidate.lone or (found.exact and count > 1)
        return found.chance <= _DOUBT or (plain and is_last)
    if count > 1 or not (candidate.lone and is_last and sheet.given(row)):
        return 2 * found.misses <= count and beyond_chance(found.chance)
    # A summary may be out of date. Average, unlike Mean, is also a grade.
    cells = [sheet.cell(row, index) for index in sheet.columns if index not in sheet.given(row)]
    is_mean = re.fullmatch(r"(?i)(grand |overall )?means?\W*", "".join(cells)) is not None
    return any(finer) or is_mean or sheet.is_outlying(row, others)
