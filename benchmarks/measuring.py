"""Clocks, memory and tables for the benchmarks."""

import contextlib
import gc
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

os.environ.setdefault("RESIDAX_CACHE", "off")  # so that a first call is a first call

_R_LOOP = """
arguments <- commandArgs(TRUE); size <- as.integer(arguments[2:4])
data <- array(readBin(arguments[1], "double", prod(size)), size)
loop <- function(models) sapply(models, function(i) one(t(data[-1, , i]), data[1, , i]))
invisible(loop(1))
cat(system.time(results <- loop(seq_len(size[3])))[["elapsed"]], format(results, digits = 15))
"""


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


@contextlib.contextmanager
def empty_cache() -> Iterator[None]:
    """A scope whose new processes share a folder of programs."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, RESIDAX_CACHE=folder):
        yield


def in_r(script: str, X: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """R's seconds for each model, and its results. `script` defines `one(X, y)`, which gives a number or several."""
    with tempfile.TemporaryDirectory() as folder:
        data = np.concatenate([y[..., None], X], axis=-1)
        data.tofile(f"{folder}/data")
        Path(f"{folder}/loop.R").write_text(script + _R_LOOP)
        command = ["Rscript", f"{folder}/loop.R", f"{folder}/data", *map(str, data.shape[::-1])]
        time, *results = map(
            float, subprocess.run(command, check=True, capture_output=True, timeout=300).stdout.split()
        )
    return time / len(X), np.reshape(results, (len(X), -1))


def table(header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print each row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
