"""Whole numbers that floats would merge, as they do ids of 17 digits."""

from collections.abc import Sequence

import numpy as np

EXACT = 2**53  # floats hold every whole number below this


def is_long(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" and values.size > 0 and max(int(values.max()), -int(values.min())) >= EXACT


def packed(values: Sequence[int]) -> np.ndarray | None:
    """In 64 bits, if they fit."""
    low, high = min(values, default=0), max(values, default=0)
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return np.array(values, dtype)
    return None
