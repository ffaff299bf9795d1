"""Twice the log-likelihood of one set of responses under different models, which puts them on one footing."""

import numpy as np
from scipy import special

from residax.advice.shared.masking import log_choices
from residax.advice.shared.models import Model
from residax.advice.shared.thresholds import BULK, LEVEL

DECISIVE = float(special.chdtri(1, LEVEL))  # the gain that one coefficient needs to pass a test


def of_cases_left_out(rest: Model, rows: np.ndarray, apart: bool) -> float:
    """What it takes to name these cases among all, and to give them a flat density that reaches the worst."""
    if not len(rows):
        return 0
    fit = rest.fit
    width = 2 * max(np.abs(rest.errors(rows)).max(), BULK * np.sqrt(np.nanmean(fit.residuals**2)))
    return float(-2 * (len(rows) * np.log(width) + log_choices(int(fit.nobs) + len(rows), len(rows), apart)))
