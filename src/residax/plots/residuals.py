"""R's four standard panels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from residax.core.shapes import AnyArray
from residax.engines.envelopes import normal_plot
from residax.frames.problem import BINOMIAL
from residax.plots import style, views
from residax.plots.binned import binned_residuals
from residax.plots.labels import label_cases, largest, note_hidden
from residax.plots.subject import Subject

_GROSS = 20


def panels(model: Any, *, figure: Figure | None = None) -> Figure:
    """Residuals against fitted values, the normal plot, scale against location, and residuals against leverage.

    For a binomial model, binned residuals take the place of the third.
    """
    subject, axes = Subject.of(model), style.grid(figure, 4, size=(4.6, 3.4))
    figures = [draw(subject, ax=ax) for draw, ax in zip(standard(subject), axes, strict=True)]
    return figures[-1]


def standard(subject: Subject) -> tuple[Callable[..., Figure], ...]:
    binomial = subject.family in BINOMIAL
    return residuals_vs_fitted, qq, binned_residuals if binomial else scale_location, residuals_vs_leverage


def _against_fitted(subject: Subject, ax: Axes, y: AnyArray) -> str:
    name, x = subject.predicted
    style.points(ax, x, y)
    style.curve(ax, subject.smooth(x, y))
    label_cases(ax, subject.names, largest(np.where(subject.cases.leverage == 1, np.inf, subject.remarkable(y))), x, y)
    note_hidden(ax, subject, y)
    return name


def residuals_vs_fitted(model: Any, *, ax: Axes | None = None) -> Figure:
    """Pearson residuals against fitted values. A bend means curvature, and a funnel unequal variance.

    A GLM has its quantile residuals against the linear predictor, or deviance residuals if it has no distribution.
    """
    subject, ax = Subject.of(model), style.panel(ax)
    name, residuals = subject.residuals
    along = _against_fitted(subject, ax, residuals)
    style.baseline(ax)
    return style.finish(ax, "Residuals against fitted values", along, name)


def scale_location(model: Any, *, ax: Axes | None = None) -> Figure:
    """The root of the absolute standardized residuals against fitted values. A trend means heteroscedasticity."""
    subject, ax = Subject.of(model), style.panel(ax)
    name, r = subject.scaled
    along = _against_fitted(subject, ax, np.sqrt(np.abs(r)))
    ax.set_ylim(bottom=0)
    return style.finish(ax, "Scale against location", along, f"\u221a|{name}|")


def qq(model: Any, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Studentized residuals against normal quantiles, in a band that holds a correct model with chance `level`.

    A GLM has its quantile residuals. If it has none, there is no band.
    """
    subject, ax = Subject.of(model), style.panel(ax)
    name, residuals = subject.studentized
    exact = name == "quantile residual"
    points, band = normal_plot(residuals, level, None if exact else subject.working)
    banded = exact or name == "studentized residual"
    along = style.visible(points.theoretical, points.theoretical)[0]
    along = np.union1d(along, np.flatnonzero(np.isfinite(points.theoretical))[:1])
    if banded:
        ax.fill_between(
            points.theoretical[along], band.lower[along], band.upper[along], color=style.PALE, zorder=0, linewidth=0
        )
    ax.plot(points.theoretical[along], points.theoretical[along], color=style.GREY, linewidth=0.7, zorder=0.5)
    style.points(ax, points.theoretical, points.sample)

    x, y = np.full((2, len(points.cases) + 1), np.nan)  # by case; the last takes the -1 of unused rows
    x[points.cases], y[points.cases] = points.theoretical, points.sample
    label_cases(ax, subject.names, largest(subject.remarkable(y[:-1])), x, y)
    if np.any(np.abs(y) > _GROSS):  # or one case would flatten all the others
        ax.set_yscale("symlog", linthresh=3, linscale=2)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_yticks([-3, 3], ["-3", "3"], minor=True)
        for edge in (-3, 3):
            ax.axhline(edge, color=style.GREY, linewidth=0.6, linestyle=":", zorder=0.5)
        name += ", on an axis that is logarithmic beyond \u00b13"
    note_hidden(ax, subject, y[:-1])
    title = f"Normal plot, with a {100 * level:g}% simultaneous band" if banded else "Normal plot"
    return style.finish(ax, title, "normal quantile", name)


def residuals_vs_leverage(model: Any, *, ax: Axes | None = None) -> Figure:
    """Standardized residuals against leverage, with the contours where Cook's distance is 0.5 and 1.

    If every case has the same leverage, as in a balanced design, they are drawn by the first factor, or else by row.
    """
    subject, ax = Subject.of(model), style.panel(ax)
    h, (name, r) = subject.cases.leverage, subject.standardized
    low, high = np.min(h, where=np.isfinite(r), initial=1), np.max(h, where=np.isfinite(r), initial=0)
    if 0 <= high - low < 1e-6 * high:
        return _balanced(subject, ax, r, name, high)
    along = style.leverage_axis(ax, np.where(np.isfinite(r), h, np.nan))
    style.points(ax, h, r)
    style.baseline(ax)
    label_cases(ax, subject.names, largest(subject.cases.cooks_distance), h, r)
    left, right = (0, min(1, 1.1 * high) or 1) if along == "leverage" else (low / 1.5, min(1, 1.5 * high))
    top = 1.25 * np.max(np.abs(r), where=np.isfinite(r), initial=1)
    bottom = 1.15 * top  # if there is a legend to make room for
    ax.set(xlim=(left, right), ylim=(-top, top))

    grid, in_view = np.geomspace(left or right / 200, right, 200), dict[str, Any]()
    for distance, dashes in ((0.5, ":"), (1, "--")):
        contour = np.sqrt(distance * subject.working.rank * (1 - grid) / grid)
        for sign in (1, -1):
            (line,) = ax.plot(grid, sign * contour, dashes, color=style.GREY, linewidth=0.9, label=f"Cook {distance}")
        if contour[-1] < (bottom if in_view else top):
            in_view[f"Cook's D {distance}"] = line
    if in_view:
        ax.set_ylim(bottom=-bottom)
        style.legend(ax, list(in_view.values()), list(in_view), loc="lower left", ncols=2, borderaxespad=0.2)
    note_hidden(ax, subject, r)
    remark = "" if in_view or np.any(h == 1) else " (Cook's D far below 0.5)"
    return style.finish(ax, f"Residuals against leverage{remark}", along, name)


def _balanced(subject: Subject, ax: Axes, r: AnyArray, name: str, leverage: float) -> Figure:
    factor = next((view for view in views.terms(subject) if view.levels), views.View("row", []))
    x = factor.spread(factor.along(subject)[1]) if factor.levels else np.arange(len(r))
    style.points(ax, x, r)
    style.baseline(ax)
    factor.name_levels(ax)
    label_cases(ax, subject.names, largest(np.abs(r)), x, r)
    note_hidden(ax, subject, r)
    return style.finish(ax, f"Every case has leverage {leverage:.2g}", factor.name, name)
