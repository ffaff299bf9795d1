"""Simulated replicates, and the cut-offs and bands that are calibrated with them."""

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close, regression

import residax as rx
from residax import reference

KEY = jax.random.key(0)
X, y = regression()
WEIGHTS, MASK = np.linspace(0.5, 3, 30), np.arange(30) % 7 != 3


def generate(key):
    return X, jax.random.normal(key, (30,))


def test_replicate_i_is_the_fit_of_the_key_folded_with_i():
    result = rx.simulate(KEY, generate, rx.cooks_distance, n_replicates=7, chunk_size=3)
    fits = [reference.fit(*map(np.asarray, generate(jax.random.fold_in(KEY, i)))) for i in range(7)]
    assert_close(result, np.array([reference.cooks_distance(fit) for fit in fits]))


def test_generate_may_return_a_fit_and_keys_may_be_of_any_kind():
    def weighted(key):
        return rx.fit(*generate(key), mask=MASK)

    def run(key, chunk_size):
        return rx.simulate(key, weighted, _first_response, n_replicates=6, chunk_size=chunk_size)

    assert_close(run(jax.random.PRNGKey(0), 2), run(KEY, 6))
    assert_close(run(jax.random.key(0, impl="rbg"), 2), run(jax.random.key(0, impl="rbg"), 6))
    with pytest.raises(TypeError, match=r"\(X, y\)"):
        rx.simulate(KEY, lambda key: generate(key)[1], n_replicates=2)


def test_drawing_with_numpy_is_noticed():
    with pytest.warns(UserWarning, match="ignores its key"):
        rx.simulate(KEY, lambda key: (X, np.random.default_rng(0).normal(size=30)), _first_response, n_replicates=2)


def _first_response(fit):
    return fit.y[0] * fit.nobs


@pytest.fixture(scope="module")
def null():
    noise = np.random.default_rng(1).normal(size=(3000, 30)) / np.sqrt(WEIGHTS)
    return rx.fit(X, y, weights=WEIGHTS, mask=MASK), rx.fit(X, noise, weights=WEIGHTS, mask=MASK)


def test_each_calibrated_statistic_flags_alpha_of_correct_models(null):
    limits = rx.calibrate(KEY, null[0], 0.1, n_replicates=4999)
    flags = rx.flag(null[1], limits)
    for name in ("studentized_residuals", "deleted_sigma", "cooks_distance", "dffits", "dfbetas", "covratio"):
        assert 0.08 < getattr(flags, name).reshape(3000, -1).any(1).mean() < 0.12, name
    assert limits.studentized_residuals == pytest.approx(stats.t.isf(0.05 / 26, 21), rel=0.02)
    assert limits.leverage == pytest.approx(8 / 26)


def test_the_envelope_holds_its_level(null):
    band, t = rx.envelope(KEY, null[0], 0.9), np.sort(rx.studentized_residuals(null[1]))[:, :26]
    assert np.isnan(band.lower[26:]).all()
    assert 0.88 < np.mean(((band.lower[:26] <= t) & (t <= band.upper[:26])).all(1)) < 0.92


def test_the_envelope_of_a_large_sample_holds_its_level():
    n, rng = 6000, np.random.default_rng(2)
    design = np.c_[np.ones(n), rng.normal(size=n)]
    band = rx.envelope(KEY, rx.fit(design, rng.normal(size=n)), n_replicates=2999)
    Q, noise = np.linalg.qr(design)[0], rng.normal(size=(1500, n))
    e = noise - noise @ Q @ Q.T
    squares = e**2 / (1 - (Q**2).sum(1))
    t = np.sort(np.sign(e) * np.sqrt(squares * (n - 3) / ((e**2).sum(1, keepdims=True) - squares)))
    assert 0.93 < np.mean(((band.lower <= t) & (t <= band.upper)).all(1)) < 0.97


def test_jackknife_after_bootstrap_pools_the_resamples_without_each_case():
    response = y + 8 * (np.arange(30) == 5)
    fit = rx.fit(X, response, mask=MASK)
    limits = rx.jackknife_after_bootstrap(KEY, fit, 0.1, n_resamples=60)
    drawn = rx.bootstrap(KEY, fit, lambda fit: (fit.X, fit.y), n_resamples=60).replicates
    cooks = np.array([reference.cooks_distance(reference.fit(*pair, mask=MASK)) for pair in zip(*drawn, strict=True)])
    for case in np.flatnonzero(MASK):
        pool = np.sort(cooks[~(drawn[1] == response[case]).any(1)][:, MASK].ravel())[::-1]
        assert limits.cooks_distance[case] == pytest.approx(pool[int(0.1 * len(pool))], rel=1e-8)
    assert np.isnan(limits.cooks_distance[~MASK]).all()
    assert rx.flag(fit, limits).studentized_residuals[5]


def test_too_few_replicates_for_the_rate():
    with pytest.raises(ValueError, match="at least 999"):
        rx.calibrate(KEY, rx.fit(X, y), 0.001, n_replicates=100)
