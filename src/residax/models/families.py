"""Families: what the fitting loop needs to know of a response's distribution, for a case of weight 1.

Throughout, `spread` is 1 / theta for the negative binomial, and 0 for every other family.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from residax.core.generalized import GLMFit
from residax.models.links import LINKS, Link, exponent_limit
from residax.numerics.guards import positive
from residax.numerics.special import digamma_remainder, log_bend
from residax.runtime.arguments import choose

DEFAULT_LINKS = {
    "binomial": "logit",
    "poisson": "log",
    "negative_binomial": "log",
    "gamma": "inverse",
    "gaussian": "identity",
    "quasibinomial": "logit",
    "quasipoisson": "log",
}


class Family(NamedTuple):
    """A family and its link, by name."""

    name: str
    link_name: str

    @staticmethod
    def read(family: Any, link: Any) -> "Family":
        family = choose(family, "family", tuple(DEFAULT_LINKS))
        proportions = DEFAULT_LINKS[family] == "logit"
        allowed = tuple(name for name, link in LINKS.items() if proportions or not link.own_chances)
        return Family(family, DEFAULT_LINKS[family] if link is None else choose(link, "link", allowed))

    @staticmethod
    def of(fit: GLMFit) -> "Family":
        return Family(fit.family, fit.link)

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def kind(self) -> str:
        """A quasi family is fitted as the one that it is named after."""
        return self.name.removeprefix("quasi")

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected one."""
        return self.kind != "negative_binomial" and self.link_name == DEFAULT_LINKS[self.kind]

    def admits(self, y: Any) -> Any:
        low = y > 0 if self.kind == "gamma" else (y >= 0) | (self.kind == "gaussian")
        return low & ((y <= 1) | (self.kind != "binomial"))

    def allows(self, eta: Array) -> Array:
        """Whether the mean is in the family's range."""
        if self.link.own_chances:
            return jnp.isfinite(eta)
        mean = self.link.mean(eta)
        high = 1 if self.kind == "binomial" else jnp.exp(jnp.asarray(exponent_limit(eta), eta.dtype))
        return jnp.isfinite(mean) if self.kind == "gaussian" else (mean > 0) & (mean < high)

    def or_harmless(self, valid: Array, eta: Array) -> Array:
        """`eta` where it is valid, and elsewhere a value at which every function here is finite."""
        return jnp.where(valid, eta, self.link.of(jnp.asarray(0.5, eta.dtype)))

    def limits(self, eta: Array, margin: Array) -> tuple[Array, Array]:
        """The lowest and highest mean within `margin` of `eta`."""
        ends = jnp.stack([eta - margin, eta + margin])
        if self.link_name == "inverse":  # past 0 the mean has gone through infinity
            crossed = ends * eta <= 0
            means = jnp.where(crossed, jnp.where(eta > 0, jnp.inf, -jnp.inf), 1 / jnp.where(crossed, 1, ends))[::-1]
        else:
            means = self.link.mean(ends)
        means = jnp.clip(means, None if self.kind == "gaussian" else 0, 1 if self.kind == "binomial" else None)
        return means[0], means[1]

    def sides(self, y: Array) -> Array:
        """1 or -1 where a case's likelihood keeps rising as eta goes to that infinity, and otherwise 0."""
        top = (y == 1) & bool(self.link.own_chances)
        return top.astype(y.dtype) - ((y <= 0) & (self.link_name not in ("identity", "inverse")))

    def start(self, y: Array, weights: Array) -> Array:
        """A linear predictor near each response, but inside the range."""
        typical = positive(jnp.abs(y) @ weights / positive(weights.sum()))
        if self.kind == "binomial":
            trials = jnp.clip(weights, 1, 1e5)
            return self.link.of((trials * y + 0.5) / (trials + 1))
        if self.kind in ("poisson", "negative_binomial"):
            return self.link.of(y + 0.1 * jnp.minimum(typical, 1))
        usable = {"log": y > 0, "inverse": y != 0}.get(self.link_name, True)
        return self.link.of(jnp.where(usable, y, 0.1 * typical))

    def variance(self, eta: Array, spread: Array) -> Array:
        mean = self.link.mean(eta)
        match self.kind:
            case "binomial":
                return jnp.exp(sum(self.link.chances(eta)[:2]))
            case "gamma":
                return mean**2
            case "gaussian":
                return jnp.ones_like(eta)
        return mean * (1 + spread * mean)

    def score(self, eta: Array, y: Array, spread: Array) -> tuple[Array, Array]:
        """The slope of the log-likelihood in eta, and its expected information."""
        if self.kind == "binomial":
            *_, rise, fall = self.link.chances(eta)
            return y * rise - (1 - y) * fall, rise * fall
        slope = self.link.slope(eta)
        ratio = slope / self.variance(eta, spread)
        return (y - self.link.mean(eta)) * ratio, slope * ratio

    def deviance(self, eta: Array, y: Array, spread: Array) -> Array:
        if self.kind == "binomial":
            chances = self.link.chances(eta)
            return 2 * (_divergence(y, chances.log_success) + _divergence(1 - y, chances.log_failure))
        mean = self.link.mean(eta)
        if self.kind == "gaussian":
            return (y - mean) ** 2
        if self.kind == "gamma":
            return 2 * _divergence(jnp.ones_like(y), jnp.log(y / mean))
        if self.kind == "poisson":
            return 2 * _divergence(y, jnp.log(mean))
        # Those of the counts y and theta, from the shares of y + theta that the mean gives them.
        log_share, r = jnp.log1p(spread * y) - jnp.log1p(spread * mean), (y - mean) / (1 + spread * mean)
        return 2 * (_divergence(y, jnp.log(mean) + log_share) + spread * r**2 * log_bend(spread * r, log_share))

    def spread_score(self, eta: Array, y: Array, spread: Array) -> Array:
        """The slope of the negative binomial's log-likelihood in `spread`. It is smooth through 0, the Poisson."""
        mean, grown = self.link.mean(eta), 1 + spread * y
        r = (y - mean) / (1 + spread * mean)
        remainder = digamma_remainder(spread / grown) / grown**2 - digamma_remainder(spread)
        return r**2 * log_bend(spread * r, jnp.log(grown / (1 + spread * mean))) - y / (2 * grown) - remainder


def _divergence(y: Array, log_mean: Array) -> Array:
    """y log(y / mean) - (y - mean), which does not cancel as the two meet."""
    log_ratio = log_mean - jnp.log(positive(y))
    near = jnp.abs(log_ratio) < 0.5
    r = jnp.expm1(jnp.where(near, log_ratio, 0))
    return jnp.where(near & (y > 0), y * r**2 * log_bend(r, log_ratio), jnp.exp(log_mean) - y * (1 + log_ratio))


def spread_of(fit: GLMFit) -> Array:
    return 1 / jnp.where(fit.theta > 0, fit.theta, jnp.inf)
