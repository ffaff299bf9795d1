"""The `Fit`, and its assembly from the parts that a factorisation or an engine's shortcut provides."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.absorbed import Factors
from residax.core.deletion import Deletion, downdate
from residax.core.projection import Regression
from residax.core.records import Record
from residax.core.shapes import AnyArray, CaseFlags, ColumnFlags, Design, Flag, PerCase, PerColumn, Scalar
from residax.core.span import Span
from residax.core.status import Status, as_status
from residax.core.totals import Totals
from residax.numerics.guards import count, nonzero, norm, only, positive, sqrt, sum_squares, tolerances

_MAX_ERROR = 2e-4  # an estimated relative error beyond which three digits are in doubt


class Fit(Record):
    """A least-squares fit, from which every diagnostic is computed. In a batch, each field has the leading axes.

    Attributes:
        X, y, weights: the data as given; (n, p), (n) and (n). `weights` is all ones by default.
            An `X` over 32 MB, or not of NumPy, is the caller's own array and not a copy.
        mask: (n) the rows in use: not masked, not missing, and of positive weight.
        coef, stderr: (p); NaN for a column that is aliased or switched off.
        fitted, residuals: (n), on the scale of `y`; NaN in rows not in use.
        sigma: the residual standard deviation at weight 1.
        r_squared: about the mean if `has_intercept`, and about zero if not.
        rank, nobs, df_resid: the numbers of independent columns and of rows in use, and their difference.
            The rank counts absorbed effects too, as `fitted` and `r_squared` do.
        aliased: (p) dropped, because it depends on earlier columns.
        estimable: (p) false for every column that takes part in a dependency or is switched off.
        has_intercept: whether the columns span a constant, in whatever way.
        status: `Status` flags, 0 when all is well.
    """

    X: AnyArray
    y: AnyArray
    weights: AnyArray
    mask: AnyArray
    coef: AnyArray
    stderr: AnyArray
    fitted: AnyArray
    residuals: AnyArray
    sigma: AnyArray
    r_squared: AnyArray
    rank: AnyArray
    nobs: AnyArray
    df_resid: AnyArray
    aliased: AnyArray
    estimable: AnyArray
    has_intercept: AnyArray
    status: AnyArray
    # The rest describes the rows in use times sqrt(weights), and holds 0 where the fields above hold NaN.
    _span: Span
    _effects: AnyArray  # y in the basis
    _constant: AnyArray  # the constant in the basis
    _slack: AnyArray  # 1 - h, to full relative accuracy
    _leverage: AnyArray
    _pearson: AnyArray
    _sse: AnyArray
    _deleted_sse: AnyArray
    _totals: Totals

    @property
    def _working(self) -> "Fit":
        return self

    @property
    def _columns(self) -> AnyArray:
        """Those that are switched on."""
        return self._span.kept | self.aliased

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        if version > 7:
            return fields
        with np.errstate(all="ignore"):
            totals = Totals.of(*(fields[name] for name in ("_leverage", "_pearson", "_slack", "_deleted_sse")))
        return fields | {"_totals": totals}


class Data(NamedTuple):
    """One model's input. After `read_rows`, `mask` has the rows in use, and the flags say what was found."""

    X: Design
    y: PerCase
    weights: PerCase
    mask: CaseFlags
    columns: ColumnFlags
    missing: Flag
    invalid: Flag
    absorb: Factors = ()

    def widened(self, column: PerCase, on: Flag | bool = True) -> "Data":
        """With one more column."""
        return self._replace(X=jnp.concatenate([self.X, column[:, None]], axis=1), columns=jnp.append(self.columns, on))


class Solution(NamedTuple):
    """What a factorisation or a shortcut finds."""

    span: Span
    leverage: PerCase
    coef: PerColumn
    effects: PerColumn
    fitted: PerCase
    sse: Scalar
    constant: PerColumn  # the effects of a constant response
    constant_sse: Scalar
    deletion: Deletion
    totals: Totals | None = None  # if they were taken on the way

    @staticmethod
    def of(span: Span, leverage: PerCase, response: Regression, constant: Regression) -> "Solution":
        """With the textbook's deletion formulas, which the caller must check or repair."""
        sse, gap = sum_squares(response.residuals), sum_squares(constant.residuals)
        coef, deletion = span.inverse @ response.effects, downdate(leverage, response.residuals, sse)
        return Solution(span, leverage, coef, response.effects, response.fitted, sse, constant.effects, gap, deletion)

    def repaired(self, deletion: Deletion) -> "Solution":
        """With these deletions, and leverages that are exactly 1 where they say so."""
        leverage = jnp.where(deletion.slack == 0, 1, jnp.minimum(self.leverage, 1))
        return self._replace(leverage=leverage, deletion=deletion, totals=None)

    def totalled(self) -> Totals:
        return self.totals or Totals.of(self.leverage, *self.deletion)


