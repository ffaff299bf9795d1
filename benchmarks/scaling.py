"""How time and memory grow with the number of cases and the number of models."""

import sys
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from kernels import KERNELS
from measuring import medians, peak_bytes, seconds, table
from workloads import our_extremes, regression

import residax as rx

jax.config.update("jax_enable_x64", True)


def one_tall_model() -> Iterator[tuple[str, str]]:
    X, y = regression((1_000_000, 20))
    for call in ("first, with compilation", "second"):
        yield call, f"{peak_bytes(lambda: rx.influence(rx.fit(X, y))) / X.nbytes:.1f}"


def generate(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    data = jax.random.normal(key, (50, 4))
    return rx.add_intercept(data[:, 1:]), data[:, 0]


def more_models() -> Iterator[list[str]]:
    (X, y), key = regression((50, 4)), jax.random.key(0)
    Y = np.random.default_rng(0).normal(size=(1_000_000, 50))
    engines = {
        "screen": lambda B: rx.screen(X, Y[:B], statistic=our_extremes),
        "screen_candidates": lambda B: rx.screen_candidates(X, y, Y[:B], statistic=our_extremes),
        "simulate": lambda B: rx.simulate(key, generate, our_extremes, n_replicates=B),
        "bootstrap": lambda B: rx.bootstrap(key, rx.fit(X, y), our_extremes, n_resamples=B),
    }
    for name, engine in engines.items():
        results = {B: sum(leaf.nbytes for leaf in jax.tree.leaves(engine(B))) for B in (100_000, 1_000_000)}
        few, many = medians(*(partial(engine, B) for B in results), rounds=3)
        memory = (f"{(peak_bytes(partial(engine, B)) - size) / 1e6:.0f}" for B, size in results.items())
        yield [f"`{name}`", f"{many:.1f}", f"{many / few:.1f}", *memory]


def more_cases() -> Iterator[list[str]]:
    """Memory is XLA's own plan for the program, which is exact."""
    fits = [rx.fit(X, y + 100) for X, y in (jax.device_put(regression((n, 10))) for n in (100_000, 1_000_000))]
    for name, kernel in KERNELS.items():
        programs = [jax.jit(kernel).lower(fit).compile() for fit in fits]
        few, many = (min(seconds(partial(*pair)) for _ in range(2)) for pair in zip(programs, fits, strict=True))
        small, large = (m.temp_size_in_bytes + m.output_size_in_bytes for m in (p.memory_analysis() for p in programs))
        yield [f"`{name}`", f"{many:.2f}", f"{many / few:.0f}", f"{large / 1e6:.0f}", f"{large / small:.1f}"]


def large_bootstrap() -> Iterator[tuple[str, str]]:
    fit = rx.fit(*regression((100_000, 10)))
    time = seconds(lambda: rx.bootstrap(jax.random.key(0), fit, lambda fit: fit.coef, n_resamples=999).interval())
    yield "999 case resamples of 100,000 x 10, with the BCa interval and compilation", f"{time:.0f}"


SECTIONS = {
    "tall": (["`influence(fit(X, y))`, 1,000,000 x 20", "peak memory, in designs"], one_tall_model),
    "models": (
        ["50 x 4 models", "s for a million", "times 100,000", "extra MB at 100,000", "at a million"],
        more_models,
    ),
    "cases": (["p = 10", "s at n = 1,000,000", "times n = 100,000", "MB", "times n = 100,000"], more_cases),
    "bootstrap": (["bootstrap", "s"], large_bootstrap),
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        table(SECTIONS[section][0], SECTIONS[section][1]())
