"""The subsets of a design's columns, for `screen_subsets`."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from residax.runtime import hardware
from residax.runtime.reading.arguments import TERMS, whole

_SUMMARY_BYTES = 128  # the subsets are of no use unless their results fit too


def all_subsets(
    p: int, *, forced: Sequence[int] = (), max_size: int | None = None, terms: Sequence[int] | None = None
) -> np.ndarray:
    """(B, p) flags for every subset of `p` columns that is not empty, smallest first.

    Args:
        forced: positions of the columns that every subset has, such as `[0]` for the intercept.
        max_size: the most columns, or terms, that a subset has besides the forced ones.
        terms: each column's term, as in `anova`. A term's columns come and go together, and term 0 is forced.

    >>> rx.all_subsets(4, terms=(0, 1, 1, 2)).astype(int)
    array([[1, 0, 0, 0],
           [1, 1, 1, 0],
           [1, 0, 0, 1],
           [1, 1, 1, 1]])
    """
    p = whole(p, "p")
    term = np.arange(1, p + 1) if terms is None else np.array(TERMS.read(terms, "terms", {"p": (p, "p")}))
    if any(isinstance(column, bool | np.bool_) for column in forced):
        raise TypeError("`forced` must hold positions of columns. For flags, pass `np.flatnonzero(forced)`.")
    always = (term == 0) | np.isin(term, term[[whole(column, "forced", 0, p - 1) for column in forced]])
    members = np.unique(term[~always])[:, None] == term
    most = len(members) if max_size is None else min(whole(max_size, "max_size", 0), len(members))
    sizes = range(0 if always.any() else 1, most + 1)

    count = sum(math.comb(len(members), size) for size in sizes)
    what = f"All subsets of {len(members)} terms" if count > 10**15 else f"These {count:,} subsets and their results"
    hardware.require_memory(min(count, 10**15) * (p + _SUMMARY_BYTES), what, "Pass `max_size`, or force more columns.")
    subsets, start = np.tile(always, (count, 1)), 0
    for size in sizes:
        length = math.comb(len(members), size)
        choices = itertools.chain.from_iterable(itertools.combinations(range(len(members)), size))
        for chosen in np.fromiter(choices, np.int32, length * size).reshape(length, size).T:
            subsets[start : start + length] |= members[chosen]
        start += length
    return subsets
