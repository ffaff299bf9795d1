"""The estimates of a long table's models, side by side."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from residax.frames import keys
from residax.frames.naming import shorten, suggestion
from residax.frames.wording import listing
from residax.plots import style
from residax.plots.times import label_times, time_axis

_MOST_PANELS, _MOST_NAMED, _MOST_DRAWN = 12, 30, 4000
_FRAGILE: dict[str, Any] = {"color": style.VERMILION, "label": "rests on one case", "gid": "key"}


def coefficients(fits: Any, columns: Any = None, *, figure: Figure | None = None) -> Figure:
    """Each column's estimates with their 95% intervals, across the groups of `fit_by` or along the windows.

    An estimate is orange if it rests on one case, whose deletion would move it by more than a standard error. Over 30
    groups are put in order of their estimates, and at most 4,000 of them, evenly spaced, show their intervals. Over 7
    series of windows are drawn without theirs. `columns` picks some by name or position; by default the first 12.
    """
    if not hasattr(fits, "_fragile"):
        raise TypeError(f"This plot needs the result of `rx.fit_by` or `rx.fit_rolling`; got {type(fits).__name__}.")
    table, names = fits._table, fits._table.problem.names
    places, rolling = _places(columns, names), table.window is not None
    axes = style.grid(
        figure, len(places), across=1 if rolling and len(places) <= 4 else 0, size=(6, 2) if rolling else (3.6, 2.9)
    )
    for ax, j in zip(axes, places, strict=True):
        coef, lower, upper = (fits._coefficients[name][:, j] for name in ("coef", "lower", "upper"))
        fragile = fits._fragile[:, j] & ~np.isnan(coef)
        along, labels = (_along_windows if rolling else _across_groups)(ax, table, coef, lower, upper, fragile)
        _limit(ax, coef, upper - lower)
        missing = np.isnan(coef).sum()
        style.finish(ax, names.columns[j] + (f" (no estimate in {missing:,})" if missing else ""), along, "coefficient")
        label_times(ax, labels)
    lines = [line for ax in axes for line in ax.lines if line.get_gid() == "key" and len(np.ravel(line.get_xdata()))]
    if shown := {str(line.get_label()): line for line in lines}:
        style.legend(axes[0].figure, [*shown.values()], [*shown], loc="outside lower left", ncols=min(len(shown), 4))
    return style.whole(axes[0].figure)


def _places(columns: Any, names: Any) -> list[int]:
    p = len(names.columns)
    if columns is None:
        return list(range(min(p, _MOST_PANELS)))
    places = []
    for column in [columns] if isinstance(columns, str | int | np.integer) else columns:
        if column in names.columns:
            places.append(names.columns.index(column))
        elif isinstance(column, str) and (number := names.find(column)):
            places += names.columns_of(number)
        elif isinstance(column, int | np.integer) and -p <= column < p:
            places.append(int(column) % p)
        else:
            raise ValueError(f"The models have no term or column {column!r}.{suggestion(column, names.columns)}")
    if not places:
        raise ValueError("`columns` is empty. Name at least one.")
    return places


def _across_groups(ax: Axes, table: Any, *estimates: np.ndarray) -> tuple[str, list[str] | None]:
    named, what = len(estimates[0]) <= _MOST_NAMED, listing(table.keys.names)
    order = np.arange(len(estimates[0])) if named else np.argsort(estimates[0])[: np.sum(~np.isnan(estimates[0]))]
    x, (coef, lower, upper, fragile) = np.arange(len(order)), (values[order] for values in estimates)
    width, many, some = float(np.clip(60 / (len(x) + 1), 0.3, 1.4)), len(x) > 500, x[:: len(x) // _MOST_DRAWN + 1]
    ax.vlines(some, lower[some], upper[some], color=style.SKY, linewidth=width, rasterized=many, label="interval")
    look: dict[str, Any] = {"markersize": 1.5 + 2 * width, "markeredgewidth": 0, "rasterized": many}
    ax.plot(x[~fragile], coef[~fragile], "o", color=style.BLUE, label="estimate", **look)
    ax.plot(x[fragile], coef[fragile], "o", **_FRAGILE, **look)
    if not named:
        return f"{what}, in order of the estimates", None
    texts = [", ".join(keys.as_text(keys.value_at(table.keys, k, row)) for k in table.keys.names) for row in table.last]
    crowded = sum(map(len, texts)) + len(texts) > 45
    ax.set_xticks(x, [shorten(text, 14) for text in texts], rotation=90 * crowded, **style.PLAIN)
    return what, None


def _along_windows(ax: Axes, table: Any, *estimates: np.ndarray) -> tuple[str, list[str] | None]:
    (*by, name), (coef, lower, upper, fragile) = table.keys.names, estimates
    if table.problem.timeline.time:
        x, labels = time_axis(table.keys, name, table.last)
    else:
        x, labels, name = (
            table.starts - (np.cumsum(table.sizes) - table.sizes)[table.groups] + table.window - 1,
            None,
            "row",
        )
    series = np.split(np.arange(len(x)), np.flatnonzero(np.diff(table.groups)) + 1)
    colours = [colour for colour in (*style.CYCLE, style.GREY) if colour != style.VERMILION]
    if len(series) > len(colours):
        ends = [own[0] for own in series[1:]]
        lines = np.insert(x, ends, x[ends]), np.insert(coef, ends, np.nan)
        ax.plot(*lines, color=style.BLUE, linewidth=0.4, alpha=0.6, rasterized=True)
    else:
        for own, colour in zip(series, colours, strict=False):
            label = shorten(keys.shown(table.keys, tuple(by), table.last[own[0]]), 24)
            look: dict[str, Any] = {"color": colour, "gid": "key" if by else None, "marker": "." * (len(own) < 30)}
            ax.fill_between(x[own], lower[own], upper[own], color=colour, alpha=0.2, linewidth=0, label="interval")
            ax.plot(x[own], coef[own], linewidth=1.3, label=label, **look)
    look = {"markersize": 3, "markeredgewidth": 0, "rasterized": bool(fragile.sum() > _MOST_DRAWN)}
    ax.plot(x[fragile], coef[fragile], "o", **_FRAGILE, **look)
    return f"{name}, at the end of each window", labels


def _limit(ax: Axes, coef: np.ndarray, widths: np.ndarray) -> None:
    """The wide intervals of a few small models must not flatten the rest."""
    if np.isfinite(widths).any():
        margin, (low, high) = np.nanmedian(widths), ax.get_ylim()
        ax.set_ylim(max(low, np.nanmin(coef) - margin), min(high, np.nanmax(coef) + margin))
    limits = ax.get_ylim()
    style.baseline(ax)
    ax.set_ylim(limits)
