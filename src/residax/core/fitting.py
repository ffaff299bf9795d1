"""From data to a `Fit`: the one place where weights, masks and missing values are interpreted."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from residax.core.arguments import Flags, Numbers
from residax.core.deletion import cancels, downdate, repair
from residax.core.kernel import kernel
from residax.core.model import Data, Fit, assemble, root_weights, weighted
from residax.core.numerics import rarely, sqrt, sum_squares, tolerances
from residax.core.shapes import CaseFlags, ColumnFlags, Design, Flag, PerCase
from residax.core.span import leverage_of, orthonormalize, regress
from residax.core.status import Status

_INFINITE, _MISSING = 1, 2


@kernel(X=Numbers("n p", kept=True), y=Numbers("n"), weights=Numbers("n"), mask=Flags("n"), columns=Flags("p"))
def fit(
    X: Design,
    y: PerCase,
    *,
    weights: PerCase | None = None,
    mask: CaseFlags | None = None,
    columns: ColumnFlags | None = None,
    dtype: Any = None,
) -> Fit:
    """Fit `y` on the columns of `X` by weighted least squares. R: `lm.wfit`.

    Trouble in the values never raises. It sets that model's `status`, and what it leaves undefined is NaN.

    Args:
        X: (n, p) the design, taken as it is. `add_intercept` adds a constant.
        y: (n) the response. A row with NaN in `X`, `y` or `weights` counts as deleted.
        weights: (n) precision weights, inverse to the variances. A weight of 0 deletes its row.
        mask: (n) true for the rows to use.
        columns: (p) true for the columns to use.
        dtype: "float32" or "float64". By default, float32 only if all the data are.

    >>> fit = rx.fit(rx.add_intercept([0, 1, 2, 3]), [1, 3, 2, 5])
    >>> fit.coef.round(2)
    array([1.1, 1.1])
    """
    return solve(read_rows(X, y, weights, mask, columns))


@kernel(X=Numbers("n p", vector=True))
def add_intercept(X: Design) -> Array:
    """`X` with a first column of ones. A vector counts as one column."""
    return jnp.concatenate([jnp.ones((len(X), 1), X.dtype), X], axis=1)


def read_rows(X: Design, y: PerCase, weights: Array | None, mask: Array | None, columns: Array | None) -> Data:
    """Decide which rows are in use. Invalid input leaves none, so nothing is computed from it."""
    weights = jnp.ones_like(y) if weights is None else weights
    columns = jnp.ones(X.shape[1], bool) if columns is None else columns
    wanted = (weights != 0) if mask is None else mask & (weights != 0)

    def fault(values: Array) -> Array:
        return jnp.where(jnp.isnan(values), _MISSING, jnp.isinf(values) * jnp.int8(_INFINITE)).astype(jnp.int8)

    def scan() -> tuple[CaseFlags, Flag, Flag]:
        faults = jnp.max(jnp.where(columns, fault(X), 0), axis=1) | fault(y) | fault(weights) | (weights < 0)
        missing, invalid = wanted & (faults >= _MISSING), jnp.any(wanted & (faults == _INFINITE))
        return wanted & ~missing & ~invalid, missing.any(), invalid

    # A sum is finite only if its terms are, and a product finds that out faster than looking at each.
    suspect = ~jnp.isfinite(jnp.sum(X @ jnp.ones(X.shape[1], X.dtype) + y + weights)) | jnp.any(weights < 0)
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
