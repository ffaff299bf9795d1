"""The one rule for pairing rows: by label if both sides have labels, and by position only if one has none.

A label is a pandas index, an AnnData's `obs_names`, or a column of ids, and 7 is the same label as "7". Row numbers
count as labels only where the other side has some of them too. A wide table is put in the order of its labels. Anything
else whose labels disagree is refused.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from residax.frames.columns import Frame, is_pandas
from residax.frames.wording import counted
from residax.runtime.reading.groups import as_text
from residax.runtime.tracing.randomness import warn_caller

_MOST_TRIED, _GLANCE = 100, 64  # columns that are tried as ids, and rows that rule out most of them


class Labels:
    """Of one side's rows."""

    def __init__(self, values: Any, title: Any = None, *, is_column: bool = False) -> None:
        self.given = list(values.to_list() if hasattr(values, "to_list") else values)
        self.title, self.is_column = None if title is None else str(title), is_column
        self.keys = [str(label) if type(label) in (str, int) else as_text(label) for label in self.given]
        self.places = {key: row for row, key in enumerate(self.keys)}
        self.is_numbering = not is_column and all(key == str(row) for row, key in enumerate(self.keys))

    @staticmethod
    def of_index(index: Any) -> "Labels | None":
        return None if index is None else Labels(index, getattr(index, "name", None))

    @property
    def is_text(self) -> bool:
        return all(isinstance(label, str) for label in self.given)

    @property
    def are_distinct(self) -> bool:
        return len(self.places) == len(self.keys)

    def shared(self, other: "Labels") -> int:
        return len(self.places.keys() & other.places.keys())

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
    if not (ours.are_distinct and theirs.are_distinct):
        raise ValueError(f"Row labels repeat, so `{other.name}` cannot be matched to `{one.name}`. Make them unique.")
    if not ours.shared(theirs):
        raise ValueError(
            f"`{one.name}` and `{other.name}` share no row label: {ours.given[0]!r} against {theirs.given[0]!r}."
        )
    return np.array([ours.places.get(key, -1) for key in theirs.keys], int)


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


def with_ids(data: Side, table: Side) -> tuple[Side, Side]:
    """Both, with a column for their labels if it holds the other's, and so says that they pair in another way."""
    usual, in_step, both = 0, True, data.is_labelled and table.is_labelled
    if data.labels and table.labels:
        usual = data.labels.shared(table.labels)
        in_step = data.labels.keys == table.labels.keys or not (usual or both)
    for ours, theirs in () if both and in_step else _possible_ids(data, table):
        columns, text = ours.is_column and theirs.is_column, ours.is_text or theirs.is_text
        named = not columns and ours.title == theirs.title is not None  # an index was made of such a column
        shared, most = ours.shared(theirs), min(data.length, table.length) / 2
        likely = ours.nests(theirs) or (named and shared > 0) or (text and shared > most)
        # A column that both have says less than two indexes, but more than row numbers do.
        stronger = shared > usual or named or (columns and not both)
        if likely and stronger and ours.are_distinct and theirs.are_distinct:
            if in_step and ours.keys == theirs.keys:
                break
            if not (named or text):
                column, owner = (ours.title, data.name) if ours.is_column else (theirs.title, table.name)
                warn_caller(f"Rows were matched by the column {column!r} of `{owner}`. Say so with labels={column!r}.")
            return data._replace(labels=ours), table._replace(labels=theirs)
    return data, table


def _possible_ids(data: Side, table: Side) -> Iterator[tuple[Labels, Labels]]:
    """A wide table has its ids in its first column, in one of text, or in one whose name the data use too."""
    small, wide = (side.frame.names if side.frame else [] for side in (data, table))
    titles = [side.labels.title for side in (data, table) if side.labels and side.labels.title]
    folded = set(map(str.casefold, titles))
    titles += [name for name in (*small, *wide) if name.casefold() in folded] if folded else []
    if table.labels:
        for ids in _columns(data, [*titles, *small] if table.is_labelled else titles):
            yield ids, table.labels
    if data.labels and table.frame:
        for ids in _columns(table, [*titles, *wide[:1], *table.frame.text_names()] if data.is_labelled else titles):
            yield data.labels, ids
    for name in sorted(set(small).intersection(wide), key=small.index)[:_MOST_TRIED]:
        yield from zip(_columns(data, [name]), _columns(table, [name]), strict=False)


def _columns(side: Side, names: list[str]) -> Iterator[Labels]:
    """Those of these columns that have a different text or whole number in each row."""
    for name in list(dict.fromkeys(names))[:_MOST_TRIED] if side.frame else ():
        with contextlib.suppress(ValueError, TypeError):  # it may be absent, or hold anything
            values, missing, _, flags = side.frame.column(name)  # type: ignore[union-attr]
            if not (missing.any() or flags) and len(values) == side.length > 2 and _could_be_ids(values[:_GLANCE]):
                yield from [Labels(values.tolist(), name, is_column=True)] if _could_be_ids(values) else []


def _could_be_ids(values: np.ndarray) -> bool:
    whole = values.dtype.kind != "f" or np.all(np.isfinite(values) & (values == values.round()))
    return bool(whole and len(set(values.tolist())) == len(values))


def require_one_order(labels: Any, weights: Any, ways: list[Any]) -> None:
    """For data with no pandas index. Series beside them must not contradict each other, or the rows' `labels`."""
    vectors = [("weights", weights), *(("groups", way) for way in ways)]
    series = [(name, Labels(value.index)) for name, value in vectors if is_pandas(value, "Series")]
    known = [("the data", Labels(labels))] if series and not isinstance(labels, range | None) else []
    for name, own in series:
        for called, other in known if not own.is_numbering else ():
            alike = own.nests(other) or (own.is_text and own.shared(other))
            if alike and own.keys != other.keys:
                raise ValueError(
                    f"`{name}` has other row labels than {called}, or the same in another order. Align it with `.loc`, "
                    "or pass `.to_numpy()`."
                )
        known += [] if own.is_numbering else [(f"`{name}`", own)]
