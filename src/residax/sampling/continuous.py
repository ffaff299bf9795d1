"""Student's t, the gamma and the beta. `src/cpu/sampling.h` has their twins."""

import jax.numpy as jnp
from jax import Array

from residax.numerics.native import with_twin
from residax.sampling.uniforms import Purpose, Uniforms, first_accepted, sampler

_NORMAL_DF = 1e100  # no more degrees of freedom make a difference
_ATTEMPTS = 13  # each fails with a chance of at most 0.049


def _polar(uniforms: Uniforms, number: Array | int) -> tuple[Array, Array]:
    """A normal point in the plane: half its squared radius, which is exponential, and the sine of its angle."""
    return -jnp.log(uniforms.at(number)), jnp.sin(jnp.pi * (uniforms.at(number + 1) - 0.5))


def _t(key: Array, df: Array, positions: Array) -> Array:
    """Bailey's (1994) polar method. The squared radius is df (e^2x - 1), which could overflow before the draw does."""
    exponential, sine = _polar(Uniforms(key, positions, Purpose.T), 0)
    df = jnp.minimum(df, _NORMAL_DF)
    x = exponential / df
    root = jnp.exp(x / 2)
    return jnp.sqrt(-df * jnp.expm1(-2 * x)) * sine * root * root


def _gamma_parts(uniforms: Uniforms, a: Array) -> tuple[Array, Array]:
    """Marsaglia and Tsang's (2000) draw, and an exponent E. Under 1, it is of a + 1 and needs the factor e^(-E / a)."""
    d = jnp.where(a < 1, a + 1, a) - 1 / 3
    scale = 1 / (3 * jnp.sqrt(d))

    def propose(attempt: Array) -> Array:
        exponential, sine = _polar(uniforms, 3 * attempt + 1)
        z = jnp.sqrt(2 * exponential) * sine
        w = scale * z
        log_ratio = z * z / 2 + d * (3 * (jnp.log1p(w) - w) - w * w * (3 + w))
        return jnp.where((w > -1) & (jnp.log(uniforms.at(3 * attempt + 3)) <= log_ratio), d * (1 + w) ** 3, jnp.nan)

    found = first_accepted(_ATTEMPTS, propose, jnp.ones(uniforms.positions.shape, bool))
    return jnp.where(jnp.isnan(found), d, found), jnp.where(a < 1, -jnp.log(uniforms.at(0)), 0)


def _gamma(key: Array, a: Array, positions: Array) -> Array:
    draw, exponent = _gamma_parts(Uniforms(key, positions, Purpose.GAMMA), a)
    return draw * jnp.exp(-exponent / a)


def _beta(key: Array, a: Array, b: Array, positions: Array) -> Array:
    """One gamma's share of two. Both could underflow, so only the smaller factor is applied, relative to the other."""
    first, first_exponent = _gamma_parts(Uniforms(key, positions, Purpose.BETA_FIRST), a)
    second, second_exponent = _gamma_parts(Uniforms(key, positions, Purpose.BETA_SECOND), b)
    least = jnp.minimum(a, b)
    gap = (second_exponent * (least / b) - first_exponent * (least / a)) / least
    factor = jnp.exp(-jnp.abs(gap))
    first, second = first * jnp.where(gap < 0, factor, 1), second * jnp.where(gap < 0, 1, factor)
    return first / 2 / (first / 2 + second / 2)


t = with_twin("residax_t", **sampler(_t))
gamma = with_twin("residax_gamma", **sampler(_gamma))
beta = with_twin("residax_beta", **sampler(_beta))
