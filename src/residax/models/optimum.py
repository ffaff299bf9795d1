"""The one fitting loop: Newton's method, as a sequence of weighted least-squares fits."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.core.fitting import factorise, solve
from residax.core.model import Data, Fit, used
from residax.core.reweighting import reweighted
from residax.core.separation import separated
from residax.core.shapes import CaseFlags, Flag, PerCase, Scalar
from residax.core.span import Span, sweep
from residax.models.families import Family
from residax.numerics.control import anywhere, cond, while_loop
from residax.numerics.guards import fixed_semantics, largest, positive, tolerances

_MAX_STEPS = 100
_PATIENCE = 12  # most models need half as many steps. One that needs more is checked for separation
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

    def plain(self) -> Fit:
        """The design alone, with no weights. It decides the rank, which vanishing weights could seem to lower."""
        ones = jnp.ones_like(self.offset)
        return solve(lax.stop_gradient(self.data)._replace(y=ones, weights=ones))

    def settled(self, family: Family, eta: PerCase) -> PerCase:
        """`eta` in the rows in use, and a harmless value in the others."""
        return family.or_harmless(self.data.mask, eta)

    def deviance(self, family: Family, eta: PerCase, spread: Scalar) -> Scalar:
        return jnp.sum(self.data.weights * family.deviance(self.settled(family, eta), self.data.y, spread))

    def linearised(self, family: Family, eta: PerCase, spread: Scalar, gap: PerCase | None = None) -> Data:
        """The weighted fit at `eta`; or given a `gap` to add to its residuals, that of Newton's step from there."""
        data, eta = self.data, self.settled(family, eta)
        score, information = family.score(eta, data.y, spread)
        if gap is not None and not family.is_canonical:
            bend = jax.jvp(lambda eta: family.score(eta, data.y, spread)[0], (eta,), (jnp.ones_like(eta),))[1]
            information = jnp.maximum(-bend, 0.01 * information)
        # A case whose mean rounds to the end of its range still needs its linear predictor from the fit.
        weights, tiny = data.weights * information, jnp.finfo(eta.dtype).tiny
        weights = jnp.maximum(weights, jnp.maximum(tiny**0.45 * lax.stop_gradient(largest(weights)), tiny**0.9))
        return data._replace(
            y=(eta - self.offset if gap is None else gap) + data.weights * score / weights, weights=weights
        )


class Start(NamedTuple):
    eta: PerCase
    spread: Scalar
    inside: Flag  # eta less the offset is in the span of the columns, so that its deviance is one to improve on


class Optimum(NamedTuple):
    eta: PerCase
    spread: Scalar
    rows: CaseFlags  # in use, and not separated
    converged: Flag


class _State(NamedTuple):
    point: Start
    rows: CaseFlags
    size: Scalar  # of the last step
    converged: Flag
    done: Flag


def cold_start(family: Family, problem: Problem) -> Start:
    """Theta starts small, since the Poisson fit can be a local maximum."""
    y = problem.data.y
    spread = jnp.asarray(family.kind == "negative_binomial", y.dtype)
    return Start(family.start(y, problem.data.weights), spread, jnp.array(False))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@fixed_semantics
