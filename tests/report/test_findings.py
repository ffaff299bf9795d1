"""A planted fault is named, and a correct model is left in peace."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_close, regression

import residax as rx
from residax import reference

X, y = regression(n=120)
NOISE, ROWS = y - X @ np.linspace(1, 2, 4), np.arange(120)
ANSCOMBE = rx.datasets.load("anscombe")


def kinds(report):
    return [finding.kind for finding in report.findings]


@pytest.mark.parametrize(
    ("design", "response", "kind", "evidence", "cases"),
    [
        (X, y + X[:, 2] ** 2, "curvature", "against x2", ()),
        (X, y - NOISE + NOISE * np.exp(X[:, 3] / 2), "variance", "values of x3", ()),
        (X, y - NOISE + np.abs(NOISE), "normality", "skewed to the right", ()),
        (X, y + 2 * np.sin(ROWS / 5), "autocorrelation", "too small", ()),
        (X, y + 7 * (ROWS == 9), "outlier", "Case 9 is an outlier", (9,)),
        (X, y + 1e9 * (ROWS == 9) + 9 * (ROWS == 40), "outlier", "Cases 9 and 40", (9, 40)),
        (X + 12 * np.outer(ROWS == 3, [0, 1, 0, 0]), y, "influence", "coefficient of x1", (3,)),
        (np.c_[X[:, :3], ROWS == 7], y, "leverage", "leverage 1", (7,)),
        (np.c_[X[:, :3], X[:, 1] + X[:, 3] / 10], y, "collinearity", "VIF", ()),
        (np.c_[X[:, :3], X[:, 1] - X[:, 2]], y, "collinearity", "x3 is an exact combination of x1 and x2", ()),
        (np.where(np.outer(ROWS % 40 == 4, [0, 1, 0, 0]), -999, X), y, "leverage", "mask each other", (4, 44, 84)),
        (np.c_[X[:, :3], ROWS < 2], y + 20 * (ROWS == 0), "outlier", "x3 can no longer be estimated", (0, 1)),
        (X, y - NOISE, "data", "fitted exactly", ()),
        (X, 0 * y + 3, "data", "is constant", ()),
        (X[:5], y[:5], "data", "too few", ()),
        (X[:2], y[:2], "data", "too few", ()),
        (X, y + 1e13, "data", "three correct digits", ()),
    ],
)
def test_a_planted_fault_is_found(design, response, kind, evidence, cases):
    report = rx.diagnose(design, response)
    finding = next(finding for finding in report.findings if finding.kind == kind)
    assert evidence in finding.message and sorted(finding.cases) == list(cases)
    assert "nan" not in str(report).split()


def test_one_outlier_is_not_also_blamed_on_the_model():
    report = rx.diagnose(X, y + 15 * (ROWS == 9))
    assert rx.shapiro_wilk(report.fit).pvalue < 1e-6
    assert kinds(report) == ["outlier", "influence"]


def test_anscombes_quartet():
    found = [kinds(rx.diagnose(f"y{i} ~ x{i}", ANSCOMBE)) for i in (1, 2, 3, 4)]
    assert found == [[], ["curvature"], ["outlier", "influence"], ["leverage"]]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "predictors"), [(7, "lognormal"), (12, "normal"), (30, "lognormal"), (250, "normal")])
def test_few_correct_models_fail_a_check(n, predictors):
    rng, alarms = np.random.default_rng(n), []
    for _ in range(300):
        design = np.c_[np.ones(n), getattr(rng, predictors)(size=(n, 3))]
        found = kinds(rx.diagnose(design, design.sum(1) + rng.normal(size=n)))
        alarms.append(bool(set(found) - {"leverage"}))  # which is a fact of the design, and no test
    assert np.mean(alarms) <= 0.15


def test_a_variable_and_its_square_are_not_called_collinear():
    data = {"x": 10 + X[:, 1], "z": X[:, 2], "y": y - X[:, 3] * 2}
    assert "collinearity" not in kinds(rx.diagnose("y ~ x + I(x**2) + z", data))
    assert "collinearity" in kinds(rx.diagnose("y ~ x * z", data | {"z": data["x"] + data["z"] / 50}))


def test_the_size_of_unequal_variance_between_weighted_groups():
    group, weights = ROWS >= 100, 1 + ROWS % 7 / 7
    report = rx.diagnose(np.c_[X[:, 0], group], group + NOISE * (1 + 2 * group) / np.sqrt(weights), weights=weights)
    spread = float(re.search(r"spread (\S+) times", " ".join(map(str, report.findings)))[1])
    assert 2 < spread < 4.5


def test_a_slight_departure_in_a_large_sample_is_in_the_tests_and_is_no_finding():
    design, response = regression(n=30_000, p=2)
    report = rx.diagnose(design, response + 0.03 * design[:, 1] ** 2)
    assert not report.findings and report.tests["pvalue"][list(report.tests["test"]).index("curvature[x1]")] < 1e-6


def test_data_sets_of_different_lengths_share_their_programs():
    rx.diagnose(X, y).cases  # noqa: B018
    compiled = []

    def listen(event, _, **details):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for n in range(20, 120, 9):
            assert len(rx.diagnose(X[:n], y[:n]).cases["leverage"]) == n
        assert not compiled
        jax.jit(lambda x: x + 1)(1)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_tables_hold_the_references_numbers():
    report, fit = rx.diagnose(X, y, weights=1 + ROWS, rules="fox"), reference.fit(X, y, weights=1.0 + ROWS)
    assert_close(report.cases["dfbetas[x2]"], reference.dfbetas(fit)[:, 2])
    assert_close(report.cases["flagged"], reference.flag(fit, "fox").any)
    assert_close(report.coefficients["upper"], reference.coefficient_table(fit).upper)
    assert_close(report.collinearity["gvif"], reference.vif(fit)[1:])
    pvalues = dict(zip(report.tests["test"], report.tests["pvalue"], strict=True))
    assert_close(pvalues["reset_test"], reference.reset_test(fit).pvalue)
    assert_close(pvalues["outlier_test (Bonferroni)"], reference.outlier_test(fit).pvalue_bonferroni.min())
    assert_close(rx.cooks_distance(report.fit), reference.cooks_distance(fit))


@pytest.mark.parametrize(
    ("index", "cases", "rows"),
    [
        (None, [3, 5], [3, 5]),
        (None, np.int64(3), [3]),
        (None, ROWS < 2, [0, 1]),
        ([f"r{i}" for i in ROWS], "r7", [7]),
        (ROWS[::-1], (0, 1), [118, 119]),
        (ROWS // 2, [4], [8, 9]),
        (pd.MultiIndex.from_product([range(60), ["a", "b"]]), (1, "b"), [3]),
        (pd.date_range("2020", periods=120), pd.Timestamp("2020-01-03"), [2]),
    ],
)
def test_without_refits_by_label(index, cases, rows):
    report = rx.diagnose(pd.DataFrame(X, index), y).without(cases)
    expected = reference.fit(np.delete(X, rows, 0), np.delete(y, rows)).coef
    assert_close(report.comparison["coef_without"].to_numpy(), expected)
    assert_close(report.comparison["coef_with"].to_numpy(), reference.fit(X, y).coef)
    assert f"{expected[1]:.4g}" in str(report) and np.isnan(report.cases["leverage"].iloc[rows]).all()


@pytest.mark.parametrize(("lone", "lost"), [("a", [0, 2, 3]), ("d", [3])])
def test_without_a_whole_level_passes_off_no_other_contrast(lone, lost):
    data = {"y": y, "x": X[:, 1], "g": np.where(ROWS == 0, lone, np.where(ROWS % 2, "b", "c"))}
    report = rx.diagnose("y ~ x + g", data).without([0])
    for column in (report.comparison["coef_without"], report.coefficients["pvalue"]):
        assert list(np.flatnonzero(np.isnan(column))) == lost
    assert_close(report.comparison["coef_without"][1], report.comparison["coef_with"][1])
    assert "collinearity" not in kinds(report) and "cannot be estimated" in str(report.findings)


def test_robust_errors_that_are_undefined_are_not_compared():
    design = np.c_[np.ones(120), (ROWS > 0) & (ROWS < 60), ROWS >= 60]  # every coefficient rests on case 0
    report = rx.diagnose(design, np.where(ROWS < 60, NOISE, 9 + 3 * NOISE))
    finding = next(finding for finding in report.findings if finding.kind == "variance")
    assert "Robust standard errors differ" not in finding.message


def test_a_finding_has_positions_for_the_functions_of_a_fit():
    finding = rx.diagnose(pd.DataFrame(X, ROWS + 10), y + 9 * (ROWS == 9)).findings[0]
    assert (finding.cases, finding.positions) == ((19,), (9,))


def test_a_square_is_advised_as_a_formula_needs_it():
    for idle in ("x2**2", "x2 ^ 2"):
        report = rx.diagnose(f"y2 ~ x2 + {idle}", ANSCOMBE)
        assert "adds nothing" in report.findings[0].message and "I(x2**2)" in report.remedies[0].code
    assert "adds nothing" not in str(rx.diagnose("y2 ~ x2 + I(x2**2)", ANSCOMBE))


def test_without_names_an_unknown_label():
    report = rx.diagnose("sr ~ pop15 + pop75 + dpi", rx.datasets.load("savings"), labels="country")
    with pytest.raises(ValueError, match="Did you mean 'Libya'"):
        report.without("Lybia")


def test_without_refuses_booleans_that_do_not_line_up_with_the_rows():
    report = rx.diagnose(pd.DataFrame(X), y)
    for flags in ([True, False], pd.Series(ROWS < 2)[::-1]):
        with pytest.raises(ValueError, match="ooleans"):
            report.without(flags)


def test_the_advice_for_a_repeated_label_goes_by_position():
    report = rx.diagnose(pd.DataFrame(X, ROWS // 2), y + 9 * (ROWS == 9))
    assert "4 (row 9)" in report.findings[0].message and list(ROWS[~report.remedies[0].apply().fit.mask]) == [9]
