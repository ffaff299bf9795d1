"""Collinearity."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from residax.diagnostics import collinearity
from residax.frames.naming import shorten
from residax.models.estimators import Needs
from residax.plots import style
from residax.plots.labels import largest
from residax.plots.subject import Subject

_VIF_LIMIT = 10
_INDEX_LIMIT = 30
_MOST_BARS = 40

_NEEDS = Needs(linear="`plots.vif`", columns="it would treat each dummy as a predictor. Use `plots.vif`")


def vif(model: Any, *, ax: Axes | None = None) -> Figure:
    """Each term's variance inflation factor, against the customary mark of 10.

    A term of several columns has GVIF^(1/df), which is on the same scale. Of over 40 terms, the largest are shown.
    """
    subject = Subject.of(model)
    names = subject.names
    inflation = collinearity.inflation_of_terms(subject.fit, names.terms)
    values = np.asarray(inflation.adjusted) ** 2
    label = "VIF, or GVIF^(1/df) for several columns" if np.any(inflation.df > 1) else "VIF"
    columns, total = np.sort(largest(values, _MOST_BARS)), np.count_nonzero(~np.isnan(values))
    values, ax = values[columns], style.panel(ax, (6.4, 1.3 + 0.24 * len(columns)))
    right = 1.2 * np.max(values, where=np.isfinite(values), initial=_VIF_LIMIT)
    colours = np.where(values > _VIF_LIMIT, style.VERMILION, style.BLUE)
    bars = ax.barh(np.arange(len(columns)), np.minimum(values, right), 0.65, color=colours.tolist())
    texts = ["aliased" if np.isinf(value) else f"{value:,.1f}" for value in values]
    ax.bar_label(bars, texts, padding=3, fontsize=8, color=style.INK)
    style.threshold(ax, _VIF_LIMIT, vertical=True)
    ax.set_yticks(np.arange(len(columns)), [shorten(names.term_names[k], 44) for k in columns], **style.PLAIN)
    ax.set(xlim=(0, right), ylim=(max(len(columns), 1) - 0.4, -0.6))
    which = f": the {_MOST_BARS} largest of {total}" if total > _MOST_BARS else ""
    return style.finish(ax, f"Variance inflation factors{which}", label, "")


def variance_proportions(model: Any, *, ax: Axes | None = None) -> Figure:
    """Belsley's table. Columns that have large shares at one index above 30 form a near dependency."""
    subject = Subject.of(model).needing(_NEEDS, "variance_proportions")
    result, columns = collinearity.condition_indices(subject.fit), np.flatnonzero(subject.fitted_columns)
    indices, shares = result.indices[: len(columns)], result.proportions[: len(columns), columns].T
    ax = style.panel(ax, (max(5, 2.6 + 0.4 * len(columns)), 1.5 + 0.3 * len(columns)))
    ax.imshow(shares, cmap=style.SHADES, vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        if share >= 0.1:
            colour = "white" if share > 0.55 else style.INK
            ax.text(column, row, f"{share:.2f}", ha="center", va="center", fontsize=7.5, color=colour)
    ax.set_xticks(np.arange(len(indices)), [f"{value:.3g}" for value in indices])
    ax.set_yticks(np.arange(len(columns)), [shorten(subject.names.columns[j], 40) for j in columns], **style.PLAIN)
    figure = style.finish(ax, "Share of each coefficient's variance", "condition index", "")
    for tick, value in zip(ax.get_xticklabels(), indices, strict=True):
        if value > _INDEX_LIMIT:
            tick.set(color=style.VERMILION, fontweight="bold")
    return figure
