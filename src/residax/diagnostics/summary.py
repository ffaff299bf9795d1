"""One row of numbers for each model."""

import jax.numpy as jnp
from jax import Array

from residax.core.model import Fit
from residax.diagnostics import cases
from residax.diagnostics.collinearity import vif
from residax.diagnostics.curvature import tukey_test
from residax.diagnostics.inference import goodness_of_fit
from residax.diagnostics.normality import normality_test
from residax.diagnostics.variance import breusch_pagan
from residax.numerics.distributions import t_log_two_sided
from residax.numerics.guards import largest
from residax.runtime.kernel import kernel


@kernel()
def summarize(fit: Fit) -> dict[str, Array]:
    """A dict of scalars for each model, and the engines' default statistic. A data frame accepts a batch of them.

    The keys are `status`, `nobs`, `rank`, `sigma`, `r_squared`, `aic`, `bic`, `press`, `max_leverage`,
    `max_cooks_distance`, `max_cooks_case`, `max_abs_studentized`, `max_vif`, and the p-values `outlier_pvalue`
    (Bonferroni), `variance_pvalue` (`breusch_pagan`, which heavy tails also set off), `tukey_pvalue` and
    `normality_pvalue` (`shapiro_wilk`, or `anderson_darling` past 5,000 cases). A maximum is over the entries that are
    defined; with none it is NaN, and the case is -1. Under `jit` and in an engine, a statistic that reads only some of
    the keys pays only for those.

    >>> print(rx.summarize(savings)["max_cooks_case"])
    48
    """
    goodness, t = goodness_of_fit(fit), cases.largest_studentized(fit)
    return {
        "status": fit.status,
        "nobs": fit.nobs,
        "rank": fit.rank,
        "sigma": fit.sigma,
        "r_squared": fit.r_squared,
        "aic": goodness.aic,
        "bic": goodness.bic,
        "press": goodness.press,
        "max_leverage": largest(cases.leverage(fit)),
        "max_cooks_distance": cases.largest_cooks_distance(fit),
        "max_cooks_case": cases.most_influential(fit),
        "max_abs_studentized": t,
        "outlier_pvalue": cases.bonferroni(fit, jnp.exp(t_log_two_sided(t, fit.df_resid - 1))),
        "max_vif": largest(vif(fit)),
        "variance_pvalue": breusch_pagan(fit).pvalue,
        "tukey_pvalue": tukey_test(fit).pvalue,
        "normality_pvalue": normality_test(fit).pvalue,
    }
