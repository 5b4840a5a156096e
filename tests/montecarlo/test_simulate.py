import _thread
import io
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats as exact

import jvarcomp as jv
from jvarcomp.montecarlo import compiled, machines, progress
from jvarcomp.montecarlo.runner import Replicates
from tests.cases import cast
from tests.montecarlo.shared import (
    DFS,
    GROUPS,
    KEY,
    MODEL,
    REPLICATES,
    TEST,
    compilations,
    entries,
    params,
    small_study,
    with_ratio,
)

pytestmark = pytest.mark.xdist_group("montecarlo")


def sums(key=KEY, draws=3000, truth=None, **options):
    return np.asarray(jv.simulate(key, MODEL, truth or params(), entries, draws, **options)["sums"])


def test_draws_are_distinct_and_have_the_right_laws():
    between, within = sums(draws=20_001).T
    assert len(set(between)) == 20_001
    assert exact.kstest(between / 2.5, exact.chi2(DFS[0]).cdf).pvalue > 1e-3
    assert exact.kstest(within, exact.chi2(DFS[1]).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(within[1:], within[:-1])[0, 1]) < 0.03


def test_a_draw_depends_only_on_the_key_and_its_index(monkeypatch):
    expected = sums(draws=100_000)
    assert_array_equal(sums(draws=1025), expected[:1025])
    assert_allclose(sums(draws=1000, batch_size=7), expected[:1000], rtol=1e-13)
    for threads in (1, 5):
        monkeypatch.setattr(machines, "cores", lambda threads=threads: threads)
        assert_array_equal(sums(draws=100_000), expected)


def test_indices_carry_past_32_bits():
    replicates = Replicates(KEY, Partial(jax.random.key_data), 2**33)

    def keys(start, count):
        chunks = replicates.chunks(start=start, stop=start + count)
        return np.concatenate([rows for _, rows in chunks])

    assert_array_equal(keys(2**32 - 3, 8)[3:], keys(2**32, 5))
    assert not np.isin(keys(2**32, 5), keys(0, 5)).any()


