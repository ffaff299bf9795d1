"""Clocks, memory and tables for the benchmarks."""

import contextlib
import gc
import json
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def medians(*functions: Callable[[], Any], rounds: int = 7) -> np.ndarray:
    """The functions take turns, so that a noisy machine slows them all alike."""
    return np.median([[seconds(function) for function in functions] for _ in range(rounds)], axis=0)


def _status(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak_bytes(function: Callable[[], Any]) -> float:
    """How far resident host memory rises during a call. NaN except on Linux."""
    if sys.platform != "linux":
        return np.nan
    import ctypes

    jax.block_until_ready(jax.device_put(0))  # JAX frees the last results at its next call
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed memory would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    jax.block_until_ready(function())
    return _status("VmHWM") - before


@contextlib.contextmanager
def compile_times() -> Iterator[list[float]]:
    """Collects the seconds that XLA spends on each program."""
    times: list[float] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            times.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield times
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def in_new_process(code: str, timeout: float = 300) -> Any:
    """What `code` prints as JSON, or None if it does not finish."""
    command = [sys.executable, "-c", code]
    try:
        done = subprocess.run(command, cwd=Path(__file__).parent, check=True, timeout=timeout, stdout=subprocess.PIPE)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout)


def table(header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print each row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
