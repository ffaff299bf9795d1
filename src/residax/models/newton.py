"""Newton's method by iteratively reweighted least squares (IRLS), for a concave likelihood with no bound to meet."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from residax.core.model import used
from residax.core.reweighting import attempt_reweighted, reweighted
from residax.core.separation import separated
from residax.core.shapes import CaseFlags, Count, Flag, PerCase, Scalar
from residax.core.span import Span
from residax.models.families import Family
from residax.models.objective import Optimum, Problem, Search, Start, halved, next_alpha
from residax.numerics.control import STEPS_IN_A_ROUND, anywhere, by_platform, cond, repeat, while_loop
from residax.numerics.guards import largest, positive, tolerances

_MAX_STEPS = 100
_PATIENCE = 12  # most models need half as many steps. One that needs more is checked for separation


class _State(NamedTuple):
    point: Start
    rows: CaseFlags
    size: Scalar  # of the last step
    number: Count  # of steps so far
    converged: Flag
    done: Flag


def maximise(family: Family, search: Search, problem: Problem, span: Span, start: Start) -> Optimum:
    """See `optimum`."""
    most = _PATIENCE if search.hasty else _MAX_STEPS

    def advance(old: _State, *, plain: bool) -> tuple[_State, Flag]:
        """The next state, and whether the model is held up. A `plain` step has no remedies, so some cannot take it."""
        due, rows = ~old.done & (old.number == _PATIENCE), old.rows
        if not (plain or search.hasty):
            sides = family.sides(problem.data.y)
            rows = cond(
                anywhere(due), lambda: rows & ~separated(problem.on(rows & due).data, span, sides), lambda: rows
            )
        new, taken = _step(family, search.free_alpha, problem.on(rows), span, old, plain)
        new = new._replace(done=new.converged | (new.done & (old.number >= _PATIENCE)) | (new.number == most))
        held = ~old.done & (due | ~taken) & plain
        return jax.tree.map(functools.partial(jnp.where, old.done | held), old, new), held

    def one_step(old: _State) -> _State:
        return advance(old, plain=False)[0]

    def several_steps(old: _State) -> _State:
        new, held = repeat(STEPS_IN_A_ROUND, lambda _, last: advance(last[0], plain=True), (old, false))
        return cond(anywhere(held), lambda: one_step(new), lambda: new)

    def until_all_done(step: Callable[[_State], _State]) -> _State:
        return while_loop(lambda state: anywhere(~state.done), step, first)

    false = jnp.array(False)
    first = _State(start, problem.data.mask, jnp.full_like(start.alpha, jnp.inf), jnp.int32(0), false, false)
    last = by_platform(lambda: until_all_done(one_step), lambda: until_all_done(several_steps))
    rows = last.rows & last.converged
    eta = problem.on(rows).settled(family, last.point.eta)
    return Optimum(eta, last.point.alpha, rows, last.converged, jnp.zeros_like(rows), jnp.zeros_like(eta))


@functools.partial(jax.jit, static_argnums=(0, 1, 5))
def _step(
    family: Family, free_alpha: bool, problem: Problem, span: Span, old: _State, plain: bool
) -> tuple[_State, Flag]:
    (eta, alpha, inside), tol = old.point, tolerances(old.size)
    eta = problem.settled(family, eta)
    # From inside, only the change is fitted, so that each step also corrects the last one's rounding.
    gap = jnp.where(inside, 0, used(problem.data, eta - problem.offset))
    data = problem.linearised(family, eta, alpha, gap)
    fitted, taken = attempt_reweighted(span, data) if plain else (reweighted(span, data, ~old.done), jnp.array(True))
    step = fitted - gap
    size = largest(jnp.abs(step) / _yardstick(family, problem, eta))
    here = Start(eta, alpha, inside & (size > tol.eps**0.25))
    fails = functools.partial(_fails, family, problem, here, step, old.done)
    length = jnp.ones_like(size) if plain else _length(fails, size)
    taken &= ~fails(length) if plain else True
    eta = jnp.where(length > 0, eta + length * step, eta)
    if free_alpha:
        alpha, change = next_alpha(family, problem, eta, alpha)
        size = jnp.maximum(size, change)

    # With the exact information, what is left after a step is about its square. Otherwise go on until rounding stalls.
    loose = jnp.maximum(tol.eps**0.4, jnp.minimum(tol.noise * span.condition, 1e-2))
    tight = min(tol.eps**0.4, 1e-4) if family.is_canonical else tol.eps**0.75
    small = (size < tight) | ((size < loose) & (size >= old.size))
    point = Start(eta, alpha, inside | (length == 1))
    return _State(point, problem.data.mask, size, old.number + 1, small & (length == 1), length == 0), taken


def _yardstick(family: Family, problem: Problem, eta: PerCase) -> Array:
    """The change in the linear predictor that counts as large."""
    if family.link_name not in ("identity", "inverse"):
        return 1 + jnp.abs(eta)
    if family.is_canonical and family.kind == "gaussian":
        return positive(jnp.max(used(problem.data, jnp.abs(problem.data.y) + jnp.abs(problem.offset))))
    return jnp.abs(eta)


def _fails(family: Family, problem: Problem, at: Start, step: PerCase, idle: Flag, length: Scalar) -> Flag:
    """Whether a step of this length leaves the range or, from inside, raises the deviance."""
    eta = at.eta + length * step
    valid = jnp.all(family.allows(eta))
    doubtful = valid & at.inside & ~idle
    if family.is_canonical and family.link_name in ("logit", "log"):
        # A weight changes by at most exp(|step|), so a Newton step below 1.79 is sure to be a gain.
        doubtful &= largest(jnp.abs(length * step)) > 1.75

    def rises() -> Flag:
        new, old = jax.vmap(lambda e: problem.deviance(family, e, at.alpha))(jnp.stack([eta, at.eta]))
        return doubtful & ~(new <= old * (1 + 16 * tolerances(old).noise))

    # This branch pays on a card too, where the two deviances take longer than the rest of a step.
    worse = cond(anywhere(doubtful), rises, lambda: jnp.zeros_like(doubtful))
    return (length > 0) & ~idle & (~valid | worse)


def _length(fails: Callable[[Scalar], Flag], like: Scalar) -> Scalar:
    """Halve the step until it no longer fails. 0 if that does not happen."""

    def halve(state: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        length, pending = state
        length = jnp.where(pending, halved(length), length)
        return length, pending & fails(length)

    return while_loop(lambda state: anywhere(state[1]), halve, (jnp.full_like(like, 2), jnp.array(True)))[0]
