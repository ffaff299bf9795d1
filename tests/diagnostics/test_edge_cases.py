"""What each docstring promises about its own corners."""

import jax
import numpy as np
import pytest
from kernels import MODELS, N, fit_of, prepared, put, stack
from scipy import stats
from support import assert_close

import residax as rx
from residax import reference

DATA, ROW = MODELS["weighted"], np.arange(N)


def both(name, *arguments, data=DATA, **options):
    return [getattr(library, name)(fit_of(data, library), *arguments, **options) for library in (rx, reference)]


def test_shapiro_wilk_takes_each_model_s_own_number_of_cases():
    sizes, y = [3, 4, 5, 6, 11, 12, 30], DATA["y"]
    fits = [fit_of(MODELS["plain"] | {"mask": n > ROW, "columns": np.arange(5) == 0}) for n in sizes]
    result, wanted = rx.shapiro_wilk(stack(fits)), np.array([stats.shapiro(y[:n]) for n in sizes])
    # SciPy's normal scores have about 7 digits.
    np.testing.assert_allclose(np.column_stack([result.statistic, result.pvalue]), wanted, rtol=1e-5)


def test_past_5000_cases_the_summary_turns_to_anderson_darling():
    y, rows = np.random.default_rng(0).normal(size=5001), np.arange(5001)
    within, beyond = (rx.fit(np.ones((5001, 1)), y, mask=rows < n) for n in (5000, 5001))
    pvalue = jax.jit(lambda fit: rx.summarize(fit)["normality_pvalue"])
    assert pvalue(within) == pytest.approx(stats.shapiro(y[:5000]).pvalue, rel=1e-4)
    assert pvalue(beyond) == pytest.approx(reference.anderson_darling(reference.fit(beyond.X, y)).pvalue, rel=1e-8)
    test = rx.shapiro_wilk(beyond)
    assert np.isnan(test.pvalue)
    with pytest.warns(UserWarning, match="N > 5000"):
        assert test.statistic == pytest.approx(stats.shapiro(y).statistic, abs=1e-8)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_variable_that_is_not_finite_in_a_row_in_use(bad):
    fit, u, z = fit_of(DATA), put(DATA["u"], 3, bad), put(DATA["z"], (3, 0), bad)
    assert np.isnan(rx.curvature_test(fit, u).pvalue)
    assert np.isnan(rx.breusch_pagan(fit, z, studentize=True).pvalue)
    assert np.isnan(rx.empirical_weights(fit, z)).all()
    assert_close(*both("goldfeld_quandt", u))
    assert_close(*both("marginal_model", u, span=0.9))


def test_a_variable_that_adds_nothing():
    fit = fit_of(DATA)
    assert np.isnan([rx.curvature_test(fit, u).pvalue for u in (np.full(N, 0.1), np.zeros(N))]).all()
    assert np.isnan(rx.breusch_pagan(fit, np.full((N, 2), 0.1), studentize=True).pvalue)
    assert np.isnan(rx.curvature_test(prepared("dummies")["fit"]).pvalue).tolist() == [True] * 3 + [False] * 2
    assert np.isnan(rx.tukey_test(prepared("one-way layout")["fit"]).pvalue)


@pytest.mark.parametrize(
    "groups",
    [ROW, ROW * 0, np.array(list("abcde"))[ROW % 5], put(ROW % 4.0, [1, 5, 6], np.nan), [None, "a", "b"] * 10],
    ids=["no replicates", "one group", "text", "NaN", "None"],
)
def test_labels(groups):
    assert_close(*both("lack_of_fit_test", groups))
    assert_close(*both("empirical_weights", groups=groups))


def test_models_that_are_not_nested_are_not_compared():
    full = DATA | {"columns": np.arange(5) < 4}
    small = full | {"columns": np.arange(5) < 2}
    others = [
        {"columns": np.arange(5) % 4 == 0},
        {"y": DATA["y"] + 1},
        {"mask": ROW > 0},
        {"weights": np.ones(N)},
        full,
    ]
    assert rx.compare(fit_of(small, rx), fit_of(full, rx)).pvalue > 0
    reasons = (
        "not contained",
        "different responses",
        "different rows",
        "or weights",
        "adds nothing",
        "first fit is the larger",
    )
    for change, reason in zip([*others, {"columns": np.ones(5, bool)}], reasons, strict=True):
        assert np.isnan(reference.compare(fit_of(small | change, reference), fit_of(full, reference)).pvalue)
        with pytest.warns(UserWarning, match=reason):
            assert np.isnan(rx.compare(fit_of(small | change, rx), fit_of(full, rx)).pvalue)


def test_deleting_one_case_jointly_is_deleting_it_alone():
    fit = fit_of(DATA)
    joint, single = rx.joint_influence(fit, [4, 4, 4]), rx.influence(fit)
    assert_close(joint.dfbeta, single.dfbeta[4])
    wanted = single.cooks_distance, single.deleted_sigma, single.covratio, single.studentized_residuals**2
    assert_close(np.array([joint.cooks_distance, joint.sigma, joint.covratio, joint.statistic]), np.array(wanted)[:, 4])


def test_the_greedy_search_finds_cases_that_mask_each_other():
    planted = [4, 9, 21]
    fit = fit_of(DATA | {"X": put(DATA["X"], (planted, 1), 9), "y": put(DATA["y"], planted, 1)})
    assert sorted(rx.influential_set(fit, 1, 3, +1).cases) == planted


def test_boxcox_finds_a_logarithm_and_refuses_a_zero():
    y = np.exp(DATA["y"] / 2)
    result, wanted = both("boxcox", data=DATA | {"y": y})
    assert_close(result, wanted, atol=1e-9)
    assert -0.2 < result.lower < 0 < result.upper < 0.2
    assert np.isnan(rx.boxcox(fit_of(DATA | {"y": put(y, 0, 0)})).power)


def test_ridge_penalties():
    np.testing.assert_allclose(rx.ridge_trace(fit_of(DATA)).penalties, [0, *np.logspace(-4, 0, 41)])
    assert_close(*both("ridge_trace", np.array([-1, np.nan, 1e6])))


def test_loess_at_given_points_and_with_ties():
    at = np.array([-9, 0, 0.5, 1, 1.3, 2, np.nan, np.inf])
    for x in (DATA["u"], ROW % 3.0, 1.0 * (ROW > 24)):
        for span in (0.01, 0.4, 1.0):
            assert_close(*(library.loess(x, DATA["y"], at, span=span) for library in (rx, reference)))


def test_edited_cutoffs():
    fit = fit_of(DATA)
    rules = rx.cutoffs(fit).replace(leverage=np.linspace(0, 0.5, N), dffits=None, covratio=0.3)
    assert_close(*both("flag", rules))
    assert rx.cutoffs(fit, rules) is rules
    shared = rx.flag(stack([fit, fit]), rules)
    np.testing.assert_array_equal(shared.any, [rx.flag(fit, rules).any] * 2)
