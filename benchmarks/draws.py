"""`rx.random` in an engine, beside `jax.random` in the same engine and NumPy's generator on the host.

Each model draws 500 numbers and gives one. NumPy draws for 200 models at a time, which stay in its cache.
Usage: python draws.py [NAME ...]
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from measuring import medians, table

import residax as rx

N, AT_ONCE = 500, 200
MODELS = 4_000 if jax.default_backend() == "cpu" else 65_536
CASES = [
    *[("t", 5), ("chisquare", 3), ("gamma", 2.5), ("gamma", 0.5), ("beta", 2, 5), ("poisson", 4), ("poisson", 300)],
    *[("binomial", 12, 0.1), ("binomial", 900, 0.6), ("permutation",)],
]


def in_engine(module: Any, name: str, *parameters: float) -> Callable[[], float]:
    keys = jax.random.split(jax.random.key(np.random.default_rng().integers(2**31)), MODELS)

    def one(key: jax.Array) -> jax.Array:
        drawn = getattr(module, name)(key, *parameters, (N,)) if parameters else module.permutation(key, N)[: N // 2]
        return abs(drawn).mean()

    return lambda: np.mean(jax.device_get(rx.map_models(one, keys, progress=False)))


def in_numpy(name: str, *parameters: float) -> Callable[[], float]:
    rng, rows = np.random.default_rng(), np.tile(np.arange(N), (AT_ONCE, 1))
    draw = getattr(rng, "standard_t" if name == "t" else name)

    def some() -> np.ndarray:
        return draw(*parameters, size=rows.shape) if parameters else rng.permuted(rows, axis=1)[:, : N // 2]

    return lambda: np.mean([abs(some()).mean(axis=1) for _ in range(MODELS // AT_ONCE)])


def rows(names: list[str]) -> Iterator[list[str]]:
    for name, *parameters in (case for case in CASES if case[0] in names or not names):
        runs = [
            in_engine(rx.random, name, *parameters),
            in_engine(jax.random, name, *parameters),
            in_numpy(name, *parameters),
        ]
        ours, *theirs = (run() for run in runs)
        np.testing.assert_allclose(theirs, ours, rtol=0.01)
        seconds, by_jax, by_numpy = medians(*runs, rounds=5 if MODELS < 10_000 else 3)
        called = f"`{name}`" + "".join(f", {value}" for value in parameters)
        yield [called, f"{1e9 * seconds / (MODELS * N):.3g}", f"{by_numpy / seconds:.1f}", f"{by_jax / seconds:.1f}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table(["Draw, with its parameters", "ns for each", "Times NumPy", "Times `jax.random`"], rows(sys.argv[1:]))
