"""Smyth's moderated variances, from his formulas."""

import numpy as np
from scipy import optimize, special

from residax.reference._algebra import Array


def moderated(variances: Array, df: Array, trend: Array) -> tuple[Array, Array]:
    """Each variance after shrinking toward a prior whose logarithm is linear in `trend`, and the df of its test."""
    usable = (variances > 0) & (df > 0)
    floored = np.maximum(variances[usable], 1e-5 * np.median(variances[usable]))
    e = np.log(floored) - special.digamma(df[usable] / 2) + np.log(df[usable] / 2)
    coef, _, rank, _ = np.linalg.lstsq(trend[usable], e)
    excess = np.sum((e - trend[usable] @ coef) ** 2) / (len(e) - rank) - special.polygamma(1, df[usable] / 2).mean()
    if excess <= 0:
        return np.exp(trend @ coef), np.full(len(df), df[usable].sum())
    d0 = optimize.brentq(lambda d: special.polygamma(1, d / 2) - excess, 1e-6, 1e12, xtol=1e-14, rtol=1e-14)
    prior = np.exp(trend @ coef + special.digamma(d0 / 2) - np.log(d0 / 2))
    return (d0 * prior + df * variances) / (d0 + df), np.minimum(d0 + df, df[usable].sum())
