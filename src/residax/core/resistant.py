"""The S, MM, least trimmed squares and Huber estimates of a regression problem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm as normal

from residax.core.model import Fit
from residax.core.search import Method, Rows, converge, search
from residax.core.shapes import Flag, PerCase, PerColumn, Scalar
from residax.core.span import Span, orthonormalize
from residax.numerics.control import repeat
from residax.numerics.guards import count, norm, positive, sqrt, sum_squares, tolerances

RESISTANT, EFFICIENT, _HUBER = 1.54764, 4.685061, 1.345  # half breakdown; and 95% efficiency at the normal, twice
_QUARTILE = 0.6745

Weight = Callable[[PerCase], PerCase]  # of the residuals over the scale


class State(NamedTuple):
    coef: PerColumn
    scale: Scalar


class Estimate(NamedTuple):
    """With a scale of 0, only `coef` means anything."""

    coef: PerColumn
    scale: Scalar
    weights: PerCase
    stderr: PerColumn
    converged: Flag


def rounding(rows: Rows, coef: PerColumn) -> PerCase:
    """The size up to which each residual is rounding error: that of its own terms, or of a typical row's."""
    terms = lax.stop_gradient(jnp.abs(rows.y) + jnp.abs(rows.X) @ jnp.abs(coef))
    # If most responses are 0, the terms shrink with the coefficients, and only the other responses give a unit.
    least = jnp.nan_to_num(jnp.min(jnp.where(rows.y != 0, lax.stop_gradient(jnp.abs(rows.y)), jnp.inf)), posinf=0)
    return 4 * tolerances(terms).noise * jnp.maximum(terms, jnp.maximum(rows.smallest(terms, rows.half), least))


def _noise(rows: Rows, coef: PerColumn) -> Scalar:
    return rows.smallest(rounding(rows, coef), rows.half)


def _standardized(rows: Rows, state: State) -> PerCase:
    """Beyond 1e15 no weight function tells residuals apart, and their squares could overflow."""
    return jnp.clip(rows.residuals(state.coef) * (1 / positive(state.scale)), -1e15, 1e15)


def _coefficients(fit: Fit) -> PerColumn:
    return fit._span.inverse @ fit._effects


def _bisquare(c: float) -> Weight:
    return lambda u: jnp.maximum(1 - (u * (1 / c)) ** 2, 0) ** 2


def _rho(u: PerCase) -> PerCase:
    """1 - (1 - t)^3, in a form that does not cancel while the scale is still far too large."""
    t = jnp.minimum((u * (1 / RESISTANT)) ** 2, 1)
    return t * (3 - t * (3 - t))


def _huber(u: PerCase) -> PerCase:
    return _HUBER / jnp.maximum(jnp.abs(u), _HUBER)


def _slope(function: Weight, u: PerCase) -> PerCase:
    return jax.jvp(function, (u,), (jnp.ones_like(u),))[1]


def _reweight(rows: Rows, weight: Weight, state: State, rescale: Callable[[State], Scalar]) -> tuple[State, Flag]:
    """One step of iteratively reweighted least squares. It stops near enough for `_settle` to finish."""
    weights = weight(_standardized(rows, state))
    coef = jnp.where(state.scale == 0, state.coef, rows.reweighted(state.coef, weights))  # an exact fit is final
    scale = rescale(State(coef, state.scale))
    moved = jnp.max(jnp.abs(rows.X @ (coef - state.coef)) * weights) + jnp.abs(scale - state.scale)
    return State(coef, scale), moved <= min(tolerances(coef).eps ** 0.45, 2e-5) * scale + _noise(rows, coef) / 2


