"""Trouble in the values sets a status, and leaves either the right number or NaN."""

import numpy as np
import pytest
from kernels import KERNELS, MODELS, TESTS, N, P, each, fit_of, named, prepare, prepared, put
from support import assert_close, fields

import residax as rx
from residax import Status, reference

PLAIN, ROW = MODELS["weighted"], np.arange(N)
X, Y = PLAIN["X"], PLAIN["y"]
EXACT = Status.PERFECT_FIT | Status.TOO_FEW_CASES | Status.UNIT_LEVERAGE
STATUSES = {
    "missing": Status.MISSING_ROWS,
    "aliased": Status.ALIASED,
    "dummy trap": Status.ALIASED,
    "leverage 1": Status.UNIT_LEVERAGE,
    **dict.fromkeys(["exact", "constant y", "zero y"], Status.PERFECT_FIT),
    "one df": Status.TOO_FEW_CASES,
    "no df": EXACT,
    **dict.fromkeys(["wide", "one row"], EXACT | Status.ALIASED),
    "all missing": Status.MISSING_ROWS | Status.TOO_FEW_CASES,
    "all masked": Status.TOO_FEW_CASES,
    **dict.fromkeys(["infinite x", "infinite y", "negative weight"], Status.INVALID_INPUT),
}
# What does not divide by sigma, and so has a value in a perfect fit.
UNSCALED = {
    *("fit", "add_intercept", "stabilize", "loess", "cutoffs", "leverage", "leverage_at", "hat_matrix"),
    *("vif", "gvif", "correlations", "condition_indices", "pearson_residuals", "deleted_residuals", "dfbeta"),
    *("partial_residuals", "marginal_model", "ridge_trace", "principal_components", "critical_value", "x", "y"),
    *("sigma", "r_squared", "adj_r_squared", "press", "max_leverage", "max_vif", "sum_sq", "mean_sq"),
    *("robust_fit", "robust_distances", "coef", "mean", "recursive_residuals"),
}
SCALED = [k for k in named(*{k.name for k in KERNELS} - UNSCALED - {"glm"}) if "groups" not in k.arrays]


def numbers(kernel, model):
    """The real fields that a kernel computed, as opposed to those that it was given."""
    found = fields(kernel(prepared(model))).items()
    return {k: v for k, v in found if v.dtype == float and k not in ("X", "weights", "powers", "penalties")}


@pytest.mark.parametrize("model", MODELS)
def test_status(model):
    assert Status(int(prepared(model)["fit"].status)) == STATUSES.get(model, 0)


@each([kernel for kernel in KERNELS if "fit" in kernel.arrays.values()])
def test_no_rows_or_invalid_input_leave_no_number(kernel):
    for model in ("all missing", "all masked", "infinite x", "infinite y", "negative weight"):
        for name, values in numbers(kernel, model).items():
            assert np.isnan(values).all(), (model, name)


def test_what_has_no_number_raises_no_flag():
    (flag,) = named("flag")
    for model in ("all missing", "all masked", "infinite x", "infinite y", "negative weight"):
        assert not any(values.any() for values in fields(flag(prepared(model))).values()), model
    perfect = [prepared(model) for model in ("exact", "constant y", "zero y", "no df", "wide", "one row")]
    for inputs in perfect + [prepare(PLAIN | {"y": Y * scale}) for scale in (1e200, 1e-200)]:
        assert {name for name, values in fields(flag(inputs)).items() if values.any()} <= {"leverage", "any"}


@each(SCALED)
def test_a_perfect_fit_leaves_nothing_scaled_by_sigma(kernel):
    for model in ("exact", "constant y", "zero y", "no df", "wide", "one row"):
        for name, values in numbers(kernel, model).items():
            if kernel.name == "compare" and model in ("exact", "no df"):  # only the larger model is perfect
                assert not (np.isfinite(values) & (values != 0)).any()
            elif name == "stderr":  # 0, as the fit's own is
                assert not np.nan_to_num(values).any(), model
            elif name not in UNSCALED:
                assert np.isnan(values).all(), (model, name)


