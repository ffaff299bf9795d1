"""Tests of linear restrictions, from the whole covariance matrix and from real refits of every resample."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, stats

from residax.reference._algebra import Array, Result, in_span, least_squares, lengths, outcome, to_unit
from residax.reference._glm import GLMFit
from residax.reference._inference import df_of_groups, informative, whole_covariance, wishart_df
from residax.reference._model import Fit


def _are_estimable(fit: Fit, R: Array) -> bool:
    """Whether each row gives an aliased column the weight that the columns which make it up get between them."""
    sizes = lengths(fit._Z)
    for j in np.flatnonzero(fit.aliased):
        parts = least_squares(fit._Z, column := fit.X[fit.mask, j] * fit._root).coef
        parts = np.where(np.abs(parts) * sizes > 1e-9 * lengths(column), parts, 0)[: fit._kept.sum()]
        if np.any(np.abs(R[:, j] - R[:, fit._kept] @ parts) > 1e-9 * np.abs(R[:, fit._kept]) @ np.abs(parts)):
            return False
    return not R[:, ~fit._kept & ~fit.aliased].any()


def _independent(fit: Fit, hypothesis: ArrayLike, value: ArrayLike) -> tuple[Array, Array]:
    """The restrictions that do not follow from earlier ones, over the fit's columns; none if they cannot be tested."""
    R = np.atleast_2d(np.asarray(hypothesis, float))
    v, kept = np.broadcast_to(np.asarray(value, float), len(R)), least_squares(R.T, R[0]).kept
    kept &= _are_estimable(fit, R)
    agree = in_span(R[:, fit._kept], v) if kept.any() else True
    wide = np.pad(R[:, fit._kept], ((0, 0), (0, fit._dummies.shape[1])))
    return wide[kept], v[kept] if agree else np.full(kept.sum(), np.nan)


def _distance(gaps: Array, covariance: Array) -> float:
    return float(gaps @ np.linalg.solve(covariance, gaps))


def wald_test(
    fit: Fit | GLMFit,
    hypothesis: ArrayLike,
    *,
    value: ArrayLike = 0,
    covariance: str | None = None,
    groups: Any = None,
    lags: int | None = None,
) -> Result:
    """(Rb - v)' (R V R')^-1 (Rb - v) / k."""
    last, df = (fit._last, fit._df) if isinstance(fit, GLMFit) else (fit, fit.df_resid)
    (R, v), (V, needed) = _independent(last, hypothesis, value), whole_covariance(last, covariance, groups, lags)
    df, k, statistic = df if groups is None else df_of_groups(last, groups), len(R), np.nan
    V = R @ V @ R.T * (fit.dispersion / last._ols.variance if isinstance(fit, GLMFit) and not covariance else 1)
    needed += fit._unvarying if isinstance(fit, GLMFit) and covariance else []
    rests = any(not in_span(to_unit(np.delete(last._Z, rows, 0).T), r) for rows in needed for r in R)
    if k and last._ols.sse > 0 and not rests and (groups is None or k <= df):
        shares = linalg.eigvalsh(V, R @ last._ols.root @ last._ols.root.T @ R.T * last._ols.variance)
        statistic = _distance(R @ last._ols.coef - v, V) / k if shares.min() > 1e-12 else np.nan
    if covariance == "CR2":
        wishart = wishart_df(last, groups, R) if not np.isnan(statistic) else np.nan
        df = wishart - k + 1 if wishart > k - 1 else np.nan
        statistic *= df / wishart
    log_pvalue = stats.chi2.logsf(k * statistic, k) if np.isinf(df) else stats.f.logsf(statistic, k, df)
    return outcome(statistic, k, log_pvalue, df_denominator=df)


def _threefry(key: Any, counts: Array) -> tuple[Array, Array]:
    """Salmon and others' generator of 20 rounds, of which JAX makes its keys and its bits."""
    words = [np.uint32(key[0]), np.uint32(key[1]), np.uint32(key[0]) ^ np.uint32(key[1]) ^ np.uint32(0x1BD11BDA)]
    a: Array = np.zeros(len(counts), np.uint32) + words[0]
    b: Array = counts.astype(np.uint32) + words[1]
    for step in range(1, 6):
        for turn in (13, 15, 26, 6) if step % 2 else (17, 29, 16, 24):
            a += b
            b = (b << turn | b >> (32 - turn)) ^ a
        a, b = a + words[step % 3], b + words[(step + 1) % 3] + np.uint32(step)
    return a, b


def wild_test(
    key: Any, fit: Fit, hypothesis: ArrayLike, *, value: ArrayLike = 0, groups: Any = None, n_resamples: int = 999
) -> Result:
    """`key` is the two words of `jax.random.key_data`, and gives the multipliers that residax draws."""
    groups = np.arange(len(fit.y)) if groups is None else np.asarray(groups)
    test = wald_test(fit, hypothesis, value=value, covariance="CR1", groups=groups)
    if np.isnan(test.statistic):
        return test
    (R, v), members, Z = _independent(fit, hypothesis, value), informative(fit, groups[fit.mask]), fit._Z
    free, fixed = linalg.null_space(R), np.linalg.lstsq(R, v)[0]
    errors = least_squares(Z @ free, fit._z - Z @ fixed).residuals

    def distance(multipliers: Array) -> float:
        z = fit._z - errors
        for rows, multiplier in zip(members, multipliers, strict=True):
            z[rows] += multiplier * errors[rows]
        coef = np.linalg.lstsq(Z, z)[0]
        scores = np.array([R @ fit._ols.root @ fit._ols.root.T @ Z[rows].T @ (z - Z @ coef)[rows] for rows in members])
        return _distance(R @ coef - v, scores.T @ scores)

    webb = np.sqrt([0.5, 1, 1.5] * 2) * np.repeat([-1, 1], 3)
    keys = zip(*_threefry(key, np.arange(n_resamples)), strict=True)
    distances = np.array([distance(webb[np.bitwise_xor(*_threefry(k, np.arange(len(members)))) % 6]) for k in keys])
    pvalue = (1 + np.sum(distances >= distance(np.ones(len(members))) * (1 - 1e-8))) / (1 + n_resamples)
    return outcome(test.statistic, test.df, np.log(pvalue), df_denominator=test.df_denominator)
