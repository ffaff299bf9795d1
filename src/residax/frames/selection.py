"""Rows picked by their labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from residax.frames.columns import is_pandas
from residax.frames.naming import Names, suggestion


def select(names: Names, cases: Any) -> np.ndarray:
    """Which rows have these labels."""
    labels = [names.label(row) for row in range(len(names.cases))]
    known = set(labels)
    single = isinstance(cases, str) or not isinstance(cases, Iterable) or getattr(cases, "ndim", 1) == 0
    wanted = [cases] if single or (isinstance(cases, tuple) and cases in known) else list(cases)
    wanted = [
        label.item() if getattr(label, "ndim", 1) == 0 and not isinstance(label, np.datetime64) else label
        for label in wanted
    ]
    if wanted and all(isinstance(label, bool) for label in wanted):
        if len(wanted) != len(labels):
            raise ValueError(f"Booleans need one entry for each of the {len(labels)} rows; got {len(wanted)}.")
        index = names.cases if is_pandas(names.cases, "Index") else np.arange(len(labels))
        if is_pandas(cases, "Series") and not np.array_equal(cases.index, index):
            raise ValueError(
                "The booleans are not in the order of the data's rows. Pass the labels of those that are true."
            )
        return np.array(wanted)
    for label in wanted:
        if label not in known:
            close = suggestion(label, labels[:10_000]) if isinstance(label, str) else ""
            raise ValueError(f"No row is labelled {label!r}.{close or f' The labels are like {labels[0]!r}.'}")
    chosen = set(wanted)
    return np.fromiter((label in chosen for label in labels), bool, len(labels))
