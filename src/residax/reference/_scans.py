"""The score test, its saddlepoint tail, and family-wise p-values by permutation, from their definitions."""

import numpy as np
from scipy import optimize, special, stats

from residax.reference._algebra import Array, in_span, least_squares
from residax.reference._glm import LINKS, GLMFit
from residax.reference._model import fit


def score_test(null: GLMFit, candidate: Array) -> tuple[float, float]:
    """The signed statistic and its log p-value. `null` is the fit on the candidate's own rows."""
    rows = null._last.mask  # which lacks a case whose weight underflows
    model, eta, z = null._model.on(rows[null._inner]), null.linear_predictor[rows], candidate[rows]
    Z, root = null._last._Z, np.sqrt(model.linearised(eta)[1])
    if not len(z) or in_span(Z, root * z):
        return np.nan, np.nan
    mean, variance = model.mean(eta), model.variance(eta)
    g = least_squares(Z, root * z).residuals / root * LINKS[null.link][3](eta) / variance
    score, information = model.w @ (g * (model.y - mean)), model.w @ (g * g * variance)
    statistic = score / np.sqrt(information * null.dispersion)
    if np.isfinite(df := null._df):
        t = statistic * np.sqrt((df - 1) / (df - statistic**2))
        return statistic, np.log(2) + stats.t.logsf(abs(t), df - 1)
    if null.family != "binomial" or abs(statistic) <= stats.norm.isf(0.025):
        return statistic, np.log(2) + stats.norm.logsf(abs(statistic))
    g /= np.sqrt(information)
    upper, lower = (saddlepoint_log_sf(abs(statistic), sign * g, mean, model.w) for sign in (1, -1))
    return statistic, np.logaddexp(upper, lower)


def saddlepoint_log_sf(size: float, g: Array, mean: Array, trials: Array) -> float:
    """For the sum of g (successes - their mean): the tail of r*, or Chernoff's bound if that is less."""
    largest = trials @ np.maximum(g * (1 - mean), -g * mean)
    if size > largest * (1 + 1e-9):
        return -np.inf
    if size > largest * (1 - 1e-9):
        return float(trials @ np.log(np.where(g > 1e-12, mean, np.where(g < -1e-12, 1 - mean, 1))))

    def tilted(t: float) -> Array:
        return np.asarray(special.expit(special.logit(mean) + t * g))

    t = np.exp(optimize.brentq(lambda u: trials @ (g * (tilted(np.exp(u)) - mean)) - size, -20, 40, xtol=1e-14))
    w = np.sqrt(2 * trials @ (special.rel_entr(tilted(t), mean) + special.rel_entr(1 - tilted(t), 1 - mean)))
    v = t * np.sqrt(trials @ (g * g * tilted(t) * (1 - tilted(t))))
    return float(min(stats.norm.logsf(w + np.log(v / w) / w), -w * w / 2))


def familywise_pvalues(models: list[tuple[Array, Array]], k: int, weights: Array, orders: Array) -> Array:
    """A model is a design, whose last `k` columns are tested, and a response. It is refitted for each of the orders."""

    def f(X: Array, y: Array) -> float:
        small, large = (fit(columns, y, weights=weights) for columns in (X[:, :-k], X))
        return float((small._ols.sse - large._ols.sse) / (large.rank - small.rank) / large.sigma**2)

    def permuted(X: Array, y: Array, order: Array) -> Array:
        small, root = fit(X[:, :-k], y, weights=weights), np.sqrt(weights)
        return np.asarray(small.fitted + (root * small.residuals)[order] / root)

    maxima = np.array([max(f(X, permuted(X, y, order)) for X, y in models) for order in orders])
    return np.array([(1 + np.sum(maxima >= f(X, y) * (1 - 1e-9))) / (1 + len(orders)) for X, y in models])
