"""The table of `study` or of `performance`."""

import collections
import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from residax.frames.columns import Frame, is_frame
from residax.frames.naming import shorten, suggestion
from residax.frames.wording import listing
from residax.plots import arrangement, style
from residax.studies.grids import distinct_labels
from residax.studies.tables import PERFORMANCE, SUMMARY

_MARKERS, _DASHES = "osD^vPX", ("-", "--", ":", "-.")
_MOST_TICKS, _MOST_ACROSS, _MOST_DOWN = 10, 6, 9
_ALIKE = 10  # panels share their scale if the sizes of their numbers are within this factor
_IDEALS = {"bias": 0, "se_ratio": 1, "efficiency": 1}
_TITLE = "{}, with two Monte Carlo errors each way"


class _Table(NamedTuple):
    """The rows to draw."""

    labels: arrangement.Labels
    values: dict[str, np.ndarray]  # of the same columns
    heights: np.ndarray
    errors: np.ndarray
    stems: np.ndarray  # the measures' names, without an entry's index
    rates: np.ndarray  # whether a row is the mean of something that is 0 or 1
    of_methods: bool


def study(
    table: Any,
    measure: str | list[str] | None = None,
    x: str | None = None,
    by: str | None = None,
    *,
    panels: str | list[str] | None = None,
    nominal: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The measures of `rx.study` or `rx.performance` against the condition `x`, in bands of two Monte Carlo errors.

    There is a line for each method, and for each level of the condition `by`. Whatever else varies gets lines or
    panels, so nothing is averaged.

    Args:
        measure: a name, or a list of them. "coef" stands for "coef[0]", "coef[1]", ... By default, all.
        x: by default, the condition with the most levels.
        panels: the columns that get a panel for each level, such as "measure" or ["measure", "rho"]. By default, in a
            table of methods, all that vary. In a study's, as many as leave 7 lines in a panel, and also the measures,
            unless you named them or all are rates. With `ax` there are none.
        nominal: a level to mark, such as 0.05 for a test's size or 0.95 for an interval's coverage. In a table of
            methods, either number marks both.
    """
    chosen = [panels] if isinstance(panels, str) else list(panels or ())
    data = _read(table, measure, [x, by, *chosen])
    _check_columns(data.labels, x, by, chosen, ax)
    x = x or arrangement.default_axis(data.labels, [by, *chosen])
    parts, chosen = _arranged(data, x, by, None if panels is None and ax is None else chosen, measure is not None)
    lines, drawn = arrangement.titles(data.labels, parts), dict[str, Line2D]()
    laid_out = _panels(data, chosen, ax, len(set(lines)) > 1)
    heading = _TITLE.format("Measures" if data.of_methods else "Means")
    for panel, title, rows in laid_out:
        drawn |= _draw_lines(panel, data, x, lines, rows)
        _guide(panel, data, rows, nominal)
        measures = {data.labels["measure"][row] for row in rows}
        y = measures.pop() if len(measures) == 1 else "value" if data.of_methods else "mean"
        style.finish(panel, title if len(laid_out) > 1 else heading, x, y)
    first, names = laid_out[0][0], list(dict.fromkeys(lines))
    handles, texts = [drawn[name] for name in names], [shorten(name, 40) for name in names]
    if len(names) > 1 and len(laid_out) > 1:
        style.legend(first.figure, handles, texts, loc="outside right center")
    elif len(names) > 1:
        style.legend(first, handles, texts, loc="upper left", bbox_to_anchor=(1, 1))
    return style.caption(first, heading if len(laid_out) > 1 else "")


def _arranged(
    data: _Table, x: str, by: str | None, panels: list[str] | None, has_named_measures: bool
) -> tuple[list[str], list[str]]:
    """The columns that tell lines apart, and those that get panels. With `panels` of None, we choose."""
    labels, own = data.labels, ["method", "measure"] * data.of_methods
    chosen = [*filter(None, [by]), *(panels or ())]
    chosen += [name for name in own if name not in (x, *chosen) and arrangement.levels(labels, name) > 1]
    columns = arrangement.parting(labels, x, chosen, _is_scale(data.values[x]))
    if panels is None:
        unlike = not has_named_measures and len(set(data.stems)) > 1 and not data.rates.all()
        panels = arrangement.default_panels(labels, columns, [by, *own[:1]], unlike)
    elif panels and data.of_methods and "measure" in columns and "measure" not in (by, *panels):
        panels = [*panels, "measure"]
    lines = [name for name in columns if name not in panels]
    arrangement.check(labels, x, lines, panels)
    return lines, panels


def _draw_lines(ax: Axes, data: _Table, x: str, lines: np.ndarray, rows: np.ndarray) -> dict[str, Line2D]:
    """Of these rows. A line has the same look in every panel."""
    (places, joined), names, drawn = _places(ax, data.values[x], data.labels[x]), dict.fromkeys(lines), {}
    for number, name in enumerate(names):
        if len(at := rows[lines[rows] == name]):
            at = at[np.argsort(places[at], kind="stable")]
            shift = 0 if joined else 0.5 * ((number + 0.5) / len(names) - 0.5)
            drawn[name] = _draw(ax, places[at] + shift, data.heights[at], 2 * data.errors[at], number, joined)
            if data.of_methods and joined:  # two may share an estimate, and the first should show through
                drawn[name].set(linestyle=_DASHES[number % len(_DASHES)], markerfacecolor="none", markersize=5)
    return drawn


def _read(table: Any, measure: str | list[str] | None, named: list[str | None]) -> _Table:
    frame = Frame(table) if is_frame(table) else None
    kind = next((kind for kind in (SUMMARY, PERFORMANCE) if frame and set(kind) <= set(frame.names)), None)
    if frame is None or kind is None:
        raise TypeError(
            f"`table` must come from `rx.study` with summary=True, and have {listing(SUMMARY)}; or from "
            f"`rx.performance`, and have {listing(PERFORMANCE)}."
        )
    rows, figures = _rows_of(measure, list(map(str, frame.raw("measure")))), kind[kind.index("measure") + 1 :]
    values = {name: np.fromiter(frame.raw(name), object) for name in frame.names if name not in figures}
    added = frame.names[frame.names.index("n_valid") :]
    whole = arrangement.conditions_only(
        {name: distinct_labels(column) for name, column in values.items()}, added, named
    )
    labels = {name: [column[row] for row in rows] for name, column in whole.items()}
    heights, errors, *others = (np.array(list(frame.raw(name)), float)[rows] for name in figures)
    stems = np.array([name.partition("[")[0] for name in labels["measure"]], object)
    if kind is SUMMARY:
        sd, count = others
        rates = ~np.isfinite(sd) | np.isclose(sd**2 * (count - 1), heights * (1 - heights) * count)
    else:
        rates = np.isin(stems, ["coverage", "rejection"])
    return _Table(
        labels, {name: values[name][rows] for name in labels}, heights, errors, stems, rates, kind is PERFORMANCE
    )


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


def _check_columns(labels: arrangement.Labels, x: str | None, by: str | None, panels: list[str], ax: Any) -> None:
    named = [(argument, name) for argument, name in (("x", x), ("by", by)) if name is not None]
    seen: dict[str, str] = {}
    for argument, name in named + [("panels", name) for name in panels]:
        if name not in labels:
            raise ValueError(f"`{argument}` must be one of {', '.join(map(repr, labels))}; got {name!r}.")
        if name in seen:
            raise ValueError(f"`{seen[name]}` and `{argument}` must differ; both have {name!r}.")
        seen[name] = argument
    if panels and ax is not None:
        raise ValueError("`ax` is one panel, so it cannot go with `panels`.")


def _panels(data: _Table, columns: list[str], ax: Axes | None, has_legend: bool) -> list[tuple[Axes, str, np.ndarray]]:
    """Each with its title and its rows. A measure's panels lie side by side."""
    conditions = arrangement.titles(data.labels, [name for name in columns if name != "measure"])
    measures = arrangement.titles(data.labels, ["measure"] * ("measure" in columns))
    cells = [(measure, title) for measure in dict.fromkeys(measures) for title in dict.fromkeys(conditions)]
    if len(cells) == 1:
        return [(style.panel(ax, (5.2 + 1.4 * has_legend, 3.9)), "", np.arange(len(measures)))]
    axes = style.grid(None, len(cells), _across(len(set(conditions)), len(set(measures))), (3.1, 2.3))
    figure = style.whole(axes[0].figure)
    figure.set_figwidth(figure.get_figwidth() + 1.2 * has_legend)
    found, sizes = [], collections.defaultdict[str, dict[Axes, float]](dict)
    for panel, (measure, title) in zip(axes, cells, strict=True):
        if len(rows := np.flatnonzero((measures == measure) & (conditions == title))):
            found.append((panel, title, rows))
            reach = np.abs(data.heights[rows]) + 2 * np.nan_to_num(data.errors[rows])
            sizes[measure][panel] = 1 if data.rates[rows].all() else reach.max(where=np.isfinite(reach), initial=0)
        else:
            panel.remove()
    for panel, _, _ in found[1:]:
        panel.sharex(found[0][0])
    for own in (own for own in sizes.values() if max(own.values()) <= _ALIKE * min(own.values())):
        for first, second in itertools.pairwise(own):
            second.sharey(first)
    return found


def _across(conditions: int, measures: int) -> int:
    """The panels in a row, which ends where a measure does. 0 leaves it open."""
    if measures == 1 or conditions == 1:
        return 0
    if conditions <= _MOST_ACROSS:
        return conditions * (_MOST_ACROSS // conditions if measures > _MOST_DOWN else 1)
    return next((count for count in range(_MOST_ACROSS, 2, -1) if conditions % count == 0), 0)


def _guide(ax: Axes, data: _Table, rows: np.ndarray, nominal: float | None) -> None:
    """Mark what the measure should be, and say if some of it cannot be drawn."""
    stems, is_alone = set(data.stems[rows]), len(set(data.stems)) == 1
    stem = stems.pop() if len(stems) == 1 and data.of_methods else None
    if stem in _IDEALS:
        ax.axhspan(_IDEALS[stem], _IDEALS[stem], color=style.GREY, linewidth=0.7, zorder=0.5).sticky_edges.y.clear()
    if nominal is not None and (stem == "coverage" or (stem == "rejection" and "coverage" in data.stems)):
        style.threshold(ax, (max if stem == "coverage" else min)(float(nominal), 1 - float(nominal)))
    elif nominal is not None and (is_alone or data.rates[rows].any() or not (data.of_methods or data.rates.any())):
        style.threshold(ax, float(nominal))
    if not np.isfinite(data.heights[rows]).all():
        look: dict[str, Any] = {"va": "top", "fontsize": 7.5, "color": style.VERMILION}
        ax.text(0.02, 0.99, "Infinite or missing values are left out", transform=ax.transAxes, **look)


def _is_scale(values: np.ndarray) -> bool:
    return all(np.ndim(v) == 0 and np.asarray(v).dtype.kind in "iuf" and np.isfinite(v) for v in values)


def _places(ax: Axes, values: np.ndarray, labels: list[str]) -> tuple[np.ndarray, bool]:
    """Where each row goes, and whether the axis is a scale along which points can be joined."""
    levels = list(dict.fromkeys(labels))
    if not _is_scale(values):
        ax.set_xticks(range(len(levels)), [shorten(level, 18) for level in levels], **style.PLAIN)
        ax.set_xlim(-0.5, len(levels) - 0.5)
        ax.tick_params(axis="x", labelrotation=45 if sum(map(len, levels)) > 10 * min(style.inches(ax)[0], 5) else 0)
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
    mean = np.where(np.isfinite(mean), mean, np.nan)
    lap, place = divmod(number, len(style.CYCLE))
    colour, dashes = style.CYCLE[place], _DASHES[lap] if joined else "none"
    marker = _MARKERS[(place + lap) % len(_MARKERS)]
    (line,) = ax.plot(x, mean, color=colour, linestyle=dashes, linewidth=1.4, marker=marker, markersize=4)
    if joined:
        ax.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.18, linewidth=0, label="band")
    else:
        ax.vlines(x, mean - margin, mean + margin, color=colour, linewidth=1.4, label="band")
    return line
