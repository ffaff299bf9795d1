"""Columns that say which group or period a row belongs to, as codes in sorted order."""

from typing import Any

import numpy as np

from residax.frames.columns import Frame, NotUsable, check_aligned, is_missing
from residax.runtime.reading.groups import places_among_sorted


def as_column(frame: Frame, given: Any, argument: str, index: Any) -> tuple[Frame, str]:
    """A frame that has the column, and its name. `given` names one, or a level of the `index`, or has the values."""
    if isinstance(given, str | int):
        if (name := str(given)) in frame.names:
            return frame, name
        if given not in getattr(index, "names", ()):
            raise ValueError(f"`{argument}` must name a column. {frame.lacks(name)}")
        return frame.with_column(name, index.get_level_values(given)), name
    n = frame.length([])
    if not hasattr(given, "__len__") or len(given) != n or len(getattr(given, "shape", [n])) != 1:
        raise ValueError(f"`{argument}` must be the name of a column, or have a value for each of the {n:,} rows.")
    check_aligned(given, index, f"`{argument}`")
    name = own if isinstance(own := getattr(given, "name", None), str) and own not in ("", *frame.names) else argument
    while name in frame.names:
        name += "_"
    return frame.with_column(name, given), name


def as_columns(frame: Frame, given: Any, argument: str, index: Any) -> tuple[Frame, tuple[str, ...]]:
    """The same for a list of them."""
    names = []
    listed = isinstance(given, list | tuple)
    are_values = (
        listed and len(given) == frame.length([]) and not any(np.ndim(v) or str(v) in frame.names for v in given)
    )
    for one in given if listed and not are_values else [given]:
        frame, name = as_column(frame, one, argument, index)
        names.append(name)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"`{argument}` must name a column, or a list of different columns; got {names}.")
    return frame, tuple(names)


def coded(frame: Frame, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The column's different values, sorted or in the order of its categories; and each row's place there, or -1."""
    levels = None
    try:
        values, missing, levels, _ = frame.column(name)
    except NotUsable:
        values = _as_they_are(frame.raw(name))
        boxed = values.dtype == object
        missing = np.fromiter(map(is_missing, values), bool, len(values)) if boxed else values != values
    try:
        distinct, places = places_among_sorted(values[~missing] if missing.any() else values)
    except TypeError as error:
        raise ValueError(f"Column {name!r} must hold one label in each row, such as a number or a text.") from error
    if levels is not None:
        ranks = {level: rank for rank, level in enumerate(levels)}
        order = np.argsort([ranks[value] for value in distinct])
        distinct, places = distinct[order], np.argsort(order)[places]
    codes = np.full(len(values), -1)
    codes[~missing] = places
    return distinct, codes


def _as_they_are(raw: Any) -> np.ndarray:
    """NumPy has no time zones, and would give a table for a list of tuples."""
    if isinstance(raw, list | tuple):
        return np.fromiter(raw, object, len(raw))
    return _as_they_are(raw.to_list()) if getattr(raw.dtype, "time_zone", None) else np.asarray(raw)


def joint_codes(frame: Frame, names: tuple[str, ...]) -> np.ndarray:
    """Each row's place among the sorted combinations of these columns, or -1 if any is missing."""
    codes = coded(frame, names[0])[1]
    for name in names[1:]:
        distinct, own = coded(frame, name)
        known, pairs = (codes >= 0) & (own >= 0), codes * len(distinct) + own
        codes = np.full(len(codes), -1)
        codes[known] = places_among_sorted(pairs[known])[1]
    return codes


def shown(frame: Frame, names: tuple[str, ...], row: int) -> str:
    """A row's keys in words, such as "firm 3, year 1990"."""
    return ", ".join(f"{name} {as_text(value_at(frame, name, row))}" for name in names)


def value_at(frame: Frame, name: str, row: int) -> Any:
    raw = frame.raw(name)
    value = getattr(raw, "iloc", raw)[int(row)]
    value = value.as_py() if hasattr(value, "as_py") else value
    return value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value


def as_text(value: Any) -> str:
    """With no decimals after a whole number, and no midnight after a date."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return str(value).removesuffix(" 00:00:00") if hasattr(value, "hour") else str(value)
