"""The same replicates on NumPy, for work too small to repay compiling."""

import time
from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np

from jvarcomp.backend import numpy_batch, programs
from jvarcomp.backend.arrays import on_jax
from jvarcomp.montecarlo import routes
from jvarcomp.sampling import keys

# A batch should stay in the cache, and yet be long enough to pay for each call of NumPy.
_BATCH_ENTRIES = 2**19
_WIDTH = 8192
_BRIEF_WIDTH = 256


class Uncompiled:
    """The batches of `function(key)`, which must be written in `xp`.

    `then`, a JAX function of its result, is compiled alone. `sizes` has the entries of each array
    that one replicate makes.
    """

    is_traced = False

    def __init__(
        self,
        words: Any,
        function: Callable[[Any], Any],
        then: Callable[[Any], Any] | None,
        draws: int,
        batch_size: int | None,
        brief: bool,
    ) -> None:
        self._replicate, self._then = lambda index: function(keys.replicate_key(words, index)), then
        first, self.sizes = numpy_batch.measure(self._replicate, (_indices(0, 1),))
        self._own_shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype)),
            first,
        )
        fitting = min(_BRIEF_WIDTH if brief else _WIDTH, max(1, _BATCH_ENTRIES // max(self.sizes)))
        self.width = min(batch_size or fitting, draws)

    @property
    def shapes(self) -> Any:
        if self._then is None:
            return self._own_shapes
        routes.require_threads()
        with on_jax():
            return programs.record(self._then, self._own_shapes)[1]

    def prepare(self, wait: bool = False) -> None:
        """There is nothing to compile beforehand."""

    def chunks(
        self, summarise: Any, start: int, stop: int
    ) -> Generator[tuple[int, Any, float], None, None]:
        """Each batch's size and rows, and the seconds so far."""
        began = time.perf_counter()
        for first in range(start, stop, self.width):
            size = min(self.width, stop - first)
            rows = numpy_batch.run(self._replicate, (_indices(first, size),))
            if self._then is not None:
                rows = self._finish(self._then, rows, size)
            if summarise is not None:
                rows = summarise(np, jax.tree.map(lambda x: x[None], rows))
            yield size, rows, time.perf_counter() - began

    def _finish(self, then: Callable[[Any], Any], rows: Any, size: int) -> Any:
        """`then` of each of `size` rows. A short batch is filled up, to share the compiled code."""
        filled = jax.tree.map(
            lambda x, like: x[np.arange(self.width) % size].astype(like.dtype),
            rows,
            self._own_shapes,
        )
        with on_jax():
            results = programs.run(lambda: jax.vmap(then)(filled))
        return jax.tree.map(lambda x: np.asarray(x)[:size], results)


def _indices(first: int, size: int) -> np.ndarray:
    return np.stack(divmod(np.arange(first, first + size), 2**32), -1).astype(np.uint32)
