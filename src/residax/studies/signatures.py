"""Match a grid's names with a trial's arguments."""

import difflib
import inspect
from collections.abc import Callable
from typing import Any

from jax.stages import Wrapped

from residax.frames.naming import suggestion
from residax.runtime.tracing.randomness import warn_caller
from residax.studies.grids import Grid

_LABELS = " Only a column of text can be a label, and only if the rows that it tells apart differ in other ways."


def unwrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """A trial is compiled anyway. The user's own `jit` would trace whole numbers, and keep an old trace."""
    return getattr(function, "__wrapped__", function) if isinstance(function, Wrapped) else function


def read_labels(function: Callable[..., Any], grid: Grid) -> tuple[str, ...]:
    """The columns that only name a frame's rows. The trial must take all the others."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # some compiled functions show none
        return ()
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
    taken = [name for name in grid.levels if takes_any or name in signature.parameters]
    labels = tuple(name for name in grid.levels if name not in taken)
    unfilled = [name for name in list(signature.parameters)[1:] if name not in taken]
    for name in labels:
        if (misspelt := difflib.get_close_matches(name, unfilled, cutoff=0.65)) or not _is_label(grid, name, taken):
            hint = suggestion(name, unfilled) + ("" if misspelt or grid.frame is None else _LABELS)
            raise TypeError(f"`grid` has the condition {name!r}, which `trial{signature}` does not take.{hint}")
    if labels and (defaults := [name for name in unfilled if isinstance(signature.parameters[name].default, str)]):
        warn_caller(
            f"The column {labels[0]!r} only labels the rows, and `trial` keeps its default for {defaults[0]!r}. "
            "If they are one thing, give them one name."
        )
    try:
        signature.bind(None, **dict.fromkeys(taken))
    except TypeError as error:
        raise TypeError(
            f"`trial{signature}` must take a key, and then the conditions {', '.join(taken)} by name: {error}."
        ) from None
    return labels


def _is_label(grid: Grid, name: str, taken: list[str]) -> bool:
    """A number, or a text that alone tells two rows apart, is more likely a condition that the trial forgot."""
    if grid.frame is None or not all(isinstance(level, str) for level in grid.levels[name]):
        return False
    conditions = [grid.names[other] for other in taken]
    return len(set(zip(*conditions, grid.levels[name], strict=True))) == len(set(zip(*conditions, strict=True)))
