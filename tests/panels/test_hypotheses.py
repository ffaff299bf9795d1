"""Wald and wild tests, two-way clusters, and groups that say nothing."""

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close, regression, savings

import residax as rx
from residax import reference
from residax.inference import wild

X, Y = regression(n=40)
FIT = rx.fit(X, Y)
FIRM, YEAR = np.arange(40) // 5, np.arange(40) % 7
R, KEY = np.array([[0, 1.0, -1, 0], [0, 0, 0, 1]]), np.array([0, 1], np.uint32)


def test_r_values():
    """From car::linearHypothesis(lm(sr ~ ., LifeCycleSavings), c("pop15 = 0", "pop75 - 2 * ddpi = -1"))."""
    fit, hypothesis = rx.fit(*savings()), {"hypothesis": [[0, 1, 0, 0, 0], [0, 0, 1, 0, -2]], "value": [0, -1]}
    tens, sevens = np.arange(50) // 5, np.arange(50) % 7
    assert_close(rx.wald_test(fit, **hypothesis).statistic, 5.75524341967, 1e-8)
    assert_close(
        rx.wald_test(fit, **hypothesis, covariance="CR1", groups=tens).statistic, 14.6385277828, 1e-8
    )  # vcovCL
    both = {"covariance": "CR1", "groups": {"a": tens, "b": sevens}}  # vcovCL(cluster = ~ a + b, multi0 = FALSE)
    assert_close(rx.wald_test(fit, **hypothesis, **both).statistic, 10.6866888075, 1e-8)


def test_one_restriction_is_the_t_test_and_all_slopes_the_f_test():
    table, test = rx.coefficient_table(FIT, covariance="HAC", lags=2), rx.wald_test(FIT, R[1], covariance="HAC", lags=2)
    assert_close(test.pvalue, table.pvalue[3])
    assert_close(rx.wald_test(FIT, np.eye(4)[1:]).pvalue, rx.goodness_of_fit(FIT).f_pvalue)
    counts = rx.glm(X, np.round(np.exp(Y / 4)), "poisson")
    test = rx.wald_test(counts, R)
    assert test.df_denominator == np.inf
    assert_close(test.pvalue, stats.chi2.sf(2 * test.statistic, 2))
    assert_close(test, reference.wald_test(reference.glm(X, counts.y, "poisson"), R))


def test_a_test_does_not_depend_on_how_its_hypothesis_is_written():
    options, value = {"covariance": "CR3", "groups": FIRM}, np.array([0.1, 2])
    mix = np.array([[1e6, 1], [0, 0], [3, -1e-3], [0.1, 0.7], [1e6, 1]])
    expected = rx.wald_test(FIT, R, value=value, **options)
    assert_close(rx.wald_test(FIT, mix @ R, value=mix @ value, **options), expected)
    assert np.isnan(rx.wald_test(FIT, mix @ R, value=mix @ value + [0, 0, 0, 1e-3, 0], **options).pvalue)
    assert np.isnan(rx.wald_test(FIT, mix @ R, value=mix @ value + [0, 1, 0, 0, 0], **options).pvalue)


