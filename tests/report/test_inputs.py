"""Every form of input, however untidy, gives the clean frame's report."""

import decimal
import pickle
import re
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn import linear_model, pipeline, preprocessing
from support import assert_close

import residax as rx
from residax import reference

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {"x": RNG.integers(1, 60, 40), "flag": RNG.random(40) < 0.5, "g": RNG.choice(["a", "b", "c"], 40)},
    index=[f"r{i}" for i in range(40)],
).assign(y=RNG.normal(10, 1, 40), w=RNG.uniform(1, 3, 40))
FORMULA = "y ~ log(x) + flag + g"
DESIGN = np.c_[np.ones(40), np.log(CLEAN.x), CLEAN.flag, CLEAN.g == "b", CLEAN.g == "c"].astype(float)
COOKS = reference.cooks_distance(reference.fit(DESIGN, CLEAN.y.to_numpy()))
WEIGHTED = reference.cooks_distance(reference.fit(DESIGN, CLEAN.y.to_numpy(), weights=CLEAN.w.to_numpy()))
COLUMNS = {name: CLEAN[name].to_list() for name in CLEAN}


def cooks(report):
    return np.asarray(report.cases["cooks_distance"], float)


FRAMES = {
    "clean": CLEAN,
    "nullable": CLEAN.convert_dtypes(),
    "arrow-backed": CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "objects": CLEAN.astype(object),
    "decimals": CLEAN.assign(x=[decimal.Decimal(int(x)) for x in CLEAN.x]),
    "levels": CLEAN.assign(g=pd.Categorical(CLEAN.g, ["unused", "c", "a", "b"], ordered=True)),
    "repeated labels": CLEAN.set_axis(["same"] * 40),
    "multi-level labels": CLEAN.set_axis(pd.MultiIndex.from_product([range(8), list("vwxyz")])),
    "gaps elsewhere": CLEAN.assign(other=np.nan, when=pd.NaT, log=1),
    "lists": COLUMNS,
    "polars": pl.DataFrame(COLUMNS),
    "polars lazy": pl.DataFrame(COLUMNS).lazy(),
    "polars enum": pl.DataFrame(COLUMNS).with_columns(pl.col("g").cast(pl.Enum(["z", "c", "b", "a"]))),
    "polars categorical": pl.DataFrame(COLUMNS).with_columns(pl.col("g").cast(pl.Categorical)),
    "pyarrow": pa.table(COLUMNS),
    "pyarrow dictionary": pa.table({**COLUMNS, "g": pa.array(COLUMNS["g"]).dictionary_encode()}),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames_as_people_have_them(name):
    data = FRAMES[name]
    report = rx.diagnose(FORMULA, data)
    assert_close(cooks(report), COOKS)
    assert report.fit.status == 0
    for table in (report.cases, report.coefficients, report.collinearity, report.tests):
        assert type(table) is (pl.DataFrame if name == "polars lazy" else type(data))
    if isinstance(data, pd.DataFrame):
        assert report.cases.index.equals(data.index)


@pytest.mark.parametrize(
    "make", [lambda d: pd.DataFrame(d).convert_dtypes(), pd.DataFrame, pl.DataFrame, pa.table, dict]
)
def test_rows_with_gaps_keep_their_place_and_are_counted(make):
    extra = {
        "x": [None, 3, 4, None],
        "flag": [True, None, True, None],
        "g": ["lonely", "a", None, None],
        "y": [1.0] * 3 + [None],
    }
    report = rx.diagnose(FORMULA, make({name: extra[name] + COLUMNS[name] for name in extra}))
    assert_close(cooks(report), np.r_[[np.nan] * 4, COOKS])
    (finding,) = (f for f in report.findings if f.kind == "data")
    assert finding.cases == (0, 1, 2, 3) and "4 of 44" in finding.message
    assert report.fit.status == rx.Status.MISSING_ROWS


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("body weight", "`body weight`"),
        ("body weight", "body weight"),
        ("body weight", "Q('body weight')"),
        ("cow.dens", "cow.dens"),
        ("\u00b5g", "\u00b5g"),
        (unicodedata.normalize("NFD", "\u00e2ge"), "\u00e2ge"),
        ("price ($) ~ net", "`price ($) ~ net`"),
        ("class", "class"),
        ("C", "C"),
        (7, "`7`"),
    ],
)
def test_any_column_name_works_inside_a_transformation(name, written):
    report = rx.diagnose(f"y ~ log({written}) + flag + C(g)", CLEAN.rename(columns={"x": name}))
    assert_close(cooks(report), COOKS)
    assert report.coefficients.index[1] == f"log({name})"


