"""One row of numbers for each model."""

import jax.numpy as jnp

from residax.core.extension import centred_fitted
from residax.core.generalized import AnyFit, working
from residax.core.shapes import AnyArray
from residax.diagnostics import cases
from residax.diagnostics.collinearity import vif
from residax.diagnostics.curvature import nonadditivity
from residax.diagnostics.generalized import OVERDISPERSIBLE, dispersion_test, link_test
from residax.diagnostics.goodness import goodness_of_fit
from residax.diagnostics.normality import normality_test
from residax.diagnostics.variance import against_one
from residax.models.estimators import dispersion_df, is_linear
from residax.models.families import Family
from residax.numerics.distributions import t_log_two_sided
from residax.numerics.guards import largest, only, unit_range
from residax.runtime.kernel import kernel


@kernel()
def summarize(fit: AnyFit) -> dict[str, AnyArray]:
    """A dict of scalars for each model, and the engines' default statistic. A data frame accepts a batch of them.

    The keys are `status`, `nobs`, `rank`, `sigma`, `r_squared`, `aic`, `bic`, `press`, `max_leverage`,
    `max_cooks_distance`, `max_cooks_case`, `max_abs_studentized`, `max_vif`, and the p-values `outlier_pvalue`
    (Bonferroni), `variance_pvalue` (`breusch_pagan`, which heavy tails also set off), `tukey_pvalue` and
    `normality_pvalue` (`shapiro_wilk`, or `anderson_darling` past 5,000 cases). A maximum is over the entries that are
    defined; with none it is NaN, and the case is -1. Under `jit` and in an engine, a statistic that reads only some of
    the keys pays only for those.

    A GLM has `deviance`, `dispersion`, `theta`, `dispersion_pvalue` and `link_pvalue` in place of `sigma`, `press`
    and the last three p-values. `dispersion_pvalue` is NaN where `dispersion_test` does not apply.

    >>> print(rx.summarize(savings)["max_cooks_case"])
    48
    """
    goodness, last = goodness_of_fit(fit), working(fit)
    if not is_linear(fit, "`summarize`"):
        t, testable = largest(jnp.abs(cases.studentized_residuals(fit))), Family.of(fit).kind in OVERDISPERSIBLE
        scale, press = {"deviance": fit.deviance, "dispersion": fit.dispersion, "theta": fit.theta}, {}
        tests = {
            "dispersion_pvalue": dispersion_test(fit).pvalue if testable else jnp.full_like(t, jnp.nan),
            "link_pvalue": link_test(fit).pvalue,
        }
    else:
        t, scale, press = cases.largest_studentized(fit), {"sigma": fit.sigma}, {"press": goodness.press}
        fitted = unit_range(centred_fitted(fit))
        tests = {
            "variance_pvalue": against_one(fit, fitted).pvalue,
            "tukey_pvalue": nonadditivity(fit, fitted).pvalue,
            "normality_pvalue": normality_test(fit).pvalue,
        }
    return {
        "status": fit.status,
        "nobs": fit.nobs,
        "rank": fit.rank,
        **scale,
        "r_squared": goodness.r_squared,
        "aic": goodness.aic,
        "bic": goodness.bic,
        **press,
        "max_leverage": only(last.nobs > 0, last._totals.most_leverage),
        "max_cooks_distance": cases.largest_cooks_distance(last),
        "max_cooks_case": cases.most_influential(last),
        "max_abs_studentized": t,
        "outlier_pvalue": cases.bonferroni(fit, jnp.exp(t_log_two_sided(t, dispersion_df(fit) - 1))),
        "max_vif": largest(vif(last)),
        **tests,
    }
