"""Smooths, and remedies that change the response's scale or the weights."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from residax.reference._algebra import ROUNDING, Array, Result, centre, choose, least_squares, or_nan
from residax.reference._assumptions import replicates, variance_predictors
from residax.reference._model import Fit, expand, fitted_values, read_rows


def loess(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike | None = None,
    *,
    span: float = 2 / 3,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Result:
    """A weighted straight line through the nearest cases, for each point of `at`."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    weights = np.ones(len(x)) if weights is None else np.asarray(weights, float)
    rows = read_rows(x, y, weights, mask)[0]
    x, y, weights = x[rows], y[rows], weights[rows]
    if at is None:
        at = np.linspace(x.min(), x.max(), 100) if len(x) else np.full(100, np.nan)
    points = np.asarray(at, float)
    return Result(x=points, y=np.array([_local_line(x - point, y, weights, span) for point in points]))


def _local_line(offsets: Array, y: Array, weights: Array, span: float) -> float:
    if not len(y) or not np.isfinite(offsets).all():
        return np.nan
    distance = np.abs(offsets)
    radius = np.sort(distance)[max(int(len(y) * span + 1e-5), 1) - 1]
    root = np.sqrt(weights * ((1 - np.minimum(distance / radius, 1) ** 3) ** 3 if radius else distance == 0))
    return least_squares(np.column_stack([root, root * offsets]), root * y).coef[0] if root.any() else np.nan


def marginal_model(fit: Fit, u: ArrayLike | None = None, *, span: float = 2 / 3) -> Result:
    """`loess` of the response and of the fitted values along `u`, and of their squared deviations from those curves."""
    along = expand(fitted_values(fit), fit.mask) if u is None else np.asarray(u, float)

    def smooth(values: Array) -> Result:
        return loess(along, values, span=span, weights=fit.weights, mask=fit.mask)

    def sd(values: Array, curve: Result, noise: Array | float) -> Array:
        known = ~np.isnan(curve.y)
        if not (fit.df_resid and known.any()):
            return np.full(len(known), np.nan)
        deviations = values - np.interp(along, curve.x[known], curve.y[known])
        variance = smooth(np.where(np.abs(deviations) < ROUNDING * np.abs(values), 0, deviations) ** 2 + noise).y
        return np.sqrt(np.where(variance >= 0, variance, np.nan))

    data, model = smooth(fit.y), smooth(fit.fitted)
    data_sd = sd(np.where(fit.mask, fit.y, np.nan), data, 0)
    model_sd = sd(fit.fitted, model, expand(fit.sigma**2 / fit._root**2, fit.mask))
    return Result(u=data.x, data_mean=data.y, model_mean=model.y, data_sd=data_sd, model_sd=model_sd)


def boxcox(fit: Fit, powers: ArrayLike | None = None, level: float = 0.95) -> Result:
    """The profile likelihood from a refit at each power, its maximum, and the likelihood-ratio interval."""
    grid = np.linspace(-3, 3, 61) if powers is None else np.sort(np.asarray(powers, float))
    y = fit.y[fit.mask]
    if not (fit._ols.sse > 0 and fit.df_resid > 1 and (y > 0).all()):
        return Result(power=np.nan, lower=np.nan, upper=np.nan, powers=grid, log_likelihood=grid * np.nan)
    unit = stats.gmean(y) if fit.has_intercept else 1  # a constant absorbs the change of unit, which spares digits

    def profile(power: float) -> float:
        e = least_squares(fit._Z, special.boxcox(y / unit, power) * fit._root).residuals
        jacobian = np.log(fit._root / unit).sum() + (power - 1) * np.log(y / unit).sum()
        return stats.norm.logpdf(e, scale=np.sqrt(max(np.mean(e**2), 1e-308))).sum() + jacobian

    def slope(power: float, h: float = 1e-3) -> float:
        return 8 * (profile(power + h) - profile(power - h)) - (profile(power + 2 * h) - profile(power - 2 * h))

    values = np.array([profile(power) for power in grid])
    left, power, right = grid[np.clip(values.argmax() + np.arange(-1, 2), 0, len(grid) - 1)]
    if slope(left) > 0 > slope(right):
        power = optimize.brentq(slope, left, right)
    height = profile(power) - stats.chi2.ppf(level, 1) / 2
    below, above = grid[(values < height) & (grid < power)], grid[(values < height) & (grid > power)]
    lower = optimize.brentq(lambda x: profile(x) - height, below[-1], power) if len(below) else -np.inf
    upper = optimize.brentq(lambda x: profile(x) - height, power, above[0]) if len(above) else np.inf
    return Result(power=power, lower=lower, upper=upper, powers=grid, log_likelihood=values)


def stabilize(y: ArrayLike, kind: str) -> Array:
    """The "sqrt", "freeman_tukey", "log", "inverse" or "arcsine" of `y`; NaN outside its domain."""
    y = np.asarray(y, float)
    with np.errstate(invalid="ignore"):
        table = {
            "sqrt": np.sqrt(y),
            "freeman_tukey": np.sqrt(y) + np.sqrt(y + 1),
            "log": np.log(or_nan(y)),
            "inverse": 1 / np.where(y == 0, np.nan, y),
            "arcsine": np.arcsin(np.sqrt(y)),
        }
    return choose(table, kind, "kind")


def empirical_weights(fit: Fit, z: ArrayLike | None = None, *, groups: ArrayLike | None = None) -> Array:
    """One over each case's variance, from its group of replicates or from regressing log e^2 on `z`."""
    if groups is not None and z is not None:
        raise ValueError("Pass `z` for a model of the variance, or `groups` for replicates, but not both.")
    w, y, e = fit.weights[fit.mask], fit.y[fit.mask], fit._ols.residuals
    if groups is not None:
        variances = [w[g] @ centre(y[g], w[g]) ** 2 / or_nan(g.sum() - 1) for g in replicates(fit, groups)]
        return expand(w / or_nan(np.array(variances)), fit.mask)
    design, informative = variance_predictors(fit, z), e**2 > 2e-16 * fit._ols.variance
    if not (informative.any() and np.isfinite(design).all()):
        return np.full(len(fit.y), np.nan)
    bias = special.digamma(0.5) + np.log(2)  # the mean logarithm of a squared standard normal
    coef = least_squares(design[informative], np.log(e[informative] ** 2) - bias).coef
    return expand(w / np.exp(design @ coef), fit.mask)
