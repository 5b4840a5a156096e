"""The same replicates on NumPy, for work too small to repay compiling."""

import time
from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np

from jvarcomp.backend import numpy_batch
from jvarcomp.sampling import keys

# A batch should stay in the cache, and yet be long enough to pay for each call of NumPy.
_BATCH_ENTRIES = 2**19
_WIDTH = 8192
_BRIEF_WIDTH = 256


class Uncompiled:
    """The batches of `function(key)`, which must be written in `xp`."""

    is_traced = False

    def __init__(
        self, words: Any, function: Callable[[Any], Any], batch_size: int | None, brief: bool
    ) -> None:
        self._replicate = lambda index: function(keys.replicate_key(words, index))
        first, sizes = numpy_batch.measure(self._replicate, (_indices(0, 1),))
        largest = int(np.max(sizes))
        self.shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), first)
        most = _BRIEF_WIDTH if brief else _WIDTH
        self.width = batch_size or min(most, max(1, _BATCH_ENTRIES // largest))

    def prepare(self, wait: bool = False) -> None:
        """There is nothing to compile."""

    def chunks(
        self, summarise: Any, start: int, stop: int
    ) -> Generator[tuple[int, Any, float], None, None]:
        """Each batch's size and rows, and the seconds so far."""
        began = time.perf_counter()
        for first in range(start, stop, self.width):
            size = min(self.width, stop - first)
            rows = numpy_batch.run(self._replicate, (_indices(first, size),))
            if summarise is not None:
                rows = summarise(np, jax.tree.map(lambda x: x[None], rows))
            yield size, rows, time.perf_counter() - began


def _indices(first: int, size: int) -> np.ndarray:
    return np.stack(divmod(np.arange(first, first + size), 2**32), -1).astype(np.uint32)
