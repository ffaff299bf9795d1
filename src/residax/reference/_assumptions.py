"""Tests of the mean, the variance, normality and independence, by auxiliary regressions."""

import itertools
import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, linalg, stats

from residax.reference._algebra import (
    Array,
    Result,
    Solution,
    centre,
    chi2_test,
    choose,
    divide,
    f_test,
    least_squares,
    lengths,
    nested_test,
    outcome,
    projection,
    to_unit,
)
from residax.reference._cases import studentized_residuals
from residax.reference._model import Fit, add_intercept, expand, fitted_values, without_effects


def _testable(fit: Fit) -> bool:
    return fit._ols.sse > 0 and fit.df_resid > 1


def _with_columns(fit: Fit, columns: Array) -> Solution:
    return least_squares(np.column_stack([fit._Z, columns * fit._root[:, None]]), fit._z)


def _with_powers(fit: Fit, u: Array, *powers: int) -> Solution:
    u = to_unit(centre(u, fit._root**2) if fit.has_intercept else u)
    return _with_columns(fit, u[:, None] ** np.array(powers))


def _t_of_square(fit: Fit, u: Array) -> float:
    if not (_testable(fit) and np.isfinite(u).all()):
        return np.nan
    larger = _with_powers(fit, u, 2)
    return divide(larger.coef[-1], np.sqrt(larger.variance) * lengths(larger.root[-1]))


def curvature_test(fit: Fit, u: ArrayLike | None = None) -> Result:
    """The t of the square of `u`, or of each column, in a refit that includes it."""
    if u is None:
        t = expand([_t_of_square(fit, column) for column in fit.X[np.ix_(fit.mask, fit._kept)].T], fit._kept)
    else:
        t = np.asarray(_t_of_square(fit, np.asarray(u, float)[fit.mask]))
    df = fit.df_resid - 1
    return outcome(t[()], np.full(t.shape, df)[()], np.log(2) + stats.t.logsf(np.abs(t), df))


def tukey_test(fit: Fit) -> Result:
    """The t of the squared fitted values in a refit, referred to the normal distribution."""
    t = _t_of_square(fit, fitted_values(fit))
    return outcome(t, fit.df_resid - 1, np.log(2) + stats.norm.logsf(abs(t)))


def reset_test(fit: Fit) -> Result:
    """The F test against a refit with the squares and cubes of the fitted values."""
    return nested_test(fit._ols, _with_powers(fit, fitted_values(fit), 2, 3))


def replicates(fit: Fit, groups: ArrayLike) -> Array:
    """Which pairs of the rows in use share a label. A missing label matches no other."""
    labels = np.asarray(groups)[fit.mask]
    known = np.array([label is not None for label in labels], bool)
    return (labels[:, None] == labels) & known | np.eye(len(labels), dtype=bool)


def lack_of_fit_test(fit: Fit, groups: ArrayLike) -> Result:
    """The F test against a refit with a dummy for each group."""
    return nested_test(fit._ols, _with_columns(fit, np.unique(replicates(fit, groups), axis=1)))


def variance_predictors(fit: Fit, z: ArrayLike | None) -> Array:
    values = fitted_values(fit) if z is None else np.asarray(z, float)[fit.mask]
    return add_intercept(values)


def breusch_pagan(fit: Fit, z: ArrayLike | None = None, *, studentize: bool = False) -> Result:
    """From regressing the squared residuals on `z`: half the explained sum of squares, or n R^2."""
    design, squares = variance_predictors(fit, z), fit._ols.residuals**2
    df = max(least_squares(design, squares).rank - 1, 0) if np.isfinite(design).all() else 0
    if not (df and _testable(fit)):
        return chi2_test(np.nan, df)
    small, large = (least_squares(Z, squares / squares.mean()) for Z in (design[:, :1], design))
    explained = np.sum((small.residuals - large.residuals) ** 2)
    if studentize and (large.df == 0 or small.sse < 1e-16 * fit.nobs):
        return chi2_test(np.nan, df)
    return chi2_test(fit.nobs * explained / small.sse if studentize else explained / 2, df)


def white_test(fit: Fit) -> Result:
    """n R^2 of the squared residuals on the columns, their squares and their products."""
    without_effects(fit, "white_test")
    X = add_intercept(to_unit(centre(fit.X[np.ix_(fit.mask, fit._kept)], fit._root**2)))
    products = np.column_stack([a * b for a, b in itertools.combinations_with_replacement(X.T, 2)])
    return breusch_pagan(fit, expand(products, fit.mask, np.ones(products.shape[1], bool)), studentize=True)


