"""Remedies for collinearity, on standardized predictors.

The predictors are the columns in use, less aliased ones. They are centred if the columns span a constant, and scaled
to unit length, so that their cross-products are correlations. The constant is never shrunk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from residax.core.extension import centred_effects, centred_if_possible, kept_columns, without_noise
from residax.core.model import Fit, beyond_constant, weighted
from residax.core.records import Record
from residax.core.shapes import AnyArray, ColumnFlags, PerColumn, Scalar, Square
from residax.diagnostics.collinearity import NEEDS_PREDICTORS
from residax.numerics.guards import inverse_sqrt, norm, only, positive, sqrt, sum_squares, tolerances
from residax.numerics.svd import right_singular, solve_shifted
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Numbers


class _Components(NamedTuple):
    """The principal components of the standardized predictors, largest first."""

    variances: PerColumn  # eigenvalues of the correlation matrix
    loadings: Square
    coordinates: Square  # column k is component k, in the fit's basis
    present: ColumnFlags
    varies: ColumnFlags  # of the columns of the design


def _components(fit: Fit) -> _Components:
    deviations = weighted(fit, centred_if_possible(fit, kept_columns(fit)))
    varies = norm(deviations) > tolerances(fit.y).alias * fit._span.norms
    R = fit._span.basis @ jnp.where(varies, deviations / positive(norm(deviations)), 0)
    variances, V = right_singular(R)
    present = jnp.arange(len(varies)) < fit.rank - fit.has_intercept
    V = jnp.where(present, V, 0)
    return _Components(jnp.where(present, variances, 0), V, R @ V, present, varies)


def _gram(components: _Components) -> Square:
    """The components' cross-products, with 1 on the diagonal for one that is absent."""
    return components.coordinates.T @ components.coordinates + jnp.diag(~components.present)


def _coefficients(fit: Fit, components: _Components, slopes: Array) -> Array:
    """On the original scale, for each row of slopes on the components."""
    mean = fit._effects - beyond_constant(fit._effects, fit._constant, fit.has_intercept)
    effects = mean + slopes @ components.coordinates.T
    return only(fit._span.kept, effects @ fit._span.inverse.T)


class RidgeTrace(Record):
    """Ridge regression along m penalties.

    Attributes:
        penalties: (m) each is added to the diagonal of the correlation matrix.
        coef: (m, p) on the original scale.
        standardized_coef: (m, p) times each predictor's SD over the response's, for the plot; NaN for the constant.
        vif: (m, p) NaN for the constant.
        df: (m) the trace of the hat matrix, with the constant.
        press: (m) the sum of squared leave-one-out errors, with the standardization held fixed.
    """

    penalties: AnyArray
    coef: AnyArray
    standardized_coef: AnyArray
    vif: AnyArray
    df: AnyArray
    press: AnyArray


@kernel(
    NEEDS_PREDICTORS,
    penalties=Numbers("m"),
)
def ridge_trace(fit: Fit, penalties: Float[AnyArray, " m"] | None = None) -> RidgeTrace:
    """Ridge estimates along `penalties`: by default 0, then 41 steps from 1e-4 to 1 on a log scale.

    A negative penalty gives NaN. R: `MASS::lm.ridge`, whose lambda is n times our penalty.

    >>> rx.ridge_trace(savings, [0, 0.1]).vif.round(1)
    array([[nan, 5.9, 6.6, 2.9, 1.1],
           [nan, 1.7, 1.7, 1.5, 0.8]])
    """
    if penalties is None:
        penalties = jnp.append(0, jnp.logspace(-4, 0, 41)).astype(fit.y.dtype)
    parts, valid = _components(fit), (penalties >= 0) & (fit.nobs > 0)
    penalty, gram, A = jnp.where(valid, penalties, 0), _gram(parts), parts.coordinates

    def solve(right: Array) -> Array:
        return jax.vmap(solve_shifted, (None, 0, None))(gram, penalty, right)

    effects, scores = centred_effects(fit), A.T @ fit._span.basis
    slopes, unshrunk = solve((effects @ A)[:, None])[..., 0], solve_shifted(gram, jnp.zeros_like(fit._sse), scores)

    def press(ridge: tuple[Scalar, PerColumn]) -> Scalar:
        penalty, slopes = ridge
        slack = fit._slack + penalty * jnp.sum(unshrunk * solve_shifted(gram, penalty, scores), axis=0)
        errors = (fit._pearson + penalty * slopes @ unshrunk) / positive(slack)
        return only(jnp.all(slack > 0), sum_squares(errors))

    standardized = slopes @ parts.loadings.T * inverse_sqrt(sum_squares(effects) + fit._sse)
    return RidgeTrace(
        penalties=penalties,
        coef=only(valid[:, None], _coefficients(fit, parts, slopes)),
        standardized_coef=only(valid[:, None] & parts.varies & ~jnp.isnan(fit.r_squared), standardized),
        vif=only(valid[:, None] & parts.varies, sum_squares(A @ solve(parts.loadings.T), 1)),
        df=only(valid, jnp.trace(solve(A.T @ A), axis1=1, axis2=2) + fit.has_intercept),
        press=only(valid, lax.map(press, (penalty, slopes))),
    )


class PrincipalComponents(Record):
    """Regressions on the leading components. Entry k is for k + 1 of them; entries past the last are NaN.

    Attributes:
        coef: (p, p) a row of coefficients for each, on the original scale. The last is least squares.
        r_squared, sigma: (p) of each regression.
        eigenvalues: (p) of the correlation matrix, descending.
        loadings: (p, p) row k is component k over the standardized columns, with its largest entry positive.
    """

    coef: AnyArray
    r_squared: AnyArray
    sigma: AnyArray
    eigenvalues: AnyArray
    loadings: AnyArray


@kernel(NEEDS_PREDICTORS)
def principal_components(fit: Fit) -> PrincipalComponents:
    """Principal-components regression on 1, 2, ... components of the standardized predictors."""
    parts, p = _components(fit), len(fit.coef)
    leading, present = jnp.tri(p, dtype=fit.y.dtype), parts.present
    products = centred_effects(fit) @ parts.coordinates
    slopes = solve_shifted(_gram(parts), jnp.zeros_like(fit._sse), products[:, None])[:, 0]
    explained, sse = leading @ (slopes * products), fit._sse + without_noise(fit, (1 - leading) @ (slopes * products))
    df = fit.nobs - fit.has_intercept - jnp.arange(1, p + 1)
    loadings = parts.loadings.T
    # The small tilt settles the tie between two loadings of equal size, which two predictors always give.
    largest = jnp.argmax(jnp.abs(loadings) * (1 - 1e-4 * jnp.arange(p, dtype=loadings.dtype)), axis=1)
    signs = jnp.sign(loadings[jnp.arange(p), largest])
    return PrincipalComponents(
        coef=only(present[:, None], _coefficients(fit, parts, leading * slopes)),
        r_squared=only(present & ~jnp.isnan(fit.r_squared), explained / positive(explained + sse)),
        sigma=only(present & (df > 0), sqrt(sse / positive(df))),
        eigenvalues=only(present, parts.variances),
        loadings=only(present[:, None] & parts.varies, loadings * signs[:, None]),
    )
