"""A pedigree as a relationship matrix that is never formed.

With `H` holding a half for each known parent, genetic effects follow `u = H u + m`, where the
Mendelian samples `m` are independent with variances `M`. So the additive relationships are
`K = (I - H)^-1 M (I - H)^-T`, and their inverse has a few entries for each individual.
"""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, scan, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import Pytree
from jvarcomp.linalg.stacked import pick
from jvarcomp.mixed.levels import PatternError, check_size

MAX_PEDIGREE = 1_000_000
"""The most individuals in a pedigree."""

# The columns of `K` that are found at once, and the entries of sparse rows that are held at once.
_COLUMNS, _ENTRIES = 32, 2**21
# An entry of a sparse product costs about as much as this many of a dense one.
_SPARSE_COST = 4


class LoopError(Refusal):
    """An individual is its own ancestor. `loop` has the rows from it to itself, parent to child."""

    def __init__(self, message: str, loop: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.loop = loop


class Pedigree(Pytree):
    """The additive relationships of individuals, with inbreeding, for a `Term`'s `relationship`.

    It acts as that matrix under `len`, `@`, `diagonal()` and indexing by `numpy.ix_`, and only
    `numpy.asarray` forms the whole of it.

    Args:
        sire, dam: (individuals,), the row numbers of each one's parents, with -1 for unknown.
            The individuals may be in any order.

    Attributes:
        inbreeding: (individuals,), each one's coefficient of inbreeding.

    >>> pedigree = Pedigree(sire=[-1, -1, 0, 0, 2], dam=[-1, -1, 1, 1, 3])
    >>> pedigree.inbreeding.tolist()
    [0.0, 0.0, 0.0, 0.0, 0.25]
    """

    sire: Any
    dam: Any
    generation: np.ndarray = dataclasses.field(init=False, repr=False)
    inbreeding: np.ndarray = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        sire, dam = _read_parents("sire", self.sire), _read_parents("dam", self.dam)
        if len(sire) != len(dam):
            raise Refusal(f"sire has {len(sire)} individuals, but dam has {len(dam)}")
        self._set(sire=sire, dam=dam, inbreeding=np.zeros(len(sire)))
        self._set(generation=self._generations())
        self._find_inbreeding()

    def __len__(self) -> int:
        return len(self.sire)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        """`K @ values`, for (individuals,) or (individuals, columns)."""
        values = np.array(values, float, order="C")
        for own, _, children in self._by_generation[-2::-1]:
            values[own] += children @ values
        values *= self.mendelian_variances.reshape(-1, *[1] * (values.ndim - 1))
        for own, parents, _ in self._by_generation[1:]:
            values[own] += parents @ values
        return values

    def __getitem__(self, index: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """A dense block of `K`, for rows (m, 1) and columns (n,) or (1, n)."""
        if not isinstance(index, tuple) or np.shape(index[0])[1:] != (1,):
            raise TypeError("a pedigree gives blocks of its matrix: index it by numpy.ix_")
        rows, columns = map(np.ravel, index)
        check_size(len(rows) * len(columns), "the relationships of so many individuals")
        pruned, places = self.pruned(np.concatenate([rows, columns]))
        block = np.empty((len(rows), len(columns)))
        for start in range(0, len(columns), _COLUMNS):
            own = slice(start, start + _COLUMNS)
            block[:, own] = pruned._columns(places[len(rows) :][own])[places[: len(rows)]]
        return block

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        everyone = np.arange(len(self))
        return np.asarray(self[everyone[:, None], everyone], dtype)

    def diagonal(self) -> np.ndarray:
        """That of `K`: one plus the inbreeding."""
        return 1 + self.inbreeding

    @property
    def mendelian_variances(self) -> np.ndarray:
        """(individuals,), `M`: the part of each one's variance that its parents do not explain."""
        return 1 - self._halves @ self.diagonal() / 2

    def inverse(self) -> Any:
        """The inverse of `K`, as a SciPy sparse array."""
        from scipy import sparse

        deviations = sparse.eye_array(len(self), format="csr") - self._halves
        return deviations.T @ sparse.diags_array(1 / self.mendelian_variances) @ deviations

    def draw(self, noise: Array) -> Array:
        """Effects whose covariance is `K`, from independent ones (individuals, size), in `xp`."""
        samples = noise * np.sqrt(self.mendelian_variances).astype(noise.dtype)[:, None]

        def inherit(effects: Array, _: None) -> tuple[Array, None]:
            """One generation more has its final effects."""
            sire, dam = (
                xp.where(x[:, None] < 0, 0, pick(effects, np.maximum(x, 0)))
                for x in (self.sire, self.dam)
            )
            return samples + (sire + dam) / 2, None

        return scan(inherit, samples, length=max(1, int(self.generation.max())))[0]

    def ancestry(self, individuals: np.ndarray) -> np.ndarray:
        """The rows of these individuals and of all their ancestors, ascending."""
        kept, newest = np.zeros(len(self), bool), np.unique(individuals)
        while len(newest):
            kept[newest] = True
            parents = np.concatenate([self.sire[newest], self.dam[newest]])
            newest = np.unique(parents[(parents >= 0) & ~kept[parents]])
        return np.flatnonzero(kept)

    def pruned(self, individuals: np.ndarray) -> tuple[Self, np.ndarray]:
        """The pedigree of the `ancestry` of these individuals, and their row numbers in it."""
        rows = self.ancestry(individuals)
        # The extra last place keeps an unknown parent at -1.
        places = np.full(len(self) + 1, -1, np.int32)
        places[rows] = np.arange(len(rows))
        # Generations and inbreeding depend on ancestors alone, so they are not found again.
        pruned = object.__new__(type(self))
        vars(pruned).update(sire=places[self.sire[rows]], dam=places[self.dam[rows]])
        vars(pruned).update(generation=self.generation[rows], inbreeding=self.inbreeding[rows])
        return pruned, places[individuals]

    @functools.cached_property
    def _halves(self) -> Any:
        """`H`, as a sparse array."""
        from scipy import sparse

        parents = np.stack([self.sire, self.dam])
        children = np.nonzero(parents >= 0)[1].astype(np.int32)
        entries = np.full(len(children), 0.5), (children, parents[parents >= 0])
        return sparse.csr_array(entries, (len(self), len(self)))

    @functools.cached_property
    def _by_generation(self) -> list[tuple[np.ndarray, Any, Any]]:
        """Each generation's individuals, with their rows of `H` and of its transpose."""
        down, up = self._halves, self._halves.T.tocsr()
        return [(own, down[own], up[own]) for own in self._members()]

    def _members(self) -> list[np.ndarray]:
        """Those of each generation."""
        order = np.argsort(self.generation, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.generation))[:-1])

    def _columns(self, individuals: np.ndarray) -> np.ndarray:
        """These columns of `K`."""
        return self @ (np.arange(len(self))[:, None] == individuals)

    def _generations(self) -> np.ndarray:
        """For each individual, the length of its longest line of known ancestors."""
        children, generation = self._halves.T.tocsr(), np.full(len(self), -1, np.int32)
        waiting = np.diff(self._halves.indptr)
        ready, count = np.flatnonzero(waiting == 0), 0
        while len(ready):
            generation[ready], count = count, count + 1
            born, parents = np.unique(children[ready].indices, return_counts=True)
            waiting[born] -= parents
            ready = born[waiting[born] == 0]
        if (generation < 0).any():
            raise self._loop(generation < 0)
        return generation

    def _loop(self, unplaced: np.ndarray) -> LoopError:
        """Whoever has no generation has a parent with none, so such parents lead into a loop."""
        path: dict[int, int] = {}
        row = int(unplaced.argmax())
        while row not in path:
            path[row] = len(path)
            row = next(int(x) for x in (self.sire[row], self.dam[row]) if x >= 0 and unplaced[x])
        loop = (row, *list(path)[path[row] :][::-1])
        return LoopError(f"individual {row} is its own ancestor: correct its line of parents", loop)

    def _find_inbreeding(self) -> None:
        """Half the relationship of each one's parents, which depends on their ancestors alone."""
        # A bound on the size of each one's ancestry. The last is an unknown parent's.
        ancestry = np.append(np.ones(len(self)), 0)
        earlier = np.cumsum(np.bincount(self.generation))
        for own, most in zip(self._members()[1:], earlier, strict=False):
            ancestry[own] += np.minimum(ancestry[self.sire[own]] + ancestry[self.dam[own]], most)
            own = own[(self.sire[own] >= 0) & (self.dam[own] >= 0)]
            if not len(own):
                continue
            keys = self.sire[own].astype(np.int64) * len(self) + self.dam[own]
            _, first, mating = np.unique(keys, return_index=True, return_inverse=True)
            parents, sizes = np.stack([self.sire, self.dam])[:, own[first]], ancestry[own[first]]
            # Whichever parent has more mates counts as the sire, so that sires are few.
            mates = np.bincount(parents.ravel())[parents]
            sires, dams = np.where(mates[0] < mates[1], parents[::-1], parents)
            if _SPARSE_COST * sizes.sum() < len(np.unique(sires)) * most:
                related = self._through_ancestors(sires, dams, sizes)
            else:
                related = self._through_columns(sires, dams)
            self.inbreeding[own] = related[mating] / 2

    def _through_columns(self, sires: np.ndarray, dams: np.ndarray) -> np.ndarray:
        """Each pair's relationship, from the sire's column of `K`. It suits few sires."""
        related, number = np.empty(len(sires)), np.unique(sires, return_inverse=True)[1]
        for start in range(0, number.max() + 1, _COLUMNS):
            own = np.flatnonzero((start <= number) & (number < start + _COLUMNS))
            pruned, (fathers, mothers) = self.pruned(np.stack([sires[own], dams[own]]))
            related[own] = pruned._columns(np.unique(fathers))[mothers, number[own] - start]
        return related

    def _through_ancestors(
        self, sires: np.ndarray, dams: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """The same as a sum over common ancestors. It suits small ancestries, of these `sizes`."""
        related, variances = np.empty(len(sires)), self.mendelian_variances
        pieces = np.cumsum(sizes) // _ENTRIES
        for piece in np.unique(pieces):
            own = pieces == piece
            related[own] = (self._shares(sires[own]) * self._shares(dams[own])) @ variances
        return related

    def _shares(self, individuals: np.ndarray) -> Any:
        """Their sparse rows of `(I - H)^-1`: the share of their genes from each ancestor."""
        from scipy import sparse

        distinct, places = np.unique(individuals, return_inverse=True)
        entries = np.ones(len(distinct)), distinct, np.arange(len(distinct) + 1, dtype=np.int32)
        total = step = sparse.csr_array(entries, (len(distinct), len(self)))
        while step.nnz:
            step = step @ self._halves
            total = total + step
        return total[places]


def _read_parents(name: str, parents: Any) -> np.ndarray:
    if is_traced(parents):
        raise TypeError(f"{name} fixes the shape of the work: make the pedigree outside jit")
    parents = np.asarray(parents)
    if parents.ndim != 1 or not len(parents):
        raise Refusal(f"{name} must have shape (individuals,), not {parents.shape}")
    if len(parents) > MAX_PEDIGREE:
        raise PatternError(
            f"the pedigree has {len(parents):,} individuals, and the limit is {MAX_PEDIGREE:,}: "
            "keep only those with records and their nearer ancestors",
            "size",
        )
    if parents.dtype.kind not in "iu":
        raise Refusal(f"{name} must hold integers: row numbers, with -1 for an unknown parent")
    outside = np.flatnonzero((parents < -1) | (parents >= len(parents)))
    if len(outside):
        raise Refusal(
            f"the {name} of individual {outside[0]} is {parents[outside[0]]}, but the rows are 0 "
            f"to {len(parents) - 1}: give that parent a row, or write -1 for unknown"
        )
    return parents.astype(np.int32)
