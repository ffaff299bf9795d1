"""The table that a scan gives."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from residax.runtime.arrays import to_numpy

COLUMNS = (
    *("coef", "stderr", "statistic", "pvalue", "qvalue", "robust_pvalue", "deleted_pvalue", "deleted_case"),
    *("nobs", "status", "log_pvalue"),
)
Columns = dict[str, np.ndarray]


def joined(parts: Iterable[dict[str, Any]]) -> Columns:
    parts = list(parts)
    return {name: np.concatenate([to_numpy(part[name]) for part in parts]) for name in parts[0]}


def qvalues(pvalues: np.ndarray, tests: int | None = None) -> np.ndarray:
    """Benjamini and Hochberg's, for the smallest of that many `tests`. Importing SciPy's takes longer than a scan."""
    known, found = np.flatnonzero(~np.isnan(pvalues)), np.full_like(pvalues, np.nan)
    order = known[np.argsort(-pvalues[known])]
    found[order] = np.minimum.accumulate(pvalues[order] * ((tests or len(order)) / np.arange(len(order), 0, -1)))
    return np.minimum(found, 1)
