"""Columns out of users' data frames, and tables back in the same library."""

import decimal
import numbers
import re
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from residax.frames.bands import are_levels, read_bands
from residax.frames.integers import EXACT, is_long, packed
from residax.frames.naming import quoted, suggestion
from residax.frames.wording import listing
from residax.runtime.arrays import accept, cast
from residax.runtime.extras import require
from residax.runtime.reading.groups import one_spelling

_NUMBER_AS_TEXT = re.compile(
    r"[<>~]?\s*[-+\u2212(]?\s*[$€£¥]?\s*[.,]?\d[\d.,'_\s]*(e[-+]?\d+)?\s*[%$€£)]?", re.IGNORECASE
)
GAP_AS_TEXT = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", "unknown", "-", "--", "?", "."}
_MOST_TEXTS, _MOST_TEXTS_PER_ROW = 10, 0.8  # text beyond both is a note or a name for each row


class NotUsable(ValueError):
    """Values that are neither numbers nor text."""

    def __init__(self, name: str, kind: str) -> None:
        super().__init__(
            f"Column {name!r} holds {kind} values. Convert it to numbers (days since the start, for dates), "
            f"or write C({quoted(name)}) in a formula to make it a factor."
        )


class Column(NamedTuple):
    """A column as NumPy values: float, integer, or objects for text."""

    values: np.ndarray
    missing: np.ndarray
    levels: list[Any] | None = None  # in the user's order, if the column was declared categorical
    flags: bool = False  # the integers were booleans

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object


def is_pandas(value: object, kind: str = "DataFrame") -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def is_frame(value: object) -> bool:
    if hasattr(value, "tocsc"):  # SciPy's DOK matrices are dicts
        return False
    return isinstance(value, Mapping) or any(hasattr(value, name) for name in ("collect_schema", "columns", "read_all"))


def _whole_table(data: Any) -> Any:
    """narwhals reads pyarrow's tables, but neither its batches nor its streams of them."""
    if hasattr(data, "read_all"):
        return data.read_all()
    pyarrow: Any = sys.modules.get("pyarrow")
    return pyarrow.Table.from_batches([data]) if pyarrow and isinstance(data, pyarrow.RecordBatch) else data


