import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun, subjaxprs
from numpy.testing import assert_allclose

from jvarcomp.backend import lapack


def largest_calls(jaxpr):
    """The most matrices in any one call of each LAPACK routine that a CPU would run."""
    found = {}
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"):
            calls = [{eqn.primitive.name: np.prod(eqn.invars[0].aval.shape[:-2])}]
        elif eqn.params.get("branches_platforms"):
            calls = [largest_calls(eqn.params["branches"][0].jaxpr)]
        else:
            calls = map(largest_calls, subjaxprs(jaxpr.replace(eqns=[eqn])))
        for name, count in (item for x in calls for item in x.items()):
            found[name] = max(count, found.get(name, 0))
    return found


def test_large_batches_become_loops_of_small_calls_with_the_same_results(monkeypatch):
    def work(x):
        square = x @ x.T + jnp.eye(12)
        looped = lax.fori_loop(0, 2, lambda _, y: jnp.linalg.solve(square, y), x)
        solved = linalg.solve_triangular(jnp.linalg.cholesky(square), x, lower=True)
        return looped, solved, jnp.linalg.eigvalsh(square), jnp.linalg.qr(x), linalg.svd(x)[1]

    monkeypatch.setattr(lapack, "_AT_RISK", True)
    x = np.random.default_rng(0).normal(size=(3, 101, 12, 7))
    before = jax.make_jaxpr(jax.vmap(jax.vmap(work)))(x)
    after = lapack.unthreaded(before)
    assert set(largest_calls(before.jaxpr).values()) == {303}
    assert largest_calls(after.jaxpr) == {
        **{"cholesky": 64, "lu": 64, "triangular_solve": 64, "eigh": 2, "qr": 4, "svd": 4}
    }
    # One matrix at a time, since the batch as it was could hang.
    expected = jax.jit(work)(x[2, 100])
    for found, wanted in zip(
        jax.jit(jaxpr_as_fun(after))(x), jax.tree.leaves(expected), strict=True
    ):
        assert_allclose(found[2, 100], wanted, atol=1e-12)
    small = jax.make_jaxpr(jax.vmap(work))(x[0, :2])
    assert lapack.unthreaded(small) is small