def _settle(rows: Rows, weight: Weight, state: State, balance: Callable[[State], Scalar]) -> State:
    """Finish by Newton's method, and take derivatives from the equations that the solution satisfies.

    The weighted residuals are orthogonal to the columns, and `balance` is zero at the right scale.
    """
    start, kept = lax.stop_gradient(state), rows.columns
    span = lax.stop_gradient(rows.fit(weight(_standardized(rows, start)))._span)
    basis = rows.X @ span.inverse

    def moved(x: Array) -> State:
        return State(start.coef + start.scale * (span.inverse @ x[:-1]), start.scale * (1 + x[-1]))

    def equations(x: Array) -> Array:
        u = _standardized(rows, moved(x))
        return jnp.append(jnp.where(kept & span.kept, (weight(u) * u) @ basis, x[:-1]), balance(moved(x)))

    def solve(function: Callable[[Array], Array], at: Array, right: Array) -> Array:
        factors = orthonormalize(jax.jacfwd(function)(at), jnp.zeros_like(at))
        return factors.inverse @ (factors.basis @ right)

    def newton(function: Callable[[Array], Array], x: Array) -> Array:
        def step(_: Array, x: Array) -> Array:
            change = solve(function, x, function(x))
            return jnp.where(jnp.max(jnp.abs(change)) < 0.01 * len(rows.y) ** 0.5, x - change, x)

        return repeat(2, step, x)

    zero = jnp.zeros_like(jnp.append(start.coef, start.scale))
    return moved(lax.custom_root(equations, zero, newton, lambda linear, right: solve(linear, zero, right)))


def _without_noise(rows: Rows, state: State) -> State:
    """A scale of 0 if half the cases fit exactly."""
    exact = count(rows.mask & (jnp.abs(rows.residuals(state.coef)) <= rounding(rows, state.coef))) >= rows.half
    return state._replace(scale=jnp.where(exact | (state.scale <= _noise(rows, state.coef)), 0, state.scale))


def _s_ratio(rows: Rows, state: State) -> Scalar:
    """1 at the right scale. It is tiny at one that is far too large, so nothing may be added to it."""
    df = positive(count(rows.mask) - count(rows.columns))
    return 2 * jnp.sum(_rho(_standardized(rows, state))) / df


def _s_scale(rows: Rows, state: State, steps: int) -> Scalar:
    """Steps towards the scale at which that ratio is 1. In logs it falls about as fast as the scale grows."""

    def step(_: Array, scale: Scalar) -> Scalar:
        return scale * sqrt(_s_ratio(rows, State(state.coef, scale)))

    return repeat(steps, step, state.scale)


def _s_start(rows: Rows, coef: PerColumn) -> State:
    return State(coef, rows.smallest(jnp.abs(rows.residuals(coef)), rows.half) / _QUARTILE)


_S_ESTIMATE = Method(
    lambda rows, fit: _s_start(rows, _coefficients(fit)),
    lambda rows, state: _reweight(rows, _bisquare(RESISTANT), state, lambda state: _s_scale(rows, state, 3)),
    lambda rows, state: _s_scale(rows, state, 5),
    first_steps=1,
    # A sample may fit exactly where the whole does not, and a scale of 0 would never grow.
    resume=lambda rows, state: State(state.coef, _s_scale(rows, _s_start(rows, state.coef), 10)),
)


def mm(rows: Rows, span: Span, key: Array) -> Estimate:
    """Yohai's estimate, with robustbase's sandwich, which allows for the first stage."""
    found, converged = search(_S_ESTIMATE, rows, span, key)
    first = _settle(rows, _bisquare(RESISTANT), _without_noise(rows, found), lambda state: _s_ratio(rows, state) - 1)
    fixed, weight = lax.stop_gradient(rows), _bisquare(EFFICIENT)
    state, settled = converge(lambda s: _reweight(fixed, weight, s, lambda s: s.scale), lax.stop_gradient(first))
    exact = first.scale == 0
    state = State(jnp.where(exact, found.coef, state.coef), first.scale)
    state = _settle(rows, weight, state, lambda state: (state.scale - first.scale) / positive(first.scale))

    u, u_first = _standardized(rows, state), _standardized(rows, first)
    inverse = lax.stop_gradient(rows.fit(weight(u))._span.inverse)
    basis, slopes, rho = rows.X @ inverse, _slope(lambda u: weight(u) * u, u), _rho(u_first)
    curvature = orthonormalize(basis.T @ (basis * slopes[:, None]), jnp.zeros_like(state.coef))
    lengths = positive(norm(inverse, 1))
    bread = inverse / lengths[:, None] @ curvature.inverse @ curvature.basis
    through_scale = bread @ ((slopes * u) @ basis) / positive(_slope(_rho, u_first) @ u_first)
    pulls = (basis * (weight(u) * u)[:, None]) @ bread.T
    variances = sum_squares(pulls) - 2 * through_scale * (rho @ pulls)
    variances += through_scale**2 * (sum_squares(rho) - count(rows.mask).astype(rho.dtype) / 4)
    stderr = jnp.where(variances > 0, state.scale * lengths * sqrt(variances), jnp.nan)
    return Estimate(*state, weight(u), stderr, exact | (converged & settled))


