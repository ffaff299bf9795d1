"""The cases that some direction of the coefficients fits ever better, at no cost to any other.

Each case bars the directions that move its linear predictor s the wrong way, with a term log(1 + s) or log(1 - s), or
both. The sum has a maximum unless cases are separated. Newton's method then doubles just those cases' s at every step,
whatever the family and link. It is an interior-point method for the linear program of Albert and Anderson (1984),
Biometrika 71.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from residax.core.model import Data, used
from residax.core.shapes import CaseFlags, Flag, PerCase
from residax.core.span import Span, orthonormalize
from residax.numerics.control import anywhere, while_loop
from residax.numerics.guards import nonzero, sum_squares, tolerances

_MAX_STEPS = 200
_BOUNDED = 0.25  # a squared Newton decrement below 1 proves that there is a maximum


class _Search(NamedTuple):
    s: PerCase
    found: CaseFlags
    done: Flag
    number: Array


def separated(data: Data, whole: Span, sides: PerCase) -> CaseFlags:
    """`sides` is 1 where a case's likelihood rises for ever with its linear predictor, -1 against it, and else 0.

    `whole` is the span of the columns, not weighted.
    """
    X, floor = used(data, jnp.where(data.columns, data.X, 0)), jnp.where(data.columns, 0, jnp.inf).astype(sides.dtype)
    far = tolerances(X).eps ** -0.6

    def step(old: _Search) -> _Search:
        up = jnp.where(data.mask & (sides >= 0), 1 / (1 + old.s), 0)
        down = jnp.where(data.mask & (sides <= 0), 1 / (1 - old.s), 0)
        root = jnp.hypot(up, down)
        newton = orthonormalize((whole.basis * root).T, floor).regress((up - down) / nonzero(root))
        move = newton.fitted / nonzero(root)
        rise, fall = up * move, -down * move  # the relative growth of 1 + s and of 1 - s
        s = old.s + move * 0.75 / jnp.maximum(0.75, -jnp.minimum(rise, fall).min())
        bounded, complete = sum_squares(newton.effects) < _BOUNDED, jnp.all(~data.mask | (sides * s > 0.5))
        found = data.mask & ~bounded & (complete | ((sides != 0) & (rise + fall > 0.5)))
        done = bounded | complete | (jnp.abs(s).max() > far)
        new = (jnp.where(old.done, *pair) for pair in zip(old[:3], (s, found, done), strict=True))
        return _Search(*new, old.number + 1)  # type: ignore[call-arg]

    start = _Search(jnp.zeros_like(sides), jnp.zeros_like(data.mask), ~jnp.any(data.mask & (sides != 0)), jnp.int32(0))
    found = while_loop(lambda state: anywhere(~state.done) & (state.number < _MAX_STEPS), step, start).found
    # A separating direction leaves the other cases still. If they allow none, these cases are merely remote.
    return found & (orthonormalize(jnp.where(found[:, None], 0, X), floor).rank < whole.rank)
