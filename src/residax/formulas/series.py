"""With no `time`, lags, differences and HAC errors take the rows for one series, and so cross a panel's units."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from residax.formulas.expressions import Expression
from residax.formulas.parsing import parse
from residax.frames.columns import Frame, NotUsable
from residax.frames.ids import is_called_id, words_of
from residax.frames.problem import Problem
from residax.frames.wording import agree, listing
from residax.runtime.reading.groups import places_among_sorted

_MOST_COLUMNS, _GLANCE = 100, 50_000  # columns that are read, and rows that show whether a term follows the order
_FEWEST_RUNS = 8  # with no time to repeat, fewer blocks of rows are more likely the regimes of one series
_YEARS = 1800, 2200
_CALENDAR = {
    *("t", "time", "date", "period", "wave", "round", "visit", "year", "fyear", "yr", "season", "semester", "quarter"),
    *("qtr", "q", "month", "mon", "mo", "mth", "week", "wk", "weekday", "dow", "day", "hour", "hr"),
}


class _Factor(NamedTuple):
    name: str
    codes: np.ndarray  # from 0, or -1 for a missing value
    is_time: bool
    declared: bool = False  # as absorbed effects or clusters
    by_value: bool = False  # it is time only because its numbers look like years

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def in_runs(self) -> bool:
        return bool(np.count_nonzero(np.diff(self.codes[self.codes >= 0])) < self.size)

    @property
    def reversal(self) -> np.ndarray:
        """The rows with the levels in the opposite order, and each level's own rows as they were."""
        _, starts, places = np.unique(self.codes, return_index=True, return_inverse=True)
        return np.argsort(-starts[places], kind="stable")


def crossings(problem: Problem) -> Iterator[str]:
    """A sentence for the terms that cross, and one for the errors."""
    if problem.timeline and problem.timeline.time:
        return
    if not ((ordered := lagged(problem)) or problem.is_serial) or not (units := _units(problem)):
        return
    unit, rows = units[0], np.arange(len(problem.y))
    times = (time.name for time in _factors(problem) if time.is_time and _is_crossed(unit, time))
    named, time = (f'"{name}"' if name in _nameable(problem) else "..." for name in (unit.name, next(times, None)))
    if terms := [e.label for e in ordered if all(_changes(problem, e, rows, other.reversal) for other in units)]:
        yield (
            f"{listing(terms)} {agree(terms, 'follows', 'follow')} the order of the rows, so a lag or a difference "
            f"crosses from one {unit.name} to the next. If each {unit.name} has a series of its own, the estimates are "
            f"wrong. Pass unit={named}, time={time}."
        )
    if problem.is_serial:
        yield (
            f"HAC errors take neighbouring rows for neighbours in time, and so cross from one {unit.name} to the next. "
            f"If each {unit.name} has a series of its own, pass unit={named}, time={time}; or cluster by it instead: "
            f'groups={named}, covariance="CR3".'
        )


def _nameable(problem: Problem) -> list[str]:
    frame = problem.origin.frame
    return [*frame.names, *filter(None, getattr(frame.index, "names", ()))]


def lagged(problem: Problem) -> list[Expression]:
    """The expressions that read other rows."""
    return [expression for expression in _expressions(problem) if _follows_the_order(problem, expression)]


def lags_of(problem: Problem) -> dict[str, np.ndarray]:
    """The values of those that are one column of numbers, by their labels. A scope that has them holds them fixed."""
    import pandas as pd

    from residax.formulas import factors, rows

    source = problem.origin
    index = pd.RangeIndex(len(problem.y)) if source.frame.index is None else source.frame.index
    with np.errstate(all="ignore"):
        found = {
            e.label: factors.value_of(e, source.frame, source.scope, index, problem.timeline) for e in lagged(problem)
        }
    tables = {label: rows.table(value) for label, value in found.items() if not factors.is_categorical(value)}
    return {label: table[:, 0].astype(float) for label, table in tables.items() if table.shape[1] == 1}


def _expressions(problem: Problem) -> list[Expression]:
    if problem.source is None or not problem.names.described:
        return []
    with contextlib.suppress(ValueError, SyntaxError, NameError):  # another library's formula
        parsed = parse(problem.formula(), problem.source.frame.names, (), response=bool(problem.source.response))
        return [expression for expression in parsed.expressions if not expression.is_column]
    return []


def _follows_the_order(problem: Problem, expression: Expression) -> bool:
    """By rows from all over the table, since a column may be constant in its first part."""
    rng, n = np.random.default_rng(0), len(problem.y)
    rows = np.sort(rng.choice(n, min(n, _GLANCE), replace=False))
    return _changes(problem, expression, rows, rng.permutation(len(rows)))


