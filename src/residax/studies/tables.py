"""The table that a study gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from residax.frames.columns import plain_table
from residax.studies.grids import Grid, label

SUMMARY = ("measure", "mean", "mcse", "sd", "n_valid")
_DIGITS = {"mean": 4, "mcse": 2, "sd": 3}
_MOST_PRINTED, _ENDS = 200, 5  # rows of a table that is printed whole, and at each end of a longer one


class Outcome(NamedTuple):
    """Of one condition."""

    columns: list[str]
    summary: dict[str, np.ndarray]
    compared_nan: dict[str, int]
    replicates: list[np.ndarray]  # for each column, if they were kept


class Columns(dict[str, np.ndarray]):
    """A dict of columns that prints as a table."""

    def __repr__(self) -> str:
        shapes = {np.shape(column) for column in self.values()}
        if [len(shape) for shape in shapes] != [1]:  # the user has changed it
            return super().__repr__()
        ((count,),) = shapes
        rows = range(count) if count <= _MOST_PRINTED else [*range(_ENDS), *range(count - _ENDS, count)]
        columns = [_printed(str(name), np.asarray(values), rows) for name, values in self.items()]
        lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
        return "\n".join(lines if count <= _MOST_PRINTED else [*lines, f"({count:,} rows)"])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython would print any dict its own way."""
        printer.text(repr(self))


def _printed(name: str, values: np.ndarray, rows: Sequence[int]) -> list[str]:
    shown = values[list(rows)]
    cells = _decimals(shown, _DIGITS.get(name, 5)) if shown.dtype.kind == "f" else list(map(label, shown))
    cells = [label(name), *(cells if len(rows) == len(values) else [*cells[:_ENDS], "...", *cells[_ENDS:]])]
    width = max(map(len, cells))
    return [text.rjust(width) if values.dtype.kind in "fiu" else text.ljust(width) for text in cells]


def _decimals(values: np.ndarray, digits: int) -> list[str]:
    """With their points in line, unless their sizes differ too much for that."""
    needed = (np.format_float_positional(value, digits, fractional=False, trim="-") for value in values)
    places = max((len(text.partition(".")[2]) for text in needed), default=0)
    cells = [f"{value:.{places}f}" for value in values]
    return cells if all(len(cell) <= digits + 6 for cell in cells) else [f"{value:.{digits}g}" for value in values]


def summary_table(grid: Grid, outcomes: list[Outcome]) -> Any:
    columns = {"measure": np.array([name for outcome in outcomes for name in outcome.columns], str)}
    columns |= {name: np.concatenate([outcome.summary[name] for outcome in outcomes]) for name in SUMMARY[1:]}
    return _table(grid, [len(outcome.columns) for outcome in outcomes], columns)


def replicate_table(grid: Grid, outcomes: list[Outcome], count: int) -> Any:
    """A measure is NaN under the conditions that do not have it."""
    parts = [dict(zip(outcome.columns, outcome.replicates, strict=True)) for outcome in outcomes]
    names, absent = dict.fromkeys(name for part in parts for name in part), np.full(count, np.nan)
    columns = {name: np.concatenate([part.get(name, absent) for part in parts]) for name in names}
    return _table(grid, count, {"replicate": np.tile(np.arange(count), grid.size), **columns})


def _table(grid: Grid, repeats: int | list[int], columns: dict[str, np.ndarray]) -> Any:
    rows = np.repeat(np.arange(grid.size), repeats)
    if grid.frame is None:
        return Columns({name: _array(levels)[grid.codes[name][rows]] for name, levels in grid.levels.items()} | columns)
    return grid.frame.beside(rows, plain_table(grid.frame.library, columns))


def _array(levels: list[Any]) -> np.ndarray:
    kinds = set(map(type, levels))
    return np.array(levels) if len(kinds) == 1 and kinds < {bool, int, float, str} else np.fromiter(levels, object)