def test_terms_interactions_and_the_callers_own_names():
    def root(x):
        return np.sqrt(x)

    degree = 2  # noqa: F841
    report = rx.diagnose("np.log(y) ~ poly(w, degree=degree) + g * root(x)", CLEAN)
    assert list(report.collinearity.index) == ["poly(w, degree=degree)", "g", "root(x)", "g:root(x)"]
    assert list(report.collinearity["df"]) == [2, 2, 1, 2]
    expected = smf.ols("np.log(y) ~ w + I(w**2) + g * np.sqrt(x)", CLEAN).fit().fittedvalues
    assert_close(report.cases["fitted"].to_numpy(), expected.to_numpy())


def test_a_dot_is_every_other_column_and_powers_of_integers_do_not_overflow():
    assert_close(cooks(rx.diagnose("y ~ .", CLEAN.assign(x=np.log(CLEAN.x)).drop(columns="w"))), COOKS)
    for x in (CLEAN.x.astype("int8"), CLEAN.x * 10**5):
        assert_close(rx.diagnose("y ~ I(x**12) + flag + g", CLEAN.assign(x=x)).fit.X[:, 1], x.to_numpy(float) ** 12)


def test_weights_and_labels_by_name_or_by_value():
    assert_close(cooks(rx.diagnose(FORMULA, CLEAN, weights="w")), WEIGHTED)
    report = rx.diagnose(FORMULA, pl.DataFrame({**COLUMNS, "id": list(CLEAN.index)}), weights=COLUMNS["w"], labels="id")
    assert_close(cooks(report), WEIGHTED)
    assert report.cases["case"].to_list() == list(CLEAN.index)


def test_arrays_and_fitted_models():
    X = pd.DataFrame(DESIGN[:, 1:], CLEAN.index, list("pqrs"))
    assert_close(cooks(rx.diagnose(DESIGN.tolist(), CLEAN.y.to_numpy()[:, None])), COOKS)
    for report in (
        rx.diagnose(sm.WLS(CLEAN.y, sm.add_constant(X), CLEAN.w).fit()),
        rx.diagnose(linear_model.LinearRegression().fit(X, CLEAN.y, CLEAN.w), X, CLEAN.y, weights=CLEAN.w),
    ):
        assert_close(cooks(report), WEIGHTED)
        assert list(report.coefficients.index[1:]) == list("pqrs") and report.cases.index.equals(CLEAN.index)
        assert not [finding for finding in report.findings if finding.kind == "data"]


def test_a_statsmodels_formula_keeps_its_terms_and_dropped_rows():
    data = pd.concat([CLEAN[:1].assign(y=np.nan).set_axis(["gap"]), CLEAN])
    report = rx.diagnose(smf.ols("y ~ np.log(x) + flag + g", data).fit())
    assert_close(cooks(report), np.r_[np.nan, COOKS])
    assert dict(report.collinearity["df"]) == {"flag": 1, "g": 2, "np.log(x)": 1}
    assert report.cases.index[0] == "gap"


def test_notes_for_a_missing_constant_and_for_other_training_data():
    def notes(*arguments):
        return " ".join(f.message for f in rx.diagnose(*arguments).findings if f.kind == "data")

    assert "add_intercept" in notes(np.c_[DESIGN[:, 1:], CLEAN.w], CLEAN.y)
    assert not notes(np.c_[DESIGN[:, 1:], CLEAN.g == "a"], CLEAN.y)
    weighted = linear_model.LinearRegression().fit(DESIGN[:, 1:], CLEAN.y, CLEAN.w)
    assert "sample_weight" in notes(weighted, DESIGN[:, 1:], CLEAN.y)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: sm.GLM(CLEAN.y, DESIGN, sm.families.InverseGaussian()), "GLM with InverseGaussian"),
        (lambda: sm.RLM(CLEAN.y, DESIGN).fit(), "RLM"),
        (lambda: sm.GLS(CLEAN.y, DESIGN).fit(), "GLS"),
        (lambda: sm.OLS(CLEAN.y, DESIGN).fit_regularized(alpha=1), "Regularized"),
        (linear_model.Lasso, "Lasso"),
        (lambda: linear_model.LinearRegression(positive=True), "positive=True"),
        (lambda: pipeline.make_pipeline(linear_model.Ridge()), "Ridge"),
        (linear_model.LogisticRegression, "(C|alpha)=1"),
    ],
)
def test_other_models_are_refused_by_name(make, name):
    with pytest.raises(TypeError, match=name):
        rx.diagnose(make(), DESIGN, CLEAN.y)