class Frame:
    """A pandas frame, a dict of columns, or whatever narwhals reads. Only the columns asked for are looked at."""

    def __init__(self, data: Any) -> None:
        self.index = data.index if is_pandas(data) else None
        if is_pandas(data):
            self.library, keys = "pandas", data.columns.tolist()
        elif isinstance(data, Mapping):
            self.library, keys = "dict", list(data)
            self.index = next((column.index for column in data.values() if is_pandas(column, "Series")), None)
        elif is_frame(data):
            narwhals = require("narwhals", f"Reading a {type(data).__name__}")
            data = narwhals.from_native(_whole_table(data))
            data = data.collect() if isinstance(data, narwhals.LazyFrame) else data
            self.library, keys = str(data.implementation), data.columns
        else:
            raise TypeError(f"`data` must be a data frame or a dict of columns; got {type(data).__name__}.")
        # Rows that the caller sorts or drops later must not change a refit.
        self._data = data.copy(deep=False) if is_pandas(data) else dict(data) if isinstance(data, Mapping) else data
        self._keys, self.names, self._read = keys, [str(key) for key in keys], dict[str, Column]()

    def lacks(self, name: str, hint: str = "") -> str:
        shown = listing([repr(name) for name in self.names] or ["none"], most=12)
        return f"The data have no column {name!r}.{hint or suggestion(name, self.names) or f' They have {shown}.'}"

    def raw(self, name: str) -> Any:
        if name not in self.names:
            raise ValueError(self.lacks(name))
        if self.names.count(name) > 1:
            raise ValueError(
                f"The data have {self.names.count(name)} columns named {name!r}. Rename or drop the others."
            )
        column = self._data[self._keys[self.names.index(name)]]
        check_aligned(column, self.index, f"Column {name!r}")
        return column

    def column(self, name: str) -> Column:
        if name not in self._read:
            self._read[name] = read_column(self.raw(name), name)
        return self._read[name]

    def is_numeric(self, name: str, kinds: str = "iuf") -> bool:
        try:
            return self.column(name).values.dtype.kind in kinds
        except NotUsable:
            return False

    def length(self, names: list[str]) -> int:
        lengths = {name: len(self.raw(name)) for name in names or self.names[:1]}
        if len(set(lengths.values())) != 1:
            raise ValueError(f"The formula must use columns of equal length; got {lengths}.")
        return next(iter(lengths.values()))

    def by_position(self, start: int, stop: int) -> Any:
        """These columns as a table of the user's library, or as a list. No values are copied."""
        if isinstance(self._data, dict):
            return [self._data[key] for key in self._keys[start:stop]]
        return self._data.iloc[:, start:stop] if self.library == "pandas" else self._data[:, start:stop]

    def text_names(self) -> list[str]:
        """Of the columns whose type is not a numeric one, found without reading any."""
        if isinstance(self._data, dict):
            numeric = [not isinstance(next(iter(column), 0), str) for column in self._data.values()]
        elif self.library == "pandas":
            numeric = [kind.kind in "biuf" for kind in self._data.dtypes]
        else:
            numeric = [kind.is_numeric() for kind in self._data.schema.values()]
        return [name for name, flag in zip(self.names, numeric, strict=True) if not flag]

    def take(self, rows: np.ndarray) -> "Frame":
        if isinstance(self._data, dict):
            frame = Frame(
                {
                    key: getattr(c, "iloc", c if hasattr(c, "shape") else np.array(c, object))[rows]
                    for key, c in self._data.items()
                    if len(c) > rows[-1]
                }
            )
        else:
            frame = Frame(self._data.iloc[rows] if self.library == "pandas" else self._data[rows].to_native())
        frame._read = {
            name: c._replace(values=c.values[rows], missing=c.missing[rows]) for name, c in self._read.items()
        }
        return frame

    def select(self, names: list[str]) -> "Frame":
        """A copy of these columns, with their own types."""
        if self.library == "pandas" and not isinstance(self._data, dict):
            columns = {name: self.raw(name).array for name in names}
            return Frame(sys.modules["pandas"].DataFrame(columns, copy=True))
        if isinstance(self._data, dict):
            given = ((name, self.raw(name)) for name in names)
            return Frame({name: _copied(column) for name, column in given})
        return Frame(self._data.select(names).to_native())

    def with_column(self, name: str, values: Any) -> "Frame":
        data: Any = self._data
        if isinstance(data, dict):
            frame = Frame(data | {name: values})
        elif self.library == "pandas":
            frame = Frame(data.assign(**{name: values}))
        else:
            column = require("narwhals", "A column").new_series(name, np.asarray(values), backend=self.library)
            frame = Frame(data.with_columns(column).to_native())
        frame.library, frame._read = self.library, {k: column for k, column in self._read.items() if k != name}
        return frame

    def beside(self, rows: np.ndarray, table: Any) -> Any:
        """These rows of a data frame, with their own types, and then the columns of a `table` in its library."""
        data: Any = self._data
        if isinstance(data, dict):
            return {name: column[rows] for name, column in data.items()} | table
        if self.library == "pandas":
            return data.iloc[rows].reset_index(drop=True).join(table)
        narwhals = require("narwhals", f"A {self.library} table")
        return narwhals.concat([data[rows], narwhals.from_native(table)], how="horizontal").to_native()

    def stored(self, names: list[str]) -> dict[str, Any]:
        """Some columns, in NumPy arrays alone. Dates and the like are kept as they are, with None for the rest."""
        columns: dict[str, Any] = {}
        for name in names:
            try:
                columns[name] = tuple(self.column(name))
            except NotUsable:
                columns[name] = (np.asarray(self.raw(name)), None)
        return columns

    def packed(self) -> Any:
        """For a pickle, with the columns' own types. polars does not promise to read its pickles, as it does Arrow."""
        data: Any = self._data
        data = data if self.library in ("dict", "pandas") else data.to_native()
        return data.write_ipc(None).getvalue() if self.library == "polars" else data

    @staticmethod
    def unpacked(data: Any) -> "Frame":
        return Frame(require("polars", "A polars table").read_ipc(data) if isinstance(data, bytes) else data)

    @staticmethod
    def restored(columns: dict[str, Any], library: str) -> "Frame":
        frame = Frame({name: values for name, (values, *_) in columns.items()})
        frame.library = library
        frame._read = {name: Column(*column) for name, column in columns.items() if column[1] is not None}
        return frame


