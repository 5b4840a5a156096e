"""One term and one response: each level's values reduce to as many numbers as its effects.

A level, here a *subject*, is projected on an orthonormal basis of its own loadings. What is left
has only the errors' variance, and is pooled once. Subjects seen alike then pool too, so a step
of the search costs as much as the patterns, however many subjects and values there are.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.linalg import log
from jvarcomp.linalg.stacks import invert, pick, pool, pooled_product, product
from jvarcomp.models.incomplete.description import Description, check_size, classify
from jvarcomp.models.incomplete.means import Means
from jvarcomp.models.incomplete.pooling import Pooling


class Projections(NamedTuple):
    """The pooled projections; and of what they leave, the part along the design and the rest."""

    averages: Array
    within: Array
    along: Array
    squares: Array


class Subjects(NamedTuple):
    """A subject's loadings are `basis @ factor`, padded with zeros if it has too few values.

    Attributes:
        subject, basis: for each value, its subject and its row of that subject's basis.
        factors, sizes: for each pattern, the factor and the number of values.
        design: (cells, effects, fixed effects), the projections of the design.
        rest, unrest: a root of the cross-products of what they leave, and its pseudo-inverse.
        spare: the degrees of freedom of the values that they leave.
    """

    subject: Any
    basis: Any
    factors: Any
    sizes: Any
    design: Any
    rest: Any
    unrest: Any
    spare: Any
    pooling: Pooling

    @classmethod
    def of(cls, description: Description, means: Means) -> Self:
        assert description.loading is not None
        (table, place), row = description.loading, description.row
        subject, place, room = description.terms[0].level[row], place[row], len(means.free)
        loading = table[place]
        basis, (pattern, examples) = _bases(subject, loading), _alike(subject, place)
        pooling, first = Pooling.of(pattern, _alike(subject, means.code)[0])
        factors = np.stack([_project(subject, basis, x)[examples] for x in loading.T], 2)
        # One subject stands for each cell.
        chosen = np.flatnonzero(first[pooling.cell[subject]] == subject)
        check_size(len(chosen) * room, f"{len(chosen):,} values and {room:,} fixed effects")
        cell, own, left = (
            pooling.cell[subject[chosen]],
            basis[chosen],
            means.table[means.code[chosen]],
        )
        design = np.stack([_project(cell, own, x) for x in left.T], 2)
        for index, column in enumerate(own.T):
            left -= column[:, None] * design[cell, index]
        roots, vectors = np.linalg.eigh(left.T @ (left * pooling.count[cell, None]))
        live = roots > 1e-14
        roots = np.sqrt(np.where(live, roots, 1))
        rest, unrest = (vectors * (live * roots)).T, vectors * (live / roots)
        spare = np.array(len(row) - np.sum(basis**2).round() - live.sum())
        sizes = np.bincount(subject)[examples].astype(float)
        return cls(subject, basis, factors, sizes, design, rest, unrest, spare, pooling)

    @property
    def rows(self) -> tuple[int, int]:
        """The shape of the errors."""
        return len(self.subject), 1

    @property
    def effects(self) -> list[tuple[int, int]]:
        """The shape of the term's effects."""
        return [(len(self.pooling.cell), self.basis.shape[1])]

    def assemble(self, effects: Sequence[Array], errors: Array) -> Array:
        """The values that these effects and errors add up to."""
        factors = pick(self.factors, pick(self.pooling.pattern, self.pooling.cell))
        return self._expand(product(factors, effects[0][..., None])[..., 0]) + errors[:, 0]

    def reduce(self, values: Array, means: Means) -> Projections:
        rows = pool(self.basis * values[:, None], self.subject, len(self.pooling.cell))
        left = values - self._expand(rows)
        along = product(means.project(left)[None], self.unrest)[0]
        slopes = product(self.unrest, along[:, None])
        fitted = pick(product(self.design, slopes[None])[..., 0], self.pooling.cell)
        left -= means.at(slopes[:, 0]) - self._expand(fitted)
        return Projections(*self.pooling.reduce(rows), along, jnp.sum(left**2))

    def products(
        self, covs: Sequence[Array], data: Projections, centre: Array
    ) -> tuple[Array, Array, Array]:
        """As `Cells.products`."""
        pooling, variance, (subjects, size) = self.pooling, covs[1][0, 0], self.effects[0]
        spread = product(product(self.factors, covs[0][None]), self.factors.mT)
        inverse, logs = invert(spread + variance * np.eye(size, dtype=variance.dtype)[None])
        weights = pick(inverse, pooling.pattern) * pooling.count[:, None, None]
        misses = data.averages[..., None] - product(self.design, centre[None, :, None])
        columns = jnp.concatenate([self.design, misses], 2)
        rest = jnp.hstack([self.rest, data.along[:, None] - product(self.rest, centre[:, None])])
        return (
            jnp.sum(pooling.total * logs) + (len(self.subject) - subjects * size) * log(variance),
            pooled_product(columns, product(weights, columns)) + product(rest.T, rest) / variance,
            jnp.sum(inverse * data.within) + data.squares / variance,
        )

    def moments(self, data: Projections) -> tuple[list[Array], Array]:
        """As `Cells.moments`."""
        pooling, averages = self.pooling, data.averages
        squares = pooling.count[:, None, None] * averages[:, :, None] * averages[:, None]
        scatter = data.within + pool(squares, pooling.pattern, len(self.sizes))
        factors = self.factors / self.sizes[:, None, None]
        effects = pooled_product(factors, product(scatter, factors)) / len(pooling.cell)
        total = jnp.trace(scatter.sum(0)) + jnp.sum(data.along**2) + data.squares
        total /= len(self.subject)
        errors = jnp.where(self.spare > 0, data.squares / jnp.maximum(self.spare, 1), total / 2)
        return [effects, errors[None, None]], total[None, None]

    def mean_squares(self, values: Array) -> Array:
        return jnp.mean(values**2)

    def _expand(self, rows: Array) -> Array:
        return jnp.sum(self.basis * pick(rows, self.subject), 1)


def _project(subject: np.ndarray, basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(subject, column * values) for column in basis.T], 1)


def _bases(subject: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's method within every subject at once."""
    basis = np.zeros_like(loading)
    for index, column in enumerate(loading.T):
        before, done = np.bincount(subject, column**2), basis[:, :index]
        for _ in range(2 * bool(index)):
            column = column - (done * _project(subject, done, column)[subject]).sum(1)
        after = np.bincount(subject, column**2)
        basis[:, index] = column / np.sqrt(np.where(after > 1e-24 * before, after, np.inf))[subject]
    return basis


def _alike(subject: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the subjects by the codes that they hold: each one's number, each number's subject."""
    # Sums of random words tell multisets apart, but for a chance of about 2^-128 a pair.
    words = np.random.default_rng(0).integers(2**64, size=(2, codes.max() + 1), dtype=np.uint64)
    sums = np.zeros((2, subject.max() + 1), np.uint64)
    for total, word in zip(sums, words, strict=True):
        np.add.at(total, subject, word[codes])
    return classify(*(np.unique(total, return_inverse=True)[1] for total in sums))