def optimum(family: Family, free_spread: bool, problem: Problem, span: Span, start: Start) -> Optimum:
    """The maximum of the likelihood, or its limit under separation.

    `span` is that of `problem.plain()`. Unless `free_spread`, theta stays at its start.
    """

    def advance(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        number, old = carry
        rows = cond(
            number == _PATIENCE,
            lambda: old.rows & ~separated(problem.on(old.rows & ~old.done).data, span, family.sides(problem.data.y)),
            lambda: old.rows,
        )
        new = _step(family, free_spread, problem.on(rows), span, old)
        new = new._replace(done=new.converged | (new.done & (number >= _PATIENCE)))
        return number + 1, jax.tree.map(functools.partial(jnp.where, old.done), old, new)

    false = jnp.array(False)
    first = _State(start, problem.data.mask, jnp.full_like(start.spread, jnp.inf), false, false)
    _, last = while_loop(lambda c: anywhere(~c[1].done) & (c[0] < _MAX_STEPS), advance, (jnp.int32(0), first))
    rows = last.rows & last.converged
    return Optimum(problem.on(rows).settled(family, last.point.eta), last.point.spread, rows, last.converged)


def _step(family: Family, free_spread: bool, problem: Problem, span: Span, old: _State) -> _State:
    (eta, spread, inside), tol = old.point, tolerances(old.size)
    eta = problem.settled(family, eta)
    # From inside, only the change is fitted, so that each step also corrects the last one's rounding.
    gap = jnp.where(inside, 0, used(problem.data, eta - problem.offset))
    step = reweighted(span, problem.linearised(family, eta, spread, gap), ~old.done) - gap
    size = largest(jnp.abs(step) / _yardstick(family, problem, eta))
    length = _length(family, problem, Start(eta, spread, inside & (size > tol.eps**0.25)), step, old.done)
    eta = jnp.where(length > 0, eta + length * step, eta)
    if free_spread:
        spread, change = _next_spread(family, problem, eta, spread)
        size = jnp.maximum(size, change)

    # With the exact information, what is left after a step is about its square. Otherwise go on until rounding stalls.
    loose = jnp.maximum(tol.eps**0.4, jnp.minimum(tol.noise * span.condition, 1e-2))
    tight = min(tol.eps**0.4, 1e-4) if family.is_canonical else tol.eps**0.75
    small = (size < tight) | ((size < loose) & (size >= old.size))
    point = Start(eta, spread, inside | (length == 1))
    return _State(point, problem.data.mask, size, small & (length == 1), length == 0)


def _yardstick(family: Family, problem: Problem, eta: PerCase) -> Array:
    """The change in the linear predictor that counts as large."""
    if family.link_name not in ("identity", "inverse"):
        return 1 + jnp.abs(eta)
    if family.is_canonical and family.kind == "gaussian":
        return positive(jnp.max(used(problem.data, jnp.abs(problem.data.y) + jnp.abs(problem.offset))))
    return jnp.abs(eta)


def _length(family: Family, problem: Problem, at: Start, step: PerCase, idle: Flag) -> Scalar:
    """Halve the step until it stays in range and, from inside, does not raise the deviance. 0 if that fails."""

    def fails(length: Scalar) -> Flag:
        eta = at.eta + length * step
        valid = jnp.all(family.allows(eta))
        doubtful = valid & at.inside & ~idle
        if family.is_canonical and family.link_name in ("logit", "log"):
            # A weight changes by at most exp(|step|), so a Newton step below 1.79 is sure to be a gain.
            doubtful &= largest(jnp.abs(length * step)) > 1.75

        def rises() -> Flag:
            new, old = (problem.deviance(family, e, at.spread) for e in (eta, at.eta))
            return doubtful & ~(new <= old * (1 + 16 * tolerances(old).noise))

        return (length > 0) & ~idle & (~valid | cond(anywhere(doubtful), rises, lambda: jnp.zeros_like(doubtful)))

    def halve(state: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        length, pending = state
        length = jnp.where(pending, jnp.where(length > _SHORTEST, length / 2, 0), length)
        return length, pending & fails(length)

    return while_loop(lambda state: anywhere(state[1]), halve, (jnp.full_like(at.spread, 2), jnp.array(True)))[0]


def _next_spread(family: Family, problem: Problem, eta: PerCase, spread: Scalar) -> tuple[Scalar, Scalar]:
    """A Newton step for 1 / theta, and the most by which it changes a variance, relatively."""
    data, mean = problem.data, used(problem.data, family.link.mean(eta))

    def distance(spread: Scalar) -> Scalar:
        """The score over a rough information, which is nearly linear."""
        information = data.weights @ (mean / (1 + spread * mean)) ** 2 / 2
        return jnp.where(information > 0, data.weights @ family.spread_score(eta, data.y, spread), -1) / positive(
            information
        )

    gap, slope = jax.jvp(distance, (spread,), (jnp.ones_like(spread),))
    new = spread + gap / jnp.maximum(-slope, 0.1)
    new = jnp.clip(new, jnp.where(spread * mean.max() < 1, 0, spread / 4), 4 * spread + jnp.abs(gap))
    return new, jnp.abs(new - spread) * jnp.max(mean / (1 + spread * mean))


@optimum.defjvp
@fixed_semantics
def _optimum_jvp(family: Family, free_spread: bool, primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    """The scores stay at zero as the data move, which gives the derivative without the iterations."""
    best, (whole, *_), (moved, _, moved_start) = optimum(family, free_spread, *primals), primals, tangents
    here = whole.on(best.rows)
    solution = factorise(here.linearised(family, best.eta, best.spread))[1]
    inverse, free = solution.span.inverse, free_spread & (best.spread > 0)

    def design(X: Array) -> Array:
        return used(here.data, jnp.where(solution.span.kept, X, 0))

    def point(move: Array, X: Array, offset: PerCase, spread: Scalar) -> tuple[PerCase, Scalar]:
        shift = (design(X) - design(whole.data.X)) @ solution.coef + used(here.data, offset - whole.offset)
        return best.eta + shift + design(X) @ (inverse @ move[:-1]), spread + free * move[-1]

    def scores(move: Array, X: Array, offset: PerCase, spread: Scalar, y: PerCase, weights: PerCase) -> Array:
        eta, spread = point(move, X, offset, spread)
        data = Problem.of(here.data._replace(y=y, weights=weights), offset).data
        last = free * data.weights @ family.spread_score(eta, data.y, spread) if free_spread else 0
        return jnp.append(data.weights * family.score(eta, data.y, spread)[0] @ design(X) @ inverse, last)

    still, d_spread = jnp.zeros(len(inverse) + 1, inverse.dtype), moved_start.spread * (not free_spread)
    given = whole.data.X, whole.offset, best.spread, whole.data.y, whole.data.weights
    changes = moved.data.X, moved.offset, d_spread, moved.data.y, moved.data.weights
    root = sweep(-jax.jacfwd(scores)(still, *given), still).inverse
    move = root @ (jax.jvp(functools.partial(scores, still), given, changes)[1] @ root)
    eta, spread = jax.jvp(point, (still, *given[:3]), (move, *changes[:3]))[1]
    return best, jax.tree.map(jax.custom_derivatives.zero_from_primal, best)._replace(eta=eta, spread=spread)
