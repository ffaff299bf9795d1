"""The first remedy mends the fault that was planted, and its code runs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support import assert_close

import residax as rx
from residax import reference
from residax.frames.wording import number, pvalue

RNG, ROWS = np.random.default_rng(3), np.arange(120)
x, z, e, shared = RNG.normal(size=(4, 120))
DATA = pd.DataFrame({"x": x, "z": z, "y": x + z + e, "school": ROWS // 6}, [f"r{i}" for i in ROWS])
DESIGN = np.c_[np.ones(120), x, z]
COUNTS = RNG.poisson(np.exp(1.5 + x / 2))


def diagnose(formula="y ~ x + z", options=(), **columns):
    return rx.diagnose(formula, DATA.assign(**columns), **dict(options))


def kinds(report):
    return [finding.kind for finding in report.findings]


@pytest.mark.parametrize(
    ("columns", "kind", "code"),
    [
        ({"y": np.exp(x + e / 2)}, "transform", '"log(y) ~ x + z"'),
        ({"y": np.exp(x + e / 2), "x": np.exp(x)}, "transform", '"log(y) ~ log(x) + z"'),
        ({"y": 2 * x + e, "x": np.exp(x)}, "transform", '"y ~ log(x) + z"'),
        ({"y": x**2 + e}, "term", '"y ~ x + z + I(x**2)"'),
        ({"y": x * z + e}, "term", '"y ~ x + z + x:z"'),
        ({"y": x * (ROWS % 3) + e, "z": np.array(list("abc"))[ROWS % 3]}, "term", '"y ~ x + z + x:z"'),
        ({"y": x + e * np.exp(0.7 * z)}, "weights", 'weights="empirical"'),
        ({"y": x + e + 9 * (ROWS == 7)}, "cases", "['r7']"),
        ({"y": x + signal.lfilter([1], [1, -0.7], e), "school": 0}, "errors", 'covariance="HAC"'),
        ({"y": x + e + 2 * shared[ROWS // 6]}, "errors", 'groups="school"'),
        ({"y": ROWS % 24 == 7}, "family", 'family="binomial"'),
        ({"y": RNG.poisson(np.exp(1 + x))}, "family", 'family="poisson"'),
    ],
)
def test_the_first_remedy_mends_a_planted_fault(columns, kind, code):
    report = diagnose(**columns)
    remedy = report.remedies[0]
    assert remedy.kind == kind and code in remedy.code and remedy.code in str(report)
    assert ("outlier" in kinds(report)) == (kind == "cases")
    assert len(eval(remedy.code, {"report": report}).findings) < len(report.findings)


def test_a_masked_group_is_found_and_the_good_leverage_points_that_it_pulls_from_are_spared():
    bad, good = ROWS < 12, ROWS >= 117
    far = x / np.where(bad, 5, 1) + 12 * bad + 20 * good
    report = diagnose(x=far, y=np.where(bad, 30, far / 10 + z + e / 2))
    assert rx.outlier_test(report.fit).case >= 117
    assert sorted(report.findings[0].positions) == list(range(12)) and "mask each other" in report.findings[0].message
    assert not {row for finding in report.findings for row in finding.positions} & {117, 118, 119}
    assert_close(report.remedies[0].apply().fit.coef, reference.fit(report.fit.X[12:], report.fit.y[12:]).coef)


def test_remedies_run_whatever_the_names_and_labels_are():
    def log(_):
        raise AssertionError("the caller's own function")

    data = pd.DataFrame({'dose "mg"': np.exp(x), "a b": np.exp(x + e / 2)}, pd.date_range("2020", periods=120))
    report = rx.diagnose('`a b` ~ `dose "mg"`', data)
    assert_close(eval(report.remedies[0].code).fit.coef, reference.fit(DESIGN[:, :2], x + e / 2).coef)
    report = rx.diagnose(pd.DataFrame(DESIGN, data.index), x + e + 9 * (ROWS == 7))
    assert list(ROWS[~report.remedies[0].apply().fit.mask]) == [7]
    assert rx.diagnose(DESIGN, x**2 + e).remedies[0].code == 'report.refit("y ~ x1 + x2 + I(x1**2)")'


def test_a_refit_keeps_what_it_is_not_given():
    report = diagnose(options={"weights": 1 + ROWS, "groups": "school"}).without("r3").refit("y ~ x + I(z**2)")
    fit = reference.fit(np.c_[DESIGN[:, :2], z**2], DATA.y.to_numpy(), weights=1.0 + ROWS, mask=ROWS != 3)
    expected = reference.coefficient_table(fit, covariance="CR3", groups=ROWS // 6)
    assert_close(report.coefficients["pvalue"].to_numpy(), expected.pvalue)
    plain = report.refit(weights=None, groups=None)
    assert_close(plain.coefficients["stderr"].to_numpy(), reference.fit(fit.X, fit.y, mask=ROWS != 3).stderr)
    with pytest.raises(ValueError, match="needs `groups`"):
        plain.refit(covariance="CR1")


def test_a_stored_report_has_the_same_remedies():
    for report in (diagnose(y=np.exp(x + e / 2)), diagnose(y=x + e + 2 * shared[ROWS // 6])):
        stored = pickle.loads(pickle.dumps(report))
        assert str(stored) == str(report) and str(stored.remedies[0].apply()) == str(report.remedies[0].apply())


def test_with_no_finding_the_cases_that_matter_most_are_named():
    report = diagnose()
    text, pulls = " ".join(str(report).split()), np.abs(reference.dfbetas(reference.fit(DESIGN, x + z + e)))[:, 1:]
    assert not report.findings and not report.remedies and "move the estimates most" in text
    named = [
        int(word.strip("r,")) for word in text.partition("Cases ")[2].partition(" move")[0].split() if word != "and"
    ]
    without = reference.fit(np.delete(DESIGN, named, 0), np.delete(x + z + e, named))
    assert pulls[named].max() > 0.7 * pulls.max() and any(f"to {number(coef)} " in text for coef in without.coef)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "ids"),
    [("y ~ x + C(school)", ROWS // 2), ("y ~ x + C(school)", np.minimum(ROWS, 20)), ("y ~ bs(x, df=5)", ROWS)],
    ids=["pairs", "singletons", "spline"],
)
def test_the_tests_hold_their_level_on_awkward_designs(formula, ids):
    alarms = []
    for seed in range(40):
        u, noise = np.random.default_rng(seed).normal(size=(2, 56))
        report = rx.diagnose(formula, {"x": u, "y": u + noise, "school": ids[:56]})
        alarms.append(bool(set(kinds(report)) - {"leverage", "collinearity"}) or "-999" in str(report))
    assert sum(alarms) <= 7


def test_the_design_based_statistics_are_those_of_their_definition():
    data = DATA[:40].assign(school=ROWS[:40] // 2, w=1 + ROWS[:40] % 3)
    report = rx.diagnose("y ~ x + C(school)", data, weights="w")
    root = np.sqrt(data.w.to_numpy())
    Z, tests = report.fit.X * root[:, None], report.tests["statistic"]
    M = np.eye(40) - Z @ np.linalg.pinv(Z)
    residuals, m, A = M @ (root * data.y.to_numpy()), 19, np.eye(40, k=1) + np.eye(40, k=-1)
    variance = 2 * (m * np.trace(M @ A @ M @ A) - np.trace(M @ A) ** 2) / (m**2 * (m + 2))
    expected = (residuals @ A @ residuals / (residuals @ residuals) - np.trace(M @ A) / m) / np.sqrt(variance)
    assert tests["lag correlation, for this design"] == pytest.approx(expected, rel=1e-9)


def test_rows_sorted_by_the_response_are_not_autocorrelated():
    report = rx.diagnose("y ~ x", DATA.sort_values("y"))
    assert report.tests.loc["durbin_watson", "pvalue"] < 1e-6 and "autocorrelation" not in kinds(report)


def test_a_finding_quotes_the_tables_figures():
    report = diagnose(y=x**2 / 3 + np.sin(ROWS / 4) * 1.5 + e / 2)
    quoted = {pvalue(p) for p in report.tests["pvalue"]}
    assert {"curvature", "autocorrelation"} <= set(kinds(report))
    for finding in report.findings:
        assert finding.cases or any(p in finding.message for p in quoted)


def test_a_group_that_decides_a_slope():
    wild = ROWS // 6 == 4
    report = diagnose(options={"groups": "school"}, x=x * (1 + 2 * wild), y=x + e + 6 * x * wild)
    (finding,) = (finding for finding in report.findings if finding.message.startswith("Group 4 "))
    assert finding.kind == "influence" and finding.positions == tuple(ROWS[wild])


@pytest.mark.parametrize(
    ("columns", "kind", "remedy"),
    [
        ({"y": RNG.poisson(np.exp(2 + x / 2) * RNG.gamma(2, 0.5, 120))}, "overdispersion", "negative_binomial"),
        ({"y": RNG.poisson(np.exp(2 - z**2 / 2))}, "curvature", "I(z**2)"),
        ({"y": COUNTS + 60 * (ROWS == 5)}, "outlier", "['r5']"),
        ({"y": COUNTS * (ROWS >= 9), "z": ROWS < 9}, "separation", None),
    ],
)
def test_the_faults_of_a_poisson_model(columns, kind, remedy):
    report = diagnose(options={"family": "poisson"}, **columns)
    assert kind in kinds(report) and (remedy in report.remedies[0].code if remedy else "without(" not in str(report))


def test_a_wrong_link_and_the_tables_and_page_of_a_glm():
    u, v = np.abs(x), np.abs(z)
    counts = np.random.default_rng(0).poisson(1 + 40 * (u + v))
    report = diagnose(options={"family": "poisson"}, x=u, z=v, y=counts)
    fit = reference.glm(np.c_[np.ones(120), u, v], counts, "poisson")
    assert "link" in kinds(report) and report.remedies[0].code == 'report.refit(link="identity")'
    assert report.tests.loc["link_test", "statistic"] == pytest.approx(reference.link_test(fit).statistic)
    assert_close(report.cases["cooks_distance"].to_numpy(), reference.cooks_distance(fit), 1e-7)
    assert "poisson with the log link" in report.to_html()


def test_large_data_are_searched_on_a_sample_and_quoted_from_all_the_rows():
    u, noise = np.random.default_rng(0).normal(size=(2, 40_000))
    report = rx.diagnose("y ~ x", {"x": u, "y": np.exp(u + noise / 2)})
    assert report.remedies[0].code == 'report.refit("log(y) ~ x")' and "outlier" not in kinds(report)
    stderr = reference.fit(np.c_[np.ones(len(u)), u], u + noise / 2).stderr[1]
    assert f"\u00b1 {number(stderr, 2)} for x" in report.remedies[0].description
    assert "in a sample of" in report.findings[kinds(report).index("variance")].message


def test_a_refit_forgives_what_was_left_out_and_estimates_its_weights_again():
    report = diagnose(y=np.exp(x + e / 2) * (ROWS != 3)).without("r3")
    assert report.remedies[0].code == 'report.refit("log(y) ~ x + z")'
    weighted = report.refit(weights="empirical")
    assert weighted.fit.weights[3] <= weighted.fit.weights[ROWS != 3].max()
    logged = weighted.refit("log(y) ~ x + z")
    assert_close(logged.fit.weights, report.refit("log(y) ~ x + z", weights="empirical").fit.weights)


def test_a_stored_report_keeps_the_advice_that_needed_the_callers_function():
    def twice(values):
        return 2 * values

    report = rx.diagnose("y ~ x + twice(z)", DATA.assign(y=np.exp(x + e / 2)))
    stored = pickle.loads(pickle.dumps(report))
    assert str(stored) == str(report)
    assert_close(stored.refit("log(y) ~ x + twice(z)").fit.coef, report.remedies[0].apply().fit.coef)


def test_few_groups_do_not_hide_gross_curvature():
    assert "curvature" in kinds(diagnose(options={"groups": ROWS % 6}, x=np.abs(x), y=x**2 + e / 10))
