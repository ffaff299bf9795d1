"""Tails and quantiles of the t, F and chi-square distributions, which JAX lacks or computes badly at large df.

All three are one distribution: that of u = log F, with halved degrees of freedom a and b. A squared t has a = 1/2,
and a chi-square over its df has b so large that it might as well be infinite. Tails are worked in logs throughout.

Reference: DiDonato and Morris (1992), ACM Transactions on Mathematical Software 18, for the continued fraction.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from residax.numerics.control import repeat
from residax.numerics.guards import fixed_semantics, only, positive, tolerances
from residax.numerics.native import with_twin

# Each gives float64's accuracy at any df from 0.1 up. A loop that ran until it converged would make a card's host wait.
_TERMS, _NODES, _NEWTON_STEPS = 24, 20, 8
_TERMS_AT_ONCE = 8  # more would take a CPU twice as long to compile
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def f_log_sf(x: Array, df1: ArrayLike, df2: ArrayLike) -> Array:
    """log P(F > x)."""
    return _log_sf(_log(x), df1, df2)


def t_log_two_sided(t: Array, df: ArrayLike) -> Array:
    """log P(|T| > |t|)."""
    return _log_sf(2 * _log(jnp.abs(t)), 1, df)


def chi2_log_sf(x: Array, df: ArrayLike) -> Array:
    """log P(X > x)."""
    return _log_sf(_log(x / positive(jnp.asarray(df, x.dtype))), df, _infinite_df(x))


def log_f_tails(log_x: Array, df1: ArrayLike, df2: ArrayLike) -> tuple[Array, Array]:
    """log P(F < x) and log P(F > x)."""
    return _log_sf(-log_x, df2, df1), _log_sf(log_x, df1, df2)


def f_isf(p: Array, df1: ArrayLike, df2: ArrayLike) -> Array:
    """The x with P(F > x) = p."""
    return jnp.exp(_log_isf(p, df1, df2))


def t_critical(p: Array, df: ArrayLike) -> Array:
    """The t with P(|T| > t) = p."""
    return jnp.exp(_log_isf(p, 1, df) / 2)


def chi2_isf(p: Array, df: ArrayLike) -> Array:
    """The x with P(X > x) = p."""
    return jnp.asarray(df, p.dtype) * f_isf(p, df, _infinite_df(p))


def _infinite_df(like: Array) -> float:
    return tolerances(like).eps ** -2


def _log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(positive(x)), only(x <= 0, -jnp.inf))


def _halves(like: Array, df1: ArrayLike, df2: ArrayLike) -> tuple[Array, Array, Array]:
    finite = (jnp.minimum(jnp.asarray(df, like.dtype), _infinite_df(like)) for df in (df1, df2))
    a, b = (jnp.broadcast_to(df / 2, like.shape) for df in finite)
    return positive(a), positive(b), (a > 0) & (b > 0)


def _log_sf(u: Array, df1: ArrayLike, df2: ArrayLike) -> Array:
    u = jnp.broadcast_arrays(u, df1, df2)[0].astype(u.dtype)
    a, b, valid = _halves(u, df1, df2)
    tail = _log_tail(jnp.where(jnp.isfinite(u), u, -1), a, b)
    return only(valid & ~jnp.isnan(u), jnp.where(jnp.isfinite(u), tail, jnp.where(u > 0, -jnp.inf, 0)))


@jax.jit
def _by_fraction(u: Array, a: Array, b: Array) -> Array:
    """log P(log F > u). The fraction needs few terms only far out, so it starts there and quadrature adds the rest."""
    lower = u < 0  # than the mode. 1 / F is an F, so we always work in an upper tail
    u, a, b = jnp.where(lower, -u, u), jnp.where(lower, b, a), jnp.where(lower, a, b)
    start = jnp.maximum(u, jnp.log1p(5 * jnp.sqrt(1 / a + 1 / b) + 4 / a))  # five standard deviations, and the skew
    nodes, weights = (values.astype(u.dtype) for values in np.polynomial.legendre.leggauss(_NODES))
    half, here = (start - u) / 2, _shape(u, a, b)[0]
    heights = _shape(u[..., None] + half[..., None] * (nodes + 1), a[..., None], b[..., None])[0] - here[..., None]
    there, *log_ratios = _shape(start, a, b)
    area = half * jnp.sum(weights * jnp.exp(heights), axis=-1) + jnp.exp(there - here) / _fraction(a, b, *log_ratios)
    near = here + _log_peak(a, b) + jnp.log(area)
    return jnp.where(lower, jnp.log1p(-jnp.exp(near)), near)


# As XLA's loop over a few numbers, a tail takes longer to compile than a whole fit.
_log_tail: Any = jax.custom_jvp(with_twin("residax_log_tail", _by_fraction, lambda u, a, b: u))


@fixed_semantics
def _log_tail_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (u, a, b), (du, *others) = primals, tangents
    tail = _log_tail(u, a, b)
    change = jnp.zeros_like(u) if isinstance(du, SymbolicZero) else -jnp.exp(_log_density(u, a, b) - tail) * du
    for tangent, direction in zip(others, ((0, 1, 0), (0, 0, 1)), strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += jax.jvp(_by_fraction, primals, tuple(jnp.full_like(u, d) for d in direction))[1] * tangent
    return tail, change


_log_tail.defjvp(_log_tail_jvp, symbolic_zeros=True)


def _log_density(u: Array, a: Array, b: Array) -> Array:
    return _shape(u, a, b)[0] + _log_peak(a, b)


def _shape(u: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The logs of the density of u, of x = aF / (aF + b) and of y = 1 - x, each over its value at the mode u = 0.

    Written from the side of the smaller df, so that no two large logarithms cancel.
    """
    swap, total = a > b, a + b
    small, v = jnp.where(swap, b, a), jnp.where(swap, -u, u)
    share, limit = small / total, 0.9 * math.log(jnp.finfo(u.dtype).max)
    shift = jnp.where(v < limit, jnp.log1p(share * jnp.expm1(jnp.minimum(v, limit))), v + jnp.log(share))
    return small * v - total * shift, jnp.where(swap, 0, v) - shift, jnp.where(swap, v, 0) - shift


