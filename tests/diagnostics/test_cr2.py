"""CR2 errors give clubSandwich's values, and the reference's by each way of solving for a group. See r_cr2.R."""

import json
import pathlib

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close, regression

import residax as rx
from residax import reference

R = json.loads(pathlib.Path(__file__).with_name("r_cr2.json").read_text(encoding="utf-8"))["values"]
DATA = {name: np.array(values, float) for name, values in R.pop("data").items()}
X, Y, ROW = np.c_[DATA["x"], DATA["z"], np.ones(60)], DATA["y"], np.arange(60)
PANEL = {"absorb": {name: DATA[name] for name in ("firm", "year")}}
MODELS = {
    "plain": ({}, "state"),
    "weighted": ({"weights": DATA["w"]}, "state"),
    "many groups": ({}, "firm"),
    "nested effects": (PANEL, "state"),
    "split effects": (PANEL, "shift"),
}


def numbers(library, fit, groups):
    table = library.coefficient_table(fit, covariance="CR2", groups=groups)
    joint = library.wald_test(fit, np.eye(len(fit.coef))[:2], covariance="CR2", groups=groups)
    found = {name: getattr(table, name)[:2] for name in ("stderr", "df", "pvalue")}
    return found | {"joint": np.array([joint.statistic, joint.df_denominator, joint.pvalue])}


@pytest.mark.parametrize("model", [m if m == "plain" else pytest.param(m, marks=pytest.mark.slow) for m in MODELS])
def test_it_equals_clubsandwich(model):
    options, groups = MODELS[model]
    wanted = {name: np.array(values) for name, values in R[model].items()}
    assert_close(numbers(rx, rx.fit(X, Y, **options), DATA[groups]), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("absorb", [None, "nested", "split"])
def test_small_groups_of_a_wide_design_beside_large_ones(absorb):
    X, y = regression(n=100, p=18)
    groups = np.repeat(np.arange(20), [28, 22, 10, 6, 4, *[2] * 15])
    options = {"weights": np.linspace(0, 3, 100)}
    options["absorb"] = {None: None, "nested": groups, "split": np.arange(100) % 13}[absorb]
    found, wanted = (numbers(library, library.fit(X[:, 1:], y, **options), groups) for library in (rx, reference))
    assert_close(found, wanted)


@pytest.mark.parametrize("size", [1e2, 1e4])
def test_a_remote_row_costs_the_df_no_digits_that_the_errors_keep(size):
    design = X + size * np.outer(ROW == 3, [1, 0, 0])
    assert_close(*(numbers(library, library.fit(design, Y), DATA["firm"]) for library in (rx, reference)), 1e-7)


def test_a_coefficient_that_rests_on_one_group_has_no_error_and_harms_no_other():
    design = np.c_[X[:, 0], DATA["state"] == 2, X[:, 2]]
    found, wanted = (numbers(library, library.fit(design, Y), DATA["state"]) for library in (rx, reference))
    assert np.isfinite(found["df"][0]) and np.isnan([found["stderr"][1], found["df"][1], *found["joint"]]).all()
    assert_close(found, wanted)


@pytest.mark.slow
def test_with_a_group_for_each_case_it_is_hc2():
    fit = rx.glm(X, Y > 0, "binomial")
    assert_close(rx.robust_covariance(fit, "CR2", groups=ROW), rx.robust_covariance(fit, covariance="HC2"))


def test_equal_groups_with_only_a_mean_have_the_usual_t():
    means = Y.reshape(6, 10).mean(axis=1)
    table = rx.coefficient_table(rx.fit(X[:, 2:], Y), covariance="CR2", groups=ROW // 10)
    assert_close(np.r_[table.df, table.pvalue], np.r_[5, stats.ttest_1samp(means, 0).pvalue])


@pytest.mark.slow
def test_reports_and_scans_have_the_df_of_each_contrast():
    report, wanted = rx.diagnose("y ~ x + z", DATA, groups="state", covariance="CR2", focus="x"), R["plain"]
    assert_close(report.coefficients["df"][1:], np.array(wanted["df"]))
    assert_close(report.test("x, z").pvalue, np.array(wanted["joint"][2]))
    assert "CR2 errors in 8 groups" in str(report)
    moved = reference.fit(X - [2, 3, 0], Y)
    limit = reference.coefficient_table(moved, covariance="CR2", groups=DATA["state"]).upper[2:]
    assert_close(report.predict({"x": [2], "z": [3]})["upper"], limit)
    table = rx.scan("y ~ x", DATA, candidates=X[:, 1:2], groups="state", covariance="CR2")
    rests = (reference.fit(X, Y, mask=DATA["state"] != state) for state in range(1, 9))
    worst = max(reference.coefficient_table(fit, covariance="CR2", groups=DATA["state"]).pvalue[1] for fit in rests)
    assert_close(np.r_[table["pvalue"], table["deleted_pvalue"]], np.r_[wanted["pvalue"][1], worst])


def shapes(n, p, **options):
    return jax.eval_shape(
        lambda X, y: rx.fit(X, y, **options), *(jax.ShapeDtypeStruct(s, float) for s in ((n, p), (n,)))
    )


@pytest.mark.slow
@pytest.mark.parametrize("split", [False, True])
def test_memory_grows_with_the_rows(split):
    n = 400_000
    fit = shapes(n, 4, absorb=np.arange(n) % 1000 if split else None)
    table = jax.jit(lambda fit: rx.coefficient_table(fit, covariance="CR2", groups=np.arange(n) * 4 // n))
    assert table.lower(fit).compile().memory_analysis().temp_size_in_bytes < 30 * n * 4 * 8


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="Two-way"):
        rx.coefficient_table(rx.fit(X, Y), covariance="CR2", groups=PANEL["absorb"])
    with pytest.raises(TypeError, match="one of them"):
        rx.robust_covariance(rx.fit(X, Y), "HC3", covariance="CR2")
    row = np.arange(100_000)
    fit = shapes(len(row), 2, absorb={"worker": row // 5, "firm": row % 4999})
    with pytest.raises(ValueError, match="too long"):
        jax.eval_shape(lambda fit: rx.coefficient_table(fit, covariance="CR2", groups=row // 1000), fit)
