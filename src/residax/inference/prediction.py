"""The response at new values of the predictors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from residax.core.absorbed import Absorbed, Factors, labelled
from residax.core.cases import variance
from residax.core.estimability import keeps_dependencies
from residax.core.extension import kept_columns, resolution
from residax.core.generalized import AnyFit, absorbed_factors, on_boundary, working
from residax.core.model import Fit, used, weighted
from residax.core.records import Record
from residax.core.shapes import AnyArray, AnyScalar, Scalar
from residax.inference.covariances import Errors
from residax.inference.sandwich import Covariance
from residax.models.estimators import Needs, dispersion_df, estimator_of
from residax.numerics.distributions import t_critical
from residax.numerics.guards import norm, only, positive, sqrt, tolerances
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Numbers, Share


class Prediction(Record):
    """For each of m new rows. A row with a missing value has NaN, and in a perfect fit so have the limits.

    Attributes:
        mean, stderr: the fitted value and its standard error.
        lower, upper: confidence limits for the mean.
        prediction_lower, prediction_upper: limits for one new response of weight 1.
        extrapolates: the row is further out than every case that was fitted, by leverage at weight 1, even if each of
            its values is within range. A row that breaks an exact dependency of the design is one such, and gets NaN.
    """

    mean: AnyArray
    stderr: AnyArray
    lower: AnyArray
    upper: AnyArray
    prediction_lower: AnyArray
    prediction_upper: AnyArray
    extrapolates: AnyArray


@kernel(
    Needs(columns="a new row needs its levels too. `report.predict` takes a frame that has them"),
    X_new=Numbers("m p", by_name=True),
    level=Share(),
    offset=Numbers("m"),
)
def predict(
    fit: AnyFit,
    X_new: Float[AnyArray, "m p"],
    level: AnyScalar | float = 0.95,
    *,
    offset: Float[AnyArray, " m"] | None = None,
) -> Prediction:
    """Predictions and their intervals at the rows of `X_new` (m, p), which has the columns of the design.

    If the fit and `X_new` both came as frames, their columns must have the same names in the same order, and a pandas
    `offset` must have the row labels of `X_new`.

    A GLM's limits are found on the scale of its link, and end at the edge of the mean's range. Only the Gaussian family
    has limits for a new response. `offset` (m) is added to the linear predictor; it is 0 by default, even if the fit
    had one. R: `predict(interval = "confidence")` and `"prediction"`, or `predict(type = "response")`.

    >>> new = rx.predict(savings, [[1, 35, 2, 1000, 4], [1, 25, 1, 1000, 4]])
    >>> print(new.mean.round(1), new.extrapolates)
    [10.3 16.6] [False False]
    """
    return _predict(fit, X_new, jnp.asarray(level), offset)


class _Codes(Numbers):
    def dtype(self, working: np.dtype) -> np.dtype | None:
        return np.dtype(np.int32)


@kernel(
    X_new=Numbers("m p"),
    level=Share(),
    offset=Numbers("m"),
    weights=Numbers("m"),
    at=_Codes("m factors"),
    df=Numbers(""),
    covariance=Errors(),
)
def under_errors(
    fit: AnyFit,
    X_new: Any,
    offset: Any,
    weights: Any,
    level: Any,
    covariance: Covariance,
    at: Any = None,
    df: Any = None,
) -> Prediction:
    """`predict` under any errors, for new responses that have these `weights`. `df` may replace that of the errors.

    `at` (m, factors) has the codes of absorbed levels. Those have no robust variance, so such errors give only means.
    """
    levels = tuple(factor.replace(codes=at[:, k]) for k, factor in enumerate(absorbed_factors(fit)))
    if not covariance.name:
        return _predict(fit, X_new, level, offset, levels, None, df, weights)
    last, table = working(fit), covariance.of(fit)
    # In the basis, where the variance of a remote row does not cancel.
    basic = covariance.of(fit, last._span.basis @ weighted(last, kept_columns(last)))
    coordinates = last._span.coordinates(jnp.nan_to_num(X_new))
    squares = jnp.sum(coordinates @ basic.products * coordinates, axis=1)
    known = ~jnp.any((X_new != 0) & last._span.kept & jnp.isnan(table.stderr), axis=1) & (squares > 0) & (not levels)
    errors, df = only(known, sqrt(squares)), basic.freedom.of(coordinates) if df is None else df
    return _predict(fit, X_new, level, offset, levels, errors, df, weights)


class _Shift(NamedTuple):
    """What absorbed effects do to new rows."""

    columns: Array  # their part of each column,
    response: Array  # and of the response
    leverage: Array
    known: Array


def _by_effects(fit: Fit, absorbed: Absorbed, X: Array, at: Factors) -> _Shift:
    """Any effects would be found again at a known level. They would not across two sets of levels that share no row."""
    probes, p = absorbed.probes(), X.shape[1]
    values = jnp.concatenate([X, fit.y[:, None], probes.at(absorbed.factors)], axis=1)
    parts = absorbed.effects(used(fit, values)).at(at)
    found_again = jnp.all(jnp.abs(parts[:, p + 1 :] - probes.at(at)) < tolerances(X).eps ** 0.4, axis=1)
    leverage = 1 / positive(absorbed.totals)[at[0].codes] + absorbed.reach_of_others(at)
    return _Shift(parts[:, :p], parts[:, p], leverage, found_again)


def _predict(
    fit: AnyFit,
    X_new: Array,
    level: Scalar,
    offset: Array | None,
    at: Factors = (),
    errors: Any = None,
    df: Any = None,
    weights: Any = 1.0,
) -> Prediction:
    """`errors` are the standard errors of the linear predictor. They and `df` are by default the classical ones."""
    estimator = estimator_of(fit)
    family, last, columns = estimator.family, estimator.predicting(fit), fit._columns
    offset = jnp.zeros_like(X_new[:, 0]) if offset is None else offset
    complete = jnp.all(jnp.isfinite(X_new) | ~columns, axis=1) & jnp.isfinite(offset) & ~jnp.isnan(fit.fitted).all()
    X_new, X = jnp.where(complete[:, None] & columns, X_new, 0), used(last, jnp.where(columns, fit.X, 0))
    span, known = last._span, complete
    if absorbed := span.absorbed:
        shift, complete = _by_effects(last, absorbed, X, at), complete & labelled(at)
        X_new, X, offset = X_new - shift.columns, absorbed.without(X), offset + shift.response
        reach, known = sqrt(span.reach(X_new) ** 2 + shift.leverage), complete & shift.known
        farthest = sqrt(jnp.max(last._leverage / positive(used(last, last.weights))))
    else:
        reach, farthest = span.reach(X_new), jnp.max(span.reach(X))

    # A dropped column has no coefficient, so the mean is known only where it still follows from the others.
    known &= keeps_dependencies(last, X_new, X, reach)
    outside = reach > farthest * (1 + 16 * resolution(last))

    eta, sigma = span.coordinates(X_new) @ last._effects + jnp.where(complete, offset, 0), sqrt(variance(last))
    valid, boundary = family.allows(eta), on_boundary(fit)
    for bound in family.bounds if family.reaches_bounds else ():  # rounding puts its cases on either side
        there = boundary & (jnp.abs(eta - bound.eta) <= tolerances(eta).eps ** 0.5 * reach * norm(last._effects))
        eta, valid = jnp.where(there, bound.eta, eta), valid | there
    known &= valid
    eta_stderr, df = sigma * reach if errors is None else errors, dispersion_df(fit) if df is None else df
    eta, t = family.or_harmless(known, eta), positive(t_critical(1 - level, df))
    mean, stderr = family.link.mean(eta), eta_stderr * jnp.abs(family.link.slope(eta))
    scaled, margin = (
        known & (last._sse > 0) & ~boundary & ~jnp.isnan(eta_stderr),
        t * sqrt(sigma**2 / positive(weights).astype(sigma.dtype) + stderr**2),
    )
    lower, upper = (only(scaled, limit) for limit in family.limits(eta, t * eta_stderr))
    low, high = (only(scaled & (family.kind == "gaussian") & (weights > 0), mean + side * margin) for side in (-1, 1))
    estimated = known & ~boundary & ~jnp.isnan(eta_stderr) & (family.knows_dispersion | ~jnp.isnan(last.sigma))
    stderr = only(estimated, jnp.where(scaled, stderr, 0))
    return Prediction(only(known, mean), stderr, lower, upper, low, high, complete & (outside | ~known))
