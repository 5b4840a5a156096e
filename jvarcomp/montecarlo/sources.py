"""Where a replicate's statistics come from: the model, or a generator of raw data."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import as_arrays
from jvarcomp.core.contract import HypothesisTest, Model
from jvarcomp.core.pytree import Pytree
from jvarcomp.montecarlo import machines

Generator = Callable[[Array, Any], Any]
"""A JAX function from a key and parameters to raw data."""


def own_generator(model: Model) -> Generator | None:
    """The model's `sample`, if a subclass has replaced it and `sample_stats` would skip it."""
    classes = type(model).__mro__
    raw, direct = (
        next(i for i, kind in enumerate(classes) if name in vars(kind))
        for name in ("sample", "sample_stats")
    )
    return model.sample if raw < direct and classes[direct] is not Model else None


def source(
    subject: Model | HypothesisTest, params: Any, sample: Generator | None = None
) -> Callable[[Array], Any]:
    """A function from a key to the statistics of one data set, for a model or for a test."""
    if sample is not None and not callable(sample):
        raise Refusal(f"sample must be a function of a key and parameters, not {sample!r}")
    if isinstance(subject, HypothesisTest):
        model, draw = subject.model, subject.draw_stats
    else:
        model, draw = subject, subject.sample_stats
    generator, params = sample or own_generator(model), as_arrays(params)
    if generator is None:
        return lambda key: draw(key, as_operands(params))
    return lambda key: model.reduce(generator(key, as_operands(params)))


def as_operands(tree: Any) -> Any:
    """Numbers as `jit` would pass them, so that a caller's code can index them by traced values."""

    def convert(x: Any) -> Any:
        x = jax.device_get(x) if machines.has_mesh(x) else x
        return xp.asarray(x) if isinstance(x, np.ndarray | np.generic | float) else x

    def is_opaque(x: Any) -> bool:
        return isinstance(x, Pytree) or (callable(x) and not isinstance(x, jax.tree_util.Partial))

    return jax.tree.map(convert, tree, is_leaf=is_opaque)
