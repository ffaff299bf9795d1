"""Estimate what many variances have in common, from the moments of their logarithms.

It runs on the host, since a program would depend on their number.
Reference: Smyth (2004), Statistical Applications in Genetics and Molecular Biology 3.
"""

import numpy as np
from scipy.special import digamma, polygamma

from residax.associations.moderation import Prior

_LEAST_SHARE = 1e-5  # of the median variance, as in limma. One that is nearly 0 would decide the spread of the logs
_LOG_RANGE = -10.0, 40.0  # of half the prior df


def estimate_prior(sse: np.ndarray, df: np.ndarray, trend: np.ndarray) -> Prior:
    """From m sums of squares. The log of the prior variance is linear in `trend` (m, k), which includes a constant.

    Samples with no df or no variance take no part.
    """
    usable = (sse > 0) & (df > 0)
    if not usable.any():
        return Prior(np.full(len(sse), np.nan), np.float64(np.inf), np.float64(0))
    variances = sse[usable] / df[usable]
    halves, places = np.unique(df[usable] / 2, return_inverse=True)
    logs = np.log(np.maximum(variances, _LEAST_SHARE * np.median(variances)))
    logs += (np.log(halves) - digamma(halves))[places]
    coef, _, rank, _ = np.linalg.lstsq(trend[usable], logs)
    spread = np.sum((logs - trend[usable] @ coef) ** 2) / max(len(logs) - rank, 1)
    excess, pooled = spread - polygamma(1, halves)[places].mean(), df[usable].sum(dtype=float)
    if not excess > 0:
        return Prior(np.exp(trend @ coef), np.float64(np.inf), pooled)
    own = _inverse_trigamma(excess)
    return Prior(np.exp(trend @ coef + digamma(own) - np.log(own)), 2 * own, pooled)


def _inverse_trigamma(y: float) -> np.float64:
    low, high = _LOG_RANGE
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if polygamma(1, np.exp(middle)) > y else (low, middle)
    return np.float64(np.exp(middle))
