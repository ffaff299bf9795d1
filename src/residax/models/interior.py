"""Newton's method from inside the range, for a link that can leave it or a likelihood that is not concave.

It starts at a valid point, and every step stays valid and gains. Shortening steps is not enough where the likelihood is
finite on a bound: they would jam against it. There each case gets a logarithmic barrier, which fades as the fit nears
its optimum. This is the primal-dual method of Nocedal and Wright (2006), Numerical Optimization, chapter 19.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from residax.core.model import used
from residax.core.separation import separated
from residax.core.shapes import CaseFlags, Flag, PerCase, Scalar
from residax.core.span import Span, leverage_of, orthonormalize, sweep
from residax.models.families import Family, gain_from_alpha
from residax.models.objective import Optimum, Problem, Start, halved, next_alpha
from residax.numerics.control import anywhere, rarely, repeat, until_done, while_loop
from residax.numerics.guards import largest, nonzero, positive, tolerances

_MAX_STEPS = 200
_FIRST_BARRIER = 0.1  # as if each response were moved inward by this share of a typical one
_MOST_OF_THE_WAY = 0.99


class _Model(NamedTuple):
    """The cases that are not separated, and an orthonormal basis of their columns."""

    family: Family
    problem: Problem
    basis: Array

    @property
    def signs(self) -> Array:
        """(bounds, n) the direction from each bound into the range, and 0 in rows not in use."""
        inward = jnp.array([bound.inward for bound in self.family.bounds], self.basis.dtype)
        return inward[:, None] * self.problem.data.mask

    @property
    def edges(self) -> Array:
        return jnp.array([bound.eta for bound in self.family.bounds], self.basis.dtype)[:, None]

    def slack(self, eta: PerCase) -> Array:
        """(bounds, n) the distances from the bounds."""
        return jnp.where(self.signs != 0, self.signs * (eta - self.edges), 1)

    def allows(self, eta: PerCase) -> Flag:
        return jnp.all(self.family.allows(eta))

    def solver(self, weights: PerCase, excess: PerCase | None = None) -> Callable[[PerCase], PerCase]:
        """From scores to Newton's step, with the curvature `weights` - `excess` if that is definite in every direction.

        Otherwise `weights` serve, which are positive.
        """
        roots, none = jnp.sqrt(used(self.problem.data, weights)), jnp.zeros_like(self.basis[:, 0])
        span = orthonormalize((self.basis * roots).T, none)
        inverse = identity = jnp.eye(len(none), dtype=none.dtype)
        if excess is not None:
            exact = sweep(identity - span.basis * (excess / positive(weights)) @ span.basis.T, none)
            inverse = jnp.where(exact.kept.all(), exact.inverse, identity)
        return lambda scores: span.inverse @ (inverse @ (span.basis @ (scores / nonzero(roots)) @ inverse)) @ self.basis


class _State(NamedTuple):
    eta: PerCase
    alpha: Scalar
    push: Array  # (bounds, n) of each bound on each case: the Lagrange multipliers
    barrier: Scalar
    converged: Flag
    done: Flag


def maximise(family: Family, free_alpha: bool, problem: Problem, span: Span, start: Start) -> Optimum:
    """See `optimum`."""
    basis, stuck = span.basis, _stuck(family, problem)
    problem, offset = problem.on(problem.data.mask & ~stuck), problem.offset
    if family.can_separate:
        parted = separated(problem.data, span, family.sides(problem.data.y))
        problem = problem.on(problem.data.mask & ~parted)
        basis = rarely(parted.any(), lambda: problem.plain()._span.basis, basis)
    model, data = _Model(family, problem, basis), problem.data
    climb = functools.partial(_climb, model, free_alpha, start.alpha)
    null = jnp.broadcast_to(family.null_start(data.y, data.weights), data.y.shape)
    best = climb(null) if family.is_concave else _highest(model, climb, null, start)
    stuck &= best.converged
    return best._replace(eta=jnp.where(stuck, offset, best.eta), pinned=best.pinned | stuck)


def _stuck(family: Family, problem: Problem) -> CaseFlags:
    """The cases that fit on a bound whatever the coefficients, such as a dose of 0 in a model with no intercept."""
    data, there = problem.data, jnp.zeros_like(problem.data.mask)
    for bound in family.bounds if family.reaches_bounds else ():
        there |= (problem.offset == bound.eta) & (data.y == family.link.mean(problem.offset))
    return there & data.mask & jnp.all((data.X == 0) | ~data.columns, axis=1)


def _highest(model: _Model, climb: Callable[[PerCase], Optimum], null: PerCase, start: Start) -> Optimum:
    """A likelihood that is not concave may have several peaks, so it is climbed from three places."""

    def again(number: Array, best: Optimum) -> Optimum:
        new = climb(jax.lax.select_n(number, null, start.eta, _through_one_case(model, best)))
        old_height, height = (_height(model.family, model.problem, peak) for peak in (best, new))
        higher = height > jnp.where(best.converged, old_height + tolerances(height).noise * jnp.abs(height), -jnp.inf)
        return jax.tree.map(functools.partial(jnp.where, higher), new, best)

    none = jnp.zeros_like(model.problem.data.mask)
    nothing = Optimum(model.family.or_harmless(none, null), start.alpha, none, none.any(), none, jnp.zeros_like(null))
    return repeat(3, again, nothing)


def _through_one_case(model: _Model, peak: Optimum) -> PerCase:
    """Another peak fits some remote case closely. This takes the one whose own gain best covers the others' loss."""
    family, data, eta = model.family, model.problem.data, model.problem.on(peak.rows).settled(model.family, peak.eta)
    score, information = family.score(eta, data.y, peak.alpha)
    span = orthonormalize((model.basis * jnp.sqrt(data.weights * information)).T, jnp.zeros_like(model.basis[:, 0]))
    leverage = leverage_of(span)
    loss = score**2 / positive(information) * (1 - leverage) / positive(leverage)
    gain = data.weights * (family.deviance(eta, data.y, peak.alpha) - loss)
    convex = peak.rows & (family.observed_information(eta, data.y, peak.alpha) < 0)
    chosen = jnp.arange(len(eta)) == jnp.argmax(jnp.where(convex, gain, -jnp.inf))
    return jnp.where(chosen, family.start(data.y, data.weights), eta)


