import subprocess
import sys

SCRIPT = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import jvarcomp as jv
from jvarcomp import linalg

model, params = jv.OneWay(9, 3, 3), jv.OneWayParams(np.zeros(3), np.eye(3), np.eye(3))
work = jax.vmap(lambda key: model.fit(model.sample_stats(key, params)).params.effect_cov)
keys = jax.random.split(jax.random.key(0), 3000)
mesh, rows = jax.make_mesh((2,), ("d",)), PartitionSpec("d")
expected, spread = jax.jit(work)(keys), jax.device_put(keys, NamedSharding(mesh, rows))
for function in work, jax.shard_map(work, mesh=mesh, in_specs=rows, out_specs=rows):
    result = jax.jit(function)(spread)
    assert [len(x.data) for x in result.addressable_shards] == [1500, 1500]
    np.testing.assert_allclose(result, expected, atol=1e-10)

# Large matrices go to LAPACK, in a loop over each device's part of the batch.
matrices = np.eye(12) * np.arange(1.0, 601)[:, None, None]
work = jax.vmap(jax.grad(lambda x: linalg.log_det(linalg.cholesky(x))))
for function in work, jax.shard_map(work, mesh=mesh, in_specs=rows, out_specs=rows):
    with jax.set_mesh(mesh):
        result = jax.jit(function)(jax.device_put(matrices, NamedSharding(mesh, rows)))
    np.testing.assert_allclose(result, np.linalg.inv(matrices), atol=1e-10)
"""


def test_two_devices_give_the_unsharded_answer():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
