"""A wide table of responses or candidates, read a slab of columns at a time so that it is never copied whole."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from residax.frames.columns import Frame, NotUsable, as_numbers, check_aligned, is_frame, is_pandas, read_column
from residax.frames.wording import agree, counted, listing
from residax.runtime.arrays import cast, numeric

_SLAB_ENTRIES = 4_000_000
_MOST_SLABS = 16


def _is_numbered(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


class Stack:
    """`labels` names a column of row labels, which the table may have."""

    def __init__(self, table: Any, name: str, labels: Any) -> None:
        table = table.to_frame() if is_pandas(table, "Series") else table
        self.name, self.index, self._skipped, self._text = name, None, None, list[str]()
        self._frame = frame = Frame(table) if is_frame(table) else None
        if frame is None:
            self._array = numeric(table, name)
            if self._array.ndim != 2:
                raise ValueError(f"`{name}` must have a row for each sample and a column for each model.")
            self.length, self.width = self._array.shape
            self.columns: Any = np.arange(self.width)
        else:
            self.columns = table.columns if is_pandas(table) else np.array(frame.names, object)
            self.width, self.index = len(frame.names), frame.index
            self.length = len(table) if is_pandas(table) else self.width and frame.length([])
            if isinstance(labels, str) and labels in frame.names:
                self._skipped, self.index = frame.names.index(labels), frame.raw(labels)
                self.columns = self.columns[np.arange(self.width) != self._skipped]
            elif isinstance(labels, str) and self.index is not None and _is_numbered(list(self.index)):
                self.index = None  # its row numbers are not those labels
        if not len(self.columns):
            raise ValueError(f"`{name}` has no columns.")

    def match(self, labels: Any, n: int) -> np.ndarray:
        """For each of its rows the row of the data, or -1. Rows go by position unless both have labels."""
        if labels is not None and self.index is not None:
            ours, theirs = (list(a.to_list() if hasattr(a, "to_list") else a) for a in (self.index, labels))
            places = {label: row for row, label in enumerate(theirs)}
            rows = np.array([places.get(label, -1) for label in ours], int)
            numbered = (_is_numbered(ours) or _is_numbered(theirs)) and not set(map(str, ours)) & set(map(str, theirs))
            if ours != theirs and (rows.max(initial=-1) >= 0 or not numbered):
                self._check(rows, ours, theirs, places)
                return rows
        if n != self.length:
            raise ValueError(
                f"`data` has {n} rows and `{self.name}` has {self.length}, and they share no row labels. "
                f"`{self.name}` needs a row for each sample, and a column for each model."
            )
        return np.arange(n)

    def _check(self, rows: np.ndarray, ours: list[Any], theirs: list[Any], places: dict[Any, int]) -> None:
        if len(places) < len(theirs) or len(set(ours)) < len(ours):
            raise ValueError(f"Row labels repeat, so `{self.name}` cannot be matched to `data`. Make them unique.")
        shared = np.count_nonzero(rows >= 0)
        if not shared:
            turned = f" Pass `{self.name}.T`." * any(label in places for label in self.columns)
            raise ValueError(f"`data` and `{self.name}` share no row label: {theirs[0]!r} against {ours[0]!r}.{turned}")
        if shared < max(len(ours), len(theirs)):
            warnings.warn(
                f"Using the {counted(shared, 'sample')} in both tables. Left out: {len(theirs) - shared:,} only in "
                f"`data`, and {len(ours) - shared:,} only in `{self.name}`.",
                stacklevel=4,
            )

    def slabs(self) -> Iterator[np.ndarray]:
        """(models, rows) floats. A column that is not numbers is infinite, which gives it a status."""
        slabs = 1 if self._is_one_array() else min(math.ceil(self.width * self.length / _SLAB_ENTRIES), _MOST_SLABS)
        size = math.ceil(self.width / max(slabs, 1))
        skipped = self._skipped
        for low, high in [(0, self.width)] if skipped is None else [(0, skipped), (skipped + 1, self.width)]:
            for start in range(low, high, size):
                yield self._slab(start, min(start + size, high))
        if text := self._text:
            message = f"{listing(text)} of `{self.name}` {agree(text, 'is', 'are')} not numbers"
            warnings.warn(f"{agree(text, 'Column', 'Columns')} {message}, and got INVALID_INPUT.", stacklevel=3)

    def _is_one_array(self) -> bool:
        """Whether it can be read where it is, as a pandas frame that was made from a float64 array can."""
        if self._frame is None:
            return True
        if self._frame.library != "pandas":
            return False
        first, last = (self._frame.by_position(j, j + 1).to_numpy() for j in (0, self.width - 1))
        whole = first.base is last.base and isinstance(first.base, np.ndarray)
        return whole and first.dtype == np.float64 and first.base.size >= self.width * self.length

    def _slab(self, start: int, stop: int) -> np.ndarray:
        if self._frame is None:
            return self._array[:, start:stop].T
        part = self._frame.by_position(start, stop)
        if is_pandas(part):
            if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(part.dtypes.to_numpy())):
                return np.asarray(cast(part.to_numpy().T, np.float64))
            part = [column for _, column in part.items()]
        elif not isinstance(part, list):
            if all(dtype.is_float() or dtype.is_integer() for dtype in part.schema.values()):
                return np.asarray(cast(part.to_numpy().T, np.float64))
            part = list(part.iter_columns())
        return np.stack([self._numbers(*pair) for pair in zip(part, self._frame.names[start:stop], strict=True)])

    def _numbers(self, raw: Any, name: str) -> np.ndarray:
        if len(raw) != self.length:
            raise ValueError(f"Column {name!r} of `{self.name}` has {len(raw)} rows, and the first has {self.length}.")
        check_aligned(raw, self._frame and self._frame.index, f"Column {name!r}")
        with contextlib.suppress(NotUsable):
            if not (column := read_column(raw, name)).is_text:
                return as_numbers(column, name)
        self._text.append(repr(name))
        return np.full(self.length, np.inf)
