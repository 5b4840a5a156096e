"""The suite's time goes on tracing and compiling, so both are made as cheap as they can be."""

import gc
import os

import jax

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
