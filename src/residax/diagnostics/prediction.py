"""The response at new values of the predictors."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from residax.core.extension import resolution
from residax.core.model import Fit, used, weighted
from residax.core.records import Record
from residax.core.shapes import Scalar
from residax.diagnostics.cases import variance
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


@kernel(X_new=Numbers("m p"), level=Share())
def predict(fit: Fit, X_new: Float[Array, "m p"], level: Scalar | float = 0.95) -> Prediction:
    """Predictions and their intervals at the rows of `X_new` (m, p), which has the columns of the design.

    R: `predict(interval = "confidence")` and `"prediction"`.

    >>> new = rx.predict(savings, [[1, 35, 2, 1000, 4], [1, 25, 1, 1000, 4]])
    >>> print(new.mean.round(1), new.extrapolates)
    [10.3 16.6] [False False]
    """
    span, columns = fit._span, fit._span.kept | fit.aliased
    complete = jnp.all(jnp.isfinite(X_new) | ~columns, axis=1) & (fit.nobs > 0)
    X_new, X = jnp.where(complete[:, None] & columns, X_new, 0), used(fit, jnp.where(columns, fit.X, 0))
    coordinates = X_new @ span.inverse
    reach = norm(coordinates, 1)

    # A dropped column has no coefficient, so the mean is known only where it still follows from the others.
    implied = coordinates @ (span.basis @ weighted(fit, X))
    slack = tolerances(reach).eps ** 0.25 * resolution(fit) ** 0.5 * reach[:, None] * span.norms
    known = complete & ~jnp.any(fit.aliased & (jnp.abs(X_new - implied) > slack), axis=1)
    outside = reach > jnp.max(norm(X @ span.inverse, 1)) * (1 + 16 * resolution(fit))

    mean, sigma = coordinates @ fit._effects, sqrt(variance(fit))
    t, scaled = positive(t_critical(1 - jnp.asarray(level), fit.df_resid)), known & (fit._sse > 0)
    margins = t * sigma * reach, t * sigma * sqrt(1 + reach**2)
    lower, upper, low, high = (only(scaled, mean + side * margin) for margin in margins for side in (-1, 1))
    stderr = only(known & ~jnp.isnan(fit.sigma), jnp.where(scaled, sigma * reach, 0))
    return Prediction(only(known, mean), stderr, lower, upper, low, high, complete & (outside | ~known))
