"""Check residax on whatever device JAX finds, time it there, and end in tables to paste into a bug report.

Usage: python device.py [--checks | --timings]. It needs no compiler and no extra, and uses PyTorch if that is there.
Each part has a process of its own, so a crash or a hang costs only that part. Whatever is not done within its share of
the 8 minutes is marked so. The exit status is 1 if anything failed.
"""

import contextlib
import functools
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
from residax.runtime import hardware

TOLERANCES = {"float64": 1e-8, "float32": 2e-3}
CHECKS_END, TIMINGS_END = 300, 460  # seconds from the start
MOST_FOR_A_CHECK, MOST_FOR_A_TIMING = 280, 90
PROCESS_BYTES = 6 * 2**30  # of a card, for the largest workload
START = time.monotonic()
PARTS = {
    "check": device_checks.worst_error,
    "compile": functools.partial(device_timings.time_workload, rounds=0),
    "timing": device_timings.time_workload,
}


def run_part(kind: str, name: str, *dtypes: str) -> None:
    """Print a line for each dtype as soon as it is done."""
    for dtype in dtypes:
        try:
            with jax.enable_x64(dtype == "float64"):
                found = PARTS[kind](name, dtype)
        except device_checks.Absent as absent:
            found = f"skipped: {absent}"
        except Exception as error:
            traceback.print_exc()
            found = f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:100]}"
        print(json.dumps({dtype: found}), flush=True)


def in_process(folder: str, kind: str, name: str, *dtypes: str) -> dict[str, Any]:
    """For each dtype, the part's result or a text that says what happened. The workloads share a folder of programs."""
    end, most = (TIMINGS_END, MOST_FOR_A_TIMING) if kind == "timing" else (CHECKS_END, MOST_FOR_A_CHECK)
    left, output, fault = min(START + end - time.monotonic(), most), b"", "skipped: out of time"
    settings = {"RESIDAX_CACHE": f"{folder}/ours", "JAX_COMPILATION_CACHE_DIR": f"{folder}/jax"}
    settings = {"RESIDAX_CACHE": tempfile.mkdtemp(dir=folder)} if kind == "check" else settings
    try:
        if left > 0:
            command = [sys.executable, __file__, kind, name, *dtypes]
            done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, timeout=left)
            output, fault = done.stdout, f"FAILED: exit status {done.returncode}"
    except subprocess.TimeoutExpired as late:
        output, fault = late.stdout or b"", f"FAILED: not done in {most:.0f} s" if left == most else fault
    found = dict.fromkeys(dtypes, fault)
    for line in output.decode().splitlines():
        found |= json.loads(line) if line.startswith('{"float') else {}
    print(f"{time.monotonic() - START:4.0f} s  {kind}, {name}: {found}", file=sys.stderr, flush=True)
    return found


def verdict(dtype: str, error: float | str) -> str:
    return error if isinstance(error, str) else f"{'ok' if error <= TOLERANCES[dtype] else 'FAILED'} ({error:.0e})"


def check_rows(folder: str, option: str) -> list[list[str]]:
    """Compiling for a card takes most of the time, so the workloads are compiled meanwhile, on every core."""
    names = (
        [] if option == "--timings" else sorted(device_checks.CHECKS, key=lambda name: name not in device_checks.LONG)
    )
    ahead = [] if option == "--checks" or device_timings.ON_CPU else device_timings.WORKLOADS
    parts = [("check", name, dtype) for name in names for dtype in TOLERANCES]
    parts += [("compile", name, dtype) for name in ahead for dtype in TOLERANCES]
    room = hardware.device_bytes(jax.devices()[0]) // PROCESS_BYTES
    with ThreadPoolExecutor(max(min(hardware.cores(), room), 1)) as pool:
        found = dict(zip(parts, pool.map(lambda part: in_process(folder, *part)[part[2]], parts), strict=True))
    listed = [name for name in device_checks.CHECKS if name in names]
    return [[name, *(verdict(dtype, found["check", name, dtype]) for dtype in TOLERANCES)] for name in listed]


def timing_rows(folder: str, copy_rate: float) -> list[list[str]]:
    rows = []
    for name in device_timings.WORKLOADS:
        for dtype, found in in_process(folder, "timing", name, *TOLERANCES).items():
            if isinstance(found, str):
                rows.append([name, dtype, found, *"---"])
                continue
            times = [f"{1e3 * seconds:.1f}" for seconds in found["seconds"]]
            passes = f"{found['seconds'][0] * copy_rate / found['bytes']:.1f}" if found["bytes"] else "-"
            rows.append([name, dtype, *(*times, "-")[:3], passes])
    return rows


def main(folder: str, option: str = "") -> bool:
    checks = check_rows(folder, option)
    try:
        rates = device_timings.copy_rates()
    except jax.errors.JaxRuntimeError:
        traceback.print_exc()
        rates = [np.nan, np.nan]
    timings = [] if option == "--checks" else timing_rows(folder, rates[0])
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
    if len(sys.argv) > 3:
        sys.exit(run_part(*sys.argv[1:]))
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(scratch, *sys.argv[1:]))
