"""The table of a scan."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from residax.frames.columns import Frame, as_numbers
from residax.frames.naming import Names
from residax.frames.wording import counted
from residax.plots import style
from residax.plots.labels import label_cases, largest

_RATE = 0.05


def draw_scan(table: Frame, figure: Figure | None) -> Figure:
    """A hit has a q-value below 5%. It is fragile if one deletion takes its p-value above that rate's threshold."""
    p, q, deleted = (as_numbers(table.column(name), name) for name in ("pvalue", "qvalue", "deleted_pvalue"))
    x, y = (-np.log10(np.maximum(values, 1e-300)) for values in (p, deleted))
    hits, tested = q < _RATE, int(np.sum(~np.isnan(p)))
    limit, pairs = _RATE * max(hits.sum(), 1) / max(tested, 1), "candidate" in table.names
    if pairs and np.any(hits & (q > 0)):  # the table lacks most of the tests, but its q-values know their number
        limit = _RATE * np.max(p[hits & (q > 0)] / q[hits & (q > 0)])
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

    names = _names(table, ["response", "candidate"] if pairs else ["name"], len(p))
    named = [*largest(np.where(fragile, x - y, np.nan), 5), *largest(np.where(hits & ~fragile, x, np.nan), 3)]
    label_cases(ax, names, named, x, y, np.full(len(x), 18.0))
    ax.margins(0.08)
    noun = "pairs" if pairs else "tests"
    title = f"Hits: {hits.sum():,} of {tested:,} {noun}. Resting on one case: {fragile.sum():,}, in orange"
    return style.finish(ax, title, "-log10 p, with every case", "-log10 p, without the worst case")


def draw_quantiles(table: Frame, figure: Figure | None) -> Figure:
    """The k-th smallest of m uniform p-values has a beta distribution."""
    name = "log_pvalue" if "log_pvalue" in table.names else "pvalue"
    values = as_numbers(table.column(name), name)
    logs = values if name == "log_pvalue" else np.log(np.maximum(values, 1e-300))
    if not (m := int(np.sum(~np.isnan(logs)))):
        raise ValueError("The table has no p-values to draw. See its `status`.")
    order, x, y = np.argsort(logs)[:m], np.full(len(logs), np.nan), logs / -np.log(10)
    x[order] = -np.log10(np.arange(1, m + 1) / (m + 1))

    (ax,), ranks = style.grid(figure, 1), np.unique(np.geomspace(1, m, 200).round())
    band = (-np.log10(special.betaincinv(ranks, m + 1 - ranks, share)) for share in (0.975, 0.025))
    ax.fill_between(-np.log10(ranks / (m + 1)), *band, color=style.GREY, alpha=0.25, linewidth=0, label="band")
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.7, zorder=0.5, label="same")
    rows = style.visible(x, y)[0]
    ax.scatter(x[rows], y[rows], 10, style.BLUE, linewidths=0)
    hits = logs < np.log(_RATE / m)
    label_cases(ax, _names(table, ["name"], len(x)), largest(np.where(hits, y, np.nan), 5), x, y, np.full(len(x), 10.0))
    inflation = special.chdtri(1, np.exp(np.nanmedian(logs))) / special.chdtri(1, 0.5)
    return style.finish(
        ax, f"{counted(m, 'test')}. Inflation factor {inflation:.2f}", "-log10 p, expected", "-log10 p, observed"
    )


def draw_cases(table: Frame, figure: Figure | None) -> Figure:
    spread, flagged = (as_numbers(table.column(name), name) for name in ("spread", "flagged"))
    (ax,), rows, bad = style.grid(figure, 1, size=(6, 3.2)), np.arange(len(spread)), flagged > 0
    style.points(ax, rows, np.where(bad, np.nan, spread))
    ax.scatter(rows[bad], spread[bad], 18, style.VERMILION, linewidths=0)
    style.baseline(ax, 1)
    label_cases(ax, _names(table, ["case"], len(rows)), largest(np.where(bad, spread, np.nan), 8), rows, spread)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(0, 1.15 * np.nanmax([1, *spread]))
    title = f"Samples that vary more than the others: {bad.sum():,} of {np.sum(~np.isnan(spread)):,}, in orange"
    return style.finish(ax, title, "row", "spread of standardized residuals")


def _names(table: Frame, columns: list[str], count: int) -> Names:
    labels = range(count) if table.index is None else table.index
    if set(columns) <= set(table.names):
        labels = np.array([", ".join(map(str, row)) for row in zip(*map(table.raw, columns), strict=True)], object)
    return Names(labels, (), "", (), ())
