"""One small design for all these tests, with its exact laws, so that they share compilations."""

import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats as exact

import jvarcomp as jv

KEY = jax.random.key(5)
GROUPS, REPLICATES = 9, 3
DFS = GROUPS - 1, GROUPS * (REPLICATES - 1)
MODEL = jv.OneWay(GROUPS, REPLICATES, method="reml")
TEST = MODEL.rank_test()
VERSION_1 = Path(__file__).with_name("checkpoint-1")


def params(effect=0.5, error=1.0, mean=0.0):
    return jv.OneWayParams(np.full(1, mean), np.full((1, 1), effect), np.full((1, 1), error))


def with_ratio(ratio):
    """Statistics whose F ratio is given."""
    return jv.OneWayStats(
        np.zeros(1), np.full((1, 1), ratio * DFS[0]), np.full((1, 1), 1.0 * DFS[1])
    )


def exact_power(effect, groups=GROUPS, level=0.05):
    """The likelihood ratio rises with F, so the two tests are one."""
    law = exact.f(groups - 1, groups * (REPLICATES - 1))
    return law.sf(law.isf(level) / (1 + REPLICATES * effect))


def entries(stats):
    return {"mean": stats.mean, "sums": jnp.concatenate([stats.between[0], stats.within[0]])}


def design(effect):
    return TEST, params(effect)


def small_study(key=KEY, effects=(0.0, 0.5), draws=20_000, design=design, **options):
    options = {"coverage": False, "laws": ("limit",), **options}
    return jv.study(key, design, {"effect": effects}, draws=draws, **options)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program lowered."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
