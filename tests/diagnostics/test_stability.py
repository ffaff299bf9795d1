"""Recursive residuals and the test of a break: against R, on hard series, and their tail against a simulation."""

import json
import pathlib

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close, regression, savings

import residax as rx
from residax import reference
from residax.numerics.suprema import sup_chi2_log_sf
from residax.reference._stability import log_chance_of_passing

R = json.loads(pathlib.Path(__file__).with_name("r_breaks.json").read_text(encoding="utf-8"))["values"]
NILE, N = rx.datasets.load("nile"), 60
tail = jax.jit(sup_chi2_log_sf)


@pytest.mark.parametrize("library", [rx, reference], ids=["kernel", "reference"])
@pytest.mark.parametrize("name", R)
def test_they_are_strucchanges(library, name):
    X, y = (reference.add_intercept(NILE["year"]), NILE["flow"]) if name == "nile" else savings()
    fit, pinned = library.fit(X, y), {key: np.squeeze(values) for key, values in R[name].items()}
    residuals, test = library.recursive_residuals(fit), library.break_test(fit, 0.3 if name == "trimmed" else 0.15)
    assert_close(residuals, np.append(np.full(X.shape[1], np.nan), pinned["residuals"]), 1e-7)
    assert test.statistic == pytest.approx(pinned["statistic"]) and test.case == pinned["case"]
    # R has Hansen's curve through simulated maxima, which lie below the limit's. Its far tail is an extrapolation.
    assert 1 < test.pvalue / pinned["pvalue"] < (2 if name == "nile" else 1.15)


def series(trouble):
    (X, y), t = regression(3, N), np.arange(N)
    match trouble:
        case "a level that comes late":
            X[:, 3] = t >= 40
        case "collinear at first":
            X[:25, 3] = X[:25, 1] - 2 * X[:25, 2]
        case "no first level at first":
            X[:, 2], X[:, 3] = (t % 2 == 0) & (t < 50), (t % 2 == 1) & (t < 50)
        case "gross response":
            y[45] = 1e9
        case "remote row":
            X[30, 1] = 1e7
    return X, y


@pytest.mark.parametrize(
    "trouble",
    ["a level that comes late", "collinear at first", "no first level at first", "gross response", "remote row"],
)
def test_hard_series(trouble):
    fit, wanted = rx.fit(*series(trouble)), reference.fit(*series(trouble))
    residuals = rx.recursive_residuals(fit)
    np.testing.assert_allclose(residuals, reference.recursive_residuals(wanted), 1e-7)
    assert np.isnan(residuals).sum() == fit.rank
    assert np.nansum(residuals**2) == pytest.approx(fit.sigma**2 * fit.df_resid)
    assert_close(rx.break_test(fit), reference.break_test(wanted), 1e-7, skip=["pvalue", "log_pvalue"])


def test_units_and_origins_change_nothing():
    (X, y), t = series("none"), np.arange(N)
    X[:, 3] = t
    wanted = rx.recursive_residuals(rx.fit(X, y))
    assert_close(rx.recursive_residuals(rx.fit(X + np.array([0, 0, 0, 1.7e9]), y)), wanted, 1e-11)
    assert_close(rx.recursive_residuals(rx.fit(X * [1, 1e160, 1e-160, 1], y)), wanted)
    assert_close(rx.recursive_residuals(rx.fit(X, y + X @ [5, -3, 2, 1])), wanted)
    for scale in (1e200, 1e-200):  # whose squares overflow and underflow
        assert_close(rx.recursive_residuals(rx.fit(X, y * scale)), wanted * scale)


def test_a_long_cubic_trend_is_predicted_from_its_fifth_row_on():
    t, y = np.arange(20_000.0), np.random.default_rng(0).normal(size=20_000)
    found = rx.recursive_residuals(rx.fit(t[:, None] ** np.arange(4), y))
    assert_close(found[:12], reference.recursive_residuals(reference.fit(t[:12, None] ** np.arange(4), y[:12])))


def test_a_masked_row_is_a_deleted_row():
    (X, y), keep = series("none"), ~np.isin(np.arange(N), [0, 11, 12, N - 1])
    masked, deleted = rx.break_test(rx.fit(X, y, mask=keep)), rx.break_test(rx.fit(X[keep], y[keep]))
    assert_close(masked, deleted.replace(case=np.flatnonzero(keep)[deleted.case]))


@pytest.mark.parametrize("df", [1, 3, 40])
@pytest.mark.parametrize("length", [0, 0.1, 3.5, 9])
def test_the_tail_has_three_digits_everywhere(df, length):
    for level in stats.chi2.isf([0.99, 0.5, 0.05, 1e-4, 1e-12, 1e-100], df):
        wanted = min(log_chance_of_passing(level, df, length), 0)
        assert tail(level, df, float(length)) == pytest.approx(wanted, abs=1e-3)


def test_the_tail_is_that_of_a_brownian_bridge():
    """Between two points of the grid the path goes higher, by Siegmund's 0.583 of a step's deviation."""
    rng, steps, length = np.random.default_rng(0), 400, 2 * np.log(0.85 / 0.15)
    r, position, highest = np.exp(-length / steps / 2), rng.normal(size=(2, 20_000)), 0
    for _ in range(steps):
        position = r * position + np.sqrt(1 - r * r) * rng.normal(size=position.shape)
        highest = np.maximum(highest, np.linalg.norm(position, axis=0))
    for level in (5.0, 8.0, 12.0):
        share = np.mean(highest + 0.583 * np.sqrt(length / steps) > level**0.5)
        assert np.exp(tail(level, 2, length)) == pytest.approx(share, abs=4 * np.sqrt(share / 20_000))


@pytest.mark.parametrize("trim", [0, 0.5, -0.1, 15, "a"])
def test_a_bad_trim_is_refused(trim):
    with pytest.raises(ValueError, match=r"between 0 and 0\.5"):
        rx.break_test(rx.fit(*savings()), trim)
