"""Measures of the whole fit."""

from typing import Any

import numpy as np
from scipy import stats

from residax.reference._algebra import Result, least_squares, nested_test, or_nan
from residax.reference._assumptions import anderson_darling, breusch_pagan, shapiro_wilk, tukey_test
from residax.reference._cases import argmax, cooks_distance, deleted_residuals, leverage, outlier_test
from residax.reference._columns import vif
from residax.reference._model import Fit


def goodness_of_fit(fit: Fit) -> Result:
    """R-squared and F against the fit of a constant or of nothing; the normal likelihood; and PRESS from refits."""
    null, known = least_squares(fit._root[:, None] * fit.has_intercept, fit._z), 1.0 if fit._ols.sse else np.nan
    test, n = nested_test(null, fit._ols), or_nan(fit.nobs)
    scale = np.sqrt(or_nan(fit._ols.sse) / n) / fit._root
    log_likelihood = known * stats.norm.logpdf(fit.residuals[fit.mask], scale=scale).sum()
    return Result(
        r_squared=fit.r_squared,
        adj_r_squared=1 - fit._ols.variance / or_nan(null.variance),
        f_statistic=known * test.statistic,
        f_pvalue=known * test.pvalue,
        log_likelihood=log_likelihood,
        aic=2 * (fit.rank + 1) - 2 * log_likelihood,
        bic=np.log(n) * (fit.rank + 1) - 2 * log_likelihood,
        press=np.sum(deleted_residuals(fit)[fit.mask] ** 2) if fit.nobs else np.nan,
    )


def summarize(fit: Fit) -> dict[str, Any]:
    """A dict of scalars, with the keys of `residax.summarize`."""
    goodness, outliers, cooks = goodness_of_fit(fit), outlier_test(fit), cooks_distance(fit)
    return {
        "status": fit.status,
        "nobs": fit.nobs,
        "rank": fit.rank,
        "sigma": fit.sigma,
        "r_squared": fit.r_squared,
        "aic": goodness.aic,
        "bic": goodness.bic,
        "press": goodness.press,
        "max_leverage": np.fmax.reduce(leverage(fit)),
        "max_cooks_distance": np.fmax.reduce(cooks),
        "max_cooks_case": argmax(cooks),
        "max_abs_studentized": np.fmax.reduce(np.abs(outliers.statistic)),
        "outlier_pvalue": np.fmin.reduce(outliers.pvalue_bonferroni),
        "max_vif": np.fmax.reduce(vif(fit)),
        "variance_pvalue": breusch_pagan(fit).pvalue,
        "tukey_pvalue": tukey_test(fit).pvalue,
        "normality_pvalue": (shapiro_wilk if fit.nobs <= 5000 else anderson_darling)(fit).pvalue,
    }
