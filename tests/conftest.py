"""The suite's time goes on tracing and compiling, so both are made as cheap as they can be."""

import gc
import os
import re
import time
from pathlib import Path

import jax
import pytest

# The same programs, with no time spent on their machine code. `XLA_FLAGS= make test` tests the
# optimised code, which the benchmarks also check against their baselines.
_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))

# Tracing makes millions of objects that live on in JAX's caches.
gc.set_threshold(200_000, 50, 100)

jax.config.update("jax_enable_x64", True)

# The tests that `make test` leaves to `make test-all`, and the cases of each ("" for all). Most
# repeat for a further model what is checked for another, or simulate a published table.
_SLOW = {
    "test_a_batch_equals_single_fits_and_contains_a_bad_replicate": "incomplete",
    "test_a_bootstrap_test_has_its_size_even_at_a_small_level": "",
    "test_a_degenerate_member_leaves_the_gradient_of_the_others": "spherical|multiway-matrices",
    "test_a_fifth_of_the_values_removed": "",
    "test_a_sharded_batch_traces_under_strict_promotion": "incomplete|spherical",
    "test_a_study_agrees_with_power_and_with_the_bootstrap": "(?!oneway)",
    "test_an_interrupted_run_resumes_and_keeps_the_preface": "",
    "test_another_size_compiles_nothing": "twoway|relationship|growth",
    "test_code_runs": "embedding|incomplete|own-model",
    "test_constrained_statistics_do_not_have_the_relaxed_laws": "",
    "test_derivatives_match_finite_differences": "free-spectra1|spherical",
    "test_expected_information_is_the_variance_of_the_score": "(?!oneway]|growth)",
    "test_it_runs_and_draws_its_figures": "(?!papers)",
    "test_monte_carlo_errors_match_the_spread_over_keys": "",
    "test_second_derivatives_at_tied_roots": "multiway|profile|boundary",
    "test_size_table": "",
    "test_the_coverage_table": "",
    "test_the_example_reaches_the_dense_optimum_in_float64": "",
    "test_the_fit_is_differentiable_in_the_data": "incomplete|multiway",
    "test_the_program_fills_it_and_clears_it_when_damaged": "",
    "test_the_size_table": "",
    "test_three_devices_agree_with_one": "",
    "test_true_sizes": "(?!model0|model1|table)",
    "test_verify_accepts_the_fit_and_rejects_a_near_miss": "(?!oneway])",
    "test_without_an_exact_test_the_bootstrap_holds_its_level": "",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        name, _, case = item.name.partition("[")
        if name in _SLOW and re.match(_SLOW[name], case):
            item.add_marker(pytest.mark.slow)


_maps_read_at = [0.0]


@pytest.fixture(autouse=True)
def _few_programs():
    """Compiled programs take memory mappings, of which Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and time.monotonic() > _maps_read_at[0] + 3:  # Reading them is slow.
        _maps_read_at[0] = time.monotonic()
        if maps.read_bytes().count(b"\n") > 48_000:
            jax.clear_caches()
            gc.collect()
