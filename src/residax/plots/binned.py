"""Mean residuals in bins, for a response that takes few values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from residax.diagnostics import generalized
from residax.models.estimators import Needs
from residax.plots import style, views
from residax.plots.subject import Subject

_MOST_BINS = 60


def binned_residuals(model: Any, column: int | str | None = None, *, ax: Axes | None = None) -> Figure:
    """A GLM's mean residuals in bins of the fitted values, or of a term or `column`.

    If the model is right, about 19 in 20 lie in the band of two standard errors, and they show no trend.
    """
    subject = Subject.of(model).needing(Needs(family="`plots.marginal_model`"), "binned_residuals")
    view = None if column is None else views.find(subject, column)
    name, u = view.along(subject) if view else ("fitted value", None)
    number = _MOST_BINS if subject.fit.nobs > _MOST_BINS**2 else None
    if view and view.levels:
        number = 2 * int(subject.fit.nobs)
    bins = generalized.binned_residuals(subject.fit, u, bins=number)
    ax, filled = style.panel(ax), bins.count > 0
    x, mean, limit = bins.x[filled], bins.residual[filled], 2 * bins.stderr[filled]
    ax.fill_between(x, -limit, limit, color=style.PALE, linewidth=0, zorder=0)
    style.baseline(ax)
    outside = np.abs(mean) > limit
    ax.scatter(x, mean, 20, np.where(outside, style.VERMILION, style.BLUE).tolist(), linewidths=0, label="bins")
    title = f"Binned residuals: {outside.sum()} of {len(x)} beyond 2 standard errors"
    if view:
        view.name_levels(ax)
    return style.finish(ax, title, name, "mean residual")
