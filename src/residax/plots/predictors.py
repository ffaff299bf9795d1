"""A panel for each term."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from residax.core.padding import take_rows
from residax.core.shapes import AnyArray
from residax.diagnostics import partial, smoothing
from residax.frames.wording import pvalue
from residax.models.estimators import Needs
from residax.plots import style, views
from residax.plots.labels import label_cases, largest
from residax.plots.subject import Subject
from residax.plots.views import Columns, View

_MOST_IN_MATRIX = 8


def _scatter(
    subject: Subject, ax: Axes, view: View, x: AnyArray, y: AnyArray, noted: AnyArray, weights: np.ndarray | None = None
) -> None:
    """The points with their smooth, or with each level's mean, and labels for the two that are most `noted`."""
    style.points(ax, view.spread(x), y, 0.8)
    if view.levels:
        style.level_means(ax, x, y, weights)
    else:
        style.curve(ax, subject.smooth(x, y, weights))
    view.name_levels(ax)
    label_cases(ax, subject.names, largest(np.abs(noted), 2), view.spread(x), y)


def _most_curved(subject: Subject, shown: list[View], columns: Columns) -> tuple[list[View], str]:
    return views.telling(shown, columns, lambda: subject.curvedness, "most curved terms")


def _line(ax: Axes, x: AnyArray, slope: float) -> None:
    ends = np.array([np.fmin.reduce(x), np.fmax.reduce(x)])
    ax.plot(ends, slope * ends, color=style.INK, linewidth=1, label="fit")


def _keep_the_weighty(ax: Axes, subject: Subject, y: AnyArray) -> None:
    low, high = subject.weighty(y)
    if low < high and (hidden := np.count_nonzero((y < low) | (y > high))):
        ax.set_ylim(max(low, ax.get_ylim()[0]), min(high, ax.get_ylim()[1]))
        style.remark(ax, f"{hidden:,} of little weight off the scale")


