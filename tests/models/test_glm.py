"""Separation, hard data and the engines, for generalized linear models."""

import inspect

import jax
import numpy as np
import pytest
from kernels import KERNELS, plain
from scipy import special
from support import assert_close, regression

import residax as rx
from residax import reference
from residax.runtime.reading.reports import Analysis

KEY, N = jax.random.key(0), 40
X = regression(n=N, p=3)[0]
RNG = np.random.default_rng(1)
COUNTS = RNG.poisson(np.exp(X @ [1, 0.4, -0.3]), (6, N)).astype(float)
EVENTS = (RNG.random(N) < special.expit(X @ [0, 1, 0.5])).astype(float)
LEVEL = np.arange(N) < 6


def small_designs(count, n=14):
    rng = np.random.default_rng(0)
    designs = rng.normal(size=(count, n, 4)) * [0, 1, 1, 1] + [1, 0, 0, 0]
    designs[1::3] = designs[1::3].round()
    designs[2::3, :, 1:3] = np.eye(3)[rng.integers(3, size=designs[2::3].shape[:2])][..., 1:]
    return designs, designs @ [-0.3, 1, -1, 0.5], rng


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_agrees_with_a_linear_program(family):
    designs, eta, rng = small_designs(90)
    Y = rng.random(eta.shape) < special.expit(eta) if family == "binomial" else rng.poisson(np.exp(eta - 1))
    fits = rx.glm(designs, Y, family)
    assert 10 < np.count_nonzero(fits.status & rx.Status.SEPARATION) < 80
    for i, (design, y) in enumerate(zip(designs, Y, strict=True)):
        assert_close(jax.tree.map(lambda a, i=i: a[i], fits), reference.glm(design, y, family), 1e-7, 1e-9, label=i)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_baseline_with_no_events_leaves_the_slopes(dtype):
    fit = rx.glm(np.c_[X, ~LEVEL], np.where(LEVEL, 0, COUNTS[0]), "poisson", dtype=dtype)
    rest, tolerance = reference.glm(X[6:], COUNTS[0, 6:], "poisson"), 1e-9 if dtype == "float64" else 1e-3
    assert fit.status == rx.Status.SEPARATION and "SEPARATION" in rx.explain(fit.status)
    assert np.isnan(fit.coef[[0, 3]]).all() and np.isnan(rx.coefficient_table(fit).pvalue[[0, 3]]).all()
    assert_close(fit.stderr[1:3], rest.stderr[1:], tolerance)
    assert_close(rx.dfbeta(fit)[6:, 1:3], reference.dfbeta(rest)[:, 1:], tolerance)
    assert np.isnan(rx.dfbeta(fit)[:, 0]).all() and (fit.fitted[:6] == 0).all()
    assert_close(rx.predict(fit, fit.X[5:7]).mean, np.array([np.nan, rest.fitted[0]]), tolerance)
    without = rx.glm(fit.X, fit.y, "poisson", columns=np.arange(4) < 3, dtype=dtype)
    assert_close(rx.compare(without, fit).statistic, without.deviance - rest.deviance, tolerance)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_probability_that_rounds_to_one_is_no_separation(link):
    designs, remote = np.array([X] * 4), np.flatnonzero(EVENTS)[0]
    designs[:3, remote, 1] = 60, 1e4, 1e10
    fits = rx.glm(designs, np.array([EVENTS] * 3 + [X[:, 1] > 0]), "binomial", link=link)
    rest = reference.glm(X, EVENTS, "binomial", link=link, mask=np.arange(N) != remote)
    assert list(fits.status) == [0, 0, 0, rx.Status.SEPARATION] and (fits.fitted[:3, remote] == 1).all()
    assert_close(fits.coef, np.array([rest.coef] * 3 + [[np.nan] * 3]), 1e-7)


