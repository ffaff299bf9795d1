"""Where each row stands in time, within its unit."""

import dataclasses
import functools
from typing import Any

import numpy as np

from residax.frames import keys, periods
from residax.frames.columns import Frame
from residax.frames.naming import Names

NEW_SERIES = 2**41  # periods, which is more than any step


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """A row with no time or no unit has no place, and so no neighbours. With no `time`, a unit's rows are in order."""

    time: str | None
    unit: tuple[str, ...]
    units: np.ndarray  # each row's, in sorted order from 0; -1 if it has no place
    periods: np.ndarray  # whose differences count within a unit
    ranks: np.ndarray  # of its time among all the times
    tie: str = ""  # the words for two rows that have one unit and time

    @staticmethod
    def read(frame: Frame, time: str | None, unit: tuple[str, ...], labels: Any, argument: str = "unit") -> "Timeline":
        """`argument` is what the user calls the units."""
        n = frame.length([*unit, *filter(None, [time])])
        units = keys.joint_codes(frame, unit) if unit else np.zeros(n, np.int64)
        clock, ranks = (None, np.arange(n)) if time is None else periods.read_times(frame, time)
        units = np.where(ranks < 0, -1, units)
        order, counted = _in_order(units, None if time is None else ranks), np.arange(n)
        tie = ""
        if time is not None and clock is not None:
            within = np.flatnonzero((np.diff(units[order]) == 0) & (units[order[1:]] >= 0))
            steps = np.zeros(n, np.int64)
            earlier, later = order[within], order[within + 1]
            steps[within + 1] = periods.steps_between(clock, ranks[earlier], ranks[later], units[later])
            counted = np.cumsum(steps)
            if len(tied := within[steps[within + 1] == 0]):
                tie = _of_a_tie(frame, (*unit, time), labels, order[tied[0] :][:2], len(tied), argument)
        places = np.empty(n, np.int64)
        places[order] = counted
        timeline = Timeline(time, unit, units, places, ranks, tie)
        vars(timeline)["order"] = order
        return timeline

    @property
    def names(self) -> tuple[str, ...]:
        return self.unit if self.time is None else (*self.unit, self.time)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The rows of each unit in turn, in order of time, and last those with no place."""
        return np.lexsort((self.periods, self.units, self.units < 0))

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """For the rows in that order, the periods since the one before."""
        units = self.units[self.order]
        follows = (np.diff(units, prepend=-1) == 0) & (units >= 0)
        return np.where(follows, np.diff(self.periods[self.order], prepend=0), NEW_SERIES)

    @property
    def is_ordered(self) -> bool:
        return bool(self.steps.all())

    @property
    def number_of_units(self) -> int:
        return int(np.count_nonzero((self.steps == NEW_SERIES) & (self.units[self.order] >= 0)))

    @property
    def skips(self) -> np.ndarray:
        """(k, 2) the rows on both sides of each run of missing periods."""
        places = np.flatnonzero((self.steps > 1) & (self.steps < NEW_SERIES)) if self.time else np.empty(0, int)
        return np.column_stack([self.order[places - 1], self.order[places]])

    def require_order(self, what: str) -> None:
        if not self.is_ordered:
            raise ValueError(f"{what} the order of the rows in time. {self.tie or 'Several rows have one time.'}")

    def positions(self, reach: int) -> np.ndarray:
        """Each row's place on one calendar, on which other units, like distant periods, lie just out of `reach`."""
        positions = np.empty(len(self.units), np.int64)
        positions[self.order] = np.cumsum(np.minimum(self.steps, reach + 1))
        return positions

    def earlier(self, lag: int = 1) -> np.ndarray:
        """For each row, the row of its unit that lies so many periods before it, or -1."""
        positions = self.positions(abs(lag))
        calendar = positions[self.order]
        places = np.searchsorted(calendar, positions - lag).clip(max=len(calendar) - 1)
        return np.where(calendar[places] == positions - lag, self.order[places], -1)

    def alone(self, frame: Frame, labels: Any) -> "Timeline":
        """That of one unit, whose rows and `labels` are all that the `frame` has."""
        tied = np.flatnonzero(self.steps == 0)
        rows = self.order[tied[0] - 1 :][:2] if len(tied) else None
        tie = "" if rows is None else _of_a_tie(frame, self.names[-1:], labels, rows, len(tied), "unit")
        return dataclasses.replace(self, unit=(), tie=tie)

    def take(self, rows: np.ndarray) -> "Timeline":
        return dataclasses.replace(self, units=self.units[rows], periods=self.periods[rows], ranks=self.ranks[rows])


def read_timeline(frame: Frame, time: Any, unit: Any, labels: Any, index: Any) -> tuple[Frame, Timeline | None]:
    """The frame gains any of those columns that it lacks, so that a formula can use them."""
    if time is None and unit is None:
        return frame, None
    frame, name = (frame, None) if time is None else keys.as_column(frame, time, "time", index)
    frame, names = (frame, ()) if unit is None else keys.as_columns(frame, unit, "unit", index)
    if name in names:
        raise ValueError(f"`time` and `unit` must be different columns; both are {name!r}.")
    return frame, Timeline.read(frame, name, names, labels)


def _in_order(units: np.ndarray, ranks: np.ndarray | None) -> np.ndarray:
    """One key sorts faster than two, and NumPy sorts 16 bits in linear time."""
    key = np.where(units < 0, units.max(initial=0) + 1, units)
    key = key if ranks is None else key * (ranks.max() + 2) + ranks + 1
    return np.argsort(key.astype(np.uint16) if key.max(initial=0) < 2**16 else key, kind="stable")


def _of_a_tie(frame: Frame, names: tuple[str, ...], labels: Any, rows: np.ndarray, count: int, argument: str) -> str:
    one, other = map(Names(labels, (), "", (), ()).case, rows)
    more = f", and {count - 1:,} more rows repeat a time" if count > 1 else ""
    advice = "Drop or combine the repeats" if len(names) > 1 else f"If they are of different series, pass `{argument}`"
    return f"Rows {one} and {other} both have {keys.shown(frame, names, rows[0])}{more}. {advice}."