def test_any_kind_of_key():
    assert_array_equal(sums(jax.random.PRNGKey(5)), sums(KEY))
    first, again, second = (sums(jax.random.key(seed, impl="rbg")) for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.isin(first, second).any()


def test_jit_vmap_grad_and_scan_give_the_eager_draws():
    def mean(key, error):
        truth = params()._replace(error_cov=jnp.full((1, 1), error))
        return jv.simulate(key, MODEL, truth, entries, 50)["sums"][:, 1].mean()

    @jax.jit
    def transformed(keys):
        slope = jax.vmap(jax.grad(mean, 1), (0, None))(keys, 2.0)
        return slope, jax.lax.scan(lambda error, key: (error, mean(key, error)), 2.0, keys)[1]

    keys = jax.random.split(KEY, 3)
    expected = np.array([sums(key)[:50, 1].mean() for key in keys])
    assert_allclose(transformed(keys), [expected, 2 * expected], rtol=1e-12)


def test_a_function_may_close_over_a_tracer():
    def mean(scale):
        return jv.simulate(KEY, MODEL, params(), lambda s: scale * s.within[0, 0], 8).mean()

    assert_allclose(jax.grad(mean)(3.0), sums()[:8, 1].mean(), rtol=1e-12)


def test_new_keys_parameters_and_draws_need_no_compilation():
    sums()
    other = jax.random.key(1)
    with compilations() as seen:
        jv.simulate(other, MODEL.replace(), params(2.0, 3.0, 4.0), entries, 54_321)
        jv.simulate(other, MODEL, params(), entries, 2345, stream=True)
        assert not seen
        jax.jit(lambda x: x)(1.0)
        assert seen


def test_a_function_is_read_afresh_and_its_numbers_need_no_compilation():
    def exceeds(stats):
        return stats.within[0, 0] * weights[1] > cut

    within, weights, cut = sums()[:, 1], np.ones(2), 10.0
    jv.simulate(KEY, MODEL, params(), exceeds, 3000)
    with compilations() as seen:
        for cut in (15.0, 20.0):
            weights[1] += 1
            assert_array_equal(
                jv.simulate(KEY, MODEL, params(), exceeds, 3000), within * weights[1] > cut
            )
    assert not seen


def scaled(key, params):
    return 3 * MODEL.sample(key, params)


class Scaled(jv.OneWay):
    def sample(self, key, params):
        return 3 * super().sample(key, params)


def test_a_generator_and_a_subclass_draw_in_the_models_place():
    given = sums(sample=scaled)
    assert exact.kstest(given[:, 1] / 9, exact.chi2(DFS[1]).cdf).pvalue > 1e-3
    model = Scaled(GROUPS, REPLICATES, method="reml")
    assert_allclose(jv.simulate(KEY, model, params(), entries, 3000)["sums"], given, rtol=1e-12)
    result = jv.bootstrap(KEY, model, with_ratio(1e6), lambda fit: fit.params.error_cov, 3000)
    assert_allclose(result.bias, 8, rtol=0.03)
    with pytest.raises(ValueError, match="sample must be a function"):
        sums(sample=np.zeros(3))


def test_a_callers_code_may_index_parameters_by_traced_values():
    def pick(key, params):
        return params["table"][jax.random.randint(key, (GROUPS, REPLICATES, 1), 0, 2)]

    function = Partial(lambda x, stats: x[(stats.mean[0] > 4).astype(int)], np.array([1.0, 2.0]))
    draws = jv.simulate(KEY, MODEL, {"table": [5.0, 5.0]}, function, 8, sample=pick)
    assert_array_equal(draws, 2)


def test_off_the_cpu_only_what_is_wanted_leaves_the_device(monkeypatch):
    def results():
        moments = jv.simulate(KEY, MODEL, params(mean=1e3), entries, 2500, 1024, stream=True)
        null = jv.null_distribution(KEY, TEST, 2500, batch_size=1024, stream=True)
        table = small_study(draws=2500, batch_size=1024)["value"]
        return sums(batch_size=1024), moments, null, table, jv.power(KEY, TEST, params(), 1000)

    def counted(array, *arguments, convert=np.asarray, **options):
        copied.append(array.nbytes if isinstance(array, jax.Array) else 0)
        return convert(array, *arguments, **options)

    expected, copied = results(), []
    monkeypatch.setattr(machines, "on_cpu", lambda: False)
    monkeypatch.setattr(compiled, "_DEVICE_SCALE", 1)
    monkeypatch.setattr(np, "asarray", counted)
    found = results()
    monkeypatch.undo()
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-9), found, expected)
    # A buffer has over 0.5 MB. The histogram is 0.4 MB.
    assert 0 < max(copied) < 500_000


def test_precision_set_by_a_context_manager_reaches_the_threads():
    expected = sums()
    with jax.enable_x64(False):
        single = sums(truth=cast(params(), np.float32))
    assert single.dtype == np.float32
    assert_allclose(single, expected, rtol=1e-3)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            assert_array_equal(sums(), expected)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_streamed_moments_are_those_of_the_draws_despite_an_offset(monkeypatch):
    arguments = KEY, MODEL, params(mean=1e9), entries, 70_001
    draws, summary = jv.simulate(*arguments), jv.simulate(*arguments, stream=True)
    for name, values in jax.device_get(draws).items():
        assert_allclose(summary.mean[name], values.mean(0), rtol=1e-13)
        assert_allclose(summary.std[name], values.std(0, ddof=1), rtol=1e-9)
        assert_allclose(summary.error[name], exact.sem(values), rtol=1e-9)
    monkeypatch.setattr(machines, "cores", lambda: 7)
    assert_array_equal(jv.simulate(*arguments, stream=True).std["sums"], summary.std["sums"])


