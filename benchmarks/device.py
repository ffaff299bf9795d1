"""Check residax on whatever device JAX finds, time it there, and end in tables to paste into a bug report.

Usage: python device.py [--checks | --timings]. It needs no compiler and no extra, and uses PyTorch if that is there.
Each part has a process of its own, so a crash or a hang costs only that part. Whatever is not done within its share of
the 8 minutes is marked so. The exit status is 1 if anything failed.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from typing import Any

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the processes share the card

import device_checks
import device_timings
import jax
import numpy as np
from measuring import table

import residax as rx

TOLERANCES = {"float64": 1e-8, "float32": 2e-3}
CHECKS_END, TIMINGS_END = 300, 460  # seconds from the start
MOST_PROCESSES = 6  # each takes about 1 GB of a card
START = time.monotonic()


def run_part(kind: str, name: str) -> None:
    """Print a line for each dtype as soon as it is done."""
    for dtype in TOLERANCES:
        try:
            with jax.enable_x64(dtype == "float64"):
                found = {"check": device_checks.worst_error, "timing": device_timings.time_workload}[kind](name, dtype)
        except device_checks.Absent as absent:
            found = f"skipped: {absent}"
        except Exception as error:
            traceback.print_exc()
            found = f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:100]}"
        print(json.dumps({dtype: found}), flush=True)


def in_process(kind: str, name: str, end: float, most: float) -> dict[str, Any]:
    """For each dtype, the part's result or a text that says what happened."""
    left, output, fault = min(START + end - time.monotonic(), most), b"", "skipped: out of time"
    with tempfile.TemporaryDirectory() as cache:
        try:
            if left > 0:
                command, settings = [sys.executable, __file__, kind, name], os.environ | {"RESIDAX_CACHE": cache}
                done = subprocess.run(command, env=settings, stdout=subprocess.PIPE, timeout=left)
                output, fault = done.stdout, f"FAILED: exit status {done.returncode}"
        except subprocess.TimeoutExpired as late:
            output, fault = late.stdout or b"", f"FAILED: not done in {most:.0f} s" if left == most else fault
    found = dict.fromkeys(TOLERANCES, fault)
    for line in output.decode().splitlines():
        found |= json.loads(line) if line.startswith('{"float') else {}
    print(f"{time.monotonic() - START:4.0f} s  {name}", file=sys.stderr, flush=True)
    return found


def verdict(dtype: str, error: float | str) -> str:
    return error if isinstance(error, str) else f"{'ok' if error <= TOLERANCES[dtype] else 'FAILED'} ({error:.0e})"


def check_rows() -> list[list[str]]:
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_PROCESSES)) as pool:
        found = pool.map(lambda name: in_process("check", name, CHECKS_END, 200), device_checks.CHECKS)
        return [[name, *map(verdict, own, own.values())] for name, own in zip(device_checks.CHECKS, found, strict=True)]


def timing_rows(copy_rate: float) -> list[list[str]]:
    rows = []
    for name in device_timings.WORKLOADS:
        for dtype, found in in_process("timing", name, TIMINGS_END, 90).items():
            if isinstance(found, str):
                rows.append([name, dtype, found, *"---"])
                continue
            times = [f"{1e3 * seconds:.1f}" for seconds in found["seconds"]]
            passes = f"{found['seconds'][0] * copy_rate / found['bytes']:.1f}" if found["bytes"] else "-"
            rows.append([name, dtype, *(*times, "-")[:3], passes])
    return rows


def main(option: str = "") -> bool:
    checks = [] if option == "--timings" else check_rows()
    try:
        rates = device_timings.copy_rates()
    except jax.errors.JaxRuntimeError:
        traceback.print_exc()
        rates = [np.nan, np.nan]
    timings = [] if option == "--checks" else timing_rows(rates[0])
    with contextlib.redirect_stdout(io.StringIO()) as configuration:
        rx.show_config()
    lines = [line for line in configuration.getvalue().splitlines() if not line.startswith("cache")]
    lines.append(f"copy rate:  {rates[0] / 1e9:,.0f} GB/s on the device, {rates[1] / 1e9:,.1f} GB/s from the host")
    print("\n```text", *lines, f"took:       {time.monotonic() - START:.0f} s", "```", sep="\n")
    if checks:
        table(["Check, with its largest relative error", *TOLERANCES], checks)
    if timings:
        header = "residax, ms", "plain JAX, ms", "PyTorch, ms", "In the time of so many passes over the input"
        table([f"Models of {device_timings.N} x {device_timings.P}", "dtype", *header], timings)
    return any(cell.startswith("FAILED") for row in checks + timings for cell in row)


if __name__ == "__main__":
    sys.exit(run_part(*sys.argv[1:]) if len(sys.argv) == 3 else main(*sys.argv[1:]))
