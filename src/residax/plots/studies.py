"""The table of a study."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from residax.frames.columns import Frame, is_frame
from residax.frames.naming import shorten, suggestion
from residax.frames.wording import listing
from residax.plots import style
from residax.studies.grids import label
from residax.studies.tables import SUMMARY

_MARKERS = "osD^vPX"
_MOST_LINES, _MOST_TICKS = 21, 10


def study(
    table: Any,
    measure: str | list[str] | None = None,
    x: str | None = None,
    by: str | None = None,
    *,
    nominal: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """A measure of `rx.study` against the condition `x`, in a band of two Monte Carlo errors.

    There is a line for each level of the condition `by`, and of any other that varies, so nothing is averaged.

    Args:
        measure: a name, or a list for a line each. "coef" stands for "coef[0]", "coef[1]", ... By default, all.
        x: by default, the condition with the most levels.
        nominal: a level to mark, such as 0.05 for a test's size or 0.95 for an interval's coverage.
    """
    frame = Frame(table) if is_frame(table) else None
    if frame is None or not set(SUMMARY) <= set(frame.names):
        raise TypeError(f"`table` must come from `rx.study` with summary=True, and have {listing(SUMMARY)}.")
    names = [name for name in frame.names if name not in SUMMARY[1:]]
    rows = _rows_of(measure, [str(name) for name in frame.raw("measure")])
    values = {name: np.fromiter(frame.raw(name), object)[rows] for name in names}
    labels = {name: [label(value) for value in column] for name, column in values.items()}
    x = _axis(x, by, labels)
    lines = _lines(labels, x, by)
    mean, error = (np.array(list(frame.raw(name)), float)[rows] for name in ("mean", "mcse"))

    ax = style.panel(ax, (5.2 + 1.4 * (len(lines) > 1), 3.9))
    places, joined = _places(ax, values[x], labels[x])
    drawn = []
    for number, members in enumerate(lines.values()):
        at = members[np.argsort(places[members], kind="stable")]
        shift = 0 if joined else 0.5 * ((number + 0.5) / len(lines) - 0.5)
        drawn.append(_draw(ax, places[at] + shift, mean[at], 2 * error[at], number, joined))
    if len(lines) > 1:
        style.legend(ax, drawn, [shorten(name, 40) for name in lines], loc="upper left", bbox_to_anchor=(1, 1))
    if nominal is not None:
        style.threshold(ax, float(nominal))
    measures = set(labels["measure"])
    name = measures.pop() if len(measures) == 1 else "mean"
    return style.finish(ax, "Means, with two Monte Carlo errors each way", x, name)


def _rows_of(measure: str | list[str] | None, measures: list[str]) -> np.ndarray:
    known = list(dict.fromkeys(measures))
    wanted = set[str]()
    for name in known if measure is None else [measure] if isinstance(measure, str) else measure:
        found = {name} if name in known else {other for other in known if other.startswith(f"{name}[")}
        if not found:
            hint = suggestion(name, known) or f" It has {listing(list(map(repr, known)), most=12)}."
            raise ValueError(f"The table has no measure {name!r}.{hint}")
        wanted |= found
    if not wanted:
        raise ValueError("There is nothing to draw: the table or the list of measures is empty.")
    return np.flatnonzero([name in wanted for name in measures])


def _axis(x: str | None, by: str | None, labels: dict[str, list[str]]) -> str:
    for argument, name in (("x", x), ("by", by)):
        if name is not None and name not in labels:
            raise ValueError(f"`{argument}` must be one of {', '.join(map(repr, labels))}; got {name!r}.")
    if x is not None and x == by:
        raise ValueError(f"`x` and `by` must differ; both are {x!r}.")
    others = (name for name in itertools.takewhile("measure".__ne__, labels) if name != by)
    return x or max(others, key=lambda name: len(set(labels[name])), default="measure")


def _parting(labels: dict[str, list[str]], x: str, by: str | None) -> list[str]:
    """The columns that tell lines apart. One that changes at each step along a line, as `p` may with `n`, does not."""

    def levels(*names: str) -> int:
        return len(set(zip(*(labels[name] for name in names), strict=True)))

    parting = [by] if by else []
    for name in sorted(labels.keys() - {x}, key=lambda name: (levels(name), list(labels).index(name))):
        follows = levels(x, *parting, name) == levels(x, *parting) == levels(*parting, name)
        if not follows and levels(*parting, name) > max(levels(*parting), 1):
            parting.append(name)
    return sorted(parting, key=lambda name: (name != by, list(labels).index(name)))


def _lines(labels: dict[str, list[str]], x: str, by: str | None) -> dict[str, np.ndarray]:
    """The rows of each line, by its entry in the legend."""
    parting = _parting(labels, x, by)
    lines: dict[str, list[int]] = {}
    for row in range(len(labels[x])):
        words = (labels[name][row] if name == "measure" else f"{name} = {labels[name][row]}" for name in parting)
        lines.setdefault(", ".join(words), []).append(row)
    if any(len({labels[x][row] for row in rows}) < len(rows) for rows in lines.values()):
        raise ValueError("Some rows of the table have the same conditions and measure. Use texts as the grid's levels.")
    if len(lines) > _MOST_LINES:
        raise ValueError(
            f"That would be {len(lines)} lines, one for each level of {listing(parting)}, and {_MOST_LINES} can be "
            "told apart. Name a `measure`, or pass only some rows of the table."
        )
    return {name: np.array(rows) for name, rows in lines.items()}


def _places(ax: Axes, values: np.ndarray, labels: list[str]) -> tuple[np.ndarray, bool]:
    """Where each row goes, and whether the axis is a scale along which points can be joined."""
    levels = list(dict.fromkeys(labels))
    if not all(np.ndim(v) == 0 and np.asarray(v).dtype.kind in "iuf" and np.isfinite(v) for v in values):
        ax.set_xticks(range(len(levels)), [shorten(level, 18) for level in levels], **style.PLAIN)
        ax.set_xlim(-0.5, len(levels) - 0.5)
        ax.tick_params(axis="x", labelrotation=45 if sum(map(len, levels)) > 50 else 0)
        return np.array([levels.index(text) for text in labels], float), False
    places = values.astype(float)
    ticks = np.unique(places)
    # Sizes such as 10, 100 and 1,000 are evenly spaced in their logarithms.
    if len(ticks) > 2 and ticks[0] > 0 and _unevenness(np.log(ticks)) < _unevenness(ticks):
        ax.set_xscale("log")
    if len(ticks) <= _MOST_TICKS:
        ax.set_xticks(ticks, [f"{tick:,.6g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    return places, len(ticks) > 1


def _unevenness(ticks: np.ndarray) -> float:
    return float(np.diff(ticks).max() / np.diff(ticks).min())


def _draw(ax: Axes, x: np.ndarray, mean: np.ndarray, margin: np.ndarray, number: int, joined: bool) -> Line2D:
    lap, place = divmod(number, len(style.CYCLE))
    colour, dashes = style.CYCLE[place], ("-", "--", ":")[lap] if joined else "none"
    marker = _MARKERS[(place + lap) % len(_MARKERS)]
    (line,) = ax.plot(x, mean, color=colour, linestyle=dashes, linewidth=1.4, marker=marker, markersize=4)
    if joined:
        ax.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.18, linewidth=0, label="band")
    else:
        ax.vlines(x, mean - margin, mean + margin, color=colour, linewidth=1.4, label="band")
    return line
