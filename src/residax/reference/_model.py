"""The fit, and inference from it."""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from residax.reference._algebra import (
    ROUNDING,
    Array,
    Result,
    Solution,
    centre,
    f_test,
    in_span,
    least_squares,
    lengths,
    nested_test,
    or_nan,
)


class Status(enum.IntFlag):
    """The flags of `residax.Status`. The reference never sets `ILL_CONDITIONED`."""

    MISSING_ROWS = 1
    ALIASED = 2
    UNIT_LEVERAGE = 4
    PERFECT_FIT = 8
    TOO_FEW_CASES = 16
    ILL_CONDITIONED = 32
    INVALID_INPUT = 64
    NOT_CONVERGED = 128
    SEPARATION = 256
    BOUNDARY = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """One least-squares fit, with the fields of `residax.Fit`."""

    X: Array
    y: Array
    weights: Array
    mask: Array
    coef: Array
    stderr: Array
    fitted: Array
    residuals: Array
    sigma: float
    r_squared: float
    rank: int
    nobs: int
    df_resid: int
    aliased: Array
    estimable: Array
    has_intercept: bool
    status: int
    # The rest has only the rows in use, times sqrt(weights); `_Z` and `_ols` have only the columns that were kept.
    _kept: Array = dataclasses.field(repr=False)
    _root: Array = dataclasses.field(repr=False)
    _Z: Array = dataclasses.field(repr=False)
    _z: Array = dataclasses.field(repr=False)
    _ols: Solution = dataclasses.field(repr=False)
    # Absorbed effects are real dummies. Those that are independent come last in `_Z` and `_ols`.
    _dummies: Array = dataclasses.field(repr=False)
    _factors: list[Array] = dataclasses.field(repr=False)  # the labels of the rows in use

    _penalised: bool = dataclasses.field(default=False, repr=False)  # the working fit of such a GLM

    def _without(self, rows: Any) -> Solution:
        """A refit. Under a penalty, one step instead, in which the penalty's slope stays as it is."""
        refit, ols = least_squares(np.delete(self._Z, rows, 0), np.delete(self._z, rows)), self._ols
        if not self._penalised:
            return refit
        Q, rows = self._Z @ ols.root, np.atleast_1d(rows)
        inverse = np.linalg.pinv(np.delete(Q, rows, 0), rtol=1e-9)
        return refit._replace(coef=ols.coef - ols.root @ inverse @ inverse.T @ Q[rows].T @ ols.residuals[rows])

    @functools.cached_property
    def _refits(self) -> list[Solution]:
        """The fit without each case in turn."""
        return [self._without(i) for i in range(self.nobs)]

    @functools.cached_property
    def _alone(self) -> Array:
        """The cases whose deletion lowers the rank."""
        return np.array([refit.rank < self.rank for refit in self._refits], bool)


def expand(values: Any, *present: Array) -> Array:
    """Put `values` back among NaN, given for each axis which positions they came from. Dummies are cut off."""
    whole = np.full([len(flags) for flags in present], np.nan)
    if np.ndim(values) == len(present):
        values = np.asarray(values)[tuple(slice(flags.sum()) for flags in present)]
    whole[np.ix_(*present)] = np.reshape(values, [flags.sum() for flags in present])
    return whole


def read_rows(X: Array, y: Array, weights: Array, mask: ArrayLike | None) -> tuple[Array, bool, bool]:
    """The rows to use, whether any were missing, and whether any were invalid."""
    wanted, table = (weights != 0) & (True if mask is None else np.asarray(mask)), np.column_stack([X, y, weights])
    rows = wanted & ~np.isnan(table).any(axis=1) & ~((weights > 0) & (weights < np.finfo(float).smallest_normal))
    invalid = bool(np.isinf(table[rows]).any() or (weights[rows] < 0).any())
    return rows & (not invalid), bool((rows != wanted).any()), invalid


def labels_of(value: Any) -> list[Array]:
    """Each set of labels in an array or a dict of them, as objects, with None for a missing value."""
    given = [np.array(labels, object) for labels in (value.values() if isinstance(value, dict) else [value])]
    return [np.where(labels != labels, np.array(None), labels) for labels in given]


def dummies_of(labels: Array) -> Array:
    return (labels[:, None] == np.array(list(dict.fromkeys(labels)), object)).astype(float)


def without_effects(fit: Fit, function: str) -> None:
    if fit._factors:
        raise TypeError(f"`{function}` does not take a fit with absorbed effects.")


def add_intercept(X: ArrayLike) -> Array:
    """`X` with a first column of ones. A vector counts as one column."""
    X = np.asarray(X, float)
    return np.column_stack([np.ones(len(X)), X])


