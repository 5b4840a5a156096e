"""Limits that a container or a batch system sets, read from a tree of files like Linux's."""

import os

import jax
import pytest

from jvarcomp.montecarlo import machines

UNIFIED = {
    "self": "0::/jobs/7",
    "jobs/cpu.max": "250000 100000",
    "jobs/7/cpu.max": "max 100000",
    "jobs/memory.max": "max",
    "jobs/7/memory.max": "123456789",
}
SEPARATE = {
    "self": "5:memory:/jobs/7\n4:cpuset:/other\n3:cpu,cpuacct:/jobs/7\n0::/",
    "cpu/cpu.cfs_quota_us": "-1",
    "cpu/cpu.cfs_period_us": "100000",
    "cpu/jobs/7/cpu.cfs_quota_us": "250000",
    "cpu/jobs/7/cpu.cfs_period_us": "100000",
    "memory/memory.limit_in_bytes": "123456789",
    "memory/jobs/7/memory.limit_in_bytes": "9223372036854771712",
}


@pytest.mark.parametrize(("files", "cores"), [(UNIFIED, 3), (SEPARATE, 3), ({}, 64)])
def test_control_groups_bound_cores_and_memory(tmp_path, monkeypatch, files, cores):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machines, "_GROUPS", tmp_path)
    monkeypatch.setattr(machines, "_OWN_GROUPS", tmp_path / "self")
    monkeypatch.setattr(machines, "_cpu_quota", machines._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machines.cores() == cores
    assert (machines.memory() == 123456789) == bool(files)


def test_the_default_device_outranks_the_default_backend(monkeypatch):
    cpu = jax.devices("cpu")[0]
    gpu = type("Device", (), {"platform": "gpu", "process_index": 0})()
    monkeypatch.setattr(jax, "devices", lambda: [gpu])
    assert not machines.on_cpu()
    for choice in (cpu, "cpu"):
        with jax.default_device(choice):
            assert machines.on_cpu()
            assert machines.devices() == (cpu,)