def goldfeld_quandt(fit: Fit, z: ArrayLike | None = None) -> Result:
    """The ratio of the residual variances of separate fits to the upper and lower halves of `z`."""
    values = fitted_values(fit) if z is None else np.asarray(z, float)[fit.mask]
    halves = np.split(np.argsort(values, kind="stable"), [fit.nobs // 2])
    lower, upper = (least_squares(fit._Z[half], fit._z[half]) for half in halves)
    return f_test(np.nan if np.isnan(values).any() else upper.sse, upper.df, lower.sse, lower.df)


def _normal_scores(fit: Fit) -> Array:
    """The sorted, standardized residuals; none if they cannot be tested."""
    e = fit._ols.residuals
    return np.sort(stats.zscore(e, ddof=1)) if _testable(fit) and e.var() > 1e-16 * np.mean(e**2) else np.empty(0)


def shapiro_wilk(fit: Fit) -> Result:
    """Royston's algorithm (1995, Applied Statistics 44). SciPy's has only 7 digits in its normal scores."""
    x, n = _normal_scores(fit), fit.nobs
    if len(x) < 3:
        return outcome(np.nan, n, np.nan)
    a = m = stats.norm.ppf((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    if n > 3:
        k = 1 if n <= 5 else 2
        corrections = (
            np.polyval([-2.706056, 4.434685, -2.071190, -0.147981, 0.221157, 0], n**-0.5),
            np.polyval([-3.582633, 5.682633, -1.752461, -0.293762, 0.042981, 0], n**-0.5),
        )
        ends = m[:k] / lengths(m) - corrections[:k]
        a = np.concatenate([ends, to_unit(m[k:-k]) * np.sqrt(1 - 2 * ends @ ends), -ends[::-1]])
    w = np.corrcoef(a, x)[0, 1] ** 2
    if n == 3:
        return outcome(w, n, np.log(max(6 / np.pi * np.arcsin(np.sqrt(w)) - 2, 1e-30)))
    y = np.log(max(1 - w, 1e-30))
    if n <= 11:
        y, mean = -np.log(0.459 * n - 2.273 - y), np.polyval([-6.714e-4, 0.025054, -0.39978, 0.544], n)
        log_sd = np.polyval([-0.0020322, 0.062767, -0.77857, 1.3822], n)
    else:
        mean = np.polyval([0.0038915, -0.083751, -0.31082, -1.5861], np.log(n))
        log_sd = np.polyval([0.0030302, -0.082676, -0.4803], np.log(n))
    return outcome(w, n, stats.norm.logsf(y, mean, np.exp(log_sd)) if n <= 5000 else np.nan)


def anderson_darling(fit: Fit) -> Result:
    """A^2 with estimated mean and variance, and D'Agostino and Stephens's p-value."""
    z, n = _normal_scores(fit), fit.nobs
    if len(z) < 8:
        return outcome(np.nan, n, np.nan)
    statistic = -n - np.mean(np.arange(1, 2 * n, 2) * (stats.norm.logcdf(z) + stats.norm.logsf(z[::-1])))
    s = statistic * (1 + 0.75 / n + 2.25 / n**2)
    if s < 0.34:
        curve = [-223.73, 101.14, -13.436] if s < 0.2 else [-59.938, 42.796, -8.318]
        return outcome(statistic, n, np.log1p(-np.exp(np.polyval(curve, s))))
    curve = [-1.38, -4.279, 0.9177] if s < 0.6 else [0.0186, -5.709, 1.2937]
    return outcome(statistic, n, np.polyval(curve, min(s, 10)) + np.polyval(np.polyder(curve), 10) * max(s - 10, 0))


def jarque_bera(fit: Fit) -> Result:
    """The test of the residuals' skewness and kurtosis."""
    z = _normal_scores(fit)
    return chi2_test(stats.jarque_bera(z).statistic if len(z) else np.nan, 2)


def qq(fit: Fit) -> Result:
    """The sorted studentized residuals (`sample`), their `cases`, and `theoretical` normal quantiles."""
    return against_normal(studentized_residuals(fit))


def against_normal(t: Array) -> Result:
    cases, n = np.argsort(t, kind="stable"), np.sum(~np.isnan(t))
    a, present = 3 / 8 if n <= 10 else 1 / 2, np.arange(len(t)) < n
    theoretical = expand(stats.norm.ppf((np.arange(1, n + 1) - a) / (n + 1 - 2 * a)), present)
    return Result(theoretical=theoretical, sample=t[cases], cases=np.where(present, cases, -1))


def breusch_godfrey(fit: Fit, lags: int = 1) -> Result:
    """n R^2 of the residuals on the design and their own previous values."""
    e = fit._ols.residuals
    larger = least_squares(np.column_stack([fit._Z, *(np.eye(fit.nobs, k=-k) @ e for k in range(1, lags + 1))]), e)
    df = larger.rank - fit.rank
    return chi2_test(fit.nobs * np.sum((e - larger.residuals) ** 2) / (e @ e) if df and larger.df else np.nan, df)


def durbin_watson(fit: Fit, alternative: str = "greater") -> Result:
    """The statistic, with its exact p-value from the eigenvalues of an n by n matrix; good to about 1e-10."""
    d = below = np.nan
    if _testable(fit):
        d = np.sum(np.diff(fit._ols.residuals) ** 2) / fit._ols.sse
        residual_space = linalg.eigh(projection(fit._Z))[1][:, : fit.df_resid]
        below = _chance_negative(linalg.svdvals(np.diff(residual_space, axis=0, prepend=residual_space[:1])) ** 2 - d)
    tails = {"greater": below, "less": 1 - below, "two-sided": 2 * min(below, 1 - below)}
    return outcome(d, fit.df_resid, np.log(np.maximum(choose(tails, alternative, "alternative"), 1e-12)))


def _chance_negative(weights: Array) -> float:
    """That of a weighted sum of squared standard normals, by Imhof's integral over log u."""

    def integrand(log_u: float) -> float:
        terms = weights * np.exp(log_u)
        return np.sin(np.arctan(terms).sum() / 2) * np.exp(-np.log1p(terms**2).sum() / 4)

    with warnings.catch_warnings(action="ignore", category=integrate.IntegrationWarning):
        return 0.5 - integrate.quad(integrand, -40, 40, points=range(-10, 11), limit=500, epsabs=1e-12)[0] / np.pi
