"""Multicollinearity: how nearly the columns depend on each other."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.extension import kept_columns, resolution
from residax.core.generalized import AnyFit, working
from residax.core.model import Fit, centred, root_weights, weighted
from residax.core.records import Record
from residax.core.shapes import AnyArray, AnyPerColumn, AnySquare, ColumnFlags, Design, PerColumn, Square
from residax.core.span import eliminate
from residax.diagnostics.anova import membership
from residax.models.estimators import Needs
from residax.numerics.guards import count, inverse_sqrt, norm, only, positive, sqrt, sum_squares, tolerances
from residax.numerics.svd import right_singular
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import TERMS

NEEDS_PREDICTORS = Needs(linear="`vif` or `gvif`", columns="it would treat each dummy as a predictor. Use `vif`")


def _deviations(fit: Fit) -> tuple[Design, PerColumn, ColumnFlags]:
    """The weighted, centred columns, aliased ones included; their lengths; and which of them vary."""
    deviations = weighted(fit, centred(fit, fit.X, fit._span.kept | fit.aliased))
    lengths = norm(deviations, bound=fit._span.norms)
    return deviations, lengths, lengths > tolerances(lengths).alias * fit._span.norms


def _inflation_factor(fit: Fit) -> tuple[Array, ColumnFlags]:
    """F such that F F' is the inverse of the correlation matrix, and the columns for which that holds."""
    _, lengths, varies = _deviations(fit)
    inverse = fit._span.inverse
    constant = inverse @ fit._constant  # the coefficients that come closest to a column of ones
    gap = sqrt(sum_squares(root_weights(fit) - fit._constant @ fit._span.basis))
    # Centring adds a constant to the design. If it is there already, the columns that make it up have no VIF.
    extra = jnp.where(fit.has_intercept, 0, constant / positive(gap))
    makes_constant = fit.has_intercept & (jnp.abs(constant) > resolution(fit) * norm(fit._constant) * norm(inverse, 1))
    factor = lengths[:, None] * jnp.concatenate([inverse, extra[:, None]], axis=1)
    return factor, varies & ~(makes_constant & fit.estimable)


@kernel()
def vif(fit: AnyFit) -> AnyPerColumn:
    """(p) variance inflation factors, the usual measure of multicollinearity. R: `car::vif`.

    Each is 1 / (1 - R^2) of its column on the others and a constant.

    Infinite for every column in an exact dependency. NaN for a constant column, for columns that add up to the
    constant (a full set of dummies in its place), and for a column that is switched off.

    >>> rx.vif(savings).round(1)
    array([nan, 5.9, 6.6, 2.9, 1.1])
    """
    fit = working(fit)
    factor, defined = _inflation_factor(fit)
    return only(defined, jnp.where(fit.estimable, sum_squares(factor, 1), jnp.inf))


class GVIF(Record):
    """For each term from 1 on: `gvif`; `df`, its number of columns; and `adjusted`, GVIF^(1/(2 df))."""

    gvif: AnyArray
    df: AnyArray
    adjusted: AnyArray


@kernel(terms=TERMS)
def gvif(fit: AnyFit, terms: tuple[int, ...]) -> GVIF:
    """Fox and Monette's generalised VIF, which does not depend on how a factor is coded. R: `car::vif`.

    `terms` is as in `anova`. A term is infinite or NaN if the `vif` of any of its columns is.
    """
    fit = working(fit)
    factor, defined = _inflation_factor(fit)
    members = membership(terms) & (fit._span.kept | fit.aliased)
    sound, R = defined & fit.estimable, correlations(fit)
    products = jnp.stack([jnp.where(sound[:, None] & sound, R, 0), factor @ factor.T])

    def log_determinant(matrix: Square, columns: ColumnFlags) -> Array:
        block = jnp.where(columns[:, None] & columns, matrix, jnp.eye(len(columns), dtype=matrix.dtype))
        return jnp.sum(jnp.log(positive(eliminate(block, jnp.zeros_like(fit.coef)).diagonal())))

    # The GVIF is the determinant of the term's block of the correlation matrix, times that of the inverse's.
    log_gvif = jax.lax.map(lambda term: jax.vmap(log_determinant, (0, None))(products, term).sum(), members & sound)
    df, exact = count(members, 1), jnp.any(members & defined & ~fit.estimable, axis=1)
    known = (df > 0) & (exact | ~jnp.any(members & ~defined, axis=1))
    whole, adjusted = (only(known, jnp.where(exact, jnp.inf, jnp.exp(log_gvif / k))) for k in (1, 2 * positive(df)))
    return GVIF(whole, df, adjusted)


def inflation_of_terms(fit: AnyFit, terms: tuple[int, ...], vifs: AnyArray | None = None) -> GVIF:
    """`gvif`, with no program of its own if each term is one column. `vifs` are the columns', if they are at hand."""
    columns = np.flatnonzero(terms)
    if len(columns) > max(terms):
        return gvif(fit, terms)
    values = (vif(fit) if vifs is None else vifs)[columns]
    df: AnyArray = np.ones(len(columns), np.int32)
    return GVIF(values, df, values**0.5)


class ConditionIndices(Record):
    """Belsley's collinearity diagnostics. There are `rank` indices; the rest, and dropped columns, are NaN.

    Attributes:
        indices: (p) the largest singular value over each one, ascending. Above 30 marks a near dependency.
        proportions: (p, p) entry [k, j] is the share of coefficient j's variance that goes with index k.
    """

    indices: AnyArray
    proportions: AnyArray


@kernel(NEEDS_PREDICTORS)
def condition_indices(fit: Fit) -> ConditionIndices:
    """Condition indices of the design with its columns at unit length, not centred, and with the intercept.

    Reference: Belsley, Kuh and Welsch (1980), Regression Diagnostics.
    """
    kept = fit._span.kept
    R = jnp.triu(fit._span.basis @ weighted(fit, kept_columns(fit)))
    squares, V = right_singular(R / positive(norm(R)))
    present = jnp.arange(len(kept)) < fit.rank
    parts = jnp.where(present[:, None], V.T**2 / positive(squares)[:, None], 0)
    indices = inverse_sqrt(squares / positive(squares[0]))
    return ConditionIndices(only(present, indices), only(present[:, None] & kept, parts / positive(parts.sum(0))))


@kernel(Needs(linear="`vif` or `gvif`"))
def correlations(fit: Fit) -> AnySquare:
    """(p, p) weighted correlations of the columns; NaN for a constant, or one switched off. R: `cov.wt`."""
    deviations, lengths, varies = _deviations(fit)
    unit = deviations / positive(lengths)
    R = jnp.where(jnp.eye(len(varies), dtype=bool), 1, jnp.clip(unit.T @ unit, -1, 1))
    return only(varies[:, None] & varies, R)