def _copied(column: Any) -> np.ndarray:
    """NumPy would make text of the numbers or the None in a list of text."""
    if isinstance(column, list | tuple) and not all(isinstance(value, int | float) for value in column):
        return np.fromiter(column, object, len(column))
    return np.array(column, subok=isinstance(column, np.ndarray))


def check_aligned(value: Any, index: Any, what: str) -> None:
    """Rows are matched by position, which would silently pair the wrong ones if pandas labels differed."""
    if index is not None and is_pandas(value, "Series") and len(value) == len(index) and not value.index.equals(index):
        raise ValueError(f"{what} has other row labels than the data. Align it with `.loc`, or pass `.to_numpy()`.")


def read_column(raw: Any, name: str) -> Column:
    """Numbers, however they are stored, become a numeric array. Blank text is a missing value."""
    if type(raw).__module__.startswith(("polars", "pyarrow")):
        raw = sys.modules["pyarrow"].chunked_array([raw]) if hasattr(raw, "buffers") else raw
        raw = require("narwhals", f"Reading a {type(raw).__name__}").from_native(raw, series_only=True)
    levels, kind = None, str(getattr(raw, "dtype", ""))
    if kind == "category":
        levels, raw = list(raw.cat.categories if hasattr(raw, "cat") else raw.categories), raw.astype(object)
    elif kind.startswith("dictionary"):  # pandas, backed by pyarrow
        stored = raw.array.__arrow_array__().combine_chunks()
        levels, raw = stored.dictionary.to_pylist() if stored.type.ordered else [], stored.to_pylist()
    elif kind.startswith("Enum"):
        levels, raw = list(raw.dtype.categories), raw.to_list()
    elif kind.startswith("Categorical"):
        ordered = raw.implementation.is_pyarrow() and raw.to_native().type.ordered
        levels, raw = raw.to_arrow().dictionary.to_pylist() if ordered else [], raw.to_list()
    elif hasattr(raw, "is_null") and not kind.startswith(("Float", "Date", "Duration")):
        raw = raw.to_list() if raw.is_null().any() or kind.endswith("Int128") else raw.to_numpy()
    elif kind.lower().startswith(("int", "uint")) and hasattr(raw, "dropna") and raw.isna().any():
        raw = raw.tolist() if is_long(np.asarray(raw.dropna())) else raw  # with NA, pandas would give floats
    values = np.array(raw, object) if isinstance(raw, list | tuple) else accept(raw, name)
    if values.ndim != 1:
        raise ValueError(f"Column {name!r} must have one dimension, but has shape {values.shape}.")
    masked = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else False
    values = np.asarray(values)
    if values.dtype.kind in "biuf":
        numbers_read = values.astype(_widest_type(values))
        return Column(numbers_read, np.isnan(numbers_read) | masked, None, values.dtype == bool)
    if values.dtype.kind not in "OUST":
        raise NotUsable(name, str(values.dtype))

    values = values.astype(str if values.dtype.kind == "S" else values.dtype).astype(object)
    missing = np.fromiter(map(is_missing, values), bool, len(values)) | masked
    types = set(map(type, values[~missing]))
    if all(any(issubclass(t, kind) for t in types) for kind in (str, numbers.Real)):
        distinct = list(dict.fromkeys([*(levels or ()), *values[~missing]]))
        spelled = dict(zip(distinct, one_spelling(distinct), strict=True))
        values[~missing] = [spelled[value] for value in values[~missing]]
        levels = levels and list(dict.fromkeys(spelled[level] for level in levels))
    if levels is not None:
        return Column(values, missing, levels or sorted(set(values[~missing])))
    if all(issubclass(t, numbers.Real | decimal.Decimal | np.bool_) for t in types):
        flags = bool(types) and types <= {bool, np.bool_}
        return Column(_from_objects(np.where(missing, 0, values), types, name), missing, None, flags)
    if odd := next((t for t in types if not issubclass(t, str | numbers.Real | np.bool_)), None):
        raise NotUsable(name, odd.__name__)
    return Column(values, missing)


