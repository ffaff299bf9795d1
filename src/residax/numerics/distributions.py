"""Tails and quantiles of the t, F and chi-square distributions, which JAX lacks or computes badly at large df.

All three are one distribution: that of u = log F, with halved degrees of freedom a and b. A squared t has a = 1/2,
and a chi-square over its df has b so large that it might as well be infinite. Tails are worked in logs throughout.

Reference: DiDonato and Morris (1992), ACM Transactions on Mathematical Software 18, for the continued fraction.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from residax.numerics.control import while_loop
from residax.numerics.guards import fixed_semantics, only, positive, tolerances
from residax.numerics.native import with_twin

_MAX_TERMS = 50_000  # the fraction needs a few times sqrt(df) at the centre, and far fewer in a tail
_MAX_NEWTON_STEPS = 100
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
    """log P(log F > u) = log I_y(b, a), where x = aF / (aF + b) and y = 1 - x."""
    log_density, log_x_ratio, log_y_ratio = _density(u, a, b)
    x, y = a / (a + b) * jnp.exp(log_x_ratio), b / (a + b) * jnp.exp(log_y_ratio)
    # a - (a + b) x, without the subtraction
    excess = jnp.where(a < b, -a * jnp.expm1(log_x_ratio), b * jnp.expm1(log_y_ratio))
    lower = excess > (a - b) / (a + b + 2)  # the side on which the fraction converges
    sides = (jnp.where(lower, *pair) for pair in ((a, b), (b, a), (x, y), (y, x), (excess, -excess)))
    near = log_density - jnp.log(_fraction(*sides))
    return jnp.where(lower, jnp.log1p(-jnp.exp(near)), near)


# As XLA's loop over a few numbers, a tail takes longer to compile than a whole fit.
_log_tail: Any = jax.custom_jvp(with_twin("residax_log_tail", _by_fraction, lambda u, a, b: u))


@fixed_semantics
def _log_tail_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (u, a, b), (du, *others) = primals, tangents
    tail = _log_tail(u, a, b)
    change = jnp.zeros_like(u) if isinstance(du, SymbolicZero) else -jnp.exp(_density(u, a, b)[0] - tail) * du
    # A loop has no reverse mode, but its forward-mode partial derivatives make a linear map that does.
    for tangent, direction in zip(others, ((0, 1, 0), (0, 0, 1)), strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += jax.jvp(_by_fraction, primals, tuple(jnp.full_like(u, d) for d in direction))[1] * tangent
    return tail, change


_log_tail.defjvp(_log_tail_jvp, symbolic_zeros=True)


def _density(u: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The log density of u, and the logs of x and y over their means.

    Written about the mean and from the side of the smaller df, so that no two large logarithms cancel.
    """
    swap, total = a > b, a + b
    small, v = jnp.where(swap, b, a), jnp.where(swap, -u, u)
    share, limit = small / total, 0.9 * math.log(jnp.finfo(u.dtype).max)
    shift = jnp.where(v < limit, jnp.log1p(share * jnp.expm1(jnp.minimum(v, limit))), v + jnp.log(share))
    stirling = stirling_error(jnp.stack([total, a, b]))
    constant = jnp.log(small * (1 - share)) / 2 - _HALF_LOG_TWO_PI + stirling[0] - stirling[1] - stirling[2]
    return small * v - total * shift + constant, jnp.where(swap, 0, v) - shift, jnp.where(swap, v, 0) - shift


def stirling_error(z: Array) -> Array:
    """log Gamma(z) less Stirling's formula."""
    low, r = jnp.minimum(z, 10), 1 / z
    coefficients = jnp.array([-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], z.dtype)
    series = r * jnp.polyval(coefficients, r * r)
    return jnp.where(z < 10, gammaln(low) - (low - 0.5) * jnp.log(low) + low - _HALF_LOG_TWO_PI, series)


def _fraction(a: Array, b: Array, x: Array, y: Array, excess: Array) -> Array:
    """x^a y^b / (B(a, b) I_x(a, b)), by Lentz's method."""
    tolerance = 4 * tolerances(x).eps

    def term(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, (value, C, D, active) = state
        width = a + (2 * k - 1)
        w = k * ((b - k) * x) / width
        numerator = (a + (k - 1)) / width * ((a + b + (k - 1)) * x) * w
        denominator = k + w + (a + k) / (width + 2) * (excess + 1 + k * (1 + y))
        C, D = denominator + numerator / C, 1 / (denominator + numerator * D)
        # Each entry stops by itself, so that its value does not depend on the rest of the batch.
        value = jnp.where(active > 0, value * (C * D), value)
        return k + 1, jnp.stack([value, C, D, jnp.where(jnp.abs(C * D - 1) > tolerance, active, 0)])

    first = a / (a + 1) * (excess + 1)
    start = jnp.ones((), x.dtype), jnp.stack([first, first, jnp.zeros_like(x), jnp.ones_like(x)])
    return while_loop(lambda state: (state[0] < _MAX_TERMS) & jnp.any(state[1][3] > 0), term, start)[1][0]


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
    """The u whose log tail is `target`, by Newton's method. That tail is concave, so it converges from anywhere."""
    tolerance = tolerances(target).eps ** 0.6

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, u, active = state
        tail = _log_tail(u, a, b)
        slope = -jnp.exp(_density(u, a, b)[0] - tail)
        move = jnp.minimum((target - tail) / slope, jnp.maximum(1, u))  # a chi-square's tail punishes overshooting
        return k + 1, jnp.where(active, u + move, u), active & (jnp.abs(move * slope) > tolerance * -target)

    start = jnp.int32(0), jnp.zeros_like(target), jnp.ones_like(target, bool)
    return while_loop(lambda state: (state[0] < _MAX_NEWTON_STEPS) & state[2].any(), step, start)[1]


@_solve.defjvp
@fixed_semantics
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The slope is itself a function of the solution, so every higher derivative follows."""
    (target, a, b), u = primals, _solve(*primals)
    return u, -jnp.exp(target - _density(u, a, b)[0]) * tangents[0]