def test_what_the_groups_cannot_test():
    assert np.isnan(rx.wald_test(FIT, R, covariance="CR3", groups=FIRM // 4).pvalue)
    # Two coefficients rest on one firm, and their difference does not.
    design = np.c_[X[:, :2], X[:, 2] + (FIRM == 0), -X[:, 2]]
    fit, options = rx.fit(design, Y), {"covariance": "CR1", "groups": FIRM}
    assert np.isnan(rx.wald_test(fit, [0, 0, 1, 0], **options).pvalue)
    assert np.isnan(rx.wild_test(KEY, fit, [0, 0, 1, 0], groups=FIRM).pvalue)
    difference = rx.wald_test(fit, [0, 0, 1, -1], **options)
    assert difference.pvalue > 0
    assert_close(difference, reference.wald_test(reference.fit(design, Y), [0, 0, 1, -1], **options))


@pytest.mark.parametrize("kind", ["CR0", "CR1"])
def test_two_way_clusters(kind):
    both, negative = {"firm": FIRM // 2, "year": YEAR % 3}, 0
    for seed in range(12):
        design, y = regression(seed, n=40)
        table, expected = (
            library.coefficient_table(library.fit(design, y, absorb=FIRM), covariance=kind, groups=both)
            for library in (rx, reference)
        )
        assert_close(table, expected)
        negative += np.isnan(table.stderr[1:]).sum()
    assert negative and table.df[1] == 2


@pytest.mark.slow
def test_firms_of_one_row_change_nothing():
    lone = np.r_[FIRM[:30], 100 + np.arange(10)]
    for kind in ("CR1", "CR3"):
        with_them, without = (
            rx.coefficient_table(rx.fit(X[:, 1:], Y, absorb=lone, mask=mask), covariance=kind, groups=lone)
            for mask in (np.ones(40, bool), lone < 100)
        )
        assert_close(with_them, without)
        assert with_them.df[0] == 5
    with_them, without = (
        rx.wild_test(KEY, rx.fit(X[:n, 1:], Y[:n], absorb=lone[:n]), [1, 0, 0], value=1, groups=-lone[:n])
        for n in (40, 30)
    )
    assert_close(with_them, without)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_variance_that_is_only_rounding_is_nan(dtype):
    fit = rx.fit(np.tile(X[:8], (5, 1)), np.tile(Y[:8], 5) + 100, dtype=dtype)
    for kind in ("CR0", "CR3"):
        assert np.isnan(rx.robust_covariance(fit, kind, groups=np.arange(40) // 8)).all()
        assert np.isfinite(rx.robust_covariance(fit, kind, groups=FIRM)).all()


@pytest.mark.parametrize("absorb", [None, YEAR])
def test_a_wild_test_with_no_groups(absorb):
    test, expected = (
        library.wild_test(KEY, library.fit(X, Y, absorb=absorb), R, value=[0, 2], n_resamples=29)
        for library in (rx, reference)
    )
    assert_close(test, expected)
    assert 1 / 30 < test.pvalue < 1


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize(("gain", "resamples"), [(100, 29), (1, 30), (1, 9), (0, 31)])
@pytest.mark.slow
def test_each_way_of_a_wild_test_through_absorbed_effects(gain, resamples, crossed, monkeypatch):
    """All levels as columns; the years alone, with a table of the groups or without; and none.

    Each has its own number of resamples, and so its own program.
    """
    monkeypatch.setattr(wild, "_DENSE_GAIN", gain)
    rng, rows = np.random.default_rng(0), np.arange(120)
    absorb, groups = {"firm": rows // 4, "year": rng.integers(3, size=120)}, (rows + 2 * crossed) % 120 // 12
    given = rng.normal(size=(120, 3)), np.where(rows == 5, np.nan, rng.normal(size=120))
    options = {"weights": rng.lognormal(size=120), "absorb": absorb}
    fit, expected = rx.fit(*given, **options), reference.fit(*given, **options)
    for hypothesis in np.eye(3)[[[0, 1], [1, 2], [0, 2]]]:
        asked = {"groups": groups, "n_resamples": resamples}
        assert_close(
            rx.wild_test(KEY, fit, hypothesis, **asked), reference.wild_test(KEY, expected, hypothesis, **asked)
        )


def test_the_wild_test_keeps_its_level_where_the_wald_test_does_not(optimised):
    groups = np.repeat(np.arange(8), 5)

    def pvalues(key):
        between, within, signs = jax.random.split(key, 3)
        x, e = jax.random.normal(between, (2, 8))[:, groups] + jax.random.normal(within, (2, 40)) / 2
        fit = rx.fit(rx.add_intercept(x), x + e)
        wald = rx.wald_test(fit, [0, 1], value=1, covariance="CR1", groups=groups)
        return wald.pvalue, rx.wild_test(signs, fit, [0, 1], value=1, groups=groups, n_resamples=199).pvalue

    wald, by_signs = np.mean(
        np.array(rx.map_models(pvalues, jax.random.split(jax.random.key(0), 3000))) <= 0.05, axis=1
    )
    assert 0.04 < by_signs < 0.085 and wald > 0.1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rx.wald_test(FIT, np.empty((0, 4))), ValueError, "empty"),
        (lambda: rx.wald_test(FIT, np.zeros(4)), ValueError, "empty"),
        (lambda: rx.wald_test(FIT, [0, 1, 0]), ValueError, "4 columns"),
        (lambda: rx.wald_test(FIT, R, value=[1, 2, 3]), ValueError, "`value`"),
        (lambda: rx.wald_test(FIT, "x1 = 0"), TypeError, "report.test"),
        (lambda: rx.wald_test(FIT, R, covariance="CR3", groups={"a": FIRM, "b": YEAR}), ValueError, "Two-way"),
        (lambda: rx.wald_test(FIT, R, covariance="CR1", groups=dict(enumerate([FIRM] * 3))), ValueError, "got 3"),
        (lambda: rx.wild_test(KEY, FIT, R, groups={"a": FIRM, "b": YEAR}), ValueError, "one set of labels"),
        (lambda: rx.wild_test(KEY, rx.glm(X, np.round(np.exp(Y / 4)), "poisson"), R), TypeError, "wald_test"),
    ],
)
def test_mistakes_say_what_to_do(call, error, message):
    with pytest.raises(error, match=message):
        call()