def fit(
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    columns: ArrayLike | None = None,
    absorb: Any = None,
    dtype: Any = None,
) -> Fit:
    """Delete the rows and columns not in use, and solve by QR. The arithmetic is float64, whatever `dtype` says."""
    X, y = np.array(X, float), np.array(y, float)
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise ValueError(f"The reference fits one model: `X` (n, p) and `y` (n). Got {X.shape} and {y.shape}.")
    weights = np.ones(len(y)) if weights is None else np.array(weights, float)
    columns = np.ones(X.shape[1], bool) if columns is None else np.asarray(columns)
    factors = [] if absorb is None else labels_of(absorb)
    unlabelled = ([np.nan if label is None else 0 for label in labels] for labels in factors)
    rows, missing, invalid = read_rows(np.column_stack([X[:, columns], *unlabelled]), y, weights, mask)
    root = np.sqrt(weights[rows])
    whole, z = np.where(columns, X[rows], 0) * root[:, None], y[rows] * root
    dummies = np.column_stack([whole[:, :0], *(dummies_of(labels[rows]) for labels in factors)]) * root[:, None]
    independent, kept = np.split(least_squares(np.column_stack([dummies, whole]), z).kept, [dummies.shape[1]])
    dummies = dummies[:, independent]
    Z, n = np.column_stack([whole[:, kept], dummies]), len(z)
    ols = least_squares(Z, z)

    has_intercept = ols.rank > 0 and in_span(Z, root)
    total = least_squares(root[:, None] * has_intercept, z).sse
    aliased = columns & ~kept & (n > 0)
    flags = {
        Status.MISSING_ROWS: missing,
        Status.ALIASED: aliased.any(),
        Status.UNIT_LEVERAGE: any(
            least_squares(np.delete(Z, i, 0), np.delete(z, i)).rank < ols.rank
            for i in np.flatnonzero(lengths((Z @ ols.root).T) > 0.99)
        ),
        Status.PERFECT_FIT: n > 0 and ols.sse == 0,
        Status.TOO_FEW_CASES: ols.df < 2 and not invalid,
        Status.INVALID_INPUT: invalid,
    }
    return Fit(
        X=X,
        y=y,
        weights=weights,
        mask=rows,
        coef=expand(ols.coef, kept),
        stderr=expand(np.sqrt(ols.variance) * lengths(ols.root.T), kept),
        fitted=expand(y[rows] - ols.residuals / root, rows),
        residuals=expand(ols.residuals / root, rows),
        sigma=np.sqrt(ols.variance),
        r_squared=1 - ols.sse / or_nan(total),
        rank=ols.rank,
        nobs=n,
        df_resid=ols.df,
        aliased=aliased,
        estimable=np.array(
            [not in_span(np.c_[dummies, np.delete(whole, j, 1)], whole[:, j]) for j in range(len(kept))]
        ),
        has_intercept=has_intercept,
        status=sum(int(flag) for flag, applies in flags.items() if applies),
        _kept=kept,
        _root=root,
        _Z=Z,
        _z=z,
        _ols=ols,
        _dummies=dummies,
        _factors=[labels[rows] for labels in factors],
    )


def fitted_values(fit: Fit) -> Array:
    """For the rows in use. Equal rows have exactly equal values."""
    values = (np.c_[fit.X[np.ix_(fit.mask, fit._kept)], fit._dummies != 0] * fit._ols.coef).sum(axis=1)
    flat = lengths(centre(values, fit._root**2) * fit._root) <= ROUNDING * lengths(fit._z)
    return np.repeat(values[:1], fit.nobs) if flat else values


def anova(fit: Fit, terms: Sequence[int]) -> Result:
    """Type I sums of squares, from a refit as each term is added."""
    assign, on = np.array(terms), fit._kept | fit.aliased
    Z = fit.X[fit.mask] * fit._root[:, None]
    steps = [
        least_squares(np.c_[fit._dummies, Z[:, on & (assign <= term)]], fit._z) for term in range(assign.max() + 1)
    ]
    df = np.diff([step.rank for step in steps])
    gains = lengths(np.diff([step.residuals for step in steps], axis=0).T)
    sum_sq = np.where(gains > ROUNDING * lengths(fit._z), gains**2, 0 if fit.nobs else np.nan)
    mean_sq = sum_sq / or_nan(df)
    statistic = mean_sq / or_nan(fit._ols.variance)
    pvalue = stats.f.sf(statistic, df, fit.df_resid)
    return Result(df=df, sum_sq=sum_sq, mean_sq=mean_sq, statistic=statistic, pvalue=pvalue)


def compare(reduced: Fit, full: Fit) -> Result:
    """The F test from the two residual sums of squares; NaN unless the models are nested and share their data."""
    same = all(np.array_equal(getattr(reduced, name), getattr(full, name)) for name in ("mask", "_root", "_z"))
    if same and all(in_span(full._Z, column) for column in reduced._Z.T):
        return nested_test(reduced._ols, full._ols)
    return f_test(np.nan, full.rank - reduced.rank, np.nan, full.df_resid)
