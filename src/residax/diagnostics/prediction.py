"""The response at new values of the predictors."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from residax.core.extension import resolution
from residax.core.fitting import data_of
from residax.core.generalized import AnyFit, GLMFit, dispersion_df, knows_dispersion, on_boundary
from residax.core.model import used, weighted
from residax.core.records import Record
from residax.core.shapes import Scalar
from residax.diagnostics.cases import variance
from residax.models.families import Family
from residax.models.generalized import predicting_fit
from residax.numerics.distributions import t_critical
from residax.numerics.guards import norm, only, positive, sqrt, tolerances
from residax.runtime.arguments import Numbers, Share
from residax.runtime.kernel import kernel


class Prediction(Record):
    """For each of m new rows. A row with a gap has NaN, and in a perfect fit so have the limits.

    Attributes:
        mean, stderr: the fitted value and its standard error.
        lower, upper: confidence limits for the mean.
        prediction_lower, prediction_upper: limits for one new response of weight 1.
        extrapolates: the row is further out than every case that was fitted, by leverage at weight 1, even if each of
            its values is within range. A row that breaks an exact dependency of the design is one such, and gets NaN.
    """

    mean: Array
    stderr: Array
    lower: Array
    upper: Array
    prediction_lower: Array
    prediction_upper: Array
    extrapolates: Array


@kernel(X_new=Numbers("m p", by_name=True), level=Share(), offset=Numbers("m"))
def predict(
    fit: AnyFit, X_new: Float[Array, "m p"], level: Scalar | float = 0.95, *, offset: Float[Array, " m"] | None = None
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
    last, columns = predicting_fit(fit), data_of(fit).columns
    offset = jnp.zeros_like(X_new[:, 0]) if offset is None else offset
    complete = jnp.all(jnp.isfinite(X_new) | ~columns, axis=1) & jnp.isfinite(offset) & ~jnp.isnan(fit.fitted).all()
    X_new, X = jnp.where(complete[:, None] & columns, X_new, 0), used(last, jnp.where(columns, fit.X, 0))
    span, reach = last._span, last._span.reach(X_new)

    # A dropped column has no coefficient, so the mean is known only where it still follows from the others.
    slack = tolerances(reach).eps ** 0.25 * resolution(last) ** 0.5 * reach[:, None] * span.norms
    known = complete & ~jnp.any(jnp.abs(span.unexplained(X_new, weighted(last, X))) > slack, axis=1)
    outside = reach > jnp.max(span.reach(X)) * (1 + 16 * resolution(last))

    family = Family.of(fit) if isinstance(fit, GLMFit) else Family("gaussian", "identity")
    eta, sigma = span.coordinates(X_new) @ last._effects + jnp.where(complete, offset, 0), sqrt(variance(last))
    valid, boundary = family.allows(eta), on_boundary(fit)
    for bound in family.bounds if family.reaches_bounds else ():  # rounding puts its cases on either side
        there = boundary & (jnp.abs(eta - bound.eta) <= tolerances(eta).eps ** 0.5 * reach * norm(last._effects))
        eta, valid = jnp.where(there, bound.eta, eta), valid | there
    known &= valid
    eta, t = family.or_harmless(known, eta), positive(t_critical(1 - jnp.asarray(level), dispersion_df(fit)))
    mean, stderr = family.link.mean(eta), sigma * reach * jnp.abs(family.link.slope(eta))
    scaled, margin = known & (last._sse > 0) & ~boundary, t * sqrt(sigma**2 + stderr**2)
    lower, upper = (only(scaled, limit) for limit in family.limits(eta, t * sigma * reach))
    low, high = (only(scaled & (family.kind == "gaussian"), mean + side * margin) for side in (-1, 1))
    stderr = only(known & ~boundary & (knows_dispersion(fit) | ~jnp.isnan(last.sigma)), jnp.where(scaled, stderr, 0))
    return Prediction(only(known, mean), stderr, lower, upper, low, high, complete & (outside | ~known))
