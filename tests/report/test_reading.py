"""What a reader asks of a checked model: its terms, contrasts, ratios, and any other diagnostic."""

import inspect

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_close

import residax as rx
from residax import reference

RNG, ROWS = np.random.default_rng(11), np.arange(90)
x, z, e = RNG.normal(size=(3, 90))
g, h, FIRM = RNG.choice(list("abc"), 90), RNG.choice(list("uv"), 90), ROWS // 5
DATA = pd.DataFrame({"x": x, "z": z, "g": g, "h": h, "firm": FIRM, "t": ROWS, "y": 5 + x * (1 + (g == "b")) + e})
DATA["k"], KEY = RNG.poisson(np.exp(1 + x / 2)), jax.random.key(0)


def dropping(report, larger, smaller):
    """The F of two nested models, over the variance of the whole one."""
    fits = [
        reference.fit(report.refit(f"y ~ {terms}").fit.X, report.fit.y, weights=report.fit.weights)
        for terms in (larger, smaller)
    ]
    df = fits[0].rank - fits[1].rank
    f = (fits[1].sigma ** 2 * fits[1].df_resid - fits[0].sigma ** 2 * fits[0].df_resid) / df / report.fit.sigma**2
    return np.array([f, df, stats.f.sf(f, df, report.fit.df_resid)])


@pytest.mark.parametrize("rows", [ROWS >= 0, (g != "c") | (h != "v")], ids=["every cell", "an empty cell"])
def test_a_term_is_tested_after_those_that_do_not_contain_it(rows):
    report = rx.diagnose("y ~ x + g * h", DATA[rows], weights=1 + ROWS[rows] % 3)
    expected = {
        "x": ("x + g * h", "g * h"),
        "g": ("x + g + h", "x + h"),
        "h": ("x + g + h", "x + g"),
        "g:h": ("x + g * h", "x + g + h"),
    }
    assert list(report.terms.index) == list(expected)
    for term, models in expected.items():
        assert_close(report.terms.loc[term].to_numpy(), dropping(report, *models), 1e-8)


@pytest.mark.parametrize("errors", [{"covariance": "HC3"}, {"groups": "firm"}, {"groups": "firm", "covariance": "CR2"}])
def test_terms_have_the_reports_errors_and_ignore_the_coding(errors):
    report = rx.diagnose("y ~ z + g * x", DATA, **errors)
    for term in ("z", "g:x"):
        assert report.terms.loc[term, "pvalue"] == pytest.approx(float(report.test(term).pvalue))
    recoded = rx.diagnose("y ~ z + C(g, contr.sum) * x", DATA.assign(x=1000 * x + 7), **errors)
    assert_close(recoded.terms.to_numpy(), report.terms.to_numpy(), 1e-7)


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [(None, [1737.36647371, 37.3019742275, 23.2079109942]), ("HC3", [1516.03860184, 38.0847547183, 17.0092429396])],
)
def test_terms_are_those_of_car(covariance, expected):
    """car 3.1-1: Anova(lm(weight ~ day * factor(diet), chicks)), and with white.adjust = "hc3"."""
    report = rx.diagnose("weight ~ day * C(diet)", rx.datasets.load("chicks"), covariance=covariance)
    np.testing.assert_allclose(report.terms["statistic"], expected, rtol=1e-9)


def test_a_term_that_the_others_determine_or_that_is_separated_has_no_test():
    terms = rx.diagnose("y ~ x + z + copy", DATA.assign(copy=2 * x)).terms
    assert list(terms["df"]) == [0, 1, 0] and list(terms["pvalue"].isna()) == [True, False, True]
    terms = rx.diagnose("k ~ x + g", DATA.assign(k=DATA.k * (g != "c")), family="poisson").terms
    assert list(terms["pvalue"].isna()) == [False, True]


