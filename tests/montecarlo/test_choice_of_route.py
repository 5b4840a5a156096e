"""The work chooses between NumPy and compiled code, and the results do not depend on it."""

import io
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.montecarlo import progress, routes
from jvarcomp.montecarlo.compiled import Compiled
from tests.montecarlo.shared import KEY, MODEL, TEST, compilations, params, small_study, with_ratio
from tests.montecarlo.test_models import TESTS

pytestmark = pytest.mark.xdist_group("montecarlo")


def everything(test, truth, draws=200):
    model, law = test.model, list(test.laws())[-1]
    with on_numpy():
        stats = model.sample_stats(KEY, truth)
    table = jv.study(KEY, lambda: (test, truth), {}, draws=draws, laws=(law,), coverage=False)
    return (
        np.array(table["value"]),
        jv.simulate(KEY, model, truth, model.fit, draws),
        jv.bootstrap(KEY, model, stats, draws=draws),
        jv.power(KEY, test, truth, draws, law=law),
        jv.calibrate(KEY, test, draws, laws=(law,)),
        jv.pvalue(test, stats, key=KEY, draws=draws),
    )


@pytest.mark.parametrize("name", TESTS)
def test_small_work_compiles_nothing(name):
    with on_numpy():
        test = TESTS[name](16)
        truth = jax.tree.map(lambda domain: domain.standard(), test.model.space())
    with compilations() as seen:
        table, *results = everything(test, truth, 20)
    assert not seen
    assert np.isfinite(table).all()
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(results))


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_routes_agree(x64, monkeypatch):
    truth = jax.tree.map(lambda x: x.astype(float if x64 else np.float32), params())
    with jax.enable_x64(x64):
        uncompiled = everything(TEST, truth)
        monkeypatch.setattr(routes, "COMPILE_SECONDS", -np.inf)
        compiled = everything(TEST, truth)
    for x, y in zip(*map(jax.tree.leaves, (uncompiled, compiled)), strict=True):
        assert x.dtype == y.dtype
        assert_allclose(x, y, rtol=0, atol=1e-11 if x64 else 1e-4)


@pytest.fixture
def routes_taken(monkeypatch):
    """For each set of replicates, whether it is compiled. Those that are do not run."""
    taken, add = [], routes.Work.add

    def watch(work, *sizes):
        add(work, *sizes)
        taken.append(work.is_compiled)
        if work.is_compiled:
            raise InterruptedError

    monkeypatch.setattr(routes.Work, "add", watch)
    return taken


def test_long_work_a_long_grid_and_a_long_loop_are_compiled(routes_taken):
    def loop():
        for groups in range(9, 999):
            jv.simulate(KEY, model := MODEL.replace(groups=groups), params(), model.fit, 50_000)

    for job in (lambda: small_study(draws=10**8), lambda: small_study(effects=range(5000)), loop):
        with pytest.raises(InterruptedError):
            job()
    assert routes_taken[:3] == [True, True, False] and len(routes_taken) < 20


def test_a_callers_function_is_compiled_apart_from_the_refits(monkeypatch):
    def ratio(fit):
        return jnp.log1p(fit.params.effect_cov[0, 0] / fit.params.error_cov[0, 0])

    monkeypatch.setattr(Compiled, "chunks", None)
    plain = jv.bootstrap(KEY, MODEL, with_ratio(4), draws=50).replicates
    result = jv.bootstrap(KEY, MODEL, with_ratio(4), ratio, 50, batch_size=16)
    assert_allclose(result.replicates, np.log1p(plain.effect_cov / plain.error_cov).ravel())
    assert_allclose(result.estimate, np.log(2))


def test_a_long_compilation_is_announced_once_in_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def slow_to_trace(stats):
        time.sleep(0.3)
        return stats.mean

    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.01)
    for stream, count in ((Terminal(), 1), (io.StringIO(), 0)):
        monkeypatch.setattr(sys, "stderr", stream)
        jv.simulate(KEY, MODEL, params(), slow_to_trace, 2)
        assert stream.getvalue().count("Compiling") == count


FORKED = """
import multiprocessing, jax, jvarcomp as jv
key = jax.random.key(0)

def work(function):
    model, truth = jv.OneWay(9, 3), jv.OneWayParams([0.0], [[0.5]], [[1.0]])
    try:
        return float(jv.simulate(key, model, truth, function or model.fit, 300_000).loglik.mean())
    except RuntimeError as error:
        return str(error)

with multiprocessing.get_context("fork").Pool(1) as pool:
    ours, theirs = pool.map_async(work, [None, len]).get(100)
assert -50 < ours < -30 and "spawn" in theirs, (ours, theirs)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_after_a_fork_a_simulation_works_or_says_what_to_do():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
