"""No transformation of our linear algebra makes a LAPACK call that could wait on XLA's pool."""

import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun
from numpy.testing import assert_allclose

import jvarcomp
from jvarcomp import linalg
from jvarcomp.backend import lapack
from jvarcomp.backend.arrays import xp

pytestmark = pytest.mark.skipif(not lapack.AT_RISK, reason="this jaxlib cannot deadlock")

MATRICES = np.random.default_rng(0).normal(size=(3, 101, 12, 12))
MATRICES = MATRICES @ MATRICES.mT + np.eye(12)


def largest_calls(function, *arrays):
    """The most matrices in any one call of each LAPACK routine that a CPU would run."""
    found, text = {}, jax.jit(function).lower(*arrays).as_text()
    for name, shape in re.findall(r"@lapack_d(\w+)_ffi.* : \(tensor<([\dx]+)x", text):
        count = math.prod(map(int, shape.split("x")[:-2]))
        found[name] = max(count, found.get(name, 0))
    return found


def test_a_callers_batches_become_loops_of_small_calls_with_the_same_results():
    def work(x):
        looped = lax.fori_loop(0, 2, lambda _, y: jnp.linalg.solve(x, y), x[:, :7])
        solved = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(x), x, lower=True)
        return looped, solved, jnp.linalg.eigvalsh(x), jnp.linalg.qr(x), jnp.linalg.svdvals(x)

    before = jax.make_jaxpr(jax.vmap(jax.vmap(work)))(MATRICES)
    after = jaxpr_as_fun(lapack.guarded_jaxpr(before))
    assert set(largest_calls(jaxpr_as_fun(before), MATRICES).values()) == {303}
    assert largest_calls(after, MATRICES) == {
        **dict.fromkeys(["potrf", "getrf", "trsm"], 64),
        **dict.fromkeys(["syevd", "geqrf", "orgqr", "gesdd"], 2),
    }
    # One matrix at a time, since the batch as it was could hang.
    expected = jax.tree.leaves(jax.jit(work)(MATRICES[2, 100]))
    for found, wanted in zip(jax.jit(after)(MATRICES), expected, strict=True):
        assert_allclose(found[2, 100], wanted, atol=1e-11)


# What each routine is given besides the matrix.
OTHERS = {"solve": [MATRICES[0, 0]], "lstsq": [MATRICES[0, 0]]}


@pytest.mark.parametrize("name", sorted(vars(lapack.linalg).keys() - {"norm"}))
def test_second_derivatives_of_a_batch_are_guarded_and_right(name):
    def curvature(namespace):
        def total(x):
            options = {"full_matrices": False} if name == "svd" else {}
            results = getattr(namespace, name)(x, *OTHERS.get(name, ()), **options)
            return sum(jnp.cos(y).sum() for y in jax.tree.leaves(results))

        return lambda x: jax.jvp(jax.grad(total), (x,), (MATRICES[1, 1],))[1]

    batched = jax.vmap(jax.vmap(curvature(xp.linalg)))
    assert 0 < max(largest_calls(batched, MATRICES).values()) <= 64
    if name in ("cholesky", "slogdet", "solve", "eigh"):
        expected = jax.jit(curvature(jnp.linalg))(MATRICES[2, 100])
        assert_allclose(jax.jit(batched)(MATRICES)[2, 100], expected, rtol=1e-8, atol=1e-11)


def test_triangular_solves_are_guarded():
    def total(x):
        return linalg.solve_lower(x, x).sum() + linalg.solve_factored(x, x).sum()

    assert largest_calls(jax.vmap(jax.vmap(jax.grad(total))), MATRICES) == {"trsm": 64}


def test_the_source_reaches_lapack_only_through_the_guard():
    package = Path(jvarcomp.__file__).parent
    unguarded = re.compile(r"\b(jnp|lax|jax\.\w+)(\.| import )linalg(?!\.norm)")
    found = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if unguarded.search(path.read_text(encoding="utf-8"))
    }
    assert found == {"backend/lapack.py", "linalg/factors.py"}
