"""A wide table of responses or candidates, read a slab of columns at a time so that it is never copied whole."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from residax.frames.columns import Frame, NotUsable, as_numbers, check_aligned, is_frame, is_pandas, read_column
from residax.frames.wording import agree, counted, listing
from residax.runtime.arrays import cast, numeric

_SLAB_ENTRIES = 4_000_000
_MOST_SLABS = 16  # of a frame, which is in memory already, and slow to cut


def _is_numbered(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


def _listed(labels: Any) -> list[Any]:
    return list(labels.to_list() if hasattr(labels, "to_list") else labels)


def _unless_numbered(names: Any) -> Any:
    """An AnnData turns row numbers into text."""
    return None if list(names) == list(map(str, range(len(names)))) else names


def _sliceable(table: Any, name: str) -> Any:
    """Whatever has a shape and can be sliced stays where it is. A sparse matrix is quick to slice only by columns."""
    if hasattr(table, "tocsc"):
        return table.tocsc()
    lazy = hasattr(table, "shape") and hasattr(table, "__getitem__") and not isinstance(table, np.ndarray)
    return table if lazy else numeric(table, name)


def is_table(weights: Any) -> bool:
    """Whether it has several columns, or else is a weight for each row."""
    if isinstance(weights, Mapping):
        return len(weights) > 1
    shape = getattr(weights, "shape", None) or np.shape(weights)
    return len(shape) == 2 and shape[1] > 1


class Stack:
    """`labels` names a column of row labels, which the table may have."""

    def __init__(self, table: Any, name: str, labels: Any) -> None:
        table = table.to_frame() if is_pandas(table, "Series") else table
        self.name, self.index, self._skipped, self._text = name, None, None, list[str]()
        self._frame = frame = Frame(table) if is_frame(table) else None
        if frame is None:
            annotated = hasattr(table, "obs_names")  # an AnnData
            self._array = _sliceable(table.X if annotated else table, name)
            if len(self._array.shape) != 2:
                raise ValueError(f"`{name}` must have a row for each sample and a column for each model.")
            self.length, self.width = self._array.shape
            self.columns: Any = table.var_names if annotated else np.arange(self.width)
            if annotated:
                named = isinstance(labels, str) and labels in table.obs
                self.index = table.obs[labels] if named else _unless_numbered(table.obs_names)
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
        self._check_direction(labels, n)
        if labels is not None and self.index is not None:
            ours, theirs = _listed(self.index), _listed(labels)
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

    def require_same_samples(self, rows: np.ndarray, other: "Stack") -> None:
        """These rows were paired with the `other` table's through the data, which may have had no labels to go by."""
        ours, theirs = (None if stack.index is None else _listed(stack.index) for stack in (self, other))
        if ours and theirs and not (_is_numbered(ours) or _is_numbered(theirs)):
            for row, label in zip(rows, theirs, strict=True):
                if row >= 0 and ours[row] != label:
                    raise ValueError(
                        f"`{self.name}` has the row {ours[row]!r} where `{other.name}` has {label!r}, and `data` has "
                        "no labels to match them by. Give it those labels, or put all three in one order."
                    )

    def _check_direction(self, labels: Any, n: int) -> None:
        """Rows that are merely numbered would match the data's either way."""
        ours, theirs = (None if a is None else _listed(a) for a in (self.index, labels))
        unmatched = theirs is not None and not _is_numbered(theirs) and not set(theirs) & set(ours or ())
        turned = unmatched and bool(set(theirs or ()) & set(_listed(self.columns)))
        anonymous = ours is None or theirs is None or _is_numbered(ours) or _is_numbered(theirs)
        if turned or (anonymous and len(self.columns) == n != self.length):
            raise ValueError(
                f"`{self.name}` is the wrong way round: it has {self.length:,} rows and {len(self.columns):,} columns, "
                f"and needs a row for each of the {n:,} samples. Pass `{self.name}.T`."
            )

    def _check(self, rows: np.ndarray, ours: list[Any], theirs: list[Any], places: dict[Any, int]) -> None:
        if len(places) < len(theirs) or len(set(ours)) < len(ours):
            raise ValueError(f"Row labels repeat, so `{self.name}` cannot be matched to `data`. Make them unique.")
        shared = np.count_nonzero(rows >= 0)
        if not shared:
            raise ValueError(f"`data` and `{self.name}` share no row label: {theirs[0]!r} against {ours[0]!r}.")
        if shared < max(len(ours), len(theirs)):
            warnings.warn(
                f"Using the {counted(shared, 'sample')} in both tables. Left out: {len(theirs) - shared:,} only in "
                f"`data`, and {len(ours) - shared:,} only in `{self.name}`.",
                stacklevel=5,
            )

    def blocks(self, most: int) -> Iterator[tuple[int, np.ndarray]]:
        """The place of each block's first model, and (models, rows) its numbers. The blocks are about equal."""
        size = math.ceil(len(self.columns) / math.ceil(len(self.columns) / most))
        return ((start, self._read(start, start + size)) for start in range(0, len(self.columns), size))

    def slabs_with(self, weights: "Stack | None", entries: int | None = None) -> Iterator[tuple[np.ndarray, Any]]:
        """The blocks, each with the same part of a table of `weights`. By default, one that is not copied is whole."""
        most = max((entries or _SLAB_ENTRIES) // max(self.length, 1), 1)
        if not entries and not weights:
            most = self.width if self._is_one_array() else max(most, bool(self._frame) * self.width // _MOST_SLABS)
        rows = self._rows_of(weights) if weights else slice(None)
        for start, slab in self.blocks(most):
            yield slab, weights and weights._read(start, start + len(slab))[:, rows]

    def _rows_of(self, weights: "Stack") -> np.ndarray:
        ours, theirs = _listed(self.columns), _listed(weights.columns)
        if (weights.length, len(theirs)) != (self.length, len(ours)):
            raise ValueError(
                f"A table of `weights` must have the shape of `{self.name}`, {(self.length, len(ours))}; "
                f"got {(weights.length, len(theirs))}."
            )
        if list(map(str, ours)) != list(map(str, theirs)) and not (_is_numbered(ours) or _is_numbered(theirs)):
            raise ValueError(f"`weights` must have the columns of `{self.name}`, in the same order.")
        places = weights.match(self.index, self.length)
        if (places < 0).any():
            raise ValueError(f"`weights` must have the row labels of `{self.name}`.")
        return np.argsort(places)

    def warn_of_text(self) -> None:
        """A column that is not numbers was read as infinite, which gives it a status."""
        if text := list(dict.fromkeys(self._text)):
            message = f"{listing(text)} of `{self.name}` {agree(text, 'is', 'are')} not numbers"
            warnings.warn(f"{agree(text, 'Column', 'Columns')} {message}, and got INVALID_INPUT.", stacklevel=3)

    def _read(self, start: int, stop: int) -> np.ndarray:
        stop, skipped = min(stop, len(self.columns)), self._skipped
        if skipped is None or stop <= skipped:
            return self._slab(start, stop)
        after = self._slab(max(start, skipped) + 1, stop + 1)
        return after if start >= skipped else np.concatenate([self._slab(start, skipped), after])

    def _is_one_array(self) -> bool:
        """Whether it can be read where it is, as a pandas frame that was made from a float64 array can."""
        if self._frame is None:
            return isinstance(self._array, np.ndarray)
        if self._frame.library != "pandas":
            return False
        first, last = (self._frame.by_position(j, j + 1).to_numpy() for j in (0, self.width - 1))
        whole = first.base is last.base and isinstance(first.base, np.ndarray)
        return whole and first.dtype == np.float64 and first.base.size >= self.width * self.length

    def _slab(self, start: int, stop: int) -> np.ndarray:
        if self._frame is None:
            part = self._array[:, start:stop]
            part = numeric(part.toarray() if hasattr(part, "toarray") else part, self.name)
            return np.asarray(cast(part, np.float64) if np.ma.isMaskedArray(part) else part).T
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