def _widest_type(values: np.ndarray) -> type[np.number]:
    if values.dtype == np.uint64:
        return np.uint64 if is_long(values) else np.float64
    return np.float64 if values.dtype.kind == "f" else np.int64


def _from_objects(values: np.ndarray, types: set[type], name: str) -> np.ndarray:
    """Integers stay integers. So do whole numbers of other types, such as a database's decimals, that are long."""
    integers = all(issubclass(t, numbers.Integral | np.bool_) for t in types)
    if not integers:
        floats = values.astype(np.float64)
        long = np.isfinite(floats).all() and np.any(np.abs(floats) >= EXACT)
        if not long or all(issubclass(t, float | np.floating) for t in types) or any(v != int(v) for v in values):
            return floats
    if (exact := packed(list(map(int, values)))) is not None:
        return exact
    if integers or len(set(values)) > len(set(floats)):
        raise NotUsable(name, "very long integer")
    return floats


def is_missing(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or type(value).__name__ in ("NAType", "NaTType") or bool(value != value)


def refuse_accidental_factor(column: Column, name: str) -> None:
    """Text that is mostly numbers, or hardly ever repeats, is a column that failed to parse."""
    if not column.is_text or column.levels is not None:
        return
    distinct = [
        value
        for value in dict.fromkeys(column.values[~column.missing])
        if str(value).strip().lower() not in GAP_AS_TEXT
    ]
    rows = int(np.count_nonzero(~column.missing))
    numeric = [value for value in distinct if _NUMBER_AS_TEXT.fullmatch(str(value).strip())]
    bands = read_bands(list(map(str, distinct)))
    singles = [str(value) for value in numeric if str(value) not in bands]
    if numeric and 2 * len(numeric) >= len(distinct) and not are_levels(list(bands.values()), singles, rows):
        raise ValueError(
            f"Column {name!r} holds numbers stored as text, such as {_offender(column)!r}. Convert it to numbers, with "
            f"NaN for missing values. If it really is a factor, write C({quoted(name)}) in the formula."
        )
    if len(distinct) > max(_MOST_TEXTS, _MOST_TEXTS_PER_ROW * rows):
        raise ValueError(
            f"Column {name!r} holds {len(distinct)} different texts, such as {distinct[0]!r}: nearly one for each row. "
            f"Convert it to numbers, or leave it out. If it really is a factor, write C({quoted(name)}) in the formula."
        )


def _offender(column: Column) -> str:
    """The text that most likely kept the column from being read as numbers."""
    texts = [value for value in column.values[~column.missing] if isinstance(value, str)]
    for text in texts:
        try:
            float(text)
        except ValueError:
            return str(text)
    return str(texts[0]) if texts else str(column.values[~column.missing][0])


def as_numbers(column: Column, name: str) -> np.ndarray:
    """Floats, with NaN for missing values."""
    if column.is_text:
        raise ValueError(
            f"Column {name!r} must hold numbers, but holds text or categories such as {_offender(column)!r}. "
            "Convert it to numbers. A predictor that is a factor needs a formula."
        )
    return np.where(column.missing, np.nan, cast(column.values, np.float64))


def library_table(library: str, title: str, rows: Any, columns: dict[str, Any]) -> Any:
    """A table in the user's library. `rows` becomes a pandas index, or else a first column named `title`."""
    if library == "pandas":
        pandas = require("pandas", "A pandas table")
        return pandas.DataFrame(columns, index=rows if is_pandas(rows, "Index") else pandas.Index(rows, name=title))
    return plain_table(library, {title: np.asarray(rows), **columns})


def plain_table(library: str, columns: dict[str, np.ndarray]) -> Any:
    """A table in the user's library, with no row labels."""
    if library in ("dict", "pandas"):
        return columns if library == "dict" else require("pandas", "A pandas table").DataFrame(columns)

    def plain(values: np.ndarray) -> Any:
        if values.dtype.kind not in "OU":
            return values
        return ["_".join(map(str, label)) if isinstance(label, tuple) else label for label in values.tolist()]

    listed = {name: plain(values) for name, values in columns.items()}
    return require("narwhals", f"A {library} table").from_dict(listed, backend=library).to_native()
