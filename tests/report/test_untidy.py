"""Ordinary data that would get a plausible wrong number: mixed ids, slips of typing, panels, empty cells."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression
from support import assert_close

import residax as rx
from residax import reference
from residax.advice import additions, mean
from residax.report import storage

RNG, N = np.random.default_rng(0), 120
ROWS = np.arange(N)
x, z, e = RNG.normal(size=(3, N))
FIRM, YEAR = np.divmod(ROWS, 10)
PANEL = pd.DataFrame({"firm": FIRM, "year": 2000 + YEAR, "x": x, "z": z, "y": x + e})


def about(report, word, kind="data"):
    return " ".join(f.message for f in report.findings if f.kind == kind and word in f.message)


@pytest.mark.parametrize("spell", [(int, str), (float, str), (int, "{:03}".format), (int, "{:.1f}".format)])
def test_a_number_and_its_text_are_one_label(spell):
    mixed = pd.Series([spell[row % 2](firm) for row, firm in enumerate(FIRM)], dtype=object)
    fit = reference.fit(np.c_[np.ones(N), x], x + e)
    expected = reference.coefficient_table(fit, covariance="CR3", groups=FIRM).stderr
    for ids in (mixed, mixed.astype("category")):
        assert_close(
            rx.diagnose("y ~ x", PANEL.assign(firm=ids), groups="firm").coefficients["stderr"].to_numpy(), expected
        )
        assert rx.diagnose("y ~ x | firm", PANEL.assign(firm=ids)).fit.rank == 13
    assert_close(rx.coefficient_table(rx.fit(fit.X, fit.y), covariance="CR3", groups=mixed).stderr, expected)
    assert rx.diagnose("y ~ C(firm)", PANEL.assign(firm=mixed)).fit.rank == 12


@pytest.mark.parametrize("formula", ["y ~ arm", "y ~ x + x:C(arm)", "y ~ x | arm", "y ~ x"])
@pytest.mark.parametrize("slip", ["New Drug", "new  drug", "new drug\u00a0", "N/A", "-", "nan"])
def test_untidy_levels_are_pointed_out(formula, slip):
    data = PANEL.assign(arm=np.where(ROWS % 20 == 0, slip, np.array(["none", "new drug", "old"])[ROWS % 3]))
    report = rx.diagnose(formula, data, groups="arm" if formula == "y ~ x" else None)
    assert repr(slip) in about(report, "In ") == about(report.refit(weights=1 + ROWS % 2), "In ")


def test_tidy_levels_are_not():
    data = PANEL.assign(arm=np.array(["a", "A ", "b"])[ROWS % 3], test=np.array(["+", "-", "none"])[FIRM % 3])
    assert not about(rx.diagnose("y ~ test + C(arm.str.strip().str.lower())", data), "In ")
    with pytest.warns(UserWarning, match="In arm, 'a' and 'A ' differ only in case or spaces"):
        rx.scan("~ arm", data, responses=np.c_[e, z])


def test_a_report_names_the_event():
    data = PANEL.assign(state=np.where(x > e, "Ill", "cured"))
    report = rx.diagnose("state ~ x", data, family="binomial")
    assert "the event is state = 'cured'" in str(report) and report.fit.coef[1] < 0
    assert "the event is" in report.to_html() and "'cured'" in str(pickle.loads(pickle.dumps(report)).without(3))
    assert "= 'Ill'" in str(report.refit("relevel(state, 'cured') ~ x"))
    model = LogisticRegression(C=1e12, tol=1e-10).fit(data[["x"]], data["state"])
    assert "state = 'cured'" in str(rx.diagnose(model, data[["x"]], data["state"]))


BY_YEAR = PANEL.sort_values(["year", "firm"], ignore_index=True)


def previous(values):
    return np.r_[np.nan, values[:-1]]


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("y ~ lag(x) | firm + year", PANEL, {}),
        ("y ~ lag(x) | firm + year", BY_YEAR[BY_YEAR["firm"] < 4], {}),
        ("I(y.diff()) ~ I(x.diff())", PANEL, {}),
        ("y ~ x.shift(2) + C(firm)", pl.from_pandas(BY_YEAR), {}),
        ("y ~ previous(x)", PANEL.drop(columns="year"), {}),
        ("y ~ cumsum(x)", PANEL.set_index(["firm", "year"]), {}),
        ("y ~ I(x.rolling(3).mean())", BY_YEAR.assign(year=pd.to_datetime(BY_YEAR["year"], format="%Y")), {}),
        ("y ~ x | firm + year", BY_YEAR, {"covariance": "HAC"}),
        ("y ~ x", PANEL, {"covariance": "HAC"}),
        ("y ~ lag(x) | firm", PANEL.assign(reaction_time=z, firm=FIRM + 2000), {}),
        ("y ~ lag(x) | firm", BY_YEAR.drop(columns="year").set_axis(pd.date_range("2020", periods=N)), {}),
    ],
)
def test_what_crosses_from_one_firm_to_the_next_is_pointed_out(formula, data, options):
    assert ("HAC" if options else "lag") in about(rx.diagnose(formula, data, **options), "one firm to the next")


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("y ~ I(x.groupby(firm).shift()) | firm + year", BY_YEAR),
        ("y ~ center(x) + poly(z, 2) + x.rank() | firm", PANEL),
        ("y ~ lag(x) | firm", PANEL.assign(y=PANEL["y"].mask(YEAR == 0))),
        ("y ~ lag(x) | year + month", PANEL.drop(columns="firm").assign(year=1990 + ROWS // 12, month=ROWS % 12)),
        ("y ~ lag(x)", PANEL[["x", "y"]].assign(year=1990 + ROWS // 4, q=ROWS % 4, president=FIRM)),
        ("y ~ I(x.groupby(firm).shift())", PANEL.drop(columns="year").assign(spell=ROWS // 5)),
        ("y ~ lag(x) + regime", PANEL[["x", "y"]].assign(regime=np.where(ROWS < 50, "before", "after"))),
        ("y ~ lag(x) | firm", PANEL.drop(columns="year").set_axis(pd.date_range("2020", periods=N))),
    ],
)
def test_what_does_not_cross_is_not(formula, data):
    assert not about(rx.diagnose(formula, data), "to the next")


@pytest.mark.parametrize("formula", ["y ~ age + x | firm + year", "y ~ age + x + C(firm) + C(year)"])
def test_a_column_that_the_effects_explain_but_for_rounding(formula):
    age = YEAR + np.random.default_rng(1).uniform(20, 60, 12)[FIRM] + 0.37 * np.sin(YEAR)
    for rounded in (age.astype("float32"), age.round(3), (age + 3e5).astype("float32")):
        assert "explain age almost" in about(rx.diagnose(formula, PANEL.assign(age=rounded)), "age", "collinearity")
    assert not about(rx.diagnose(formula, PANEL.assign(age=(age + z).astype("float32"))), "almost", "collinearity")
    assert not about(rx.diagnose(formula, PANEL.assign(age=1e4 * age + z, y=z + e)), "almost", "collinearity")
    single, curved = PANEL.assign(age=age.astype("float32")), formula.replace("age", "center(age) + I(center(age)^2)")
    assert "center(age) almost" in about(rx.diagnose(curved, single), "age", "collinearity")
    with pytest.warns(UserWarning, match="In 1 model, the fixed effects"):
        rx.scan(formula.replace("age + ", ""), PANEL, candidates=single[["age", "z"]])


@pytest.mark.parametrize("shape", [np.exp, lambda u: np.exp(1.5 * np.log(u + 0.2))])
def test_prediction_limits_follow_estimated_weights(shape):
    rng = np.random.default_rng(1)
    u = rng.uniform(0, 3, 6000)
    data = pd.DataFrame({"u": u, "y": 2 * u + shape(u) * rng.normal(size=6000)})
    report, new = rx.diagnose("y ~ u", data[:1000]).refit(weights="empirical"), data[1000:]
    found = report.predict(new)
    inside = (found["prediction_lower"] < new["y"]) & (new["y"] < found["prediction_upper"])
    assert inside.groupby(new["u"] // 1).mean().between(0.88, 0.99).all()

    fitted, fit = report.predict(data[:5]), report.fit
    margins = stats.t.ppf(0.975, 998) * np.sqrt(fit.sigma**2 / fit.weights[:5] + fitted["stderr"] ** 2)
    assert_close((fitted["prediction_upper"] - fitted["mean"]).to_numpy(), margins.to_numpy())
    restore, (_, problem, *rest) = report.__reduce__()
    del problem["variance"]
    assert_close(restore(6, problem, *rest).predict(data[:5]).to_numpy(float), fitted.to_numpy(float))
    assert storage.restored(problem).variance is None


def test_predict_keeps_labels_beside_a_single_value():
    report, new = rx.diagnose("y ~ x + z + year", PANEL), PANEL[5:8]
    found = report.predict({"x": new["x"], "z": [0.5], "year": 2001})
    assert_close(found["mean"], report.predict(new.assign(z=0.5, year=2001))["mean"].to_numpy())
    with pytest.raises(ValueError, match="other row labels"):
        report.predict({"x": new["x"], "z": new["z"][::-1], "year": 2001})


CELLS = PANEL.assign(g=np.array(list("abc"))[ROWS % 3], h=np.array(list("pqr"))[FIRM % 3], k=np.round(np.exp(e / 2)))
CELLS = CELLS[(CELLS["g"] != "a") | (CELLS["h"] != "r")].assign(cell=lambda d: d["g"] + d["h"])


@pytest.mark.parametrize(
    ("response", "bar", "options"),
    [("y", "", {}), ("y", "", {"groups": "year"}), ("y", " | I(year % 4)", {}), ("k", "", {"family": "poisson"})],
)
def test_only_what_is_estimable_is_tested_beside_an_empty_cell(response, bar, options):
    crossed, by_cell = (rx.diagnose(f"{response} ~ {terms}{bar}", CELLS, **options) for terms in ("g * h", "cell"))
    assert_close(
        crossed.test("g[T.c] + g[T.c]:h[T.r] = g[T.b] + g[T.b]:h[T.r]"), by_cell.test("cell[T.cr] = cell[T.br]"), 1e-7
    )
    for hypothesis in ("h[T.r]", "g[T.b]:h[T.r] = 0", "h[T.r] + g[T.b]:h[T.r] = g[T.c]:h[T.r]"):
        with pytest.raises(ValueError, match="not estimable"):
            crossed.test(hypothesis)
    assert crossed.test("g:h").df == 3 and crossed.test("h").df == 1
    if not options:
        added = rx.compare(rx.diagnose(f"y ~ g + h{bar}", CELLS).fit, crossed.fit)
        assert_close(crossed.test("h:g").pvalue, added.pvalue)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e8, 0), (1e-8, 0), (1, 1e6)])
def test_wald_and_wild_tests_know_what_is_estimable(scale, shift):
    a, b = np.round(8 * x) + shift, np.round(8 * z)
    fit, key = rx.fit(np.c_[np.ones(N), a, b, scale * (a + 2 * b)], x + e), jax.random.key(0)
    full = rx.fit(fit.X[:, :3], x + e)
    assert_close(rx.wald_test(fit, [0, 1, 0, scale]), rx.wald_test(full, [0, 1, 0]), 1e-7)
    assert_close(rx.wald_test(fit, [0, 2, -1, 0]), rx.wald_test(full, [0, 2, -1]), 1e-7)
    assert_close(
        reference.wald_test(reference.fit(fit.X, fit.y), [0, 1, 0, scale]), rx.wald_test(full, [0, 1, 0]), 1e-7
    )
    assert_close(rx.wild_test(key, fit, [0, 0, 1, 2 * scale]), rx.wild_test(key, full, [0, 0, 1]), 1e-7)
    for row in ([0, 1, 0, 0], [0, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1.001 * scale]):
        assert np.isnan([rx.wald_test(fit, row).pvalue, rx.wild_test(key, fit, row).pvalue]).all()


def test_a_hypothesis_may_spell_a_term_as_a_formula_would():
    report = rx.diagnose("y ~ g * I(x^2) + x:z:year + log(abs(z) + 1e-1)", CELLS)
    spellings = {
        "I(x^2)": "I(x ** 2)",
        "I(x^2):g[T.b]": "g[T.b]:I(x ** 2)",
        "year : x : z": "x:z:year",
        "2 * log(abs(z) + 1e-1)": "log(abs(z) + 0.1)",
    }
    for text, name in spellings.items():
        assert_close(report.test(text).pvalue, report.coefficients["pvalue"][name])
    assert_close(report.test("(I(x^2):g) = 0"), report.test("g:I(x ** 2)"))
    with pytest.raises(ValueError, match="no coefficient"):
        report.test("I(x^3)")


@pytest.mark.parametrize("errors", [{"covariance": "HC3"}, {"groups": ROWS // 4}])
def test_under_robust_errors_wide_counts_are_no_outliers_but_a_gross_one_is(errors):
    rng = np.random.default_rng(2)
    data = {
        "x": x,
        "y": rng.poisson(np.exp(3 + 0.3 * x) * rng.gamma(5, 0.2, N)),
        "s": rng.binomial(30, rng.beta(3, 3, N)),
    }
    assert not rx.diagnose("y ~ x", data, family="poisson", **errors).remedies
    assert not about(rx.diagnose("cbind(s, 30 - s) ~ x", data, family="binomial", **errors), "", "outlier")
    data["y"][7] = 900
    assert rx.diagnose("y ~ x", data, family="poisson", **errors).remedies[0].code == "report.without([7])"


def test_litters_that_all_die_or_all_live_are_overdispersed():
    data = {"x": x, "n": 3 + ROWS % 9, "y": 1 * (e > 0)}
    report = rx.diagnose("cbind(n * y, n - n * y) ~ x", data, family="binomial")
    assert report.findings[0].kind == "overdispersion"
    assert report.remedies[0].apply().fit.dispersion > 6
    for response in ("y", "cbind(y, 1 - y)"):  # these weights count like cases
        assert not about(rx.diagnose(f"{response} ~ x", data, family="binomial", weights="n"), "", "overdispersion")


def test_a_variant_with_no_rows_left_has_no_test():
    report = rx.diagnose("y ~ x", {"x": x, "y": 1 * (x > 0)}, family="binomial")
    assert additions.test(report._model, additions.Addition("square", (1,))) is None


@pytest.mark.parametrize("place", ["_holds", "_answer", "mend"])
def test_a_variant_that_fails_does_not_end_the_report(place, monkeypatch):
    failures = []
    monkeypatch.setattr(mean, place, lambda *_, **__: failures.append(place) or np.empty(0).max())
    report = rx.diagnose("y ~ x", {"x": x, "y": x**2 + e + 40 * (ROWS == 3)})
    assert failures and report.findings[0].cases[0] == 3


def test_a_refit_uses_the_callers_own_function_however_it_is_spaced():
    def log(values):
        return np.log10(values)

    report, natural = rx.diagnose("y ~ x", {"x": x, "y": np.exp(x + e / 2)}), reference.fit(np.c_[x**0, x], x + e / 2)
    for formula in ("log(y) ~ x", "log(y)~x"):
        assert_close(report.refit(formula).fit.coef, natural.coef / np.log(10))
    assert_close(report.remedies[0].apply().fit.coef, natural.coef)
