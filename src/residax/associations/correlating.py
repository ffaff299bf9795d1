"""Which pairs of a response and a candidate could pass a test, from matrix products alone.

The partial correlation of two complete columns is the product of their unit residuals. With missing values, each
column's residuals come from its own rows, and a bound covers what losing the other's rows could do. So no pair that
passes is missed, and few others are let through.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from residax.core.model import Fit
from residax.core.shapes import CaseFlags, PerCase, Scalar
from residax.numerics.distributions import t_critical
from residax.numerics.guards import inverse_sqrt, positive, sqrt

_ROUNDING = 1e-4  # of a unit residual that is nearly aliased


class Side(NamedTuple):
    """One column, or with a first axis several. It is in float32, which halves the time of the products."""

    residuals: PerCase  # of unit length, and 0 in its missing values
    missing: PerCase  # 1 in the design's rows that it lacks
    share: Scalar  # at least the most that they hold of any direction of the design
    df: Array  # that a pair with it has at most; 0 if it cannot be tested

    @staticmethod
    def of(fit: Fit, rows: CaseFlags, basis: Array) -> "Side":
        """`basis` is that of the design on all its `rows`."""
        missing = (rows & ~fit.mask).astype(basis.dtype)
        block = (basis * missing) @ basis.T
        for _ in range(3):  # the Frobenius norm of a high power is close above the largest eigenvalue's
            block = block @ block
        share = jnp.minimum(jnp.sum(block * block) ** (1 / 16) * (1 + _ROUNDING), 1)
        df = jnp.where(fit._sse > 0, jnp.maximum(fit.df_resid - 1, 0), 0)
        unit = fit._pearson * inverse_sqrt(fit._sse)
        return Side(unit.astype(jnp.float32), missing.astype(jnp.float32), share.astype(jnp.float32), df)


def least_correlations(max_pvalue: Scalar, df: Array) -> Array:
    """What a pair with each of these df needs to pass. With none, it is beyond reach."""
    t = t_critical(jnp.full(df.shape, max_pvalue), positive(df))
    return jnp.where(df > 0, jnp.where(max_pvalue < 1, 1 / jnp.sqrt(1 + df / t**2), 0), jnp.inf).astype(jnp.float32)


class Missingness(NamedTuple):
    """What the bound has to allow for. It is static, since each part costs products."""

    responses: bool
    candidates: bool
    many: bool  # so the bound is worth two more products for each column of the design


def may_pass(responses: Side, candidate: Side, basis: Array, least: Array, missing: Missingness) -> Array:
    """For each response. `least` is `least_correlations` for 0 df and up."""
    e, f, basis = responses.residuals, candidate.residuals, basis.astype(jnp.float32)
    margin = (len(f) + 16) * jnp.finfo(jnp.float32).eps + _ROUNDING
    needed, product = least[jnp.minimum(responses.df, candidate.df)], jnp.abs(e @ f) + margin
    if not (missing.responses or missing.candidates):
        return product >= needed

    # On the rows that both have, a residual lacks the squares of the other rows, and is no longer orthogonal to the
    # design. The refit takes out at most its squared products with the basis, over the least share left of a direction.
    lacks_e, pull_e, lacks_f, pull_f = (jnp.zeros((), e.dtype),) * 4
    if missing.candidates:
        lacks_e = (e * e) @ candidate.missing + margin
        pull_e = _squared_products(e, candidate.missing * basis, margin) if missing.many else candidate.share * lacks_e
    if missing.responses:
        lacks_f = responses.missing @ (f * f) + margin
        pull_f = _squared_products(responses.missing, f * basis, margin) if missing.many else responses.share * lacks_f
    left = 1 - responses.share - candidate.share
    sizes = [1 - lacks - pull / positive(left) for lacks, pull in ((lacks_e, pull_e), (lacks_f, pull_f))]
    unsure = (left < margin) | (sizes[0] <= 0) | (sizes[1] <= 0)
    reaches = product + sqrt(pull_e * pull_f) / positive(left) >= needed * sqrt(sizes[0] * sizes[1])
    return (needed < jnp.inf) & (unsure | reaches)


def _squared_products(rows: Array, vectors: Array, margin: Scalar) -> Array:
    return jnp.sum((jnp.abs(vectors @ rows.T) + margin) ** 2, axis=0)
