"""Families: what the fitting loop needs to know of a response's distribution, for a case of weight 1.

Throughout, `alpha` is 1 / theta for the negative binomial, and 0 for every other family.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from residax.core.generalized import GLMFit
from residax.models.links import LINKS, Link, exponent_limit
from residax.numerics.distributions import stirling_error
from residax.numerics.guards import positive, tolerances
from residax.numerics.special import digamma_remainder, log_bend
from residax.runtime.reading.arguments import choose

DEFAULT_LINKS = {
    "binomial": "logit",
    "poisson": "log",
    "negative_binomial": "log",
    "gamma": "inverse",
    "gaussian": "identity",
    "quasibinomial": "logit",
    "quasipoisson": "log",
}


KNOWN_DISPERSION = "binomial", "poisson", "negative_binomial"

_traced_once = functools.partial(jax.jit, static_argnums=0)  # for the methods that a fit calls in many places


class Bound(NamedTuple):
    """A finite end of the linear predictor's range."""

    eta: float
    inward: int  # 1 for a lower bound, and -1 for an upper one


class Family(NamedTuple):
    """A family and its link, by name."""

    name: str
    link_name: str

    @staticmethod
    def read(family: str, link: str | None) -> "Family":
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
    def knows_dispersion(self) -> bool:
        return self.name in KNOWN_DISPERSION

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected one."""
        return self.kind != "negative_binomial" and self.link_name == DEFAULT_LINKS[self.kind]

    @property
    def is_concave(self) -> bool:
        """Whether the log-likelihood is concave in eta for any response, so that it has one peak."""
        if self.link_name == "identity":
            return self.kind in ("binomial", "poisson", "gaussian")
        return self.kind == "gamma" if self.link_name == "inverse" else self.kind != "gaussian"

    @property
    def bounds(self) -> tuple[Bound, ...]:
        """Where the link would take the mean out of the family's range."""
        if self.kind == "binomial":
            ends = {"log": (Bound(0, -1),), "identity": (Bound(0, 1), Bound(1, -1)), "inverse": (Bound(1, 1),)}
            return ends.get(self.link_name, ())
        return () if self.kind == "gaussian" or self.link_name == "log" else (Bound(0, 1),)

    @property
    def reaches_bounds(self) -> bool:
        """Whether a response can equal the mean on a bound, so that the optimum may lie there."""
        if self.kind in ("poisson", "negative_binomial"):
            return self.link_name == "identity"
        return self.kind == "binomial" and bool(self.bounds)

    @property
    def can_separate(self) -> bool:
        """Whether a response can equal the mean at an infinite eta."""
        return self.kind != "gamma" and self.link_name != "identity"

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
        return jnp.where(valid, eta, self.link.of_a_half)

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

    def as_response(self, values: Array) -> Array:
        """Working residuals, with the sign of y - fitted. Under the inverse link they have the other."""
        return -values if self.link_name == "inverse" else values

    def sides(self, y: Array) -> Array:
        """1 or -1 where a case's likelihood keeps rising as eta goes to that infinity, and otherwise 0."""
        if self.link_name == "inverse":
            return (y == 0).astype(y.dtype)
        top = (y == 1) & bool(self.link.own_chances)
        return top.astype(y.dtype) - ((y <= 0) & self.can_separate)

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

    def null_start(self, y: Array, weights: Array) -> Array:
        """The linear predictor of the mean response, or one near it if that is not inside the range."""
        mean = y @ weights / positive(weights.sum())
        inside = mean > 0 if self.link_name == "log" else mean != 0
        inside &= (mean < 1) | (self.kind != "binomial")
        return self.link.of(jnp.where(inside, mean, 0.5))

    def typical_size(self, y: Array, weights: Array) -> Array:
        """The unit of the log-likelihood: what a case of weight 1 loses if its mean is wrong by a large share."""
        shares = weights / positive(weights.sum())
        mean = y @ shares
        sizes = {"binomial": mean * (1 - mean), "gamma": jnp.ones_like(mean), "gaussian": y**2 @ shares}
        return positive(sizes.get(self.kind, mean))

    def variance(self, eta: Array, alpha: Array) -> Array:
        mean = self.link.mean(eta)
        match self.kind:
            case "binomial":
                return jnp.exp(sum(self.link.chances(eta)[:2]))
            case "gamma":
                return mean**2
            case "gaussian":
                return jnp.ones_like(eta)
        return mean * (1 + alpha * mean)

    @_traced_once
    def score(self, eta: Array, y: Array, alpha: Array) -> tuple[Array, Array]:
        """The slope of the log-likelihood in eta, and its expected information."""
        if self.kind == "binomial":
            *_, rise, fall = self.link.chances(eta)
            return y * rise - (1 - y) * fall, rise * fall
        slope = self.link.slope(eta)
        ratio = slope / self.variance(eta, alpha)
        return (y - self.link.mean(eta)) * ratio, slope * ratio

    def observed_information(self, eta: Array, y: Array, alpha: Array) -> Array:
        return -jax.jvp(lambda eta: self.score(eta, y, alpha)[0], (eta,), (jnp.ones_like(eta),))[1]

    @_traced_once
    def deviance(self, eta: Array, y: Array, alpha: Array) -> Array:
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
        log_share, r = jnp.log1p(alpha * y) - jnp.log1p(alpha * mean), (y - mean) / (1 + alpha * mean)
        return 2 * (_divergence(y, jnp.log(mean) + log_share) + alpha * r**2 * log_bend(alpha * r, log_share))

    def alpha_score(self, eta: Array, y: Array, alpha: Array) -> Array:
        """The slope of the negative binomial's log-likelihood in `alpha`. It is smooth through 0, the Poisson."""
        mean, grown = self.link.mean(eta), 1 + alpha * y
        r = (y - mean) / (1 + alpha * mean)
        remainder = digamma_remainder(alpha / grown) / grown**2 - digamma_remainder(alpha)
        return r**2 * log_bend(alpha * r, jnp.log(grown / (1 + alpha * mean))) - y / (2 * grown) - remainder


def gain_from_alpha(y: Array, alpha: Array) -> Array:
    """The log of a negative binomial probability at its own mean, less that of the Poisson."""
    theta = 1 / jnp.maximum(alpha, tolerances(y).eps)
    return stirling_error(y + theta) - stirling_error(theta) - jnp.log1p(alpha * y) / 2


def _divergence(y: Array, log_mean: Array) -> Array:
    """y log(y / mean) - (y - mean), which does not cancel as the two meet."""
    log_ratio = log_mean - jnp.log(positive(y))
    near = jnp.abs(log_ratio) < 0.5
    r = jnp.expm1(jnp.where(near, log_ratio, 0))
    return jnp.where(near & (y > 0), y * r**2 * log_bend(r, log_ratio), jnp.exp(log_mean) - y * (1 + log_ratio))


def alpha_of(fit: GLMFit) -> Array:
    return 1 / jnp.where(fit.theta > 0, fit.theta, jnp.inf)
