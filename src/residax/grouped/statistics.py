"""What is computed for each model of a long table, in the form whose trace is kept."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from residax.core.cases import resting_on_a_case
from residax.core.generalized import working
from residax.diagnostics.cases import Influence, dfbetas, influence, pearson_residuals
from residax.diagnostics.curvature import tukey_test
from residax.diagnostics.cutoffs import flag
from residax.diagnostics.summary import summarize
from residax.diagnostics.variance import breusch_pagan
from residax.engines.runs import Fitted, Statistic
from residax.inference.covariances import kind_of
from residax.models.estimators import dispersion_df, is_linear
from residax.numerics.distributions import chi2_log_sf, t_log_two_sided
from residax.numerics.guards import only, positive
from residax.runtime.running.programs import Bound, once

COEFFICIENTS = "coef", "stderr", "statistic", "pvalue", "lower", "upper"
TESTS = "outlier", "tukey", "link", "dispersion", "variance"  # in the order of a report's questions
PER_COLUMN = "dfbeta", "dfbetas"
CASES = "fitted", "residuals", *(name for name in Influence.__annotations__ if name not in PER_COLUMN), "flagged"

_SHARED = "status nobs rank {} r_squared aic bic {} max_leverage max_cooks_distance max_cooks_case max_abs_studentized"
_OF_SQUARES = "sigma", "press", "variance_pvalue tukey_pvalue normality_pvalue"
_OF_A_GLM = "deviance dispersion theta", "", "dispersion_pvalue link_pvalue"


def summary_keys(linear: bool) -> list[str]:
    """Those of `summarize`, which are needed before anything is traced."""
    return f"{_SHARED} outlier_pvalue max_vif {{}}".format(*(_OF_SQUARES if linear else _OF_A_GLM)).split()


def kept(function: Callable[..., Any], *static: Any) -> Statistic:
    return functools.partial(once, Bound(function, static), None)


def summary(_: None, fitted: Fitted) -> dict[str, Array]:
    return summarize(fitted[0])


def checks(_: None, fitted: Fitted) -> dict[str, Array]:
    """For the overview. It reads far into the tails, where `summarize`'s forms of some tests are too liberal."""
    fit, found = fitted[0], summarize(fitted[0])
    if is_linear(fit, "An overview"):
        found["tukey_pvalue"] = jnp.exp(t_log_two_sided(tukey_test(fit).statistic, fit.df_resid - 1))
        found["variance_pvalue"] = breusch_pagan(fit, studentize=True).pvalue
    else:
        by_pearson = chi2_log_sf(jnp.nansum(pearson_residuals(fit) ** 2), fit.df_resid)
        found["dispersion_pvalue"] = jnp.maximum(found["dispersion_pvalue"], jnp.exp(by_pearson))
    tests = {name: found[f"{name}_pvalue"] for name in TESTS if f"{name}_pvalue" in found}
    return tests | {name: found[name] for name in ("status", "nobs", "rank", "max_cooks_distance", "max_cooks_case")}


def coefficients(_: None, fitted: Fitted, covariance: str | None) -> dict[str, Array]:
    """With no times, the rows in use follow each other. Each model has the lags that a report of it would have."""
    fit, extra = fitted
    stderr, df = fit.stderr, dispersion_df(fit)
    if covariance:
        kind = kind_of(covariance)
        times = extra.get("times", jnp.cumsum(fit.mask, dtype=jnp.int32)) if kind.takes == "lags" else None
        errors = kind(covariance, times=times).of(fit)
        stderr, df = errors.stderr, errors.df
    coef, stderr = (only(fit.estimable, values) for values in (fit.coef, stderr))
    t = only(stderr > 0, coef / positive(stderr))
    tests = {"coef": coef, "stderr": stderr, "statistic": t, "pvalue": jnp.exp(t_log_two_sided(t, df))}
    return tests | {"df": df, "dropped": fit.aliased | (fit.nobs == 0)}


def cases(_: None, fitted: Fitted) -> dict[str, Array]:
    fit = fitted[0]
    return {"fitted": fit.fitted, "residuals": fit.residuals, "flagged": flag(fit).any} | vars(influence(fit))


def rests_on_a_case(_: None, fitted: Fitted) -> Array:
    """The coefficients that one deletion would move by more than a standard error, or leave without an estimate."""
    return jnp.any(jnp.abs(dfbetas(fitted[0])) > 1, axis=0) | resting_on_a_case(working(fitted[0]))
