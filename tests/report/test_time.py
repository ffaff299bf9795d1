"""With `time` and `unit`, lags, HAC errors and serial tests follow them, and a report looks for a break."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support import assert_close

import residax as rx
from residax.frames.columns import Frame
from residax.frames.timeline import Timeline
from residax.inference.casewise import NeweyWest, usual_lags

NILE = pd.DataFrame(rx.datasets.load("nile"))
IN_TIME = {"time": "t", "unit": "firm"}


def panel(firms=4, periods=30, r=0.0, seed=0, lacking=(7, 40, 41)):
    rng, (firm, t) = np.random.default_rng(seed), np.indices((firms, periods))
    x, e = rng.normal(size=firm.shape), signal.lfilter([1], [1, -r], rng.normal(size=firm.shape))
    columns = {"firm": firm, "t": t, "x": x, "y": x + e}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.drop(list(lacking), errors="ignore").sample(frac=1, random_state=seed)


def kinds(report):
    return [finding.kind for finding in report.findings]


def own_lag(values):
    return values.shift(2)


@pytest.mark.parametrize(
    ("term", "of_a_series"),
    [
        ("lag(x)", lambda x: x.shift()),
        ("lag(x, 3)", lambda x: x.shift(3)),
        ("lag(x, -1)", lambda x: x.shift(-1)),
        ("diff(x)", lambda x: x.diff()),
        ("I(x.diff(periods=2))", lambda x: x.diff(2)),
        ("lag(diff(exp(x)))", lambda x: np.exp(x).diff().shift()),
        ("I(lag(x > 0))", lambda x: (x > 0).where(x.notna()).shift()),
        ("I(x.rolling(3).mean())", lambda x: x.rolling(3).mean()),
        ("I(x.groupby(firm).shift())", lambda x: x.shift()),
        ("I(lag(x) if True else x)", lambda x: x.shift()),
        ("cumsum(x)", lambda x: x.cumsum()),
        ("own_lag(x)", own_lag),
    ],
)
def test_a_term_reads_its_own_units_calendar(term, of_a_series):
    data = panel()
    data.loc[50, "x"] = np.nan
    wanted = data.pivot(index="t", columns="firm", values="x").apply(of_a_series).to_numpy(float)
    assert_close(rx.diagnose(f"y ~ {term}", data, **IN_TIME).fit.X[:, 1], wanted[data["t"], data["firm"]])


def test_a_term_that_ignores_the_order_still_sees_all_rows():
    reports = (rx.diagnose("y ~ poly(x, 2) + scale(t) + I(x.rank())", panel(), **given) for given in ({}, IN_TIME))
    assert_close(*(report.fit.X for report in reports))


def test_with_no_time_a_units_rows_are_in_order():
    data = panel()
    found = rx.diagnose("y ~ lag(x)", data, unit="firm").fit.X[:, 1]
    assert_close(found, data.groupby("firm")["x"].shift().to_numpy())


MONTHS = pd.date_range("1999-11-01", periods=40, freq="MS")
TIMES = {
    "every fifth year": 1800 + 5 * np.arange(40),
    "rounded fractions": np.round(1990 + np.arange(40) / 12, 2),
    "months": MONTHS,
    "ends of quarters": pd.date_range("1999", periods=40, freq="QE"),
    "working days": pd.bdate_range("2020", periods=40),
    "working days in a zone": pd.bdate_range("2020-03", periods=40, tz="Europe/Paris"),
    "hours across a change of clock": pd.date_range("2020-10-24", periods=40, freq="h", tz="Europe/Paris"),
    "periods": MONTHS.to_period("M"),
    "date objects": MONTHS.date,
    "text": MONTHS.strftime("%Y-%m"),
    "quarters as text": [f"{1990 + k // 4}Q{k % 4 + 1}" for k in range(40)],
    "year and month run together": MONTHS.year * 100 + MONTHS.month,
    "ordered categories": pd.Categorical(waves := [f"wave {k}" for k in range(40)], waves, ordered=True),
    "durations": pd.to_timedelta(np.arange(40), "min"),
}


def earlier(data, unit=()):
    return Timeline.read(Frame(data), "t", unit, range(len(data))).earlier().tolist()


@pytest.mark.parametrize("kind", TIMES)
def test_a_missing_period_is_seen_in_any_kind_of_time(kind):
    data = pd.DataFrame({"t": TIMES[kind]}).drop(10)[::-1]
    assert earlier(data) == [-1 if row in (28, 38) else row + 1 for row in range(39)]


def test_irregular_times_follow_each_other_unless_units_share_them():
    assert earlier(pd.DataFrame({"t": np.random.default_rng(0).exponential(size=30).cumsum()})) == [*range(-1, 29)]
    waves = pd.DataFrame({"u": np.repeat([0, 1, 2], 5), "t": [1980, 1985, 1990, 1992, 2000] * 3}).drop(7)
    assert earlier(waves, ("u",))[5:9] == [-1, 5, -1, 7]


def test_one_short_interval_does_not_set_the_period():
    assert earlier(pd.DataFrame({"t": [1, 8, 15, 22, 29, 30, 36, 43, 57]})) == [*range(-1, 7), -1]


def test_a_report_names_missing_periods_and_rows_with_no_time():
    data = panel().astype({"t": float})
    assert "missing in 2 places, as from firm 0, t 6 to 8" in " ".join(
        map(str, rx.diagnose("y ~ lag(x)", data, **IN_TIME).findings)
    )
    data.loc[20, "t"] = np.nan
    assert rx.diagnose("y ~ x", data, **IN_TIME).findings[-1].cases == (20,)


def test_another_librarys_lags_are_taken_again_in_time():
    smf, data = pytest.importorskip("statsmodels.formula.api"), panel()
    found = rx.diagnose(smf.ols("y ~ x.shift()", data).fit(), **IN_TIME)
    assert_close(found.fit.coef, rx.diagnose("y ~ lag(x)", data, **IN_TIME).fit.coef)


def test_units_may_keep_different_calendars():
    ends = [pd.date_range("2000", periods=4, freq=f"YE-{month}") for month in ("MAR", "JUN")]
    assert earlier(pd.DataFrame({"u": [0] * 4 + [1] * 4, "t": ends[0].append(ends[1])}), ("u",)) == [
        -1,
        0,
        1,
        2,
        -1,
        4,
        5,
        6,
    ]


def bartlett(data, lags):
    apart = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    return np.equal.outer(*[data["firm"].to_numpy()] * 2) * np.maximum(1 - apart / (lags + 1), 0)


def test_hac_errors_weigh_each_pair_by_its_distance_in_time():
    data = panel(r=0.5)
    data.loc[50, "y"] = np.nan
    report, used = rx.diagnose("y ~ x", data, **IN_TIME, covariance="HAC"), data.dropna()
    X = rx.add_intercept(used["x"].to_numpy())
    scores = np.linalg.pinv(X) * report.fit.residuals[report.fit.mask]
    wanted = np.sqrt(np.diag(scores @ bartlett(used, 4) @ scores.T))
    for one in (
        report,
        pickle.loads(pickle.dumps(report)),
        rx.diagnose("y ~ x", data, covariance="HAC").refit(**IN_TIME),
    ):
        assert_close(one.coefficients["stderr"].to_numpy(), wanted)
    table = rx.scan("~ x", data, responses=data[["y"]][::-1], **IN_TIME, covariance="HAC")
    rest = rx.diagnose("y ~ x", data.drop(table["deleted_case"]), **IN_TIME, covariance="HAC")
    assert_close(table["stderr"].to_numpy(), wanted[1:])
    assert table["deleted_pvalue"].item() == pytest.approx(rest.coefficients["pvalue"]["x"], rel=1e-6)


def test_the_ranking_of_deletions_has_the_same_weights():
    data = panel()
    times = Timeline.read(Frame(data), "t", ("firm",), data.index).positions(3)
    fit, scores = rx.fit(data[["x"]], data["y"]), data[["x", "y"]].to_numpy()
    assert_close(NeweyWest("HAC", lags=3, times=times).nearby(fit, scores), bartlett(data, 3) @ scores)


def test_the_usual_lags_are_the_whole_cube_root():
    cubes = np.arange(1, 200) ** 3
    assert usual_lags(cubes).tolist() == [*range(1, 200)] and usual_lags(cubes - 1).tolist() == [*range(199)]


def test_serial_tests_follow_time_in_any_order_of_the_rows():
    data = panel(1, 80, r=0.6, lacking=())
    names = ["durbin_watson", "breusch_godfrey", "lag correlation, for this design"]
    timed, in_order = rx.diagnose("y ~ x", data, time="t"), rx.diagnose("y ~ x", data.sort_values("t"))
    assert_close(timed.tests.loc[names].to_numpy(), in_order.tests.loc[names].to_numpy())
    assert kinds(timed) == ["autocorrelation"] and timed.remedies[0].code == 'report.refit(covariance="HAC")'
    assert 'With time="t"' in rx.diagnose("y ~ x + t", data.sort_values("t")).findings[0].message


def test_serial_tests_join_only_neighbours():
    data = panel(r=0.5)
    report = rx.diagnose("y ~ x", data, **IN_TIME)
    e, X = report.fit.residuals, report.fit.X
    beside = bartlett(data, 1) == 0.5
    before = (beside & np.greater.outer(*[data["t"].to_numpy()] * 2)) @ e
    explained = 1 - np.linalg.lstsq(np.c_[X, before], e)[1][0] / (e @ e)
    assert report.tests["statistic"]["breusch_godfrey"] == pytest.approx(len(e) * explained)
    space = np.linalg.svd(X)[0][:, 2:]
    roots = np.linalg.eigvalsh(space.T @ beside @ space)
    z = (e @ beside @ e / (e @ e) - roots.mean()) / np.sqrt(2 * roots.var() / (len(roots) + 2))
    assert report.tests["statistic"]["lag correlation, for this design"] == pytest.approx(z)
    assert "durbin_watson" not in report.tests.index


def test_a_report_does_not_guess_at_an_order_that_it_was_told():
    data = panel(1, 120, r=0.7, lacking=()).sort_values("t")
    assert "autocorrelation" in kinds(rx.diagnose("y ~ x", data))
    assert "autocorrelation" not in kinds(rx.diagnose("y ~ x", data, time=np.random.default_rng(0).permutation(120)))


def test_many_units_with_correlated_errors_are_clustered():
    assert "autocorrelation" not in kinds(rx.diagnose("y ~ x | firm", panel(40, 4, lacking=()), **IN_TIME))
    report = rx.diagnose("y ~ x | firm", panel(20, 10, r=0.8).set_index(["firm", "t"]), **IN_TIME)
    assert "Within each firm" in report.findings[0].message and report.remedies[0].code == 'report.refit(groups="firm")'


def test_a_finding_about_lags_that_cross_units_names_the_arguments():
    report = rx.diagnose("y ~ lag(x) | firm", panel(10, 10).sort_index())
    assert 'unit="firm", time="t"' in report.findings[0].message
    assert "crosses" not in str(report.refit(**IN_TIME)) + str(report.refit(unit="firm"))
    assert "crosses" in report.refit(unit=panel(10, 10).sort_index()["firm"] // 5).findings[0].message


def test_a_term_that_crosses_units_is_found_if_it_is_constant_in_the_first_rows():
    data = panel(300, 10, lacking=()).sort_index().eval("law = 1.0 * (firm >= 150) * (t >= 5)")
    assert "crosses from one firm" in rx.diagnose("y ~ law.cumsum()", data).findings[0].message


def test_two_rows_of_one_time_are_an_error_only_if_the_order_is_needed():
    data = panel()
    data = pd.concat([data, data.loc[[35]].set_axis([999])])
    for formula, covariance in (("y ~ lag(x)", None), ("y ~ cumsum(x)", None), ("y ~ x", "HAC")):
        with pytest.raises(ValueError, match="Rows 35 and 999 both have firm 1, t 5"):
            rx.diagnose(formula, data, **IN_TIME, covariance=covariance)
    report = rx.diagnose("y ~ scale(x)", data, **IN_TIME)
    assert "Serial correlation was not tested. Rows 35 and 999" in report.findings[-1].message
    assert not report.tests.index.str.contains("lag|godfrey|durbin").any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": "tt"}, "`time` must name a column.*Did you mean 't'"),
        ({"unit": "frim"}, "`unit` must name a column.*Did you mean 'firm'"),
        ({"time": "t", "unit": "t"}, "different columns"),
        ({"time": "month"}, "holds 'Feb'"),
        ({"time": "endless"}, "holds inf"),
        ({"time": [1, 2]}, "a value for each"),
    ],
)
def test_bad_times(options, words):
    data = panel().assign(month=lambda d: np.where(d["t"] % 2, "Jan", "Feb"), endless=np.inf)
    with pytest.raises(ValueError, match=words):
        rx.diagnose("y ~ x", data, **options)


def test_the_nile_has_a_step_and_no_curve():
    report = rx.diagnose("flow ~ year", NILE.sample(frac=1, random_state=0), time="year")
    assert kinds(report) == ["break"] and report.remedies[0].code == 'report.refit("flow ~ year + I(year >= 1899)")'
    assert kinds(pickle.loads(pickle.dumps(report)).remedies[0].apply()) == []
    assert "break" not in kinds(rx.diagnose("flow ~ year", NILE))


@pytest.mark.parametrize("kind", ["months", "working days in a zone", "periods", "text", "ordered categories"])
def test_the_remedy_of_a_break_runs_for_any_kind_of_time(kind):
    data = pd.DataFrame({"t": TIMES[kind], "y": np.random.default_rng(0).normal(size=40) + 6 * (np.arange(40) >= 15)})
    mended = rx.diagnose("y ~ 1", data.set_index("t"), time="t").remedies[0].apply()
    assert_close(mended.fit.X[:, 1], 1.0 * (np.arange(40) >= 15))


def test_a_design_of_arrays_takes_its_times_beside_it():
    report = rx.diagnose(np.ones((100, 1)), NILE["flow"].to_numpy(), time=NILE["year"].to_numpy())
    assert pickle.loads(pickle.dumps(report)).remedies[0].apply().fit.coef[1] == pytest.approx(-247.78, abs=0.01)


@pytest.mark.parametrize(
    ("change", "terms"),
    [
        (lambda d: 3 * d["x"] * (d["t"] >= 120), ["x:I(t >= 12"]),
        (lambda d: 8 * d["t"].between(60, 139), ["I(t >= 60)", "I(t >= 140)"]),
        (lambda d: 20 * (d["t"] // 50 % 2), ["I(t >= 50)", "I(t >= 100)", "I(t >= 150)"]),
    ],
    ids=["a slope", "a regime that ends", "three steps"],
)
def test_other_breaks(change, terms):
    data = panel(1, 200, lacking=())
    report = rx.diagnose("y ~ x", data.assign(y=data["y"] + change(data)), time="t")
    assert kinds(report)[0] == "break" and all(term in report.remedies[0].code for term in terms)


def test_a_panel_can_break():
    data = panel(12, 20)
    report = rx.diagnose("y ~ x | firm", data.assign(y=data["y"] + 2 * (data["t"] >= 8)), **IN_TIME)
    assert report.remedies[0].code == 'report.refit("y ~ x + I(t >= 8) | firm")'


@pytest.mark.parametrize(("r", "bend"), [(0.9, 0), (0, 16)], ids=["serial correlation", "a curve"])
def test_what_only_looks_like_a_break_is_none(r, bend):
    fooled = broken = 0
    for seed in range(8):
        data = panel(1, 150, r, seed, ()).sort_values("t")
        report = rx.diagnose("y ~ x + t", data.assign(y=data["y"] + bend * (data["t"] / 150) ** 2), time="t")
        fooled, broken = fooled + (rx.break_test(report.fit).pvalue < 0.01), broken + ("break" in kinds(report))
    assert fooled >= 7 and broken == 0


@pytest.mark.slow
def test_a_long_series_is_dated_from_all_its_rows():
    data = panel(1, 50_000, lacking=())
    report = rx.diagnose("y ~ x", data.assign(y=data["y"] + 5 * (data["t"] >= 31_234)), time="t")
    assert report.remedies[0].code == 'report.refit("y ~ x + I(t >= 31234)")'
