"""What needs refits is computed only for the columns whose p-value passes."""

import numbers
from collections.abc import Callable

import numpy as np

from residax.scans.results import Columns

DELETIONS = {"deleted_pvalue": np.nan, "deleted_case": -1}  # with what the other columns have there
ENTRIES_AT_ONCE = 2**23


def read_level(follow_up: float | None, default: float) -> float:
    if follow_up is None:
        return default
    if not isinstance(follow_up, numbers.Real) or not 0 <= follow_up <= 1:
        raise ValueError(f"`follow_up` must lie between 0 and 1, as a p-value does; got {follow_up!r}.")
    return float(follow_up)


def in_batches(count: int, length: int) -> list[slice]:
    """Of columns that have so many rows, and are copied out of their table."""
    size = max(ENTRIES_AT_ONCE // length, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def followed_up(found: Columns, level: float, length: int, refitted: Callable[[np.ndarray], Columns]) -> Columns:
    """`refitted` takes the places of some hits, and gives their entries."""
    found, hits = {name: np.array(values) for name, values in found.items()}, np.flatnonzero(found["pvalue"] <= level)
    for batch in in_batches(len(hits), length):
        for name, values in refitted(hits[batch]).items():
            found[name][hits[batch]] = values
    return found


def for_hits_only(found: Columns, level: float) -> Columns:
    """For deletions that came with the test."""
    return found | {name: np.where(found["pvalue"] <= level, found[name], blank) for name, blank in DELETIONS.items()}
