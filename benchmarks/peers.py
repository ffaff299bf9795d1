"""The time for one model's case statistics in residax, plain JAX, statsmodels and R. Answers are checked first.

statsmodels and R loop over models, so they are timed on the first few.
"""

import shutil
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from measuring import in_new_process, in_r, medians, seconds, table
from rivals import case_statistics
from workloads import STACKS, numpy_stack, our_case_statistics, regression

import residax as rx

jax.config.update("jax_enable_x64", True)

R_SCRIPT = 'one <- function(X, y) influence.measures(lm(y ~ 0 + X))$infmat[, "cook.d"]'


def plain_jax(shape: tuple[int, int, int]) -> float:
    X, y = regression(shape)
    function, inputs = jax.jit(jax.vmap(lambda X, y: case_statistics(X, y, jnp))), jax.device_put((X, y))
    np.testing.assert_allclose(function(*inputs)[2][0], case_statistics(X[0], y[0])[2], rtol=1e-7)
    return medians(lambda: function(*inputs), rounds=3)[0] / len(X)


def statsmodels(X: np.ndarray, y: np.ndarray, cooks: np.ndarray) -> float:
    def loop() -> list[Any]:
        influences = [sm.OLS(response, design).fit().get_influence() for design, response in zip(X, y, strict=True)]
        return [
            (i.cooks_distance[0], i.resid_studentized_external, i.dffits, i.cov_ratio, i.dfbetas) for i in influences
        ]

    results: list[Any] = []
    time = seconds(lambda: results.extend(loop()))
    np.testing.assert_allclose(results[0][0], cooks, rtol=1e-7)
    return time / len(X)


def r_language(X: np.ndarray, y: np.ndarray, cooks: np.ndarray) -> float | None:
    if not shutil.which("Rscript"):
        return None
    time, theirs = in_r(R_SCRIPT, X, y)
    np.testing.assert_allclose(theirs[0], cooks, rtol=1e-7)
    return time


def measure() -> Iterator[list[str]]:
    for name, shape in list(STACKS.items())[:3]:
        X, y = regression(shape)
        cooks, few, fewer = rx.map_models(our_case_statistics, X, y)[2][0], len(X) // 20, max(1, 2000 // shape[1])
        calls = partial(rx.map_models, our_case_statistics, X, y), partial(numpy_stack, X, y)
        ours, numpy = medians(*calls, rounds=5) / len(X)
        # Batched LAPACK calls can deadlock, so plain JAX runs where it can be stopped.
        plain = in_new_process(f"import peers; print(peers.plain_jax({shape}))", timeout=25)
        others = [
            (numpy, ""),
            (plain, "hung"),
            (r_language(X[:few], y[:few], cooks), "not installed"),
            (statsmodels(X[:fewer], y[:fewer], cooks), ""),
        ]
        yield [name, f"{1e6 * ours:,.0f}", *(f"{t / ours:,.{int(t < 10 * ours)}f}" if t else why for t, why in others)]


if __name__ == "__main__":
    print("Times as long as residax:")
    table(["stack", "residax, microseconds a model", "NumPy", "`vmap` of `qr`", "R", "statsmodels"], measure())
