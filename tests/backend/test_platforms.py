"""What a GPU would be given, as far as a CPU can show."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend import batching

MODEL = jv.OneWay(9, 3, 2)
PARAMS = jv.OneWayParams(np.zeros(2), np.eye(2), np.eye(2))


def test_a_simulation_lowers_for_cuda_without_the_cpus_barriers_and_blocks():
    def work(key):
        return jv.simulate(key, MODEL, PARAMS, MODEL.fit, 2**16, 2**16).loglik

    key = jax.ShapeDtypeStruct((2,), jnp.uint32)
    cpu, cuda = (
        jax.export.export(jax.jit(work), platforms=[x])(key).mlir_module() for x in ("cpu", "cuda")
    )
    assert "inlineable" in cpu
    assert not [x for x in ("inlineable", "lapack_", "callback_") if x in cuda]
    assert cuda.count("stablehlo.while") < cpu.count("stablehlo.while")


def test_the_branch_for_other_platforms_gives_the_cpus_numbers(monkeypatch):
    def fits():
        fit = batching.containing_nan(lambda x: jnp.linalg.slogdet(x)[1] * x, 128)
        return jax.vmap(fit)(matrices)

    def elsewhere(tuned, other, *arrays):
        taken.append(other)
        return other(*arrays)

    matrices, taken = np.random.default_rng(0).normal(size=(300, 4, 4)), []
    expected = fits()
    monkeypatch.setattr(batching, "on_cpu", elsewhere)
    assert_allclose(fits(), expected, rtol=1e-12)
    assert taken
