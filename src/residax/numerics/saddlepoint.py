"""The tails of a weighted sum of binomial responses, by the saddlepoint approximation.

References: Barndorff-Nielsen (1986), Biometrika 73, for r*; Dey, Schmidt, Abecasis and Lee (2017), American Journal of
Human Genetics 101, for its use in a score test.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from residax.numerics.control import in_rounds
from residax.numerics.guards import only, positive, sqrt, tolerances
from residax.numerics.special import log_bend, logistic_chances

_MOST_STEPS = 100


class BinomialSum(NamedTuple):
    """The sum of `multipliers` times the successes less their mean. Each has an entry for each case."""

    multipliers: Array
    log_odds: Array
    trials: Array  # 0 for a case that is not in use

    def log_two_sided(self, size: Array) -> Array:
        """log P(|sum| >= size), for a size that is not near 0."""

        def upper(sign: Array) -> Array:
            # Every multiplier is made positive, by counting the failures of the other cases.
            signed = sign * self.multipliers
            return _Rising(jnp.abs(signed), jnp.where(signed < 0, -1, 1) * self.log_odds, self.trials).log_sf(size)

        return jnp.minimum(jnp.logaddexp(*jax.lax.map(upper, jnp.array([1, -1], size.dtype))), 0)


class _Search(NamedTuple):
    tilt: Array
    low: Array
    high: Array
    steps: Array
    done: Array


def _divergence(chance: Array, gap: Array, log_ratio: Array) -> Array:
    """Of a chance that is `gap` below another. Nothing cancels as they meet, which they do if the trials are many."""
    near = jnp.abs(gap) < chance / 2
    r = jnp.where(near, gap / positive(chance), 0)
    return jnp.where(near, chance * r * r * log_bend(r, log_ratio), gap - chance * log_ratio)


class _Rising(NamedTuple):
    """A sum with no negative multiplier. K is its cumulant generating function."""

    g: Array
    log_odds: Array
    trials: Array

    def slopes(self, up: Array, down: Array, rise: Array) -> tuple[Array, Array, Array]:
        """K', what that lacks of the largest possible sum, and K''. The tilted chances of success have this `rise`."""
        sizes = self.trials * self.g
        return jnp.sum(sizes * rise), jnp.sum(sizes * down), jnp.sum(sizes * self.g * up * down)

    def log_sf(self, size: Array) -> Array:
        (success, failure), rounding = logistic_chances(self.log_odds), tolerances(size).eps ** 0.6
        _, most, variance = self.slopes(success, failure, jnp.zeros_like(success))
        found = self._saddlepoint(size, jnp.maximum(most - size, rounding * size), most, variance, success)
        t = found.tilt
        up, down = logistic_chances(self.log_odds + t * self.g)
        rise = -jnp.expm1(-t * self.g) * up * failure  # up - success, which is exact enough only for the search
        (reached, _, curvature), log_sigmoid = self.slopes(up, down, rise), jax.nn.log_sigmoid
        ratio = log_sigmoid(self.log_odds) - log_sigmoid(self.log_odds + t * self.g)
        own = _divergence(up, -rise, ratio) + _divergence(down, rise, ratio + t * self.g)
        rate = jnp.sum(self.trials * own) + t * (size - reached)  # t size - K(t)
        w, v = sqrt(2 * rate), t * sqrt(curvature)
        # At the largest possible sum r* fails, while Chernoff's bound is exact.
        tail = jnp.minimum(log_ndtr(-w - jnp.log(v / positive(w)) / positive(w)), -rate)
        return jnp.where(most < size * (1 - rounding), -jnp.inf, only(found.done, tail))

    def _saddlepoint(self, size: Array, lacking: Array, most: Array, variance: Array, success: Array) -> _Search:
        """Newton's method on the logit of K' over its limit, which is nearly linear at both ends, within a bracket."""
        close, largest = tolerances(size).eps ** 0.3, positive(jnp.max(jnp.where(self.trials > 0, self.g, 0)))
        least = jnp.log1p(largest * size / positive(variance)) / largest  # Bennett's bound

        def step(old: _Search) -> _Search:
            up, down = logistic_chances(self.log_odds + old.tilt * self.g)
            reached, left, curvature = self.slopes(up, down, up - success)
            gap = jnp.log(size / reached * (left / lacking))
            move = gap * reached * left / (curvature * most)
            low, high = jnp.where(gap > 0, old.tilt, old.low), jnp.where(gap > 0, old.high, old.tilt)
            settled, safe = jnp.abs(move) < close * old.tilt, jnp.abs(move) < jnp.minimum((high - low) / 2, 16 * low)
            other = jnp.where(high < jnp.inf, jnp.sqrt(low * high), 16 * low)
            tilt = jnp.where(safe | settled, old.tilt + move, other)
            return _Search(tilt, low, high, old.steps + 1, settled | (high - low < close**2 * low))

        start = _Search(least, least / 2, jnp.full_like(size, jnp.inf), jnp.int32(0), ~(most > size / 2))
        return in_rounds(lambda state: ~state.done & (state.steps < _MOST_STEPS), step, start)