@pytest.mark.parametrize(
    "errors", [{}, {"covariance": "HC1"}, {"groups": "firm", "covariance": "CR2"}, {"covariance": "HAC"}]
)
def test_an_estimate_is_the_coefficient_of_a_model_that_is_coded_for_it(errors):
    found = rx.diagnose("y ~ x + z", DATA, **errors).estimate("x - 2 * z, z, z = 1")
    coded = rx.diagnose("y ~ x + I(z + 2 * x)", DATA, **errors).coefficients
    assert list(found.index) == ["x - 2 * z", "z", "z - 1"] and list(found) == list(coded)
    assert_close(found.iloc[:2].to_numpy(), coded.iloc[1:].to_numpy(), 1e-8)
    assert found["upper"].iloc[2] == pytest.approx(coded["upper"].iloc[2] - 1)


def test_only_what_is_estimable_is_estimated():
    report = rx.diagnose("y ~ x + z + both", DATA.assign(both=x + z))
    assert report.estimate("x - z")["coef"].iloc[0] == pytest.approx(report.fit.coef[1] - report.fit.coef[2])
    with pytest.raises(ValueError, match="not estimable"):
        report.estimate("x")


def test_hc3_errors_do_not_stand_beside_clustered_ones():
    report = rx.diagnose("y ~ x", DATA, groups="firm")
    assert_close(report.coefficients["robust_stderr"].to_numpy(), report.coefficients["stderr"].to_numpy())


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ x", ". ~ . + z", "y ~ x + z"),
        ("y ~ x * g", "~ . - x:g", "y ~ x + g"),
        ("y ~ x + z", "log(.) ~ .^2", "log(y) ~ x + z + x:z"),
        ("y + z ~ 0 + x", ". / 2 ~ . * h", "(y + z) / 2 ~ 0 + x * h"),
        ("y ~ 1", ".~.+I(x * .5)", "y ~ I(x * .5)"),
        ("y ~ x + offset(z)", ". ~ . * h", "y ~ x * h + offset(z)"),
        ("y ~ x | firm", ". ~ . + z", "y ~ x + z | firm"),
        ("y ~ x | firm", ". ~ . | . + g", "y ~ x | firm + g"),
        ("y ~ x", ". ~ . | . + g", "y ~ x | g"),
        ("y ~ x", ". ~ I(g == '.') + z.abs()", "y ~ I(g == '.') + z.abs()"),
        ("y ~ x", "y ~ .", "y ~ x + z + g + h + firm + t + k"),
    ],
)
def test_a_dot_stands_for_the_model_as_it_is(old, change, new):
    changed, written = rx.diagnose(old, DATA).refit(change), rx.diagnose(new, DATA)
    assert list(changed.coefficients.index) == list(written.coefficients.index)
    assert_close(changed.fit.coef, written.fit.coef)
    assert " . " not in str(changed).splitlines()[0]


@pytest.mark.parametrize(
    ("response", "options", "name"),
    [("k", {"family": "poisson"}, "rate_ratio"), ("I(k > 2)", {"family": "binomial", "groups": "firm"}, "odds_ratio")],
)
def test_ratios_are_printed_with_their_limits(response, options, name):
    report = rx.diagnose(f"{response} ~ x", DATA, **options)
    line = next(line for line in str(report).splitlines() if line.startswith("x "))
    expected = np.exp(report.coefficients.loc["x", ["coef", "lower", "upper"]].to_numpy(float))
    assert name in str(report) and line.split()[4:7] == [f"{ratio:.4g}" for ratio in expected]
    assert "ratio" not in str(report.refit(family=None))