def test_a_model_is_not_changed_by_slower_ones_in_its_batch():
    quick, mixed = (rx.glm(X, np.array([EVENTS, other]), "binomial") for other in (EVENTS, X[:, 1] > 0))
    np.testing.assert_array_equal(quick.linear_predictor[0], mixed.linear_predictor[0])


def test_theta_from_the_poisson_to_extreme_overdispersion():
    rng, mean = np.random.default_rng(0), np.exp(X @ [3, 0.4, -0.3])
    Y = np.array([mean.round(), *(rng.poisson(mean * rng.gamma(k, 1 / k, N)) for k in (20, 0.1)), 0 * mean])
    fits = rx.glm(X, Y, "negative_binomial")
    assert fits.theta[0] == np.inf and list(fits.status) == [0, 0, 0, rx.Status.SEPARATION]
    assert_close(fits.coef[0], reference.glm(X, Y[0], "poisson").coef)
    assert_close(fits.theta[1:3], np.array([reference.glm(X, y, "negative_binomial").theta for y in Y[1:3]]), 1e-8)


def test_the_weights_of_a_zero_one_response_are_no_trials():
    x, y = np.repeat(np.arange(6.0), 2), np.tile([1.0, 0.0], 6)
    counts = np.round(100 * special.expit((2 * y - 1) * (0.4 * x - 1)))
    arrays = {"X": rx.add_intercept(x), "y": np.array([y, y, np.where(x, y, 0.5)])}
    fits = rx.glm(**arrays, family="binomial", weights=counts * [[1], [0.37], [2]])
    pvalues, scores = jax.jit(lambda fits: (rx.dispersion_test(fits).pvalue, rx.quantile_residuals(KEY, fits)))(fits)
    assert np.isnan(pvalues[:2]).all() and pvalues[2] < 1e-9
    assert_close(scores[0], scores[1], 1e-7)
    assert np.abs(scores[0]).max() < 3
    assert np.isnan(reference.dispersion_test(reference.glm(arrays["X"], y, "binomial", weights=counts)).pvalue)


def test_invariances_and_impossible_input():
    offsets, designs, Y = np.zeros((6, N)), np.array([X] * 6), np.array([COUNTS[0]] * 6)
    designs[1, :, 2] = 1.7e9 + 1e3 * X[:, 2]
    offsets[2], Y[3], Y[4, 3], offsets[5, 3] = 5 + X[:, 1], 1e9 * COUNTS[0], -1, -np.inf
    fits = rx.glm(designs, Y, "quasipoisson", offset=offsets)
    assert list(fits.status) == [0] * 4 + [rx.Status.INVALID_INPUT] * 2
    assert_close(
        rx.cooks_distance(fits)[:4],
        np.array([reference.cooks_distance(reference.glm(X, Y[0], "quasipoisson"))] * 4),
        1e-7,
    )


def test_the_gaussian_family_is_least_squares():
    fits = rx.glm(X, COUNTS[0] + 1e6, "gaussian"), rx.fit(X, COUNTS[0] + 1e6)
    for function in (rx.influence, rx.goodness_of_fit):
        assert_close(*map(function, fits), 1e-7)


def test_every_function_takes_a_fit_of_the_other_kind_or_names_what_to_use():
    fits = {rx.Fit: rx.glm(X, COUNTS[0], "poisson"), rx.GLMFit: rx.fit(X, COUNTS[0])}
    refused = set()
    for kernel in KERNELS:
        fit = inspect.signature(getattr(rx, kernel.name)).parameters.get("fit")
        kinds = [kind for kind in fits if fit and fit.annotation in (kind, kind | Analysis)]
        if kinds:
            with pytest.raises(TypeError, match=r"Use `(\w+)`") as error:
                kernel(plain() | {kernel.arrays["fit"]: fits[kinds[0]]})
            assert str(error.value).split("Use `")[1].split("`")[0] in rx.__all__
            refused.add(kernel.name)
    assert refused > {"shapiro_wilk", "robust_fit", "link_test", "wild_test"}
    quasi = fits[rx.Fit].replace(family="quasipoisson")
    for call in (
        lambda: rx.calibrate(KEY, quasi),
        lambda: rx.envelope(KEY, quasi),
        lambda: rx.quantile_residuals(KEY, quasi),
        lambda: rx.bootstrap(KEY, quasi, rx.summarize, method="wild"),
        lambda: rx.dispersion_test(quasi.replace(family="gamma")),
    ):
        with pytest.raises(TypeError, match="Use"):
            call()
    with pytest.raises(TypeError, match="one kind"):
        rx.compare(*fits.values())
    with pytest.raises(ValueError, match="link"):
        rx.glm(X, COUNTS[0], "poisson", link="logit")


