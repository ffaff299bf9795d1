"""Compile every kernel and engine for an A100 that is not there, and report what a card would run.

Needs the `cuda` extra (about 6 GB) and no card. Nothing is executed, so this says nothing about time.
Usage: python cuda_compile.py [NAME ...]
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import re
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from kernels import KERNELS
from measuring import table

import residax as rx
from residax.runtime import hardware
from residax.runtime.running import batching, chunks
from residax.runtime.tracing import traces

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048  core_count: 108  fpus_per_core: 64
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 1555200000000  l2_cache_size: 41943040  clock_rate_ghz: 1.41  device_memory_size: 42298834944
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
"""
N, P, MODELS = 200, 6, 4096
(CARD,) = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices


def describe(name: str, size: int, traced: traces.Trace, own: Any) -> list[Any]:
    start = time.perf_counter()
    intake = ("values",) * len(jax.tree.leaves(own))
    program = batching.compile_chunk(traced, batching.Chunk(batching.Placement.on((CARD,)), size, 1, False, intake, 0))
    seconds, text = time.perf_counter() - start, program.as_text()
    trips = {int(count) for count in re.findall(r'"known_trip_count":\{"n":"(\d+)"', text)}
    faults = set(re.findall(r'custom_call_target="([^"]*(?:solver|callback|[Hh]ost)[^"]*)"', text))
    faults |= set(re.findall(r" (infeed|outfeed|send|recv)\(", text)) | {f"loop of {n}" for n in trips if n >= size}
    launches = len(re.findall(r" (?:fusion|custom-call|sort)\(", text))
    # The host reads one flag from the card at each branch, and in each round of a loop of unknown length.
    waits = len(re.findall(r" conditional\(| while\((?!.*known_trip_count)", text))
    temporary = program.memory_analysis().temp_size_in_bytes
    return [
        name,
        f"{size:,}",
        f"{temporary / 1e6:,.0f}",
        launches,
        waits,
        f"{seconds:.0f}",
        ", ".join(sorted(faults)) or "none",
    ]


def kernel_row(name: str, kernel: Callable[[rx.Fit], Any], fit: rx.Fit) -> list[Any]:
    return describe(f"`{name}`", MODELS, traces.trace(kernel, fit), fit)


def engine_rows(name: str, call: Callable[[], Any]) -> Iterator[list[Any]]:
    """Run the engine on the CPU to learn its routes, then compile each with the chunk that the card would get."""
    with mock.patch.object(chunks, "run", wraps=chunks.run) as run:
        call()
    routes, shared, stacks, *_ = run.call_args_list[0].args
    for route in routes:
        traced = traces.trace(route.function, shared, jax.tree.map(lambda stack: stack[0], stacks))
        size = hardware.chunk_size(CARD, 1, traced.needs.largest)
        yield describe(f"`{name}`{', shortcut' if route.shortcut else ''}", size, traced, stacks)


def rows(names: list[str]) -> Iterator[list[Any]]:
    data, key = np.random.default_rng(0).random((P + 8, N), "float32") + 1, jax.random.key(0)
    X, y, stack = data[:P].T, data[P], data[P:]
    fit, cooks = rx.fit(X, y), rx.cooks_distance
    engines = {
        "map_models": partial(rx.map_models, lambda y: cooks(rx.fit(X, y)), stack),
        "screen": partial(rx.screen, X, stack, statistic=cooks),
        "screen_candidates": partial(rx.screen_candidates, X, y, stack, statistic=cooks),
        "screen_subsets": partial(rx.screen_subsets, X, y, rx.all_subsets(P), statistic=cooks),
        "simulate": partial(
            rx.simulate, key, lambda k: (X, jax.random.normal(k, (N,))), cooks, n_replicates=8, dtype="float32"
        ),
        "bootstrap": partial(rx.bootstrap, key, fit, cooks, n_resamples=8),
        "bootstrap, wild": partial(rx.bootstrap, key, fit, cooks, n_resamples=8, method="wild"),
        "calibrate": partial(rx.calibrate, key, fit, n_replicates=20),
        "envelope": partial(rx.envelope, key, fit, n_replicates=20),
        "jackknife_after_bootstrap": partial(rx.jackknife_after_bootstrap, key, fit, n_resamples=20),
    }
    kernels = KERNELS | {"hat_matrix": rx.hat_matrix}
    for name in names or [*kernels, *engines]:
        yield from [kernel_row(name, kernels[name], fit)] if name in kernels else engine_rows(name, engines[name])


if __name__ == "__main__":
    header = [
        "models at once",
        "temporary MB",
        "kernels",
        "branches",
        "compile, s",
        "solver calls, host transfers, loops over models",
    ]
    table([f"{N} x {P}, float32", *header], rows(sys.argv[1:]))