def with_x(*values):
    return CLEAN.assign(x=pd.Series([*values, *CLEAN.x[len(values) :]], CLEAN.index, object))


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ x", with_x("n/a"), "'x'.*'n/a'"),
        ("y ~ x", with_x("oops").astype({"x": str}), "'x'.*'oops'"),
        ("y ~ log(x)", CLEAN.assign(x=[f"{x},5" for x in CLEAN.x]), r"'x'.*'\d+,5'"),
        ("y ~ x", CLEAN.assign(x=[f"${x}" for x in CLEAN.x]), r"C\(x\)"),
        ("y ~ x", pl.DataFrame({**COLUMNS, "x": list(map(str, CLEAN.x))}), "stored as text"),
        ("y ~ x", CLEAN.assign(x=[f"{w} kg" for w in CLEAN.w]), "'x' holds 40 different texts"),
        ("y ~ center(log(-x))", CLEAN, "undefined in every row"),
        ("g ~ x", CLEAN, "'g' must hold numbers"),
        ("y ~ flagg", CLEAN, "Did you mean 'flag'"),
        ("y ~ log(X)", CLEAN, "Did you mean 'x'"),
        ("y ~ RNG", CLEAN, "no column 'RNG'"),
        ("y ~ lag2(x)", CLEAN, "lag2"),
        ("y ~ x +", CLEAN, "cannot be evaluated"),
        ("x + g", CLEAN, "response ~ predictors"),
        ("cbind(y, w) ~ x", CLEAN, "one numeric column"),
        ("y ~ x | g | g", CLEAN, "one right-hand side"),
        ("y ~ log(x)", with_x(5, 0), r"'log\(x\)' is -inf in row r1"),
        ("y ~ x", CLEAN.assign(x=pd.Timestamp("2020-01-01")), "'x'.*days since"),
        ("y ~ x", CLEAN.assign(x=np.nan), "'x' is empty"),
        ("y ~ x", CLEAN[:0], "None of the 0 rows"),
        ("y ~ x", CLEAN.rename(columns={"w": "x"}), "2 columns named 'x'"),
    ],
)
def test_bad_frames_and_formulas_are_named(formula, data, message):
    with pytest.raises(ValueError, match=message):
        rx.diagnose(formula, data)


def test_text_codes_are_a_factor_on_request():
    coded = CLEAN.assign(g=CLEAN.g.map({"a": "01", "b": "02", "c": "03"}))
    assert_close(cooks(rx.diagnose("y ~ log(x) + flag + C(g)", coded)), COOKS)


def test_bad_weights_are_named():
    with pytest.raises(ValueError, match=r"'weights' is -1 in row r2"):
        rx.diagnose(FORMULA, CLEAN, weights=np.where(np.arange(40) == 2, -1, 1))
    with pytest.raises(ValueError, match="other row labels"):
        rx.diagnose(FORMULA, CLEAN, weights=CLEAN.w[::-1])


def test_a_gap_in_a_factor_that_the_formula_makes_is_a_missing_row():
    report = rx.diagnose("y ~ w + flag + C(pd.cut(x, [10, 20, 30, 50]))", CLEAN)
    np.testing.assert_array_equal(report.fit.mask, (CLEAN.x > 10) & (CLEAN.x <= 50))
    with pytest.raises(ValueError, match="'c'"):
        rx.diagnose("y ~ C(g, levels=['a', 'b'])", CLEAN)


def test_lags_and_fills_see_the_rows_with_gaps():
    data = CLEAN.assign(y=CLEAN.y.mask(CLEAN.index == "r5"), w=CLEAN.w.mask(CLEAN.index == "r9"))
    fit = rx.diagnose("y ~ lag(x) + w.fillna(0) + g", data).fit
    assert list(np.flatnonzero(~fit.mask)) == [0, 5] and fit.X[6, 1] == CLEAN.x.iloc[5] and fit.X[9, 2] == 0


