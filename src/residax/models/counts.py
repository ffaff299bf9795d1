"""Log-linear fits of counts whose theta is given, for the many small models of a scan.

All the models share one basis, and a step is a few products. Nothing decides on separation: the means of such rows
fall by a factor of e at each step, until the deviance no longer feels them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from residax.core.shapes import CaseFlags, ColumnFlags, Count, Flag, PerCase, Scalar
from residax.core.span import Sweep, sweep
from residax.models.families import Family
from residax.models.links import exponent_limit
from residax.numerics.control import anywhere, in_rounds
from residax.numerics.guards import count, positive, sum_squares

FAMILY = Family("negative_binomial", "log")
_MAX_STEPS = 100
_LONGEST_RISE = 4.0  # of a log mean in one step
_SETTLED = 1e-8  # what the next step would take off the deviance
EXACT = 100 * _SETTLED  # a deviance below this is that of an exact fit
_VANISHED = 1e-4  # a mean
_MOST_PAIR_ENTRIES = 4_000_000


class Counts(NamedTuple):
    """One model. Rows not in use have a weight and a count of 0."""

    basis: Array  # (p, n)
    columns: ColumnFlags  # of the basis, that the model has
    y: PerCase
    weights: PerCase
    offset: PerCase
    alpha: Scalar  # 1 / theta, above 0

    def _swept(self, weights: PerCase, floor: float = 0) -> Sweep:
        Q, (p, n) = self.basis, self.basis.shape
        if p * p * n <= _MOST_PAIR_ENTRIES:  # then a batch of models is one product
            gram = (weights @ (Q[:, None] * Q).reshape(p * p, n).T).reshape(p, p)
        else:
            gram = (Q * weights) @ Q.T
        return sweep(gram, jnp.where(self.columns, floor, jnp.inf).astype(Q.dtype))

    def _projected(self, weights: PerCase, products: PerCase) -> PerCase:
        """The weighted fit of some values, from their `products` with the weights."""
        inverse = self._swept(weights).inverse
        return jnp.sum(inverse * jnp.sum(inverse * (products @ self.basis.T)[:, None], axis=0), axis=1) @ self.basis

    def rank(self, rows: CaseFlags) -> Count:
        return count(self._swept(rows.astype(self.y.dtype), 1e-6).kept)

    def mean(self, eta: PerCase) -> PerCase:
        return jnp.exp(jnp.clip(eta, -exponent_limit(eta), exponent_limit(eta)))

    def information(self, mean: PerCase) -> PerCase:
        return self.weights * mean / (1 + self.alpha * mean)

    def start(self) -> PerCase:
        near = self.y + 0.1 * jnp.minimum(positive(self.y.max()), 1)
        weights = self.information(near)
        return self.offset + self._projected(weights, weights * (jnp.log(near) - self.offset))

    def maximise(self, eta: PerCase) -> tuple[PerCase, Flag]:
        """Newton's method from a point of the model, and whether it settled. A step that does worse is halved."""
        State = tuple[Array, PerCase, Scalar, PerCase, Flag]

        def advance(state: State) -> State:
            number, eta, loss, step, done = state
            mean, y = self.mean(eta + step), self.y
            terms = (y + 1 / self.alpha) * jnp.log1p(self.alpha * mean), y * (eta + step)
            new, slack = self.weights @ (terms[0] - terms[1]), 1e-14 * (self.weights @ (terms[0] + jnp.abs(terms[1])))
            better, shrunk = ~done & (new <= loss + slack), 1 / (1 + self.alpha * mean)
            score = self.weights * (y - mean) * shrunk
            newton = self._projected(self.information(mean) * jnp.maximum((1 + self.alpha * y) * shrunk, 0.1), score)
            rise = jnp.max(jnp.where(self.weights > 0, newton, 0))
            return (
                number + 1,
                jnp.where(better, eta + step, eta),
                jnp.where(better, new, loss),
                jnp.where(better, newton * jnp.minimum(1, _LONGEST_RISE / positive(rise)), step / 2),
                done | (better & (score @ newton < _SETTLED)),
            )

        first = jnp.int32(0), eta, jnp.full_like(self.alpha, jnp.inf), jnp.zeros_like(eta), jnp.array(False)
        _, eta, _, _, done = in_rounds(lambda s: anywhere(~s[4]) & (s[0] < _MAX_STEPS), advance, first)
        return eta, done

    def deviances(self, eta: PerCase) -> PerCase:
        return self.weights * FAMILY.deviance(jnp.log(self.mean(eta)), self.y, self.alpha)

    def live(self, eta: PerCase) -> CaseFlags:
        """The rows in use that are not fitted at 0."""
        mean = self.mean(eta)
        faint = (mean < _VANISHED) | (self.information(mean) < _VANISHED**1.5 * self.information(mean).max())
        return (self.weights > 0) & ~((self.y == 0) & faint)

    def own_deviances(self, eta: PerCase) -> PerCase:
        """About how much deleting each case lowers the deviance."""
        mean = self.mean(eta)
        information = self.information(mean)
        h = information * sum_squares(self._swept(information).inverse.T @ self.basis)
        return self.deviances(eta) + h * information * (self.y / mean - 1) ** 2 / jnp.maximum(1 - h, 1e-6)
