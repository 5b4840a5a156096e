"""The suite's time goes on tracing and compiling, so both are made as cheap as they can be."""

import gc
import os
import re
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

# The tests that `make test` leaves to `make test-all`, by the end of their ids. Most repeat, for a
# further model, what is checked for another, and are slow to compile.
_SLOW = re.compile(
    r"""::(
    test_it_runs_and_draws_its_figures\[(expansions|genetic_rank|papers|robustness)
    | test_three_devices_agree_with_one
    | test_a_study_agrees_with_power_and_with_the_bootstrap\[(incomplete|profile|growth|relation)
    | test_another_size_compiles_nothing\[(twoway|relationship)
    | test_verify_accepts_the_fit_and_rejects_a_near_miss\[(incomplete|growth|profile|twoway)
    | test_expected_information_is_the_variance_of_the_score\[(incomplete|profile|twoway)
    | test_second_derivatives_at_tied_roots\[(multiway|profile|boundary)
    | test_a_degenerate_member_leaves_the_gradient_of_the_others\[(spherical|multiway-matrices)
    | test_a_fifth_of_the_values_removed
    )""",
    re.VERBOSE,
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _SLOW.search(item.nodeid):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def _few_programs():
    """Compiled programs take memory mappings, of which Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
