"""Covariances, tests and predictions, with groups really deleted and n by n matrices really formed."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, stats

from residax.reference._algebra import (
    Array,
    Result,
    choose,
    in_span,
    least_squares,
    lengths,
    or_nan,
    projection,
    to_unit,
)
from residax.reference._cases import deleted_residuals, leverage, prediction_variance
from residax.reference._model import Fit, expand
from residax.reference._robust import lost_without, resting_on_a_case


def _for_cases(fit: Fit, kind: str) -> Array:
    """(p, p) the sandwich (X'X)^-1 X' Omega X (X'X)^-1, with Omega by "HC0" to "HC4"."""
    h, n = leverage(fit)[fit.mask], fit.nobs
    powers = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2, "HC4": np.minimum(4, n * h / max(fit.rank, 1))}
    # From refits, since e and 1 - h both cancel at a remote predictor.
    errors, inflation = deleted_residuals(fit)[fit.mask], prediction_variance(fit)[fit.mask]
    alone = np.isnan(inflation)
    omega = np.where(alone, 0, errors**2 * inflation ** (choose(powers, kind, "kind") - 2))
    omega *= n / or_nan(fit.df_resid) if kind == "HC1" else 1
    bread = fit._ols.root @ (fit._Z @ fit._ols.root).T
    undefined = np.full(fit.rank, fit._ols.sse == 0)
    if kind not in ("HC0", "HC1"):
        undefined |= (np.abs(to_unit(bread.T)[alone]) > 1e-10).any(axis=0)
    covariance = np.where(undefined[:, None] | undefined, np.nan, bread @ np.diag(omega) @ bread.T)
    return expand(covariance, fit._kept, fit._kept)


def _members(fit: Fit, groups: ArrayLike) -> list[Array]:
    """For each label in sorted order, its positions among the rows in use."""
    labels = np.asarray(groups)
    return [np.flatnonzero(labels[fit.mask] == label) for label in np.unique(labels)]


def _change(fit: Fit, rows: Array) -> Array:
    return fit._ols.coef - least_squares(np.delete(fit._Z, rows, 0), np.delete(fit._z, rows)).coef


def robust_covariance(fit: Fit, kind: str = "HC3", *, groups: Any = None, lags: int | None = None) -> Array:
    """(p, p) a sandwich whose filling says which cases' errors go together; or for "CR3", from refits."""
    n, scores = fit.nobs, fit._ols.root @ (fit._Z @ fit._ols.root).T * fit._ols.residuals
    if kind == "HAC":
        together = linalg.toeplitz(np.maximum(1 - np.arange(n) / ((lags or 0) + 1), 0)).reshape(n, n)
        covariance, undefined = scores @ together @ scores.T, resting_on_a_case(fit)
    elif kind in ("CR0", "CR1", "CR3"):
        members, labels = [rows for rows in _members(fit, groups) if len(rows)], np.asarray(groups)[fit.mask]
        G, undefined = len(members), lost_without(fit, *members)
        covariance = scores @ (labels[:, None] == labels) @ scores.T
        if kind == "CR1":
            covariance *= G * (n - 1) / or_nan((G - 1) * fit.df_resid)
        elif kind == "CR3" and G:
            changes = np.array([_change(fit, rows) for rows in members])
            covariance = (G - 1) / G * changes.T @ changes
    else:
        return _for_cases(fit, kind)
    undefined = undefined | (fit._ols.sse == 0)
    return expand(np.where(undefined[:, None] | undefined, np.nan, covariance), fit._kept, fit._kept)


def coefficient_table(
    fit: Fit, level: float = 0.95, *, covariance: str | None = None, groups: Any = None, lags: int | None = None
) -> Result:
    """The t `statistic`, `pvalue`, `lower` and `upper` limit of each coefficient, with `coef`, `stderr` and `df`."""
    stderr = fit.stderr
    if covariance is not None:
        stderr = np.sqrt(np.diag(robust_covariance(fit, covariance, groups=groups, lags=lags)))
    df = fit.df_resid if groups is None else max(len(np.unique(np.asarray(groups)[fit.mask])) - 1, 0)
    return t_table(fit.coef, stderr, df, level)


def t_table(coef: Array, stderr: Array, df: float, level: float) -> Result:
    statistic, margin = coef / or_nan(stderr), stats.t.isf((1 - level) / 2, df) * or_nan(stderr)
    return Result(
        statistic=statistic,
        pvalue=2 * stats.t.sf(np.abs(statistic), df),
        lower=coef - margin,
        upper=coef + margin,
        coef=coef,
        stderr=stderr,
        df=np.full(len(stderr), df),
    )


def group_influence(fit: Fit, groups: Any, *, n_groups: int | None = None) -> Result:
    """From a refit without each group."""
    members, h = _members(fit, groups), np.diag(projection(fit._Z))
    leverages, distances = np.full((2, n_groups or len(members)), np.nan)
    changes = np.full((len(leverages), len(fit.coef)), np.nan)
    for g, rows in enumerate(members):
        if len(rows):
            change = np.where(lost_without(fit, rows), np.nan, _change(fit, rows))
            leverages[g], changes[g] = h[rows].sum(), expand(change, fit._kept)
            distances[g] = np.sum((fit._Z @ change) ** 2) / or_nan(fit.rank * fit._ols.variance)
    return Result(leverage=leverages, dfbeta=changes, cooks_distance=distances)


def predict(fit: Fit, X_new: ArrayLike, level: float = 0.95, *, offset: Any = None) -> Result:
    """A row's mean is known if the row is a combination of the design's."""
    new, on = np.asarray(X_new, float), fit._kept | fit.aliased
    shift = np.asarray(0 if offset is None else offset, float)
    complete = np.isfinite(new[:, on]).all(axis=1) & np.isfinite(shift) & (fit.nobs > 0)
    X = fit.X[np.ix_(fit.mask, on)]
    units = np.where(lengths(X) > 0, lengths(X), 1)
    known = complete & [
        bool(whole) and in_span((X / units).T, x[on] / units) for x, whole in zip(new, complete, strict=True)
    ]
    reach, inside = (lengths((rows[:, fit._kept] @ fit._ols.root).T) for rows in (new, fit.X[fit.mask]))
    mean, reach = (np.where(known, values, np.nan) for values in (new[:, fit._kept] @ fit._ols.coef + shift, reach))
    margin = stats.t.isf((1 - level) / 2, fit.df_resid) * or_nan(fit.sigma)
    return Result(
        mean=mean,
        stderr=fit.sigma * reach,
        lower=mean - margin * reach,
        upper=mean + margin * reach,
        prediction_lower=mean - margin * np.hypot(1, reach),
        prediction_upper=mean + margin * np.hypot(1, reach),
        extrapolates=complete & ~(reach <= inside.max(initial=0) * (1 + 1e-11)),
    )