@each(SCALED)
def test_a_response_whose_squares_overflow_or_underflow_leaves_nothing_scaled_by_sigma(kernel):
    for scale in (1e200, 1e-200):
        inputs = prepare(PLAIN | {"y": Y * scale})
        assert inputs["fit"].status == Status.ILL_CONDITIONED
        for name, values in fields(kernel(inputs)).items():
            if values.dtype == float and name not in UNSCALED | {"powers"}:
                assert np.isnan(values).all(), (scale, name)


def test_the_reference_keeps_the_sandwich_of_a_remote_predictor():
    design = np.where(np.outer(ROW == 0, np.arange(P) == 1), 1e9, X)
    for kind in ("HC2", "HC3"):
        expected = reference.robust_covariance(reference.fit(design, Y), kind)
        assert_close(rx.robust_covariance(rx.fit(design, Y), kind), expected, 1e-5)


@each(TESTS)
def test_one_residual_df_allows_no_test(kernel):
    assert np.isnan(kernel(prepared("one df")).pvalue).all()


def test_sums_of_squares_of_a_constant_response_are_zero():
    fit = prepared("constant y")["fit"]
    assert not rx.anova(fit, (0, 1, 1, 2, 3)).sum_sq.any()
    assert not rx.principal_components(fit).sigma[:-1].any()
    assert not rx.marginal_model(fit).data_sd.any()


def test_fitted_values_that_vary_only_by_rounding_give_no_test():
    fit = prepared("flat")["fit"]
    assert np.isnan([test(fit).statistic for test in (rx.tukey_test, rx.reset_test, rx.breusch_pagan)]).all()


def test_leverage_one():
    fit = prepared("leverage 1")["fit"]
    result = rx.influence(fit)
    assert result.leverage[7] == 1
    assert rx.flag(fit, "fox").leverage[7]
    for name in ("studentized_residuals", "cooks_distance", "dffits", "dfbetas", "covratio"):
        np.testing.assert_array_equal(np.isnan(getattr(result, name)).reshape(N, -1).any(1), ROW == 7)


def test_every_column_in_a_dependency_is_named():
    fit = prepared("aliased")["fit"]
    assert (fit.rank, fit.aliased.tolist()) == (4, [False, False, False, True, False])
    assert fit.estimable.tolist() == [True, False, False, False, True]
    assert np.isinf(rx.vif(fit)).tolist() == [False, True, True, True, False]


def both(name, **changes):
    return [getattr(library, name)(fit_of(PLAIN | changes, library)) for library in (rx, reference)]


