"""The table that a study gives."""

from typing import Any

import numpy as np

from residax.frames.columns import plain_table
from residax.studies.grids import Grid, distinct_labels, label
from residax.studies.scoreboards import Scores
from residax.studies.summaries import Summary

SUMMARY = ("measure", "mean", "mcse", "sd", "n_valid")
PERFORMANCE = ("method", "measure", "value", "mcse", "n_valid")
_DIGITS, _MOST_DIGITS = {"mean": 4, "value": 4, "mcse": 2, "sd": 3}, 12
_MOST_PRINTED, _ENDS = 200, 5  # rows of a table that is printed whole, and at each end of a longer one


class Columns(dict[str, np.ndarray]):
    """A dict of columns that prints as a table."""

    def __repr__(self) -> str:
        shapes = {np.shape(column) for column in self.values()}
        if [len(shape) for shape in shapes] != [1]:  # the user has changed it
            return super().__repr__()
        ((count,),) = shapes
        rows = range(count) if count <= _MOST_PRINTED else [*range(_ENDS), *range(count - _ENDS, count)]
        shown = {str(name): np.asarray(values)[list(rows)] for name, values in self.items()}
        columns = [_printed(name, values, _digits(name, shown), len(rows) < count) for name, values in shown.items()]
        lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
        return "\n".join(lines if count <= _MOST_PRINTED else [*lines, f"({count:,} rows)"])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython would print any dict its own way."""
        printer.text(repr(self))


def _digits(name: str, table: dict[str, np.ndarray]) -> list[int]:
    """For each row. A mean has those that its Monte Carlo error leaves it, unless that is only rounding."""
    digits = np.full(len(table[name]), _DIGITS.get(name, 6))
    if name in ("mean", "value") and "mcse" in table:
        with np.errstate(all="ignore"):
            known = np.ceil(np.log10(np.abs(table[name]) / table["mcse"])) + 1
        digits = np.where(known <= _MOST_DIGITS, np.maximum(known, digits if name == "mean" else 1), digits)
    return list(map(int, digits))


def _printed(name: str, values: np.ndarray, digits: list[int], abridged: bool) -> list[str]:
    cells = _decimals(values, digits) if values.dtype.kind == "f" else distinct_labels(values)
    cells = [label(name), *([*cells[:_ENDS], "...", *cells[_ENDS:]] if abridged else cells)]
    width = max(map(len, cells))
    return [text.rjust(width) if values.dtype.kind in "fiu" else text.ljust(width) for text in cells]


def _decimals(values: np.ndarray, digits: list[int]) -> list[str]:
    """With their points in line, unless their sizes differ too much for that."""
    pairs = list(zip(values, digits, strict=True))
    needed = (np.format_float_positional(value, count, fractional=False, trim="-") for value, count in pairs)
    places = max((len(text.partition(".")[2]) for text in needed), default=0)
    cells = [f"{value:.{places}f}" for value in values]
    return cells if all(len(cell) <= max(digits) + 6 for cell in cells) else [f"{v:.{count}g}" for v, count in pairs]


def summary_table(grid: Grid, outcomes: list[Summary]) -> Any:
    columns = {"measure": np.array([name for outcome in outcomes for name in outcome.columns], str)}
    columns |= {name: np.concatenate([outcome.figures[name] for outcome in outcomes]) for name in SUMMARY[1:]}
    return _table(grid, [len(outcome.columns) for outcome in outcomes], columns)


def performance_table(grid: Grid, outcomes: list[Scores]) -> Any:
    columns = {name: np.concatenate([outcome.figures[name] for outcome in outcomes]) for name in PERFORMANCE}
    return _table(grid, [len(outcome.figures["value"]) for outcome in outcomes], columns)


def replicate_table(grid: Grid, outcomes: list[Summary], count: int) -> Any:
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
