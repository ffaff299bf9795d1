"""The effect in focus, under each reasonable change of the analysis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from residax.frames.naming import shorten
from residax.plots import style


def sensitivity(report: Any, column: str | None = None, *, ax: Axes | None = None) -> Figure:
    """The rows of `report.sensitivity`, each with its 95% interval. The first is the model as it is.

    An interval is orange if it leads to another conclusion than the shaded one, which is the first whose standard
    errors the report accepts. For a term of several columns, `column` picks one; by default it is the first.
    """
    if not (found := getattr(report, "_estimates", None)):
        raise ValueError('This plot needs a report with a focus, such as `rx.diagnose(formula, data, focus="dose")`.')
    columns = list(dict.fromkeys(estimate.column for estimate in found))
    if (column := columns[0] if column is None else column) not in columns:
        raise ValueError(f"`column` must be one of {columns}; got {column!r}.")
    rows = [estimate for estimate in found if estimate.column == column]
    ax, signs = style.panel(ax, (5.2, 1.3 + 0.45 * len(rows))), [(row.lower > 0) - (row.upper < 0) for row in rows]
    base = [row.accepted for row in rows].index(True)
    ax.axvspan(*np.nan_to_num([rows[base].lower, rows[base].upper]), color=style.PALE, linewidth=0, zorder=0)
    ax.axvline(0, color=style.INK, alpha=0.6, linewidth=0.7, zorder=0.5)
    for place, (row, sign) in enumerate(zip(rows, signs, strict=True)):
        colour = style.BLUE if sign == signs[base] else style.VERMILION
        ax.plot([row.lower, row.upper], [place, place], color=colour, linewidth=1.8, label="interval")
        ax.plot(row.coef, place, "o", color=colour, markersize=5, label="estimate")
        text = shorten(row.change + (" (no estimate)" if np.isnan(row.coef) else ""), int(14 * style.inches(ax)[0]))
        look: dict[str, Any] = {"fontsize": 8, "color": style.INK, "in_layout": False, **style.PLAIN}
        look["bbox"] = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}  # it may cross the line at 0
        ax.text(0.01, place - 0.22, text, transform=ax.get_yaxis_transform(), **look)
    ax.set(ylim=(len(rows) - 0.5, -0.7), yticks=[])
    ax.use_sticky_edges = False
    return style.finish(ax, "The effect under each change, with 95% intervals", f"coefficient of {column}", "")