def root_weights(data: Data | Fit) -> PerCase:
    """The square roots of the weights, and 0 in rows not in use."""
    return jnp.where(data.mask, jnp.sqrt(jnp.where(data.mask, data.weights, 1)), 0)


def used(data: Data | Fit, values: Array) -> Array:
    """A vector or matrix with zeros in the rows not in use, whatever they held."""
    return jnp.where(data.mask, values.T, 0).T


def weighted(data: Data | Fit, values: Array) -> Array:
    """A vector or matrix on the scale of the fit: rows in use times sqrt(weights), the others zero."""
    return (used(data, values).T * root_weights(data)).T


def beyond_constant(effects: PerColumn, constant: PerColumn, has_intercept: Flag) -> PerColumn:
    """The coordinates of a vector of the span after centring, if the span allows centring."""
    return effects - jnp.where(has_intercept, effects @ constant / positive(sum_squares(constant)), 0) * constant


def centred(data: Data | Fit, values: Array, columns: ColumnFlags | bool = True) -> Array:
    """A vector or matrix less its weighted mean over the rows in use; zero in the other rows and `columns`."""
    weights = used(data, data.weights)
    weights = weights / positive(weights.sum())
    # Taking one of the values off first is exact for a constant, and for a timestamp.
    values = used(data, jnp.where(columns, values - values[jnp.argmax(weights)], 0))
    return used(data, values - weights @ values)


def explained_squares(
    data: Data | Fit, span: Span, effects: PerColumn, constant: PerColumn, has_intercept: Flag, residuals: PerCase
) -> Scalar:
    """The fitted values' sum of squares, about their mean if the span allows centring."""
    if span.absorbed:
        return sum_squares(weighted(data, centred(data, data.y)) - residuals)
    return sum_squares(beyond_constant(effects, constant, has_intercept))


def assemble(data: Data, solution: Solution) -> Fit:
    """Derive every field. `jit` drops those that a statistic does not read, with all that only they need."""
    span, leverage, coef, effects, fitted, sse, constant, constant_sse, deletion, _ = solution
    tol, root, totals = tolerances(sse), root_weights(data), solution.totalled()
    nobs, rank = count(data.mask), span.rank
    df = nobs - rank
    size = span.size_of_terms(effects, fitted)
    underflows = (size > 0) & (((size + sqrt(sse)) * tol.eps) ** 2 <= jnp.finfo(sse.dtype).tiny)
    representable = jnp.isfinite(sse) & ~jnp.isnan(size) & ~underflows
    sse = jnp.where(representable, sse, 0)
    sigma = only((df > 0) & representable, sqrt(sse / positive(df)))

    gap = sqrt(constant_sse / positive(constant_sse + sum_squares(constant)))
    has_intercept = (rank > 0) & (gap <= jnp.maximum(tol.alias, tol.noise * span.condition))
    explained = explained_squares(data, span, effects, constant, has_intercept, deletion.residuals)
    explained = jnp.where((rank > has_intercept) & (sqrt(explained) > tol.noise * size), explained, 0)

    aliased = data.columns & ~span.kept & (nobs > 0)
    amplification = jnp.maximum(
        span.condition / sqrt(totals.least_positive_slack), jnp.where(sse > 0, size / positive(sqrt(sse)), 0)
    )
    flags = {
        Status.MISSING_ROWS: data.missing,
        Status.ALIASED: aliased.any(),
        Status.UNIT_LEVERAGE: totals.least_slack == 0,
        Status.PERFECT_FIT: (sse == 0) & (nobs > 0) & representable,
        Status.TOO_FEW_CASES: (df < 2) & ~data.invalid,
        Status.ILL_CONDITIONED: ~span.converged | ~representable | (amplification * tol.eps > _MAX_ERROR),
        Status.INVALID_INPUT: data.invalid,
    }
    return Fit(
        X=data.X,
        y=data.y,
        weights=data.weights,
        mask=data.mask,
        coef=only(span.kept, coef),
        stderr=only(span.kept & (df > 0) & representable, sqrt(sse / positive(df)) * norm(span.inverse, 1)),
        fitted=only(data.mask, fitted / nonzero(root)),
        residuals=only(data.mask, deletion.residuals / nonzero(root)),
        sigma=sigma,
        r_squared=only((explained + sse > 0) & representable, explained / positive(explained + sse)),
        rank=rank,
        nobs=nobs,
        df_resid=df,
        aliased=aliased,
        estimable=span.estimable,
        has_intercept=has_intercept,
        status=as_status(flags),
        _span=span,
        _effects=effects,
        _constant=constant,
        _slack=deletion.slack,
        _leverage=leverage,
        _pearson=deletion.residuals,
        _sse=sse,
        _deleted_sse=deletion.deleted_sse,
        _totals=totals,
    )
