"""Case statistics, each from really deleting the case and fitting again."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from residax.reference._algebra import (
    Array,
    Result,
    Solution,
    divide,
    least_squares,
    lengths,
    nested_test,
    or_nan,
    projection,
)
from residax.reference._model import Fit, expand, without_effects


def sigma(fit: Fit) -> float:
    """NaN in a perfect fit, which makes whatever it scales NaN."""
    return or_nan(fit.sigma)


def _each(fit: Fit, statistic: Callable[[int, Solution], Any], *columns: Array) -> Array:
    """`statistic(case, refit)` for each case, and NaN where the deletion lowers the rank."""
    undefined = np.full([fit.rank] * len(columns), np.nan)
    values = [statistic(i, refit) if refit.rank == fit.rank else undefined for i, refit in enumerate(fit._refits)]
    return expand(values, fit.mask, *columns)


def prediction_variance(fit: Fit) -> Array:
    """Of the error in predicting each case from the others, over sigma^2."""
    return _each(fit, lambda i, refit: 1 + lengths(fit._Z[i] @ refit.root) ** 2)


def hat_matrix(fit: Fit) -> Array:
    """(n, n) the projection on the weighted design."""
    return expand(projection(fit._Z), fit.mask, fit.mask)


def leverage(fit: Fit) -> Array:
    """The diagonal of the hat matrix; exactly 1 where deleting the case lowers the rank."""
    return expand(np.where(fit._alone, 1, np.diag(projection(fit._Z))), fit.mask)


def leverage_at(fit: Fit, X_new: ArrayLike) -> Array:
    """x' (X'WX)^-1 x for each new row."""
    without_effects(fit, "leverage_at")
    rows = np.asarray(X_new, float)[:, fit._kept]
    return np.sum((rows @ fit._ols.root) ** 2, axis=1) if fit.rank else np.full(len(rows), np.nan)


def pearson_residuals(fit: Fit) -> Array:
    """The residuals of the rows times sqrt(weights)."""
    return expand(fit._ols.residuals, fit.mask)


def semistudentized_residuals(fit: Fit) -> Array:
    """The Pearson residuals over sigma."""
    return pearson_residuals(fit) / sigma(fit)


def deleted_residuals(fit: Fit) -> Array:
    """The error in predicting each case from the others."""
    return _each(fit, lambda i, refit: fit._z[i] - fit._Z[i] @ refit.coef if fit._ols.sse else 0.0)


def deleted_sigma(fit: Fit) -> Array:
    """Sigma of the fit without each case."""
    return expand([np.sqrt(refit.variance) if fit._ols.sse else np.nan for refit in fit._refits], fit.mask)


def standardized_residuals(fit: Fit) -> Array:
    """Each prediction error over its standard error, with sigma from all the cases."""
    return deleted_residuals(fit) / np.sqrt(prediction_variance(fit)) / sigma(fit)


def studentized_residuals(fit: Fit) -> Array:
    """Each prediction error over its standard error, with sigma from the other cases."""
    return divide(deleted_residuals(fit) / np.sqrt(prediction_variance(fit)), deleted_sigma(fit))


def dfbeta(fit: Fit) -> Array:
    """(n, p) the coefficients less those without each case."""
    return _each(fit, lambda _, refit: (fit._ols.coef - refit.coef) * (fit._ols.sse > 0), fit._kept)


def dfbetas(fit: Fit) -> Array:
    """(n, p) DFBETA over the standard errors, with sigma from the other cases."""
    return divide(dfbeta(fit) / expand(lengths(fit._ols.root.T), fit._kept), deleted_sigma(fit)[:, None])


def dffits(fit: Fit) -> Array:
    """The change in each case's own fitted value, over its standard error with sigma from the other cases."""
    change, h = _each(fit, lambda i, refit: fit._Z[i] @ (fit._ols.coef - refit.coef)), leverage(fit)
    return divide(change / np.sqrt(np.where(h > 0, h, 1)), deleted_sigma(fit))


def _cook(fit: Fit, refit: Solution) -> float:
    return np.sum((fit._Z @ (fit._ols.coef - refit.coef)) ** 2) / or_nan(fit.rank) / sigma(fit) ** 2


def _covratio(fit: Fit, refit: Solution) -> float:
    # The determinant of a covariance is the squared product of the diagonal of its triangular root.
    ratios = np.sqrt(refit.variance) / sigma(fit) * np.diag(refit.root) / np.diag(fit._ols.root)
    return np.prod(ratios**2) if refit.df and fit._ols.sse else np.nan


