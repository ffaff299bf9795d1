"""A panel for each predictor."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from residax.core.padding import take_rows
from residax.core.shapes import AnyArray
from residax.diagnostics import curvature, partial, smoothing
from residax.diagnostics.generalized import link_test
from residax.frames.naming import shorten
from residax.plots import style
from residax.plots.labels import label_cases, largest
from residax.plots.subject import Columns, Subject

_MOST_IN_MATRIX = 8


def _column(subject: Subject, j: int) -> AnyArray:
    return np.where(subject.fit.mask, subject.fit.X[:, j], np.nan)


def _line(ax: Axes, x: AnyArray, slope: float, centre: float = 0) -> None:
    ends = np.array([np.fmin.reduce(x), np.fmax.reduce(x)])
    ax.plot(ends, slope * (ends - centre), color=style.INK, linewidth=1, label="fit")


def _keep_the_weighty(ax: Axes, subject: Subject, y: AnyArray) -> None:
    """A GLM's working residual is huge where its weight is tiny, and a few of those would flatten the rest."""
    rows = np.isfinite(y)
    if subject.is_glm and rows.any():
        low, high = np.quantile(y[rows], [0.005, 0.995], weights=subject.working.weights[rows], method="inverted_cdf")
        low, high = low - (high - low) / 3, high + (high - low) / 3
        if low < high and (hidden := np.count_nonzero((y < low) | (y > high))):
            ax.set_ylim(max(low, ax.get_ylim()[0]), min(high, ax.get_ylim()[1]))
            style.remark(ax, f"{hidden:,} of little weight off the scale")


