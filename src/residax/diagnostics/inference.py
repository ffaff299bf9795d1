"""Inference on the coefficients, and measures of the whole fit."""

import math

import jax.numpy as jnp
from jax import Array

from residax.core.model import Fit, beyond_constant
from residax.core.records import Record
from residax.core.shapes import Scalar
from residax.diagnostics.cases import prediction_errors, variance
from residax.numerics.distributions import f_log_sf, t_critical, t_log_two_sided
from residax.numerics.guards import only, positive, sum_squares
from residax.runtime.arguments import Share
from residax.runtime.kernel import kernel


class CoefficientTable(Record):
    """The t statistic, two-sided p-value and confidence limits of each coefficient."""

    statistic: Array
    pvalue: Array
    lower: Array
    upper: Array


@kernel(level=Share())
def coefficient_table(fit: Fit, level: Scalar | float = 0.95) -> CoefficientTable:
    """Classical t tests and intervals; NaN for a dropped column, and in a perfect fit. R: `summary` and `confint`.

    >>> rx.coefficient_table(savings).pvalue.round(3)
    array([0.   , 0.003, 0.126, 0.719, 0.042])
    """
    defined = fit.stderr > 0
    coef, stderr = jnp.where(defined, fit.coef, 0), positive(fit.stderr)
    margin = positive(t_critical(1 - jnp.asarray(level), fit.df_resid)) * stderr
    t = only(defined, coef / stderr)
    pvalue = jnp.exp(t_log_two_sided(t, fit.df_resid))
    return CoefficientTable(t, pvalue, only(defined, coef - margin), only(defined, coef + margin))


class GoodnessOfFit(Record):
    """Measures of the whole fit.

    Attributes:
        r_squared, adj_r_squared: about the mean if the columns span a constant, and about zero if not.
        f_statistic, f_pvalue: the test against that mean, or zero, alone.
        log_likelihood, aic, bic: normal theory. As in R, sigma counts as a parameter.
        press: the sum of squared deleted residuals; NaN if a case has leverage 1.
    """

    r_squared: Array
    adj_r_squared: Array
    f_statistic: Array
    f_pvalue: Array
    log_likelihood: Array
    aic: Array
    bic: Array
    press: Array


@kernel()
def goodness_of_fit(fit: Fit) -> GoodnessOfFit:
    """R-squared, the overall F test, information criteria and PRESS. R: `summary`, `logLik`, `AIC` and `BIC`."""
    n, df_model = positive(fit.nobs).astype(fit.y.dtype), fit.rank - fit.has_intercept
    inflation = (n - fit.has_intercept) / positive(fit.df_resid)
    explained = sum_squares(beyond_constant(fit._effects, fit._constant, fit.has_intercept))
    f = only((df_model > 0) & (fit._sse > 0), explained / positive(df_model) / variance(fit))
    log_weights = jnp.sum(jnp.log(jnp.where(fit.mask, fit.weights, 1)))
    deviance = only(fit._sse > 0, n * (math.log(2 * math.pi) + 1 + jnp.log(positive(fit._sse) / n)) - log_weights)
    predicted = (fit.nobs > 0) & (jnp.min(fit._slack) > 0)
    return GoodnessOfFit(
        r_squared=fit.r_squared,
        adj_r_squared=only(fit.df_resid > 0, 1 - (1 - fit.r_squared) * inflation),
        f_statistic=f,
        f_pvalue=jnp.exp(f_log_sf(f, df_model, fit.df_resid)),
        log_likelihood=-deviance / 2,
        aic=deviance + 2 * (fit.rank + 1),
        bic=deviance + jnp.log(n) * (fit.rank + 1),
        press=only(predicted, sum_squares(prediction_errors(fit))),
    )
