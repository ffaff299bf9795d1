"""Leverage, residuals, and the effect of deleting each case.

With weights, everything is defined on rows times sqrt(w): e is the Pearson residual, h the leverage, s is sigma,
and (i) means without case i. A statistic is NaN in rows not in use. Those scaled by s are NaN in a perfect fit,
those divided by 1 - h are NaN at leverage 1, and those that need s(i) are NaN with fewer than rank + 2 cases.

For a GLM they come from its last weighted fit, with s^2 the dispersion, and d is the deviance residual. A deletion is
then one Newton step and not a refit. For exact refits, give `screen` a stack of masks.

Reference: Belsley, Kuh and Welsch (1980), Regression Diagnostics.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from residax.core.cases import deletable, predictable, prediction_errors, pulls, scalable, variance
from residax.core.generalized import AnyFit, absorbed_factors, working
from residax.core.model import Fit, used
from residax.core.records import Record
from residax.core.shapes import AnyArray, AnyDesign, AnyPerCase, AnyScalar, PerCase, Scalar
from residax.models.estimators import Needs, dispersion_df, estimator_of
from residax.numerics.distributions import t_critical, t_log_two_sided
from residax.numerics.guards import argmax, first, integer_power, inverse_sqrt, norm, only, positive, sqrt
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Numbers, Share


def _deleted_variance(fit: Fit) -> PerCase:
    # Deleting a case of leverage 1 takes a column with it, and so no degree of freedom.
    df = fit.df_resid.astype(fit._sse.dtype)
    return fit._deleted_sse * jnp.where(fit._slack > 0, 1 / positive(df - 1), 1 / positive(df))


def _over_deleted_sigma(fit: Fit, values: PerCase) -> PerCase:
    """values / s(i): infinite if the other cases fit exactly."""
    deleted = _deleted_variance(fit)
    exact = jnp.where(values > 0, jnp.inf, -jnp.inf)
    return jnp.where(deleted > 0, values * inverse_sqrt(deleted), exact)


@kernel()
def leverage(fit: AnyFit) -> AnyPerCase:
    """h, the diagonal of the hat matrix: how far a case is from the others in its predictors. R: `hatvalues`.

    >>> rx.leverage(rx.fit(rx.add_intercept([0, 1, 2, 9]), [1, 3, 2, 5])).round(2)
    array([0.43, 0.33, 0.27, 0.97])
    """
    fit = working(fit)
    return only(fit.mask, fit._leverage)


def _as_response(fit: AnyFit, values: PerCase) -> PerCase:
    return estimator_of(fit).family.as_response(values)


@kernel()
def pearson_residuals(fit: AnyFit) -> AnyPerCase:
    """e = sqrt(w) (y - fitted), in a GLM over the root of the variance function. R: `residuals(type = "pearson")`."""
    return estimator_of(fit).pearson_residuals(fit)


@kernel()
def semistudentized_residuals(fit: AnyFit) -> AnyPerCase:
    """e / s."""
    last, e = working(fit), estimator_of(fit).pearson_residuals(fit)
    return only(last.mask & (last._sse > 0), used(last, e) * inverse_sqrt(variance(last)))


@kernel()
def standardized_residuals(fit: AnyFit) -> AnyPerCase:
    """r = e / (s sqrt(1 - h)), also called internally studentized. A GLM has d in place of e. R: `rstandard`."""
    last, e = working(fit), estimator_of(fit).deviance_residuals(fit)
    return only(scalable(last), e * inverse_sqrt(last._slack) * inverse_sqrt(variance(last)))


@kernel()
def studentized_residuals(fit: AnyFit) -> AnyPerCase:
    """t = e / (s(i) sqrt(1 - h)), which has a t distribution on n - p - 1 df. R: `rstudent`.

    It is infinite for a case whose deletion leaves an exact fit. In a GLM, (t s(i))^2 = d^2 + h e^2 / (1 - h), which is
    about the drop in deviance on deleting the case.
    """
    last, shift = working(fit), estimator_of(fit).deletion_residuals(fit)
    return only(deletable(last), _over_deleted_sigma(last, shift))


def largest_studentized(fit: Fit) -> Scalar:
    """The largest |t|, with one root and one division: the case that takes most from the SSE also leaves least."""
    taken, left = fit._totals.most_taken, fit._totals.least_left
    t = jnp.where(left > 0, sqrt(taken / positive(left) * (fit.df_resid - 1)), jnp.inf)
    return only((fit._sse > 0) & (fit.df_resid > 1), t)


@kernel()
def deleted_residuals(fit: AnyFit) -> AnyPerCase:
    """e / (1 - h): the error in predicting each case from the others. R: `rstandard(type = "predictive")`."""
    return only(predictable(working(fit)), _as_response(fit, prediction_errors(working(fit))))


@kernel()
def deleted_sigma(fit: AnyFit) -> AnyPerCase:
    """s(i): sigma of the fit without each case. R: `lm.influence()$sigma`."""
    fit = working(fit)
    return only(fit.mask & (fit._sse > 0) & (fit.df_resid > (fit._slack > 0)), sqrt(_deleted_variance(fit)))


@kernel()
def cooks_distance(fit: AnyFit) -> AnyPerCase:
    """r^2 h / (p (1 - h)): how far deleting a case moves all the fitted values. R: `cooks.distance`."""
    fit = working(fit)
    return only(predictable(fit), _in_cook_units(fit, _movement(fit)))


def largest_cooks_distance(fit: Fit) -> Scalar:
    """A case whose distance is undefined moves nothing, so it need not be picked out."""
    return _in_cook_units(fit, fit._totals.most_movement)


def most_influential(fit: Fit) -> Array:
    """The case that has it, or -1."""
    case = jnp.where(fit._totals.most_movement > 0, fit._totals.most_influential, first(predictable(fit)))
    return jnp.where((fit._sse > 0) & (fit.rank > 0), case, -1)


def _movement(fit: Fit) -> PerCase:
    """The summed squares by which deleting each case moves the fitted values."""
    return prediction_errors(fit) * (prediction_errors(fit) * fit._leverage)


def _in_cook_units(fit: Fit, movement: Array) -> Array:
    return only((fit._sse > 0) & (fit.rank > 0), movement * (1 / (positive(fit.rank) * variance(fit))))


@kernel()
def dffits(fit: AnyFit) -> AnyPerCase:
    """t sqrt(h / (1 - h)): how far deleting a case moves its own fitted value, in standard errors. R: `dffits`."""
    last = working(fit)
    shift = _as_response(fit, prediction_errors(last)) * sqrt(last._leverage)
    return only(deletable(last), _over_deleted_sigma(last, shift))


@kernel()
def covratio(fit: AnyFit) -> AnyPerCase:
    """(s(i) / s)^(2p) / (1 - h): the factor by which deletion changes the determinant of the covariance.

    R: `covratio`.
    """
    fit = working(fit)
    most = len(fit.coef) + sum(factor.size for factor in absorbed_factors(fit))
    ratio = integer_power(_deleted_variance(fit) * (1 / variance(fit)), fit.rank, most)
    return only(deletable(fit), ratio * (1 / positive(fit._slack)))


@kernel()
def dfbeta(fit: AnyFit) -> AnyDesign:
    """(n, p) b - b(i): what each case adds to each coefficient. R: `dfbeta`."""
    fit = working(fit)
    return only(predictable(fit)[:, None] & fit._span.kept, pulls(fit) * prediction_errors(fit)[:, None])


@kernel()
def dfbetas(fit: AnyFit) -> AnyDesign:
    """(n, p) DFBETA over the coefficient's standard error, with s(i) in place of s. R: `dfbetas`."""
    fit = working(fit)
    per_case = jnp.where(deletable(fit), _over_deleted_sigma(fit, prediction_errors(fit)), 0)
    per_column = 1 / positive(norm(fit._span.inverse, 1))
    return only(deletable(fit)[:, None] & fit._span.kept, pulls(fit) * per_column * per_case[:, None])


