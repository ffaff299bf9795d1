"""From data to a `Fit`: the one place where weights, masks and missing values are interpreted."""

import jax.numpy as jnp
from jax import Array

from residax.core.deletion import cancels, downdate, repair
from residax.core.model import Data, Fit, assemble, root_weights, weighted
from residax.core.shapes import CaseFlags, Design, Flag, PerCase
from residax.core.span import leverage_of, orthonormalize, regress
from residax.core.status import Status
from residax.numerics.control import rarely
from residax.numerics.guards import is_subnormal, sqrt, sum_squares, tolerances

_INFINITE, _MISSING = 1, 2


def read_rows(X: Design, y: PerCase, weights: Array | None, mask: Array | None, columns: Array | None) -> Data:
    """Decide which rows are in use. Invalid input leaves none, so nothing is computed from it."""
    weights = jnp.ones_like(y) if weights is None else weights
    columns = jnp.ones(X.shape[1], bool) if columns is None else columns
    # A CPU computes with a subnormal weight as with 0. Its row cannot be used, and must not vanish without a status.
    checked = jnp.where(is_subnormal(weights), jnp.where(jnp.signbit(weights), -1, jnp.nan), weights)
    wanted = (checked != 0) if mask is None else mask & (checked != 0)

    def fault(values: Array) -> Array:
        return jnp.where(jnp.isnan(values), _MISSING, jnp.isinf(values) * jnp.int8(_INFINITE)).astype(jnp.int8)

    def scan() -> tuple[CaseFlags, Flag, Flag]:
        faults = jnp.max(jnp.where(columns, fault(X), 0), axis=1) | fault(y) | fault(checked) | (checked < 0)
        missing, invalid = wanted & (faults >= _MISSING), jnp.any(wanted & (faults == _INFINITE))
        return wanted & ~missing & ~invalid, missing.any(), invalid

    # A sum is finite only if its terms are, and a product finds that out faster than looking at each.
    suspect = ~jnp.isfinite(jnp.sum(X @ jnp.ones(X.shape[1], X.dtype) + y + checked)) | jnp.any(checked < 0)
    mask, missing, invalid = rarely(suspect, scan, (wanted, jnp.array(False), jnp.array(False)))
    return Data(X, y, weights, mask, columns, missing, invalid)


def solve(data: Data) -> Fit:
    """The general route to a `Fit`, right for any values."""
    Z, y = weighted(data, jnp.where(data.columns, data.X, 0)), weighted(data, data.y)
    span = orthonormalize(Z, jnp.where(data.columns, 0, jnp.inf).astype(Z.dtype))
    leverage, response = leverage_of(span), regress(span.project, y)
    sse = sum_squares(response.residuals)
    perfect = sqrt(sse) <= tolerances(y).noise * span.size_of_terms(response.effects)
    residuals, sse = jnp.where(perfect, 0, response.residuals), jnp.where(perfect, 0, sse)
    deletion = repair(span, y, downdate(leverage, residuals, sse), cancels(leverage, residuals, sse))
    constant = regress(span.project, root_weights(data))
    return assemble(data, span, leverage, response._replace(residuals=residuals), constant, deletion)


def data_of(fit: Fit) -> Data:
    """The input that gives `fit`, to be changed and solved again."""
    missing, invalid = (fit.status & int(flag) > 0 for flag in (Status.MISSING_ROWS, Status.INVALID_INPUT))
    return Data(fit.X, fit.y, fit.weights, fit.mask, fit._span.kept | fit.aliased, missing, invalid)