@pytest.mark.parametrize("size", [1e9, 1e30])
def test_a_gross_response_gets_the_value_of_a_refit(size):
    actual, wanted = both("influence", y=put(Y, 3, size))
    for name, values in fields(wanted).items():
        np.testing.assert_allclose(getattr(actual, name), values, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("name", ["hadi", "pena", "outlier_test", "summarize", "qq", "robust_covariance"])
@pytest.mark.parametrize("size", [1e9, 1e30])
def test_a_gross_response_elsewhere(name, size):
    assert_close(*both(name, y=put(Y, 3, size)))


@pytest.mark.parametrize("size", [1e9, 1e30])
def test_a_gross_response_does_not_hide_the_other_cases(size):
    data = PLAIN | {"y": put(Y, 7, size)}
    for kernel in KERNELS:
        if kernel.name in ("goldfeld_quandt", "influential_set", "joint_influence") or "groups" in kernel.arrays:
            actual, wanted = (fields(kernel(prepare(data, library), library)) for library in (rx, reference))
            for name in wanted.keys() - {"log_pvalue"}:
                np.testing.assert_allclose(actual[name], wanted[name], rtol=1e-9, err_msg=f"{kernel} {name}")


@pytest.mark.parametrize("size", [1e4, 1e8])
def test_a_remote_predictor_is_not_leverage_one(size):
    actual, wanted = both("influence", X=put(X, (3, 1), size))
    for name in ("studentized_residuals", "deleted_residuals", "deleted_sigma", "cooks_distance", "dffits", "covratio"):
        assert getattr(actual, name)[3] == pytest.approx(getattr(wanted, name)[3], rel=1e-9 + 1e-15 * size), name


def test_an_exact_plane_and_one_outlier():
    fit = fit_of(PLAIN | {"y": MODELS["exact"]["y"] + 3 * (ROW == 5)})
    result, test = rx.influence(fit), rx.outlier_test(fit)
    assert (fit.status, result.deleted_sigma[5], result.studentized_residuals[5]) == (0, 0, np.inf)
    assert np.isfinite(np.delete(result.studentized_residuals, 5)).all()
    assert (test.case, test.pvalue_bonferroni[5]) == (5, 0)


def test_more_columns_than_rows():
    wide = np.random.default_rng(0).normal(size=(3, 6))
    assert_close(rx.fit(wide, Y[:3]), reference.fit(wide, Y[:3]), atol=1e-12)


COLUMN_UNITS = {"X", "coef", "stderr", "lower", "upper", "dfbeta", "x"}


@each([k for k in KERNELS if k.name not in ("add_intercept", "dfbeta", "robust_covariance")])
def test_the_units_of_the_columns_do_not_matter(kernel):
    for scale in [(1, 1e-9, 1e12, 1, 1), (1e200, 1e-200, 1e200, 1, 1e-200)]:
        units = {name: PLAIN[name] * scale for name in ("X", "X_new", "hypothesis")}
        scaled = prepare(PLAIN | units | {"z": PLAIN["z"] * scale[1:3]})
        assert_close(kernel(scaled), kernel(prepared("weighted")), skip=COLUMN_UNITS, label=str(scale))


def test_a_response_that_the_design_hardly_explains_is_not_taken_for_underflow():
    fit = rx.fit(np.eye(4)[:, :1], [1e-17, 1, -1, 1], dtype="float32")
    assert fit.status == rx.Status.UNIT_LEVERAGE
    assert fit.sigma == pytest.approx(1)


def test_coefficients_follow_extreme_units():
    scale = np.array([1e200, 1e-200, 1e12, 1e-9, 1])
    fit, usual = fit_of(PLAIN | {"X": X * scale}), prepared("weighted")["fit"]
    assert_close(np.stack([fit.coef, fit.stderr]) * scale, np.stack([usual.coef, usual.stderr]))
    assert_close(rx.dfbeta(fit) * scale, rx.dfbeta(usual))


@pytest.mark.parametrize("name", ["summarize", "vif", "curvature_test", "white_test", "reset_test", "pena", "qq"])
def test_a_timestamp_is_as_good_as_its_offsets(name):
    seconds = np.cumsum(np.random.default_rng(0).integers(1, 60, N))
    stamped, offsets = (fit_of(PLAIN | {"X": put(X, np.s_[:, 2], seconds + start)}) for start in (1.7e9, 0))
    assert (stamped.rank, stamped.status) == (P, 0)
    # sqrt(w) times 1.7e9 is rounded by 1e-9 of the column's spread.
    assert_close(getattr(rx, name)(stamped), getattr(rx, name)(offsets), rtol=1e-6)


@pytest.mark.parametrize(("dtype", "weight"), [("float64", 1e-310), ("float32", 1e-40), ("float32", 1e-60)])
def test_a_weight_too_small_for_the_dtype_is_a_missing_row(dtype, weight):
    weights = np.stack([put(np.ones(N), 3, value) for value in (weight, -weight, 0)])
    for fits in (
        fields(rx.fit(X, Y, weights=weights, dtype=dtype)),
        rx.screen(X, Y, weights=weights, dtype=dtype, statistic=lambda fit: {"status": fit.status, "nobs": fit.nobs}),
    ):
        assert fits["status"].tolist() == [Status.MISSING_ROWS, Status.INVALID_INPUT, 0]
        assert fits["nobs"].tolist() == [N - 1, 0, N - 1]
    assert reference.fit(X, Y, weights=put(np.ones(N), 3, 1e-310)).status == Status.MISSING_ROWS


def test_a_stack_that_is_read_by_address_keeps_the_tolerances_of_its_dtype():
    year = np.linspace(2015, 2020, 60)
    X, y = np.column_stack([np.ones(60), year, year**2]), (year - 2017) ** 2 + np.sin(year**2)
    found = rx.screen(np.stack([X] * 3), y, statistic=lambda fit: {"sigma": fit.sigma, "rank": fit.rank})
    assert_close(found, {"sigma": np.full(3, rx.reference.fit(X, y).sigma), "rank": np.full(3, 3)}, 1e-8)
