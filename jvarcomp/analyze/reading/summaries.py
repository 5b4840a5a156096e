"""Rows that summarise others, known by a value that equals a statistic of the rows above.

A word such as Total only makes a row a candidate: a real group may have that name.
"""

import functools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from .arrays import TEXT, matches, strings, to_numpy, trim, whole
from .errors import InputError, quote
from .grid import Grid
from .labels import as_text
from .numbers import SAMPLE, decimals, mostly_numbers, numbers_or_nan
from .spelling import spell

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
}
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
_LIKE_DATA = {"median", "minimum", "maximum", "range"}  # a real row often equals one of these
_MOST_COLUMNS = 12
_MOST_FAILURES = 100
_PAGE = 256


def names_a_statistic(text: str) -> bool:
    return re.fullmatch(_ALONE, text) is not None


class Sheet:
    """The columns in use and those that stand before them, as evidence about rows."""

    def __init__(self, grid: Grid, used: Sequence[int], mark: str, missing: Sequence[str]) -> None:
        self.grid, self.used, self._mark = grid, list(used[:_MOST_COLUMNS]), mark
        self._codes = numbers_or_nan(strings(missing), mark) if missing else np.empty(0)
        self.complete = len(used) <= _MOST_COLUMNS
        self.columns = sorted({*range(min(used[-1], _MOST_COLUMNS)), *self.used})
        self.measured = [index for index in self.used if mostly_numbers(grid.column(index))]
        self.text = functools.cache(lambda index: trim(as_text(whole(grid.column(index)))))
        self.numbers = functools.cache(lambda index: numbers_or_nan(grid.column(index), mark))
        # Converting one cell costs as much as a page of them, and a long column far more.
        self._page = functools.cache(
            lambda index, start: numbers_or_nan(grid.column(index)[start : start + _PAGE], mark)
        )

    def cell(self, row: int, index: int) -> str:
        return spell(self.grid.column(index)[row].as_py(), self._mark).strip()

    def number(self, row: int, index: int) -> float:
        return float(self._page(index, row - row % _PAGE)[row % _PAGE])

    def places(self, row: int, index: int) -> int:
        """How many decimals a cell was written with."""
        return decimals(self.cell(row, index), self._mark)

    def rows_with(self, index: int, text: str) -> np.ndarray:
        return to_numpy(pc.equal(self.text(index), text).fill_null(False))

    def given(self, row: int) -> list[int]:
        """The columns of numbers in which a row has one."""
        return [index for index in self.measured if not np.isnan(self.number(row, index))]

    def equals(self, row: int, index: int, scope: np.ndarray, statistic: str) -> bool:
        """Whether a cell is that statistic of the rows in `scope`, to the digits written."""
        values, written = self.numbers(index)[scope], self.numbers(index)[row]
        if not len(values := values[~np.isnan(values)]):
            return False
        samples = [values]
        # Whoever summed the column may or may not have left out its codes for missing values.
        if len(self._codes) and len(known := values[~np.isin(values, self._codes)]):
            samples.append(known)
        slack = 0.5 * 10.0 ** -self.places(row, index) + 1e-9 * abs(written)
        if len(samples[-1]) < 2 and statistic not in ("sum", "mean", "count"):
            return False
        with np.errstate(all="ignore"):  # a mean of zero has no coefficient of variation
            return any(abs(_STATISTICS[statistic](x) - written) <= slack for x in samples)

    def agreeing(self, row: int, scope: np.ndarray, statistics: Sequence[str]) -> list[int]:
        """The columns in which a row has one of these statistics, if all its others are labels."""
        given = self.given(row)
        hits = [i for i in given if any(self.equals(row, i, scope, x) for x in statistics)]
        # A label is a number that all the rows summarised share with this one.
        labels = [i for i in given if (self.numbers(i)[scope] == self.numbers(i)[row]).all()]
        return hits if {*hits, *labels} == set(given) else []

    def outlying(self, row: int, scope: np.ndarray) -> bool:
        """Whether one of a row's numbers is further from those in `scope` than their range."""
        for index in self.given(row):
            values, written = self.numbers(index)[scope], self.numbers(index)[row]
            values = values[~np.isnan(values)]
            if len(values) > 2 and abs(written - (values.min() + values.max()) / 2) > (
                1.5 * np.ptp(values)
            ):
                return True
        return False

    def unnamed_summary(self, row: int, above: np.ndarray) -> bool:
        """Whether a row's numbers are all one statistic, and unlike the data in size or digits."""
        given = self.given(row)
        if not given or len(above) < 3:
            return False
        for statistic in "sum", "mean", "standard deviation":
            if all(self.equals(row, index, above, statistic) for index in given):
                coarse = all(
                    abs(self.number(row, i)) * 10 ** self.places(row, i) < 10 for i in given
                )
                finer = any(
                    self.places(row, i) > max(self.places(other, i) for other in above[-50:])
                    for i in given
                )
                if not coarse and (self.outlying(row, above) or (finer and len(above) > 4)):
                    return True
        return False


