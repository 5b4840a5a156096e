"""Run a function of a key for many replicates, and stack or sum the results."""

import contextlib
import math
import operator
from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.backend.arrays import uses_numpy
from jvarcomp.core.checks import Refusal
from jvarcomp.montecarlo import forks, machines, routes
from jvarcomp.montecarlo.compiled import Compiled
from jvarcomp.montecarlo.progress import Notice, progress
from jvarcomp.montecarlo.uncompiled import Uncompiled
from jvarcomp.sampling import keys

# A brief run usually stops after about one in this many of its draws.
_BRIEF_SHARE = 10

_Summarise = Partial
"""Takes an array namespace and replicates shaped (batches, width, ...), and gives rows to be added.

It must ignore NaN, which fills the last batch. Off the CPU it is compiled, and runs on the device.
"""


def positive(name: str, value: Any) -> int:
    """`value` as an int, if it is a whole number of at least 1. It may be written as a float."""
    whole = isinstance(value, float) and value.is_integer()
    count = hasattr(value, "__index__") and not isinstance(value, bool)
    if not (whole or count) or value < 1:
        raise Refusal(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value) if whole else operator.index(value)


class Replicates:
    """`then(function(key))` for `draws` independent keys, `batch_size` of them at once.

    Inside `on_numpy()`, `function` runs there unless the `work` repays compiling. `then` is any
    JAX function. A `brief` run is one of slow replicates that may be stopped early: it compiles
    sooner, and takes smaller steps. A `heavy` replicate holds a whole fit, and goes in narrower
    batches.
    """

    def __init__(
        self,
        key: Array,
        function: Callable[[Array], Any],
        draws: int,
        batch_size: Any = None,
        *,
        then: Callable[[Any], Any] | None = None,
        work: routes.Work | None = None,
        brief: bool = False,
        heavy: bool = False,
    ) -> None:
        words, self.draws = keys.key_words(key), positive("draws", draws)
        batch_size = batch_size if batch_size is None else positive("batch_size", batch_size)
        self._notice = Notice(
            f"Compiling a simulation of {self.draws:,} draws. This takes a while."
        )
        work = work or routes.Work()
        has_no_choice = uses_numpy() and forks.has_lost_threads()
        batches: Compiled | Uncompiled | None = None
        if has_no_choice or (uses_numpy() and not work.is_compiled):
            batches = Uncompiled(words, function, then, self.draws, batch_size, brief)
            work.add(
                batches.sizes, batches.width, self.draws // _BRIEF_SHARE if brief else self.draws
            )
        if batches is None or (work.is_compiled and not has_no_choice):
            routes.require_threads()
            whole = function if then is None else lambda key: then(function(key))
            with self._notice:
                batches = Compiled(words, whole, self.draws, batch_size, brief, heavy)
        self._batches = batches
        self.shapes, self.width, self.is_traced = batches.shapes, batches.width, batches.is_traced

    def prepare(self, wait: bool = False) -> None:
        """Start compiling. Unless it is to `wait`, the caller can get on with something else."""
        with self._notice:
            self._batches.prepare(wait)

    def require_room(self, cure: str) -> None:
        """Refuse to keep every replicate, with this advice, if they would not fit in memory."""
        # Summarising them, or moving them to a device, takes a copy.
        size = 2 * self.draws * machines.size_in_bytes(self.shapes)
        machines.require_memory(size, f"keeping {self.draws:,} draws", cure)

    def stack(self, cure: str = "ask for fewer draws") -> Any:
        """Every replicate, along a new first axis. `cure` is the advice if they would not fit."""
        self.require_room(cure)
        if isinstance(self._batches, Compiled) and self.is_traced:
            return self._batches.inline(self.draws)
        results = jax.tree.map(lambda x: _aligned((self.draws, *x.shape), x.dtype), self.shapes)
        with contextlib.closing(self.chunks()) as chunks:
            for done, rows in chunks:
                for store, x in zip(jax.tree.leaves(results), jax.tree.leaves(rows), strict=True):
                    store[done - len(x) : done] = x
        return routes.deliver(results)

    def total(
        self,
        summarise: _Summarise,
        start: int = 0,
        stop: int | None = None,
        seconds: float = math.inf,
    ) -> tuple[Any, int]:
        """The sum of all the rows that `summarise` makes, and the draws done by the end."""
        sums, done = 0, start
        with contextlib.closing(self.chunks(summarise, start, stop, seconds)) as chunks:
            for end, rows in chunks:
                sums, done = sum(rows, sums), end
        return sums, done

    def chunks(
        self,
        summarise: _Summarise | None = None,
        start: int = 0,
        stop: int | None = None,
        seconds: float = math.inf,
    ) -> Generator[tuple[int, Any], None, None]:
        """For each chunk in order, the draws done by its end, and those draws or their summary.

        Rows of the summary are all that leaves a device, and all that processes exchange.
        """
        if self.is_traced:
            raise Refusal("streaming, time limits and studies cannot be traced: call outside jit")
        stop, done = self.draws if stop is None else stop, start
        self.prepare(wait=True)  # Compiling counts toward neither `seconds` nor the bar's pace.
        chunks = self._batches.chunks(summarise, start, stop)
        with contextlib.closing(chunks), progress(stop, start) as advance:
            for size, rows, spent in chunks:
                advance(size)
                done += size
                yield done, rows
                if spent >= seconds:
                    return


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX on a CPU takes over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    store = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, store, -store.ctypes.data % 64)
