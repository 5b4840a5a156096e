"""What every law promises."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jvarcomp.laws import BoxExpansion, ChiBarSquare, ChiSquare, FLaw, base, wilks

LAWS = [
    ChiSquare(3, 1.5),
    BoxExpansion(4, -0.02, 1.2),
    ChiBarSquare((0.125, 0.5, 0.375)),
    FLaw(3, 7),
    wilks(3, 8, 5, 14),
]
every_law = pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)


def atom(law):
    return law.weights[0] if isinstance(law, ChiBarSquare) else 0


@every_law
def test_edges(law):
    t = np.array([-np.inf, -1, 0, 1e-300, 1e300, np.inf, np.nan])
    assert_allclose(law.sf(t), [1, 1, 1, 1 - atom(law), 0, 0, np.nan], atol=1e-15)
    assert_allclose(law.cdf(t), [0, 0, atom(law), atom(law), 1, 1, np.nan], atol=1e-15)
    probability = np.array([-0.1, 0, atom(law) / 2, atom(law), 1, 1.1, np.nan])
    assert_array_equal(law.quantile(probability), [np.nan, 0, 0, 0, np.inf, np.nan, np.nan])


@every_law
def test_quantile_inverts_both_tails(law):
    probability = np.array([atom(law) + 1e-12, 0.2, 0.5, 0.7, 0.95, 1 - 1e-6, 1 - 1e-12])
    t = law.quantile(probability)
    assert_allclose(law.cdf(t), probability, rtol=1e-12)
    # The clipped expansion crosses zero, so its far tail has absolute accuracy only.
    assert_allclose(law.sf(t), 1 - probability, rtol=1e-11, atol=1e-18)


@pytest.mark.parametrize(
    ("law", "reference"), [(LAWS[0], stats.chi2(3, scale=1.5)), (LAWS[3], stats.f(3, 7))]
)
def test_derivatives_under_jit_and_vmap(law, reference):
    @jax.jit
    def derivatives(law, t, probability):
        return jax.vmap(jax.grad(law.sf))(t), jax.vmap(jax.grad(law.quantile))(probability)

    t, probability = np.array([1e-25, 1e-3, 2, 90, 0, -1, np.inf]), np.array([1e-9, 0.5, 0.999])
    tail, quantile = derivatives(law, t, probability)
    assert_allclose(-tail, [*reference.pdf(t[:4]), 0, 0, 0], rtol=1e-9)
    assert_allclose(quantile, 1 / reference.pdf(reference.ppf(probability)), rtol=1e-9)


@pytest.mark.parametrize("law", [LAWS[0], LAWS[4]], ids=["mixture", "exact"])
def test_shape_and_dtype(law):
    t = np.linspace(0.5, 70, 6, dtype=np.float32).reshape(2, 3)
    single = law.sf(t)
    assert (single.shape, single.dtype) == (t.shape, np.float32)
    assert_allclose(single.ravel(), law.sf(np.append(t, 0.0))[:6], rtol=2e-5)
    assert jax.eval_shape(law.quantile, t).dtype == np.float32
    assert jax.eval_shape(law.cdf, jnp.arange(3)).dtype == np.float64


@every_law
def test_a_law_is_a_static_value(law):
    assert jax.tree.leaves(law) == []
    assert {law: 1}[dataclasses.replace(law)] == 1


def test_laws_of_one_kind_share_a_compilation():
    ChiSquare(2).sf(1.0), wilks(1, 4, 2, 1).sf(1.0)
    before = base._compiled._cache_size()
    for law in (*wilks(6, 50, 9, 60).laws().values(), ChiBarSquare((0.5, 0.5))):
        law.sf(3.0)
    assert base._compiled._cache_size() == before


def test_memory_is_a_few_arrays_even_under_vmap_and_grad():
    t = jax.ShapeDtypeStruct((10**6,), np.float64)
    compiled = jax.jit(jax.vmap(jax.value_and_grad(LAWS[4].sf))).lower(t).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * 8 * 10**6
