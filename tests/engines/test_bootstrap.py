"""Resamples are ordinary fits drawn as documented, and intervals are what they claim to be."""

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


def everything(fit):
    return {"X": fit.X, "y": fit.y, "weights": fit.weights, "mask": fit.mask, "dfbetas": rx.dfbetas(fit)}


def coefficients(fit):
    return fit.coef


def resamples(scheme, count=300):
    method = {"method": "wild", "multiplier": scheme} if scheme in ("rademacher", "mammen") else {"method": scheme}
    fit = rx.fit(X, np.where(MASK, y, np.inf), weights=WEIGHTS, mask=MASK)
    drawn = rx.bootstrap(KEY, fit, everything, n_resamples=count, **method).replicates
    for i in range(3):
        refit = reference.fit(drawn["X"][i], drawn["y"][i], weights=drawn["weights"][i], mask=drawn["mask"][i])
        assert_close(drawn["dfbetas"][i], reference.dfbetas(refit), 1e-8)
    assert (drawn["mask"] == MASK).all()
    return drawn


def errors_and_adjusted_residuals(scheme):
    fit = reference.fit(X, y, weights=WEIGHTS, mask=MASK)
    adjusted = reference.pearson_residuals(fit) / np.sqrt(1 - reference.leverage(fit))
    return ((resamples(scheme)["y"] - fit.fitted) * np.sqrt(WEIGHTS))[:, MASK], adjusted[MASK], fit.sigma


def test_cases_are_drawn_evenly_from_the_rows_in_use_with_their_weights():
    drawn = resamples("case")
    rows = np.abs(drawn["y"][:, MASK, None] - y).argmin(-1)
    np.testing.assert_array_equal(drawn["X"][:, MASK], X[rows])
    np.testing.assert_array_equal(drawn["weights"][:, MASK], WEIGHTS[rows])
    counts = np.bincount(rows.ravel(), minlength=30)
    assert not counts[~MASK].any() and stats.chisquare(counts[MASK]).pvalue > 0.01


def test_residuals_are_adjusted_and_centred():
    errors, adjusted, _ = errors_and_adjusted_residuals("residual")
    distance = np.abs(errors[..., None] - (adjusted - adjusted.mean()))
    assert distance.min(-1).max() < 1e-10 and len(np.unique(distance.argmin(-1))) == MASK.sum()


@pytest.mark.parametrize(("scheme", "skewness"), [("rademacher", 0), ("mammen", 1)])
def test_wild_multipliers_have_their_moments(scheme, skewness):
    errors, adjusted, _ = errors_and_adjusted_residuals(scheme)
    multipliers = errors / adjusted
    assert len(np.unique(multipliers.round(6))) == 2
    np.testing.assert_allclose([np.mean(multipliers**k) for k in (1, 2, 3)], [0, 1, skewness], atol=0.07)


def test_parametric_errors_are_normal_with_the_fitted_sigma():
    errors, _, sigma = errors_and_adjusted_residuals("parametric")
    assert stats.kstest(errors.ravel() / sigma, "norm").pvalue > 0.01


def test_a_replicate_depends_on_the_key_and_its_number_alone():
    fit = rx.fit(X, y)
    long = rx.bootstrap(KEY, fit, coefficients, n_resamples=2000).replicates
    assert_close(rx.bootstrap(KEY, fit, coefficients, n_resamples=20, chunk_size=7).replicates, long[:20], 1e-11)
    assert not np.isin(rx.bootstrap(jax.random.key(1), fit, coefficients, n_resamples=2000).replicates, long).any()


def test_a_masked_row_draws_as_a_deleted_one():
    masked = rx.bootstrap(KEY, rx.fit(X, y, mask=MASK), coefficients, n_resamples=2000)
    deleted = rx.bootstrap(KEY, rx.fit(X[MASK], y[MASK]), coefficients, n_resamples=2000)
    assert_close(masked, deleted, 1e-8)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_equal_scipys_on_the_same_replicates(method):
    skewed = y + np.random.default_rng(1).exponential(3, 30)
    result = rx.bootstrap(KEY, rx.fit(X, skewed), coefficients, n_resamples=2000)

    def refit(rows):
        return np.linalg.lstsq(X[rows], skewed[rows])[0]

    options = {"method": method, "vectorized": False, "confidence_level": 0.9}
    own = stats.bootstrap((np.arange(30),), refit, n_resamples=2000, rng=0, **options)
    assert np.all(np.abs(np.subtract(result.interval(0.9, method), own.confidence_interval)) < 0.3 * own.standard_error)

    own.bootstrap_distribution = result.replicates.T
    same = stats.bootstrap((np.arange(30),), refit, n_resamples=0, bootstrap_result=own, **options)
    assert_close(np.array(result.interval(0.9, method)), np.array(same.confidence_interval), 1e-8)
    assert_close(result.standard_error, same.standard_error)
    assert_close(result.bias, result.replicates.mean(0) - refit(np.arange(30)))


