"""A user's own JAX settings change no result."""

import jax
import numpy as np
from support import assert_close, regression

import residax as rx

X, y = regression()


def test_strict_promotion():
    def evidence(y):
        summary = rx.summarize(rx.fit(X, y))
        return summary["max_cooks_distance"] + summary["outlier_pvalue"]

    def results():
        interval = rx.bootstrap(jax.random.key(0), rx.fit(X, y), rx.leverage, n_resamples=50).interval()
        return {"gradient": jax.grad(evidence)(y), "lower": interval[0]}

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = results()
    assert_close(strict, results())


def test_an_engine_runs_while_jit_is_disabled():
    with jax.disable_jit():
        np.testing.assert_array_equal(rx.map_models(lambda row: 2 * row, X, chunk_size=7), 2 * X)