def test_a_dot_leaves_out_weights_labels_and_what_is_subtracted():
    data = CLEAN.assign(x=np.log(CLEAN.x), id=CLEAN.index, notes=[None] * 39 + ["late"], when=pd.Timestamp("2020"))
    assert_close(cooks(rx.diagnose("y ~ . - notes - when", data, weights="w", labels="id")), WEIGHTED)


@pytest.mark.parametrize("convert", [lambda table: table, lambda table: table.to_pandas(types_mapper=pd.ArrowDtype)])
def test_declared_order_and_flags_work_inside_a_formula(convert):
    levels = pa.DictionaryArray.from_arrays(["cab".index(g) for g in CLEAN.g], list("cab"), ordered=True)
    report = rx.diagnose("y ~ I(flag & (g > 'c')) + x + g", convert(pa.table({**COLUMNS, "g": levels})))
    assert pa.table(report.coefficients)["column"].to_pylist()[-2:] == ["g[T.a]", "g[T.b]"]
    np.testing.assert_array_equal(report.fit.X[:, 1], CLEAN.flag & (CLEAN.g != "c"))


@pytest.mark.parametrize(
    "errors",
    [
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(40) // 4}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
    ],
    ids=lambda errors: errors["cov_type"],
)
def test_a_statsmodels_result_keeps_its_errors(errors):
    result = smf.ols("y ~ np.log(x) + flag + g", CLEAN).fit(**errors)
    assert_same_tests(rx.diagnose(result), result)
    assert_same_tests(rx.diagnose(with_t := result.model.fit(**errors, use_t=True)), with_t)


def assert_same_tests(report, result, rtol=1e-9):
    theirs = np.column_stack([result.bse, result.pvalues, result.conf_int()])
    assert_close(
        np.column_stack([report.coefficients[k] for k in ("stderr", "pvalue", "lower", "upper")]), theirs, rtol
    )


def test_the_kind_of_test_lasts_until_the_errors_change():
    model = smf.glm("I(x // 10) ~ w + flag + g", CLEAN, family=sm.families.Poisson())
    report = rx.diagnose(result := model.fit(use_t=True, tol=1e-13))
    for same in (report, report.refit("I(x // 10) ~ flag + g + w"), pickle.loads(pickle.dumps(report))):
        assert_close(same.coefficients["pvalue"]["w"], result.pvalues["w"], 1e-6)
        assert "use_t=True" in str(same)
    assert "use_t" not in str(report.refit(covariance="HC0")) + str(rx.diagnose(model.fit()))


