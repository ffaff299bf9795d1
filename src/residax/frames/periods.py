"""From a column of times to periods: which rows follow each other, and where a period is missing."""

import contextlib
import datetime
import numbers
import re
from typing import Any

import numpy as np

from residax.frames.columns import Frame
from residax.frames.keys import coded

UNEVEN = 0.25  # of a step, which allows for months of unequal length and for rounded fractions of a year
_ON_THE_GRID, _ONE_STEP = 0.9, 0.25  # the least shares of the intervals that are whole steps, and that are one
_OWN_PERIOD = 8  # intervals of a unit. If so many all skip, it is observed less often than the others
_ISO = re.compile(r"\d{4}(-\d\d){0,2}([T ]\d\d(:\d\d){0,2}(\.\d+)?)?")
_QUARTER = re.compile(r"(\d{4})[- ]?[Qq]([1-4])")
_PACKED = re.compile(r"(1[89]\d\d|2[01]\d\d)(\d\d)(\d\d)?")  # 202401 or 20240131
_DAY = np.timedelta64(1, "D")


def read_times(frame: Frame, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The different times as ascending numbers, and each row's place among them, or -1."""
    distinct, codes = coded(frame, name)
    if not len(distinct):
        raise ValueError(f"`time` names the column {name!r}, which is empty.")
    if (clock := _as_numbers(distinct)) is None and _is_ordered(frame.raw(name)):
        levels = {level: place for place, level in enumerate(frame.column(name).levels or ())}
        clock = np.array([levels[value] for value in distinct])
    if clock is None or not np.isfinite(clock).all():
        odd = distinct.tolist()[0 if clock is None else np.isfinite(clock).argmin()]
        raise ValueError(
            f"`time` must be finite numbers, dates, or ordered categories, but column {name!r} holds {odd!r}. "
            'Convert it. Text is read only in the forms "2024-01-31", "2024-01" and "2024Q1".'
        )
    clock, places = np.unique(clock, return_inverse=True)
    return clock, np.where(codes < 0, -1, places[codes])


def _is_ordered(raw: Any) -> bool:
    kind = getattr(raw, "dtype", None)
    return bool(getattr(kind, "ordered", False)) or str(kind).startswith("Enum")


def _as_numbers(times: np.ndarray) -> np.ndarray | None:
    if times.dtype == object:
        times = _of_objects(times.tolist())
    if times.dtype.kind in "iuf" and len(times) > 1 and _PACKED.fullmatch(str(times[0]).removesuffix(".0")):
        times = _unpacked(times)
    if times.dtype.kind == "M":
        return _of_dates(times)
    return times.astype(np.int64) if times.dtype.kind == "m" else times if times.dtype.kind in "iuf" else None


def _of_objects(times: list[Any]) -> np.ndarray:
    """Numbers or NumPy's dates, if they can be had."""
    with contextlib.suppress(ValueError, TypeError):
        if all(isinstance(time, str) and _ISO.fullmatch(time) for time in times):
            return np.array(times, "M8")
        if all(quarters := [isinstance(time, str) and _QUARTER.fullmatch(time) for time in times]):
            return np.array([4 * int(found[1]) + int(found[2]) for found in quarters if found])
        if all(hasattr(time, "ordinal") for time in times):  # pandas' periods
            return np.array([time.ordinal for time in times])
        if all(isinstance(time, datetime.datetime) for time in times) and len({time.time() for time in times}) > 1:
            zoned = (time.astimezone(datetime.UTC).replace(tzinfo=None) if time.tzinfo else time for time in times)
            return np.array(list(zoned), "M8[us]")
        if all(isinstance(time, datetime.date) for time in times):
            return np.array([datetime.date(time.year, time.month, time.day) for time in times], "M8[D]")
        if all(isinstance(time, datetime.timedelta) for time in times):
            return np.array(times, "m8[us]")
    return np.array(times, None if all(isinstance(time, numbers.Real) for time in times) else object)


def _unpacked(times: np.ndarray) -> np.ndarray:
    """As dates, if every one is a year and a month, and perhaps a day, run together."""
    with contextlib.suppress(ValueError):
        if all(found := [_PACKED.fullmatch(str(time).removesuffix(".0")) for time in times.tolist()]):
            return np.array(["-".join(filter(None, parts.groups())) for parts in found if parts], "M8")
    return times


def _of_dates(dates: np.ndarray) -> np.ndarray:
    """Daily dates that never fall on a weekend are working days."""
    days = dates.astype("M8[D]")
    if len(days) > 1 and np.diff(np.sort(days)).min() == _DAY and np.is_busday(days).all():
        return np.asarray(np.busday_count(days.min(), days))
    return dates.astype(np.int64)


def steps_between(clock: np.ndarray, earlier: np.ndarray, later: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The periods from each row to its unit's next, given their places on the `clock`. Equal times have 0.

    Irregular times that several units share, such as the waves of a survey, are a period each. Any others just follow
    each other.
    """
    steps, moves = (later > earlier).astype(np.int64), later > earlier
    if not moves.any():
        return steps
    lengths = _in_periods((clock[later] - clock[earlier])[moves].astype(float))
    if lengths is None:
        lengths = (later - earlier)[moves] if moves.sum() >= 2 * (len(clock) - 1) else steps[moves]
    starts = np.flatnonzero(np.diff(units[moves], prepend=-1))
    counts = np.diff(starts, append=len(lengths))
    own = np.where(counts >= _OWN_PERIOD, np.minimum.reduceat(lengths, starts), 1)
    steps[moves] = np.round(lengths / np.repeat(own, counts))
    return steps


def _in_periods(intervals: np.ndarray) -> np.ndarray | None:
    """The period is the shortest interval, unless the median one is over twice as common. A shorter one counts as 1."""
    shortest, median = (np.abs(intervals / np.quantile(intervals, q, method="lower") - 1) < UNEVEN for q in (0, 0.5))
    for single in [shortest, median] if 2 * shortest.sum() >= median.sum() else [median]:
        lengths = (intervals / intervals[single].mean()).clip(1, 2**40)
        if single.mean() >= _ONE_STEP and np.mean(np.abs(lengths - lengths.round()) < UNEVEN) >= _ON_THE_GRID:
            return np.asarray(lengths.round())
    return None