def test_a_stream_counts_what_it_leaves_out():
    def awkward(stats):
        return jnp.log(stats.within[0, 0] - 15), stats.within[0, 0] > 15

    within = sums()[:, 1]
    summary = jv.simulate(KEY, MODEL, params(), awkward, 3000, stream=True)
    assert summary.degenerate == ((within < 15).sum(), 0)
    assert_allclose(summary.mean, [np.log(within[within > 15] - 15).mean(), (within > 15).mean()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"draws": x}, "draws must be a whole") for x in (0, -1, 2.5, "9", None, True, np.nan)),
        ({"batch_size": 0}, "batch_size must be a whole"),
        ({"key": jax.random.split(KEY)}, "one random key"),
        ({"truth": params()._replace(mean=np.zeros(2))}, "shape"),
        ({"draws": 1e13}, "GB of memory.*stream=True"),
        ({"draws": 1e13, "batch_size": 2**42, "stream": True}, "smaller batch_size"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        sums(**options)


def test_a_stream_cannot_be_traced():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda key: sums(key, stream=True))(KEY)


def test_bootstrap_of_a_variance_has_its_chi_square_law():
    # So large an effect is never estimated as zero, so the error variance is a mean square.
    result = jv.bootstrap(KEY, MODEL, with_ratio(1e6), draws=40_000)
    law = exact.chi2(DFS[1], scale=1 / DFS[1])
    assert_allclose(result.estimate.error_cov, 1)
    assert_allclose(result.bias.error_cov, 0, atol=4 * law.std() / 200)
    assert_allclose(result.standard_errors.error_cov, law.std(), rtol=0.02)
    assert_allclose(result.standard_errors.mean, (1e6 / GROUPS / REPLICATES) ** 0.5, rtol=0.02)
    ends = [x.error_cov[0, 0] for x in result.interval(0.9)]
    assert_allclose(ends, law.interval(0.9), rtol=0.02)
    on_boundary = jv.bootstrap(KEY, MODEL, with_ratio(0.5), draws=40_000).status == 1
    assert_allclose(np.mean(on_boundary), exact.f(*DFS).cdf(1), atol=0.01)
    with pytest.raises(ValueError, match="confidence_level"):
        result.interval(95)
    with pytest.raises(ValueError, match="degenerate"):
        jv.bootstrap(KEY, MODEL, with_ratio(np.nan))


class Fragile(jv.OneWay):
    def fit(self, stats):
        return super().fit(stats._replace(mean=jnp.where(stats.mean > 0, jnp.nan, stats.mean)))


def test_degenerate_fits_are_counted_by_the_bootstrap_and_by_a_study():
    model = Fragile(GROUPS, REPLICATES)
    result = jv.bootstrap(KEY, model, with_ratio(1e6), lambda fit: fit.rank, 1000)
    assert 440 < result.degenerate == np.sum(np.asarray(result.status) == 2) < 560
    assert result.bias == 0
    table = small_study(effects=[1.0], draws=1000, design=lambda effect: (model, params()), laws=())
    share = table["value"][table["measure"].index("degenerate")]
    assert 440 < table["left_out"][0] == round(1000 * share) == 1000 - table["draws"][0] < 560


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "delay", "shown"),
    [(Terminal, 0, True), (Notebook, 0, True), (Terminal, 600, False), (io.StringIO, 0, False)],
)
def test_a_bar_shows_only_for_long_work_that_is_watched(monkeypatch, stream, delay, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    sums()
    assert ("/3.00k" in sys.stderr.getvalue()) == bool(sys.stderr.getvalue()) == shown


def test_a_study_has_one_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    small_study()
    assert "/40.0k" in sys.stderr.getvalue()
    assert "/20.0k" not in sys.stderr.getvalue()


def test_ctrl_c_stops_endless_work_and_its_threads():
    jv.null_distribution(KEY, TEST)
    before = set(threading.enumerate())
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        jv.null_distribution(KEY, TEST, 10**15, stream=True)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
