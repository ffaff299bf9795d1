"""What a GLM needs of its own, from refits and from SciPy's distributions."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from residax.reference._algebra import Array, Result, centre, chi2_test, f_test, in_span, or_nan, outcome, to_unit
from residax.reference._cases import leverage
from residax.reference._glm import GLMFit
from residax.reference._model import expand


def with_limits(fit: GLMFit, values: Array) -> Array:
    """Values for the rows whose mean is inside its range, and 0 for those at its end."""
    return np.where(fit._inner | np.isnan(fit.fitted), expand(values, fit._inner), 0)


def _is_binary(fit: GLMFit) -> bool:
    return fit._model.kind == "binomial" and set(fit.y[fit.mask]) <= {0, 1}


def deviance_residuals(fit: GLMFit) -> Array:
    """The signed roots of the terms of the deviance."""
    exact = ((leverage(fit._last)[fit._inner] == 1) & (not fit.penalty)) | (fit.deviance == 0)
    terms = np.where(exact, 0, np.maximum(fit._model.deviances(fit._eta), 0))
    return np.sign(fit.residuals) * with_limits(fit, np.sqrt(terms))


def normal_scores(fit: GLMFit, uniform: Array) -> Array:
    """Quantile residuals, given each count's place within its jump."""
    y, w, mu, phi = (
        np.where(np.isnan(fit.fitted), np.nan, a) for a in (fit.y, fit.weights, fit.fitted, or_nan(fit.dispersion))
    )
    w = w / w if _is_binary(fit) else w
    if fit.family == "gaussian":
        return (y - mu) * np.sqrt(w / phi)
    if fit.family == "gamma":
        law, low, high = stats.gamma(w / phi, scale=mu * phi / w), y, y
    else:
        high = np.where(np.abs(w * y - np.round(w * y)) <= 0.01, np.round(w * y), np.nan)
        law, low = stats.poisson(w * mu), high - 1
        if fit.family == "binomial":
            law = stats.binom(np.round(w), mu)
        elif np.isfinite(fit.theta):
            law = stats.nbinom(w * fit.theta, fit.theta / (fit.theta + mu))
    below, above = ((1 - uniform) * tail(low) + uniform * tail(high) for tail in (law.cdf, law.sf))
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def quantile_residuals(key: Any, fit: GLMFit) -> Array:
    """The places within the jumps are drawn by NumPy, so for a discrete response they are not those of residax."""
    return normal_scores(fit, np.random.default_rng(key if isinstance(key, int) else 0).random(len(fit.y)))


def dispersion_test(fit: GLMFit) -> Result:
    """Dean's score tests, written in the counts."""
    model, h = fit._model, leverage(fit._last)[fit._inner]
    m, k, mu = model.w, model.w * model.y, model.mean(fit._eta)
    if model.kind == "poisson":
        score, variance = np.sum((k - m * mu) ** 2 - k + h * m * mu), 2 * np.sum((m * mu) ** 2)
    else:
        terms = ((k - m * mu) ** 2 + mu * (k - m * mu) - k * (1 - mu)) / model.variance(fit._eta) + h * (m - 1)
        score, variance = terms[m > 1].sum(), 2 * np.sum((m * (m - 1))[m > 1])
    z = score / np.sqrt(or_nan(variance)) if fit._last.df_resid and not _is_binary(fit) else np.nan
    return outcome(z, fit.nobs, stats.norm.logsf(z))


def deviance_test(fit: GLMFit, drop: float, df: int, sse: float, df_resid: Any) -> Result:
    drop = np.maximum(drop, 0)
    if np.isinf(fit._df):
        return chi2_test(drop if df > 0 else np.nan, df)
    return f_test(drop, df, sse, df_resid)


def square_test(fit: GLMFit, u: Array, *, centred: bool = True) -> Result:
    last = fit._last
    u, X = u[last.mask], fit.X[np.ix_(last.mask, last._kept)]
    u = u if np.isfinite(u).all() else np.zeros_like(u)
    square = to_unit(centre(u, last._root**2) if centred and last.has_intercept else u) ** 2
    if in_span(X, square) or not (np.isinf(fit._df) or last._ols.sse):
        return deviance_test(fit, np.nan, 1, last._ols.sse, last.df_resid)
    if fit.penalty:
        return chi2_test(max(fit._model.penalised_ratio(X, fit._model.offset, np.column_stack([X, square])), 0), 1)
    deviance, larger = fit._model.least_deviance(np.column_stack([X, square]))
    return deviance_test(fit, fit.deviance - deviance, 1, larger._ols.sse, larger.df_resid)


def link_test(fit: GLMFit) -> Result:
    """From a refit with the square of the linear predictor."""
    return square_test(fit, fit.linear_predictor, centred=not fit._model.offset.any())


def binned_residuals(fit: GLMFit, u: ArrayLike | None = None, *, bins: int | None = None) -> Result:
    """Each case goes to the bin that its midrank falls in."""
    along = fit.fitted if u is None else np.asarray(u, float)
    rows = np.flatnonzero(np.isfinite(along) & ~np.isnan(fit.fitted))
    places = (stats.rankdata(along[rows]) - 0.5) * (bins or math.isqrt(len(rows))) // max(len(rows), 1)
    variances = with_limits(fit, fit._model.variance(fit._eta)) * fit.dispersion
    table = np.full((3, bins or math.isqrt(len(along))), np.nan)
    for place in np.unique(places):
        inside = rows[places == place]
        w = fit.weights[inside]
        table[:, int(place)] = (
            np.array([w @ along[inside], w @ fit.residuals[inside], np.sqrt(w @ variances[inside])]) / w.sum()
        )
    return Result(
        x=table[0], residual=table[1], stderr=table[2], count=np.bincount(places.astype(int), None, len(table[0]))
    )


def log_likelihood(fit: GLMFit) -> float:
    model, mu = fit._model, fit._model.mean(fit._eta)
    y, w = model.y, model.w
    if np.isnan(fit.deviance) or fit.family.startswith("quasi"):
        return np.nan
    if fit.family == "gaussian":
        return stats.norm.logpdf(y, mu, np.sqrt(or_nan(fit.deviance) / len(y) / w)).sum()
    if fit.family == "gamma":
        shape = w.sum() / or_nan(fit.deviance)
        return float(w @ stats.gamma.logpdf(y, shape, scale=mu / shape))
    if fit.family == "binomial":
        ways = special.gammaln(w + 1) - special.gammaln(w * y + 1) - special.gammaln(w - w * y + 1)
        return np.sum(ways + special.xlogy(w * y, mu) + special.xlog1py(w - w * y, -mu))
    terms = special.xlogy(y, mu) - special.gammaln(y + 1)
    if np.isfinite(theta := model.theta):
        terms += special.gammaln(y + theta) - special.gammaln(theta) + theta * np.log(theta)
        return float(w @ (terms - (y + theta) * np.log(mu + theta)))
    return float(w @ (terms - mu))
