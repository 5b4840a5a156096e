"""A template's rows, repeated until its factors have the numbers of levels that are asked for."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.formula.aliasing import aliasing
from jvarcomp.analyze.formula.coding import Categories
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import listing, quote

MOST_ROWS = 5_000_000


class Repetition(NamedTuple):
    """The rows of a resized design.

    Attributes:
        factors: for each factor that has been resized, the level of each of the template's rows.
        source: (rows,), the template's row that each repeats.
        copies: for each of those factors, (rows,), which copy of its level each row belongs to.
    """

    factors: dict[str, np.ndarray]
    source: np.ndarray
    copies: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, rows: int, factors: Mapping[str, np.ndarray], sizes: Mapping[str, int]
    ) -> "Repetition":
        """The template's `rows`, with the levels of `factors` repeated in turn to these `sizes`."""
        made = cls({}, np.arange(rows), {})
        # A factor's copies bring copies of those nested in it, which are therefore counted later.
        for name in sorted(sizes, key=lambda name: factors[name].max()):
            made = made._resized(name, factors[name], sizes[name])
        for name, size in sizes.items():
            if (count := made.levels(name, factors[name]).max() + 1) != size:
                raise InputError(
                    f"The other sizes leave rows for only {count:,} of the {size:,} levels of "
                    f"{quote(name)}. Give a nested factor its number in all, or number its levels "
                    "afresh within each group."
                )
        return made

    def levels(self, grouping: str, codes: np.ndarray) -> np.ndarray:
        """Each row's level of a `grouping`, such as "a:b", which has these codes in the template.

        Each copy of a factor has its own levels of a grouping that is nested in it.
        """
        levels = np.unique(codes[self.source], return_inverse=True)[1]
        for name, outer in self.factors.items():
            if is_within(grouping, codes, name, outer):
                pairs = self.copies[name] * (levels.max() + 1) + levels
                levels = np.unique(pairs, return_inverse=True)[1]
        return levels

    def copied(
        self, rows: np.ndarray, name: str, codes: np.ndarray, copy: np.ndarray
    ) -> "Repetition":
        """These `rows`, each in a further `copy` of its level of the factor `name`."""
        copies = {other: x[rows] for other, x in self.copies.items()}
        earlier = copies.get(name, np.zeros_like(copy))
        copies[name] = copy * (earlier.max() + 1) + earlier
        return Repetition(self.factors | {name: codes}, self.source[rows], copies)

    def matrices(self, template: Matrices) -> Matrices:
        """The template's matrices on these rows. Functions such as `scale` keep their meaning."""
        source, recipe, terms = self.source, template.recipe, []
        for term in template.random:
            groups = self._groups(term.factor, term.groups)
            terms.append(term._replace(groups=groups, design=term.design[source]))
        errors = template.residual and template.residual.take(source)
        if errors and errors.subjects:
            subjects = self._groups(str(errors.formula.subject), template.residual.subjects)
            errors = errors._replace(subjects=subjects)
        fixed = template.fixed[source]
        found = aliasing(fixed)
        if lost := [x for i, x in enumerate(recipe.coefficients) if i not in found.kept]:
            raise InputError(
                f"The rows cannot estimate {listing(lost)}. Levels are taken in turn from the "
                "first, so use more of them, or a template in which the groups alternate."
            )
        return template._replace(
            rows=template.rows[source],
            responses=np.empty((len(source), 0)),
            offset=template.offset[source],
            fixed=fixed,
            random=terms,
            residual=errors,
            values={node: x.take(source) for node, x in template.values.items()},
            recipe=recipe._replace(aliasing=recipe.aliasing._replace(triangle=found.triangle)),
        )

    def _groups(self, grouping: str, groups: Categories) -> Categories:
        codes = self.levels(grouping, groups.codes)
        return Categories(codes, tuple(map(str, range(1, codes.max() + 2))))

    def _resized(self, name: str, codes: np.ndarray, size: int) -> "Repetition":
        levels = self.levels(name, codes)
        count = int(levels.max()) + 1
        if len(levels) * size > MOST_ROWS * count:
            raise InputError(
                f"With {size:,} levels of {quote(name)} the design would be past the limit of "
                f"{MOST_ROWS:,} rows. Use smaller sizes."
            )
        copy, row = np.divmod(np.arange(math.ceil(size / count) * len(levels)), len(levels))
        is_kept = copy * count + levels[row] < size
        return self.copied(row[is_kept], name, codes, copy[is_kept])


def is_within(grouping: str, inner: np.ndarray, factor: str, outer: np.ndarray) -> bool:
    """Whether a grouping such as "a:b" is nested in a factor, by its name or by their codes."""
    return set(factor.split(":")) <= set(grouping.split(":")) or is_nested(inner, outer)


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of `inner` has just one of `outer`, which has several."""
    example = np.zeros(inner.max() + 1, outer.dtype)
    example[inner] = outer
    return bool(outer.max() > 0 and (example[inner] == outer).all())


def read_sizes(sizes: Any) -> dict[str, list[int]]:
    """Each factor's numbers of levels, in ascending order. A name alone has none."""
    sizes = {sizes: None} if isinstance(sizes, str) else {} if sizes is None else sizes
    if not isinstance(sizes, Mapping):
        raise InputError("sizes must map each factor to its numbers, as in {'id': [40, 80]}.")
    found = {}
    for name, given in sizes.items():
        numbers = [] if given is None else np.ravel(given).tolist()
        for number in numbers:
            if isinstance(number, bool | str) or not (1 <= number <= MOST_ROWS and number % 1 == 0):
                raise InputError(
                    f"A size of {quote(name)} must be a whole number from 1 to {MOST_ROWS:,}, "
                    f"not {number!r}."
                )
        found[str(name)] = sorted(set(map(int, numbers)))
    return found
