"""Robust fits and distances, from many random starts of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from residax.reference._algebra import Array, Result, least_squares, lengths, rank_of
from residax.reference._model import Fit, Status, expand, without_effects
from residax.reference._model import fit as least_squares_fit

_STARTS, _FINALISTS = 1500, 25
_S, _MM, _HUBER = 1.54764, 4.685061, 1.345


def _subsets(Z: Array) -> Array:
    """(starts, p) random sets of independent rows: in a random order, each row that raises the rank."""
    (n, p), rng = Z.shape, np.random.default_rng(0)
    rows, spans = np.linalg.qr(Z)[0], np.zeros((_STARTS, p, p))
    chosen, found = np.zeros((_STARTS, p), int), np.zeros(_STARTS, int)
    for offered in rng.permuted(np.tile(np.arange(n)[:, None], _STARTS), axis=0):
        new = rows[offered]
        for _ in range(2):
            new = new - np.einsum("skj,sk->sj", spans, np.einsum("skj,sj->sk", spans, new))
        size = np.linalg.norm(new, axis=1)
        taken = np.flatnonzero((size > 1e-9 * np.linalg.norm(rows[offered], axis=1)) & (found < p))
        spans[taken, found[taken]], chosen[taken, found[taken]] = new[taken] / size[taken, None], offered[taken]
        found[taken] += 1
        if found.min() == p:
            break
    return chosen


def _refits(Z: Array, z: Array, coef: Array, weights: Array) -> Array:
    """A weighted fit for each row of `coef`, which it keeps where the weights do not decide."""
    root = np.sqrt(weights)
    return coef + (np.linalg.pinv(root[..., None] * Z, 1e-13) @ (root * (z - coef @ Z.T))[..., None])[..., 0]


def _best(starts: Array, step: Callable[[Array], Array], loss: Callable[[Array], Array]) -> Array:
    candidates = step(step(starts))
    candidates = candidates[np.argsort(loss(candidates))[:_FINALISTS]]
    for _ in range(30):
        candidates = step(candidates)
    return _limit(step, candidates[[np.argmin(loss(candidates))]])[0]


def _limit(step: Callable[[Array], Array], x: Array) -> Array:
    for _ in range(3000):
        x, before = step(x), x
        if np.allclose(x, before, rtol=1e-14, atol=1e-14 * np.abs(x).max(initial=0)):
            break
    return x


def _rho(u: Array) -> Array:
    return np.polyval([1, -3, 3, 0], np.minimum(np.abs(u) / _S, 1) ** 2)


def _bisquare(u: Array, c: float) -> Array:
    return (1 - np.minimum(np.abs(u) / c, 1) ** 2) ** 2


def _m_scale(r: Array, df: int) -> Array:
    """For each row of residuals, by bisection of its logarithm."""
    low, high = np.full((2, len(r), 1), np.array([-150.0, 150.0])[:, None, None])
    for _ in range(60):
        middle = (low + high) / 2
        small = _rho(r / np.exp(middle)).sum(axis=1, keepdims=True) > df / 2
        low, high = np.where(small, middle, low), np.where(small, high, middle)
    return np.exp(high)


def _nearest(sizes: Array, h: int) -> Array:
    return (np.argsort(np.argsort(sizes, axis=-1), axis=-1) < h).astype(float)


def _elemental(Z: Array, z: Array) -> Array:
    rows = _subsets(Z)
    return np.linalg.solve(Z[rows], z[rows][..., None])[..., 0]


def _mm(Z: Array, z: Array) -> tuple[Array, float, Array, Array]:
    n, df = len(Z), len(Z) - Z.shape[1]

    def s_step(coef: Array) -> Array:
        r = z - coef @ Z.T
        return _refits(Z, z, coef, _bisquare(r / _m_scale(r, df), _S))

    first = _best(_elemental(Z, z), s_step, lambda coef: _m_scale(z - coef @ Z.T, df)[:, 0])
    scale = _m_scale((z - Z @ first)[None], df).item()
    coef = _limit(lambda coef: _refits(Z, z, coef, _bisquare((z - Z @ coef) / scale, _MM)), first)

    u, v = (z - Z @ coef) / scale, (z - Z @ first) / scale
    t, psi = np.minimum(np.abs(u) / _MM, 1) ** 2, u * _bisquare(u, _MM)
    slope = (1 - t) * (1 - 5 * t)
    A = scale * np.linalg.pinv(Z.T @ (Z * slope[:, None]))
    a = A @ Z.T @ (slope * u) / np.mean(6 * (v / _S) ** 2 * _bisquare(v, _S))
    cross = np.outer(a, A @ Z.T @ (psi * _rho(v)))
    total = n * A @ Z.T @ (Z * psi[:, None] ** 2) @ A - cross - cross.T + np.mean(_rho(v) ** 2 - 0.25) * np.outer(a, a)
    return coef, scale, _bisquare(u, _MM), np.sqrt(np.diag(total / n))


def _lts(Z: Array, z: Array) -> tuple[Array, float, Array, Array]:
    n, h = len(Z), (sum(Z.shape) + 1) // 2

    def loss(coef: Array) -> Array:
        return np.sort((z - coef @ Z.T) ** 2)[..., :h].sum(axis=-1)

    coef = _best(_elemental(Z, z), lambda coef: _refits(Z, z, coef, _nearest(np.abs(z - coef @ Z.T), h)), loss)
    efficiency, r = stats.chi2(3).cdf(stats.chi2(1).ppf(min(h / n, 1 - 1e-6))), z - Z @ coef
    scale = np.sqrt(loss(coef) / (n * efficiency))
    inner = Z[np.abs(r) < 3 * scale]
    return coef, scale, _nearest(np.abs(r), h), scale * np.sqrt(np.diag(np.linalg.pinv(inner.T @ inner)) / efficiency)


def _huber(Z: Array, z: Array) -> tuple[Array, float, Array, Array]:
    n, p = Z.shape

    def scale_and_weights(coef: Array) -> tuple[float, Array]:
        sizes = np.abs(z - Z @ coef)
        scale = np.median(sizes) / 0.6745
        return scale, np.where(sizes > _HUBER * scale, _HUBER * scale / sizes, 1)

    coef = _limit(lambda coef: _refits(Z, z, coef, scale_and_weights(coef)[1]), np.linalg.lstsq(Z, z)[0])
    scale, weights = scale_and_weights(coef)
    inside, spread = weights == 1, np.linalg.norm(weights * (z - Z @ coef)) / np.sqrt(n - p)
    factor = (1 + p * inside.var(ddof=1) / (n * inside.mean() ** 2)) / inside.mean()
    return coef, scale, weights, spread * factor * np.sqrt(np.diag(np.linalg.inv(Z.T @ Z)))


def _outliers(Z: Array, r: Array, scale: float) -> Array:
    suspects = np.abs(r) > 2.5 * scale
    while suspects.any():
        rest = least_squares(Z[~suspects], r[~suspects])
        t = (r - Z @ rest.coef) / np.sqrt(rest.variance * (1 + lengths((Z @ rest.root).T) ** 2))
        confirmed = suspects & (2 * len(r) * stats.t.sf(np.abs(t), rest.df) < 0.025)
        if np.array_equal(confirmed, suspects):
            break
        suspects = confirmed
    return suspects


def resting_on_a_case(fit: Fit) -> Array:
    """The kept columns whose coefficient some one case decides."""
    return lost_without(fit, *np.flatnonzero(fit._alone))


def lost_without(fit: Fit, *groups: Any) -> Array:
    """The kept columns that lie in the span of the others, once any one of these groups of rows is deleted."""
    lost = np.zeros(fit.rank, bool)
    for rows in groups:
        rest = np.delete(fit._Z, rows, 0)
        rank = rank_of(rest)
        for j in range(fit.rank):
            lost[j] |= rank_of(np.delete(rest, j, 1)) == rank
    return lost


def robust_fit(fit: Fit, method: str = "mm", *, key: Any = None) -> Result:
    """From 1,500 starts of its own, whatever `key` is. It takes no note of a failure to converge."""
    without_effects(fit, "robust_fit")
    units = lengths(fit._Z)
    Z, z, n = fit._Z / units, fit._z, fit.nobs
    coef, scale, weights, stderr = np.linalg.lstsq(Z, z)[0], 0.0, np.ones(n), np.zeros(fit.rank)
    with np.errstate(all="ignore"):
        if fit._ols.sse > 0:
            coef, scale, weights, stderr = {"mm": _mm, "lts": _lts, "huber": _huber}[method](Z, z)
    r = z - Z @ coef
    noise = 1e-12 * np.median(np.abs(z) + np.abs(Z) @ np.abs(coef)) if n else 0
    if exact := n > 0 and scale <= noise:
        r = np.where(np.abs(r) > noise, r, 0)
        scale, weights, stderr, outliers = 0.0, r == 0, np.zeros(fit.rank), r != 0
    else:
        if method == "mm":
            last = least_squares_fit(Z, z, weights=weights)
            lone = expand(resting_on_a_case(last), last._kept) != 0
        else:
            lone = resting_on_a_case(fit)
        stderr, outliers = np.where(lone, np.nan, stderr), _outliers(Z, r, scale)
    unknown = 0 if fit.df_resid > 0 else np.nan
    return Result(
        coef=expand(coef / units, fit._kept),
        stderr=expand(stderr / units + unknown, fit._kept),
        scale=scale + unknown,
        fitted=expand(Z @ coef / fit._root, fit.mask),
        residuals=expand(r / fit._root, fit.mask),
        robustness=expand(weights, fit.mask),
        outliers=expand(outliers, fit.mask) == 1,
        status=fit.status & ~Status.PERFECT_FIT | Status.PERFECT_FIT * exact,
    )


def robust_distances(fit: Fit, *, key: Any = None) -> Result:
    """From the means and covariance matrices of subsets, with 1,500 starts of its own."""
    X = fit.X[np.ix_(fit.mask, fit._kept)]
    X = X[:, [len(set(column)) > 2 for column in X.T]]
    (n, k), undefined = X.shape, Result(distances=np.full(len(fit.y), np.nan), cutoff=np.nan)
    if not 0 < 2 * k < n:
        return undefined
    design = np.c_[np.ones(n), (X - X.mean(axis=0)) / X.std(axis=0)]
    design = design[:, least_squares(design, np.zeros(n)).kept]
    X, k = design[:, 1:], design.shape[1] - 1
    h = (n + k + 1) // 2

    def scatter(members: Array) -> tuple[Array, Array]:
        size = members.sum(axis=-1)[..., None, None]
        deviations = X - (members @ X)[..., None, :] / size
        return deviations, (deviations * members[..., None]).mT @ deviations / (size - 1)

    def squares(members: Array) -> Array:
        deviations, covariance = scatter(members)
        return np.sum(deviations @ np.linalg.pinv(covariance) * deviations, axis=-1)

    starts = np.zeros((_STARTS, n))
    np.put_along_axis(starts, _subsets(design), 1, axis=1)
    raw = _best(starts, lambda members: _nearest(squares(members), h), lambda m: np.linalg.det(scatter(m)[1]))
    if np.linalg.cond(scatter(raw)[1]) > 1e14:
        return undefined

    def consistency(share: float) -> float:
        return float(share / stats.chi2(k + 2).cdf(stats.chi2(k).ppf(share)))

    limit = stats.chi2(k).ppf(0.975)
    distances = np.sqrt(squares(1.0 * (squares(raw) / consistency(h / n) <= limit)) / consistency(0.975))
    return Result(distances=expand(distances, fit.mask), cutoff=np.sqrt(limit))
