"""Newton's method as a sequence of weighted least-squares fits, for a concave likelihood with no bound to meet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from residax.core.model import used
from residax.core.reweighting import reweighted
from residax.core.separation import separated
from residax.core.shapes import CaseFlags, Flag, PerCase, Scalar
from residax.core.span import Span
from residax.models.families import Family
from residax.models.objective import Optimum, Problem, Search, Start, halved, next_spread
from residax.numerics.control import anywhere, cond, until_done, while_loop
from residax.numerics.guards import largest, positive, tolerances

_MAX_STEPS = 100
_PATIENCE = 12  # most models need half as many steps. One that needs more is checked for separation


class _State(NamedTuple):
    point: Start
    rows: CaseFlags
    size: Scalar  # of the last step
    converged: Flag
    done: Flag


def maximise(family: Family, search: Search, problem: Problem, span: Span, start: Start) -> Optimum:
    """See `optimum`."""

    def advance(number: Array, old: _State) -> _State:
        def unseparated() -> CaseFlags:
            return old.rows & ~separated(problem.on(old.rows & ~old.done).data, span, family.sides(problem.data.y))

        rows = old.rows if search.hasty else cond(number == _PATIENCE, unseparated, lambda: old.rows)
        new = _step(family, search.free_spread, problem.on(rows), span, old)
        return new._replace(done=new.converged | (new.done & (number >= _PATIENCE)))

    false, most = jnp.array(False), _PATIENCE if search.hasty else _MAX_STEPS
    first = _State(start, problem.data.mask, jnp.full_like(start.spread, jnp.inf), false, false)
    last = until_done(most, advance, first)
    rows = last.rows & last.converged
    eta = problem.on(rows).settled(family, last.point.eta)
    return Optimum(eta, last.point.spread, rows, last.converged, jnp.zeros_like(rows), jnp.zeros_like(eta))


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
        spread, change = next_spread(family, problem, eta, spread)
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
            new, old = jax.vmap(lambda e: problem.deviance(family, e, at.spread))(jnp.stack([eta, at.eta]))
            return doubtful & ~(new <= old * (1 + 16 * tolerances(old).noise))

        return (length > 0) & ~idle & (~valid | cond(anywhere(doubtful), rises, lambda: jnp.zeros_like(doubtful)))

    def halve(state: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        length, pending = state
        length = jnp.where(pending, halved(length), length)
        return length, pending & fails(length)

    return while_loop(lambda state: anywhere(state[1]), halve, (jnp.full_like(at.spread, 2), jnp.array(True)))[0]
