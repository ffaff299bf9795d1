"""Labels for noteworthy points, placed at drawing time so that they cover neither each other nor the points."""

import itertools
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from residax.core.shapes import AnyArray
from residax.frames.naming import Names
from residax.plots.style import GREY, INK, PLAIN, VERMILION, inches, remark
from residax.plots.subject import Subject

_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))
_DISTANCES = (3.5, 16, 27, 40, 55, 72)  # points
_MOST_OBSTACLES = 2000


def largest(scores: AnyArray, most: int = 3) -> np.ndarray:
    """The rows with the largest scores that are not NaN, largest first."""
    rows = np.flatnonzero(~np.isnan(scores))
    if len(rows) > most:
        rows = rows[np.argpartition(-scores[rows], most)[:most]]
    return rows[np.argsort(-scores[rows], kind="stable")]


def label_cases(ax: Axes, names: Names, rows: Any, x: AnyArray, y: AnyArray, areas: Any = None) -> None:
    """Mark and name these rows. With `areas` they are bubbles already, and the labels keep clear of them."""
    rows = [row for row in dict.fromkeys(np.ravel(rows).tolist()) if np.isfinite(x[row]) and np.isfinite(y[row])]
    if areas is None:
        ax.plot(x[rows], y[rows], "o", color=VERMILION, markersize=4.2, markeredgewidth=0, label="noteworthy")
    notes = [
        ax.annotate(
            names.case(row, max(18, int(7 * inches(ax)[0]))),
            (x[row], y[row]),
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=7.5,
            color=INK,
            in_layout=False,
            path_effects=[withStroke(linewidth=2, foreground="white")],
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2},
            bbox={"boxstyle": "square,pad=0.1", "facecolor": "none", "edgecolor": "none"},
            **PLAIN,
        )
        for row in rows
    ]
    ax.add_artist(_Placer(notes, np.zeros(len(rows)) if areas is None else np.sqrt(areas[rows]) / 2))


def note_hidden(ax: Axes, subject: Subject, values: AnyArray) -> None:
    """The cases that cannot be drawn are the most extreme of all, so say which they are."""
    reasons = {
        "infinite": np.isinf(values),
        "leverage 1": np.isnan(values) & (subject.cases.leverage == 1),
        "separated": subject.fit.mask & ~subject.working.mask,
    }
    if len(rows := np.flatnonzero(np.any(list(reasons.values()), axis=0))):
        cases = [subject.names.case(row, 14) for row in rows[:2]]
        if len(rows) > 2:
            cases.append(f"{len(rows) - 2} more")
        remark(ax, f"not shown ({', '.join(why for why, found in reasons.items() if found.any())}): {', '.join(cases)}")


class _Placer(Artist):
    """Draws nothing. Coming first in the drawing order, it moves the labels once the final size is known."""

    zorder = -1

    def __init__(self, notes: list[Any], radii: AnyArray) -> None:
        super().__init__()
        self._notes, self._radii = notes, radii
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        if not self._notes:
            return
        pixels = renderer.points_to_pixels(1)
        anchors = ax.transData.transform([note.xy for note in self._notes])
        points = (np.asarray(collection.get_offsets())[:_MOST_OBSTACLES] for collection in ax.collections)
        others = ax.transData.transform(np.concatenate([np.empty((0, 2)), *points]))
        taken = [Bbox([a - r, a + r]) for a, r in zip(anchors, (2 + self._radii / 2) * pixels, strict=True)]
        taken += [text.get_window_extent(renderer) for text in ax.texts if text not in self._notes]
        for note, anchor, radius in zip(self._notes, anchors, self._radii, strict=True):
            size = renderer.get_text_width_height_descent(note.get_text(), note.get_fontproperties(), False)[:2]
            half = np.maximum(size, (0, 8 * pixels)) / 2 + pixels
            choices: list[tuple[Any, ...]] = []
            for distance, direction in itertools.product(_DISTANCES, np.array(_DIRECTIONS)):
                offset = direction * (half + (distance + radius) * pixels / np.hypot(*direction))
                box = Bbox([anchor + offset - half, anchor + offset + half])
                outside = not (ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max))
                clashes = box.count_overlaps(taken) + 3 * outside
                cost = 1000 * clashes + min(6 * box.count_contains(others), 30) + distance
                choices.append((cost, len(choices), distance, offset, box))
            *_, distance, offset, box = min(choices)
            note.arrow_patch.set_visible(distance > _DISTANCES[0])  # a short dash would read as a minus sign
            note.set_position(tuple(offset / pixels))
            taken.append(box)