def results(fit):
    return {"coef": fit.coef, "stderr": fit.stderr, "status": fit.status, "deviance": fit.deviance}


def separately(designs, y, **options):
    slow = [results(reference.glm(design, y, "poisson", **options)) for design in designs]
    return {name: np.array([fit[name] for fit in slow]) for name in slow[0]}


def test_screens_give_what_separate_fits_give():
    y, offset = np.where(LEVEL, 0, COUNTS[0]), X[:, 2] / 3
    candidates = np.array([X[:, 2], LEVEL, X[:, 1], np.where(LEVEL, np.nan, X[:, 2]), np.full(N, np.nan)])
    found = rx.screen_candidates(X[:, :2], y, candidates, family="poisson", offset=offset, statistic=results)
    assert_close(found, separately([np.c_[X[:, :2], c] for c in candidates], y, offset=offset), 1e-8)
    subsets = rx.all_subsets(3, forced=[0])
    found = rx.screen_subsets(X, y, subsets, family="poisson", statistic=lambda fit: fit.deviance)
    assert_close(found, np.array([reference.glm(X, y, "poisson", columns=on).deviance for on in subsets]))
    with pytest.raises(ValueError, match="family"):
        rx.screen(X, COUNTS, offset=offset)


def test_jaxs_trap_for_nan_is_left_to_the_callers_own_code():
    def screen():
        return rx.screen(X, COUNTS, family="poisson", statistic=lambda fit: fit.theta, chunk_size=1)

    trapping = jax.debug_nans.value
    jax.config.update("jax_debug_nans", True)  # for every thread
    try:
        fit = rx.glm(jax.numpy.asarray(X), COUNTS[0], "poisson")
        assert fit.status == 0 and np.isnan(screen()).all()
        with pytest.raises(FloatingPointError):
            fit.theta + 1
    finally:
        jax.config.update("jax_debug_nans", trapping)


@pytest.mark.parametrize("options", [{}, {"method": "parametric"}, {"groups": np.arange(N) // 3}], ids=str)
def test_each_resample_is_the_fit_of_its_own_data(options):
    fit = rx.glm(X, COUNTS[0], "poisson", offset=X[:, 2] / 3, mask=~LEVEL)
    found = rx.bootstrap(KEY, fit, lambda f: (f.coef, f.X, f.y, f.offset, f.mask), n_resamples=4, **options)
    for coef, design, y, offset, mask in zip(*found.replicates, strict=True):
        assert_close(offset[mask], design[mask, 2] / 3)
        assert_close(coef, reference.glm(design, y, "poisson", offset=offset, mask=mask).coef, 1e-8)
    assert (found.standard_error[0] > 0.01).all()


@pytest.mark.slow
def test_an_envelope_holds_correct_models():
    fit = rx.glm(X, COUNTS[0], "poisson")
    band = rx.envelope(KEY, fit, 0.9, n_replicates=999)

    def generate(key):
        return rx.glm(X, jax.random.poisson(key, fit.fitted), "poisson")

    points = rx.simulate(jax.random.key(1), generate, lambda fit: rx.qq(fit).sample, n_replicates=1000)
    assert 0.86 < np.all((band.lower <= points) & (points <= band.upper), axis=1).mean() < 0.94