class Influence(Record):
    """Every case statistic, each named as the function that gives it alone."""

    leverage: AnyArray
    pearson_residuals: AnyArray
    semistudentized_residuals: AnyArray
    standardized_residuals: AnyArray
    studentized_residuals: AnyArray
    deleted_residuals: AnyArray
    deleted_sigma: AnyArray
    cooks_distance: AnyArray
    dffits: AnyArray
    covratio: AnyArray
    dfbeta: AnyArray
    dfbetas: AnyArray


@kernel()
def influence(fit: AnyFit) -> Influence:
    """Every case statistic at once. R: `influence.measures`.

    >>> int(rx.influence(savings).cooks_distance.argmax())
    48
    """
    return Influence(
        leverage(fit),
        pearson_residuals(fit),
        semistudentized_residuals(fit),
        standardized_residuals(fit),
        studentized_residuals(fit),
        deleted_residuals(fit),
        deleted_sigma(fit),
        cooks_distance(fit),
        dffits(fit),
        covratio(fit),
        dfbeta(fit),
        dfbetas(fit),
    )


@kernel()
def hat_matrix(fit: AnyFit) -> Float[AnyArray, "n n"]:
    """(n, n) the projection on the weighted design. It is the only n by n array in the library."""
    fit = working(fit)
    span, identity = fit._span, jnp.eye(len(fit.y), dtype=fit.y.dtype)
    H = jnp.where(identity > 0, fit._leverage, span.basis.T @ span.basis - jax.vmap(span.fixed.residuals)(identity))
    return only(fit.mask[:, None] & fit.mask, H)