def _log_peak(a: Array, b: Array) -> Array:
    small, stirling = jnp.minimum(a, b), stirling_error(jnp.stack([a + b, a, b]))
    return jnp.log(small * (1 - small / (a + b))) / 2 - _HALF_LOG_TWO_PI + stirling[0] - stirling[1] - stirling[2]


def stirling_error(z: Array) -> Array:
    """log Gamma(z) less Stirling's formula."""
    low, series = jnp.minimum(z, 10), stirling_series(z)
    return jnp.where(z < 10, gammaln(low) - (low - 0.5) * jnp.log(low) + low - _HALF_LOG_TWO_PI, series)


def stirling_series(z: Array) -> Array:
    """The same from 10 on. Random counts rest on it, and may never change."""
    r = 1 / z
    coefficients = jnp.array([-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], z.dtype)
    return r * jnp.polyval(coefficients, r * r)


def _fraction(a: Array, b: Array, log_x_ratio: Array, log_y_ratio: Array) -> Array:
    """The density of u over its upper tail I_y(b, a), from the last term to the first."""
    x, y = a / (a + b) * jnp.exp(log_x_ratio), b / (a + b) * jnp.exp(log_y_ratio)
    excess = jnp.where(a < b, a * jnp.expm1(log_x_ratio), -b * jnp.expm1(log_y_ratio))  # (a + b) x - a

    def terms(done: Array, rest: Array) -> Array:
        for later in range(_TERMS_AT_ONCE):
            k = (_TERMS - done * _TERMS_AT_ONCE - later).astype(x.dtype)
            width = b + (2 * k - 1)
            w = k * ((a - k) * y) / width
            numerator = (b + (k - 1)) / width * ((a + b + (k - 1)) * y) * w
            rest = numerator / (k + w + (b + k) / (width + 2) * (excess + 1 + k * (1 + x)) + rest)
        return rest

    return b / (b + 1) * (excess + 1) + repeat(_TERMS // _TERMS_AT_ONCE, terms, jnp.zeros_like(x))


def _log_isf(p: Array, df1: ArrayLike, df2: ArrayLike) -> Array:
    p = jnp.broadcast_arrays(p, df1, df2)[0].astype(p.dtype)
    a, b, valid = _halves(p, df1, df2)
    inside, mirror = (p > 0) & (p < 1), p > 0.5  # 1 / F is an F, so we always solve in the smaller tail
    target = jnp.log(jnp.where(inside, jnp.where(mirror, 1 - p, p), 0.5))
    u = _solve(target, *lax.stop_gradient((jnp.where(mirror, b, a), jnp.where(mirror, a, b))))
    edge = jnp.where(p == 0, jnp.inf, only(p == 1, -jnp.inf))
    return only(valid, jnp.where(inside, jnp.where(mirror, -u, u), edge))


@jax.custom_jvp
@jax.jit
def _solve(target: Array, a: Array, b: Array) -> Array:
    """The u whose log tail is `target`. That tail is concave, so Newton's method comes down to it from any bound."""

    def step(_: Array, u: Array) -> Array:
        tail = _log_tail(u, a, b)
        return u + (tail - target) * jnp.exp(tail - _log_density(u, a, b))

    # Chernoff's bounds on the numerator of F, from above, and on its denominator, from below.
    above, below = (jnp.sqrt(-2 * target / half) - target / half for half in (a, b))
    return repeat(_NEWTON_STEPS, step, jnp.log1p(above) + below)


@_solve.defjvp
@fixed_semantics
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The slope is itself a function of the solution, so every higher derivative follows."""
    (target, a, b), u = primals, _solve(*primals)
    return u, -jnp.exp(target - _log_density(u, a, b)) * tangents[0]