def _trimmed_root(rows: Rows, coef: PerColumn) -> Scalar:
    """The root of the sum of the smallest squares."""
    r = rows.residuals(coef)
    return norm(sqrt(rows.nearest_half(lax.stop_gradient(jnp.abs(r)))) * r)


def _concentrate(rows: Rows, coef: PerColumn) -> tuple[PerColumn, Flag]:
    better = rows.reweighted(coef, rows.nearest_half(jnp.abs(rows.residuals(coef))))
    gain = _trimmed_root(rows, coef) * (1 - tolerances(coef).noise) - _trimmed_root(rows, better)
    return better, gain <= 0


_TRIMMED = Method(lambda _, fit: _coefficients(fit), _concentrate, _trimmed_root)


def least_trimmed_squares(rows: Rows, span: Span, key: Array) -> Estimate:
    """Rousseeuw's raw estimate. Its scale and standard errors are the large-sample ones for normal errors."""
    coef, converged = search(_TRIMMED, rows, span, key)
    weights = rows.nearest_half(lax.stop_gradient(jnp.abs(rows.residuals(coef))))
    coef, n = rows.reweighted(coef, weights), positive(count(rows.mask)).astype(coef.dtype)
    share = jnp.minimum(rows.half / n, 1 - 1e-6)
    edge = ndtri((1 + share) / 2)
    efficiency = share - 2 * edge * normal.pdf(edge)  # also the mean of the squares that are kept, over all n
    state = _without_noise(rows, State(coef, _trimmed_root(rows, coef) / jnp.sqrt(n * efficiency)))
    # Remote cases that were trimmed must not lend their precision.
    lengths = norm(rows.fit((jnp.abs(_standardized(rows, state)) < 3).astype(coef.dtype))._span.inverse, 1)
    return Estimate(*state, weights, state.scale * lengths / jnp.sqrt(efficiency), converged)


def huber(rows: Rows, span: Span, _: Array) -> Estimate:
    """From least squares, with Huber's standard errors (1981, Robust Statistics)."""
    n, p, fixed = count(rows.mask), count(rows.columns), lax.stop_gradient(rows)

    def scale_of(rows: Rows, coef: PerColumn) -> Scalar:
        sizes = jnp.abs(rows.residuals(coef))
        return jnp.nan_to_num(rows.smallest(sizes, (n + 1) // 2) + rows.smallest(sizes, n // 2 + 1)) / (2 * _QUARTILE)

    def step(state: State) -> tuple[State, Flag]:
        # Unlike the others, these weights never reach 0, so a gross residual must keep its true size.
        sizes = jnp.abs(fixed.residuals(state.coef))
        weights = jnp.where(sizes > _HUBER * state.scale, _HUBER * state.scale / positive(sizes), 1)
        return _reweight(fixed, lambda _: weights, state, lambda state: scale_of(fixed, state.coef))

    coef = lax.stop_gradient(span.inverse @ span.regress(rows.y).effects)
    state, converged = converge(step, State(coef, scale_of(fixed, coef)))
    state = _without_noise(rows, state)
    state = _settle(rows, _huber, state, lambda s: (scale_of(rows, s.coef) - s.scale) / positive(state.scale))

    u = _standardized(rows, state)
    inside = count(rows.mask & (jnp.abs(u) <= _HUBER)).astype(u.dtype) / positive(n)
    correction = (1 + p * (1 - inside) / positive((n - 1) * inside)) / positive(inside)
    size = state.scale * sqrt(sum_squares(_huber(u) * u) / positive(n - p)) * correction
    return Estimate(*state, _huber(u), size * norm(span.inverse, 1), converged | (state.scale == 0))
