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
    lengths,
    or_nan,
    projection,
    rank_of,
)
from residax.reference._cases import deleted_residuals, leverage, prediction_variance
from residax.reference._model import Fit, dummies_of, expand, labels_of, without_effects
from residax.reference._robust import lost_without

_ROUNDING = 1e-14  # of a variance, over the classical one


def _for_cases(fit: Fit, kind: str) -> Array:
    """The sandwich (X'X)^-1 X' Omega X (X'X)^-1, with Omega by "HC0" to "HC4"."""
    h, n = leverage(fit)[fit.mask], fit.nobs
    powers = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2, "HC4": np.minimum(4, n * h / max(fit.rank, 1))}
    # From refits, since e and 1 - h both cancel at a remote predictor.
    errors, inflation = deleted_residuals(fit)[fit.mask], prediction_variance(fit)[fit.mask]
    alone = np.isnan(inflation)
    omega = np.where(alone, 0, errors**2 * inflation ** (choose(powers, kind, "kind") - 2))
    omega *= n / or_nan(fit.df_resid) if kind == "HC1" else 1
    bread = fit._ols.root @ (fit._Z @ fit._ols.root).T
    return bread @ np.diag(omega) @ bread.T


def _members(fit: Fit, groups: ArrayLike) -> list[Array]:
    """For each label in sorted order, its positions among the rows in use."""
    labels = np.asarray(groups)
    return [np.flatnonzero(labels[fit.mask] == label) for label in np.unique(labels)]


def _change(fit: Fit, rows: Array) -> Array:
    return fit._ols.coef - fit._without(rows).coef


def informative(fit: Fit, labels: Array) -> list[Array]:
    """The rows of each group that has a case of leverage below 1. `labels` are those of the rows in use."""
    members = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return [rows for rows in members if not fit._alone[rows].all()]


def _ways(fit: Fit, groups: Any) -> list[Array]:
    return [np.unique(labels[fit.mask], return_inverse=True)[1] for labels in labels_of(groups)]


def df_of_groups(fit: Fit, groups: Any) -> int:
    return max(min(len(informative(fit, labels)) for labels in _ways(fit, groups)) - 1, 0)


def _rows_over_df(fit: Fit, ways: list[Array]) -> float:
    """CR1's (n - 1) / (n - p), from the model without the rows that say nothing, and with nested effects as one."""
    rows = np.array(
        [i for i in range(fit.nobs) if rank_of(np.delete(fit._dummies, i, 0)) == fit._dummies.shape[1]], int
    )
    for labels in ways:
        rows = rows[np.isin(rows, np.concatenate([rows[:0], *informative(fit, labels)]))]
    dummies = (dummies_of(labels[rows]) for labels in fit._factors if len(rows))
    nested = [D for D in dummies if any(all(len(set(way[rows][d > 0])) == 1 for d in D.T) for way in ways)]
    return (len(rows) - 1) / or_nan(fit.df_resid + (rank_of(np.column_stack(nested)) - 1 if nested else 0))


def _whitened(fit: Fit, labels: Array, R: Array) -> list[Array]:
    """For each group, (n, k) the vectors whose products with the errors are its terms of CR2, for the contrasts `R`."""
    rest, pulls, found = np.eye(fit.nobs) - projection(fit._Z), fit._Z @ fit._ols.root @ (R @ fit._ols.root).T, []
    for rows in (labels == label for label in np.unique(labels)):
        # The singular values of these columns are the roots of the eigenvalues of I - H_gg.
        U, roots, Vt = np.linalg.svd(rest[:, rows], full_matrices=False)
        found.append(U[:, roots > 1e-7] @ Vt[roots > 1e-7] @ pulls[rows])
    return found


def wishart_df(fit: Fit, groups: Any, R: Array) -> float:
    """Of the Wishart matrix whose entries vary as much as those of CR2's R V R' do, if the errors are independent."""
    parts, k = _whitened(fit, _ways(fit, groups)[0], R), len(R)
    values, vectors = np.linalg.eigh(sum(part.T @ part for part in parts))
    unit = np.array(parts) @ vectors / np.sqrt(np.where(values > 0, values, np.nan))
    P = np.einsum("gis,hit->ghst", unit, unit)
    return k * (k + 1) / (np.einsum("ghst,ghts", P, P) + np.einsum("ghss,ghtt", P, P))


