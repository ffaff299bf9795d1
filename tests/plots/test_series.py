"""The plots of a model along time, and of many models, draw the numbers that the library gives."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import assert_close

import residax as rx

NILE, CHICKS = (pd.DataFrame(rx.datasets.load(name)) for name in ("nile", "chicks"))


def drawn(plot, *arguments):
    figure = plot(*arguments, figure=Figure())
    figure.draw_without_rendering()
    return figure


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_stability_follows_a_reports_time():
    report = rx.diagnose("flow ~ year", NILE.sample(frac=1, random_state=0), time="year")
    fit, (above, below) = rx.fit(rx.add_intercept(NILE["year"]), NILE["flow"]), drawn(rx.plots.stability, report).axes
    points, path = above.collections[0].get_offsets(), line(below, "Chow statistic")
    assert_close(np.asarray(points), np.c_[NILE["year"], rx.recursive_residuals(fit) / fit.sigma][2:])
    assert_close(path[path[:, 1].argmax()], np.array([1899, rx.break_test(fit).statistic]))
    assert line(below, "cut-off")[0, 1] == pytest.approx(11.87, abs=0.01)  # Estrella (2003), for 2 df and 15%
    assert "year 1899" in below.get_title("left")
    assert "row 28" in drawn(rx.plots.stability, fit).axes[1].get_title("left")


def test_stability_refuses_a_panel_and_survives_a_series_with_no_split():
    with pytest.raises(ValueError, match="one series"):
        rx.plots.stability(rx.diagnose("weight ~ day", CHICKS[:24], time="day", unit="chick"))
    short = rx.diagnose("flow ~ year", NILE[:5])
    assert drawn(rx.plots.stability, short).axes[1].get_title("left") == "No split can be tested"


def test_groups_have_their_intervals_and_a_mark_if_they_rest_on_one_case():
    data = CHICKS.assign(diet=np.array(["$a^$", "_b", "c", "d"])[CHICKS["diet"].astype(int) - 1])
    data.loc[data.query("diet == 'c' and day == 21").index[0], "weight"] = 5000
    fits = rx.fit_by("weight ~ day", data, "diet")
    (ax,), slopes = drawn(rx.plots.coefficients, fits, "day").axes, fits.coefficients.query("column == 'day'")
    assert_close(np.array(ax.collections[0].get_segments())[:, :, 1], slopes[["lower", "upper"]].to_numpy())
    assert line(ax, "rests on one case").tolist() == [[2, slopes["coef"].iloc[2]]]
    assert [label.get_text() for label in ax.get_xticklabels()] == list(slopes["diet"])


def test_many_groups_are_sorted():
    fits = rx.fit_by("weight ~ day", CHICKS, "chick")
    ax = drawn(rx.plots.coefficients, fits).axes[1]
    points = np.vstack([line(ax, "estimate"), line(ax, "rests on one case")])
    assert_close(points[points[:, 0].argsort(), 1], np.sort(fits.coefficients["coef"][1::2]))


@pytest.mark.parametrize(
    "times", [NILE["year"], pd.date_range("2020", periods=100), pd.period_range("2020", periods=100, freq="M")]
)
def test_windows_are_drawn_along_time(times):
    fits = rx.fit_rolling("flow ~ 1", NILE.assign(t=times), 20, time="t")
    (ax,) = drawn(rx.plots.coefficients, fits).axes
    points = ax.lines[0].get_xydata()
    assert_close(points[:, 1], NILE["flow"].rolling(20).mean().to_numpy()[19:])
    assert np.all(np.diff(points[:, 0]) == 1)


def test_many_series_of_windows_are_not_joined():
    fits = rx.fit_rolling("weight ~ day", CHICKS, 8, time="day", by="chick")
    heights = drawn(rx.plots.coefficients, fits, 1).axes[0].lines[0].get_ydata()
    assert np.isnan(heights).sum() == fits.summary["chick"].nunique() - 1


def test_coefficients_says_what_it_takes():
    with pytest.raises(TypeError, match="fit_by"):
        rx.plots.coefficients(NILE)
    with pytest.raises(ValueError, match="Did you mean 'day'"):
        rx.plots.coefficients(rx.fit_by("weight ~ day", CHICKS, "diet"), "days")


def test_stability_leaves_out_rows_with_no_time_and_keeps_names_as_text():
    name = r"$\bad{$"
    data = NILE.assign(**{name: NILE["year"].mask(NILE.index < 10)})
    paths = [drawn(rx.plots.stability, rx.diagnose("flow ~ 1", rows, time=name)).axes[1] for rows in (data, data[10:])]
    assert_close(*(line(ax, "Chow statistic") for ax in paths))


def test_every_group_of_thousands_is_drawn_and_marked():
    rng = np.random.default_rng(0)
    fits = rx.fit_by("y ~ 1", {"g": np.arange(5000 * 12) // 12, "y": rng.standard_t(2, 5000 * 12)}, "g")
    (ax,) = drawn(rx.plots.coefficients, fits).axes
    marked = np.sum(fits.map(lambda fit: (abs(rx.dfbetas(fit)) > 1).any()))
    assert len(line(ax, "rests on one case")) == marked > 0 and len(line(ax, "estimate")) == 5000 - marked