@kernel(
    Needs(
        linear="`predict`, which marks extrapolations",
        columns="a new row needs its levels too. `report.predict` takes a frame that has them",
    ),
    X_new=Numbers("m p"),
)
def leverage_at(fit: Fit, X_new: Float[AnyArray, "m p"]) -> Float[AnyArray, " m"]:
    """(m) x' (X'WX)^-1 x for each new row: the leverage of a case of weight 1 at that point.

    A value above the largest `leverage` is an extrapolation, even if every predictor is within its range.
    Dropped columns are ignored. A row with NaN gives NaN.
    """
    return only(fit.rank > 0, fit._span.reach(X_new) ** 2)


class OutlierTest(Record):
    """The Bonferroni outlier test.

    Attributes:
        statistic, pvalue, pvalue_bonferroni: (n) the studentized residuals, their two-sided p-values, and n times
            those.
        critical_value: the absolute statistic above which a case is an outlier at level `alpha`.
        case: the most extreme case, or -1 if no statistic is defined.
    """

    statistic: AnyArray
    pvalue: AnyArray
    pvalue_bonferroni: AnyArray
    critical_value: AnyArray
    case: AnyArray


def bonferroni(fit: AnyFit, pvalue: Array) -> Array:
    return jnp.minimum(1, fit.nobs * pvalue)


def bonferroni_critical_value(fit: AnyFit, alpha: Scalar) -> Scalar:
    return t_critical(alpha / positive(fit.nobs), dispersion_df(fit) - 1)


@kernel(alpha=Share())
def outlier_test(fit: AnyFit, alpha: AnyScalar | float = 0.05) -> OutlierTest:
    """Test every case for a shift in its mean, allowing for there being n tests. R: `car::outlierTest`.

    If a GLM's dispersion is known, the statistics are taken as normal. For a 0/1 response it hardly ever rejects.

    >>> test = rx.outlier_test(savings)
    >>> print(test.case, test.pvalue_bonferroni[test.case].round(3))
    45 0.328
    """
    t = studentized_residuals(fit)
    pvalue = jnp.exp(t_log_two_sided(t, dispersion_df(fit) - 1))
    critical = bonferroni_critical_value(fit, jnp.asarray(alpha))
    return OutlierTest(t, pvalue, bonferroni(fit, pvalue), critical, argmax(jnp.abs(t)))
