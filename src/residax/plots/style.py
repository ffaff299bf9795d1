"""The look of every plot, and its basic marks. Nothing here changes matplotlib's global settings."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from residax.core.shapes import AnyArray
from residax.diagnostics.smoothing import Curve
from residax.frames.naming import shorten

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
BLUE, VERMILION, SKY = "#0072B2", "#D55E00", "#56B4E9"
CYCLE = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", SKY, "#000000")
GREY, PALE, INK = "#777777", "#E3E8EC", "#222222"
SHADES = LinearSegmentedColormap.from_list("residax", ["#FFFFFF", SKY, BLUE, "#002A43"])

# Users' text must never be read as mathematics or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_MOST_POINTS = 5000
_CELLS = 160


def panel(ax: Axes | None, size: tuple[float, float] = (5.2, 3.9)) -> Axes:
    return new_figure(None, size).subplots() if ax is None else ax


def new_figure(figure: Figure | None, size: tuple[float, float]) -> Figure:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    if isinstance(figure, Figure):  # a subfigure has its parent's size and layout
        figure.set_size_inches(size)
        figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    return figure


def grid(figure: Figure | None, count: int, across: int = 0, size: tuple[float, float] = (3.3, 2.7)) -> list[Axes]:
    across = min(count, across or (2 if count == 4 else 3 if count <= 9 else 4))
    down = math.ceil(count / across)
    figure = new_figure(figure, (across * size[0], down * size[1]) if count > 1 else (5.2, 3.9))
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


def inches(ax: Axes) -> tuple[float, float]:
    """The room that a panel has, with its labels."""
    spec, box = ax.get_subplotspec(), ax.get_position()
    down, across = spec.get_gridspec().get_geometry() if spec else (1 / box.height, 1 / box.width)
    return ax.figure.bbox.width / ax.figure.dpi / across, ax.figure.bbox.height / ax.figure.dpi / down


def caption(ax: Axes, text: str) -> Figure:
    """A line above all the panels."""
    if text:
        ax.figure.suptitle(text, x=0.01, ha="left", fontsize=9, color=GREY, **PLAIN)
    return whole(ax.figure)


def _fitted(text: str, room: float, size: float) -> str:
    """On two lines if one is too short, and cut only if two are."""
    width = max(int(room * 132 / size), 12)
    if len(text) <= width:
        return shorten(text, width)
    text = shorten(text, 2 * width - 4)
    lines = textwrap.wrap(text, width)
    return "\n".join(lines if len(lines) <= 2 else (text[: len(text) // 2], text[len(text) // 2 :]))


def finish(ax: Axes, title: str, x: str, y: str) -> Figure:
    width, height = inches(ax)
    title, x, y = _fitted(title, width - 0.5, 10), _fitted(x, width - 0.4, 9), _fitted(y, height - 0.5, 9)
    ax.set_title(title, loc="left", fontsize=10, color=INK, **PLAIN)
    ax.set_xlabel(x, fontsize=9, color=INK, **PLAIN)
    ax.set_ylabel(y, fontsize=9, color=INK, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", labelsize=8, color=GREY, labelcolor=INK)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(8)
        if isinstance(locator := axis.get_major_locator(), MaxNLocator):
            locator.set_params(nbins=5)
    return whole(ax.figure)


def whole(figure: Any) -> Figure:
    """The figure itself, or the one that a subfigure is part of."""
    return figure.figure


def legend(owner: Any, handles: Any, texts: list[str], **options: Any) -> None:
    """matplotlib would drop a label that starts with an underscore, and read one with dollar signs as mathematics."""
    look = {"edgecolor": "none", "framealpha": 0.9, "fontsize": 8, "title_fontsize": 9}
    box = owner.legend(handles, ["label"] * len(texts), **look, **options)
    for entry, text in zip(box.get_texts(), texts, strict=True):
        entry.set(text=text, **PLAIN)


def visible(x: AnyArray, y: AnyArray, logarithmic: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows to draw. If they are many: one for each occupied cell of a grid, with the number of cases in it."""
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(rows) <= _MOST_POINTS:
        return rows, None
    across, up = (
        ((v - v.min()) * ((_CELLS - 1) / (np.ptp(v) or 1))).astype(int)
        for v in (np.log(x[rows]) if logarithmic else x[rows], y[rows])
    )
    cells = across * _CELLS + up
    counts, chosen = np.bincount(cells), np.zeros(_CELLS**2, int)
    chosen[cells] = rows
    occupied = np.flatnonzero(counts)
    occupied = occupied[np.argsort(counts[occupied], kind="stable")]
    return chosen[occupied], counts[occupied]


