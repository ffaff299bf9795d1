"""Each plot draws the reference's numbers."""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from support import assert_close, regression, savings

import residax as rx
from residax import plots, reference

X, y = savings()
NAMES = rx.datasets.load("savings")["country"]
WEIGHTS = np.linspace(1, 2, 50)
FIT = reference.fit(X, y, weights=WEIGHTS)
CASES = reference.influence(FIT)
PER_MODEL = sorted(
    set(plots.__all__)
    - {"screen", "bootstrap", "binned_residuals", "rootogram", "sensitivity", "study", "coefficients"}
)


@pytest.fixture(scope="module")
def report():
    return rx.diagnose(
        "sr ~ pop15 + pop75 + dpi + ddpi", rx.datasets.load("savings"), weights=WEIGHTS, labels="country"
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def assert_points(ax, x, y, collection=-1):
    scatters = [one for one in ax.collections if one.get_label() != "band"]
    assert_close(np.asarray(scatters[collection].get_offsets()), np.c_[x, y], 1e-8)


def lines(ax, label):
    return [np.asarray(line.get_xydata()) for line in ax.lines if line.get_label() == label]


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_the_four_panels(report):
    fitted, normal, scale, leverage = report.plot().axes
    assert_points(fitted, FIT.fitted, CASES.pearson_residuals)
    smooth = reference.loess(FIT.fitted, CASES.pearson_residuals)
    assert_close(lines(fitted, "smooth")[0], np.c_[smooth.x, smooth.y], 1e-7)
    assert texts(fitted) == list(NAMES[np.argsort(-np.abs(CASES.pearson_residuals))[:3]])

    assert_points(normal, reference.qq(FIT).theoretical, np.sort(CASES.studentized_residuals))
    band = rx.envelope(jax.random.key(1), report.fit)
    outline = normal.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([outline.min(), outline.max()], [band.lower[0], band.upper[-1]], rtol=0.12)

    assert_points(scale, FIT.fitted, np.sqrt(np.abs(CASES.standardized_residuals)))
    assert_points(leverage, CASES.leverage, CASES.standardized_residuals)
    for distance in (0.5, 1):
        h, r = np.concatenate(lines(leverage, f"Cook {distance}")).T
        np.testing.assert_allclose(r**2 * h / (5 * (1 - h)), distance)


def test_the_band_of_a_smooth_is_two_standard_errors_of_its_local_line(report):
    (ax,) = plots.partial_residuals(report, "pop15").axes
    x, y = np.asarray(ax.collections[0].get_offsets()).T
    (band,) = (one.get_paths()[0].vertices for one in ax.collections if one.get_label() == "band")
    for at, height in lines(ax, "smooth")[0][[0, 20, 99]]:
        near = np.clip(1 - (np.abs(x - at) / np.sort(np.abs(x - at))[32]) ** 3, 0, 1) ** 3
        Z, w = np.c_[np.ones(50), x - at], near * WEIGHTS
        solver = np.linalg.solve(Z.T @ (w[:, None] * Z), Z.T * w)
        variance = w @ (y - Z @ solver @ y) ** 2 / (near @ (1 - np.diag(Z @ solver)))
        half = 2 * np.sqrt(variance * np.sum(solver[0] ** 2 / WEIGHTS))
        edges = band[band[:, 0] == at, 1]
        assert_close(np.r_[edges.min(), edges.max()], np.r_[height - half, height + half], 1e-7)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_rootogram_hangs_the_counts_from_their_expected_frequencies(family):
    counts = np.random.default_rng(0).poisson(np.exp(y / 8)) * (np.arange(50) % 4 > 0)
    fit = rx.diagnose(X, counts, family=family).fit
    (ax,) = plots.rootogram(fit).axes
    k, tops = lines(ax, "expected")[0].T
    law = (
        stats.poisson(fit.fitted) if family == "poisson" else stats.nbinom(fit.theta, 1 / (1 + fit.fitted / fit.theta))
    )
    assert_close(tops**2, law.pmf(k[:, None]).sum(axis=1), 1e-8)
    assert_close(ax.containers[0].datavalues ** 2, np.bincount(counts)[: len(k)] * 1.0)
    with pytest.raises(TypeError, match="distribution of counts"):
        plots.rootogram(rx.fit(X, y))


def test_chance_within_a_counts_jump_earns_no_label():
    events = np.random.default_rng(1).random(50) < 0.5
    report = rx.diagnose(X, events, family="binomial")
    assert np.abs(report.cases["standardized_residuals"]).max() < 2
    for draw in (plots.residuals_vs_fitted, plots.qq, plots.scale_location, plots.residuals_vs_predictors):
        assert not any(texts(ax) for ax in draw(report).axes)
    counts = np.where(np.arange(50) == 9, 12, events)
    assert texts(plots.qq(rx.diagnose(X, counts, family="poisson")).axes[0])[0] == "9"


def test_the_plot_of_sensitivity_draws_the_table_and_keeps_text_as_text(report):
    name = r"$\bad{$"
    focused = rx.diagnose({name: X[:, 1], "one": X[:, 0]}, y, focus=name)
    (ax,), table = plots.sensitivity(focused).axes, focused.sensitivity
    ax.figure.canvas.draw()
    assert_close(np.array(lines(ax, "interval"))[..., 0], np.c_[table["lower"], table["upper"]])
    assert texts(ax) == list(table["change"]) and name in ax.get_xlabel()
    with pytest.raises(ValueError, match="focus"):
        plots.sensitivity(report)


def test_index_plots_and_their_cutoffs(report):
    limits = reference.cutoffs(FIT, "fox")
    names = ["leverage", "studentized_residuals", "cooks_distance", "dffits", "deleted_sigma", "covratio"]
    axes = dict(zip(names, plots.case_statistics(report, rules="fox").axes, strict=True))
    for name, ax in axes.items():
        assert_points(ax, np.arange(50), getattr(CASES, name))
    levels = {name: [line[0, 1] for line in lines(ax, "cut-off")] for name, ax in axes.items()}
    assert levels["leverage"] == pytest.approx([0.2]) and not levels["deleted_sigma"]
    assert levels["covratio"] == pytest.approx([1 + limits.covratio, 1 - limits.covratio])
    assert texts(axes["leverage"])[0] == "Libya"
    (ax,) = plots.dfbetas(report, "ddpi").axes
    assert_points(ax, np.arange(50), CASES.dfbetas[:, 4])


def test_bubbles_go_on_the_given_axes_with_areas_in_proportion_to_cook(report):
    figure, ax = plt.subplots()
    assert plots.influence(report, ax=ax) is figure
    assert_points(ax, CASES.leverage, CASES.studentized_residuals)
    assert np.corrcoef(ax.collections[0].get_sizes(), CASES.cooks_distance)[0, 1] > 1 - 1e-12


def test_a_panel_for_each_predictor(report):
    ax = plots.residuals_vs_predictors(report).axes[1]
    assert_points(ax, X[:, 2], CASES.pearson_residuals)
    assert f"{reference.curvature_test(FIT).pvalue[2]:.2g}" in ax.get_title("left") and ax.get_xlabel() == "pop75"

    ax, points = plots.added_variable(report, [2]).axes[0], reference.added_variable(FIT)
    assert_points(ax, points.x[:, 2], points.y[:, 2])
    assert_close(lines(ax, "fit")[0][:, 1], FIT.coef[2] * lines(ax, "fit")[0][:, 0])
    assert_points(plots.partial_residuals(report, ["pop75"]).axes[0], X[:, 2], reference.partial_residuals(FIT)[:, 2])

    ax, curves = plots.marginal_model(report, [2]).axes[0], reference.marginal_model(FIT, X[:, 2])
    assert_close(lines(ax, "model")[0], np.c_[curves.u, curves.model_mean], 1e-7)
    assert_close(ax.lines[2].get_ydata(), curves.data_mean + curves.data_sd, 1e-7)
    assert_points(plots.scatter_matrix(report, [1, 4]).axes[-1], X[:, 4], y)


def test_a_scatter_matrix_of_a_wide_model_shows_its_first_eight_predictors():
    design, response = regression(n=60, p=40)
    figure = plots.scatter_matrix(rx.fit(design, response))
    assert len(figure.axes) == 8 * 9 // 2
    assert_points(figure.axes[-1], design[:, 8], response)


def test_collinearity_and_remedies(report):
    assert_close(np.array([bar.get_width() for bar in plots.vif(report).axes[0].patches]), reference.vif(FIT)[1:])
    shares = np.asarray(plots.variance_proportions(report).axes[0].images[0].get_array())
    assert_close(shares, reference.condition_indices(FIT).proportions.T, 1e-7)

    profile, (curve, best) = reference.boxcox(FIT), plots.boxcox(report).axes[0].lines
    assert_close(curve.get_ydata(), profile.log_likelihood)
    assert best.get_xdata()[0] == pytest.approx(profile.power, abs=1e-6)
    trace = reference.ridge_trace(FIT)
    assert_close(lines(plots.ridge_trace(report).axes[0], "column 1")[0][:, 1], trace.standardized_coef[1:, 1])


def test_screen_and_bootstrap():
    pvalues = np.r_[np.linspace(0.001, 0.049, 30), np.full(69, 0.52), np.nan]
    counts, status = plots.screen({"a_pvalue": pvalues, "status": np.r_[[0] * 97, 2, 2, 3]}).axes
    assert [bar.get_height() for bar in counts.patches] == [30, *[0] * 9, 69, *[0] * 9]
    assert [bar.get_width() for bar in status.patches] == [97, 1, 3]

    result = rx.bootstrap(jax.random.key(0), rx.fit(X, y), lambda fit: (fit.sigma, fit.coef), n_resamples=300)
    (ax,) = plots.bootstrap(result, 2).axes
    assert [bar.get_height() for bar in ax.patches] == list(np.histogram(result.replicates[1][:, 1], 50)[0])
    assert [line[0, 0] for line in lines(ax, "limit")] == [limit[1][1] for limit in result.interval()]
    assert ax.get_xlabel().startswith("statistic[1][1] in 300")


def test_labels_neither_overlap_nor_leave_the_axes():
    design, response = regression(n=50, p=5)
    design[:4], response[:4] = [1, 9, 9, 9, 9], -20
    report = rx.diagnose(design, response, labels=[f"a rather long label {i}" for i in range(50)])
    figure = plots.case_statistics(report)
    figure.canvas.draw()
    for ax in figure.axes:
        boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
        assert boxes and all(ax.bbox.padded(2).contains(*corner) for box in boxes for corner in box.get_points())
        assert not any(a.padded(-1).overlaps(b.padded(-1)) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("name", PER_MODEL)
def test_hard_data_and_hostile_names_are_drawn(name):
    import pandas as pd

    design, response = regression(n=50, p=5)
    design[:, 3], design[:, 4], design[9, 1] = design[:, 2], np.arange(50) == 7, np.nan
    frame = pd.DataFrame(design, [rf"$\bad{{{i}$" for i in range(50)], [rf"_$\oops{{{j}$" for j in range(5)])
    figure = getattr(plots, name)(rx.diagnose(frame, pd.Series(response + 20, frame.index, name=r"$\no{$")))
    figure.canvas.draw()
    shown = [
        text for text in figure.findobj(plt.Text) if "\\" in text.get_text() and "mathdefault" not in text.get_text()
    ]
    assert (shown or name in ("boxcox", "stability")) and not any(text.get_parse_math() for text in shown)


def test_a_case_of_leverage_one_is_named_where_it_cannot_be_drawn():
    report = rx.diagnose("y4 ~ x4", rx.datasets.load("anscombe"))
    assert "not shown (leverage 1): 7" in texts(plots.residuals_vs_leverage(report).axes[0])


def test_a_large_scatter_is_thinned_but_keeps_its_outliers():
    design, response = regression(n=30_000, p=2)
    response[123] += 30
    fit = rx.fit(design, response)
    drawn = np.asarray(plots.residuals_vs_fitted(fit).axes[0].collections[0].get_offsets())
    assert len(drawn) < 5000 and drawn[:, 1].max() == pytest.approx(fit.residuals[123])
    assert np.isin(drawn[:, 0], fit.fitted).all()


def test_mistakes(report):
    with pytest.raises(ValueError, match="one model"):
        plots.qq(rx.fit(X, np.array([y, y])))
    with pytest.raises(TypeError, match="Fit or a Report"):
        plots.qq(X)
    with pytest.raises(ValueError, match="Did you mean 'pop15'"):
        plots.added_variable(report, "pop 15")


def test_the_outlier_map_tells_good_and_bad_leverage_points_apart():
    design, response = regression(n=50, p=5)
    design[:5, 1] += 10
    design[5:7, 2], response[5:7] = design[5:7, 2] + 9, response[5:7] + 1.5 * 9
    response[7] += 15
    slow = reference.fit(design, response)
    robust, x = reference.robust_fit(slow), reference.robust_distances(slow).distances
    points, ax = np.c_[x, robust.residuals / robust.scale], plots.outlier_map(rx.fit(design, response)).axes[0]
    drawn = {collection.get_label(): np.asarray(collection.get_offsets()) for collection in ax.collections}
    assert_close(drawn["outlier, and remote: bad leverage"], points[:5], 1e-8)
    assert_close(drawn["good leverage"][:2], points[5:7], 1e-8)
    assert_close(drawn["outlier"], points[7:8], 1e-8)
    assert {text.get_text() for text in ax.texts} >= set("01234567")
