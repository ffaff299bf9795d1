"""A report claims no more than it checked, and its remedies make sense as models."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import assert_close

import residax as rx
from residax.advice import additions
from residax.advice.shared.masking import masked_group

RNG, ROWS = np.random.default_rng(21), np.arange(120)
x, z, e, shared = RNG.normal(size=(4, 120))
u = RNG.uniform(2, 12, 120)


def diagnose(formula="y ~ x + z", options=(), **columns):
    return rx.diagnose(formula, pd.DataFrame({"x": x, "z": z, "y": x + z + e} | columns), **dict(options))


def kinds(report):
    return [finding.kind for finding in report.findings]


def text(report):
    return " ".join(str(report).split())


def test_a_significant_departure_that_is_slight_is_said_to_be_so():
    v, noise = np.random.default_rng(0).normal(size=(2, 8000))
    report = rx.diagnose("y ~ v", {"v": v, "y": v + v**2 / 20 + noise})
    assert not report.findings and "slight or fail" in text(report) and "a curve in v (p = " in text(report)
    assert "small sample" not in text(report)
    assert "A small sample hides much: among 20 cases" in text(rx.diagnose("y ~ x", {"x": x[:20], "y": e[:20]}))


def test_three_terms_that_are_missing_together():
    a, b = np.array([(i, j) for i in (-1.0, 0, 1) for j in (-1.0, 0, 1)] * 2).T
    report = rx.diagnose("y ~ a + b", {"a": a, "b": b, "y": a + b - (a + b) ** 2 / 2 + e[:18] / 8})
    assert kinds(report)[0] == "curvature" and not report.remedies[0].apply().findings
    assert {"a:b", "I(a ** 2)", "I(b ** 2)"} <= set(report.remedies[0].apply().terms["term"])


def test_a_mistyped_value_is_named_although_it_fits():
    height = np.where(ROWS == 7, 17.0, 170 + 8 * z)
    (finding,) = diagnose(z=height, y=x + shared).findings
    assert (finding.kind, finding.positions) == ("leverage", (7,)) and "in z" in finding.message


def test_a_huge_cooks_distance_is_a_finding_before_and_after_the_remedy():
    far = np.where(ROWS == 7, 400, np.exp(z))
    report = diagnose(z=far, y=np.exp(x + e / 2 + np.exp(z) / 12 * (ROWS != 7)))
    for one in (report, report.remedies[0].apply()):
        assert 7 in [row for finding in one.findings for row in finding.positions]


def test_remote_twins_that_make_an_effect_are_a_finding():
    twins = ROWS >= 118
    report = diagnose(z=np.where(twins, 15, z), y=x + (shared - z * (z @ shared) / (z @ z)) * ~twins + 4 * twins)
    assert np.nanmax(rx.cooks_distance(report)) < 0.5
    assert sorted(report.findings[0].positions) == [118, 119] and "z is no longer significant" in text(report)


def test_a_root_comes_before_a_deletion():
    report = diagnose(y=np.maximum(1.5 + x + e / 2, 0) ** 2)
    assert report.remedies[0].code.startswith('report.refit("sqrt(y)') and "outlier" not in kinds(report)


@pytest.mark.parametrize(("size", "deleted"), [(5, False), (20, True)])
def test_only_a_gross_error_is_deleted_beside_another_remedy(size, deleted):
    report = diagnose(y=x**2 + np.where(ROWS == 7, size, e))
    assert ("without" in report.remedies[0].code) == deleted and report.findings[0].positions == (7,)


def test_no_link_changes_under_an_offset():
    counts, options = np.random.default_rng(0).poisson(1 + 40 * (abs(x) + abs(z))), {"family": "poisson"}
    columns = {"x": abs(x), "z": abs(z), "y": counts, "t": 1 + ROWS % 2 / 50}
    assert "link=" in diagnose(options=options, **columns).remedies[0].code
    report = diagnose("y ~ x + z + offset(log(t))", options, **columns)
    assert report.findings and not any("link=" in remedy.code for remedy in report.remedies)


@pytest.mark.parametrize(
    ("values", "curve", "term"),
    [
        (u, 5 - 10 / u, "I(1 / x)"),
        (ROWS % 6 * 20, np.log1p(ROWS % 6 * 20) / 2, "log(x + 1)"),
        (u, (u - 8) ** 2 / 9, "I(x**2)"),
    ],
)
def test_a_curve_that_levels_off_gets_no_square_that_turns(values, curve, term):
    assert term in diagnose("y ~ x", x=values, y=curve + e / 8 - 9).remedies[0].code


def test_percentages_at_a_bound_are_proportions_and_whole_units_are_no_counts():
    piled = np.random.default_rng(0).binomial(20, special.expit(2 + 1.5 * x)) * 5
    assert diagnose(y=piled).remedies[0].code == 'report.refit("I(y / 100) ~ x + z", family="quasibinomial")'
    measured = np.random.default_rng(0).poisson(np.exp(4 + x / 2))
    assert not any("family" in remedy.code for remedy in diagnose(y=measured).remedies)


@pytest.mark.parametrize("level", ["a", "c"])
def test_separation_names_the_level(level):
    g = np.array(list("abc"))[ROWS % 3]
    report = diagnose("y ~ x + g", {"family": "binomial"}, g=g, y=(e > 0) & (g != level))
    assert f"The response is always 0 where g is {level}." in report.findings[0].message


def test_separation_names_the_cell():
    g, h = np.array(list("abc"))[ROWS % 3], ROWS % 2
    report = diagnose("y ~ g * h", {"family": "binomial"}, g=g, h=h, y=(e > 0) | ((g == "b") & (h == 0)))
    assert "The response is always 1 where g is b and h is 0." in report.findings[0].message


def test_only_cases_that_lie_far_are_said_to_and_no_verdict_deletes_them():
    report = rx.diagnose("brain ~ body", rx.datasets.load("mammals"), focus="body")
    (kept,) = (finding for finding in report.findings if "so keep" in finding.message)
    assert np.all(np.abs(rx.studentized_residuals(report)[list(kept.positions)]) > 2)
    assert report.sensitivity["nobs"].min() >= 59


def test_departures_are_judged_with_the_reports_errors():
    school = ROWS // 6
    report = diagnose(options={"groups": school}, x=x[school], z=z[school], y=x[school] + shared[school] + e / 9)
    assert report.tests.filter(like="curvature", axis=0)["pvalue"].min() < 1e-3 and "a curve in" not in text(report)


def test_an_id_beats_the_order_of_a_sorted_file():
    report = diagnose(id=ROWS // 4, y=x + e + 2 * np.sort(shared[:30])[ROWS // 4])
    assert report.remedies[0].code == 'report.refit(groups="id")'


def test_a_skewed_count_outside_the_model_is_no_id():
    rng = np.random.default_rng(0)
    staff, (v, noise, own) = rng.lognormal(4, 1.2, 900).astype(int), rng.normal(size=(3, 900))
    data = {"v": v, "y": v + noise + own[staff % 900] / 2}
    assert "dependence" not in kinds(rx.diagnose("y ~ v", data | {"staff": staff}))
    assert "dependence" in kinds(rx.diagnose("y ~ v", data | {"firm": rng.permutation(staff.max() + 1)[staff]}))


def test_the_far_end_of_a_curve_is_not_deleted():
    dose = np.tile(0.8 * 2.0 ** np.array([-4, -2, -1, 0, 1, 2, 3, 4]), 15)
    report = diagnose("y ~ x", x=dose, y=0.05 + 2.4 * dose / (dose + 4) + e / 60)
    assert report.remedies[0].code.startswith('report.refit("log(y) ~ log(x)')


def test_the_square_of_a_predictor_is_no_id():
    years = RNG.integers(0, 15, 120)
    assert "dependence" not in kinds(diagnose("y ~ x", x=years, square=years**2, y=shared[years] + e))


@pytest.mark.parametrize(
    ("formula", "code"), [("y ~ x + z | firm", 'groups="firm"'), ("y ~ x + z", 'covariance="HC3"')]
)
def test_clusters_beat_hc3_in_a_panel(formula, code):
    assert diagnose(formula, firm=ROWS % 10, y=x + e * (0.2 + z**2)).remedies[0].code == f"report.refit({code})"


@pytest.mark.parametrize("key", [np.round(x + 2 * e) + shared / 99, x / 2 + e > 0], ids=["rounded", "zeros first"])
def test_a_roughly_sorted_file_is_no_series(key):
    y = x / 2 + e if key.dtype != bool else np.maximum(x / 2 + e, 0)
    report = rx.diagnose("y ~ z", pd.DataFrame({"z": z, "y": y}).iloc[np.argsort(key, kind="stable")])
    assert not {"autocorrelation", "data"} & set(kinds(report)) and "the rows look sorted" in text(report)


def opening(report):
    return " ".join(str(report).partition("\n\n")[0].split())


def test_the_focus_is_judged_with_the_errors_that_the_findings_ask_for():
    report = diagnose(
        options={"focus": "x"},
        x=shared[ROWS // 6],
        school=ROWS // 6,
        y=shared[ROWS // 6] / 2 + 2 * z[ROWS // 6] + e / 2,
    )
    mended, table = report.remedies[0].apply(), report.sensitivity
    assert report.remedies[0].code == table["code"].iloc[1] == 'report.refit(groups="school")'
    assert_close(table["pvalue"].to_numpy()[1:], mended.sensitivity["pvalue"].to_numpy())
    asked = " if you use cluster-robust standard errors by school, since a finding rejects the model's own"
    assert asked in opening(report) and opening(report).replace(asked, "") == opening(mended)
    assert f"{rx.robustness_value(report)[1]:.0%} of the residual variance of both x" in opening(report)


def test_no_ordinary_cases_are_sought_whose_loss_makes_an_effect_significant():
    weak = e - x * (x @ e) / (x @ x) + 0.16 * x
    report = diagnose("y ~ x", {"focus": "x"}, y=weak)
    assert 0.05 < report.coefficients.loc["x", "pvalue"] < 0.15 and set(report.sensitivity["nobs"]) == {120}
    assert "becomes" not in text(report) + text(diagnose("y ~ x", y=weak))


def test_every_remedy_quotes_the_focus():
    report = diagnose(options={"focus": "x"}, x=np.exp(x), y=np.exp(x + e / 2))
    assert len(report.remedies) > 1
    for remedy in report.remedies:
        assert remedy.description in text(report) and remedy.description.endswith(("for x.", "for log(x)."))


def test_no_wild_test_is_advised_for_one_treated_group():
    report = diagnose("y ~ d | firm", {"groups": "firm"}, firm=ROWS // 10, d=ROWS * (ROWS < 5))
    assert "wild_test" not in text(report) and "nor a wild bootstrap test can be trusted" in text(report)


# The advice is steered from the host, in NumPy. Each such copy is held to the public functions.


def test_the_added_term_tests_are_the_public_ones():
    report = diagnose(options={"weights": 1 + ROWS % 4})
    tests = {addition[:2]: test for addition, test in additions.tests(report._model).items()}
    assert tests["reset", ()].pvalue == pytest.approx(float(rx.reset_test(report).pvalue), rel=1e-8)
    assert tests["square", (2,)].pvalue == pytest.approx(rx.curvature_test(report).pvalue[2], rel=1e-8)
    larger = report.refit(". ~ . + x:z")
    assert tests["interaction", (1, 2)].pvalue == pytest.approx(float(rx.compare(report, larger).pvalue), rel=1e-8)


@pytest.mark.parametrize("groups", [None, ROWS // 3])
def test_the_sandwich_of_an_added_term_is_built_from_the_public_residuals(groups):
    report = diagnose(options={"groups": groups}, y=x + x**2 / 3 + e * np.exp(z / 2))
    larger, model = report.refit(". ~ . + I(x**2)").fit, report._model
    t = additions.robust_test(model, additions.test(model, additions.Addition("square", (1,)))).statistic
    scores = rx.dfbeta(larger)[:, 3] * np.sqrt(1 - rx.leverage(report))
    assert t == pytest.approx(larger.coef[3] / np.linalg.norm(np.bincount(ROWS if groups is None else groups, scores)))
    kinds = ("HC3", "HC2") if groups is None else ("CR3", "CR0")
    low, high = (rx.coefficient_table(larger, covariance=kind, groups=groups).statistic[3] for kind in kinds)
    assert 0 < low < t < high


@pytest.mark.parametrize("seed", range(5))
def test_the_search_for_masked_groups_finds_the_outliers_of_the_robust_fit(seed):
    v, w, noise = np.random.default_rng(seed).normal(size=(3, 120))
    model = diagnose(x=v + 10 * (ROWS < 15), z=w, y=2 * v + w + noise / 2)._model
    found = masked_group(model.fit, model.cases).rows
    weights = rx.robust_fit(model.fit).robustness
    assert set(range(15)) <= set(np.flatnonzero(weights == 0)) <= set(found) and weights[found].max() < 0.5  # 2.5 SD
