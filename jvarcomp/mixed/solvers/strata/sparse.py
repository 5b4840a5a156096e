"""The few entries of a large matrix, by which data are rotated."""

from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, uses_numpy, xp
from jvarcomp.backend.numpy_batch import Batch, unwrap
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg.stacked import pick, pool


class SparseMatrix(Pytree):
    """A matrix of this `shape`, with these `entries` in these `rows` and `columns`."""

    shape: tuple[int, int]
    rows: Any = leaf()
    columns: Any = leaf()
    entries: Any = leaf()

    @classmethod
    def of(cls, shape: tuple[int, int], parts: list[tuple[Any, Any, np.ndarray]]) -> Self:
        """From parts whose rows and columns broadcast against their entries."""
        kept = [[np.zeros(1, np.int32), np.zeros(1, np.int32), np.zeros(1)]]  # It is never empty.
        for rows, columns, entries in parts:
            nonzero = entries != 0
            kept.append(
                [np.broadcast_to(x, entries.shape)[nonzero] for x in (rows, columns, entries)]
            )
        rows, columns, entries = map(np.concatenate, zip(*kept, strict=True))
        return cls(shape, rows.astype(np.int32), columns.astype(np.int32), entries)

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.shape[::-1], self.columns, self.rows, self.entries)

    def times(self, values: Array) -> Array:
        """The product with a matrix."""
        entries = xp.asarray(self.entries, values.dtype)
        if not uses_numpy() or unwrap(values).size == len(values):
            return pool(entries[:, None] * pick(values, self.columns), self.rows, self.shape[0])
        from scipy.sparse import coo_array

        array = unwrap(values)
        matrix = coo_array((entries, (self.rows, self.columns)), self.shape)
        result = (matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])
        return Batch(result) if isinstance(values, Batch) else result
