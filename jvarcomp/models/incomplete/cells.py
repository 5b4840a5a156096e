"""Any number of terms and responses: rows are pooled, and then the terms are integrated out."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.linalg.stacks import padded_inverse, pick, pool, pooled_product, product
from jvarcomp.models.incomplete.description import Description, check_size, classify
from jvarcomp.models.incomplete.elimination import Elimination
from jvarcomp.models.incomplete.means import Means
from jvarcomp.models.incomplete.pooling import Pooling


class Cells(NamedTuple):
    """The values as rows, padded with zeros.

    Attributes:
        slot: each value's place in the flattened rows.
        seen: (patterns, width), the entries that are observed.
        design: (cells, width, fixed effects).
        levels: for each term, each cell's level.
        counts: for each term, (levels, width), the number of values in each level.
        spare: (width,), about how many degrees of freedom the terms leave to the errors.
    """

    slot: Any
    seen: Any
    design: Any
    levels: tuple[Any, ...]
    counts: tuple[Any, ...]
    spare: Any
    pooling: Pooling
    elimination: Elimination

    @classmethod
    def of(cls, description: Description, means: Means) -> Self:
        row, entry, terms = description.row, description.entry, description.terms
        rows, width, room = len(description.kind), len(description.entries), len(means.free)
        check_size(rows * width, f"{rows:,} rows of {width:,} values")
        codes = np.full((rows, width), -1, np.int32)
        codes[row, entry] = means.code
        pattern, examples = classify(*np.packbits(codes >= 0, 1).T)
        pooling, first = Pooling.of(pattern, *(x.level for x in terms), description.kind)
        what = f"{len(first):,} kinds of row, with {width:,} values and {room:,} fixed effects,"
        check_size(len(first) * width * max(width, room + 1), what)
        present, levels = codes[first] >= 0, tuple(x.level[first] for x in terms)
        elimination = Elimination.of(levels, [x.name for x in terms], present)
        counts = tuple(
            np.bincount(x.level[row] * width + entry, minlength=len(x.labels[0]) * width)
            .reshape(-1, width)
            .astype(float)
            for x in terms
        )
        used = np.max([np.zeros(width), *((x > 0).sum(0) for x in counts)], 0)
        spare = np.maximum(np.bincount(entry) - used, 1)
        design, seen = means.table[codes[first]] * present[..., None], codes[examples] >= 0
        return cls(row * width + entry, seen, design, levels, counts, spare, pooling, elimination)

    @property
    def rows(self) -> tuple[int, int]:
        """The shape of the errors."""
        return len(self.pooling.cell), self.seen.shape[1]

    @property
    def effects(self) -> list[tuple[int, int]]:
        """The shape of each term's effects."""
        return [x.shape for x in self.counts]

    def assemble(self, effects: Sequence[Array], errors: Array) -> Array:
        """The values that these effects and errors add up to."""
        if effects:
            errors += pick(
                functools.reduce(jnp.add, map(pick, effects, self.levels)), self.pooling.cell
            )
        return pick(errors.ravel(), self.slot)

    def reduce(self, values: Array, means: Means) -> tuple[Array, Array]:
        rows = pool(values, self.slot, self.rows[0] * self.rows[1])
        return self.pooling.reduce(rows.reshape(self.rows))

    def products(
        self, covs: Sequence[Array], data: tuple[Array, Array], centre: Array
    ) -> tuple[Array, Array, Array]:
        """`log|V|`, and `columns' V^-1 columns` in two parts.

        The columns are the design and then the values' departures from the mean at `centre`.
        The second part is a number, to be added to the last entry of the first.
        """
        (averages, within), pooling = data, self.pooling
        inverse, logs = padded_inverse(covs[-1][None], self.seen)
        weights = pick(inverse, pooling.pattern) * pooling.count[:, None, None]
        misses = averages[..., None] - product(self.design, centre[None, :, None])
        columns = jnp.concatenate([self.design, misses], 2)
        added, matrix = self.elimination.products(weights, covs, columns)
        return jnp.sum(pooling.total * logs) + added, matrix, jnp.sum(inverse * within)

    def moments(self, data: tuple[Array, Array]) -> tuple[list[Array], Array]:
        """Each term's scatter of level means and then what they leave; and the total scatter."""
        (averages, within), count = data, self.pooling.count[:, None]
        present = pick(self.seen, self.pooling.pattern)

        def covariance(rows: Array, weights: Any, extra: Any, df: Array) -> Array:
            scatter = pooled_product(rows[:, None], (weights * rows)[:, None]) + extra
            return scatter / jnp.sqrt(df[:, None] * df[None])

        total = covariance(averages, count, within.sum(0), jnp.sum(count * present, 0))
        covs = {}
        for index in sorted(range(len(self.levels)), key=lambda i: len(self.counts[i])):
            level, counts = self.levels[index], self.counts[index]
            effects = pool(count * averages, level, len(counts)) / jnp.maximum(counts, 1)
            covs[index] = covariance(effects, 1, 0, jnp.minimum(counts, 1).sum(0))
            averages -= pick(effects, level) * present
        errors = covariance(averages, count, within.sum(0), self.spare) if covs else total
        return [*(covs[i] for i in sorted(covs)), errors], total

    def mean_squares(self, values: Array) -> Array:
        """For each entry, about the mean square of its values."""
        return pool(values**2, self.slot % self.rows[1], self.rows[1]) / self.rows[0]
