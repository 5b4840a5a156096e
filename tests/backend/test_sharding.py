import subprocess
import sys

SCRIPT = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import jvarcomp as jv

model, params = jv.OneWay(9, 3, 3), jv.OneWayParams(np.zeros(3), np.eye(3), np.eye(3))
work = jax.vmap(lambda key: model.fit(model.sample_stats(key, params)).params.effect_cov)
keys = jax.random.split(jax.random.key(0), 3000)
mesh, rows = jax.make_mesh((2,), ("d",)), PartitionSpec("d")
expected, spread = jax.jit(work)(keys), jax.device_put(keys, NamedSharding(mesh, rows))
for function in work, jax.shard_map(work, mesh=mesh, in_specs=rows, out_specs=rows):
    result = jax.jit(function)(spread)
    assert [len(x.data) for x in result.addressable_shards] == [1500, 1500]
    np.testing.assert_allclose(result, expected, atol=1e-10)
"""


def test_two_devices_give_the_unsharded_answer():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
