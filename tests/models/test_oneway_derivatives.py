"""Fits and statistics are differentiable in the data, at tied roots and in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv

GROUPS, REPLICATES = 6, 3


def with_roots(rng, roots):
    """Data whose between-group roots are exactly these, with spherical or free errors alike."""
    size = len(roots)

    def orthonormal(rows):
        return np.linalg.qr(rows.reshape(-1, size))[0].reshape(rows.shape)

    means, errors = rng.normal(size=(GROUPS, 1, size)), rng.normal(size=(GROUPS, REPLICATES, size))
    means = orthonormal(means - means.mean(0)) * np.sqrt(np.multiply(roots, GROUPS / REPLICATES))
    errors = orthonormal(errors - errors.mean(1, keepdims=True)) * np.sqrt(
        GROUPS * (REPLICATES - 1)
    )
    return (means + errors) @ np.linalg.qr(rng.normal(size=(size, size)))[0]


@pytest.mark.parametrize(
    ("errors", "spectra"),
    [
        ("free", [[3, 3], [0.5, 0.5], [4, 0]]),
        ("free", [[5, 2, 0.7, 0.2], [3, 3, 0.4, 0.4], [2, 2, 2, 2], [4, 0, 0, 0]]),
        ("spherical", [[5, 2, 0.3], [3, 3, 0.4], [4, 0, 0]]),
    ],
)
def test_derivatives_match_finite_differences(errors, spectra):
    rng, size = np.random.default_rng(0), len(spectra[0])
    model = jv.OneWay(GROUPS, REPLICATES, size, errors=errors)
    scales = np.repeat([1e-12, 1, 1e12], len(spectra))
    data = np.array([with_roots(rng, roots) for roots in spectra * 3]) * scales[:, None, None, None]
    steps = rng.normal(size=data.shape) * scales[:, None, None, None]
    weights = rng.normal(size=(2, size, size))

    def value(data, scale):
        stats = model.reduce(data)
        fit = model.fit(stats)
        matrices = jnp.sum(jnp.stack(fit.params[1:]) * weights) / scale**2
        return matrices + fit.loglik + model.rank_test().statistic(stats)

    def forward(data, scale, step):
        return jax.jvp(lambda x: value(x, scale), (data,), (step,))

    batched = jax.jit(jax.vmap(forward))
    ends = [batched(data + h * steps, scales, steps)[0] for h in (1e-5, -1e-5)]
    expected = np.subtract(*ends) / 2e-5
    assert_allclose(batched(data, scales, steps)[1], expected, rtol=1e-6)
    single = jax.jit(jax.grad(value))
    for gradients in (
        np.array([single(*pair) for pair in zip(data, scales, strict=True)]),
        jax.jit(jax.grad(lambda x: jax.vmap(value)(x, scales).sum()))(data),
    ):
        assert_allclose(np.sum(np.asarray(gradients) * steps, (1, 2, 3)), expected, rtol=1e-6)