def test_a_confounder_as_strong_as_the_robustness_value_takes_the_whole_effect():
    fit = rx.fit(X := np.c_[np.ones(90), z, x], DATA.y.to_numpy())
    r, Q = rx.robustness_value(fit)[2], np.linalg.qr(np.c_[X, fit.y, RNG.normal(size=90)])[0]
    of_x, of_y = Q[:, 2] * np.sign(Q[:, 2] @ x), Q[:, 3] * np.sign(Q[:, 3] @ fit.y)
    omitted = r**0.5 * of_x + (1 - r) ** 0.5 * (r**0.5 * of_y + (1 - r) ** 0.5 * Q[:, 4])
    assert abs(reference.fit(np.c_[X, omitted], fit.y).coef[2]) < 1e-10


def functions_of_a_fit():
    functions = (getattr(rx, name) for name in rx.__all__)
    return [f for f in functions if inspect.isfunction(f) and "fit" in inspect.signature(f).parameters]


@pytest.mark.slow
@pytest.mark.parametrize("function", functions_of_a_fit(), ids=lambda function: function.__name__)
def test_every_function_of_a_fit_takes_a_report(function):
    of_glm = function.__name__ in (
        "dispersion_test",
        "link_test",
        "deviance_residuals",
        "quantile_residuals",
        "binned_residuals",
    )
    report = rx.diagnose("k ~ x + z", DATA, family="poisson" if of_glm else None)
    known = {"key": KEY, "hypothesis": [0, 1, 0], "X_new": report.fit.X[:2], "terms": (0, 1, 2), "groups": FIRM}
    known |= {"cases": np.array([1, 2]), "column": 1, "size": 2, "direction": 1, "statistic": lambda fit: fit.coef}
    needed = [name for name, p in inspect.signature(function).parameters.items() if p.default is p.empty]
    arguments = {
        name: known[name] for name in [*needed, *["groups"] * (function is rx.group_influence)] if name != "fit"
    }
    jax.tree.map(
        np.testing.assert_array_equal,
        *(jax.tree.leaves(function(fit=one, **arguments)) for one in (report, report.fit)),
    )


def test_a_report_brings_its_groups_and_errors():
    report, own = rx.diagnose("y ~ x + z", DATA, groups="firm"), {"covariance": "CR3", "groups": FIRM}
    fit, R = report.fit, [0, 0, 1]
    assert rx.wild_test(KEY, report, R).pvalue == rx.wild_test(KEY, fit, R, groups=FIRM).pvalue
    assert rx.wild_test(KEY, report, "z = 0.1").pvalue == rx.wild_test(KEY, fit, R, value=0.1, groups=FIRM).pvalue
    assert_close(rx.coefficient_table(report).stderr, report.coefficients["stderr"].to_numpy())
    assert_close(rx.wald_test(report, R).pvalue, reference.wald_test(reference.fit(fit.X, fit.y), R, **own).pvalue)
    assert_close(rx.robust_covariance(report, "CR1"), rx.robust_covariance(fit, "CR1", groups=FIRM))
    assert_close(rx.coefficient_table(report, covariance="classical").stderr, fit.stderr)
    assert_close(rx.group_influence(report).dfbeta, rx.group_influence(fit, FIRM).dfbeta)
    with pytest.raises(ValueError, match="would ignore the report's CR3"):
        rx.compare(report.refit("y ~ x"), report)
    with pytest.raises(ValueError, match="two-way"):
        rx.wild_test(KEY, report.refit(groups=["firm", "g"]), R)


def test_a_series_is_not_read_against_a_reports_times():
    shuffled = rx.diagnose("y ~ x", DATA.sample(frac=1, random_state=0), time="t", covariance="HAC")
    for function in (rx.durbin_watson, rx.breusch_godfrey, rx.break_test, rx.recursive_residuals):
        with pytest.raises(ValueError, match="by t they are not one unbroken series"):
            function(shuffled)
    in_order = rx.diagnose("y ~ x", DATA, time="t", covariance="HAC")
    assert rx.breusch_godfrey(in_order).pvalue == rx.breusch_godfrey(in_order.fit).pvalue
    assert_close(rx.coefficient_table(shuffled).stderr, in_order.coefficients["stderr"].to_numpy())
