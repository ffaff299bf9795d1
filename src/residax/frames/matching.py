"""The one rule for pairing rows: by label if both sides have labels, and by position only if one has none.

A label is a pandas index, an AnnData's `obs_names`, or a column of ids, and 7 is the same label as "7". Row numbers
count as labels only where the other side has some of them too. A wide table is put in the order of its labels. Anything
else whose labels disagree is refused.
"""

import functools
import numbers
from typing import Any, NamedTuple

import numpy as np

from residax.frames.columns import Frame
from residax.frames.wording import counted
from residax.runtime.reading.groups import as_text
from residax.runtime.tracing.randomness import warn_caller


class Labels:
    """Of one side's rows."""

    def __init__(self, values: Any, title: Any = None, *, is_column: bool = False) -> None:
        self.given = list(values.to_list() if hasattr(values, "to_list") else values)
        self.title, self.is_column = None if title is None else str(title), is_column

    @functools.cached_property
    def keys(self) -> list[Any]:
        return [str(label) if type(label) in (str, int) else as_text(label) for label in self.given]

    @functools.cached_property
    def places(self) -> dict[Any, int]:
        return {key: row for row, key in enumerate(self.keys)}

    @functools.cached_property
    def is_numbering(self) -> bool:
        counts = self.given == list(range(len(self.given))) or all(key == str(row) for row, key in enumerate(self.keys))
        return counts and not self.is_column

    @staticmethod
    def of_index(index: Any) -> "Labels | None":
        return None if index is None else Labels(index, getattr(index, "name", None))

    @property
    def is_text(self) -> bool:
        """Or dates, or anything else but numbers."""
        return not any(isinstance(label, numbers.Number) for label in self.given)

    @property
    def are_distinct(self) -> bool:
        return len(self.places) == len(self.keys)

    def shared(self, other: "Labels") -> int:
        return len(self.places.keys() & other.places.keys())

    def rows_of(self, other: "Labels") -> np.ndarray:
        """For each of the other's rows its own, or -1."""
        return np.array([self.places.get(key, -1) for key in other.keys], int)

    def nests(self, other: "Labels") -> bool:
        """Whether one has all the labels of the other."""
        return self.shared(other) == min(len(self.places), len(other.places))


class Side(NamedTuple):
    """A table, as far as its rows are concerned."""

    name: str  # of the argument
    length: int
    labels: Labels | None
    frame: Frame | None = None  # whose columns may hold ids, if no argument has said which labels to use

    @property
    def is_labelled(self) -> bool:
        return self.labels is not None and not self.labels.is_numbering


def by_label(one: Side, other: Side) -> np.ndarray | None:
    """For each row of `other` the row of `one`, or -1. None if there are no labels to go by."""
    ours, theirs = one.labels, other.labels
    if ours is None or theirs is None:
        return None
    if ours.keys == theirs.keys:
        return np.arange(one.length)
    if ours.is_numbering or theirs.is_numbering:
        # Numbers that only another type makes alike, and that differ too, were counted separately.
        apart = one.length == other.length and not ours.nests(theirs) and not set(ours.given) & set(theirs.given)
        if apart and ours.shared(theirs):
            warn_caller(f"`{one.name}` and `{other.name}` number their rows differently, and were paired by position.")
        if apart or not ours.shared(theirs):
            return None
        if one.length == other.length and ours.is_text != theirs.is_text and not (ours.is_column or theirs.is_column):
            warn_caller(
                f"The rows of `{other.name}` were put in the order of `{one.name}` by their numbers, which one "
                "has as text. If they were in that order already, pass an array."
            )
    if not (ours.are_distinct and theirs.are_distinct):
        raise ValueError(f"Row labels repeat, so `{other.name}` cannot be matched to `{one.name}`. Make them unique.")
    if not ours.shared(theirs):
        raise ValueError(
            f"`{one.name}` and `{other.name}` share no row label: {ours.given[0]!r} against {theirs.given[0]!r}."
        )
    return ours.rows_of(theirs)


def by_position(one: Side, other: Side) -> np.ndarray:
    if one.length != other.length:
        raise ValueError(
            f"`{one.name}` has {one.length} rows and `{other.name}` has {other.length}, and they share no row labels. "
            f"`{other.name}` needs a row for each sample, and a column for each model."
        )
    return np.arange(one.length)


def warn_of_strays(one: Side, other: Side, rows: np.ndarray) -> None:
    if (shared := np.count_nonzero(rows >= 0)) < max(one.length, other.length):
        counts = one.length == other.length and not (one.is_labelled and other.is_labelled)
        hint = " If the rows are in one order, and were only numbered differently, pass an array." if counts else ""
        warn_caller(
            f"Using the {counted(shared, 'sample')} in both tables. Left out: {one.length - shared:,} only in "
            f"`{one.name}`, and {other.length - shared:,} only in `{other.name}`.{hint}"
        )