def named_summaries(sheet: Sheet, data: np.ndarray) -> dict[int, str]:
    """The rows, among those marked as `data`, that say they are summaries and are. With captions.

    Raises:
        InputError: for a row that is neither plainly a summary nor plausibly data.
    """
    groups = _candidates(sheet, data)
    # A real group called Total belongs among the rows that a true total sums, so go twice.
    for _ in range(2):
        rest = data.copy()
        for rows in groups.values():
            rest[rows] = False
        verdicts = dict(_judge(sheet, groups, rest))
        groups = {
            key: groups[key]
            for key, agree in verdicts.items()
            if len(groups[key]) == 1 or 2 * sum(agree) > len(agree)
        }
    proven = {key: groups[key] for key in groups if all(verdicts[key])}
    # The name Max over a row of top marks proves nothing, unless it stands among summaries.
    if len(proven) == 1 and all(set(_meanings(caption)) <= _LIKE_DATA for _, caption in proven):
        proven = {key: rows for key, rows in proven.items() if len(rows) > 2}
    # A lone N or Total that is like the data may count some rows above it by chance.
    if len(proven) == 1 and len(rows := next(iter(proven.values()))) == 1:
        row, caption = rows[0], next(iter(proven))[1]
        if "count" in _meanings(caption) and not sheet.outlying(row, rest):
            if _data_follows(sheet, row, rest):
                proven = {}
            elif _meanings(caption) == ("count",):
                raise InputError(
                    f"{quote(caption)} on {sheet.grid.place(row)} may be data, or the count of the "
                    "rows above it. Delete the row if it is a count; if it is data, rename it."
                )
    for key in groups.keys() - proven.keys():
        row = groups[key][np.argmin(verdicts[key])]
        last = not rest[row:].any()
        suspect = _meanings(key[1]) == ("mean",) or sheet.outlying(row, rest)
        stale = len(groups[key]) > 1 or ((last or proven) and suspect)
        if stale and not all(verdicts[key]) and sheet.given(row):
            raise InputError(
                f"{quote(key[1])} on {sheet.grid.place(row)} looks like a summary, but does not "
                "agree with the rows above it. Delete the row or, if it is data, rename it."
            )
    return {int(row): caption for (_, caption), rows in proven.items() for row in rows}


def _data_follows(sheet: Sheet, row: int, rest: np.ndarray) -> bool:
    """Whether a row below is like the data, as a citation with its year is not."""
    rows = np.flatnonzero(rest)
    above, below = rows[rows < row], rows[rows > row][:_PAGE]
    return any(sheet.given(other) and not sheet.outlying(other, above) for other in below)


def leading_summary(sheet: Sheet, data: np.ndarray) -> dict[int, str]:
    """The first row, if its label is its own and its numbers summarise all the rest."""
    rows = np.flatnonzero(data)
    row, below = int(rows[0]), rows[1:]
    for index in sheet.columns if len(below) > 2 else ():
        caption = sheet.cell(row, index)
        if caption and np.isnan(sheet.number(row, index)):
            if caption == sheet.cell(below[0], index) or sheet.rows_with(index, caption).sum() > 1:
                break
            meanings = [x for x in _meanings(caption) if x not in {*_LIKE_DATA, "count"}]
            if sheet.agreeing(row, below, meanings) or sheet.unnamed_summary(row, below):
                return {row: caption}
            break
    return {}


def _candidates(sheet: Sheet, data: np.ndarray) -> dict[tuple[int, str], np.ndarray]:
    """The rows of each caption that names a statistic, by its column and its text."""
    found = {}
    for index in sheet.columns:
        column = sheet.grid.column(index)
        if getattr(column.type, "value_type", column.type) != TEXT:
            continue
        # "Mean of two" in a column that is not in use is a comment on a real row.
        pattern = _CAPTION if index == 0 or index in sheet.used else _ALONE
        ends = column[:SAMPLE], column[max(len(column) - SAMPLE, 0) :]
        if any(matches(trim(as_text(whole(end))), pattern).any() for end in ends):
            rows = np.flatnonzero(matches(sheet.text(index), pattern) & data)
            captions = to_numpy(sheet.text(index).take(rows))
            order = np.argsort(captions, kind="stable")
            names, starts = np.unique(captions[order], return_index=True)
            for name, members in zip(names, np.split(rows[order], starts[1:]), strict=False):
                found[index, name] = members
    return found


def _meanings(caption: str) -> tuple[str, ...]:
    for form in r"(?i:{})[.:]?( ?\(.*\))?", "(?i:{0})[ :_-].*|.*[ _-](?i:{0})":
        for words, statistics in _WORDS.items():
            if re.fullmatch(form.format(words), caption):
                return statistics
    return ()


def _judge(
    sheet: Sheet, groups: dict[tuple[int, str], np.ndarray], rest: np.ndarray
) -> Iterator[tuple[tuple[int, str], list[bool]]]:
    """Whether each row of each caption agrees with the `rest`, until most plainly do not."""
    rows = np.flatnonzero(rest)
    starts = np.flatnonzero(np.diff(rows, prepend=-2) > 1)
    failures = 0
    for (index, caption), members in groups.items():
        agree: list[bool] = []
        for row in members:
            end = int(np.searchsorted(rows, row))
            start = starts[np.searchsorted(starts, end) - 1] if end else 0
            scopes = _scopes(sheet, row, index, caption, rows[start:end], rows[:end])
            agree.append(any(sheet.agreeing(row, scope, _meanings(caption)) for scope in scopes))
            if len(agree) - 2 * sum(agree) > 8:
                break
        yield (index, caption), agree
        if (failures := failures + (not any(agree))) > _MOST_FAILURES:
            return


def _scopes(
    sheet: Sheet, row: int, column: int, caption: str, block: np.ndarray, above: np.ndarray
) -> Iterator[np.ndarray]:
    """The rows that one may summarise: those just above, all above, or a group that it names."""
    yield block
    yield above
    named = re.sub(rf"^{_LEADING}([ :_-]+(of|for)\b)?|{_LEADING}$", "", caption).strip(" :_-()")
    for index in sheet.columns:
        for label in {named, "" if index == column else sheet.cell(row, index)} - {""}:
            yield above[sheet.rows_with(index, label)[above]]
