"""Measures of the whole fit."""

import math

import jax.numpy as jnp

from residax.core.cases import variance
from residax.core.generalized import AnyFit, GLMFit, working
from residax.core.model import Fit, explained_squares
from residax.core.records import Record
from residax.core.shapes import AnyArray, Scalar
from residax.models.estimators import dispersion_df, glm_estimator, is_linear
from residax.models.responses import log_likelihood, problem_of
from residax.numerics.distributions import f_log_sf
from residax.numerics.guards import only, positive
from residax.runtime.kernel import kernel


class GoodnessOfFit(Record):
    """Measures of the whole fit.

    Attributes:
        r_squared, adj_r_squared: about the mean if the columns span a constant, and about zero if not.
        f_statistic, f_pvalue: the test against that mean, or zero, alone.
        log_likelihood, aic, bic: normal theory. As in R, sigma counts as a parameter.
        press: the sum of squared deleted residuals; NaN if a case has leverage 1.
    """

    r_squared: AnyArray
    adj_r_squared: AnyArray
    f_statistic: AnyArray
    f_pvalue: AnyArray
    log_likelihood: AnyArray
    aic: AnyArray
    bic: AnyArray
    press: AnyArray


@kernel()
def goodness_of_fit(fit: AnyFit) -> GoodnessOfFit:
    """R-squared, the overall F test, information criteria and PRESS. R: `summary`, `logLik`, `AIC` and `BIC`.

    For a GLM, R-squared is the share of the null deviance that is explained, and the F is the drop in deviance for each
    df over the dispersion, with a chi-square test if that is known. Theta and an estimated dispersion count as
    parameters. The quasi families have no likelihood, so their AIC and BIC are NaN. For Firth's fit, the F is
    from the penalised likelihood ratio, and the rest from the plain likelihood at its estimate.
    """
    if not is_linear(fit, "`goodness_of_fit`"):
        return _goodness_of_glm(fit)
    n, df_model = positive(fit.nobs).astype(fit.y.dtype), fit.rank - fit.has_intercept
    inflation = (n - fit.has_intercept) / positive(fit.df_resid)
    explained = explained_squares(fit, fit._span, fit._effects, fit._constant, fit.has_intercept, fit._pearson)
    f = only((df_model > 0) & (fit._sse > 0), explained / positive(df_model) / variance(fit))
    log_weights = jnp.sum(jnp.log(jnp.where(fit.mask, fit.weights, 1)))
    deviance = only(fit._sse > 0, n * (math.log(2 * math.pi) + 1 + jnp.log(positive(fit._sse) / n)) - log_weights)
    return GoodnessOfFit(
        r_squared=fit.r_squared,
        adj_r_squared=only(fit.df_resid > 0, 1 - (1 - fit.r_squared) * inflation),
        f_statistic=f,
        f_pvalue=jnp.exp(f_log_sf(f, df_model, fit.df_resid)),
        log_likelihood=-deviance / 2,
        aic=deviance + 2 * (fit.rank + 1),
        bic=deviance + jnp.log(n) * (fit.rank + 1),
        press=_press(fit),
    )


def _press(fit: Fit) -> Scalar:
    return only((fit.nobs > 0) & (fit._totals.least_slack > 0), fit._totals.press)


def _goodness_of_glm(fit: GLMFit) -> GoodnessOfFit:
    n, df_model, last = positive(fit.nobs).astype(fit.y.dtype), fit.rank - fit.has_intercept, working(fit)
    known, deviance, null = fit.null_deviance > 0, jnp.nan_to_num(fit.deviance), positive(fit.null_deviance)
    drop = jnp.where(df_model > 0, jnp.maximum(null - deviance, 0), 0)
    problem = problem_of(fit)
    ratio = glm_estimator(fit).ratio(drop, problem.null(fit.has_intercept), problem, fit.linear_predictor)
    f = jnp.where(ratio > 0, ratio, 0) / positive(df_model) / positive(fit.dispersion)
    f = only(known & (df_model > 0) & (fit.dispersion > 0) & ~jnp.isnan(ratio), f)
    likelihood, parameters = log_likelihood(fit), fit.rank + (fit.family not in ("binomial", "poisson"))
    adjusted = 1 - (1 - drop / null) * (n - fit.has_intercept) / positive(fit.df_resid)
    return GoodnessOfFit(
        r_squared=only(known, drop / null),
        adj_r_squared=only(known & (fit.df_resid > 0), adjusted),
        f_statistic=f,
        f_pvalue=jnp.exp(f_log_sf(f, df_model, dispersion_df(fit))),
        log_likelihood=likelihood,
        aic=2 * parameters - 2 * likelihood,
        bic=jnp.log(n) * parameters - 2 * likelihood,
        press=_press(last),
    )
