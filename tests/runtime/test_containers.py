"""A container's limits hold, and preparing data starts nothing."""

import math
import subprocess
import sys

import numpy as np
import pytest

import residax as rx
from residax.runtime import cgroups, hardware

V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "35 25 0:30 {0} /sys/fs/cgroup/{1} rw shared:13 - cgroup cgroup rw,{1}\n"
MACHINES = {
    "docker, v2": ("0::/\n", V2.format("/"), {"cpu.max": "150000 100000", "memory.max": 2**30}),
    "slurm, v2": (
        "0::/slurm/job_7/step_0\n",
        V2.format("/"),
        {
            "slurm/job_7/step_0/cpu.max": "max 100000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/memory.max": 2**30,
            "slurm/cpu.max": "150000 100000",
            "slurm/memory.max": 2**34,
            "slurm/job_8/memory.max": 2**20,
        },
    ),
    "docker, v1": (
        "4:memory:/docker/1f\n3:cpu,cpuacct:/docker/1f\n2:cpuset:/\n0::/\n",
        V1.format("/docker/1f", "memory") + V1.format("/docker/1f", "cpu,cpuacct"),
        {
            "memory/memory.limit_in_bytes": 2**30,
            "cpu,cpuacct/cpu.cfs_quota_us": 75_000,
            "cpu,cpuacct/cpu.cfs_period_us": 50_000,
        },
    ),
    "slurm, v1": (
        "4:memory:/slurm/job_7/step_0\n3:cpu:/slurm/job_7\n",
        V1.format("/", "memory") + V1.format("/", "cpu"),
        {
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_7/memory.limit_in_bytes": 2**30,
            "cpu/slurm/job_7/cpu.cfs_quota_us": -1,
            "cpu/slurm/job_7/cpu.cfs_period_us": 100_000,
            "cpu/slurm/cpu.cfs_quota_us": 150_000,
            "cpu/slurm/cpu.cfs_period_us": 100_000,
        },
    ),
}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(hardware, "_cpu_quota", cgroups.cpu_quota)
    monkeypatch.setattr(hardware.os, "sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("machine", MACHINES)
def test_limits(machine, root):
    groups, mounts, limits = MACHINES[machine]
    files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, text in (files | {f"sys/fs/cgroup/{name}": f"{value}\n" for name, value in limits.items()}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    assert (cgroups.cpu_quota(), hardware.cores(), hardware.host_bytes()) == (1.5, 2, 2**30)
    with pytest.raises(MemoryError, match=r"may use 1\.0 GiB"):
        rx.map_models(lambda row: row, np.broadcast_to(1.0, (2**18, 2**10)))


def test_a_system_without_control_groups(root):
    assert (hardware.cores(), cgroups.memory_limit()) == (64, math.inf)


def test_preparing_data_does_not_start_jax():
    script = """
import jax, numpy as np, residax as rx
assert rx.add_intercept(np.ones((3, 2), "float32")).dtype == "float32" and rx.add_intercept([1, 2]).shape == (2, 2)
jax.config.update("jax_num_cpu_devices", 3)  # raises once JAX has started
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
