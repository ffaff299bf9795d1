"""Twice the log-likelihood of one set of responses under different models, which puts them on one footing."""

import math

import numpy as np
from scipy import special

from residax.advice.masking import log_choices
from residax.advice.models import Model, errors_from
from residax.advice.thresholds import BULK, LEVEL
from residax.core.generalized import KNOWN_DISPERSION

DECISIVE = float(special.chdtri(1, LEVEL))  # the gain that one coefficient needs to pass a test


def of_squares(sse: float, n: int) -> float:
    """For normal errors of weight 1. An exact fit gets a large finite value."""
    return -n * (math.log(2 * math.pi * max(sse, 1e-300) / n) + 1)


def of_model(model: Model) -> float:
    """A quasi family has Nelder and Pregibon's extended quasi-likelihood. A proportion's is a density."""
    fit = model.fit
    n, weights, y = int(fit.nobs), fit.weights[fit.mask], fit.y[fit.mask]
    if model.glm is None:
        return of_squares(fit.sigma**2 * fit.df_resid, n) + float(np.log(weights).sum())
    if not fit.family.startswith("quasi"):
        return 2 * float(model.glm.log_likelihood + (np.log(weights).sum() if fit.family == "binomial" else 0))
    margin = max(fit.deviance, 1e-300) / n / (6 * weights)  # that keeps the variance of a zero above 0
    variances = (y + margin) * (1 - y + margin if fit.family == "quasibinomial" else 1)
    return of_squares(fit.deviance, n) - float(np.log(variances / weights).sum())


def of_cases_left_out(rest: Model, rows: np.ndarray, apart: bool) -> float:
    """What it takes to name these cases among all, and to give them a flat density that reaches the worst."""
    if not len(rows):
        return 0
    fit = rest.fit
    errors = fit.y[rows] if rest.glm else errors_from(rest, rows)
    width = 2 * max(np.abs(errors).max(), BULK * np.sqrt(np.nanmean(fit.residuals**2)))
    return float(-2 * (len(rows) * np.log(width) + log_choices(int(fit.nobs) + len(rows), len(rows), apart)))


def drop_in_deviance(smaller: Model, larger: Model) -> float:
    """Between two models of one family, in units of the variance that the responses really have."""
    if larger.glm is None or smaller.glm is None:
        return of_model(larger) - of_model(smaller)
    if larger.fit.family == "negative_binomial":  # each has its own theta
        return 2 * float(larger.glm.log_likelihood - smaller.glm.log_likelihood)
    return float(smaller.fit.deviance - larger.fit.deviance) / dispersion(larger, float(larger.glm.dispersion))


def dispersion(model: Model, estimate: float) -> float:
    """The estimate, but no less than a family's own. A 0/1 response has only its family's."""
    if model.problem.family not in KNOWN_DISPERSION:
        return max(estimate, 1e-300)
    return 1.0 if model.problem.is_binary else max(estimate, 1.0)