def _changes(problem: Problem, expression: Expression, rows: np.ndarray, order: np.ndarray) -> bool:
    """Whether it has other values in some of the `rows` that are in use, if they come in this `order`."""
    from residax.formulas.rows import are_same

    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it is the user's code, on rows that are new to it
        before, after = _values(problem, expression, rows)[order], _values(problem, expression, rows[order])
        return not are_same(after, before)[problem.complete[rows[order]]].all()
    return False


def _values(problem: Problem, expression: Expression, order: np.ndarray) -> np.ndarray:
    import pandas as pd

    from residax.formulas import factors, rows

    source, n = problem.origin, len(problem.y)
    columns = source.frame.stored(list(expression.columns.values()))
    taken = {name: [a[order] if isinstance(a, np.ndarray) else a for a in parts] for name, parts in columns.items()}
    scope = {name: rows.take(v, order) if rows.has_rows(v, n) else v for name, v in source.scope.items()}
    index = (pd.RangeIndex(n) if source.frame.index is None else source.frame.index)[order]
    return rows.table(factors.value_of(expression, Frame.restored(taken, problem.library), scope, index))


def _units(problem: Problem) -> list[_Factor]:
    """The factors whose levels each seem to have a series, best first: those declared, or that meet each time once."""
    n, factors = len(problem.y), list(_factors(problem))
    if any("year" in words_of(factor.name) for factor in factors):  # other numbers near 2000 are then no years
        factors = [f._replace(is_time=f.is_time and not f.by_value) for f in factors]
    times = [factor for factor in factors if factor.is_time and factor.size > 1]
    # Where time only goes forward and never repeats, blocks of rows are the regimes of one series.
    forward = any(np.all(np.diff(time.codes) >= 0) for time in times)
    one_series = forward and len(np.unique([time.codes for time in times], axis=1).T) == n
    others = [f for f in factors if not f.is_time and 1 < f.size <= n // 2 and not (one_series and f.in_runs)]
    units = [f for f in others if any(_is_crossed(f, time) for time in times if time.size <= n // 2)]
    units = units or [f for f in others if f.declared or (f.in_runs and f.size >= _FEWEST_RUNS)]
    if timeline := problem.timeline:  # only what divides its units further
        units = [
            f for f in units if len(np.unique(timeline.units * (f.size + 1) + f.codes)) > len(np.unique(timeline.units))
        ]
    units = [unit for unit in units if unit.declared] or units
    return sorted(units, key=lambda unit: (unit.in_runs, is_called_id(unit.name), unit.size), reverse=True)


def _is_crossed(unit: _Factor, time: _Factor) -> bool:
    """Whether no two rows have the same pair, although so many pairs are there that chance would have repeated one."""
    pairs = (unit.codes * time.size + time.codes)[(unit.codes >= 0) & (time.codes >= 0)]
    return 4 * len(pairs) >= unit.size * time.size and len(np.unique(pairs)) == len(pairs)


def _factors(problem: Problem) -> Iterator[_Factor]:
    """Among the columns, the levels of the index, and the clusters."""
    frame, absorbed = problem.origin.frame, [term.name for term in problem.names.absorbed]
    found, clusters = list[_Factor | None](), [codes for codes, _ in problem.groupings]
    index: Any = frame.index
    for k, name in enumerate(levels := getattr(index, "names", ())):
        values = index.get_level_values(k).to_numpy()
        if name or len(levels) > 1 or values.dtype.kind == "M":
            found.append(_factor(str(name or "level of the index"), values, None))
    for name in dict.fromkeys([*absorbed, *frame.names[:_MOST_COLUMNS]]):
        with contextlib.suppress(ValueError, TypeError):  # the model does not use every column
            found.append(_factor(name, *_read(frame, name)))
    for factor in (factor for factor in found if factor and len(factor.codes) == len(problem.y)):
        others = [codes for codes in clusters if not _are_alike(codes, factor.codes)]
        yield factor._replace(declared=factor.name in absorbed or len(others) < len(clusters))
        clusters = others
    yield from (_Factor("group", codes, False, True) for codes in clusters)


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(one.max() == other.max() and np.array_equal(np.diff(one) == 0, np.diff(other) == 0))


def _read(frame: Frame, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    try:
        return frame.column(name)[:2]
    except NotUsable:
        return np.asarray(frame.raw(name)), None


def _factor(name: str, values: np.ndarray, missing: Any) -> _Factor | None:
    missing = values != values if missing is None else missing
    known, codes = values[~missing], np.full(len(values), -1)
    named = not _CALENDAR.isdisjoint(words_of(name))
    if not len(known) or (known.dtype.kind == "f" and np.any(known != known.round()) and not named):
        return None
    codes[~missing] = places_among_sorted(known)[1]
    dated = known.dtype.kind == "M" or hasattr(known[0], "year")
    years = (
        known.dtype.kind in "iuf" and _YEARS[0] <= known.min() and known.max() <= _YEARS[1] and not is_called_id(name)
    )
    return _Factor(name, codes, bool(named or dated or years), by_value=bool(years and not named))
