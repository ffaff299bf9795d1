"""What one waits for: imports, compilation, a single small model and a small run, with x64 off."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from kernels import KERNELS
from measuring import compile_times, in_new_process, medians, table
from workloads import our_case_statistics, regression

import residax as rx

IMPORT = """
import jax, time
start = time.perf_counter()
import residax
print(time.perf_counter() - start)
"""
COLD = """
import speed
from measuring import seconds
from workloads import summary
work = summary("float64", 250_000)
print([seconds(work.ours), min(seconds(work.numpy) for _ in range(2))])
"""


def waits() -> Iterator[tuple[str, str]]:
    yield "`import residax` after JAX", f"{np.median([in_new_process(IMPORT) for _ in range(3)]):.2f} s"
    ours, numpy = np.median([in_new_process(COLD) for _ in range(3)], axis=0)
    yield "first default `screen` of 250,000 responses, 500 x 10", f"{ours:.1f} s, where NumPy takes {numpy:.1f} s"
    warm = medians(partial(our_case_statistics, *regression((100, 5))), rounds=2000)[0]
    yield "warm `influence(fit(X, y))`, 100 x 5", f"{1000 * warm:.2f} ms"
    X, Y = regression((50, 4))[0], regression((100, 50, 4))[1]
    fit, key = rx.fit(X, Y[0]), jax.random.key(0)
    engines = {
        "screen": lambda: rx.screen(X, Y),
        "simulate": lambda: rx.simulate(key, lambda k: (X, jax.random.normal(k, (50,))), n_replicates=100, dtype=float),
        "bootstrap": lambda: rx.bootstrap(key, fit, rx.summarize, n_resamples=100),
    }
    for name, call in engines.items():
        yield f"a repeated `{name}` of 100 models, 50 x 4", f"{1000 * medians(call, rounds=101)[0]:.1f} ms"


def compilation() -> Iterator[tuple[str, ...]]:
    for n, p in ((100, 5), (10_000, 10), (10_000, 40)):
        X, y = regression((n, p))
        fit, times = rx.fit(X, y + 100), {}
        for name, kernel in KERNELS.items():
            with compile_times() as compiling:
                kernel(fit)
            times[name] = max(compiling, default=0)
        slowest = ", ".join(f"`{name}` {times[name]:.1f}" for name in sorted(times, key=times.get)[:-4:-1])
        yield f"{n:,} x {p}", f"{times['fit']:.1f}", f"{np.median(list(times.values())):.1f}", slowest


if __name__ == "__main__":
    table(["wait", "measured"], waits())
    table(["seconds to compile", "`fit`", "median kernel", "slowest"], compilation())
