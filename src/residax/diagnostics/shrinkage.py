"""Remedies for collinearity, on standardized predictors.

The predictors are the columns in use, less aliased ones. They are centred if the columns span a constant, and scaled
to unit length, so that their cross-products are correlations. The constant is never shrunk.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from residax.core.arguments import Numbers
from residax.core.extension import centred_effects, centred_if_possible, kept_columns, without_noise
from residax.core.kernel import kernel
from residax.core.model import Fit, beyond_constant, weighted
from residax.core.numerics import inverse_sqrt, norm, only, positive, sqrt, sum_squares, tolerances
from residax.core.records import Record
from residax.core.shapes import ColumnFlags, PerColumn, Scalar, Square
from residax.core.svd import right_singular


class _Components(NamedTuple):
    """The principal components of the standardized predictors, largest first."""

    variances: PerColumn  # eigenvalues of the correlation matrix
    loadings: Square
    coordinates: Square  # column k is component k at unit length, in the fit's basis
    effects: PerColumn  # the response along each
    present: ColumnFlags
    varies: ColumnFlags  # of the columns of the design


def _components(fit: Fit) -> _Components:
    deviations = weighted(fit, centred_if_possible(fit, kept_columns(fit)))
    varies = norm(deviations) > tolerances(fit.y).alias * fit._span.norms
    R = fit._span.basis @ jnp.where(varies, deviations / positive(norm(deviations)), 0)
    variances, V = right_singular(R)
    present = jnp.arange(len(varies)) < fit.rank - fit.has_intercept
    coordinates = jnp.where(present, R @ V * inverse_sqrt(variances), 0)
    effects = centred_effects(fit) @ coordinates
    return _Components(
        jnp.where(present, variances, 0), jnp.where(present, V, 0), coordinates, effects, present, varies
    )


def _coefficients(fit: Fit, components: _Components, retained: Array) -> Array:
    """On the original scale, for each row of shares retained of each component."""
    mean = fit._effects - beyond_constant(fit._effects, fit._constant, fit.has_intercept)
    effects = mean + (retained * components.effects) @ components.coordinates.T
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

    penalties: Array
    coef: Array
    standardized_coef: Array
    vif: Array
    df: Array
    press: Array


@kernel(penalties=Numbers("m"))
def ridge_trace(fit: Fit, penalties: Float[Array, " m"] | None = None) -> RidgeTrace:
    """Ridge estimates along `penalties`: by default 0, then 41 steps from 1e-4 to 1 on a log scale.

    A negative penalty gives NaN. R: `MASS::lm.ridge`, whose lambda is n times our penalty.

    >>> rx.ridge_trace(savings, [0, 0.1]).vif.round(1)
    array([[nan, 5.9, 6.6, 2.9, 1.1],
           [nan, 1.7, 1.7, 1.5, 0.8]])
    """
    if penalties is None:
        penalties = jnp.append(0, jnp.logspace(-4, 0, 41)).astype(fit.y.dtype)
    parts, valid = _components(fit), (penalties >= 0) & (fit.nobs > 0)
    penalty = jnp.where(valid, penalties, 0)[:, None]
    inverse = jnp.where(parts.present, 1 / positive(parts.variances + penalty), 0)
    retained, scores = parts.variances * inverse, parts.coordinates.T @ fit._span.basis

    def press(lost: PerColumn) -> Scalar:
        slack = fit._slack + lost @ scores**2
        errors = (fit._pearson + (lost * parts.effects) @ scores) / positive(slack)
        return only(jnp.all(slack > 0), sum_squares(errors))

    total = sum_squares(parts.effects) + fit._sse
    standardized = (sqrt(parts.variances) * inverse * parts.effects) @ parts.loadings.T * inverse_sqrt(total)
    return RidgeTrace(
        penalties=penalties,
        coef=only(valid[:, None], _coefficients(fit, parts, retained)),
        standardized_coef=only(valid[:, None] & parts.varies & ~jnp.isnan(fit.r_squared), standardized),
        vif=only(valid[:, None] & parts.varies, (retained * inverse) @ parts.loadings.T**2),
        df=only(valid, retained.sum(1) + fit.has_intercept),
        press=only(valid, lax.map(press, penalty * inverse)),
    )


class PrincipalComponents(Record):
    """Regressions on the leading components. Entry k is for k + 1 of them; entries past the last are NaN.

    Attributes:
        coef: (p, p) a row of coefficients for each, on the original scale. The last is least squares.
        r_squared, sigma: (p) of each regression.
        eigenvalues: (p) of the correlation matrix, descending.
        loadings: (p, p) row k is component k over the standardized columns, with its largest entry positive.
    """

    coef: Array
    r_squared: Array
    sigma: Array
    eigenvalues: Array
    loadings: Array


@kernel()
def principal_components(fit: Fit) -> PrincipalComponents:
    """Principal-components regression on 1, 2, ... components of the standardized predictors."""
    parts, p = _components(fit), len(fit.coef)
    leading, present = jnp.tri(p, dtype=fit.y.dtype), parts.present
    explained, sse = leading @ parts.effects**2, fit._sse + without_noise(fit, (1 - leading) @ parts.effects**2)
    df = fit.nobs - fit.has_intercept - jnp.arange(1, p + 1)
    loadings = parts.loadings.T
    # The small tilt settles the tie between two loadings of equal size, which two predictors always give.
    largest = jnp.argmax(jnp.abs(loadings) * (1 - 1e-4 * jnp.arange(p, dtype=loadings.dtype)), axis=1)
    signs = jnp.sign(loadings[jnp.arange(p), largest])
    return PrincipalComponents(
        coef=only(present[:, None], _coefficients(fit, parts, leading)),
        r_squared=only(present & ~jnp.isnan(fit.r_squared), explained / positive(explained + sse)),
        sigma=only(present & (df > 0), sqrt(sse / positive(df))),
        eigenvalues=only(present, parts.variances),
        loadings=only(present[:, None] & parts.varies, loadings * signs[:, None]),
    )
