"""What a table says of how its rows were gathered: in groups, over time, or sorted afterwards."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from residax.advice.shared.memory import remembered
from residax.frames.columns import Frame
from residax.frames.periods import UNEVEN
from residax.frames.problem import Problem

R = TypeVar("R")

_MOST_COLUMNS = 100  # that are read
_REGULAR = 0.9  # the share of a clock's steps that are even
_SORTED, _TRENDING = 0.9, 0.75  # the share of steps that go one way in a column that was sorted, or only has a trend
_ROUGHLY_SORTED, _UNEXPLAINED = 0.95, 0.75  # correlations with the row number, of the response and of its fit


class Labels(NamedTuple):
    name: str
    codes: np.ndarray  # from 0, in the order of the values; -1 for a missing value
    are_numbers: bool
    in_runs: bool  # the rows of each label lie together


def _if_readable(read: Callable[[Frame, str], R], frame: Frame, name: str) -> R | None:
    """The model does not use every column, so some may hold anything."""
    with contextlib.suppress(ValueError, TypeError):
        return read(frame, name)
    return None


@remembered
def _labels(frame: Frame, name: str) -> Labels | None:
    column = frame.column(name)
    values = column.values[~column.missing]
    if not len(values) or (values.dtype.kind == "f" and np.any(values != np.round(values))):
        return None
    codes = np.full(len(column.values), -1)
    if column.is_text:
        seen: dict[object, int] = {}
        codes[~column.missing] = [seen.setdefault(value, len(seen)) for value in values]
    else:
        codes[~column.missing] = np.unique(values, return_inverse=True)[1]
    in_runs = np.count_nonzero(np.diff(codes[~column.missing])) == codes.max()
    return Labels(name, codes, not column.is_text, bool(in_runs)) if 0 < codes.max() < len(values) - 1 else None


def label_columns(problem: Problem) -> list[Labels]:
    """The columns outside the model that hold text or whole numbers, some of them repeated."""
    source = problem.origin
    outside = [name for name in source.frame.names if name not in source.columns][:_MOST_COLUMNS]
    found = (_if_readable(_labels, source.frame, name) for name in outside)
    return [labels for labels in found if labels and len(labels.codes) == len(problem.y)]


@remembered
def _clock(frame: Frame, name: str) -> float | None:
    """The last of its values, in steps, if it holds dates in order or numbers that go in even steps."""
    if frame.is_numeric(name):
        values = frame.column(name).values.astype(float)
        steps = np.diff(values) / (np.ptp(values) / max(len(values) - 1, 1) or np.nan)
        return values[-1] if np.all(steps > 0) and np.mean(np.abs(steps - 1) < UNEVEN) > _REGULAR else None
    return np.inf if _are_dates(np.asarray(frame.raw(name))) else None


def _are_dates(values: np.ndarray) -> bool:
    dated = values.dtype.kind == "M" or hasattr(values[0], "year")
    return dated and bool(np.all(values[1:] > values[:-1]))


def time_index(problem: Problem) -> str:
    """The name of a column that gives each row its own time. Outside the model, mere row numbers do not."""
    source, n = problem.origin, len(problem.y)
    for name in source.frame.names[:_MOST_COLUMNS]:
        last = _if_readable(_clock, source.frame, name)
        if last is not None and name != source.response and (name in source.columns or last not in (n - 1, n)):
            return name
    cases = problem.names.cases
    with contextlib.suppress(TypeError):
        return "their dates" if _are_dates(np.asarray(cases[:1000])) else ""
    return ""


def sequence(problem: Problem, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `used` rows in order of time, and whether each is the neighbour of the one before.

    With no timeline they are closed up. If times tie, no row has a neighbour.
    """
    if (timeline := problem.timeline) is None:
        return (rows := np.flatnonzero(used)), np.arange(len(rows)) > 0
    present = used[timeline.order]
    follows = (timeline.steps == 1) & np.roll(present, 1) & timeline.is_ordered
    return timeline.order[present], follows[present]


def neighbours(problem: Problem, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's earlier and later row, counted among those that are `used`."""
    rows, follows = sequence(problem, used)
    places = (np.cumsum(used) - 1)[rows]
    return places[np.flatnonzero(follows) - 1], places[follows]


def is_sorted(problem: Problem, rows: np.ndarray, fitted: np.ndarray) -> bool:
    """By the response or a predictor: throughout, or within the levels of factors.

    If several are in order, it is probably time that sorts them all.
    """

    def in_order(steps: np.ndarray, share: float) -> bool:
        return bool(max(np.sum(steps > 0), np.sum(steps < 0)) >= share * np.count_nonzero(steps))

    names, steps, least = problem.names, np.diff(y := problem.y[rows]), problem.y[rows] == problem.y[rows].min()
    if 2 * np.count_nonzero(np.diff(least)) < min(least.sum(), (~least).sum()) ** 0.5:  # as when the zeros come first
        return True
    ranks = (np.searchsorted(np.sort(values), values) for values in (y, fitted[rows]))
    own, explained = (abs(correlation(rank, np.arange(len(y)))) for rank in ranks)
    if own > _ROUGHLY_SORTED and explained < _UNEXPLAINED:
        return True
    plain = {k: term for k, term in names.by_number.items() if k not in problem.derived and not term.levels}
    values = (problem.X[:, names.columns_of(k)[0]] if t.values is None else t.values for k, t in plain.items())
    columns = (column[rows] for column in values)
    predictors = [moves for column in columns if len(np.unique(moves := np.diff(column))) > 1 + _is_dummy(column)]
    same = [np.diff(term.values[rows]) == 0 for term in names.described if term.levels]
    if sum(in_order(moves, 1) for moves in predictors) == 1 and not in_order(steps, _SORTED):
        return True
    for within in [np.ones(len(steps), bool), *same, *([np.all(same, axis=0)] if same else [])]:
        if 3 * within.sum() > 2 * len(steps) and in_order(steps[within], _SORTED):
            moving = (moves[within] for moves in predictors if 2 * np.count_nonzero(moves[within]) > within.sum())
            return not any(in_order(moves, _TRENDING) for moves in moving)
    return False


def correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if len(a) > 2 and np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0


def _is_dummy(column: np.ndarray) -> bool:
    return bool(np.all((column == column.min()) | (column == column.max())))
