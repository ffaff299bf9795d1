"""Whole studies beside NumPy loops over their replicates. The loops do each bootstrap in one product.

Each run is a new process, timed after its imports. The memory is what the job adds to those.
"""

import tempfile
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from measuring import empty_cache, in_new_process, table

_START = """
import json, time, jax, numpy as np, residax as rx
from scipy import special
from measuring import peak_bytes
count, path, key, rng = {count}, {path!r}, jax.random.key(0), np.random.default_rng(0)
np.empty(2**21)  # once a large block is freed, glibc stops giving NumPy's temporaries back to the system
{work}
def job():
    global seconds, found
    start, found = time.perf_counter(), {rates}
    seconds = time.perf_counter() - start
memory = peak_bytes(job)
print(json.dumps([seconds, memory, list(found)]))
"""
_HC3 = """
grid = {"n": [20, 50, 100, 200, 500]}

def trial(key, n):
    first, second = jax.random.split(key)
    x = jax.random.normal(first, (n, 2))
    fit = rx.fit(rx.add_intercept(x), x[:, 0] + rx.random.t(second, 5, (n,)))
    stderr = rx.coefficient_table(fit, covariance="HC3").stderr[1]
    return {"HC3": {"estimate": fit.coef[1], "stderr": stderr, "df": n - 3, "truth": 1}}

def ours():
    found = rx.performance(key, trial, grid, n_replicates=count, path=path)
    return found["value"][found["measure"] == "coverage"]

def once(n):
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    y, pulls = X[:, 1] + rng.standard_t(5, n), X @ np.linalg.inv(X.T @ X)
    coef = y @ pulls
    scores = pulls[:, 1] * (y - X @ coef) / (1 - np.vecdot(X, pulls))
    return abs(coef[1] - 1) <= special.stdtrit(n - 3, 0.975) * np.sqrt(scores @ scores)
"""
_WILD = """
grid, group = {"effect": [0.0, 0.1, 0.2, 0.4]}, np.repeat(np.arange(10), 30)
members, webb = np.eye(10)[group], np.outer([1, -1], np.sqrt([0.5, 1, 1.5])).ravel()

def trial(key, effect):
    between, within, signs = jax.random.split(key, 3)
    x, e = jax.random.normal(between, (2, 10))[:, group] + jax.random.normal(within, (2, 300))
    fit = rx.fit(rx.add_intercept(x), effect * x + e)
    return {"rejects": rx.wild_test(signs, fit, [0, 1], groups=group, n_resamples=399).pvalue < 0.05}

def ours():
    return rx.study(key, trial, grid, n_replicates=count, path=path)["mean"]

def once(effect):
    x, e = rng.normal(size=(2, 10))[:, group] + rng.normal(size=(2, 300))
    y = effect * x + e
    x, responses = x - x.mean(), np.vstack([np.ones(10), rng.choice(webb, (399, 10))])[:, group] * (y - y.mean())
    slopes = responses @ x / (x @ x)
    scores = (responses - responses.mean(axis=1, keepdims=True) - np.outer(slopes, x)) * x @ members
    t = np.abs(slopes) / np.linalg.norm(scores, axis=1)
    return np.mean(t >= t[0]) < 0.05
"""
_RESIDUAL = """
grid = {"n": [100]}

def trial(key, n):
    first, second, third = jax.random.split(key, 3)
    x = jax.random.normal(first, (n,))
    fit = rx.fit(rx.add_intercept(x), x + jax.random.normal(second, (n,)))
    drawn = rx.bootstrap(third, fit, lambda fit: fit.coef[1], n_resamples=999, method="residual")
    lower, upper = drawn.interval(method="percentile")
    return {"covers": (lower < 1) & (1 < upper)}

def ours():
    return rx.study(key, trial, grid, n_replicates=count, path=path)["mean"]

def once(n):
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    y, pulls = X[:, 1] + rng.normal(size=n), X @ np.linalg.inv(X.T @ X)
    coef = y @ pulls
    pool = (y - X @ coef) / np.sqrt(1 - np.vecdot(X, pulls))
    slopes = coef[1] + (pool - pool.mean())[rng.integers(n, size=(999, n))] @ pulls[:, 1]
    lower, upper = np.quantile(slopes, [0.025, 0.975])
    return lower < 1 < upper
"""
_LOOP = "[np.mean([once(level) for _ in range(count)]) for level in next(iter(grid.values()))]"


class Study(NamedTuple):
    name: str
    work: str
    count: int  # of replicates in each condition

    def run(self, rates: str = "ours()", path: str | None = None) -> list:
        return in_new_process(_START.format(count=self.count, path=path, work=self.work, rates=rates))


STUDIES = [
    Study("HC3 under t errors, n from 20 to 500", _HC3, 10_000),
    Study("The same", _HC3, 100_000),
    Study("A wild cluster test of 399 resamples, n = 300", _WILD, 2000),
    Study("A residual bootstrap of 999 resamples, n = 100", _RESIDUAL, 10_000),
]


def rows() -> Iterator[list[str]]:
    for study in STUDIES:
        theirs, _, expected = study.run(_LOOP)
        with empty_cache(), tempfile.TemporaryDirectory() as folder:
            first, (seconds, memory, rates) = study.run()[0], study.run()
            study.run(path=f"{folder}/first")  # the cache then knows the trial
            storing, stored = study.run(path=folder)[0], study.run(path=folder)[0]
        np.testing.assert_allclose(rates, expected, atol=4 * np.sqrt(0.5 / study.count))
        times = f"{first:.1f}", f"{seconds:.2f}", f"{theirs / seconds:.1f}", f"{storing:.2f}", f"{stored:.2f}"
        yield [study.name, f"{len(rates) * study.count:,}", *times, f"{memory / 2**20:.0f}"]


if __name__ == "__main__":
    names = "First run, s", "Next run, s", "Times NumPy", "With `path`, s", "All stored, s", "Extra memory, MB"
    table(["Study", "Replicates", *names], rows())
