"""Tests and intervals for each coefficient."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.generalized import AnyFit
from residax.core.records import Record
from residax.core.shapes import AnyArray, AnyScalar, Scalar
from residax.inference.covariances import Errors, errors_for
from residax.inference.sandwich import Covariance
from residax.models.estimators import dispersion_df
from residax.numerics.distributions import t_critical, t_log_two_sided
from residax.numerics.guards import only, positive
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Share
from residax.runtime.reading.reports import Analysis, fit_of


class CoefficientTable(Record):
    """(p) each: the t `statistic`, its two-sided `pvalue`, the confidence limits, and what they were computed from."""

    statistic: AnyArray
    pvalue: AnyArray
    lower: AnyArray
    upper: AnyArray
    coef: AnyArray
    stderr: AnyArray
    df: AnyArray

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        """Format 1 had only the first four fields. They do not decide `df`, nor `stderr` if `coef` is 0."""
        if version > 1:
            return fields
        coef = (fields["lower"] + fields["upper"]) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            return fields | {"coef": coef, "stderr": coef / fields["statistic"], "df": None}


def coefficient_table(
    fit: AnyFit | Analysis,
    level: AnyScalar | float = 0.95,
    *,
    covariance: str | None = None,
    groups: Any = None,
    lags: int | None = None,
) -> CoefficientTable:
    """t tests and intervals; NaN for a dropped column, and in a perfect fit. R: `summary`, `confint` and `coeftest`.

    They are the classical ones, unless `covariance` names a kind of `robust_covariance`, with its `groups` or `lags`.
    With G groups the t has G - 1 degrees of freedom, and otherwise the residuals'. Groups that the model fits exactly
    do not count, and of two-way clusters the smaller number does. With no groups, if a GLM's dispersion is known
    they are infinite, so that the tests are normal. "CR2" gives each coefficient its own, by Satterthwaite's
    approximation (R: `clubSandwich::coef_test`). A GLM's intervals are Wald's, as in R's `confint.default`.

    >>> rx.coefficient_table(savings).pvalue.round(3)
    array([0.   , 0.003, 0.126, 0.719, 0.042])
    >>> rx.coefficient_table(savings, covariance="HC3").pvalue.round(3)
    array([0.001, 0.006, 0.182, 0.584, 0.117])
    """
    return table_under(fit_of(fit), level, errors_for(fit, covariance, groups, lags))


@kernel(level=Share(), covariance=Errors())
def table_under(fit: AnyFit, level: Scalar | float, covariance: Covariance) -> CoefficientTable:
    stderr, df = fit.stderr, dispersion_df(fit)
    if covariance.name:  # the classical errors are at hand
        errors = covariance.of(fit)
        stderr, df = errors.stderr, errors.df
    return t_table(fit.coef, stderr, df, jnp.asarray(level))


def t_table(estimates: Array, stderr: Array, df: Array, level: Scalar) -> CoefficientTable:
    known = stderr > 0
    coef, margin = jnp.where(known, estimates, 0), positive(t_critical(1 - level, df)) * positive(stderr)
    t, lower, upper = (only(known, value) for value in (coef / positive(stderr), coef - margin, coef + margin))
    return CoefficientTable(t, jnp.exp(t_log_two_sided(t, df)), lower, upper, estimates, stderr, jnp.full(len(t), df))
