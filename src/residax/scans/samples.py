"""Which row of a scan's data each row of its wide tables is. `frames/matching.py` has the rule."""

from typing import Any, NamedTuple

import numpy as np

from residax.frames import matching
from residax.frames.columns import Frame
from residax.frames.ids import with_ids
from residax.frames.matching import Labels, Side
from residax.frames.problem import read_labels
from residax.runtime.precision import tracing
from residax.scans.stacks import Stack, Weights, is_table


class Samples(NamedTuple):
    frame: Frame
    labels: Any  # as the user gave them, unless they name the index
    named: str | None  # the column that the user said has them
    side: Side

    @staticmethod
    def read(data: Any, labels: Any, function: str) -> "Samples":
        if tracing():
            raise TypeError(f"`{function}` reads tables, so it cannot be traced. Use `screen` or `screen_candidates`.")
        frame, named = Frame(data), labels if isinstance(labels, str) else None
        length = frame.length([]) if frame.index is None else len(frame.index)
        side = Side("data", length, Labels.of_index(frame.index), frame)
        if named and named not in frame.names and side.labels and (side.is_labelled or side.labels.title == named):
            return Samples(frame, None, named, side._replace(frame=None))
        if labels is not None:
            given = Labels(read_labels(labels, length, frame, frame.index), named, is_column=bool(named))
            side = Side("data", length, given)
        return Samples(frame, labels, named, side)

    @property
    def length(self) -> int:
        return self.side.length

    def rows_of(self, stack: Stack) -> np.ndarray:
        """For each row of the table, the row of the data, or -1."""
        self._require_named_labels(stack)
        data, table = stack.beside(self.side)
        self._require_direction(data, stack)
        rows = matching.by_label(data, table)
        rows = matching.by_position(data, table) if rows is None else rows
        matching.warn_of_strays(data, table, rows)
        return rows

    def labels_from(self, stack: Stack, rows: np.ndarray) -> list[Any] | None:
        """The data's own labels, or else those of the table whose `rows` they were paired with by position."""
        if self.side.labels:
            return self.side.labels.given
        in_step = stack.side.labels and np.array_equal(rows, np.arange(self.length))
        return stack.side.labels.given if stack.side.labels and in_step else None

    def weights_for(self, weights: Any, stack: Stack, rows: np.ndarray) -> tuple[Weights | None, Any]:
        """A table of weights, matched to the `stack` that has these `rows` of the data; or else one for each sample."""
        if not is_table(weights):
            return None, weights
        table = Stack(weights, "weights", self.named)
        places = _places(table, stack.side._replace(frame=None))
        if places is None and (beside := _places(table, self.side)) is not None:
            places = np.where(rows < 0, 0, beside[rows])
            places = places if table.side.is_labelled or places.min() >= 0 else None
        stack.require_columns_of(table)
        if places is not None and places.min() < 0:
            raise ValueError(f"`weights` must have the row labels of `{stack.name}`.")
        return Weights(table, np.arange(stack.length) if places is None else places), None

    def _require_direction(self, data: Side, stack: Stack) -> None:
        """Rows that are merely numbered would match the data's either way."""
        ours, theirs, turned = data.labels, stack.side.labels, False
        if ours and data.is_labelled and stack.is_named:
            down, enough = ours.shared(theirs) if theirs else 0, self.length // 2
            if down <= enough and not (columns := Labels(stack.columns)).is_numbering:
                turned = ours.shared(columns) > enough
        anonymous = (
            data is self.side
            and not (data.is_labelled and stack.side.is_labelled)
            and not (theirs and theirs.is_column)
        )
        if turned or (anonymous and len(stack.columns) == self.length != stack.length):
            raise ValueError(
                f"`{stack.name}` is the wrong way round: it has {stack.length:,} rows and {len(stack.columns):,} "
                f"columns, and needs a row for each of the {self.length:,} samples. Pass `{stack.name}.T`."
            )

    def _require_named_labels(self, stack: Stack) -> None:
        """One of the two may have in its index what the other has in the column."""
        ours, theirs = self.side.labels, stack.side.labels
        if not (self.named and ours) or (theirs and theirs.title == self.named):
            return
        if ours.title != self.named:
            raise ValueError(self.frame.lacks(self.named))
        index = Labels.of_index(self.frame.index)
        only_the_index = theirs and index and index.keys != ours.keys and index.shared(theirs) > ours.shared(theirs)
        if stack.can_name_rows and (only_the_index or not stack.side.is_labelled):
            raise ValueError(
                f"`labels` names the column {self.named!r}, which `{stack.name}` does not have. Give it that column, "
                "or those labels as its index. If its rows are in the order of the data's, pass the labels "
                f"themselves, as in `labels=data[{self.named!r}]`."
            )


def _places(weights: Stack, side: Side) -> np.ndarray | None:
    """For each of the side's rows, its row in the weights."""
    theirs, ours = weights.beside(side)
    return matching.by_label(ours, theirs)


def require_same_samples(one: Stack, rows: np.ndarray, other: Stack) -> None:
    """These `rows` of one table were paired with the `other`'s through the data, which may have had no labels."""
    ours, theirs = (side.labels for side in with_ids(one.side, other.side))
    comparable = ours and theirs and (ours.nests(theirs) or not (ours.is_numbering or theirs.is_numbering))
    if ours and theirs and comparable and (ours.is_column == theirs.is_column or ours.shared(theirs)):
        for row, key, label in zip(rows, theirs.keys, theirs.given, strict=True):
            if row >= 0 and ours.keys[row] != key:
                raise ValueError(
                    f"`{one.name}` has the row {ours.given[row]!r} where `{other.name}` has {label!r}, and `data` has "
                    "no labels to match them by. Give it those labels, or put all three in one order."
                )