def residuals_vs_predictors(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """Residuals against each predictor and the fitted values, with the p-values of the curvature and Tukey tests."""
    subject = Subject.of(model)
    (label, e), pvalues = subject.residuals, curvature.curvature_test(subject.fit).pvalue
    views = [(subject.name(j), _column(subject, j), "Curvature", pvalues[j]) for j in subject.columns(columns)]
    test, function = ("Link test", link_test) if subject.is_glm else ("Tukey's test", curvature.tukey_test)
    views.append((*subject.predicted, test, function(subject.fit).pvalue))
    for (name, x, test, pvalue), ax in zip(views, style.grid(figure, len(views)), strict=True):
        style.points(ax, x, e, 0.8)
        style.baseline(ax)
        style.curve(ax, subject.smooth(x, e))
        label_cases(ax, subject.names, largest(np.abs(e), 2), x, e)
        title = "" if np.isnan(pvalue) else f"{test}: {'p < 1e-16' if pvalue < 1e-16 else f'p = {pvalue:.2g}'}"
        figure = style.finish(ax, title, name, label)
    return style.whole(figure)


def added_variable(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """The response against each predictor, both given the others. The slope is the coefficient.

    The labelled cases are those that move it most.
    """
    subject = Subject.of(model)
    chosen, points, response = subject.columns(columns), partial.added_variable(subject.fit), subject.names.response
    for j, ax in zip(chosen, style.grid(figure, len(chosen)), strict=True):
        x, y = points.x[:, j], points.y[:, j]
        style.points(ax, x, y, 0.8)
        _line(ax, x, subject.fit.coef[j])
        decisive = (subject.cases.leverage == 1) & (np.abs(x) > 1e-6 * np.fmax.reduce(np.abs(x)))
        label_cases(
            ax, subject.names, largest(np.where(decisive, np.inf, np.abs(subject.cases.dfbetas[:, j])), 2), x, y
        )
        title = f"Slope {subject.fit.coef[j]:.3g}, partial R\u00b2 {points.partial_r_squared[j]:.2f}"
        figure = style.finish(ax, title, f"{subject.name(j)} | others", f"{shorten(response, 20)} | others")
    return style.whole(figure)


def partial_residuals(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """Component plus residual against each predictor. Where the smooth leaves the line, it shows the shape to fit."""
    subject = Subject.of(model)
    fit, chosen = subject.working, subject.columns(columns)
    residuals = partial.partial_residuals(fit)
    for j, ax in zip(chosen, style.grid(figure, len(chosen)), strict=True):
        x, y = _column(subject, j), residuals[:, j]
        style.points(ax, x, y, 0.8)
        _line(ax, x, fit.coef[j], np.average(x[fit.mask], weights=fit.weights[fit.mask]))
        style.curve(ax, subject.smooth(x, y, fit.weights))
        label_cases(ax, subject.names, largest(np.abs(subject.cases.pearson_residuals), 2), x, y)
        _keep_the_weighty(ax, subject, y)
        figure = style.finish(ax, "", subject.name(j), "component + residual")
    return style.whole(figure)


def marginal_model(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """The response against each predictor and the fitted values, with the smooths of the data and of the model, +-1 SD.

    By default, predictors with fewer than five distinct values are left out, as they cannot be smoothed.
    """
    subject = Subject.of(model)
    views = [(subject.name(j), _column(subject, j)) for j in subject.columns(columns)]
    views = [view for view in views if columns is not None or subject.can_smooth(view[1])]
    views.append(("fitted value", subject.fit.fitted))
    sample, axes = take_rows(subject.fit, subject.sample), style.grid(figure, len(views))
    for (name, u), ax in zip(views, axes, strict=True):
        style.points(ax, u, np.where(subject.fit.mask, subject.fit.y, np.nan), 0.6)
        if subject.can_smooth(u):
            curves = smoothing.marginal_model(sample, u[subject.sample])
            for label, mean, sd, colour, dashes in (
                ("data", curves.data_mean, curves.data_sd, style.INK, "-"),
                ("model", curves.model_mean, curves.model_sd, style.VERMILION, "--"),
            ):
                ax.plot(curves.u, mean, dashes, color=colour, linewidth=1.5, label=label)
                ax.plot(curves.u, np.transpose([mean - sd, mean + sd]), dashes, color=colour, linewidth=0.6)
        figure = style.finish(ax, "", name, shorten(subject.names.response, 28))
    if handles := next((found for ax in axes if (found := ax.get_legend_handles_labels()[0])), None):
        style.legend(
            axes[0].figure, handles, ["data, \u00b11 SD", "model, \u00b11 SD"], loc="outside upper left", ncols=2
        )
    return style.whole(figure)


def scatter_matrix(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """Each pair of the predictors and the response, with the three most influential cases marked.

    By default there are at most eight predictors: the first of those that are not dummies.
    """
    subject = Subject.of(model)
    chosen = subject.columns(columns, most=np.inf)
    if columns is None and len(chosen) > _MOST_IN_MATRIX:
        chosen = sorted(sorted(chosen, key=lambda j: not subject.can_smooth(_column(subject, j)))[:_MOST_IN_MATRIX])
    views = [(subject.name(j, 16), _column(subject, j)) for j in chosen]
    views.append((shorten(subject.names.response, 16), np.where(subject.fit.mask, subject.fit.y, np.nan)))
    size, noted = len(chosen), largest(np.where(subject.cases.leverage == 1, np.inf, subject.cases.cooks_distance))
    side = max(4.5, 1.55 * size)
    canvas = style.new_figure(figure, (side, side))
    axes = canvas.subplots(size, size, sharex="col", sharey="row", squeeze=False)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
            continue
        (x_name, x), (y_name, y) = views[column], views[row + 1]
        style.points(ax, x, y, 0.5)
        for case, marker in zip(noted, "o^s", strict=False):
            ax.plot(x[case], y[case], marker, color=style.VERMILION, markersize=5.5, markeredgewidth=0)
        figure = style.finish(ax, "", x_name * (row == size - 1), y_name * (column == 0))
        ax.locator_params(nbins=3)
    if len(noted):
        names, place = (
            [subject.names.case(case, 20) for case in noted],
            "upper right" if size > 1 else "outside upper right",
        )
        style.legend(canvas, axes[0, 0].lines, names, loc=place, title="Most influential")
    return style.whole(figure)
