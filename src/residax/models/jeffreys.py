"""The peak of a likelihood times Jeffreys's prior, for the logit and log links; and its derivative.

The first steps take the leverages for fixed. They cost one or two factorisations each, and converge linearly. Newton's
own step costs as much as p of those, so it takes over after about that many.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.core.model import used
from residax.core.shapes import CaseFlags, Flag, PerCase, Scalar
from residax.core.span import Span, leverage_of, orthonormalize, sweep
from residax.models.families import Family
from residax.models.objective import Problem
from residax.numerics.control import by_platform, cond, rarely, repeat, until_done
from residax.numerics.guards import count, fixed_semantics, largest, positive, sqrt, tolerances

_EXTRA_STEPS, _MAX_NEWTON_STEPS, _MAX_CLIMBS = 3, 200, 4
_LONGEST = 3  # a step's change in the linear predictor, over 1 + |eta|
_STILL = 1e-3  # after a shorter step, the last curvature serves again
_HIGH_LEVERAGE = 0.499  # which two cases at one remote place also reach
_LARGE_SHARE = 0.25  # of the curvature in some direction, that the moving leverages take away
_ENTRIES_AT_ONCE = 2**16


class Point(NamedTuple):
    """The penalised log-likelihood at one linear predictor."""

    height: Scalar
    scores: PerCase  # its slope
    weights: PerCase  # its curvature if the leverages stood still, which is never too small
    skew: PerCase  # the slope of the log of each case's information
    basis: Array  # of the weighted design
    leverage: PerCase


class Penalised(NamedTuple):
    """A model whose linear predictor moves along `free`, under the penalty of the design that `whole` spans."""

    problem: Problem
    free: Array  # (k, n), orthonormal but for rows of zeros
    whole: Array

    def eta(self, family: Family, theta: Array) -> PerCase:
        return self.problem.settled(family, self.problem.offset + theta @ self.free)

    def at(self, family: Family, eta: PerCase) -> Point:
        problem, data, eta = self.problem, self.problem.data, self.problem.settled(family, eta)
        (score, variance), proportions = family.score(eta, data.y, 0 * eta[0]), family.kind == "binomial"
        span = _weighted(self.whole, data.weights * variance)
        h, skew = leverage_of(span), -jnp.tanh(eta / 2) if proportions else jnp.ones_like(eta)
        height = -_deviance(family, problem, eta) / 2 - jnp.log(positive(jnp.diagonal(span.inverse))).sum()
        height = jnp.where(span.rank == _rank(self.whole), height, -jnp.inf)
        scores, weights = data.weights * score + h * skew / 2, (data.weights + h * proportions) * variance
        return Point(height, scores, weights, skew, span.basis, h)


def _deviance(family: Family, problem: Problem, eta: PerCase) -> Scalar:
    """Nothing cancels in that of zeros and ones, which saves a CPU most of its logarithms."""
    data, careful = problem.data, functools.partial(problem.deviance, family, eta, 0 * eta[0])
    if family.kind != "binomial":
        return careful()
    quick = -2 * data.weights @ jax.nn.log_sigmoid(jnp.where(data.y > 0, eta, -eta))
    return by_platform(lambda: rarely(jnp.any(data.mask & (data.y > 0) & (data.y < 1)), careful, quick), careful)


def _rank(basis: Array) -> Array:
    return count(basis.any(axis=1))


def _weighted(basis: Array, weights: PerCase) -> Span:
    return orthonormalize((basis * sqrt(weights)).T, jnp.zeros_like(basis[:, 0]))


def _solved(root: Array, basis: Array, scores: PerCase) -> Array:
    return root @ (basis @ scores @ root)


def _exact(model: Penalised, point: Point, root: Array) -> tuple[Array, Flag]:
    """The inverse root of the true curvature, from that of `point.weights`; and whether it is definite."""
    Q, moves = point.basis, root.T @ model.free * point.skew

    def shift(move: PerCase) -> PerCase:
        """Of the leverages, as the logs of the weights make this move."""
        return jnp.sum(Q * (move * Q - (Q * move) @ Q.T @ Q), axis=0)

    shifts = lax.map(shift, moves, batch_size=len(moves) if len(moves) * Q.size <= _ENTRIES_AT_ONCE else None)
    swept = sweep(jnp.eye(len(root), dtype=root.dtype) - moves @ shifts.T / 2, jnp.zeros_like(root[0]))
    return root @ swept.inverse, swept.kept.all()


def _limited(model: Penalised, eta: PerCase, step: Array) -> tuple[Array, Scalar]:
    size = largest(jnp.abs(step @ model.free) / (1 + jnp.abs(eta)))
    return step / jnp.maximum(size / _LONGEST, 1), size


class _Climb(NamedTuple):
    theta: Array
    height: Scalar
    leverage: PerCase
    root: Array  # the inverse root of the curvature that gave the step
    step: Array  # to try next
    size: Scalar  # of the last step that was found
    rate: Scalar  # at which the first steps shrank in the end, which is about that share
    converged: Flag
    done: Flag


def _climb(family: Family, model: Penalised, first: _Climb) -> _Climb:
    """A step that does worse is halved."""
    tol, patience = tolerances(first.theta), _rank(model.free) + _EXTRA_STEPS

    def advance(number: Array, old: _Climb) -> _Climb:
        eta = model.eta(family, theta := old.theta + old.step)
        point = model.at(family, eta)
        late = (number >= patience) & ~old.done
        moved = late | ((old.size > _STILL) & ~old.done)
        root = rarely(moved, lambda: _weighted(model.free, point.weights).inverse, old.root)
        exact, definite = rarely(late, lambda: _exact(model, point, root), (root, jnp.zeros_like(late)))
        # Where the curvature is not definite, a long step leaves the saddle sooner.
        step = _solved(jnp.where(definite, exact, root * jnp.where(late, 2, 1)), model.free, point.scores)
        step, size = _limited(model, eta, step)
        stalled = (size < tol.eps**0.3) & (size >= old.size)
        converged = (size < tol.eps**0.75) | (definite & ((size < min(tol.eps**0.4, 1e-4)) | stalled))
        rate = jnp.where(late, old.rate, size / positive(old.size))
        theta += converged * step
        new = _Climb(theta, point.height, point.leverage, root, step, size, rate, converged, converged)
        # So slight a step is safe, and its gain is lost in the rounding of the height.
        better = jnp.isfinite(point.height) & ((point.height >= old.height) | (old.size < tol.eps**0.25))
        again = old._replace(step=old.step / 2, done=~old.step.any())
        return jax.tree.map(functools.partial(jnp.where, better), new, again)

    return until_done(len(model.free) + _MAX_NEWTON_STEPS, advance, first)


def _released(family: Family, model: Penalised, theta: Array, cases: CaseFlags) -> Array:
    """A few steps toward the unpenalised fit without these cases."""
    data = model.problem.on(model.problem.data.mask & ~cases).data

    def advance(_: Array, theta: Array) -> Array:
        eta = model.eta(family, theta)
        score, variance = family.score(jnp.where(cases, 0, eta), data.y, 0 * eta[0])
        root = _weighted(model.free, data.weights * variance).inverse
        step = _solved(root, model.free, data.weights * score)
        return theta + _limited(model._replace(free=used(data, model.free.T).T), eta, step)[0]

    return repeat(_EXTRA_STEPS, advance, theta)


class _Search(NamedTuple):
    best: _Climb
    done: Flag


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@fixed_semantics
def _highest(family: Family, model: Penalised) -> tuple[Array, Flag]:
    """The penalty can hold remote cases near the middle of their range, and a higher peak may let them go.

    So where it has much say, the climb is made again from the side of the plain fit, for as long as that gains.
    """
    problem, data = model.problem, model.problem.data
    near = family.start(data.y, data.weights)
    weights = data.weights * family.score(near, data.y, 0 * near[0])[1]
    root = _weighted(model.free, weights).inverse
    theta = _solved(root, model.free, weights * (near - problem.offset))
    infinite, false = jnp.full_like(near[0], jnp.inf), jnp.array(False)
    fresh = _Climb(theta, -infinite, 0 * near, root, jnp.zeros_like(theta), infinite, 0 * near[0], false, false)

    def attempt(number: Array, old: _Search) -> _Search:
        best = old.best
        start = cond(
            number > 0, lambda: _released(family, model, best.theta, best.leverage > _HIGH_LEVERAGE), lambda: theta
        )
        new = _climb(family, model, fresh._replace(theta=start, done=old.done))
        margin = tolerances(near).eps ** 0.6 * (1 + jnp.abs(new.height))
        higher = new.converged & (~best.converged | (new.height > best.height + margin))
        doubtful = jnp.any(new.leverage > _HIGH_LEVERAGE) | (new.rate > _LARGE_SHARE)
        return _Search(jax.tree.map(functools.partial(jnp.where, higher), new, best), ~(higher & doubtful))

    best = until_done(_MAX_CLIMBS, attempt, _Search(fresh, false)).best
    return best.theta, best.converged


@_highest.defjvp
@fixed_semantics
def _highest_jvp(family: Family, primals: tuple[Penalised], tangents: tuple[Penalised]) -> tuple[Any, Any]:
    """The scores stay at zero as the data move."""
    (model,), (theta, converged) = primals, _highest(family, *primals)

    def scores(model: Penalised) -> Array:
        return model.free @ model.at(family, model.eta(family, theta)).scores

    point = model.at(family, model.eta(family, theta))
    root = _exact(model, point, _weighted(model.free, point.weights).inverse)[0]
    move = root @ (jax.jvp(scores, primals, tangents)[1] @ root)
    return (theta, converged), (move, jax.custom_derivatives.zero_from_primal(converged))


def peak(family: Family, model: Penalised) -> tuple[PerCase, Flag]:
    """The linear predictor, and whether the steps settled."""
    theta, converged = _highest(family, model)
    return model.eta(family, theta), converged