def points(ax: Axes, x: AnyArray, y: AnyArray, scale: float = 1) -> None:
    rows, counts = visible(x, y, ax.get_xscale() == "log")
    if counts is None:
        size = scale * float(np.clip(150 / math.sqrt(len(rows) + 1), 4, 20))
        ax.scatter(x[rows], y[rows], s=size, color=BLUE, alpha=0.7 if len(rows) < 500 else 0.45, linewidths=0)
    else:
        shade = SHADES(0.3 + 0.4 * np.log(counts) / np.log(max(counts.max(), 2)))
        ax.scatter(x[rows], y[rows], s=5 * scale, color=shade, linewidths=0, rasterized=True)


def curve(ax: Axes, smooth: tuple[Curve, AnyArray] | None) -> None:
    """In a band of two standard errors, which is not allowed to stretch the axes."""
    if smooth is not None:
        line, errors = smooth
        ax.plot(line.x, line.y, color=VERMILION, linewidth=1.4, label="smooth")
        limits = ax.dataLim.frozen()
        look: dict[str, Any] = {"color": VERMILION, "alpha": 0.16, "linewidth": 0, "zorder": 0.8, "label": "band"}
        ax.fill_between(line.x, line.y - 2 * errors, line.y + 2 * errors, **look)
        ax.dataLim.set(limits)


def level_means(ax: Axes, levels: AnyArray, y: AnyArray, weights: AnyArray | None = None) -> None:
    rows = np.isfinite(levels) & np.isfinite(y)
    codes, weights = levels[rows].astype(int), np.ones(rows.sum()) if weights is None else weights[rows]
    present = np.unique(codes)
    means = np.bincount(codes, weights * y[rows])[present] / np.bincount(codes, weights)[present]
    x = np.column_stack([present - 0.35, present + 0.35, present * np.nan])
    ax.plot(x.ravel(), np.repeat(means, 3), color=VERMILION, linewidth=1.6, label="mean")


def leverage_axis(ax: Axes, h: AnyArray) -> str:
    """Logarithmic if a few remote cases would press all the others against the edge. Gives the axis its name."""
    h = h[np.isfinite(h)]
    if len(h) > 100 and h.min() > 0 and h.max() > 30 * np.median(h):
        ax.set_xscale("log")
        return "leverage (logarithmic scale)"
    return "leverage"


def key(ax: Axes, entries: dict[str, str]) -> None:
    """A legend above the panels, for the lines with these labels that any of them has."""
    lines = {line.get_label(): line for panel in ax.figure.axes for line in panel.lines}
    if shown := [label for label in entries if label in lines]:
        texts = [entries[label] for label in shown]
        legend(ax.figure, [lines[label] for label in shown], texts, loc="outside lower left", ncols=len(shown))


def baseline(ax: Axes, level: float = 0) -> None:
    ax.axhline(level, color=INK, alpha=0.6, linewidth=0.7, zorder=0.5)


def threshold(ax: Axes, level: Any, *, vertical: bool = False) -> None:
    """A dashed cut-off: a line, or a tick at each case if each has its own."""
    if np.ndim(level):
        ax.plot(np.arange(len(level)), level, "_", color=GREY, markersize=4, zorder=0.5, label="cut-off")
    elif np.isfinite(level):
        line = ax.axvline if vertical else ax.axhline
        line(level, color=INK, alpha=0.6, linewidth=0.8, linestyle="--", zorder=1.5, label="cut-off")


def remark(ax: Axes, text: str) -> None:
    """A line of warning along the top, with room made for it."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.1 * (high - low))
    ax.text(0.02, 0.99, text, transform=ax.transAxes, va="top", fontsize=7.5, color=VERMILION, **PLAIN)
