"""The binomial, and the Poisson as its limit where p is 0. `src/cpu/sampling.h` has their twins."""

import math

import jax.numpy as jnp
from jax import Array

from residax.numerics import control
from residax.numerics.distributions import stirling_series
from residax.numerics.native import with_twin
from residax.sampling.uniforms import Purpose, Uniforms, first_accepted, sampler

LARGE_MEAN = 32  # from here on, rejection takes the place of inversion
_MOST_STEPS = 96  # a count with a smaller mean passes this with a chance under 2^-64
_STEPS_IN_A_ROUND = 16
_ATTEMPTS = 24  # each fails with a chance of at most 0.215
_POISSON_P = 2.0**-60  # a binomial with a smaller p is a Poisson, to rounding


def _poisson(key: Array, mean: Array, positions: Array) -> Array:
    return _count(Uniforms(key, positions, Purpose.COUNT), mean, jnp.zeros_like(mean))


def _binomial(key: Array, n: Array, p: Array, positions: Array) -> Array:
    """It counts the rarer outcome."""
    rarer = jnp.minimum(p, 1 - p)
    count = jnp.minimum(_count(Uniforms(key, positions, Purpose.COUNT), n * rarer, rarer), n)
    return jnp.where(p > 0.5, n - count, count)


def _count(uniforms: Uniforms, mean: Array, p: Array) -> Array:
    p = jnp.where(p < _POISSON_P, 0, p)
    small = _by_inversion(uniforms.at(0), mean, p)
    return control.rarely(mean >= LARGE_MEAN, lambda: _by_rejection(uniforms, mean, p), small)


def _by_inversion(u: Array, mean: Array, p: Array) -> Array:
    """The number of cumulative chances below u. Their rounded sum may stay short of 1, so it ends when they stall."""

    def steps(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, chance, total = state
        for k in (_STEPS_IN_A_ROUND * number + step for step in range(_STEPS_IN_A_ROUND)):
            chance *= (mean - k * p) / ((k + 1) * (1 - p))
            count, total = count + ((total < u) & (chance > 2.0**-53 * total)), total + chance
        return count, chance, total

    none = jnp.exp(mean * jnp.where(p > 0, jnp.log1p(-p) / p, -1))
    return control.repeat(_MOST_STEPS // _STEPS_IN_A_ROUND, steps, (jnp.zeros_like(u), none, none))[0]


def hat(mean: Array, p: Array) -> tuple[Array, Array, Array]:
    """The a and b of Hormann's (1993) transformed rejection, and the area that keeps its hat above the chances."""
    b = 1.15 + 2.53 * jnp.sqrt(mean * (1 - p))
    return 0.0248 * b + 0.01 * p - 0.0873, b, 1.14 + 1.5 / b


def _by_rejection(uniforms: Uniforms, mean: Array, p: Array) -> Array:
    """It works with the distance from the mean, which keeps its digits however large that is."""
    (a, b, area), whole = hat(mean, p), jnp.floor(mean)

    def propose(attempt: Array) -> Array:
        u = uniforms.at(2 * attempt + 1) - 0.5
        edge = 0.5 - jnp.abs(u)
        step = jnp.floor((2 * a / edge + b) * u + (mean - whole + 0.5))
        height = uniforms.at(2 * attempt + 2) * area / (a / edge**2 + b)
        return jnp.where(jnp.log(height) <= log_chance(step - (mean - whole), mean, p), whole + step, jnp.nan)

    found = first_accepted(_ATTEMPTS, propose, jnp.broadcast_to(mean >= LARGE_MEAN, uniforms.positions.shape))
    return jnp.where(jnp.isnan(found), whole, found)


def log_chance(distance: Array, mean: Array, p: Array) -> Array:
    """Of the count at this distance from the mean, after Loader (2000).

    The successes and the failures are two Poisson counts, given their sum.
    """
    n = mean / p
    failures = jnp.where(p > 0, _log_height(-distance, n - mean) + stirling_series(n), 0)
    return _log_height(distance, mean) + failures - (jnp.log(mean * (1 - p)) + math.log(2 * math.pi)) / 2


def _log_height(distance: Array, mean: Array) -> Array:
    """A Poisson's chance, over the normal's peak. The series errs only where that moves no chance by 2^-53."""
    count = mean + distance
    height = distance + 1 - (count + 0.5) * jnp.log1p((distance + 1) / mean) - stirling_series(count + 1)
    return jnp.where(count > -0.5, height, -jnp.inf)


poisson = with_twin("residax_poisson", **sampler(_poisson))
binomial = with_twin("residax_binomial", **sampler(_binomial))
