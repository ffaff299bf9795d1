"""What a GLM's fit maximises, where it starts, and what it finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from residax.core.fitting import solve
from residax.core.model import Data, Fit, used
from residax.core.shapes import CaseFlags, Flag, PerCase, Scalar
from residax.models.families import Family
from residax.numerics.guards import largest, positive

_SHORTEST = 2.0**-40


class Problem(NamedTuple):
    """A GLM's data, with its rows read. Those not in use hold values that are harmless in every family."""

    data: Data
    offset: PerCase

    @staticmethod
    def of(data: Data, offset: PerCase) -> "Problem":
        y = jnp.where(data.mask, data.y, 0.5)
        return Problem(data._replace(y=y, weights=used(data, data.weights)), used(data, offset))

    def on(self, rows: CaseFlags) -> "Problem":
        return Problem.of(self.data._replace(mask=rows), self.offset)

    def null(self, constant: Flag) -> "Problem":
        """With the offset alone, and perhaps a constant."""
        return self._replace(data=self.data._replace(X=jnp.ones_like(self.offset)[:, None], columns=constant[None]))

    def plain(self) -> Fit:
        """The design alone, with no weights. It decides the rank, which vanishing weights could seem to lower."""
        ones = jnp.ones_like(self.offset)
        return solve(lax.stop_gradient(self.data)._replace(y=ones, weights=ones))

    def settled(self, family: Family, eta: PerCase) -> PerCase:
        """`eta` in the rows in use, and a harmless value in the others."""
        return family.or_harmless(self.data.mask, eta)

    def deviance(self, family: Family, eta: PerCase, alpha: Scalar) -> Scalar:
        return jnp.sum(self.data.weights * family.deviance(self.settled(family, eta), self.data.y, alpha))

    def linearised(self, family: Family, eta: PerCase, alpha: Scalar, gap: PerCase | None = None) -> Data:
        """The weighted fit at `eta`; or given a `gap` to add to its residuals, that of Newton's step from there."""
        data, eta = self.data, self.settled(family, eta)
        score, information = family.score(eta, data.y, alpha)
        if gap is not None and not family.is_canonical:
            information = jnp.maximum(family.observed_information(eta, data.y, alpha), 0.01 * information)
        # A case whose mean rounds to the end of its range still needs its linear predictor from the fit.
        weights, tiny = data.weights * information, jnp.finfo(eta.dtype).tiny
        least = tiny**0.45 * positive(lax.stop_gradient(largest(weights)))
        weights = jnp.maximum(weights, jnp.maximum(least, tiny**0.9))
        y = (eta - self.offset if gap is None else gap) + data.weights * score / weights
        return data._replace(y=y, weights=weights)


class Search(NamedTuple):
    """How to look for an optimum."""

    free_alpha: bool = False  # otherwise theta stays at its start
    hasty: bool = False  # give up on a model that would be checked for separation


class Start(NamedTuple):
    eta: PerCase
    alpha: Scalar
    inside: Flag  # eta less the offset is in the span of the columns, so that its deviance is one to improve on


class Optimum(NamedTuple):
    eta: PerCase  # harmless in the rows that are neither `rows` nor `pinned`
    alpha: Scalar
    rows: CaseFlags  # in use, with a mean inside its range
    converged: Flag
    pinned: CaseFlags  # in use, with a mean on a bound. The cases that are in neither set are separated
    pressure: PerCase  # a pinned case's score, with the bound's push against it: what balances the others' scores


def cold_start(family: Family, problem: Problem) -> Start:
    """Theta starts small, since the Poisson fit can be a local maximum."""
    y = problem.data.y
    alpha = jnp.asarray(family.kind == "negative_binomial", y.dtype)
    return Start(family.start(y, problem.data.weights), alpha, jnp.array(False))


def next_alpha(family: Family, problem: Problem, eta: PerCase, alpha: Scalar) -> tuple[Scalar, Scalar]:
    """A Newton step for 1 / theta, and the most by which it changes a variance, relatively."""
    data, mean = problem.data, used(problem.data, family.link.mean(eta))

    def distance(alpha: Scalar) -> Scalar:
        """The score over a rough information, which is nearly linear."""
        information = data.weights @ (mean / (1 + alpha * mean)) ** 2 / 2
        score = data.weights @ family.alpha_score(eta, data.y, alpha)
        return jnp.where(information > 0, score, -1) / positive(information)

    gap, slope = jax.jvp(distance, (alpha,), (jnp.ones_like(alpha),))
    new = alpha + gap / jnp.maximum(-slope, 0.1)
    new = jnp.clip(new, jnp.where(alpha * mean.max() < 1, 0, alpha / 4), 4 * alpha + jnp.abs(gap))
    return new, jnp.abs(new - alpha) * jnp.max(mean / (1 + alpha * mean))


def halved(length: Scalar) -> Scalar:
    """The next length to try for a step, or 0 to give up."""
    return jnp.where(length > _SHORTEST, length / 2, 0)
