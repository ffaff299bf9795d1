"""Groups of any kind, what rests on one of them, and predictions that the data cannot make."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_close, regression

import residax as rx
from residax import reference

X, Y = regression(n=40)
CODES, KEY = (
    np.random.default_rng(0).permutation(np.repeat(np.arange(12), [1, 2, 3, 9] + [3] * 7 + [4])),
    jax.random.key(0),
)
FIT = rx.fit(X, Y)


def coef(fit):
    return fit.coef


@pytest.mark.parametrize(
    "labels",
    [
        CODES * 10 - 35,
        CODES / 4,
        CODES.astype(object),
        pd.Series(CODES, dtype="Int64"),
        [f"school {code:02}" for code in CODES],
        pd.Categorical([f"{code:02}" for code in CODES]),
        np.datetime64("2020-01-01") + CODES,
    ],
)
def test_labels_of_any_kind_go_in_sorted_order(labels):
    assert_close(rx.group_influence(FIT, labels), reference.group_influence(reference.fit(X, Y), CODES))


@pytest.mark.slow
def test_groups_of_one_case_are_cases():
    each = np.arange(40)
    assert_close(rx.robust_covariance(FIT, "CR0", groups=each), rx.robust_covariance(FIT, "HC0"))
    assert_close(rx.robust_covariance(FIT, "HAC", lags=0), rx.robust_covariance(FIT, "HC0"))
    assert_close(rx.robust_covariance(FIT, "CR3", groups=each), rx.robust_covariance(FIT, "HC3") * 39 / 40)
    assert_close(rx.group_influence(FIT, each).cooks_distance, rx.cooks_distance(FIT))
    for method in ("case", "wild"):
        grouped, plain = (rx.bootstrap(KEY, FIT, coef, n_resamples=20, method=method, groups=g) for g in (each, None))
        assert_close(grouped, plain)


@pytest.mark.parametrize("kind", ["CR0", "CR1", "CR3"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_coefficient_that_rests_on_one_group_has_no_standard_error(kind, dtype):
    design = np.c_[X, CODES[:, None] == np.arange(1, 12)]
    treated, fixed = np.r_[[True] * 4, np.arange(1, 12) == 3], np.ones(15, bool)
    for columns, defined in ((treated, [0, 1, 2, 3]), (fixed, [1, 2, 3])):
        table = rx.coefficient_table(rx.fit(design, Y, columns=columns, dtype=dtype), covariance=kind, groups=CODES)
        assert np.flatnonzero(np.isfinite(table.pvalue)).tolist() == defined
        expected = reference.coefficient_table(reference.fit(design, Y, columns=columns), covariance=kind, groups=CODES)
        assert_close(table.stderr, expected.stderr, 1e-9 if dtype == "float64" else 1e-3)


def test_missing_labels_and_a_single_group():
    gappy = np.where(np.arange(40) == 7, np.nan, CODES)
    for labels in (gappy, [np.nan if np.isnan(g) else str(g) for g in gappy], pd.array(gappy, "Int64")):
        with pytest.raises(ValueError, match="no label for 1 of the rows in use, first at position 7"):
            rx.robust_covariance(FIT, "CR1", groups=labels)
    assert np.isnan(jax.jit(lambda labels: rx.robust_covariance(FIT, "CR1", groups=labels))(gappy)).all()
    without = rx.fit(X, Y, mask=np.arange(40) != 7)
    assert_close(*(rx.robust_covariance(without, "CR1", groups=labels) for labels in (gappy, CODES)))
    with pytest.raises(ValueError, match="at least two"):
        rx.robust_covariance(FIT, "CR1", groups=np.zeros(40))
    assert np.isnan(rx.robust_covariance(rx.fit(X, Y, mask=CODES == 3), "CR0", groups=CODES)).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rx.robust_covariance(FIT, "CR3"), ValueError, "`groups`"),
        (lambda: rx.robust_covariance(FIT, groups=CODES), ValueError, "CR3"),
        (lambda: rx.coefficient_table(FIT, groups=CODES), ValueError, 'covariance="CR0"'),
        (lambda: rx.coefficient_table(FIT, covariance="HAC"), ValueError, "`lags`"),
        (lambda: rx.robust_covariance(FIT, "HAC", lags=40), ValueError, "from 0 to 39"),
        (lambda: rx.group_influence(FIT, CODES, n_groups=5), ValueError, "at least 12"),
        (lambda: jax.jit(rx.group_influence)(FIT, CODES), TypeError, "n_groups="),
        (lambda: rx.bootstrap(KEY, FIT, coef, method="residual", groups=CODES), ValueError, '"case" or "wild"'),
    ],
)
def test_mistakes_say_what_to_do(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_case_resample_is_made_of_whole_groups():
    mask = np.arange(40) != np.flatnonzero(CODES == 3)[0]
    fit = rx.fit(np.c_[X, CODES], Y, mask=mask, columns=np.arange(5) < 4)
    result = rx.bootstrap(KEY, fit, lambda fit: (fit.X, fit.y, fit.mask, fit.sigma), n_resamples=30, groups=CODES)
    sizes = np.bincount(CODES[mask])
    for design, y, used, sigma in zip(*result.replicates, strict=True):
        times = np.bincount(design[used, 4].astype(int), minlength=12) / sizes
        assert times.sum() == 12 and not (times % 1).any()
        rows = np.repeat(np.flatnonzero(mask), times.astype(int)[CODES[mask]])
        assert_close(np.sort(y[used]), np.sort(Y[rows]))
        assert_close(sigma, reference.fit(X[rows], Y[rows]).sigma)


def test_a_wild_resample_gives_a_group_one_sign_and_bca_leaves_out_groups():
    result = rx.bootstrap(KEY, FIT, lambda fit: (fit.y, fit.coef), n_resamples=30, method="wild", groups=CODES)
    signs = np.sign((result.replicates[0] - FIT.fitted) / FIT.residuals)
    assert_close(signs, signs[:, np.unique(CODES, return_index=True)[1]][:, CODES])
    assert len(np.unique(signs, axis=0)) > 25
    changes = rx.group_influence(FIT, CODES).dfbeta
    changes -= changes.mean(axis=0)
    assert_close(result.acceleration[1], (changes**3).sum(0) / 6 / (changes**2).sum(0) ** 1.5)
    with pytest.warns(UserWarning, match=r"positions \[4\] rest on one group"):
        rx.bootstrap(KEY, rx.fit(np.c_[X, CODES == 3], Y), coef, n_resamples=30, method="wild", groups=CODES)


def test_hidden_extrapolation_whatever_the_weights():
    design = np.c_[X[:, :2], X[:, 1] + 0.1 * X[:, 2]]
    new = np.r_[design, [[1, 1, -1], [1, np.nan, 0]]]
    result = rx.predict(rx.fit(design, Y, weights=np.geomspace(0.01, 100, 40)), new)
    assert np.flatnonzero(result.extrapolates).tolist() == [40]
    assert np.flatnonzero(np.isnan(result.mean)).tolist() == [41]


def test_a_row_that_breaks_a_dependency_has_no_prediction():
    design = np.c_[X, X[:, 1] - X[:, 2] + 1e6]
    result = rx.predict(rx.fit(design, Y), np.r_[design, design[:1] + np.array([0, 0, 0, 0, 1])])
    assert_close(result.mean, np.r_[FIT.fitted, np.nan])
    assert np.flatnonzero(result.extrapolates).tolist() == [40]


def test_labels_of_equal_groups_still_describe_a_resample():
    labels = np.tile(np.arange(10), 4)
    fit = rx.fit(np.c_[X[:, :3], labels], Y)
    drawn = rx.bootstrap(KEY, fit, lambda fit: fit.X[:, 3], n_resamples=9, groups=labels).replicates
    np.testing.assert_array_equal(drawn, np.tile(drawn[:, :10], 4))


@pytest.mark.filterwarnings("ignore:The coefficients at positions", "ignore:9 resamples lost rank")
def test_a_wild_bootstrap_with_one_group_in_use_gives_no_number():
    fit = rx.fit(X, Y, mask=CODES == 3)
    assert np.isnan(rx.bootstrap(KEY, fit, coef, n_resamples=9, method="wild", groups=CODES).replicates).all()