def coefficient_df(fit: Fit, kind: str | None, groups: Any, stderr: Array) -> Any:
    if kind != "CR2":
        return df_of_groups(fit, groups)
    each = [wishart_df(fit, groups, row[None]) for row in np.eye(fit.rank)[: fit._kept.sum()]]
    return np.where(np.isnan(stderr), np.nan, expand(each, fit._kept))


def _for_groups(fit: Fit, scores: Array, kind: str, ways: list[Array]) -> Array:
    if kind == "CR2":
        terms = np.array([fit._ols.residuals @ part for part in _whitened(fit, ways[0], np.eye(fit.rank))])
        return terms.T @ terms if fit.nobs else np.zeros((0, 0))
    if kind == "CR3":
        members = informative(fit, ways[0])
        changes = np.reshape([_change(fit, rows) for rows in members], (len(members), fit.rank))
        return (len(members) - 1) / or_nan(len(members)) * changes.T @ changes
    total, both = np.zeros((fit.rank, fit.rank)), [(-1, ways[0] * fit.nobs + ways[-1])] * (len(ways) - 1)
    for sign, labels in [(1, labels) for labels in ways] + both:
        G = len(informative(fit, labels))
        factor = G / or_nan(G - 1) * _rows_over_df(fit, ways) if kind == "CR1" else 1
        total += sign * factor * scores @ (labels[:, None] == labels) @ scores.T
    return total


def whole_covariance(fit: Fit, kind: str | None, groups: Any, lags: int | None) -> tuple[Array, list[Any]]:
    """Over the columns that were kept, and the sets of rows without each of which an estimate must still exist."""
    n, scores = fit.nobs, fit._ols.root @ (fit._Z @ fit._ols.root).T * fit._ols.residuals
    alone = [] if kind in (None, "classical", "HC0", "HC1") else list(np.flatnonzero(fit._alone))
    if kind in (None, "classical"):
        return fit._ols.variance * fit._ols.root @ fit._ols.root.T, alone
    if kind == "HAC":
        together = linalg.toeplitz(np.maximum(1 - np.arange(n) / ((lags or 0) + 1), 0)).reshape(n, n)
        return scores @ together @ scores.T, alone
    if kind in ("CR0", "CR1", "CR2", "CR3"):
        ways = _ways(fit, groups)
        return _for_groups(fit, scores, kind, ways), [np.flatnonzero(w == label) for w in ways for label in set(w)]
    return _for_cases(fit, kind), alone


def robust_covariance(
    fit: Fit, kind: str | None = None, *, covariance: str | None = None, groups: Any = None, lags: int | None = None
) -> Array:
    """(p, p) a sandwich whose filling says which cases' errors go together; or for "CR3", from refits."""
    V, needed = whole_covariance(fit, kind or covariance or "HC3", groups, lags)
    classical = fit._ols.variance * lengths(fit._ols.root.T) ** 2
    undefined = lost_without(fit, *needed) | (fit._ols.sse == 0) | ~(np.diag(V) > _ROUNDING * classical)
    return expand(np.where(undefined[:, None] | undefined, np.nan, V), fit._kept, fit._kept)


def coefficient_table(
    fit: Fit, level: float = 0.95, *, covariance: str | None = None, groups: Any = None, lags: int | None = None
) -> Result:
    """The t `statistic`, `pvalue`, `lower` and `upper` limit of each coefficient, with `coef`, `stderr` and `df`."""
    stderr = fit.stderr
    if covariance is not None:
        stderr = np.sqrt(np.diag(robust_covariance(fit, covariance, groups=groups, lags=lags)))
    df = fit.df_resid if groups is None else coefficient_df(fit, covariance, groups, stderr)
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


def group_influence(fit: Fit, groups: Any = None, *, n_groups: int | None = None) -> Result:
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
    without_effects(fit, "predict")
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