def test_bca_intervals_cover(optimised):
    def interval(key, X, y):
        return rx.bootstrap(key, rx.fit(X, y), coefficients, n_resamples=599).interval()

    lower, upper = rx.map_models(interval, jax.vmap(jax.random.key)(np.arange(500)), *regression(3, 100, 2, (500,)))
    assert 0.92 < np.mean((np.asarray(lower) < [1, 2]) & (np.asarray(upper) > [1, 2])) < 0.97


def test_the_grouped_jackknife_finds_the_acceleration():
    values = np.random.default_rng(0).lognormal(0, 1.5, 3000)
    result = rx.bootstrap(KEY, rx.fit(np.ones((3000, 1)), values), coefficients, n_resamples=50)
    np.testing.assert_allclose(result.acceleration, stats.skew(values) / (6 * np.sqrt(3000)), rtol=0.3)


def test_lost_rank_is_counted_and_announced():
    with pytest.warns(UserWarning, match="lost rank"):
        result = rx.bootstrap(KEY, rx.fit(np.c_[X[:, :3], np.arange(30) < 2], y), coefficients, n_resamples=2000)
    lost = result.status & rx.Status.ALIASED > 0
    assert lost.sum() == result.n_rank_lost == pytest.approx(2000 * (28 / 30) ** 30, rel=0.2)
    assert list(result.n_valid) == [2000, 2000, 2000, 2000 - lost.sum()]
    assert np.isnan(result.replicates[lost, 3]).all() and np.isfinite(result.interval()).all()


def test_a_method_that_cannot_vary_a_lone_case_says_so(recwarn):
    fit = rx.fit(np.c_[X[:, :3], np.arange(30) == 0], y)
    residual = rx.bootstrap(KEY, fit, coefficients, n_resamples=2000, method="residual")
    assert not [warning for warning in recwarn if "leverage" in str(warning.message)]
    assert residual.standard_error[3] == pytest.approx(fit.stderr[3], rel=0.1)
    with pytest.warns(UserWarning, match="leverage 1"):
        rx.bootstrap(KEY, fit, coefficients, n_resamples=2000, method="wild")


def test_a_batch_of_fits_with_an_invalid_one_and_a_pytree_statistic():
    def statistic(fit):
        return {"slope": fit.coef[1], "rank": fit.rank}

    result = rx.bootstrap(KEY, rx.fit(X, np.array([y, np.full(30, np.inf)])), statistic, n_resamples=2000)
    alone = rx.bootstrap(KEY, rx.fit(X, y), coefficients, n_resamples=2000).interval()
    for batch, single in zip(result.interval(), alone, strict=True):
        assert_close(batch, {"slope": np.array([single[1], np.nan]), "rank": np.array([4, 0])}, 1e-8)
    assert (result.status[1] == rx.Status.INVALID_INPUT).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key": 0}, TypeError, r"jax.random.key\(0\)"),
        ({"fit": X}, TypeError, "must be a Fit"),
        ({"method": "pairs"}, ValueError, "'case', 'residual'"),
        ({"multiplier": "mammen"}, ValueError, "multiplier"),
        ({"n_resamples": 0}, ValueError, "at least 1"),
        ({"n_resamples": 10**13}, MemoryError, "Lower `n_resamples`"),
    ],
)
def test_mistakes(options, error, message):
    with pytest.raises(error, match=message):
        rx.bootstrap(**{"key": KEY, "fit": rx.fit(X, y), "statistic": coefficients, **options})


def test_losing_the_baseline_level_does_not_pass_off_other_contrasts_as_estimates():
    level = np.r_[0, 0, np.arange(28) % 3 + 1]
    fit = rx.fit(np.c_[np.ones(30), np.eye(4)[level, 1:]], 10 * level + np.random.default_rng(0).normal(size=30))
    with pytest.warns(UserWarning, match="lost rank"):
        result = rx.bootstrap(KEY, fit, coefficients, n_resamples=2000)
    assert np.all(result.n_valid == 2000 - result.n_rank_lost) and np.all(result.standard_error < 1)


@pytest.mark.parametrize(("dtype", "shift"), [("float64", 0), ("float64", -0.5), ("float64", 1000), ("float32", 0)])
def test_bca_takes_replicates_within_rounding_of_the_estimate_for_ties(dtype, shift):
    """The mean of ten zeros and ten ones has a symmetric bootstrap distribution, with a sixth of it on the estimate."""
    fit = rx.fit(np.ones((20, 1)), (np.arange(20) < 10) + shift, dtype=dtype)
    limits = rx.bootstrap(jax.random.key(0), fit, lambda fit: fit.coef[0]).interval()
    np.testing.assert_allclose(np.array(limits) - shift, [0.3, 0.7], atol=1e-5)
