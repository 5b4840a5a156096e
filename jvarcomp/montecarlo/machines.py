"""What there is to run on: cores, memory, devices and the other processes of a job."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all, process_allgather

from jvarcomp.core.checks import Refusal

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """How many cores this process may use, within its container's or batch job's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(count or 1, _cpu_quota())))


def devices() -> tuple[Any, ...]:
    """Every device of every process, in order of process, unless `jax.default_device` is set."""
    chosen = jax.default_device.value
    if chosen is not None:
        return (jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen,)
    return tuple(sorted(jax.devices(), key=lambda device: device.process_index))


def on_cpu() -> bool:
    """Whether `devices` are CPUs, whose memory is the host's."""
    return devices()[0].platform == "cpu"


def outside_mesh() -> contextlib.AbstractContextManager:
    """A context without the caller's `jax.set_mesh`, since replicates have a mesh of their own."""
    if not jax.sharding.get_abstract_mesh().empty:
        with contextlib.suppress(ValueError):  # Under a transformation the mesh has to stay.
            return jax.set_mesh(None)
    return contextlib.nullcontext()


def has_mesh(value: Any) -> bool:
    """Whether this is an array that was made under a mesh, which is then part of its type."""
    concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return concrete and not jax.typeof(value).sharding.mesh.empty


def memory() -> float:
    """The least of the bytes in the machine, in its container or batch job, and in a device."""
    device = next(x for x in devices() if x.process_index == jax.process_index())
    limits = [(device.memory_stats() or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [limit for (limit,) in _settings("memory", name)]
    return min(limits)


@functools.cache
def _cpu_quota() -> float:
    pairs = [
        *_settings("cpu", "cpu.max"),
        *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return min((quota / period for quota, period in pairs if quota > 0), default=math.inf)


def _settings(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each control group above this process that has them."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        # Version 2 has one tree and names no controller. Version 1 has a tree for each.
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            files = [Path(_GROUPS, controller if controllers else "", folder, x) for x in names]
            with contextlib.suppress(OSError, ValueError):
                yield [int(word) for file in files for word in file.read_text().split()]


def size_in_bytes(shapes: Any) -> int:
    """The memory that arrays of these shapes take."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))


def require_memory(size: int, what: str, cure: str) -> None:
    """Refuse to start work that needs `size` bytes, if there are not so many."""
    if size > 2**27 and size > memory():
        raise Refusal(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and there are "
            f"{memory() / 1e9:,.1f} GB: {cure}"
        )


def from_first_process(content: bytes) -> bytes:
    """The first process's `content`, in every process."""
    if jax.process_count() == 1:
        return content
    with outside_mesh():
        size = int(broadcast_one_to_all(np.int32(len(content))))
        mine = np.frombuffer(content[:size].ljust(size), np.uint8)
        return np.asarray(broadcast_one_to_all(mine), np.uint8).tobytes()


def pool_rows(rows: Any, times: np.ndarray) -> tuple[Any, np.ndarray]:
    """The rows of all processes end to end, and their longest times, so that all decide alike."""
    length = len(jax.tree.leaves(rows)[0])
    with jax.enable_x64(True), outside_mesh():
        reports = process_allgather(np.append(times, length))
        lengths = reports[:, -1].astype(int)
        # Each new shape is a compilation, so pad to a power of two.
        padding = (1 << int(lengths.max() - 1).bit_length()) - length

        def pool(x: np.ndarray) -> np.ndarray:
            pieces = process_allgather(np.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1)))
            return np.concatenate([piece[:n] for piece, n in zip(pieces, lengths, strict=True)])

        return jax.tree.map(pool, rows), reports[:, :-1].max(0)
