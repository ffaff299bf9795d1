"""The tail of the largest of the chi-square statistics that a search for a break meets.

In the limit they are the squared length of an Ornstein-Uhlenbeck process, whose time is the logit of the split. The
Laplace transform of its first passage is the log-derivative of Kummer's function. That comes from its Riccati equation,
and Talbot's contour inverts it. The density at the level is a factor in front, so far tails keep their three digits.

References: Andrews (1993), Econometrica 61; Abate and Valko (2004), Int. J. for Numerical Methods in Engineering 60.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from residax.numerics.control import repeat
from residax.numerics.distributions import chi2_log_sf
from residax.numerics.guards import only, positive

_NODES, _STEPS = 8, 128
_REACH, _NEAREST = 10, 0.02  # the equation starts that far below the root of the level, or at that share of it


def _contour() -> tuple[np.ndarray, np.ndarray]:
    """Nodes s and weights w such that f(1) is the real part of the sum of w F(s)."""
    angle = np.arange(1, _NODES) * np.pi / _NODES
    cot = 1 / np.tan(angle)
    nodes = 0.4 * _NODES * np.append(1, angle * (cot + 1j))
    return nodes, 0.4 * np.exp(nodes) * np.append(0.5, 1 + 1j * (angle + (angle * cot - 1) * cot))


def sup_chi2_log_sf(x: Array, df: Array, length: Array) -> Array:
    """log P(the largest exceeds x), for scalars. `length` is the last split's logit less the first's."""
    inside = (x > 0) & (x < jnp.inf)
    z, b = jnp.where(inside, x / 2, 1), positive(df).astype(x.dtype) / 2
    nodes, weights = (jnp.asarray(part, jnp.result_type(x, 1j)) for part in _contour())
    slopes = _kummer_slope(nodes / positive(length), b, z)
    entering = jnp.sum(weights * slopes / nodes**2).real * positive(length)
    later = (b - 1) * jnp.log(z) - z - gammaln(b) + jnp.log(positive(entering))
    at_first = chi2_log_sf(2 * z, 2 * b)
    either = jnp.minimum(jnp.where(length > 0, jnp.logaddexp(at_first, later), at_first), 0)
    return only(~jnp.isnan(x), jnp.where(inside, either, jnp.where(x > 0, -jnp.inf, 0)))


def _kummer_slope(s: Array, b: Array, z: Array) -> Array:
    """The slope of log M(s, b, z) in log z. A step is exact for constant coefficients, and the last are short."""
    span = -2 * jnp.log1p(-jnp.minimum(_REACH / jnp.sqrt(2 * z), 1 - _NEAREST))

    def advance(step: Array, y: Array) -> Array:
        left = (_STEPS - 0.5 - step.astype(z.dtype)) / _STEPS
        middle, width = z * jnp.exp(-span * (left**2 + 0.25 / _STEPS**2)), 2 * span * left / _STEPS
        half, source = (1 - b + middle) / 2, s * middle
        rate = jnp.sqrt(half**2 + source)
        t = jnp.tanh(rate * width) / rate
        return (y + t * (source + half * y)) / (1 + t * (y - half))

    start = z * jnp.exp(-span)
    return repeat(_STEPS, advance, jnp.where(start < b + 1, s * start / b, start))
