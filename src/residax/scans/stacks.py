"""A wide table of responses or candidates, read a slab of columns at a time so that it is never copied whole."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from residax.frames.columns import Frame, NotUsable, as_numbers, check_aligned, is_frame, is_pandas, read_column
from residax.frames.ids import is_called_id, is_declared, with_ids
from residax.frames.matching import Labels, Side
from residax.frames.wording import agree, listing
from residax.runtime.arrays import cast, finished, in_host_memory, is_narrow, numeric
from residax.runtime.foreign import is_foreign
from residax.runtime.hardware import require_memory
from residax.runtime.meshes import is_sharded
from residax.runtime.running.feeding import picked
from residax.runtime.running.programs import Bound, once
from residax.scans import sparse

_SLAB_ENTRIES, _DEVICE_SLAB_ENTRIES = 4_000_000, 2**26
_MOST_SLABS = 16  # of a frame, which is in memory already, and slow to cut


def _sliceable(table: Any, name: str) -> Any:
    """Whatever has a shape and can be sliced stays where it is. A sparse matrix is quick to slice only by columns."""
    if hasattr(table, "to_memory") and getattr(table, "format", None) == "csr":  # of an AnnData on disk
        size = 2 * sum(table.group[part].size * table.group[part].dtype.itemsize for part in ("data", "indices"))
        require_memory(size, f"Turning `{name}` into compressed columns", "Store it in the CSC format.")
        table = table.to_memory()
    if hasattr(table, "tocsc"):
        return table.tocsc()
    if is_foreign(table) and hasattr(table, "__dlpack__"):
        return numeric(table, name)
    lazy = hasattr(table, "shape") and hasattr(table, "__getitem__") and not isinstance(table, np.ndarray)
    return table if lazy and not isinstance(table, jax.Array) else numeric(table, name)


def _models(table: Array, start: Array, count: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(table, start, count, axis=1).T


def in_order(block: Any, rows: slice | np.ndarray) -> Any:
    """A block with these rows of its table, on the device where it lies."""
    if isinstance(block, np.ndarray):
        return block[:, rows]
    with jax.enable_x64(True):
        return block if isinstance(rows, slice) and rows == slice(None) else once(_rows, block, np.r_[rows])


def _rows(block: Array, rows: Array) -> Array:
    return block[:, rows]


def on_host(block: Any, models: slice | np.ndarray) -> np.ndarray:
    """Some models of a block. On a device, a program for each number of them would cost more than the padding."""
    if not isinstance(block, jax.Array):
        return np.asarray(block[models])
    numbers = np.arange(len(block))[models]
    return finished(picked(block, np.resize(numbers, 1 << len(numbers).bit_length())))[: len(numbers)]


def _transposed(part: np.ndarray) -> np.ndarray:
    return np.asarray(part.T if is_narrow(part) else cast(part.T, np.float64))


def is_table(weights: Any) -> bool:
    """Whether it has several columns, or else is a weight for each row."""
    if isinstance(weights, Mapping) and is_frame(weights):
        return len(weights) > 1
    shape = getattr(weights, "shape", None) or np.shape(weights)
    return len(shape) == 2 and shape[1] > 1


class Stack:
    """`labels` names a column of row labels, which the table may have."""

    def __init__(self, table: Any, name: str, labels: Any) -> None:
        table = table.to_frame() if is_pandas(table, "Series") else table
        self.name, self._text = name, list[str]()
        self._skipped: int | None = None
        self._frame = frame = Frame(table) if is_frame(table) else None
        if frame is None:
            annotated = hasattr(table, "obs_names")  # an AnnData
            self._array = _sliceable(table.X if annotated else table, name)
            if len(self._array.shape) != 2:
                raise ValueError(f"`{name}` must have a row for each sample and a column for each model.")
            self.length, self.width = self._array.shape
            self.columns: Any = table.var_names if annotated else np.arange(self.width)
            frame = Frame(table.obs) if annotated else None
        else:
            self.columns = table.columns if is_pandas(table) else np.array(frame.names, object)
            self.width = len(frame.names)
            self.length = len(table) if is_pandas(table) else self.width and frame.length([])
        self.is_named = frame is not None  # in its columns
        self.can_name_rows = frame is not None and frame.library != "dict"
        self.side = Side(name, self.length, Labels.of_index(frame and frame.index), frame)
        if frame and isinstance(labels, str) and labels in frame.names:
            self.side = Side(name, self.length, Labels(frame.raw(labels), labels, is_column=True))
            self._skip(labels)
        if not len(self.columns):
            raise ValueError(f"`{name}` has no columns.")

    def beside(self, data: Side) -> tuple[Side, Side]:
        """`with_ids`. A column of ids is no model, though one of whole numbers may be, unless its name tells."""
        data, side = with_ids(data, self.side)
        if (ids := side.labels) and data.labels and ids is not self.side.labels:
            self.side = side._replace(frame=None)
            if ids.is_text or is_called_id(ids.title) or is_declared(ids, data.labels):
                self._skip(str(ids.title))
        return data, side

    def _skip(self, name: str) -> None:
        if self._frame:
            self._skipped = self._frame.names.index(name)
            self.columns = self.columns[np.arange(self.width) != self._skipped]

    def blocks(self, most: int) -> Iterator[tuple[int, Any]]:
        """The place of each block's first model, and (models, rows) its numbers. The blocks are about equal."""
        size = math.ceil(len(self.columns) / math.ceil(len(self.columns) / most))
        return ((start, self._read(start, start + size)) for start in range(0, len(self.columns), size))

    def slabs_with(self, weights: "Weights | None", entries: int | None = None) -> Iterator[tuple[np.ndarray, Any]]:
        """The blocks, each with the same part of a table of `weights`. By default, one that is not copied is whole."""
        most = max((entries or _SLAB_ENTRIES) // max(self.length, 1), 1)
        if not entries and self._is_on_device():
            most = max(_DEVICE_SLAB_ENTRIES // max(self.length, 1), 1)
        elif not entries and not weights:
            most = self.width if self._is_one_array() else max(most, bool(self._frame) * self.width // _MOST_SLABS)
        for start, slab in self.blocks(most):
            yield slab, weights and in_order(weights.stack._read(start, start + len(slab)), weights.places)

    def require_columns_of(self, weights: "Stack") -> None:
        if (shape := (weights.length, len(weights.columns))) != (wanted := (self.length, len(self.columns))):
            raise ValueError(f"A table of `weights` must have the shape of `{self.name}`, {wanted}; got {shape}.")
        if not (self.is_named or weights.is_named):
            return
        ours, theirs = Labels(self.columns), Labels(weights.columns)
        numbered = (ours.is_numbering or theirs.is_numbering) and not ours.nests(theirs)
        if list(map(str, ours.keys)) != list(map(str, theirs.keys)) and not numbered:
            raise ValueError(f"`weights` must have the columns of `{self.name}`, in the same order.")

    def warn_of_text(self) -> None:
        """A column that is not numbers was read as infinite, which gives it a status."""
        if text := list(dict.fromkeys(self._text)):
            message = f"{listing(text)} of `{self.name}` {agree(text, 'is', 'are')} not numbers"
            warnings.warn(f"{agree(text, 'Column', 'Columns')} {message}, and got INVALID_INPUT.", stacklevel=3)

    def _read(self, start: int, stop: int) -> Any:
        stop, skipped = min(stop, len(self.columns)), self._skipped
        if skipped is None or stop <= skipped:
            return self._slab(start, stop)
        after = self._slab(max(start, skipped) + 1, stop + 1)
        return after if start >= skipped else np.concatenate([self._slab(start, skipped), after])

    def _is_on_device(self) -> bool:
        """Such a table stays there, and so its blocks are JAX arrays."""
        return self._frame is None and not in_host_memory(self._array) and not is_sharded(self._array)

    def _is_one_array(self) -> bool:
        """Whether it can be read where it is, as a pandas frame that was made from a float64 array can."""
        if self._frame is None:
            return isinstance(self._array, np.ndarray)
        if self._frame.library != "pandas":
            return False
        first, last = (self._frame.by_position(j, j + 1).to_numpy() for j in (0, self.width - 1))
        whole = first.base is last.base and isinstance(first.base, np.ndarray)
        return whole and first.dtype == np.float64 and first.base.size >= self.width * self.length

    def _slab(self, start: int, stop: int) -> Any:
        if self._frame is None:
            if self._is_on_device():
                with jax.enable_x64(True):  # another library's table may be wider than JAX's mode
                    return once(Bound(_models, (stop - start,)), self._array, np.int32(start))
            part = self._array[:, start:stop]
            if hasattr(part, "toarray"):
                return sparse.filled_in(part, self.name)
            part = numeric(part, self.name)
            return np.asarray(cast(part, np.float64) if np.ma.isMaskedArray(part) else part).T
        part = self._frame.by_position(start, stop)
        if is_pandas(part):
            if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(part.dtypes.to_numpy())):
                return _transposed(part.to_numpy())
            part = [column for _, column in part.items()]
        elif not isinstance(part, list):
            kinds = set(part.schema.values())  # polars cannot hand its 128-bit integers to NumPy
            if all(kind.is_float() or (kind.is_integer() and "128" not in str(kind)) for kind in kinds):
                return _transposed(part.to_numpy())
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


class Weights(NamedTuple):
    """A weight for each entry of another table."""

    stack: Stack
    places: np.ndarray  # of that table's rows
