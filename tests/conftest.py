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
    "test_a_batch_equals_single_fits_and_contains_a_bad_replicate": "incomplete|multiway",
    "test_a_batch_in_any_units_and_on_the_boundary": "",
    "test_a_batch_of_traced_designs_and_masks_has_a_gradient_despite_its_bad_members": "",
    "test_a_bootstrap_stops_in_time_and_its_draws_give_it_again": "",
    "test_a_bootstrap_test_has_its_size_even_at_a_small_level": "",
    "test_a_degenerate_member_leaves_the_gradient_of_the_others": "(?!oneway])",
    "test_a_fifth_of_the_values_removed": "",
    "test_a_generator_changes_the_data_and_a_subclass_its_simulated_law_too": "",
    "test_a_sharded_batch_traces_under_strict_promotion": "incomplete|spherical|mixed",
    "test_a_study_agrees_with_power_and_with_the_bootstrap": "(?!oneway)",
    "test_a_study_gives_the_published_size_and_power": "",
    "test_a_study_killed_with_signal_9_resumes_to_the_same_result": "",
    "test_a_target_that_another_factor_puts_out_of_reach": "",
    "test_an_interrupted_run_resumes_and_keeps_the_preface": "",
    "test_another_size_compiles_nothing": "(?!oneway)",
    "test_both_sides_of_every_threshold_finish_with_numpys_answers": "",
    "test_code_runs": "embedding|incomplete|own-model|studies",
    "test_constrained_statistics_do_not_have_the_relaxed_laws": "",
    "test_derivatives_match_finite_differences": "free-spectra1|spherical",
    "test_dropout_by_counts_has_the_law_of_dropout_by_rows": "",
    "test_expected_information_is_the_variance_of_the_score": "(?!oneway])",
    "test_float32_stays_float32": "multiway|growth",
    "test_interpolated_rates_match_a_p_value_for_each_raw_data_set": "",
    "test_it_lowers_for_cuda_with_no_host_callback": "incomplete|growth|multiway|profile",
    "test_it_runs_and_draws_its_figures": "",
    "test_long_work_a_long_grid_and_a_long_loop_are_compiled": "",
    "test_monte_carlo_errors_match_the_spread_over_keys": "",
    "test_numpy_compiles_nothing_and_agrees_with_jax": "profile|multiway-matrices|spherical",
    "test_nuts_finds_the_inverse_wishart_posterior": "",
    "test_pvalue_and_power_under_jit_and_vmap": "",
    "test_sample_stats_has_the_law_of_reduced_samples": "(?!oneway])",
    "test_second_derivatives_at_tied_roots": "(?!oneway])",
    "test_size_table": "",
    "test_the_coverage_table": "",
    "test_the_example_reaches_the_dense_optimum_in_float64": "",
    "test_the_fit_is_differentiable_in_the_data": "(?!oneway])",
    "test_the_p_value_is_the_weighted_tail": "multiway|relationship",
    "test_the_program_fills_it_and_clears_it_when_damaged": "",
    "test_the_routes_agree": "True",
    "test_the_size_of_the_test_of_the_relations": "",
    "test_the_size_table": "",
    "test_three_devices_agree_with_one": "",
    "test_true_sizes": "(?!model0|model1|table)",
    "test_two_devices_give_the_unsharded_answer": "",
    "test_two_processes_of_two_devices_agree_with_one": "",
    "test_verify_accepts_the_fit_and_rejects_a_near_miss": "",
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
