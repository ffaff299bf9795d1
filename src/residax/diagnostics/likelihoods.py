"""Twice the log-likelihood of one set of responses under different models, which puts their remedies on one footing.

These are a few sums over fits of NumPy arrays, too small a job to compile.
"""

import math
from typing import Any

import numpy as np

from residax.core.generalized import AnyFit, GLMFit
from residax.diagnostics.masking import log_choices


def of_squares(sse: Any, n: int) -> Any:
    """For normal errors of weight 1. An exact fit gets a large finite value."""
    return -n * (np.log(2 * math.pi * np.maximum(sse, 1e-300) / n) + 1)


def of_fit(fit: AnyFit, log_likelihood: float) -> float:
    """`log_likelihood` is a GLM's own. A quasi family has Nelder and Pregibon's extended quasi-likelihood instead."""
    n, weights, y = int(fit.nobs), fit.weights[fit.mask], fit.y[fit.mask]
    if not isinstance(fit, GLMFit):
        return float(of_squares(fit.sigma**2 * fit.df_resid, n) + np.log(weights).sum())
    if not fit.family.startswith("quasi"):
        return 2 * float(log_likelihood)
    margin = fit.deviance / n / (6 * weights)  # that keeps the variance of a zero above 0
    variances = (y + margin) * (1 - y + margin if fit.family == "quasibinomial" else 1)
    return float(of_squares(fit.deviance, n) - np.log(variances / weights).sum())


def of_cases_left_out(rest: AnyFit, rows: np.ndarray, apart: bool) -> float:
    """What it takes to name these cases among all, and to give them a flat density that reaches the worst."""
    predicted = np.where(np.isnan(rest.coef), 0, rest.X[rows]) @ np.nan_to_num(rest.coef)
    errors = rest.y[rows] - (0 if isinstance(rest, GLMFit) else predicted)
    typical = np.sqrt(np.nanmean(rest.residuals**2))
    width = 2 * max(np.abs(errors).max(), 3 * typical) * (rest.weights[rows] if _counts(rest) else np.ones(len(rows)))
    return float(-2 * (np.log(width).sum() + log_choices(int(rest.nobs) + len(rows), len(rows), apart)))


def _counts(fit: AnyFit) -> bool:
    """Whether its likelihood is that of the response times its weight."""
    return isinstance(fit, GLMFit) and fit.family == "binomial"


def gain_from_lag(correlation: float, n: int) -> float:
    """If each error carried this much of the one before it."""
    return -n * math.log(max(1 - correlation**2, 1e-6))


def gain_from_groups(residuals: np.ndarray, codes: np.ndarray) -> float:
    """If each group shared a random shift. It is exact for groups of equal size."""
    sizes, e = np.bincount(codes), residuals - residuals.mean()
    n, groups, total = len(e), int(np.count_nonzero(sizes)), e @ e
    between = np.sum(np.bincount(codes, e) ** 2 / np.maximum(sizes, 1))
    if not (groups < n and groups / n < between / total < 1):
        return 0.0
    return float(of_squares(between, groups) + of_squares(total - between, n - groups) - of_squares(total, n))
