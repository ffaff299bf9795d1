"""Which columns of a study's table go along the axis, which tell lines apart, and which get panels."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from residax.frames.wording import listing

Labels = dict[str, list[str]]  # of each row, in each column that is not a figure

MOST_LINES, _MOST_PANELS = 21, 72
_FEW_LINES = 7  # each has a colour of its own
# What pandas and polars call an index that has become a column, as it does in a CSV file.
_INDEX = re.compile(r"index|level_\d+|Unnamed: \d+|__index_level_\d+__|row_nr|")


def levels(labels: Labels, *names: str) -> int:
    """The combinations of these columns that occur."""
    return len(set(zip(*(labels[name] for name in names), strict=True)))


def conditions_only(labels: Labels, added: Collection[str], named: Collection[str | None]) -> Labels:
    """Without a frame's index and the columns that were `added` after the figures, unless the rows need them."""
    rows = len(labels["measure"])
    has_several = levels(labels, *labels.keys() & {"method", "measure"}) > 1  # rows for each condition
    for name in [name for name in labels if name not in ("method", "measure", *named)]:
        others = {other: column for other, column in labels.items() if other != name}
        if name in added or _INDEX.fullmatch(name) or (has_several and levels(labels, name) == rows):
            labels = others if levels(others, *others) == rows else labels
    return labels


def default_axis(labels: Labels, taken: Iterable[str | None]) -> str:
    """The condition with the most levels. If none varies, methods are set side by side."""
    free = [name for name in itertools.takewhile("measure".__ne__, labels) if name not in set(taken)]
    varying = [name for name in free if name != "method" and levels(labels, name) > 1]
    fallback = "method" if "method" in free else next(iter(free), "measure")
    return max(varying, key=lambda name: levels(labels, name), default=fallback)


def parting(labels: Labels, x: str, chosen: Sequence[str], is_scale: bool) -> list[str]:
    """The columns that tell lines apart, with the `chosen` ones first.

    One that changes at each step along a line, as `p` may with `n`, does not. Nor does one that a text `x` stands for.
    """
    found, order = list(chosen), list(labels)
    for name in sorted(labels.keys() - {x}, key=lambda name: (levels(labels, name), order.index(name))):
        follows = levels(labels, x, *found, name) == levels(labels, x, *found) == levels(labels, *found, name)
        named = not is_scale and levels(labels, x, name) == levels(labels, x)
        if not (follows or named) and levels(labels, *found, name) > max(levels(labels, *found), 1):
            found.append(name)
    return [*chosen, *sorted(found[len(chosen) :], key=order.index)]


def default_panels(labels: Labels, columns: list[str], kept: Sequence[str | None], apart: bool) -> list[str]:
    """Of the `columns` that part the lines, those that leave few in a panel. With `apart`, measures always get panels.

    Where methods are compared, they alone are lines.
    """
    free = [name for name in columns if name not in kept]
    if "method" in kept:
        return free
    panels = ["measure"] if apart and "measure" in free else []
    for name in sorted(free, key=lambda name: (name == "measure", levels(labels, name))):
        if name not in panels and levels(labels, *(other for other in columns if other not in panels)) > _FEW_LINES:
            panels.append(name)
    lines = [name for name in columns if name not in panels]
    if not lines and panels and panels[-1] != "measure" and levels(labels, panels[-1]) <= MOST_LINES:
        return panels[:-1]  # many lines of one condition compare better than a panel for each
    return panels


def titles(labels: Labels, columns: Sequence[str]) -> np.ndarray:
    """For each row, the name of its line or its panel."""

    def words(name: str, row: int) -> str:
        bare = name == "measure" or (name == "method" and len(columns) == 1)
        return labels[name][row] if bare else f"{name} = {labels[name][row]}"

    return np.array([", ".join(words(name, row) for name in columns) for row in range(len(labels["measure"]))], object)


def check(labels: Labels, x: str, lines: list[str], panels: list[str]) -> None:
    if levels(labels, x, *lines, *panels) < len(labels[x]):
        raise ValueError("Some rows of the table have the same conditions and measure. Add a column that parts them.")
    for columns, most, what in (lines, MOST_LINES, "lines"), (panels, _MOST_PANELS, "panels"):
        if (count := levels(labels, *columns)) > most:
            advice = ", or leave out `ax` and `panels`" if what == "lines" else ""
            raise ValueError(
                f"That would be {count} {what}, one for each level of {listing(columns)}, and {most} can be told "
                f"apart. Name a `measure`, or pass only some rows of the table{advice}."
            )
