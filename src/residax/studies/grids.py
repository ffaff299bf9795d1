"""The conditions of a study."""

import collections
import functools
import numbers
from collections.abc import Collection, Iterable, Mapping, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from residax.frames.columns import Frame, is_frame
from residax.frames.naming import shorten
from residax.runtime import hardware
from residax.runtime.arrays import digest


class Grid(NamedTuple):
    """Condition `row` takes level `codes[name][row]` of each name."""

    levels: dict[str, list[Any]]
    codes: dict[str, np.ndarray]
    names: dict[str, list[str]]  # of the levels
    frame: Frame | None  # the user's, if they gave one
    labels: tuple[str, ...] = ()  # the columns that the trial does not get

    @property
    def size(self) -> int:
        return len(next(iter(self.codes.values())))

    @property
    def floats(self) -> list[str]:
        """The names whose levels are all floats. Among other levels, a trial has to look at a float's type."""
        return [name for name, levels in self.levels.items() if all(type(value) is float for value in levels)]

    def condition(self, row: int) -> dict[str, Any]:
        return {name: self.levels[name][codes[row]] for name, codes in self.codes.items() if name not in self.labels}

    def describe(self, row: int) -> str:
        return ", ".join(f"{name}={self.names[name][codes[row]]}" for name, codes in self.codes.items())


def read_grid(grid: Any) -> Grid:
    """A dict's lists are crossed, with the last changing fastest. A frame has a row for each condition."""
    if not is_frame(grid):
        raise TypeError(
            '`grid` must be a dict of lists, such as {"n": [20, 50]}, or a frame with a row for each condition; '
            f"got {type(grid).__name__}."
        )
    frame = None if isinstance(grid, Mapping) else Frame(grid)
    given = grid if frame is None else {name: frame.raw(name) for name in frame.names}
    levels = {name: _levels(values, name) for name, values in given.items()}
    counts = list(map(len, levels.values()))
    if not all(counts) or not counts:
        empty = next((f"{name!r} has no values" for name in levels if not levels[name]), "it names no condition")
        raise ValueError(f'`grid` is empty: {empty}. Give each condition a value or more, as in {{"n": [20, 50]}}.')
    names = {name: distinct_labels(values) for name, values in levels.items()}
    if frame is not None:
        return Grid(levels, dict.fromkeys(levels, np.arange(counts[0])), names, frame)
    size = int(np.prod(counts, dtype=object))
    advice = "The lists of a dict are crossed. For a row for each condition, pass a frame."
    hardware.require_memory(8 * len(counts) * size, f"A grid of {size:,} conditions", advice)
    return Grid(levels, dict(zip(levels, np.indices(counts).reshape(len(counts), size), strict=True)), names, None)


def _levels(values: Any, name: Any) -> list[Any]:
    """As Python's own numbers. Whole numbers among floats are floats, since [0, 0.5, 1] is one kind of thing."""
    if not isinstance(name, str):
        raise TypeError(f"The names in `grid` are the trial's arguments, so they must be text; got {name!r}.")
    if isinstance(values, Set):
        raise TypeError(f"The values of {name!r} in `grid` are a set, which has no order. Pass a list.")
    if isinstance(values, Mapping):
        raise TypeError(f"The values of {name!r} in `grid` are a dict. List its keys, and look them up in the trial.")
    values = values.to_list() if hasattr(values, "to_list") else values
    alone = isinstance(values, str | bytes) or not isinstance(values, Iterable) or _is_scalar(values)
    levels = [value.item() if _is_scalar(value) else value for value in ([values] if alone else values)]
    return list(map(float, levels)) if set(map(type, levels)) == {int, float} else levels


def _is_scalar(value: Any) -> bool:
    return getattr(value, "shape", None) == () and getattr(value.dtype, "kind", "f") in "biufU"


def label(value: Any) -> str:
    """A function goes by its name."""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{value:.10g}"
    if isinstance(value, functools.partial):
        given = [*map(label, value.args), *(f"{name}={label(item)}" for name, item in value.keywords.items())]
        return shorten(f"{label(value.func)}({', '.join(given)})", 60)
    return shorten(str(getattr(value, "__name__", value)), 60)


def distinct_labels(values: Iterable[Any]) -> list[str]:
    """Different things that share a label, as lambdas do, are numbered in the order in which they first come."""
    found, known = [(label(value), _identity(value)) for value in values], collections.defaultdict[str, Any](dict)
    for text, identity in found:
        known[text].setdefault(identity, len(known[text]) + 1)
    return [f"{text} {known[text][identity]}" if len(known[text]) > 1 else text for text, identity in found]


def _identity(value: Any) -> Any:
    """A table's rows may hold copies of one level."""
    if isinstance(value, numbers.Real):
        return None
    if isinstance(value, list | tuple):
        return tuple(item if isinstance(item, numbers.Real) else _identity(item) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return digest(value)
    try:
        return hash(value)
    except TypeError:
        return id(value)


def describe(condition: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={label(value)}" for name, value in condition.items())


def refuse_clashes(names: Iterable[str], taken: Collection[str], what: str) -> None:
    if clash := next((name for name in names if name in taken), None):
        raise ValueError(f"The {what} {clash!r} has the name of another column of the result. Rename it.")
