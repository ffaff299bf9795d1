"""The nine workloads, each as residax runs it, as NumPy does, and as its bare cost."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from rivals import case_statistics, chunked, extremes, factorise

import residax as rx
from residax.runtime.hardware import cores

RNG = np.random.default_rng(0)
N, P, MANY = 500, 10, 50_000


class Workload(NamedTuple):
    ours: Callable[[], Any]
    numpy: Callable[[], Any]
    read: int  # numbers that must be read
    written: int
    products: int  # multiply-adds in the matrix products that our method cannot do without
    random: bool = False  # the two draw different resamples, so only their means agree


def regression(shape: tuple[int, ...], dtype: str = "float64") -> tuple[np.ndarray, np.ndarray]:
    X = RNG.standard_normal(shape, dtype)
    X[..., 0] = 1
    return X, X.sum(axis=-1) + RNG.standard_normal(shape[:-1], dtype)


def our_case_statistics(X: Any, y: Any) -> tuple[Any, ...]:
    cases = rx.influence(rx.fit(X, y))
    return (
        cases.leverage,
        cases.studentized_residuals,
        cases.cooks_distance,
        cases.dffits,
        cases.covratio,
        cases.dfbetas,
    )


def our_extremes(fit: rx.Fit) -> tuple[Any, ...]:
    return tuple(map(rx.summarize(fit).get, ("max_cooks_distance", "max_abs_studentized", "press")))


def numpy_stack(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    return chunked(lambda models: case_statistics(X[models], y[models]), len(X), max(1, 100_000 // X[0].size))


def stack(shape: tuple[int, int, int], dtype: str) -> Workload:
    X, y = regression(shape, dtype)
    ours = partial(rx.map_models, our_case_statistics, *jax.device_put((X, y)))
    return Workload(ours, partial(numpy_stack, X, y), X.size + y.size, X.size + 5 * y.size, 3 * X.size * shape[2])


def responses(dtype: str) -> Workload:
    (X, y), Y = regression((N, P), dtype), RNG.standard_normal((MANY, N), dtype)

    def numpy() -> Any:
        h, _, Q, _ = factorise(X, y)
        return chunked(lambda models: extremes(h, Y[models] - Y[models] @ Q @ Q.T, P), MANY, 200)

    ours = partial(rx.screen, *jax.device_put((X, Y)), statistic=our_extremes)
    return Workload(ours, numpy, Y.size, 3 * MANY, 2 * Y.size * P)


def candidates(dtype: str) -> Workload:
    (X, y), Z = regression((N, P), dtype), RNG.standard_normal((MANY, N), dtype)

    def numpy() -> Any:
        h, e, Q, _ = factorise(X, y)

        def add(models: slice) -> Any:
            new = Z[models] - Z[models] @ Q @ Q.T
            new /= np.sqrt(np.einsum("bn,bn->b", new, new))[:, None]
            return extremes(h + new * new, e - (new @ e)[:, None] * new, P + 1)

        return chunked(add, MANY, 200)

    ours = partial(rx.screen_candidates, *jax.device_put((X, y, Z)), statistic=our_extremes)
    return Workload(ours, numpy, Z.size, 3 * MANY, 2 * Z.size * P)


def subsets(dtype: str, p: int = 15) -> Workload:
    (X, y), columns = regression((N, p), dtype), rx.all_subsets(p, forced=[0])

    def of_size(size: int) -> Any:
        chosen = np.argsort(~columns[columns.sum(axis=1) == size], stable=True)[:, :size]
        return chunked(lambda models: extremes(*factorise(X.T[chosen[models]].mT, y)[:2], size), len(chosen), 50)

    def numpy() -> Any:
        return tuple(map(np.concatenate, zip(*map(of_size, range(1, p + 1)), strict=True)))

    ours = partial(rx.screen_subsets, X, y, columns, statistic=our_extremes)
    return Workload(ours, numpy, columns.size, 3 * len(columns), len(columns) * N * (p * (p + 1) // 2 + p))


def resamples(dtype: str, count: int = 10_000) -> Workload:
    X, y = regression((N, P), dtype)

    def numpy() -> Any:
        rows = RNG.integers(N, size=(count, N))
        return chunked(lambda models: extremes(*factorise(X[rows[models]], y[rows[models]])[:2], P), count, 50)

    def ours() -> Any:
        return rx.bootstrap(jax.random.key(0), rx.fit(X, y), our_extremes, n_resamples=count).replicates

    return Workload(ours, numpy, X.size, 3 * count, count * N * (P * (P + 1) + 2 * P), random=True)


STACKS = {
    "10,000 x 100 x 5": (10_000, 100, 5),
    "2,000 x 500 x 10": (2_000, 500, 10),
    "200 x 2,000 x 30": (200, 2_000, 30),
    "1,000,000 x 20": (1, 1_000_000, 20),
    "20,000 x 300": (1, 20_000, 300),
}
WORKLOADS: dict[str, Callable[[str], Workload]] = {
    **{name: partial(stack, shape) for name, shape in STACKS.items()},
    "50,000 responses": responses,
    "50,000 candidates": candidates,
    "16,384 subsets": subsets,
    "10,000 resamples": resamples,
}


def traffic(work: Workload, dtype: str) -> Callable[[], Any]:
    """Read as many numbers as the inputs have and write as many as the outputs, on every core."""
    parts = np.array_split(np.ones(work.read, dtype), cores())

    def touch(part: np.ndarray) -> Any:
        return part.max(), np.ones(work.written // len(parts), dtype)

    def run() -> Any:
        with ThreadPoolExecutor(len(parts)) as pool:
            return list(pool.map(touch, parts))

    return run
