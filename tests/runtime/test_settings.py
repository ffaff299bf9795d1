"""A user's own JAX settings change no result."""

import jax
import numpy as np
from support import assert_close, compilations, regression

import residax as rx
from residax import reference
from residax.numerics import ordering

X, y = regression()


def coef(fit):
    return fit.coef


def test_strict_promotion():
    def evidence(y):
        summary = rx.summarize(rx.fit(X, y))
        return summary["max_cooks_distance"] + summary["outlier_pvalue"]

    def results():
        interval = rx.bootstrap(jax.random.key(0), rx.fit(X, y), rx.leverage, n_resamples=50).interval()
        return jax.jit(jax.grad(evidence)).lower(y).as_text(), interval[0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = results()
    gradient, lower = results()
    assert strict[0].splitlines() == gradient.splitlines()  # the same program, which is slow to compile
    assert_close(strict[1], lower)


def test_an_engine_runs_while_jit_is_disabled():
    with jax.disable_jit():
        np.testing.assert_array_equal(rx.map_models(lambda row: 2 * row, X, chunk_size=7), 2 * X)


def test_fits_and_diagnostics_keep_their_programs_while_jit_is_disabled():
    expected = rx.cooks_distance(rx.fit(X, y))
    with jax.disable_jit(), compilations() as seen:
        np.testing.assert_array_equal(rx.cooks_distance(rx.fit(X, y)), expected)
    assert not seen


def test_a_twin_runs_while_jit_is_disabled():
    with jax.disable_jit():
        np.testing.assert_array_equal(jax.vmap(ordering.sort)(X), np.sort(X))


def test_an_export_takes_any_number_of_models():
    def results(Y):
        mapped = jax.vmap(lambda y: rx.fit(X, y).sigma)(Y)
        return mapped, rx.cooks_distance(rx.fit(X, Y)), rx.map_models(lambda y: y.sum(), Y)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 30"), float)
    Y = regression(batch=(3,))[1]
    sigmas, distances, sums = jax.export.export(jax.jit(results))(shape).call(Y)
    assert_close(sigmas, np.array([reference.fit(X, y).sigma for y in Y]))
    assert_close(distances, np.array([reference.cooks_distance(reference.fit(X, y)) for y in Y]))
    assert_close(sums, Y.sum(1))
    for function in (
        lambda Y: rx.glm(X, Y, "poisson").coef,
        lambda Y: rx.screen(X, Y, statistic=coef),
        lambda Y: rx.screen_candidates(X[:, :3], y, Y, statistic=coef),
        lambda Y: rx.bootstrap(jax.random.key(0), rx.fit(X, Y), coef, n_resamples=9).standard_error,
    ):
        assert str(jax.export.export(jax.jit(function))(shape).out_avals[0].shape) == "(b, 4)"
