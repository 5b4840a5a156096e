"""What needs a fresh process to measure: the first call, and memory on long tables."""

from collections.abc import Iterator

from benchmarks.harness import Row, run_python

FIRST_CALL = """
import time
start = time.perf_counter()
import jax
imported = time.perf_counter()
import numpy as np, jvarcomp as jv
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
model, key = jv.OneWay(20, 4, {size}), jax.random.key(0)
rows = np.random.default_rng(0).normal(size=(2, 2000, 30, {size}))
stats = jv.OneWayStats(rows[0, :, 0], *(rows.mT @ rows))
ready = time.perf_counter()
jax.block_until_ready({call})
print([imported - start, time.perf_counter() - ready])
"""

LONG_TABLE = """
import json, time, jax, numpy as np, jvarcomp as jv
from benchmarks.harness import peak_memory as peak
jax.config.update("jax_enable_x64", True)
model = jv.OneWay({rows} // 10, 10, 3)
work = jax.jit(lambda x: model.fit(model.reduce(x)))
work = work.lower(jax.ShapeDtypeStruct((model.groups, 10, 3), float)).compile()
before, times = peak(), []
data = jax.device_put(np.random.default_rng(0).normal(size=(model.groups, 10, 3)))
for _ in range(3):
    start = time.perf_counter()
    assert work(data).status <= jv.Status.BOUNDARY
    times.append(time.perf_counter() - start)
print(json.dumps([min(times), peak() - before]))
"""

CALLS = {
    "`null_distribution`": "jv.null_distribution(key, model.rank_test(), 10_000)",
    "`jit(vmap(fit))`": "jax.jit(jax.vmap(model.fit))(stats)",
}


def run() -> Iterator[Row]:
    for name, call in CALLS.items():
        for size in (2, 4, 8):
            runs = [run_python(FIRST_CALL.format(size=size, call=call)) for _ in range(2)]
            importing, calling = map(min, zip(*runs, strict=True))
            work = f"first {name}, {size} responses"
            yield Row(work, calling, {"`import jax`": importing}, {"`import jax`": 1 / 5})
    for rows in (10**6, 3 * 10**6, 10**7):
        seconds, memory = run_python(LONG_TABLE.format(rows=rows))
        note = f"peak memory {memory / rows:.0f} bytes a row, with the data's 24"
        yield Row(
            f"reduce and fit {rows:,} rows of 3 responses, a row", seconds / rows, {}, note=note
        )
