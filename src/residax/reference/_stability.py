"""Recursive residuals and the test of a break, by a refit for each row."""

import numpy as np
from scipy import linalg, stats

from residax.reference._algebra import Array, Result, divide, least_squares, outcome
from residax.reference._model import Fit, expand

_CELLS = 400


def recursive_residuals(fit: Fit) -> Array:
    """Each case's error of prediction from a fit to the cases before it."""
    Z, z, found = fit._Z, fit._z, np.full(fit.nobs, np.nan)
    fits = [least_squares(Z[:t], z[:t]) for t in range(fit.nobs + 1)]
    for t, before in enumerate(fits[:-1]):
        if fits[t + 1].rank == before.rank:
            error = (z[t] - Z[t] @ before.coef) / np.sqrt(1 + np.sum((Z[t] @ before.root) ** 2))
            found[t] = error if fit._ols.sse > 0 else 0
    return expand(found, fit.mask)


def break_test(fit: Fit, trim: float = 0.15) -> Result:
    """The largest Chow statistic, from a fit to each side of each split."""
    n, p, Z, z = fit.nobs, fit.rank, fit._Z, fit._z
    fewest = max(int(round(trim * n, 9)), p + 1)
    splits = np.arange(fewest, n - fewest + 1)
    if not (len(splits) and p and fit._ols.sse > 0):
        return outcome(np.nan, p, np.nan, case=-1)
    apart = np.array([least_squares(Z[:k], z[:k]).sse + least_squares(Z[k:], z[k:]).sse for k in splits])
    chow = divide(np.maximum(fit._ols.sse - apart, 0), apart / (n - 2 * p))
    log_pvalue = log_chance_of_passing(chow.max(), p, 2 * np.log((n - fewest) / fewest))
    return outcome(chow.max(), p, log_pvalue, case=np.flatnonzero(fit.mask)[splits[chow.argmax()]])


def log_chance_of_passing(level: float, df: int, length: float) -> float:
    """That a stationary Ornstein-Uhlenbeck process in `df` dimensions has that squared length at some time.

    Its length becomes a Markov chain on cells that narrow toward the level, and what flows out is added up.
    """
    at_first = stats.chi2.logsf(level, df)
    if not (length > 0 and 0 < level < np.inf):
        return at_first
    top = np.sqrt(level)
    bottom = stats.chi.ppf(1e-12 * stats.chi.cdf(top, df), df)  # emptier cells would have rates that swamp the rest
    places = top - min(top - bottom, 12) * np.linspace(1, 0, 2 * _CELLS + 1) ** 2
    edges, centres = places[::2], places[1::2]
    log_density = stats.chi.logpdf(places[1:], df)
    of_cells, of_edges = log_density[::2] + np.log(np.diff(edges)), log_density[1::2]
    links = of_edges - np.log(2 * np.diff(np.append(centres, top)))
    leaving = np.exp(links - of_cells) + np.append(0, np.exp(links[:-1] - of_cells[1:]))
    rates, modes = linalg.eigh_tridiagonal(leaving, -np.exp(links[:-1] - (of_cells[1:] + of_cells[:-1]) / 2))
    # The chance that has gone by a time t is, for each mode, its share times 1 - exp(-rate t).
    rates, gone = np.maximum(rates, 1e-300), np.exp(links[-1] - of_cells[-1]) * modes[-1] ** 2
    slow = rates * length < 1e-4
    shares = np.where(slow, 0, gone / np.where(slow, 1, rates))
    flow = np.sum(np.where(slow, 0, shares * -np.expm1(-rates * length) / np.where(slow, 1, rates)))
    flow += length * (1 - shares.sum()) * slow.any()
    return float(np.logaddexp(at_first, links[-1] + np.log(flow)))
