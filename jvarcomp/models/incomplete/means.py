"""The fixed effects, in coordinates that are orthonormal over the observed values."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solve_triangular

from jvarcomp.core.domains import Domain
from jvarcomp.linalg.stacks import pick, pool, product
from jvarcomp.models.incomplete.description import Description, check_size, classify

# A column closer than this to those before it, for its length, keeps under five digits.
_COLLINEAR = 1e-11


class Basis(NamedTuple):
    """`matrix = vectors @ forward`, and `vectors = matrix @ back`, padded with zero vectors.

    `kept` lists the columns that are not combinations of those before them.
    """

    vectors: np.ndarray
    forward: np.ndarray
    back: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, weights: np.ndarray, order: np.ndarray, room: int) -> Self:
        """Orthonormalise the columns in this order, under these weights on the rows.

        Gram and Schmidt's method keeps exact zeros, so responses in different units never mix.
        """
        roots, kept = np.sqrt(weights), list[int]()
        vectors, forward = np.zeros((room, len(matrix))), np.zeros((room, len(order)))
        for index in order:
            column, count = matrix[:, index] * roots, len(kept)
            length = np.linalg.norm(column)
            for _ in range(2):
                parts = vectors[:count] @ column
                column -= parts @ vectors[:count]
                forward[:count, index] += parts
            if (left := np.linalg.norm(column)) > _COLLINEAR * length:
                vectors[count], forward[count, index] = column / left, left
                kept.append(index)
        back, count = np.zeros((len(order), room)), len(kept)
        back[kept, :count] = solve_triangular(forward[:count, kept], np.eye(count))
        return cls((vectors / roots).T.copy(), forward, back, np.array(kept, int))


class Means(NamedTuple):
    """The design: its distinct rows, and each value's row.

    Attributes:
        free, restricted: the columns that are not padding, and those integrated out.
        constant: what the likelihood's convention adds to it.
    """

    table: Any
    code: Any
    free: Any
    restricted: Any
    constant: Any

    @classmethod
    def of(cls, description: Description, count: int, room: int) -> tuple[Self, Basis]:
        """The design of `count` free parameters, padded to `room` columns, and its basis."""
        code, first = classify(description.kind[description.row], description.entry)
        check_size(max(len(first), room) * room, f"{count:,} fixed effects")
        design = description.design(description.row[first], description.entry[first])
        wanted = np.broadcast_to(description.restricted, count)
        basis = Basis.of(design, np.bincount(code), np.argsort(~wanted, kind="stable"), room)
        places, kept = np.arange(room), basis.kept[wanted[basis.kept]]
        logs = np.log(basis.forward[places[: len(kept)], kept]).sum()
        constant = np.array(0.0 if description.orthonormal else -logs)
        return cls(
            basis.vectors, code, places < len(basis.kept), places < len(kept), constant
        ), basis

    def at(self, coordinates: Array) -> Array:
        """The mean of each value."""
        return pick(product(self.table, coordinates[:, None])[:, 0], self.code)

    def project(self, values: Array) -> Array:
        """The coordinates of the least-squares fit."""
        return product(pool(values, self.code, len(self.table))[None], self.table)[0]


@dataclass(frozen=True)
class Subset(Domain):
    """The arrays of a domain of means in which only the `kept` free parameters are not zero."""

    whole: Domain
    kept: np.ndarray

    def labels(self) -> list[str]:
        labels = self.whole.labels()
        return [labels[i] for i in self.kept]

    def free(self, value: Array) -> Array:
        return self.whole.free(value)[self.kept]

    def build(self, free: Array) -> Array:
        return self.whole.build(jnp.zeros(self.whole.size, free.dtype).at[self.kept].set(free))