def cooks_distance(fit: Fit) -> Array:
    """The summed squared change in all the fitted values, over p sigma^2."""
    return _each(fit, lambda _, refit: _cook(fit, refit))


def covratio(fit: Fit) -> Array:
    """The determinant of the coefficients' covariance without each case, over that with it."""
    return _each(fit, lambda _, refit: _covratio(fit, refit))


def influence(fit: Fit) -> Result:
    """Every case statistic, each named as its function."""
    residuals = pearson_residuals, semistudentized_residuals, standardized_residuals, studentized_residuals
    deletions = deleted_residuals, deleted_sigma, cooks_distance, dffits, covratio, dfbeta, dfbetas
    return Result(**{function.__name__: function(fit) for function in (leverage, *residuals, *deletions)})


def argmax(values: Array) -> int:
    return -1 if np.isnan(values).all() else int(np.nanargmax(values))


def outlier_test(fit: Fit, alpha: float = 0.05) -> Result:
    """The Bonferroni test of the studentized residuals."""
    return bonferroni_test(studentized_residuals(fit), fit.nobs, fit.df_resid - 1, alpha)


def bonferroni_test(statistic: Array, n: int, df: float, alpha: float) -> Result:
    t = stats.t(df)
    pvalue = 2 * t.sf(np.abs(statistic))
    return Result(
        statistic=statistic,
        pvalue=pvalue,
        pvalue_bonferroni=np.minimum(1, n * pvalue),
        critical_value=t.isf(alpha / 2 / or_nan(n)),
        case=argmax(np.abs(statistic)),
    )


def hadi(fit: Fit) -> Array:
    """Hadi's measure: the potential h / (1 - h), plus a function of the case's share of the residual sum of squares."""
    e, inflation = fit._ols.residuals, prediction_variance(fit)
    odds = expand([divide(e[i] ** 2, np.sum(np.delete(e, i) ** 2)) for i in range(fit.nobs)], fit.mask)
    return inflation - 1 + fit.rank * inflation * odds


def pena(fit: Fit) -> Array:
    """Pena's measure: the squared moves of each fitted value as every case is deleted, over p times its variance."""
    moved = np.zeros(fit.nobs)
    for refit in fit._refits:
        if refit.rank == fit.rank:
            moved += (fit._Z @ (fit._ols.coef - refit.coef)) ** 2
    h = leverage(fit)
    return expand(moved, fit.mask) / np.where((h > 0) & (h < 1), h, np.nan) / or_nan(fit.rank) / sigma(fit) ** 2


def _without(fit: Fit, cases: ArrayLike) -> Solution:
    rest = ~np.isin(np.flatnonzero(fit.mask), cases)
    return least_squares(fit._Z[rest], fit._z[rest])


def joint_influence(fit: Fit, cases: ArrayLike) -> Result:
    """The effect of deleting `cases` together."""
    refit = _without(fit, cases)
    test, known = nested_test(fit._ols, refit), 1.0 if refit.rank == fit.rank > 0 else np.nan
    return Result(
        dfbeta=known * expand(fit._ols.coef - refit.coef, fit._kept),
        cooks_distance=known * _cook(fit, refit),
        sigma=np.sqrt(refit.variance),
        covratio=known * _covratio(fit, refit),
        statistic=test.statistic,
        pvalue=test.pvalue,
    )


def influential_set(fit: Fit, column: int, size: int, direction: int) -> Result:
    """The greedy search, trying a refit without every remaining case at each step."""
    cases, coef, stderr = np.full(size, -1), np.full(size, np.nan), np.full(size, np.nan)
    j = fit._kept[:column].sum()
    for step in range(size if fit._kept[column] else 0):
        refits = {case: _without(fit, [*cases, case]) for case in np.flatnonzero(fit.mask) if case not in cases}
        moves = {case: direction * refit.coef[j] for case, refit in refits.items() if refit.rank == fit.rank}
        if not _without(fit, cases).sse:
            break
        cases[step] = max(moves, key=moves.__getitem__)
        refit = refits[cases[step]]
        coef[step], stderr[step] = refit.coef[j], np.sqrt(refit.variance) * lengths(refit.root[j])
    return Result(cases=cases, coef=coef, stderr=stderr)
