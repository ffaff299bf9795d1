"""A container's and a worker's limits hold, and residax needs no more of the host than it is given."""

import math
import subprocess
import sys
import threading
from unittest.mock import Mock, patch

import jax
import numpy as np
import pytest

import residax as rx
from residax.runtime import cgroups, hardware
from residax.runtime.running import tuning, workers

ROWS = np.arange(40.0).reshape(5, 8)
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
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(hardware, "_cpu_quota", cgroups.cpu_quota)
    monkeypatch.setattr(hardware, "_memory_limit", cgroups.memory_limit)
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


@pytest.mark.parametrize(
    ("setting", "cores", "threads"),
    [("1", 1, 1), (" 4,2", 4, 4), ("99", 64, 65), ("", 64, 65), ("0", 64, 65), ("x", 64, 65)],
)
def test_a_workers_share_of_the_cores(setting, cores, threads, root, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert (hardware.cores(), hardware.cpu_workers()) == (cores, threads)


@pytest.mark.cpu
def test_a_worker_with_one_core_starts_no_thread_and_keeps_off_xlas_pool(root, monkeypatch):
    def threaded(settings):
        return dict(settings).get("xla_cpu_multi_thread_eigen", True)

    def large_work():
        return tuning.for_chunks(10**8, True, False), *(
            tuning.for_shapes({(n, 100)}, False, True) for n in (10**4, 10**6)
        )

    assert all(map(threaded, large_work()))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert not any(map(threaded, large_work()))
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
    np.testing.assert_array_equal(doubled(), 2 * ROWS)


def doubled():
    return rx.map_models(lambda row: 2 * row, ROWS, chunk_size=1, devices=jax.devices("cpu")[:1])


@pytest.mark.cpu
def test_the_chunks_of_all_threads_fit_in_a_containers_memory(root, monkeypatch):
    def size():
        return hardware.chunk_size(jax.devices("cpu")[0], 100, 10_000)

    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    monkeypatch.setattr(hardware, "host_bytes", lambda: 2**36)
    assert size() == 416
    monkeypatch.setattr(hardware, "host_bytes", lambda: 2**29)
    assert size() == 24


@pytest.mark.cpu
def test_fewer_threads_run_when_single_models_fill_the_memory(root, monkeypatch):
    with patch.object(hardware, "chunks_at_once", wraps=hardware.chunks_at_once) as asked:
        doubled()
    needs = asked.call_args.args[0].memory_analysis()
    counts, in_threads = [], workers.in_threads
    monkeypatch.setattr(workers, "in_threads", lambda *arguments: counts.append(arguments[2]) or in_threads(*arguments))
    for limit in (2**30, 4 * (needs.temp_size_in_bytes + needs.output_size_in_bytes), 1):
        monkeypatch.setattr(hardware, "_memory_limit", lambda limit=limit: limit)
        np.testing.assert_array_equal(doubled(), 2 * ROWS)
    assert counts == [len(ROWS), 2, 1]


def test_an_engine_runs_where_no_thread_can_be_started(root, monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", Mock(side_effect=RuntimeError("can't start new thread")))
    np.testing.assert_array_equal(doubled(), 2 * ROWS)


def test_an_error_in_a_helper_thread_reaches_the_caller():
    failed = threading.Event()

    def process(_):
        if threading.current_thread().name == "residax":
            failed.set()
            raise OSError("unreadable")
        assert failed.wait(60)

    with pytest.raises(OSError, match="unreadable"):
        workers.in_threads(process, range(2), 2, 2)


def test_preparing_data_does_not_start_jax_and_a_thread_may_outlive_the_main_one():
    script = """
import threading, jax, numpy as np, residax as rx
assert rx.add_intercept(np.ones((3, 2), "float32")).dtype == "float32" and rx.add_intercept([1, 2]).shape == (2, 2)
jax.config.update("jax_num_cpu_devices", 3)  # raises once JAX has started

def late():
    threading.main_thread().join()
    print(rx.map_models(lambda row: 2 * row, np.arange(12), chunk_size=3).sum())

threading.Thread(target=late).start()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert (run.returncode, run.stdout.split()) == (0, ["132"]), run.stderr
