"""Whether a simulation runs on NumPy, or is compiled. The two agree to rounding.

Our own models and tests can run on either, and the predicted work chooses. It is predicted by
counting one replicate's arrays, never by the clock. A caller's JAX function always compiles.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jvarcomp.backend import programs
from jvarcomp.backend.arrays import default_float, is_traced, on_numpy, uses_numpy
from jvarcomp.core.contract import HypothesisTest, Model
from jvarcomp.core.pytree import Carrying, twins
from jvarcomp.mixed.inference.hypotheses import MixedTest
from jvarcomp.montecarlo import forks
from jvarcomp.sampling import keys

# Rough costs on one core, over the closed forms and the searches. Only their ratios matter.
_SECONDS_AN_ENTRY, _SECONDS_A_CALL = 3e-9, 1e-5
COMPILE_SECONDS, _COMPILE_SECONDS_A_CALL = 0.3, 3.5e-3
# A loop of calls that has run for some time is expected to go on for this many times as long.
_STILL_TO_COME = 3


def preferring_numpy(key: Any, *inputs: Any) -> contextlib.AbstractContextManager:
    """`on_numpy()`, if the key and these models, tests, functions and arrays allow it.

    Replicates that repay compiling still leave it.
    """
    with jax.core.eval_context():
        untransformed = get_opaque_trace_state()
    is_free = get_opaque_trace_state() == untransformed and not is_traced(key, inputs)
    if is_free and _is_default(key) and all(map(_is_ours, inputs)) and jax.process_count() == 1:
        return on_numpy()
    return contextlib.nullcontext()


def deliver(tree: Any) -> Any:
    """NumPy results as arrays of the namespace in use, with nothing compiled."""
    if uses_numpy() or forks.has_lost_threads() or is_traced(tree):
        return tree
    return jax.device_put(tree, may_alias=True)


def require_threads() -> None:
    """Refuse to compile where it would never end."""
    if forks.has_lost_threads():
        raise RuntimeError(
            "this simulation has to be compiled, which JAX cannot do in a process forked from one "
            'that had used it. Start the workers with multiprocessing.get_context("spawn"), or '
            "run it in the first process, where it already uses every core"
        )


@dataclasses.dataclass
class Work:
    """The work on replicates of one kind, which would all share their compiled code.

    Attributes:
        sets: how many sets of such replicates the job has, if it knows. Otherwise the seconds
            `spent` on NumPy so far, as predicted, show how long a caller's loop is.
        is_compiled: whether one set has repaid compiling, which the others then get for nothing.
    """

    sets: int | None = None
    spent: float = 0.0
    is_compiled: bool = False

    def add(self, sizes: Sequence[int], width: int, draws: int) -> None:
        """Take on a set of replicates, to be compiled if that would end before NumPy did.

        `sizes` has the entries of each array that one replicate makes, and a batch is `width` long.
        """
        batches = -(-draws // width)
        seconds = draws * sum(sizes) * _SECONDS_AN_ENTRY + batches * len(sizes) * _SECONDS_A_CALL
        ahead = seconds * self.sets if self.sets else seconds + _STILL_TO_COME * self.spent
        self.is_compiled = ahead > COMPILE_SECONDS + len(sizes) * _COMPILE_SECONDS_A_CALL
        self.spent += seconds


def kind_of(subject: Model | HypothesisTest, sample: Any = None) -> Hashable:
    """What is equal for the models or tests whose simulations share compiled code."""
    if not uses_numpy():
        return None  # There is no choice to make.
    used: Any = subject
    if isinstance(subject, MixedTest) and not sample:
        # Such a test uses only its estimator and what it draws, which may have no rows.
        params = jax.tree.map(lambda domain: domain.standard(), subject.model.space())
        used = subject.model.batch_estimator, subject.draw_stats(keys.key(0), params)
    # Raw data, from `sample`, has a shape for each size.
    leaves, tree = jax.tree.flatten(used if sample else twins(used, Carrying.NUMBERS))
    return type(subject).__name__, tree, tuple(map(np.shape, leaves)), default_float()


def work_of(purpose: Hashable, subject: Model | HypothesisTest, sample: Any = None) -> Work:
    """The work that this process has done so far on such a model or test, for this purpose."""
    return _remembered(purpose, kind_of(subject, sample))


@functools.lru_cache(programs.KEPT)
def _remembered(purpose: Hashable, kind: Hashable) -> Work:
    return Work()


def _is_ours(value: Any) -> bool:
    """Whether all the code in a model, a test or a function is this package's, and so in `xp`."""
    if isinstance(value, Model | HypothesisTest):
        inner = getattr(value, "model", None)
        return type(value).__module__.startswith("jvarcomp.") and _is_ours(inner)
    if callable(value):
        owner = getattr(value, "__self__", None)
        return isinstance(owner, Model | HypothesisTest) and _is_ours(owner)
    return True


def _is_default(key: Any) -> bool:
    """Whether NumPy can give the random numbers that JAX would give with this key."""
    is_threefry = not isinstance(key, jax.Array) or str(jax.random.key_impl(key)) == "threefry2x32"
    return is_threefry and jax.threefry_partitionable.value
