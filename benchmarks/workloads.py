"""The workloads, each as residax runs it and as NumPy does."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from rivals import case_statistics, chunked, extremes, factorise, summary_of

import residax as rx

RNG = np.random.default_rng()  # on the same data, a program that depends on them would not show
N, P = 500, 10
SUMMARY = ("max_cooks_distance", "press", "outlier_pvalue", "variance_pvalue", "tukey_pvalue", "normality_pvalue")


class Workload(NamedTuple):
    ours: Callable[[], Any]
    numpy: Callable[[], Any]
    models: int
    random: bool = False  # the two draw different numbers, so only their means agree


def regression(shape: tuple[int, ...], dtype: str = "float64") -> tuple[np.ndarray, np.ndarray]:
    """Predictors that are correlated, off centre and on different scales, as real ones are."""
    scores = RNG.standard_normal(shape, dtype) + RNG.standard_normal((*shape[:-1], 1), dtype)
    X = (scores + 7) * np.logspace(0, 2, shape[-1], dtype=dtype)
    X[..., 0] = 1
    return X, 10 + scores[..., -1] + RNG.standard_normal(shape[:-1], dtype)


def our_case_statistics(X: Any, y: Any) -> tuple[Any, ...]:
    cases = vars(rx.influence(rx.fit(X, y)))
    return tuple(
        map(cases.get, ("leverage", "studentized_residuals", "cooks_distance", "dffits", "covratio", "dfbetas"))
    )


def our_extremes(fit: rx.Fit) -> tuple[Any, ...]:
    return tuple(map(rx.summarize(fit).get, ("max_cooks_distance", "max_abs_studentized", "press")))


def new_key() -> jax.Array:
    return jax.random.key(RNG.integers(2**31))


_OWN_JIT = jax.jit(jax.vmap(lambda X, y: our_extremes(rx.fit(X, y))))
_OWN_JIT_OF_RESPONSES = jax.jit(jax.vmap(lambda X, y: our_extremes(rx.fit(X, y)), (None, 0)))


def on_device(*arrays: np.ndarray) -> tuple[jax.Array, ...]:
    return jax.block_until_ready(jax.device_put(arrays))


def numpy_stack(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    return chunked(lambda models: case_statistics(X[models], y[models]), len(X), max(1, 100_000 // X[0].size))


def numpy_extremes(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    return extremes(*factorise(X, y)[:2], X.shape[-1])


def stack(shape: tuple[int, int, int], dtype: str) -> Workload:
    X, y = regression(shape, dtype)
    ours = partial(rx.map_models, our_case_statistics, *on_device(X, y))
    return Workload(ours, partial(numpy_stack, X, y), len(X))


def designs(own_jit: bool, dtype: str, count: int = 2000) -> Workload:
    X, y = regression((count, N, P), dtype)
    ours = partial(rx.screen, X, y, statistic=our_extremes)
    if own_jit:
        ours = partial(_OWN_JIT, *on_device(X, y))
    return Workload(ours, lambda: chunked(lambda models: numpy_extremes(X[models], y[models]), count, 20), count)


def plain(dtype: str, count: int = 2000) -> Workload:
    X, y = regression((count, N, P), dtype)

    def cooks(models: slice) -> Any:
        h, e, *_ = factorise(X[models], y[models])
        return (h * (e / (1 - h)) ** 2 * ((N - P) / P / np.sum(e * e, axis=1, keepdims=True)),)

    return Workload(lambda: (rx.cooks_distance(rx.fit(X, y)),), lambda: chunked(cooks, count, 20), count)


def responses(dtype: str, count: int = 50_000, own_jit: bool = False) -> Workload:
    (X, y), Y = regression((N, P), dtype), RNG.standard_normal((count, N), dtype)

    def numpy() -> Any:
        h, _, Q, _ = factorise(X, y)
        return chunked(lambda models: extremes(h, Y[models] - Y[models] @ Q @ Q.T, P), count, 200)

    ours = _OWN_JIT_OF_RESPONSES if own_jit else partial(rx.screen, statistic=our_extremes)
    return Workload(partial(ours, *on_device(X, Y)), numpy, count)


def summary(dtype: str, count: int = 50_000) -> Workload:
    X, Y = regression((N, P), dtype)[0], RNG.standard_normal((count, N), dtype)

    def numpy() -> Any:
        summarize = summary_of(X)
        return chunked(lambda models: summarize(Y[models]), count, 100)

    return Workload(lambda: tuple(map(rx.screen(X, Y).get, SUMMARY)), numpy, count)


def candidates(dtype: str, count: int = 50_000) -> Workload:
    (X, y), Z = regression((N, P), dtype), RNG.standard_normal((count, N), dtype)

    def numpy() -> Any:
        h, e, Q, _ = factorise(X, y)

        def add(models: slice) -> Any:
            new = Z[models] - Z[models] @ Q @ Q.T
            new /= np.sqrt(np.einsum("bn,bn->b", new, new))[:, None]
            return extremes(h + new * new, e - (new @ e)[:, None] * new, P + 1)

        return chunked(add, count, 200)

    return Workload(partial(rx.screen_candidates, *on_device(X, y, Z), statistic=our_extremes), numpy, count)


def gappy_candidates(dtype: str, count: int = 10_000) -> Workload:
    (X, y), Z = regression((N, P), dtype), RNG.standard_normal((count, N), dtype)
    Z[RNG.random(Z.shape) < 0.02] = np.nan

    def refit(models: slice) -> Any:
        present = ~np.isnan(Z[models])
        wide = np.dstack([present[..., None] * X, np.where(present, Z[models], 0)])
        return extremes(*factorise(wide, present * y)[:2], P + 1, present.sum(axis=1))

    ours = partial(rx.screen_candidates, X, y, Z, statistic=our_extremes)
    return Workload(ours, partial(chunked, refit, count, 20), count)


def subsets(dtype: str, p: int = 15) -> Workload:
    (X, y), columns = regression((N, p), dtype), rx.all_subsets(p, forced=[0])

    def of_size(size: int) -> Any:
        chosen = np.argsort(~columns[columns.sum(axis=1) == size], stable=True)[:, :size]
        return chunked(lambda models: numpy_extremes(X.T[chosen[models]].mT, y), len(chosen), 50)

    def numpy() -> Any:
        return tuple(map(np.concatenate, zip(*map(of_size, range(1, p + 1)), strict=True)))

    return Workload(partial(rx.screen_subsets, X, y, columns, statistic=our_extremes), numpy, len(columns))


def resamples(dtype: str, count: int = 10_000) -> Workload:
    X, y = regression((N, P), dtype)

    def numpy() -> Any:
        rows = RNG.integers(N, size=(count, N))
        return chunked(lambda models: numpy_extremes(X[rows[models]], y[rows[models]]), count, 50)

    def ours() -> Any:
        return rx.bootstrap(new_key(), rx.fit(X, y), our_extremes, n_resamples=count).replicates

    return Workload(ours, numpy, count, random=True)


def simulation(dtype: str, count: int = 20_000, shape: tuple[int, int] = (100, 5)) -> Workload:
    def generate(key: jax.Array) -> Any:
        data = jax.random.normal(key, shape, dtype)
        return rx.add_intercept(data[:, 1:]), data[:, 0]

    def draw(_: slice) -> Any:
        X = RNG.standard_normal((200, *shape), dtype)
        y, X[..., 0] = X[..., 0].copy(), 1
        return numpy_extremes(X, y)

    ours = partial(rx.simulate, new_key(), generate, our_extremes, n_replicates=count, dtype=dtype)
    return Workload(ours, partial(chunked, draw, count, 200), count, random=True)


STACKS = {
    "10,000 x 100 x 5": (10_000, 100, 5),
    "2,000 x 500 x 10": (2_000, 500, 10),
    "200 x 2,000 x 30": (200, 2_000, 30),
    "1,000,000 x 20": (1, 1_000_000, 20),
    "20,000 x 300": (1, 20_000, 300),
}
WORKLOADS: dict[str, Callable[[str], Workload]] = {
    "default `screen`, 50,000 responses": summary,
    "`screen`, 50,000 responses": responses,
    "your own `jit(vmap(...))`, 10,000 responses": partial(responses, count=10_000, own_jit=True),
    "`screen`, 2,000 designs": partial(designs, False),
    "your own `jit(vmap(...))`, 2,000 designs": partial(designs, True),
    "`cooks_distance(fit(X, y))`, 2,000 designs": plain,
    "50,000 candidates": candidates,
    "10,000 candidates, 2% missing": gappy_candidates,
    "16,384 subsets": subsets,
    "10,000 resamples": resamples,
    "20,000 simulated models": simulation,
    **{f"case statistics, {name}": partial(stack, shape) for name, shape in STACKS.items()},
}
