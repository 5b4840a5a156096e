"""`verify` accepts right closed forms, on the boundary too, and rejects slightly wrong ones."""

import jax
import numpy as np

import jvarcomp as jv

MODEL = jv.OneWay(40, 3, 2)
RNG = np.random.default_rng(1)
STRENGTHS = np.array([[2, 1], [2, 0], [0, 0]] * 4)[:, None, None]
DATA = RNG.normal(size=(12, 40, 3, 2)) + STRENGTHS * RNG.normal(size=(12, 40, 1, 2))
DATA[2] -= 0.5 * DATA[2].mean(1, keepdims=True)
DATA[3:6] = DATA[3:6] * [1e-9, 1e9]
DATA[6:9] += 1e12 + 0.4
STATS = jax.vmap(MODEL.reduce)(DATA)
FITS = jax.device_get(jax.jit(jax.vmap(MODEL.fit))(STATS))
verify = jax.jit(jax.vmap(lambda stats, fit: jv.verify(MODEL, stats, fit)))


def claiming(params):
    """Other estimates, with the likelihood that they really have."""
    return FITS._replace(params=params, loglik=np.asarray(jax.vmap(MODEL.loglik)(params, STATS)))


def test_a_batch_in_any_units_and_on_the_boundary():
    assert set(FITS.rank) == {0, 1, 2}
    result = verify(STATS, FITS)
    assert result.ok.all()
    assert (abs(result.gap) < 1e-5).all()


def test_a_divisor_that_is_one_too_small():
    wrong = FITS.params._replace(error_cov=FITS.params.error_cov * 80 / 79)
    result = verify(STATS, claiming(wrong))
    assert not result.ok.any()
    assert (result.gap > 1e-4).all()
    assert (result.score > 0.01).all()


def test_a_form_that_ignores_the_boundary():
    error = np.asarray(STATS.within) / 80
    wrong = jv.OneWayParams(FITS.params.mean, (np.asarray(STATS.between) / 40 - error) / 3, error)
    result = verify(STATS, claiming(wrong))
    assert (result.ok == (FITS.rank == 2)).all()
    assert (result.violation[FITS.rank < 2] > 1e-4).all()


def test_a_stationary_point_of_too_low_a_rank():
    lower = jax.device_get(jax.jit(jax.vmap(MODEL.replace(rank=1).fit))(STATS))
    assert (verify(STATS, lower).ok == (FITS.rank < 2)).all()


def test_a_wrong_constant_in_the_maximum():
    assert not verify(STATS, FITS._replace(loglik=FITS.loglik + 1e-3)).ok.any()
