"""The questions come in order, and what a report says of its remedies is true."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support import assert_close

import residax as rx
from residax import reference
from residax.advice import additions
from residax.frames.wording import number

RNG, ROWS = np.random.default_rng(5), np.arange(120)
x, z, e, shared = RNG.normal(size=(4, 120))
SHUFFLED, SERIES = RNG.permutation(ROWS // 6), signal.lfilter([1], [1, -0.8], e)
COUNTS = RNG.poisson(np.exp(2.5 + x / 3))
POISSON = {"family": "poisson"}


def diagnose(formula="y ~ x + z", options=(), **columns):
    return rx.diagnose(formula, pd.DataFrame({"x": x, "z": z, "y": x + z + e} | columns), **dict(options))


def kinds(report):
    return [finding.kind for finding in report.findings]


def about(finding):
    return finding.message.partition(":")[0] if finding.kind == "curvature" else finding.kind


FAULTS = {
    "logarithm and square": ({"y": np.exp(x + z**2 / 3 + e / 2)}, (), 'refit("log(y) ~ x + z + I(z**2)")'),
    "square and error": ({"y": x**2 + e + 15 * (ROWS == 7)}, (), 'without([7]).refit("y ~ x + z + I(x**2)")'),
    "square before weights": (
        {"y": 2 * x**2 + e * np.exp(0.7 * z)},
        (),
        'refit("y ~ x + z + I(x**2)", weights="empirical")',
    ),
    "interaction and groups": (
        {"y": 2 * x * z + e + shared[SHUFFLED], "firm": SHUFFLED},
        (),
        'refit("y ~ x + z + x:z", groups="firm")',
    ),
    "a U of variance": ({"y": x + e * (0.2 + z**2)}, (), 'refit(covariance="HC3")'),
    "an S of a curve": ({"y": 3 * np.tanh(1.5 * x) + e / 2}, (), 'refit("y ~ ns(x, df=4) + z")'),
    "too little dispersion": ({"y": np.round(np.exp(2.5 + x / 3) + e)}, POISSON, 'refit(family="quasipoisson")'),
    "extra zeros": ({"y": COUNTS * (ROWS % 5 > 0)}, POISSON, 'refit(family="quasipoisson")'),
    "masked counts": ({"y": COUNTS, "x": x + 12 * (ROWS < 6)}, POISSON, "without([0, 1, 2, 3, 4, 5])"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_the_first_remedy_is_right_and_each_clears_exactly_what_it_says(name):
    columns, options, code = FAULTS[name]
    report = diagnose(options=options, **columns)
    assert report.remedies[0].code == f"report.{code}"
    assert len(str(report).splitlines()) <= 60 and len(report.findings) <= 5
    for remedy in report.remedies:
        after = remedy.apply().findings
        named = {row for finding in after for row in finding.positions}
        gone = [
            named.isdisjoint(finding.positions) if finding.positions else about(finding) not in map(about, after)
            for finding in report.findings
        ]
        assert remedy.clears == tuple(np.flatnonzero(gone))


@pytest.mark.parametrize(
    ("name", "kind"),
    [("too little dispersion", "underdispersion"), ("extra zeros", "zeros"), ("interaction and groups", "dependence")],
)
def test_each_fault_has_its_kind_and_blames_no_case(name, kind):
    columns, options, _ = FAULTS[name]
    found = kinds(diagnose(options=options, **columns))
    assert kind in found and "outlier" not in found


def test_zeros_that_overdispersion_explains_are_no_finding():
    counts = np.random.default_rng(0).negative_binomial(1, 1 / (1 + np.exp(1.5 + x / 3)))
    assert kinds(diagnose(options=POISSON, y=counts)) == ["overdispersion"]


def test_a_u_of_variance_has_its_size():
    report = diagnose(**FAULTS["a U of variance"][0])
    message = report.findings[kinds(report).index("variance")].message
    assert "middling values of z" in message and float(message.partition("spread ")[2].split()[0]) > 3


def test_a_symptom_names_its_cause():
    report = diagnose(y=np.exp(x + e / 2))
    assert all("symptom: it goes once you take the logarithm of y" in finding.message for finding in report.findings)


def test_a_response_of_narrow_range_keeps_its_scale():
    report = diagnose(y=100 + np.exp(x + e / 2))
    assert report.remedies and not any("log(y)" in remedy.code for remedy in report.remedies)


def test_an_outlier_that_changes_nothing_is_named_and_kept():
    u, noise = np.random.default_rng(0).normal(size=(2, 1000))
    u[7], noise[7] = 0, 7
    report = rx.diagnose("y ~ x", {"x": u, "y": u + noise})
    assert report.findings[0].cases == (7,) and not report.remedies


@pytest.mark.parametrize(
    ("columns", "found"),
    [
        ({"y": x + SERIES}, ["autocorrelation"]),
        ({"y": x + SERIES, "year": ROWS // 4}, ["autocorrelation"]),
        ({"y": x + e + 2 * shared[ROWS // 6], "firm": [f"f{i // 6}" for i in ROWS]}, ["dependence"]),
        ({"y": x + e + 2 * (ROWS < 50), "site": ROWS < 50}, []),
        ({"y": x + e + SHUFFLED / 4, "age": SHUFFLED + (ROWS % 7 == 0)}, []),
        ({"y": np.sort(x) ** 2 + e / 2, "x": np.sort(x)}, ["curvature"]),
    ],
    ids=["series", "quarters of years", "firms", "two blocks", "a measurement", "sorted by a predictor"],
)
def test_the_order_of_rows_counts_as_time_only_where_nothing_else_explains_it(columns, found):
    assert [k for k in kinds(diagnose(**columns)) if k in ("autocorrelation", "dependence", "curvature")] == found


def test_fixed_effects_are_one_row_and_no_collinearity():
    report = diagnose("y ~ x + C(firm)", x=shared[SHUFFLED] + x / 10, y=e, firm=SHUFFLED)
    assert report.collinearity.loc["x", "gvif"] > 10 and "collinearity" not in kinds(report)
    for shown in (str(report), report.to_html()):
        assert "C(firm): 19 more" in shown and "[T.17]" not in shown
    assert (
        "does not vary once C(firm) is"
        in diagnose("y ~ x + C(firm)", x=shared[SHUFFLED], firm=SHUFFLED).findings[0].message
    )


def test_a_wide_model_still_prints_60_lines():
    design = np.random.default_rng(0).normal(size=(120, 61))
    lines = str(rx.diagnose(design, design[:, 60] + e, focus="x60")).splitlines()
    assert len(lines) <= 60 and any(line.startswith("x60 ") for line in lines)


def test_the_test_of_each_addition_is_that_of_a_refit():
    levels, weights = np.array(list("abc"))[ROWS % 3], 1.0 + ROWS % 4
    report = diagnose("y ~ x + z + g", {"weights": weights}, z=np.exp(z), g=levels)
    extra = {
        ("square", (1,)): "I(x**2)",
        ("log", (2,)): "log(z)",
        ("spline", (1,)): "ns(x, df=4)",
        ("interaction", (1, 3)): "x:g",
    }
    small = reference.fit(report.fit.X, report.fit.y, weights=weights)
    tests = {addition[:2]: test for addition, test in additions.tests(report._model).items()}
    for key, term in extra.items():
        large = reference.fit(report.refit(f"y ~ x + z + g + {term}").fit.X, small.y, weights=weights)
        assert tests[key].pvalue == pytest.approx(reference.compare(small, large).pvalue, rel=1e-8)


@pytest.mark.parametrize(
    "columns",
    [
        {"y": np.exp(x + e / 3)},
        {"y": x + x**2 + e},
        {"y": x * z + x + e, "z": z + 5},
        {"y": x * (ROWS % 2) + e / 3, "z": np.array(["a", "b"])[ROWS % 2]},
        {"y": x + e > 0},
    ],
    ids=["scale", "square", "interaction", "factor", "0/1"],
)
def test_the_first_remedy_keeps_the_meaning_of_the_focus(columns):
    report = diagnose(options={"focus": "x"}, **columns)
    table, (coef, stderr) = report.sensitivity, report.coefficients.loc["x", ["coef", "robust_stderr"]]
    mended = report.remedies[0].apply()
    assert_close(mended.fit.y, report.fit.y)
    assert abs(mended.coefficients.loc["x", "coef"] - coef) < 3 * stderr and mended.sensitivity is not None
    assert list(table) == ["code", "coef", "stderr", "lower", "upper", "pvalue", "nobs"]
    assert table["code"].iloc[0] == "report" and report.remedies[0].code in list(table["code"])
    assert str(report).startswith(f"The coefficient of x is {number(coef)} ")
    for _, row in table.iterrows():
        changed = eval(row["code"], {"report": report})
        assert_close(
            changed.coefficients.loc["x", ["coef", "stderr", "pvalue"]].to_numpy(), row.iloc[[1, 2, 5]].astype(float)
        )
        assert changed.fit.nobs == row["nobs"]


def test_a_remedy_that_changes_the_meaning_of_the_focus_is_never_the_first():
    columns = {"y": np.exp(x / 2 + e / 2)}
    report = diagnose(options={"focus": "x"}, **columns)
    assert "log(y)" in diagnose(**columns).remedies[0].code
    assert not report.remedies and "see the report with no focus" in report.findings[-1].message


def test_the_opening_says_whether_the_effect_survives():
    assert "and survives" in " ".join(str(diagnose(options={"focus": "x"})).split())
    fragile = diagnose(options={"focus": "x"}, x=x + 15 * (ROWS == 3), y=e + 12 * (ROWS == 3))
    assert "does not survive" in " ".join(str(fragile).split())
    assert diagnose().sensitivity is None


def test_a_focus_may_be_a_factor_or_a_column_and_must_exist():
    levels = np.array(list("abc"))[ROWS % 3]
    assert set(diagnose("y ~ x + g", {"focus": "g"}, g=levels).sensitivity["column"]) == {"g[T.b]", "g[T.c]"}
    assert "column" not in diagnose("y ~ x + g", {"focus": "g[T.c]"}, g=levels).sensitivity
    assert diagnose("y ~ I(x*z)", {"focus": "I(x*z)"}).sensitivity is not None
    with pytest.raises(ValueError, match=r"no term or column 'dose'.*Its terms are 'x' and 'z'"):
        diagnose(options={"focus": "dose"})


def test_remedies_of_format_3_still_make_their_change():
    """Never regenerate the file. Two of its remedies leave out the cases of a finding, which they name by its place."""
    stored = pickle.loads((Path(__file__).parent / "remedies-format-3.pickle").read_bytes())
    for name in ("many cases", "own function"):
        assert list(ROWS[~stored[name].apply().fit.mask]) == sorted([*ROWS[3::8], 63])  # as that release gave
    assert stored["logarithm"].apply().fit.y.min() < 0
    for remedy in stored.values():
        assert remedy.clears and pickle.loads(pickle.dumps(remedy)) == remedy


def opening(report):
    return " ".join(str(report).partition("\n\n")[0].split())


def test_an_interaction_with_an_unbalanced_factor_leaves_the_average_slope():
    g = np.where(ROWS < 96, "a", np.where(ROWS % 2, "b", "c"))
    mended = diagnose("y ~ x + g", {"focus": "x"}, g=g, y=np.where(g == "a", 1, -2) * x + e / 2).remedies[0].apply()
    slopes = {level: np.polyfit(x[g == level], mended.fit.y[g == level], 1)[0] for level in "abc"}
    assert mended.coefficients.loc["x", "coef"] == pytest.approx(np.mean([slopes[level] for level in g]))
    assert "only where" not in opening(mended)


def test_a_significant_effect_must_survive_the_loss_of_its_best_cases():
    report = diagnose("y ~ x", {"focus": "x"}, y=x + e - 4 * np.sign(x) * (np.abs(x) == np.abs(x).max()))
    coef = report.sensitivity.loc[report.sensitivity["nobs"] < 120, "coef"]
    assert coef.min() < report.fit.coef[1] < coef.max()


def test_the_clearest_of_several_levels_is_held_to_a_stricter_level():
    g = np.array(list("abcdef"))[ROWS % 6]
    flat = e - np.array([e[g == level].mean() for level in g])
    report = diagnose("y ~ g", {"focus": "g"}, g=g, y=flat + 0.7 * (g == "c"))
    assert 0.01 < report.coefficients.loc["g[T.c]", "pvalue"] < 0.05
    assert "not significant" in opening(report) and "p < 0.01" in opening(report)


@pytest.mark.parametrize(
    ("formula", "y", "said"),
    [
        ("y ~ x * z", x + e, "only where z is 0"),
        ("y ~ x * g", x + e, "only where g is at its baseline"),
        ("y ~ x + I(x^2)", x + e, "only where x is 0"),
        ("y ~ x", x + x**2 + e, "no one slope"),
    ],
)
def test_the_opening_says_when_the_coefficient_is_not_the_effect(formula, y, said):
    assert said in opening(diagnose(formula, {"focus": "x"}, y=y, g=np.array(["a", "b"])[ROWS % 2]))


def test_a_panel_in_order_of_time_is_clustered_by_its_units():
    columns = {"firm": ROWS % 10, "y": x + e.reshape(12, 10).cumsum(axis=0).ravel()}
    assert diagnose("y ~ x + C(firm)", **columns).remedies[0].code == 'report.refit(groups="firm")'
    calm = diagnose("y ~ x + C(firm)", {"focus": "x"}, firm=ROWS % 10, y=x + e)
    assert "dependence" not in kinds(calm) and 'report.refit(groups="firm")' in list(calm.sensitivity["code"])


def test_a_few_shuffled_groups_count_if_a_predictor_was_given_to_whole_groups():
    school = SHUFFLED % 5
    report = diagnose("y ~ t", t=school < 2, school=np.array(list("vwxyz"))[school], y=(-1.0) ** school + e)
    assert report.remedies[0].code == 'report.refit(groups="school")'


def test_a_short_random_walk_is_suspected_only_beside_another():
    def warnings(drifts):
        steps = np.random.default_rng(5).normal(size=(12, 2, 40))
        series = ({"x": a.cumsum() if drifts else a, "y": b.cumsum(), "t": np.arange(40)} for a, b in steps)
        messages = [finding.message for data in series for finding in rx.diagnose("y ~ x", data, time="t").findings]
        return [float(re.search(r"r = ([\d.]+)", text)[1]) for text in messages if "random walk" in text]

    assert len(found := warnings(drifts=True)) >= 8 and np.median(found) < 0.9
    assert all(r >= 0.9 for r in warnings(drifts=False))


def test_no_standard_errors_clear_a_drift():
    report = diagnose("y ~ x", {"focus": "x"}, x=x.cumsum(), y=shared.cumsum().cumsum() / 9 + e.cumsum())
    assert "spurious" in opening(report)
    assert "random walk" in report.refit(covariance="HAC").findings[0].message