def _height(family: Family, problem: Problem, peak: Optimum) -> Scalar:
    """Twice the log-likelihood, but for a constant."""
    inner = problem.on(peak.rows)
    height = -inner.deviance(family, peak.eta, peak.alpha)
    if family.kind == "negative_binomial":
        height += 2 * inner.data.weights @ gain_from_alpha(inner.data.y, peak.alpha)
    return jnp.where(peak.converged, height, -jnp.inf)


def _climb(model: _Model, free_alpha: bool, alpha: Scalar, near: PerCase) -> Optimum:
    eta, valid = _valid_point(model, model.problem.settled(model.family, near))
    barrier = jnp.full_like(alpha, _FIRST_BARRIER * model.family.reaches_bounds)
    first = _State(eta, alpha, barrier * _masses(model) / model.slack(eta), barrier, jnp.zeros_like(valid), ~valid)
    return _without_barrier(model, until_done(_MAX_STEPS, lambda _, old: _step(model, free_alpha, old), first))


def _valid_point(model: _Model, eta: PerCase) -> tuple[PerCase, Flag]:
    """A linear predictor that the columns can give, from one that is only in range; and whether there is one.

    Each step is the least change, relative to the cases' room, that closes the gap to the columns.
    """
    problem = model.problem

    def approach(state: tuple[PerCase, Flag, Array]) -> tuple[PerCase, Flag, Array]:
        eta, arrived, number = state
        slack, gap = model.slack(eta), used(problem.data, eta - problem.offset)
        gap -= model.basis @ gap @ model.basis
        weights = (jnp.min(slack) / jnp.min(slack, axis=0)) ** 2 if len(slack) else jnp.ones_like(eta)
        step = model.solver(weights)(weights * gap) - gap
        length = jnp.where(arrived, 0, _room(slack, model.signs * step, 2 / 3))
        return eta + length * step, arrived | (length == 1), number + 1

    def pending(state: tuple[PerCase, Flag, Array]) -> Flag:
        return anywhere(~state[1] & model.allows(state[0])) & (state[2] < _MAX_STEPS // 4)

    eta, arrived, _ = while_loop(pending, approach, (eta, jnp.array(False), jnp.int32(0)))
    valid = arrived & model.allows(eta)
    return model.family.or_harmless(valid, eta), valid


def _room(slack: Array, change: Array, share: float) -> Scalar:
    """The longest step, up to 1, that takes at most this share of any slack."""
    return share / jnp.max(-change / positive(slack), initial=share)


def _masses(model: _Model) -> PerCase:
    """Each case's part of the log-likelihood's size, so that no choice of units changes the steps."""
    data = model.problem.data
    return data.weights * model.family.typical_size(data.y, data.weights)


def _linearise(model: _Model, at: _State) -> tuple[PerCase, Callable[[PerCase], PerCase]]:
    """The likelihood's scores, and the solver for its curvature with the barrier's."""
    family, data = model.family, model.problem.data
    score, expected = family.score(at.eta, data.y, at.alpha)
    observed = family.observed_information(at.eta, data.y, at.alpha)
    kept = jnp.maximum(observed, tolerances(score).eps ** 0.25 * expected)
    weights = data.weights * kept + jnp.sum(at.push / model.slack(at.eta), axis=0)
    return data.weights * score, model.solver(weights, data.weights * (kept - observed))


def _step(model: _Model, free_alpha: bool, old: _State) -> _State:
    family, problem, eps = model.family, model.problem, tolerances(old.eta).eps
    slack, masses, least = model.slack(old.eta), _masses(model), eps**0.75
    # A case that presses hard keeps a stronger barrier, or its distance from the bound would round to 0.
    scale = largest(used(problem.data, jnp.abs(old.eta)))
    scale = jnp.maximum(scale, 1) if family.link_name == "log" else scale  # where it is the mean that rounds, to 1
    strength = jnp.maximum(old.barrier * masses, old.push * least * jnp.where(model.edges != 0, 1, scale))
    scores, solve = _linearise(model, old)
    scores += jnp.sum(model.signs * strength / slack, axis=0)
    step = solve(scores)
    gain, change = scores @ step / positive(masses.sum()), model.signs * step

    def loss(eta: PerCase) -> Scalar:
        barrier = jnp.sum(strength * jnp.log(model.slack(eta) / slack))
        return problem.deviance(family, eta, old.alpha) / 2 - barrier

    # So slight a gain is lost in the rounding of the deviance, and near enough for Newton's step to be safe.
    bar = jnp.where(gain < eps**0.75, jnp.inf, loss(old.eta))
    length = _length(model, loss, bar, old, step, _room(slack, change, _MOST_OF_THE_WAY))
    eta, alpha, shift = jnp.where(length > 0, old.eta + length * step, old.eta), old.alpha, jnp.zeros_like(gain)
    if free_alpha:
        alpha, shift = next_alpha(family, problem, eta, alpha)

    rise = (strength - old.push * change) / slack - old.push
    push = old.push + _room(old.push, rise, _MOST_OF_THE_WAY) * rise
    centred = (length == 1) & (gain < old.barrier)
    barrier = jnp.where(centred, jnp.maximum(jnp.minimum(old.barrier / 5, old.barrier**1.5), least), old.barrier)
    converged = (length == 1) & (old.barrier <= least) & (gain < eps) & (shift < eps**0.7)
    return _State(eta, alpha, push, barrier, converged, converged | (length == 0))


def _length(
    model: _Model, loss: Callable[[PerCase], Scalar], bar: Scalar, old: _State, step: PerCase, longest: Scalar
) -> Scalar:
    """Halve the step until it stays in range and its loss is within the `bar`. 0 if that fails."""

    def halve(state: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        length, pending = state
        length = jnp.where(pending, halved(length), length)
        eta = old.eta + length * step
        valid = model.allows(eta)
        return length, pending & (length > 0) & ~(valid & (loss(jnp.where(valid, eta, old.eta)) <= bar))

    return while_loop(lambda state: anywhere(state[1]), halve, (2 * longest, ~old.done))[0]


def _without_barrier(model: _Model, last: _State) -> Optimum:
    """One step with no barrier. It takes a case all the way to a bound that holds it, and hardly moves any other."""
    family, data, eta = model.family, model.problem.data, last.eta
    pinned, pressure = jnp.zeros_like(data.mask), jnp.zeros_like(eta)
    if family.reaches_bounds:
        scores, solve = _linearise(model, last)
        step, slack = solve(scores), model.slack(eta)
        # A bound that the optimum only touches takes half of the slack.
        closing = model.signs * step < -slack / 4
        held = closing & (data.y == family.link.mean(model.edges))
        pinned = held.any(axis=0) & last.converged
        pressure = jnp.where(pinned, scores - jnp.sum(last.push / slack, axis=0) * step, 0)
        eta = jnp.where(pinned, jnp.sum(held * model.edges, axis=0), jnp.where(closing.any(axis=0), eta, eta + step))
    rows = data.mask & ~pinned & last.converged
    return Optimum(family.or_harmless(rows | pinned, eta), last.alpha, rows, last.converged, pinned, pressure)
