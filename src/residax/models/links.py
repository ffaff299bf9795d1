"""Links: how a mean follows from the linear predictor eta."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, logit, ndtr, ndtri

from residax.numerics.guards import tolerances
from residax.numerics.special import logistic_chances, normal_hazard


class Chances(NamedTuple):
    """A probability and its complement, in a form that stays exact when either rounds to 1."""

    log_success: Array
    log_failure: Array
    rise: Array  # the derivative of the first
    fall: Array  # minus that of the second


class Link(NamedTuple):
    of: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    of_a_half: float  # a mean that every family allows
    own_chances: Callable[[Array], Chances] | None = None  # for the links that keep every mean between 0 and 1

    def slope(self, eta: Array) -> Array:
        return jax.jvp(self.mean, (eta,), (jnp.ones_like(eta),))[1]

    def chances(self, eta: Array) -> Chances:
        if self.own_chances:
            return self.own_chances(eta)
        mean, slope = self.mean(eta), self.slope(eta)
        return Chances(jnp.log(mean), jnp.log1p(-mean), slope / mean, slope / (1 - mean))


def exponent_limit(like: Array) -> float:
    """Within this, the square of an exponential neither overflows nor underflows."""
    return -math.log(jnp.finfo(like.dtype).tiny) / 2 - 1


def _exp(eta: Array) -> Array:
    """Held above 0, where it still equals its own slope."""
    limit = exponent_limit(eta)
    return jnp.exp(jnp.where(eta < -limit, eta - jax.lax.stop_gradient(eta) - limit, eta))


def _logit(eta: Array) -> Chances:
    fall, rise = logistic_chances(eta)
    return Chances(jax.nn.log_sigmoid(eta), jax.nn.log_sigmoid(-eta), rise, fall)


def _probit(eta: Array) -> Chances:
    both = jnp.stack([eta, -eta])  # these functions are long, so the program has each once
    return Chances(*log_ndtr(both), *normal_hazard(-both))


def _cloglog(eta: Array) -> Chances:
    limit, rare = exponent_limit(eta), eta < math.log(tolerances(eta).eps)
    rate = jnp.exp(jnp.minimum(eta, limit))
    held = jnp.where(rare, 1, jnp.minimum(rate, limit))
    log_success = jnp.where(held < 1, jnp.log(-jnp.expm1(-held)), jnp.log1p(-jnp.exp(-jnp.maximum(held, 1))))
    rise = jnp.where(rate < limit, held / jnp.expm1(held), 0)
    return Chances(jnp.where(rare, eta, log_success), -rate, jnp.where(rare, 1, rise), rate)


LINKS = {
    "logit": Link(logit, jax.nn.sigmoid, 0.0, _logit),
    "probit": Link(ndtri, ndtr, 0.0, _probit),
    "cloglog": Link(
        lambda mean: jnp.log(-jnp.log1p(-mean)),
        lambda eta: -jnp.expm1(-jnp.exp(jnp.minimum(eta, 10))),
        math.log(math.log(2)),
        _cloglog,
    ),
    "log": Link(jnp.log, _exp, math.log(0.5)),
    "inverse": Link(jnp.reciprocal, jnp.reciprocal, 2.0),
    "identity": Link(jnp.positive, jnp.positive, 0.5),
}
