"""What there is to run on: cores, memory, devices and the other processes of a job."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def devices() -> list[Any]:
    """Every device of every process, in order of process, unless `jax.default_device` is set."""
    chosen = jax.default_device.value
    if chosen is not None:
        return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]
    return sorted(jax.devices(), key=lambda device: device.process_index)


def memory() -> float:
    """The least of the bytes in the machine, in its container or batch job, and in a device."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
    return min(limits)


def require_memory(size: int, what: str, cure: str) -> None:
    """Refuse to start work that needs `size` bytes, if there are not so many."""
    if size > 2**27 and size > memory():
        raise ValueError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and there are "
            f"{memory() / 1e9:,.1f} GB: {cure}"
        )


def pool_rows(rows: Any, times: np.ndarray) -> tuple[Any, np.ndarray]:
    """The rows of all processes end to end, and their longest times, so that all decide alike."""
    from jax.experimental.multihost_utils import process_allgather

    length = len(jax.tree.leaves(rows)[0])
    with jax.enable_x64(True):
        reports = process_allgather(np.append(times, length))
        lengths = reports[:, -1].astype(int)
        # Each new shape is a compilation, so pad to a power of two.
        padding = (1 << int(lengths.max() - 1).bit_length()) - length

        def pool(x: np.ndarray) -> np.ndarray:
            pieces = process_allgather(np.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1)))
            return np.concatenate([piece[:n] for piece, n in zip(pieces, lengths, strict=True)])

        return jax.tree.map(pool, rows), reports[:, :-1].max(0)
