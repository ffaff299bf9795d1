"""What each column contributes, given the others."""

import jax.numpy as jnp

from residax.core.extension import kept_coefficients, kept_columns
from residax.core.generalized import AnyFit, working
from residax.core.model import centred
from residax.core.records import Record
from residax.core.shapes import AnyArray, AnyColumnFlags, AnyDesign, PerCase
from residax.core.span import orthonormalize
from residax.numerics.guards import norm, only, positive, sum_squares
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Flags


class AddedVariable(Record):
    """The points of the added-variable plots; NaN in rows and columns not in use.

    Attributes:
        x, y: (n, p) column j, and the response, less their fits on the other columns; times sqrt(w) with weights.
        partial_r_squared: (p) the share that column j explains of what the others leave; NaN in a perfect fit.
    """

    x: AnyArray
    y: AnyArray
    partial_r_squared: AnyArray


@kernel()
def added_variable(fit: AnyFit) -> AddedVariable:
    """Points whose slope through the origin is each coefficient, and whose residuals are the model's Pearson residuals.

    For a GLM, the response and the weights are those of its last weighted fit. R: `car::avPlots`.
    """
    fit = working(fit)
    length = positive(norm(fit._span.inverse, 1))[:, None]
    directions = fit._span.inverse / length
    unique, effects = directions @ fit._span.basis, directions @ fit._effects
    defined, share = fit.mask[:, None] & fit._span.kept, effects**2 / positive(effects**2 + sum_squares(fit._pearson))
    return AddedVariable(
        x=only(defined, (unique / length).T),
        y=only(defined, (unique * effects[:, None] + fit._pearson).T),
        partial_r_squared=only(fit._span.kept & (fit._sse > 0), share),
    )


@kernel()
def partial_residuals(fit: AnyFit) -> AnyDesign:
    """(n, p) component plus residual, y - fitted + b_j (x_j - weighted mean of x_j).

    For a GLM it is on the scale of the link, with the working residuals and weights. R: `residuals(type = "partial")`.
    """
    fit = working(fit)
    components = centred(fit, kept_columns(fit)) * kept_coefficients(fit)
    return only(fit.mask[:, None] & fit._span.kept, jnp.where(fit.mask, fit.residuals, 0)[:, None] + components)


@kernel(term=Flags("p"))
def added_term(fit: AnyFit, term: AnyColumnFlags) -> AddedVariable:
    """The same plot for several columns: `x` is the part of the fit that only they give, and the slope is 1."""
    fit = working(fit)
    directions = orthonormalize(jnp.where(term, fit._span.inverse.T, 0), jnp.zeros_like(fit.coef)).basis
    effects = directions @ fit._effects
    own = effects @ directions @ fit._span.basis
    share = only(fit._sse > 0, sum_squares(effects) / positive(sum_squares(effects) + sum_squares(fit._pearson)))
    return AddedVariable(only(fit.mask, own), only(fit.mask, own + fit._pearson), share)


@kernel(term=Flags("p"))
def component(fit: AnyFit, term: AnyColumnFlags) -> PerCase:
    """(n) what these columns contribute to the fit, less its weighted mean."""
    fit = working(fit)
    return only(fit.mask, centred(fit, kept_columns(fit)) @ jnp.where(term & fit._span.kept, fit.coef, 0))