@pytest.mark.slow
def test_frequency_weights_count_cases():
    table = CLEAN[:20].assign(f=np.resize([3, 1, 0, 4], 20), x=CLEAN.x // 10)

    def fitted(counts):
        return smf.glm("x ~ w + flag + g", table, family=sm.families.Poisson(), freq_weights=counts).fit(scale="X2")

    report, cases = rx.diagnose(fitted(table.f)), table.loc[table.index.repeat(table.f)]
    assert report.fit.nobs == 40 and report.cases.index.unique().equals(table.index)
    assert_same_tests(report, fitted(table.f), 1e-5)
    assert_close(
        cooks(report)[report.fit.mask], cooks(rx.diagnose("x ~ w + flag + g", cases, family="quasipoisson")), 1e-7
    )
    assert not {"autocorrelation", "data"} & {finding.kind for finding in report.findings}
    assert not any("lag" in test for test in report.tests.index)
    assert report.without("r0").fit.nobs == 37
    for counts, message in ((table.w, "not whole numbers"), (table.f * 10**7, "too many")):
        with pytest.raises(ValueError, match=f"`freq_weights`.*{message}"):
            rx.diagnose(fitted(counts))


def test_a_zero_one_response_with_weights():
    x, y = np.repeat(np.linspace(0, 5, 20), 2), np.tile([1.0, 0.0], 20)

    def kinds(eta, unit=1):
        counts = np.round(50 / (1 + np.exp((1 - 2 * y) * eta)))
        report = rx.diagnose("y ~ x", {"x": x, "y": y}, weights=unit * counts, family="binomial")
        assert "influential" not in str(report)
        return [finding.kind for finding in report.findings]

    assert kinds(0.4 * x - 1) == []
    assert kinds(0.3 * (x - 2) ** 2 - 1) in (["curvature"], ["link"])  # one test, with one predictor
    assert kinds(0.4 * x - 1, 12.3) == ["data"]


def test_a_report_on_the_boundary_names_its_cases_and_what_to_do():
    data = {"x": np.arange(40.0), "y": np.arange(40) ** 2 // 100}
    report = rx.diagnose("y ~ x", data, family="poisson", link="identity")
    (finding,) = report.findings
    assert finding.cases == (0,) and "boundary" in finding.message and "boundary" in report.to_html()
    for code in re.findall(r"report\.refit\(.*?\)", finding.message):
        assert np.all(eval(code).coefficients["stderr"] > 0)
    with pytest.raises(ValueError, match="boundary"):
        report.plot()


@pytest.mark.parametrize(
    "labels",
    [
        lambda y: [None, np.nan, *y[2:]],
        lambda y: pd.Series([None, None, *y[2:]], dtype="string"),
        lambda y: pd.Categorical([None, None, *y[2:]]),
        lambda y: pl.Series([None, None, *y[2:]]),
    ],
)
def test_a_missing_class_is_a_missing_row(labels):
    X, y = DESIGN[:, 1:2], np.where(CLEAN.flag, "yes", "no").tolist()
    model = linear_model.LogisticRegression(C=np.inf).fit(X[2:], y[2:])
    np.testing.assert_array_equal(rx.diagnose(model, X, labels(y)).fit.y, np.r_[np.nan, np.nan, CLEAN.flag[2:]])
    with pytest.raises(ValueError, match="'Yes'"):
        rx.diagnose(model, X, labels([*y[:-1], "Yes"]))


@pytest.mark.parametrize("frame", [np.asarray, pd.DataFrame, pl.DataFrame])
def test_a_pipeline_fitted_in_float32(frame):
    X, y = frame(1000 + CLEAN[["w"]].to_numpy(np.float32)), CLEAN.y.to_numpy(np.float32)
    model = pipeline.make_pipeline(preprocessing.SplineTransformer(3, 2), linear_model.LinearRegression()).fit(X, y)
    report = rx.diagnose(model, X, y)
    assert report.fit.rank == 4 and "data" not in [finding.kind for finding in report.findings]
    model = pipeline.make_pipeline(preprocessing.StandardScaler(), linear_model.LinearRegression()).fit(X, y)
    assert_close(rx.diagnose(model, X, y).fit.fitted, model.predict(X), 1e-5)
    with pytest.raises(ValueError, match="coefficients"):
        rx.diagnose(model, X, y[::-1])


@pytest.mark.slow
def test_overdispersion_that_hardly_moves_a_standard_error_is_only_in_the_table():
    rng = np.random.default_rng(0)
    report = rx.diagnose(np.ones((8000, 1)), rng.poisson(rng.gamma(5 / 0.07, 0.07, 8000)), family="poisson")
    assert report.tests["pvalue"][list(report.tests["test"]).index("dispersion_test")] < 0.001
    assert not report.findings


def test_the_outlier_test_has_the_degrees_of_freedom_of_the_dispersion():
    for family, df in (("poisson", np.inf), ("quasipoisson", 34)):
        assert rx.diagnose(DESIGN, CLEAN.x // 10, family=family).tests["df"]["outlier_test (Bonferroni)"] == df


def test_errors_that_we_cannot_reproduce_get_a_finding_and_other_coefficients_an_error():
    model = sm.OLS(CLEAN.y, pd.DataFrame(DESIGN, CLEAN.index))
    twice = model.fit(cov_type="cluster", cov_kwds={"groups": np.c_[np.arange(40) // 4, np.arange(40) % 7]})
    assert "not reproduced" in str(rx.diagnose(twice))
    with pytest.raises(ValueError, match="coefficients"):
        rx.diagnose(model.fit_regularized(alpha=[0, 0, 9, 9, 0], refit=True))


def test_pipelines_and_other_libraries_glms():
    X = pd.DataFrame(DESIGN[:, 1:], CLEAN.index, list("pqrs"))
    scaled = pipeline.make_pipeline(preprocessing.StandardScaler(), linear_model.LinearRegression()).fit(X, CLEAN.y)
    assert_close(cooks(rx.diagnose(scaled, X, CLEAN.y)), COOKS)
    counts = CLEAN.x // 10
    expected = reference.glm(DESIGN, counts.to_numpy(), "poisson").coef
    assert_close(rx.diagnose(sm.GLM(counts, DESIGN, sm.families.Poisson()).fit()).fit.coef, expected)
    assert_close(rx.diagnose(linear_model.PoissonRegressor(alpha=0).fit(X, counts), X, counts).fit.coef, expected)
