"""Rows that summarise others, known by values that equal a statistic of the rows above.

A word such as Total, or a place at the end of a block, only makes rows candidates.
"""

import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import TEXT, distinct, is_blank, is_text, matches, to_numpy, trim, whole
from .errors import InputError, quote
from .evidence import AS_IS, ODD, Sheet, beyond_chance
from .labels import as_text
from .numbers import SAMPLE

_STATISTICS: dict[str, Callable[[np.ndarray], float]] = {
    "sum": np.sum,
    "mean": np.mean,
    "count": len,
    "standard deviation": lambda x: np.std(x, ddof=1),
    "root mean square deviation": np.std,
    "variance": lambda x: np.var(x, ddof=1),
    "standard error": lambda x: np.std(x, ddof=1) / np.sqrt(len(x)),
    "coefficient of variation": lambda x: np.std(x, ddof=1) / np.mean(x),
    "percent variation": lambda x: 100 * np.std(x, ddof=1) / np.mean(x),
    "median": np.median,
    "minimum": np.min,
    "maximum": np.max,
    "range": np.ptp,
    "label": lambda x: x[0] if np.ptp(x) == 0 else np.nan,  # such as the group's number
}
_FEWEST_VALUES = {"sum": 0, "count": 0, "mean": 1, "label": 1}  # and two for any other statistic
_TOTAL = "(sub|grand)?[- ]?totale?s?|sum|summe|somme|suma|gesamt|totaal|итого|合計|小計|合计|总计"
_MEAN = "(grand |overall )?(means?|averages?|avg)|mittelwert|moyenne|m[eé]dia|promedio|平均"
_SD = r"s\.?d|st(d|andard)?\.? ?dev(iation)?|std"
# What each word may stand for. A table of means calls its overall mean a total too.
_WORDS = {
    f"{_TOTAL}|all|overall": ("sum", "mean", "count"),
    _MEAN: ("mean",),
    _SD: ("standard deviation", "root mean square deviation"),
    "n|count": ("count",),
    "var|variance": ("variance",),
    r"s\.?e\.?m?|st(d|andard)?\.? ?err(or)?": ("standard error",),
    "%? ?(cv|rsd) ?%?": ("coefficient of variation", "percent variation"),
    "median": ("median",),
    "min|minimum": ("minimum",),
    "max|maximum": ("maximum",),
    "range": ("range",),
}
_ALONE = rf"(?i:{'|'.join(_WORDS)})[.:]?( ?\(.*\))?"
_LEADING = f"(?i:{_TOTAL}|{_MEAN}|{_SD})"
_CAPTION = rf"{_ALONE}|{_LEADING}[ :_-].*|.*[ _-]{_LEADING}"
_UNNAMED = "sum", "mean", "standard deviation"
_LIKE_DATA = {"median", "minimum", "maximum", "range"}  # a real row often equals one of these
_DOUBT = 0.03  # rows with a statistic's name that agree better than this are not taken as data
_FOOT_ROWS = 6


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

    Each is judged in turn, and joins the data if it fails: a true total includes a real group
    that is called SD.

    Raises:
        InputError: for named rows that are neither plainly summaries nor plausibly data.
    """
    found: dict[int, str] = {}
    data, waiting = data.copy(), sorted(candidates, key=lambda x: x.rows[-1])
    while waiting:
        candidate = waiting.pop(0)
        rows, rest = candidate.rows, data.copy()
        for other in (x for x in (candidate, *waiting) if x.column == candidate.column):
            rest[other.rows] = False
        others = np.flatnonzero(rest)
        own = _agreement(sheet, candidate, others)
        # Rows that stand together support each other, and one that is proven proves the next.
        follows = max(found, default=-1) > others[others < rows[-1]].max(initial=-1)
        later = (x for x in waiting if _stand_together(candidate, x, rest))
        support = (_agreement(sheet, x, others) for x in later)
        if not own.misses and (
            follows or beyond_chance(own.chance, *(x.chance for x in support if not x.misses))
        ):
            found |= {int(row): sheet.cell(row, candidate.column) for row in rows}
            data[rows] = False
        elif candidate.named and _is_doubtful(sheet, candidate, own, others):
            raise _doubt(sheet, candidate, own)
        elif candidate.named and len(rows) > 1 and not rest[rows[-1] :].any():
            waiting.insert(0, candidate._replace(rows=rows[-1:]))  # It may share a group's name.
    return found


def named_rows(sheet: Sheet, data: np.ndarray) -> list[Candidate]:
    """The rows of each caption that names a statistic. `A total` and `B total` go together."""
    found = []
    for index in sheet.columns:
        column = sheet.grid.column(index)
        if not is_text(column) or index in sheet.grid.factors:
            continue
        # "Mean of two" in a column that is not in use is a comment on a real row.
        pattern = _CAPTION if index == 0 or index in sheet.used else _ALONE
        ends = column[:SAMPLE], column[max(len(column) - SAMPLE, 0) :]
        if not any(matches(trim(as_text(whole(end))), pattern).any() for end in ends):
            continue
        rows = np.flatnonzero(matches(sheet.text(index), pattern) & data)
        codes, captions = distinct(sheet.text(index).take(rows))
        kinds: dict[tuple[str, tuple[str, ...]], list[int]] = {}
        for code, caption in enumerate(to_numpy(captions)):
            key = caption if names_a_statistic(caption) else "", _meanings(caption)
            kinds.setdefault(key, []).append(code)
        for (_, statistics), members in kinds.items():
            own = rows[np.isin(codes, members)]
            found.append(Candidate(own, index, statistics, True, len(own) == len(members)))
    return found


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
    rows, found = np.flatnonzero(data), []
    for row in (rows[:-3][:1] if top else rows[3:][: -_FOOT_ROWS - 1 : -1]).tolist():
        if not sheet.stands_alone(row):
            break
        found.append(Candidate(np.array([row]), sheet.columns[0], _UNNAMED))
    return found


def _meanings(caption: str) -> tuple[str, ...]:
    for form in r"(?i:{})[.:]?( ?\(.*\))?", "(?i:{0})[ :_-].*|.*[ _-](?i:{0})":
        for words, statistics in _WORDS.items():
            if re.fullmatch(form.format(words), caption):
                return statistics
    return ()


def _stand_together(one: Candidate, other: Candidate, rest: np.ndarray) -> bool:
    alike = one.named and len(one.rows) == len(other.rows) and one.lone == other.lone
    return alike and not rest[one.rows[-1] : other.rows[-1]].any()


def _agreement(sheet: Sheet, candidate: Candidate, others: np.ndarray) -> Agreement:
    """How well the rows equal a statistic of `others`, the same one throughout each column."""
    rows, scale = candidate.rows, functools.cache(lambda index: sheet.scale(index, others))
    possible = dict.fromkeys(sheet.measured, (*candidate.statistics, "label"))
    misses, chance, exact, rarities = 0, 1.0, True, []
    # A design's centre point has the means of its settings, so with no word one column must do.
    combine = math.prod if candidate.named else max
    for position, row in enumerate(rows.tolist()):
        tried = (
            _hits(sheet, row, x, possible) for x in _scopes(sheet, candidate, position, others)
        )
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
            chance *= combine(chances.values())
            rarities.append(combine(scale(i).rarity(sheet.number(row, i)) for i in chances))
    if 2 * misses > position + 1 or (misses and not (candidate.named and rarities)):
        return Agreement(len(rows), 1.0, False)
    if not rarities:  # Blocks that are constant prove nothing.
        return Agreement(len(rows) * (len(rows) < 3), 1.0, exact)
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
        for sample in [values, known] if len(known) < len(values) else [values]:
            for name in (x for x in statistics[index] if len(sample) >= _FEWEST_VALUES.get(x, 2)):
                with np.errstate(all="ignore"):  # A mean of zero has no coefficient of variation.
                    error = abs(_STATISTICS[name](sample) - written) - 1e-9 * abs(written) - 1e-12
                if error <= (name != "label") * 0.5 * 10.0 ** -sheet.places(row, index):
                    errors[name] = max(error, 0)
        if not errors:
            return None
        spread = max(2 * known.std(), abs(written - known.mean())) if len(known) else 0.0
        found[index] = errors, spread
    if all("label" in errors for errors, _ in found.values()):  # Only a dull block has no summary.
        for index in set(sheet.measured) - set(found):
            if np.isfinite(sheet.numbers(index)[scope]).sum() > 1:
                return None
    return found


def _scopes(
    sheet: Sheet, candidate: Candidate, position: int, others: np.ndarray
) -> Iterator[np.ndarray]:
    """The rows that one may summarise: a block above it, the whole table, or a group it names."""
    rows, row = candidate.rows, candidate.rows[position]
    above = others[: np.searchsorted(others, row)]
    block = above[np.searchsorted(above, rows[position - 1]) if position else 0 :]
    if len(block):
        yield block
    if len(gaps := np.flatnonzero(np.diff(block) > 1)):
        yield block[gaps[-1] + 1 :]
    if row == rows[-1] and len(others) and (position or not len(above)):
        yield above if len(above) else others
    if candidate.named:
        caption = sheet.cell(row, candidate.column)
        group = re.sub(rf"^{_LEADING}([ :_-]+(of|for)\b)?|{_LEADING}$", "", caption).strip(" :_-()")
        # A row's only number is its value, and not the number of its group.
        for index in (x for x in sheet.columns if [x] != sheet.given(row)):
            for label in {group, "" if index == candidate.column else sheet.cell(row, index)} - {
                ""
            }:
                if len(members := above[sheet.rows_with(index, label)[above]]):
                    yield members


def _is_doubtful(sheet: Sheet, candidate: Candidate, found: Agreement, others: np.ndarray) -> bool:
    """Whether named rows that are short of proof would still be unsafe to take as data."""
    row, count = int(candidate.rows[-1]), len(candidate.rows)
    is_last = not len(others) or row > others[-1]
    if set(candidate.statistics) <= _LIKE_DATA:
        return False
    if not found.misses:
        plain = candidate.lone or (found.exact and count > 1)
        return found.chance <= _DOUBT or (plain and is_last)
    if count > 1 or not (candidate.lone and is_last and sheet.given(row)):
        return 2 * found.misses <= count and beyond_chance(found.chance)
    # A summary may be out of date. Average, unlike Mean, is also a grade.
    finer = any(sheet.places(row, i) > sheet.scale(i, others).places for i in sheet.given(row))
    cells = [sheet.cell(row, index) for index in sheet.columns if index not in sheet.given(row)]
    is_mean = re.fullmatch(r"(?i)(grand |overall )?means?\W*", "".join(cells)) is not None
    return finer or is_mean or sheet.is_outlying(row, others)


def _doubt(sheet: Sheet, candidate: Candidate, found: Agreement) -> InputError:
    row = int(candidate.rows[0])
    problem = f"may be data, or the {candidate.statistics[0]} of the rows above it"
    if found.misses:
        problem = "looks like a summary, but does not always agree with the rows above it"
    return InputError(
        f"{quote(sheet.cell(row, candidate.column))} on {sheet.grid.place(row)} {problem}. If it "
        f"is data, give {AS_IS}. If it is a summary, delete every such row."
    )
