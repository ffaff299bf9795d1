"""Plots go by term, and stay readable on awkward data."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import assert_close, regression

import residax as rx
from residax import plots, reference

X, y = regression(n=48, p=3)
DATA = {"y": y, "x": X[:, 1], "z": X[:, 2], "g": np.array(["low", "mid", "$top$"])[np.arange(48) % 3]}


@pytest.fixture(scope="module")
def report():
    return rx.diagnose("y ~ poly(x, 2) + g", DATA)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax):
    return np.asarray(ax.collections[0].get_offsets()).T


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_a_factor_is_one_panel_with_its_levels_and_a_polynomial_has_its_variable(report):
    curve, factor, fitted = plots.residuals_vs_predictors(report).axes
    assert (curve.get_xlabel(), factor.get_xlabel(), fitted.get_xlabel()) == ("x", "g", "fitted value")
    assert_close(drawn(curve)[0], DATA["x"])
    assert list(np.array(ticks(factor.xaxis))[drawn(factor)[0].round().astype(int)]) == list(DATA["g"])
    assert len(plots.dfbetas(report, "g").axes) == 2


def test_the_numbers_of_a_term_of_several_columns(report):
    full, reduced = reference.fit(report.fit.X, y), reference.fit(report.fit.X[:, :3], y)
    assert_close(
        drawn(plots.added_variable(report, "g").axes[0]), np.array([full.fitted - reduced.fitted, reduced.residuals])
    )
    effect = report.fit.X[:, 1:3] @ full.coef[1:3]
    figure = plots.partial_residuals(report, "x")
    assert_close(drawn(figure.axes[0])[1], effect - effect.mean() + full.residuals)
    assert len(figure.legends[0].get_texts()) == 2
    (ax,) = plots.vif(report).axes
    assert ticks(ax.yaxis) == ["poly(x, 2)", "g"]
    assert_close(np.array([bar.get_width() for bar in ax.patches]), reference.gvif(full, (0, 1, 1, 2, 2)).adjusted ** 2)


@pytest.mark.parametrize(
    "name", ["residuals_vs_predictors", "added_variable", "partial_residuals", "marginal_model", "dfbetas"]
)
def test_a_wide_model_shows_its_most_telling_terms_and_says_so(name):
    design, _ = regression(n=200, p=40)
    figure = getattr(plots, name)(rx.fit(design, 3 * design[:, 33] + design[:, 33] ** 2 + np.sin(np.arange(200))))
    assert len(figure.axes) in (12, 13) and "The 12 " in figure.get_suptitle()
    assert any("x33" in ax.get_xlabel() + ax.get_title("left") for ax in figure.axes)


def test_a_balanced_design_has_its_levels_in_place_of_leverage():
    (ax,) = plots.residuals_vs_leverage(rx.diagnose("y ~ g", DATA)).axes
    assert set(ticks(ax.xaxis)) == set(DATA["g"]) and "0.062" in ax.get_title("left")


def test_a_remote_case_hides_no_other_and_draws_no_smooth_towards_it():
    design, response = regression(n=200, p=2)
    design[0, 1] = 60
    fit = rx.fit(design, response)
    assert plots.residuals_vs_leverage(fit).axes[0].get_xscale() == "log"
    (smooth,) = (line for line in plots.residuals_vs_predictors(fit, 1).axes[0].lines if line.get_label() == "smooth")
    assert 0 < smooth.get_xdata()[~np.isnan(smooth.get_ydata())].max() < 5


def test_a_normal_plot_says_where_its_axis_bends():
    assert "logarithmic beyond" in plots.qq(rx.fit(X, y + 90 * (np.arange(48) == 3))).axes[0].get_ylabel()


def test_binned_residuals_of_a_glm():
    events = y > np.median(y)
    bins = reference.binned_residuals(reference.glm(X, events, "binomial"))
    offsets = plots.binned_residuals(rx.glm(X, events, "binomial")).axes[0].collections[-1].get_offsets()
    assert_close(np.asarray(offsets), np.c_[bins.x, bins.residual], 1e-7)
