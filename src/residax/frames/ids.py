"""Ids that stand in a column although no argument says so. Rows that have them must not be paired by position."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from residax.frames.columns import Frame, NotUsable, is_pandas
from residax.frames.matching import Labels, Side
from residax.runtime.tracing.randomness import warn_caller

_MOST_TRIED, _GLANCE = 100, 64  # columns that are tried, and rows that rule out most of them
_DISTINCT = 0.75  # a column with a few repeats still holds ids, and the repeats are then an error
_ARROWS_INDEX = "__index_level_0__"
_CALLED_ID = {"id", "ids", "iid", "key", "sample", "subject"}


def words_of(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_called_id(name: str | None) -> bool:
    return not _CALLED_ID.isdisjoint(words_of(name or ""))


def is_declared(column: Labels, other: Labels) -> bool:
    """Whether an index was made of such a column, or the column of an index."""
    same = str(column.title).casefold() == (other.title or "").casefold()
    return column.is_column and not other.is_column and (same or column.title == _ARROWS_INDEX)


def with_ids(data: Side, table: Side) -> tuple[Side, Side]:
    """Both, with a column for their labels if it holds the other's, and so says that they pair in another way."""
    both, usual = data.is_labelled and table.is_labelled, np.arange(table.length if data.length == table.length else 0)
    by_index = 0
    if data.labels and table.labels:
        if both and data.labels.keys == table.labels.keys:
            return data, table
        by_index = data.labels.shared(table.labels)
        usual = data.labels.rows_of(table.labels) if both or by_index else usual
    in_step, doubts = np.array_equal(usual, np.arange(data.length)), []
    for ours, theirs in _possible_ids(data, table):
        column, owner = (ours, data.name) if ours.is_column else (theirs, table.name)
        declared, text = is_declared(ours, theirs) or is_declared(theirs, ours), ours.is_text or theirs.is_text
        sure, shared = declared or text or is_called_id(column.title), ours.shared(theirs)
        if not (shared if declared else 2 * shared > min(data.length, table.length) if sure else ours.nests(theirs)):
            continue
        if (in_step and ours.keys == theirs.keys) or np.array_equal(ours.rows_of(theirs), usual):
            return data, table
        # Two indexes say more than a column does, but row numbers say less.
        outdone = not declared and (both or ours.is_column != theirs.is_column) and shared <= by_index
        tied = outdone and shared == by_index and ours.is_column != theirs.is_column and is_called_id(column.title)
        if (outdone and not tied) or not (sure or (ours.are_distinct and theirs.are_distinct)):
            continue
        said = f"the column {column.title!r} of `{owner}`"
        numbered = in_step and not (declared or text) and _count_alike(ours, theirs)
        if tied or numbered or (not sure and _may_be_ranks(column)):
            doubts.append(f"Rows were not matched by {said}. If it holds ids, pass labels={column.title!r}.")
            continue
        if not sure:
            warn_caller(f"Rows were matched by {said}. Say so with labels={column.title!r}, or else pass an array.")
        return data._replace(labels=ours), table._replace(labels=theirs)
    for doubt in doubts[:1]:
        warn_caller(doubt)
    return data, table


def _count_alike(one: Labels, other: Labels) -> bool:
    """Whether a column and an index rise and fall together, as the same rows' ids from 1 and numbers from 0 do."""
    if one.is_column == other.is_column:
        return False
    pairs = sorted(pair for pair in zip(one.given, other.given, strict=True) if tuple not in map(type, pair))
    return all(before[1] < after[1] for before, after in itertools.pairwise(pairs))


def _may_be_ranks(column: Labels) -> bool:
    """Or an order of runs. Two such columns have the same numbers, whatever their rows are."""
    numbers = [label for label in column.given if not isinstance(label, tuple)]
    return bool(min(numbers) in (0, 1) or (min(numbers) > 0 and max(numbers) <= 2 * len(numbers)))


def _possible_ids(data: Side, table: Side) -> Iterator[tuple[Labels, Labels]]:
    """A wide table has its ids in its first column, in one of text, or in one whose name the data use too."""
    small, wide = (side.frame.names if side.frame else [] for side in (data, table))
    titles = {side.labels.title.casefold() for side in (data, table) if side.labels and side.labels.title}
    spellings = {name.casefold(): name for name in reversed(small)}
    named = [name for name in (*small, *wide) if name == _ARROWS_INDEX or (titles and name.casefold() in titles)]
    texts = table.frame.text_names() if table.frame else []
    if table.labels:
        for ids in _columns(data, [*named, *small] if table.is_labelled else named):
            yield ids, table.labels
    if data.labels:
        for ids in _columns(table, [*named, *wide[:1], *texts] if data.is_labelled else named):
            yield data.labels, ids
    for name in itertools.islice((name for name in wide if name.casefold() in spellings), _MOST_TRIED):
        yield from zip(_columns(data, [spellings[name.casefold()]]), _columns(table, [name]), strict=False)
    if data.frame and (others := list(_columns(table, texts))):
        yield from itertools.product(_columns(data, data.frame.text_names()), others)


def _columns(side: Side, names: list[str]) -> Iterator[Labels]:
    """Those of these columns that have another text, date or whole number in nearly every row."""
    for name in list(dict.fromkeys(names))[:_MOST_TRIED] if side.frame and side.length > 2 else ():
        with contextlib.suppress(ValueError, TypeError):  # it may be absent, or hold anything
            if side.frame and (labels := _as_ids(side.frame, name, side.name)) and len(labels) == side.length:
                yield Labels(labels, name, is_column=True)


def _as_ids(frame: Frame, name: str, owner: str) -> list[Any] | None:
    try:
        values, missing, *_ = frame.column(name)
    except NotUsable:
        values = np.fromiter(Labels(frame.raw(name)).given, object)
        missing = values != values
    for known in (values[:_GLANCE][~missing[:_GLANCE]], values[~missing]):
        whole = known.dtype.kind != "f" or np.all(np.isfinite(known) & (known == known.round()))
        if not (whole and len(set(known.tolist())) > _DISTINCT * len(known) > 0):
            return None
    # A row with no id matches no other.
    return [
        (owner, row) if absent else label
        for row, (label, absent) in enumerate(zip(values.tolist(), missing, strict=True))
    ]


def require_one_order(labels: Any, frame: Frame | None, weights: Any, ways: list[Any]) -> None:
    """For data with no pandas index. Series beside them must not contradict each other, or the rows' labels or ids."""
    vectors = [("weights", weights), *(("groups", way) for way in ways)]
    series = [(name, Labels.of_index(value.index)) for name, value in vectors if is_pandas(value, "Series")]
    known = [("the data", Labels(labels))] if series and not isinstance(labels, range | None) else []
    for name, own in ((name, own) for name, own in series if own and not own.is_numbering):
        names = [own.title or "", *frame.text_names()] if frame and isinstance(labels, range | None) else []
        ids = _columns(Side("data", len(own.keys), None, frame), names)
        for called, other in (*known, *((f"the column {column.title!r}", column) for column in ids)):
            if (own.nests(other) or (own.is_text and own.shared(other))) and own.keys != other.keys:
                raise ValueError(
                    f"`{name}` has other row labels than {called}, or the same in another order. Align it with `.loc`, "
                    "or pass `.to_numpy()`."
                )
        known.append((f"`{name}`", own))
