"""The work that the tests do in other processes: `python -m tests.montecarlo.job ...`."""

import json
import sys
import time

import jax
import numpy as np


def results(checkpoint=None):
    """Something of each kind. The odd numbers of draws leave some devices idle at the end."""
    import jvarcomp as jv
    from tests.montecarlo import shared

    draws = jv.simulate(shared.KEY, shared.MODEL, shared.params(), shared.entries, 41_001)
    timed = jv.pvalue(shared.TEST, shared.with_ratio(2), key=shared.KEY, draws=1e15, seconds=0.05)
    with jax.set_mesh(
        jax.make_mesh((jax.local_device_count(),), ("d",), devices=jax.local_devices())
    ):
        truth = jax.tree.map(jax.numpy.asarray, shared.params())
        meshed = jv.simulate(shared.KEY, shared.MODEL, truth, shared.entries, 41_001)["sums"]
        assert np.array_equal(meshed * 1, draws["sums"])
        key, scale = jax.random.key(5), 2 * truth.error_cov[0]
        closed = jv.simulate(key, shared.MODEL, truth, lambda x: scale * x.within[0], 3000)
        assert np.allclose(closed[:, 0], 2 * meshed[:3000, 1], rtol=1e-13, atol=0)
    return {
        "draws": np.asarray(draws["sums"])[::100].tolist(),
        "study": shared.small_study(checkpoint=checkpoint)["value"],
        "timed": [timed.draws, float(timed)],
    }


def join(port, index):
    """Be one of two processes, with the coordinator and the collectives on loopback."""
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=100,
    )
    # JAX has no setting for this, and by default listens on the address of the host's name.
    collectives = _jax.make_gloo_tcp_collectives(distributed.global_state.client, "127.0.0.1")
    xla_bridge.register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(collectives))


def crawl(checkpoint):
    """A study that spends nearly all its time saving, so that a kill is likely to land there."""
    from jvarcomp.montecarlo import checkpoint as saving, study
    from tests.montecarlo import shared

    study.SAVE_SECONDS = 0
    saving.os.fsync = lambda _: time.sleep(0.2)
    shared.small_study(draws=300_000, checkpoint=checkpoint)


def main(task, checkpoint, port=None, index=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", {"crawl": 1, "devices": 3, "processes": 2}[task])
    if task == "crawl":
        return crawl(checkpoint)
    if task == "processes":
        join(int(port), int(index))
    import psutil

    from jvarcomp.montecarlo import routes

    routes.COMPILE_SECONDS = -np.inf  # So little work would leave the devices idle.
    report = results(checkpoint)
    addresses = [x.laddr.ip for x in psutil.Process().net_connections()]
    print(json.dumps({**report, "devices": jax.device_count(), "addresses": addresses}))


if __name__ == "__main__":
    main(*sys.argv[1:])
