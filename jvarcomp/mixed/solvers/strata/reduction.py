"""From data to the statistics of the strata, whose shapes do not depend on the sample size."""

import itertools
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import gram
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.solvers.strata.algebra import NEGLIGIBLE, echelon
from jvarcomp.mixed.solvers.strata.sparse import SparseMatrix

# A stratum with more products than this to sum repays a matrix product of its own.
_MANY_PRODUCTS = 4096


class Statistics(NamedTuple):
    """One data set, about its least-squares fit and in units of its residuals' size.

    Attributes:
        origin: (p,), that fit's coefficients, for the orthonormal fixed design.
        unit, rounding: (responses,), that size, and the rounding error of a value in such units.
        values, scatters: for each group, those of `Copies`.
    """

    origin: Array
    unit: Array
    rounding: Array
    values: tuple[Array, ...]
    scatters: tuple[Array, ...]


class Turning(Pytree):
    """A rotation among each stratum's copies, after which as few as possible have any `X`.

    Those are *listed*, and so is a copy that has no other to be mixed with.

    Attributes:
        ends: where each stratum's copies end.
        places, stratum: those of the group's `Stack`.
        listing: (listed copies, copies), the part of the rotation that leads to those.
    """

    ends: tuple[int, ...]
    places: Any = leaf()
    stratum: Any = leaf()
    listing: SparseMatrix = leaf()

    @classmethod
    def of(
        cls, places: np.ndarray, stratum: np.ndarray, alike: np.ndarray, fixed: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """The turning, and for each listed copy one of those from which it is made.

        Args:
            alike: (copies,), a code for each set of one stratum's copies that may be mixed.
            fixed: the rotated rows of the orthonormal `X`.
        """
        has_fixed = abs(fixed).max(1)[places].max(1) > NEGLIGIBLE
        order = np.flatnonzero(has_fixed | (np.bincount(alike)[alike] == 1))
        order = order[np.argsort(alike[order], kind="stable")]
        sizes = np.unique(alike[order], return_counts=True)[1]
        starts, octaves = np.cumsum(sizes) - sizes, np.ceil(np.log2(sizes))
        entries, examples, end = [], [np.zeros(0, int)], 0
        for octave in np.unique(octaves):  # Sets within a factor of two in size go together.
            chosen = np.flatnonzero(octaves == octave)
            steps = np.arange(sizes[chosen].max())
            real = (steps < sizes[chosen, None])[..., None]
            copies = order.take(starts[chosen, None] + steps, mode="clip")
            rows = fixed[places[copies]].reshape(*copies.shape, -1) * real
            basis = echelon(rows, NEGLIGIBLE) * real if octave else real * 1.0
            used = basis.any(1)
            listed = end + np.cumsum(used).reshape(used.shape) - 1
            entries.append((listed[:, None], copies[..., None], basis))
            examples.append(np.repeat(copies[:, 0], used.sum(1)))
            end += int(used.sum())
        ends = tuple(np.cumsum(np.bincount(stratum)).tolist())
        listing = SparseMatrix.of((max(end, 1), len(places)), entries)
        return cls(ends, places, stratum, listing), np.concatenate(examples)

    def listed(self, rotated: Array) -> Array:
        """(listed copies, s, columns), from the rotated rows."""
        listed = self.listing.times(self._copies(rotated))
        return listed.reshape(len(listed), -1, rotated.shape[1])

    def reduce(self, rotated: Array) -> tuple[Array, Array]:
        """The `values` and `scatter` of `Copies`, from the rotated rows."""
        copies = self._copies(rotated)
        listed = self.listing.times(copies)
        rest = copies - self.listing.T.times(listed)
        if rest.size * rest.shape[1] <= _MANY_PRODUCTS * len(self.ends):
            return listed, pool(rest[:, :, None] * rest[:, None], self.stratum, len(self.ends))
        return listed, xp.stack([gram(rest[a:b]) for a, b in itertools.pairwise((0, *self.ends))])

    def _copies(self, rotated: Array) -> Array:
        """(copies, s * columns)."""
        return pick(rotated, self.places.ravel() % len(rotated)).reshape(len(self.places), -1)


class Reduction(Pytree):
    """All of a design that grows with its rows.

    Attributes:
        latent: the number of latent coefficients, whose origin is zero.
        roots: (rows, 1), those of the weights.
        observed: (rows, responses), the design's mask.
        fixed: the orthonormal `X`: (rows, columns) for every response alike, or (values, p).
        rotation: has `forward`, which gives the rotated rows of a `Stack`.
    """

    latent: int
    roots: Any = leaf()
    observed: Any = leaf()
    fixed: Any = leaf()
    rotation: Any = leaf()
    turnings: tuple[Turning, ...] = leaf()

    def reduce(self, values: Array, observed: Any) -> Statistics:
        """The statistics of values (rows, responses), and their mask or None."""
        if observed is not None:  # A hole that the strata do not allow for must spoil the result.
            values = xp.where(observed != 0, values, np.nan)
        fixed, roots = (xp.asarray(x, values.dtype) for x in (self.fixed, self.roots))
        values = xp.where(self.observed, values, 0) * roots
        # Any origin and unit would serve, so they carry no derivative.
        origin = product(fixed.T, stop_gradient(values).reshape(len(fixed), -1))
        residuals = values - product(fixed, origin).reshape(values.shape)
        counts = self.observed.sum(0).astype(values.dtype)
        unit, size = (abs(stop_gradient(x)).sum(0) / counts for x in (residuals, values))
        rounding = 64 * float(np.finfo(values.dtype).eps) * size
        unit = xp.where(size > 0, xp.maximum(unit, rounding), 1)
        rotated = self.rotation.forward(residuals / unit[None])
        listed, scatters = zip(*(x.reduce(rotated) for x in self.turnings), strict=True)
        origin = xp.concatenate([np.zeros(self.latent, values.dtype), origin.reshape(-1)])
        return Statistics(origin, unit, rounding / unit, listed, scatters)
