"""The table of a scan."""

import numpy as np
from matplotlib.figure import Figure

from residax.frames.columns import Frame, as_numbers
from residax.frames.naming import Names
from residax.plots import style
from residax.plots.labels import label_cases, largest

_RATE = 0.05


def draw_scan(table: Frame, figure: Figure | None) -> Figure:
    """A hit has a q-value below 5%. It is fragile if one deletion takes its p-value above that rate's threshold."""
    p, q, deleted = (as_numbers(table.column(name), name) for name in ("pvalue", "qvalue", "deleted_pvalue"))
    x, y = (-np.log10(np.maximum(values, 1e-300)) for values in (p, deleted))
    hits, tested = q < _RATE, int(np.sum(~np.isnan(p)))
    limit = _RATE * max(hits.sum(), 1) / max(tested, 1)
    fragile = hits & (deleted > limit)

    (ax,) = style.grid(figure, 1)
    style.points(ax, np.where(hits, np.nan, x), y)
    for kind, colour in ((fragile, style.VERMILION), (hits & ~fragile, style.BLUE)):
        rows = style.visible(np.where(kind, x, np.nan), y)[0]
        ax.scatter(x[rows], y[rows], 18, colour, linewidths=0)
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.7, zorder=0.5, label="same")
    for vertical in (False, True):
        style.threshold(ax, -np.log10(limit), vertical=vertical)
    style.legend(ax, ax.lines[:2], ["no change", "5% false discovery rate"], loc="upper left")

    labels = table.index if "name" not in table.names else np.array(list(table.raw("name")), object)
    names = Names(range(len(p)) if labels is None else labels, (), "", (), ())
    named = [*largest(np.where(fragile, x - y, np.nan), 5), *largest(np.where(hits & ~fragile, x, np.nan), 3)]
    label_cases(ax, names, named, x, y, np.full(len(x), 18.0))
    ax.margins(0.08)
    title = f"Hits: {hits.sum():,} of {tested:,} tests. Resting on one case: {fragile.sum():,}, in orange"
    return style.finish(ax, title, "-log10 p, with every case", "-log10 p, without the worst case")
