"""Reports of panels, their tests by name, and their predictions."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import assert_close

import residax as rx
from residax import reference
from residax.advice import panels
from residax.advice.shared.fitting import fit_model
from residax.formulas.building import from_formula


def panel(seed=0, firms=30, years=6, rho=0.0):
    rng, n = np.random.default_rng(seed), firms * years
    firm, year = np.repeat(np.arange(firms), years), np.tile(np.arange(years), firms)
    series = rng.normal(size=(2, firms, years))
    for t in range(1, years):
        series[..., t] += rho * series[..., t - 1]
    x, e = series.reshape(2, n)
    data = pd.DataFrame({"x": x + firm % 3, "z": rng.uniform(1, 9, n), "firm": firm, "year": 2000 + year})
    data = data.assign(g=rng.choice(list("abc"), n), state=firm // 5, y=data["x"] + rng.normal(size=firms)[firm] + e)
    return data.sample(frac=1, random_state=seed)


DATA = panel()


def kinds(report):
    return [finding.kind for finding in report.findings]


@pytest.mark.parametrize(
    ("absorbing", "dummies"),
    [
        ("y ~ x + g | firm + year", "y ~ x + g + C(firm) + C(year)"),
        ("y ~ 0 + x + g | C(year) + state:year", "y ~ x + g + C(state):C(year)"),
        ("y ~ . - z - state | firm^I(year > 2002)", "y ~ x + g + C(firm):C(year > 2002)"),
    ],
)
def test_a_bar_is_the_same_as_dummies(absorbing, dummies):
    data = DATA.assign(firm=DATA["firm"].mask(DATA.index == 4), state=DATA["state"].mask(DATA.index == 4))
    ours, theirs = rx.diagnose(absorbing, data), rx.diagnose(dummies, data)
    assert ours.coefficients.index.tolist() == ["x", "g[T.b]", "g[T.c]"] and ours.fit.nobs == 179
    assert_close(ours.coefficients.to_numpy(), theirs.coefficients.loc[ours.coefficients.index].to_numpy())
    assert_close(ours.cases["cooks_distance"].to_numpy(), theirs.cases["cooks_distance"].to_numpy())


def test_a_clean_panel_and_all_that_a_report_offers():
    report = rx.diagnose("y ~ x + z | firm + year", DATA, groups=["firm", "year"], focus="x")
    assert (
        not report.findings and "35 absorbed effects" in str(report) and "CR1 errors in 30 by 6 groups" in str(report)
    )
    assert "wild_test" in str(report) and "wild_test" not in str(report.refit(groups="firm"))
    slow = reference.fit(report.fit.X, report.fit.y, absorb=dict(DATA[["firm", "year"]]))
    expected = reference.coefficient_table(slow, covariance="CR1", groups=dict(DATA[["firm", "year"]]))
    assert_close(report.coefficients["pvalue"].to_numpy(), expected.pvalue)
    assert "durbin_watson" not in report.tests.index and len(report.sensitivity) > 1
    assert "Added-variable" in report.to_html()
    again = pickle.loads(pickle.dumps(report))
    assert str(again) == str(report)
    assert_close(again.predict(DATA[:3])["mean"].to_numpy(), report.fit.fitted[:3])


def test_faults_in_a_panel():
    gross = rx.diagnose("y ~ x + z | firm + year", DATA.assign(y=DATA["y"] + 90 * (DATA.index == 8)))
    assert gross.findings[0].cases == (8,) and not gross.remedies[0].apply().findings
    curved = rx.diagnose("y ~ x + z | firm + year", DATA.assign(y=DATA["y"] + (DATA["z"] - 5) ** 2 / 4))
    assert curved.remedies[0].code == 'report.refit("y ~ x + z + I(z**2) | firm + year")'
    wide = rx.diagnose("y ~ x + z | firm + year", DATA.assign(y=DATA["y"] + DATA["z"] * np.sin(DATA.index**2)))
    assert "variance" in kinds(wide)
    serial = rx.diagnose("y ~ x + z | firm + year", panel(rho=0.9))
    assert "dependence" in kinds(serial) and serial.remedies[0].code == 'report.refit(groups="firm")'
    luck = np.random.default_rng(0).normal(size=(6, 6))[DATA["state"], DATA["year"] - 2000]
    shared = rx.diagnose("y ~ x + z | firm + year", DATA.assign(y=DATA["y"] + luck))
    assert "in each year" in str(shared.findings) and shared.remedies[0].code == 'report.refit(groups="state")'
    fixed = rx.diagnose("y ~ x + state | firm", DATA)
    assert "state does not vary once the effects of firm are absorbed" in fixed.findings[0].message


@pytest.mark.parametrize("formula", ["y ~ x | firm", "y ~ x + C(firm)"])
def test_firms_of_one_row_are_one_line(formula):
    report = rx.diagnose(formula, DATA[(DATA["firm"] < 20) | (DATA["year"] == 2000)], groups="firm")
    assert kinds(report) == ["leverage"] and "10 levels of" in str(report) and "in 20 groups" in str(report)
    assert "leverage 1" not in str(report) and report.test("x").df_denominator == 19


def test_a_factor_with_many_levels_is_better_absorbed():
    report = rx.diagnose("y ~ x + C(firm)", panel(firms=100, years=2))
    code = report.findings[0].message.partition(": ")[2]
    assert code == 'report.refit("y ~ x | C(firm)")'
    assert_close(eval(code).fit.coef, report.fit.coef[1:2])


@pytest.mark.parametrize(
    ("terms", "advised"), [("x * C(firm)", False), ("C(firm) + x:factor(firm)", False), ("x * z + C(firm)", True)]
)
def test_a_factor_in_an_interaction_is_not_better_absorbed(terms, advised):
    model = fit_model(from_formula(f"y ~ {terms}", panel(firms=100, years=3), {}))
    assert any("Absorbing" in fault.advice for fault in panels.faults(model)) == advised


def test_a_report_says_why_a_variance_is_missing():
    copies = pd.concat([DATA[:12].assign(state=k) for k in range(9)], ignore_index=True)
    assert "only rounding error" in " ".join(map(str, rx.diagnose("y ~ x", copies, groups="state").findings))
    alone = DATA.assign(z=1.0 * (DATA["state"] == 2) * (DATA["year"] > 2002))
    assert "z rests on a single group" in str(rx.diagnose("y ~ x + z | firm + year", alone, groups="state"))
    crossed = DATA.assign(x=(-1) ** DATA["firm"])
    crossed["y"] = DATA["z"] + 20 * crossed["x"] * (-1) ** (DATA["state"] + DATA["year"])
    assert "two-way variance" in " ".join(map(str, rx.diagnose("y ~ x", crossed, groups=["state", "year"]).findings))


def test_hypotheses_by_name():
    report = rx.diagnose("y ~ x * z + I(z**2) + g", DATA, groups="firm")
    assert report.coefficients.index.tolist() == ["Intercept", "x", "z", "I(z ** 2)", "g[T.b]", "g[T.c]", "x:z"]
    rows = np.eye(7)
    for text, hypothesis, value in [
        ("x = 1, z == -1e-3", rows[1:3], [1, -1e-3]),
        ("x = z = 0, z", rows[1:3], 0),
        (["2 * (x - z / 4) + 1 = -x:z", "I(z**2)"], [2 * rows[1] - rows[2] / 2 + rows[6], rows[3]], [-1, 0]),
        ("g", rows[4:6], 0),
        ("g[T.b] = `g[T.c]`", rows[4] - rows[5], 0),
    ]:
        expected = rx.wald_test(report.fit, hypothesis, value=value, covariance="CR3", groups=DATA["firm"])
        assert_close(report.test(text), expected, label=str(text))
    for text, message in [
        (" , ", "empty"),
        ("xx = 0", "'xx', which has no coefficient. Did you mean 'x'"),
        ("g[T.a] = 0", r"'g\[T.a\]', which has no"),
        ("x * z = 0", "not linear"),
        ("x > 0", "equations"),
        ("x = ", "cannot be read"),
        ("x - x = 1", "no coefficient in it"),
        ("x = 0, x = 1", "contradict"),
        ("g = x", "different numbers of columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            report.test(text)
    with pytest.raises(ValueError, match="state has no estimate"):
        rx.diagnose("y ~ x + state | firm", DATA).test("state = 0")


@pytest.mark.slow
def test_an_event_study_is_tested_by_the_name_of_its_term():
    report = rx.diagnose("y ~ t:C(year) | firm + year", DATA.assign(t=DATA["firm"] % 2), groups="firm")
    assert "differences from that baseline" in str(report.findings[0]) and report.test("t:C(year)").df == 5


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 3) + scale(z) + relevel(factor(g), ref='b')",
        "ns(x, df=3) + bs(z, df=4)",
        "I(center(x)**2) + I(z > z.median()) + I((z - mean(z)) / sd(z)) + offset(log(z))",
        "C(g, contr.centered) * x + C(state)",
        "x + I(x * scaling) | firm + state:year",
    ],
)
def test_predictions_keep_what_the_formula_learnt(terms):
    scaling = 2.5  # noqa: F841
    data = DATA.assign(x=DATA["x"].mask(DATA.index == 3), y=DATA["y"].mask(DATA.index == 9))
    report, rows = rx.diagnose(f"y ~ {terms}", data), data.index[(data["g"] == "c") & (data["state"] == 4)]
    new = pd.concat([data.loc[[3]], data.loc[rows]]).drop(columns="y")
    for table in (report.predict(new), report.predict(pl.DataFrame(new.to_dict("list"))), report.predict(dict(new))):
        assert np.isnan(np.array(table["mean"])[0]) and not np.array(table["extrapolates"]).any()
        assert_close(np.array(table["mean"])[1:], report.cases.loc[rows, "fitted"].to_numpy())
    expected = report.fit.sigma * report.cases.loc[rows, "leverage"].to_numpy() ** 0.5
    assert_close(table["stderr"][1:], expected)


def test_predictions_at_new_pairs_of_levels_equal_the_dummies():
    data = DATA[(DATA["firm"] < 15) == (DATA["year"] < 2003)].query("index != 1")
    new = pd.DataFrame({"x": [0.5, 40, 1], "firm": [0.0, 20, 0], "year": [2001, 2004, 2004]})
    ours, theirs = (rx.diagnose(f, data).predict(new) for f in ("y ~ x | firm + year", "y ~ x + C(firm) + C(year)"))
    assert_close(ours.to_numpy(float), theirs.to_numpy(float))
    assert ours["extrapolates"].tolist() == [True, True, True] and ours["mean"].isna().tolist() == [False, False, True]


def test_predictions_use_the_reports_errors():
    report = rx.diagnose("I(y > 1) ~ x", DATA, family="binomial", groups="state")
    table, at = report.predict({"x": 0.0}, 0.95), report.coefficients.loc["Intercept"]
    assert_close(np.r_[table["lower"], table["upper"]], 1 / (1 + np.exp(-at[["lower", "upper"]].to_numpy(float))))
    arrays = rx.diagnose(rx.add_intercept(DATA["x"]), DATA["y"])
    assert_close(arrays.predict({"x1": [2.0]})["upper"], rx.predict(arrays.fit, [[1, 2]]).upper)


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("y ~ x + g", {"x": [1, 2], "g": ["a", "d"]}, "level 'd' of g"),
        ("y ~ x + C(state)", {"x": [1], "state": [2.5]}, r"level 2.5 of C\(state\)"),
        ("y ~ x | firm", {"x": [1], "firm": [77]}, "level '77' of firm"),
        ("y ~ x + z", {"x": [1]}, "no column 'z'"),
        ("y ~ x", {"x": ["one"]}, "now holds text"),
        ("y ~ I(x.rank())", {"x": [1]}, "depends on the other rows"),
        ("y ~ x.shift(-1)", {"x": [1, 2]}, "depends on the other rows"),
    ],
)
def test_what_cannot_be_predicted(formula, new, message):
    with pytest.raises(ValueError, match=message):
        rx.diagnose(formula, DATA).predict(new)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y > 1) ~ x | firm", {"family": "binomial"}, "Only a least-squares fit"),
        ("y ~ 1 | firm", {}, "nothing but absorbed effects"),
        ("y ~ x | firm[x]", {}, "Slopes that vary"),
        ("y ~ x | frim", {}, "Did you mean 'firm'"),
        ("y ~ x | ", {}, "A term is missing"),
        ("y ~ x", {"groups": ["firm", "year"], "covariance": "CR3"}, "Two-way"),
        ("y ~ x", {"groups": ["firm", "year", "state"]}, "got 3"),
    ],
)
def test_mistakes_say_what_to_do(formula, options, message):
    with pytest.raises(ValueError, match=message):
        rx.diagnose(formula, DATA, **options)


def test_scans_absorb():
    wide = DATA[["x", "z"]].assign(gappy=DATA["z"].mask(DATA["firm"] == 3) ** 2)
    ours, theirs = (rx.scan(f, DATA, candidates=wide) for f in ("y ~ 1 | firm", "y ~ C(firm)"))
    assert_close(ours.drop(columns="status").to_numpy(float), theirs.drop(columns="status").to_numpy(float))
    assert ours["status"].tolist() == [0, 0, rx.Status.MISSING_ROWS]
