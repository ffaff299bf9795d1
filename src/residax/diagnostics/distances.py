"""How far each case is from the bulk of the predictors, by the minimum covariance determinant.

Reference: Rousseeuw and Van Driessen (1999), Technometrics 41.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from residax.core.extension import kept_columns
from residax.core.model import Fit
from residax.core.records import Record
from residax.core.search import Method, Rows, search
from residax.core.shapes import AnyArray, ColumnFlags, Flag, PerCase, Scalar, Square
from residax.core.span import orthonormalize
from residax.models.estimators import Needs
from residax.numerics.distributions import chi2_isf, chi2_log_sf
from residax.numerics.guards import count, norm, only, positive, sqrt, tolerances
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Key, as_key

_TAIL = 0.025


class RobustDistances(Record):
    """`distances` (n), and the `cutoff` that 2.5% of normal cases pass in a large sample; more do in a small one."""

    distances: AnyArray
    cutoff: AnyArray


class _Ellipsoid(NamedTuple):
    """The centre and scatter of some cases, from the factorisation of a constant and their predictors."""

    inverse: Square
    cases: Scalar
    flat: Flag  # they lie on a hyperplane

    @staticmethod
    def of(rows: Rows, fit: Fit) -> "_Ellipsoid":
        cases = jnp.where(fit.mask, fit.weights, 0).sum()
        return _Ellipsoid(fit._span.inverse, cases, fit.rank < count(rows.columns))

    def distances(self, rows: Rows) -> PerCase:
        return norm(rows.X @ self.inverse[:, 1:], 1) * sqrt(self.cases - 1)


def _log_volume(rows: Rows, ellipsoid: _Ellipsoid) -> Scalar:
    diagonal = positive(jnp.diagonal(ellipsoid.inverse)[1:] * sqrt(ellipsoid.cases))
    return jnp.where(ellipsoid.flat, -jnp.inf, -jnp.sum(jnp.log(diagonal)))


def _concentrate(rows: Rows, old: _Ellipsoid) -> tuple[_Ellipsoid, Flag]:
    new = _Ellipsoid.of(rows, rows.fit(rows.nearest_half(old.distances(rows))))
    final = old.flat & (old.cases + 0.5 > rows.half)  # nothing has a smaller volume
    new = _Ellipsoid(*(jnp.where(final, *pair) for pair in zip(old, new, strict=True)))
    return new, final | (jnp.abs(_log_volume(rows, new) - _log_volume(rows, old)) <= tolerances(rows.y).eps ** 0.75)


def _measured(fit: Fit) -> ColumnFlags:
    """The columns with over two values. With only two, half the cases always lie on a hyperplane."""
    X, rows = kept_columns(fit), fit.mask[:, None]
    low, high = jnp.min(jnp.where(rows, X, jnp.inf), axis=0), jnp.max(jnp.where(rows, X, -jnp.inf), axis=0)
    return jnp.any(rows & (low < X) & (high > X), axis=0)


@kernel(Needs(linear="`cooks_distance` and `outlier_test`"), key=Key())
def robust_distances(fit: Fit, *, key: Array | None = None) -> RobustDistances:
    """Mahalanobis distances from the bulk of the predictors, which remote cases cannot hide as they do leverage.

    It is the reweighted minimum covariance determinant of the columns that have more than two values, so not of the
    constant or of dummies. Weights are ignored, and `key` is as in `robust_fit`. The result is NaN if there is no such
    column, if there are no more cases than twice their number, or if half the cases lie on a hyperplane, as when a
    count is mostly 0. R: `robustbase::covMcd` without its small-sample correction.

    >>> remote = rx.robust_distances(savings)
    >>> print(remote.distances.argmax(), remote.cutoff.round(2))
    43 3.34
    """
    ones, measured = fit.mask.astype(fit.y.dtype), _measured(fit)
    X = jnp.concatenate([ones[:, None], jnp.where(measured, kept_columns(fit), 0)], axis=1)
    span = orthonormalize(lax.stop_gradient(X), jnp.where(jnp.append(True, measured), 0, jnp.inf).astype(X.dtype))
    rows, k = Rows(X, jnp.zeros_like(ones), fit.mask, span.kept, response=False), span.rank - 1
    raw, converged = search(Method(_Ellipsoid.of, _concentrate, _log_volume), rows, span, as_key(key))

    def consistent(ellipsoid: _Ellipsoid, tail: Scalar) -> PerCase:
        """The scatter of the inner cases of a normal sample is too small by a known factor."""
        inner = -jnp.expm1(chi2_log_sf(chi2_isf(tail, positive(k)), k + 2))
        return ellipsoid.distances(rows) * jnp.sqrt(positive(inner) / (1 - tail))

    tail = jnp.asarray(_TAIL, X.dtype)
    cutoff = jnp.sqrt(chi2_isf(tail, positive(k)))
    near = consistent(raw, 1 - rows.half.astype(X.dtype) / positive(fit.nobs)) <= cutoff
    reweighted = _Ellipsoid.of(rows, rows.fit(near.astype(X.dtype)))
    defined = (k > 0) & (fit.nobs > 2 * k) & converged & ~raw.flat & ~reweighted.flat
    return RobustDistances(only(defined & fit.mask, consistent(reweighted, tail)), only(defined, cutoff))
