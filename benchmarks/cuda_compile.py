"""Compile the engines' chunks and every kernel for an H100 that is not there, and count what a card would do.

Needs a CUDA extra (about 6 GB) and no card. Nothing is run on one, so this says nothing about time.
Usage: python cuda_compile.py [engines | NAME ...]. It exits with 1 if a program has a fault, or if one of the engines'
chunks for ordinary least squares has a wait.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import contextlib
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from counting import Program
from jax.experimental import topologies
from kernels import KERNELS
from measuring import table

import residax as rx
from residax.numerics import library
from residax.runtime import hardware
from residax.runtime.running import chunks
from residax.runtime.running.batching import Placement
from residax.runtime.running.layout import Layout
from residax.runtime.tracing import traces

CARD_BYTES, HOST_BYTES = 80 * 10**9, 128 * 2**30
H100 = f"""
platform_name: "CUDA"
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: {CARD_BYTES}  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}}
"""
(CARD,) = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1").devices
N, P, MODELS = 500, 10, 10**7
MAY_WAIT = "map_models", "screen_subsets", "screen, logistic", "scan, score test with gaps", "scan, saddlepoint tails"
MAY_WAIT += ("scan, deletions of a hit",)
faults: list[str] = []


def row(name: str, route: chunks.Route, shared: Any, stacks: Any, dtypes: Any, chunk_size: int | None) -> list[Any]:
    """For the chunk that an endless run of such `stacks` would get."""
    dtypes = dtypes or jax.tree.map(lambda stack: stack.dtype, stacks)
    one = jax.tree.map(lambda stack, dtype: jax.ShapeDtypeStruct(stack.shape[1:], dtype), stacks, dtypes)
    traced, layout = traces.trace(route.function, shared, one), Layout(Placement.on((CARD,)), chunk_size, stacks, one)
    chunk, program = layout.compiled(traced, route.entries, jax.tree.leaves(traced.shapes), MODELS, MODELS)
    text, memory = program.as_text(), program.memory_analysis()
    counts, given = Program(text).counts(), memory.argument_size_in_bytes
    found = set(re.findall(r'custom_call_target="([^"]*(?:solver|callback|[Hh]ost)[^"]*)"', text))
    found |= set(re.findall(r" (infeed|outfeed|send|recv)\(", text))
    found |= {"a loop over the models"} if f'"known_trip_count":{{"n":"{chunk.size}"' in text else set()
    found |= {"a wait"} if counts.waits and not chunk_size and name not in MAY_WAIT else set()
    faults.extend(f"{name}: {fault}" for fault in sorted(found))
    share = hardware.IN_FLIGHT * (given + memory.temp_size_in_bytes + memory.output_size_in_bytes) / CARD_BYTES
    moved = (
        f"{counts.traffic / chunk.size / 1e3:,.0f}",
        f"{counts.traffic / given:.1f}" if given > 64 * chunk.size else "-",
    )
    return [name, f"{chunk.size:,}", f"{share:.0%}", *moved, *(f"{count:.0f}" for count in counts[1:])]


class _Reached(Exception):
    pass


def route_of(call: Callable[[], Any], runs_before: int = 0, place: int = 0) -> tuple[Any, ...]:
    """The engine prepares on the CPU as it would for a card, and is stopped before the first chunk of a run."""
    effects = [*[mock.DEFAULT] * runs_before, _Reached]
    with mock.patch.object(chunks, "run", wraps=chunks.run, side_effect=effects) as run, contextlib.suppress(_Reached):
        call()
    routes, shared, stacks, _, dtypes = run.call_args.args
    return routes[place], shared, stacks, dtypes


def worst(fit: rx.Fit) -> tuple[Any, ...]:
    summary = rx.summarize(fit)
    return summary["max_cooks_distance"], summary["max_abs_studentized"], summary["press"]


def rows(names: list[str]) -> Iterator[list[Any]]:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    designs, stack, tall = (rng.random(shape) + 1 for shape in ((8, N, P), (8, N), (20_000, 19)))
    X, y, fit = designs[0], stack[0], rx.fit(designs[0], stack[0])

    def generate(key: jax.Array) -> tuple[Any, Any]:
        Z = jax.random.normal(key, (N, P))
        return Z.at[:, 0].set(1), Z.sum(axis=1)

    def autoregression(key: jax.Array) -> tuple[Any, Any]:
        """After a loop, XLA would lay the models out last."""
        return X, jax.lax.scan(lambda last, shock: (last / 2 + shock,) * 2, 0.0, jax.random.normal(key, (N,)))[1]

    engines = {
        "screen, designs": partial(rx.screen, designs, stack, statistic=worst),
        "screen, designs, the whole summary": partial(rx.screen, designs, stack),
        "screen, responses": partial(rx.screen, X, stack, statistic=worst),
        "screen, responses, the whole summary": partial(rx.screen, X, stack),
        "screen, responses on 20,000 x 19": partial(rx.screen, tall, tall.T, statistic=worst),
        "screen, weights": partial(rx.screen, X, y, weights=stack, statistic=worst),
        "screen_candidates": partial(rx.screen_candidates, X, y, stack, statistic=worst),
        "screen_candidates, int8": partial(rx.screen_candidates, X, y, (9 * stack).astype("int8"), statistic=worst),
        "screen_subsets": partial(rx.screen_subsets, X, y, rx.all_subsets(P), statistic=worst),
        "bootstrap": partial(rx.bootstrap, key, fit, worst),
        "bootstrap, wild": partial(rx.bootstrap, key, fit, worst, method="wild"),
        "simulate": partial(rx.simulate, key, generate, worst, n_replicates=8),
        "simulate, an autoregression": partial(rx.simulate, key, autoregression, worst, n_replicates=8),
        "calibrate": partial(rx.calibrate, key, fit),
        "envelope": partial(rx.envelope, key, fit),
        "map_models": partial(rx.map_models, lambda X, y: worst(rx.fit(X, y)), designs, stack),
        "screen, logistic": partial(rx.screen, designs, stack > 1.5, family="binomial", statistic=lambda fit: fit.coef),
    }
    data, G = {"y": y > 1.8} | {f"x{j}": X[:, j] for j in range(1, P)}, (3 * rng.random((N, 4096))).astype("int8")
    score = partial(rx.scan, "y ~ .", data, family="binomial", test="score")
    permuted = partial(rx.scan, data=data, n_permutations=8, key=key)
    scans = {  # each with the runs before its own, and the place of its route
        "scan, score test of int8": (partial(score, candidates=G), 1),
        "scan, score test with gaps": (partial(score, candidates=np.where(G, G, np.nan)), 1),
        "scan, saddlepoint tails": (partial(score, candidates=G), 1, 1),
        "scan, deletions of a hit": (partial(score, candidates=G, follow_up=1), 3),
        "scan_pairs, score test of 64 responses": (
            partial(rx.scan_pairs, "~ . - y", data, responses=G[:, :64] > 1, candidates=G, family="binomial"),
            1,
        ),
        "scan, a permutation of 4,096 responses": (partial(permuted, "~ . - y", responses=G, term="x1"), 2),
        "scan, a permutation of 4,096 candidates": (partial(permuted, "y ~ .", candidates=G), 2),
    }
    chosen = {name: (call,) for name, call in engines.items()} | scans
    kernels, fits = KERNELS | {"hat_matrix": rx.hat_matrix}, jax.tree.map(lambda a: a[None], fit)
    for name in chosen if names == ["engines"] else names or [*chosen, *kernels]:
        if name in chosen:
            yield row(name, *route_of(*chosen[name]), None)
        else:
            yield row(name, chunks.Route(lambda _, fit, name=name: kernels[name](fit)), (), fits, None, 4096)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    library.as_accelerator = True
    hardware.device_bytes, hardware.host_bytes = (lambda _: 3 * CARD_BYTES // 4), (lambda: HOST_BYTES)  # as JAX takes
    header = (
        "Models at once",
        "Share of the card",
        "kB moved a model",
        "Times the input",
        "Kernels",
        "Waits",
        "Open loops",
    )
    table([f"{N} x {P}, float64", *header], rows(sys.argv[1:]))
    sys.exit("\n".join(faults) or None)
