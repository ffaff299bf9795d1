"""What a remedy would do."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from residax.diagnostics import shrinkage, transforms
from residax.frames.naming import shorten
from residax.plots import style
from residax.plots.labels import largest
from residax.plots.subject import Subject


def boxcox(model: Any, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The profile log-likelihood of the response's power, with its best value and interval."""
    result = transforms.boxcox(Subject.of(model).fit, level=level)
    if np.isnan(result.power):
        raise ValueError("Box-Cox needs a positive response, and residuals that are not all zero. See `rx.stabilize`.")
    ax = style.panel(ax)
    ax.plot(result.powers, result.log_likelihood, color=style.BLUE, linewidth=1.5)
    ax.axvspan(*np.clip([result.lower, result.upper], result.powers[0], result.powers[-1]), color=style.PALE, zorder=0)
    ax.axvline(float(result.power), color=style.VERMILION, linewidth=1)
    ax.margins(x=0)
    title = f"Box-Cox power {result.power:.2f}, {100 * level:g}% interval {result.lower:.2f} to {result.upper:.2f}"
    return style.finish(ax, title, "power (1 leaves the response as it is, 0 is its logarithm)", "log-likelihood")


def ridge_trace(model: Any, penalties: Any = None, *, ax: Axes | None = None) -> Figure:
    """The standardized coefficients against the ridge penalty. The seven that start largest are named."""
    subject, ax = Subject.of(model), style.panel(ax, (6, 4))
    trace = shrinkage.ridge_trace(subject.fit, None if penalties is None else np.sort(penalties))
    shown = trace.penalties > 0
    x, paths = trace.penalties[shown], trace.standardized_coef[shown]
    named = largest(np.abs(paths[0]), len(style.CYCLE)).tolist()
    for j in np.flatnonzero(~np.isnan(paths[0])):
        colour, width = (style.CYCLE[named.index(j)], 1.5) if j in named else ("#BBBBBB", 0.7)
        ax.plot(x, paths[:, j], color=colour, linewidth=width, zorder=width, label=f"column {j}")
    lines = {line.get_label(): line for line in ax.lines}
    named.sort(key=lambda j: -paths[0, j])
    style.legend(
        ax,
        [lines[f"column {j}"] for j in named],
        [shorten(subject.names.columns[j], 30) for j in named],
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    style.baseline(ax)
    ax.set_xscale("log")
    ax.margins(x=0)
    title = "Ridge trace"
    if not np.isnan(trace.press).all():
        best = trace.penalties[np.nanargmin(trace.press)]
        style.threshold(ax, best or np.nan, vertical=True)
        title += f": leave-one-out error is least at {best:.2g}"
    return style.finish(ax, title, "penalty", "standardized coefficient")
