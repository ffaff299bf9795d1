"""Add columns to a fit that we already have. Most tests of a model are this, with different columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from residax.core.model import Fit, beyond_constant, centred, root_weights, used, weighted
from residax.core.shapes import Count, Flag, PerCase, PerColumn, Scalar
from residax.core.span import Span, orthonormalize
from residax.numerics.guards import count, nonzero, positive, sqrt, sum_squares, tolerances, unit_range


class Extension(NamedTuple):
    """What some new columns add to a fit."""

    effects: Float[Array, " k"]  # the residuals in an orthonormal basis of what is new, column by column
    rank: Count  # the number of columns that are new
    sse: Scalar  # of the larger model
    df_resid: Count
    defined: Flag  # something is new, and the smaller model left something to explain
    basis: Float[Array, "k n"]

    @property
    def explained(self) -> Scalar:
        return sum_squares(self.effects)


def resolution(fit: Fit) -> Scalar:
    """The share of a vector that rounding can put outside the fit's span."""
    tol = tolerances(fit.y)
    return jnp.maximum(tol.alias, tol.noise * fit._span.condition)


def extend(fit: Fit, columns: Float[Array, "n k"]) -> Extension:
    """Add `columns`, which are on the weighted scale. Those that depend on the design or each other are dropped."""
    columns = unit_range(jnp.where(jnp.isfinite(columns).all(), columns, 0))
    if columns.shape[1] == 1:
        return extend_by_one(fit, columns[:, 0])
    floor = resolution(fit) * sqrt(sum_squares(columns))
    span = orthonormalize(jax.vmap(lambda column: fit._span.regress(column).residuals, 1, 1)(columns), floor)
    effects = span.basis @ fit._pearson
    return _extension(fit, effects, count(span.kept), sum_squares(fit._pearson - effects @ span.basis), span.basis)


def _extension(fit: Fit, effects: Array, rank: Count, sse: Scalar, basis: Array) -> Extension:
    return Extension(effects, rank, without_noise(fit, sse), fit.df_resid - rank, (rank > 0) & (fit._sse > 0), basis)


def extend_by_one(fit: Fit, column: PerCase) -> Extension:
    """For a column within [-1, 1]. There is nothing to factorise.

    A first projection leaves rounding error in the span. Taking its square off the sums spares a pass.
    """
    floor = resolution(fit) * sqrt(sum_squares(column))
    if fit._span.absorbed:
        rough = new = fit._span.regress(column).residuals
        error = jnp.zeros_like(floor)
    else:
        rough = fit._span.regress(column, refine=False).residuals
        inside, _, new = fit._span.regress(rough, refine=False)
        error = sum_squares(inside)
    length = sqrt(sum_squares(rough) - error)
    scale = jnp.where(length > floor, 1 / positive(length), 0)
    effect = jnp.sum(rough * fit._pearson) * scale
    sse = sum_squares(fit._pearson - effect * scale * rough) - (effect * scale) ** 2 * error
    return _extension(fit, effect[None], count(length > floor), sse, (new * scale)[None])


def without_noise(fit: Fit, sse: Array) -> Array:
    """A sum of squares that came from this fit's response, or 0 if it is only rounding error."""
    return jnp.where(sqrt(sse) > tolerances(sse).noise * size_of_response(fit), sse, 0)


def size_of_response(fit: Fit) -> Scalar:
    """What the rounding error of the residuals is relative to."""
    return fit._span.size_of_terms(fit._effects, weighted(fit, fit.y)) + sqrt(fit._sse)


def centred_if_possible(fit: Fit, values: Array) -> Array:
    """Centred if the constant is in the span. If it is not, centring would change the model."""
    return jnp.where(fit.has_intercept, centred(fit, values), used(fit, values))


def centred_effects(fit: Fit) -> PerColumn:
    """The fitted values in the basis, centred if possible. Zero if what is left is only rounding error."""
    effects = beyond_constant(fit._effects, fit._constant, fit.has_intercept)
    return jnp.where((fit.rank > fit.has_intercept) & (without_noise(fit, sum_squares(effects)) > 0), effects, 0)


def centred_fitted(fit: Fit) -> PerCase:
    """The fitted values, centred if possible. Built from the basis, they stay in the span however large y's mean."""
    if not fit._span.absorbed:
        return centred_effects(fit) @ fit._span.basis * (1 / nonzero(root_weights(fit)))
    values = weighted(fit, centred(fit, fit.y)) - fit._pearson
    varies = (fit.rank > 1) & (without_noise(fit, sum_squares(values)) > 0)
    return jnp.where(varies, values, 0) * (1 / nonzero(root_weights(fit)))


def fitted_with_ties(fit: Fit) -> PerCase:
    """The fitted values, for putting rows in order. Summed row by row, so that rounding splits no tie."""
    values = jnp.sum(kept_columns(fit) * kept_coefficients(fit), axis=1)
    values += fit._span.fixed.fitted(used(fit, fit.y - values))
    return jnp.where(centred_fitted(fit).any(), values, values[jnp.argmax(fit.mask)])


def auxiliary_span(fit: Fit, z: Float[Array, "n k"]) -> tuple[Span, Flag]:
    """The unweighted span of a constant and `z` over the rows in use, and whether `z` is finite there."""
    design = used(fit, jnp.concatenate([jnp.ones_like(fit.y)[:, None], z], axis=1))
    finite = jnp.isfinite(design).all()
    return orthonormalize(jnp.where(finite, design, 0), jnp.zeros_like(design[0])), finite


def kept_columns(fit: Fit) -> Array:
    """The design with zeros in the rows and columns not in use."""
    return used(fit, jnp.where(fit._span.kept, fit.X, 0))


def kept_coefficients(fit: Fit) -> PerColumn:
    """With zeros for the columns not in use."""
    return jnp.where(fit._span.kept, fit.coef, 0)