def residuals_vs_predictors(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """Residuals against each term, with the p-value of its square. By default the fitted values come last."""
    subject = Subject.of(model)
    shown, note = _most_curved(subject, views.chosen(subject, columns), columns)
    label, e = subject.residuals
    panels = [(view, *view.along(subject)) for view in shown]
    if columns is None:
        panels.append((View("", [-1]), *subject.predicted))
    for (view, name, x), ax in zip(panels, style.grid(figure, len(panels)), strict=True):
        _scatter(subject, ax, view, x, e, subject.remarkable(e))
        style.baseline(ax)
        p = subject.curvature.pvalue[view.columns[0]] if len(view.columns) == 1 else np.nan
        test = "Curvature" if view.name else subject.last_test
        style.finish(ax, "" if np.isnan(p) else f"{test}: {pvalue(p)}", name, label)
    return style.caption(ax, note)


def added_variable(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """The response against each term, both given the others. The labelled cases are those that move it most.

    The slope is the coefficient. A term of several columns is drawn as the part of the fit that it alone gives, so its
    slope is 1.
    """
    subject = Subject.of(model)
    shown, note = views.telling(views.chosen(subject, columns), columns, lambda: subject.strength, "clearest terms")
    for view, ax in zip(shown, style.grid(figure, len(shown)), strict=True):
        if len(view.columns) == 1:
            (j,), points = view.columns, subject.added
            name, x, y, slope = view.name, points.x[:, j], points.y[:, j], subject.fit.coef[j]
            title = f"Slope {slope:.3g}, partial R\u00b2 {points.partial_r_squared[j]:.2f}"
        else:
            points = partial.added_term(subject.fit, view.flags(subject))
            name, x, y, slope = f"effect of {view.name}", points.x, points.y, 1
            title = f"{len(view.columns)} columns, partial R\u00b2 {points.partial_r_squared:.2f}"
        style.points(ax, x, y, 0.8)
        _line(ax, x, slope)
        decisive = (subject.cases.leverage == 1) & (np.abs(x) > 1e-6 * np.fmax.reduce(np.abs(x)))
        pull = np.fmax.reduce(np.abs(subject.cases.dfbetas[:, view.columns]), axis=1)
        label_cases(ax, subject.names, largest(np.where(decisive, np.inf, pull), 2), x, y)
        style.finish(ax, title, f"{name} | others", f"{subject.names.response} | others")
    return style.caption(ax, note)


def partial_residuals(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """Component plus residual against each term. Where the smooth leaves the fit, it shows the shape to give it."""
    subject = Subject.of(model)
    shown, note = _most_curved(subject, views.chosen(subject, columns), columns)
    for view, ax in zip(shown, style.grid(figure, len(shown)), strict=True):
        (name, x), effect = view.along(subject), partial.component(subject.fit, view.flags(subject))
        y = effect + subject.working.residuals
        _scatter(subject, ax, view, x, y, subject.cases.pearson_residuals, subject.working.weights)
        if not view.levels:
            rows = style.visible(x, effect)[0]
            rows = rows[np.argsort(x[rows])]
            ax.plot(x[rows], effect[rows], color=style.INK, linewidth=1, label="fit")
        _keep_the_weighty(ax, subject, y)
        style.finish(ax, "", name, "component + residual")
    style.key(ax, {"fit": "the model's fit", "smooth": "smooth of the points", "mean": "mean of a level"})
    return style.caption(ax, note)


def marginal_model(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """The response against each term and the fitted values, with the smooths of the data and of the model, +-1 SD.

    By default, factors and predictors with fewer than five distinct values are left out, as they cannot be smoothed.
    """
    subject = Subject.of(model).needing(Needs(linear="`plots.binned_residuals`"), "marginal_model")
    shown = views.chosen(subject, columns)
    shown = [v for v in shown if columns is not None or (not v.levels and subject.can_smooth(v.along(subject)[1]))]
    shown, note = _most_curved(subject, shown, columns)
    panels = [*((view, *view.along(subject)) for view in shown), (View("", []), "fitted value", subject.fit.fitted)]
    sample = take_rows(subject.fit, subject.sample)
    for (view, name, u), ax in zip(panels, style.grid(figure, len(panels)), strict=True):
        style.points(ax, view.spread(u), np.where(subject.fit.mask, subject.fit.y, np.nan), 0.6)
        view.name_levels(ax)
        if not view.levels and subject.can_smooth(u):
            curves = smoothing.marginal_model(sample, u[subject.sample])
            at = np.where(subject.near_data(u, curves.u), curves.u, np.nan)
            for label, mean, sd, colour, dashes in (
                ("data", curves.data_mean, curves.data_sd, style.INK, "-"),
                ("model", curves.model_mean, curves.model_sd, style.VERMILION, "--"),
            ):
                ax.plot(at, mean, dashes, color=colour, linewidth=1.5, label=label)
                ax.plot(at, np.transpose([mean - sd, mean + sd]), dashes, color=colour, linewidth=0.6)
        style.finish(ax, "", name, subject.names.response)
    style.key(ax, {"data": "data, \u00b11 SD", "model": "model, \u00b11 SD"})
    return style.caption(ax, note)


def scatter_matrix(model: Any, columns: Columns = None, *, figure: Figure | None = None) -> Figure:
    """Each pair of the terms and the response, with the three most influential cases marked.

    By default there are at most eight terms: the first of those that take many values.
    """
    subject = Subject.of(model)
    shown, note = views.chosen(subject, columns), ""
    if columns is None and len(shown) > _MOST_IN_MATRIX:
        note = f"The first {_MOST_IN_MATRIX} of {len(shown)} terms. Choose others with columns=."
        first = sorted(shown, key=lambda view: not subject.can_smooth(view.along(subject)[1]))[:_MOST_IN_MATRIX]
        shown = sorted(first, key=lambda view: view.columns)
    panels = [(view, *view.along(subject)) for view in shown]
    panels.append((View("", []), subject.names.response, np.where(subject.fit.mask, subject.fit.y, np.nan)))
    size, noted = len(shown), largest(np.where(subject.cases.leverage == 1, np.inf, subject.cases.cooks_distance))
    side = max(4.5, 1.55 * size)
    canvas = style.new_figure(figure, (side, side))
    axes = canvas.subplots(size, size, sharex="col", sharey="row", squeeze=False)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
            continue
        (across, x_name, x), (up, y_name, y) = panels[column], panels[row + 1]
        x, y = across.spread(x), up.spread(y[::-1])[::-1]
        style.points(ax, x, y, 0.5)
        for case, marker in zip(noted, "o^s", strict=False):
            ax.plot(x[case], y[case], marker, color=style.VERMILION, markersize=5.5, markeredgewidth=0)
        style.finish(ax, "", x_name if row == size - 1 else "", y_name if column == 0 else "")
        for axis, view in ((ax.xaxis, across), (ax.yaxis, up)):
            axis.set_major_locator(MaxNLocator(3))
            view.name_levels(ax, vertical=axis is ax.yaxis)
    if len(noted):
        names = [subject.names.case(case, 30) for case in noted]
        place = "outside upper right" if size == 1 else "upper right"
        style.legend(canvas, axes[0, 0].lines, names, loc=place, title="Most influential")
    return style.caption(axes[0, 0], note)
