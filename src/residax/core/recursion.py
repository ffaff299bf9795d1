"""Least squares a row at a time, by Givens rotations.

A row meets one row of the triangular factor in each step, and the next row follows a step behind. So every step makes
all its rotations at once, and there is one loop in place of two (Gentleman and Kung, 1982, Proceedings of SPIE 298).
"""

import jax.numpy as jnp
from jax import Array, lax

from residax.core.extension import kept_columns
from residax.core.model import Fit, used, weighted
from residax.core.shapes import CaseFlags, PerCase
from residax.core.status import Status
from residax.numerics.control import scan
from residax.numerics.guards import first, positive, sqrt, tolerances


def innovations(fit: Fit, *, backwards: bool = False) -> tuple[PerCase, CaseFlags]:
    """What each row adds to the root of the residual sum of squares; and the rows that raise the rank, and add 0."""
    way = slice(None, None, -1 if backwards else 1)
    start = jnp.arange(len(fit.y))[way][first(fit.mask[way])]
    X, constant = used(fit, kept_columns(fit)), _constant(fit)
    table = jnp.column_stack([X, used(fit, fit.y)])
    # Taking the first row off is exact for a timestamp, and changes nothing if the columns span a constant.
    shifted = weighted(fit, jnp.column_stack([constant, table - constant[:, None] * lax.stop_gradient(table[start])]))
    sizes = lax.stop_gradient(jnp.abs(weighted(fit, jnp.column_stack([constant, X]))))
    units = positive(sizes.max(axis=0))
    floors = tolerances(X).alias * jnp.sqrt(jnp.cumsum((sizes / units)[way] ** 2, axis=0))
    left, fresh = _rotated((shifted / jnp.append(units, 1))[way], floors)
    return jnp.where(fit.status & int(Status.PERFECT_FIT) > 0, 0, left[way]), fresh[way]


def _constant(fit: Fit) -> PerCase:
    """Ones if the columns span them, with the derivative of the combination that does; or else zeros."""
    combination = used(fit, kept_columns(fit)) @ lax.stop_gradient(fit._span.inverse @ fit._constant)
    return jnp.where(fit.has_intercept, 1 + (combination - lax.stop_gradient(combination)), 0)


def _rotated(rows: Array, floors: Array) -> tuple[PerCase, CaseFlags]:
    """`rows` end in the response. A column starts to count once the earlier ones leave more of it than its floor."""
    n, p = floors.shape
    diagonal = jnp.eye(p, p + 1, dtype=bool)
    floors = jnp.take_along_axis(floors, jnp.clip(jnp.arange(n + p - 1)[:, None] - jnp.arange(p), 0, n - 1), axis=0)

    def advance(state: tuple[Array, ...], given: tuple[Array, Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        (R, passing, fresh), (row, floor) = state, given
        passing, fresh = jnp.concatenate([row[None], passing[:-1]]), jnp.append(False, fresh[:-1])
        a, b = jnp.diagonal(R), jnp.diagonal(passing)
        starts = (a == 0) & (jnp.abs(b) > floor)
        turns = starts | (a != 0)
        length = positive(sqrt(a * a + b * b))
        c, s = jnp.where(turns, a / length, 1)[:, None], jnp.where(turns, b / length, 0)[:, None]
        R, passing, fresh = c * R + s * passing, jnp.where(diagonal, 0, c * passing - s * R), fresh | starts
        return (R, passing, fresh), (passing[-1, -1], fresh[-1])

    empty = jnp.zeros((p, p + 1), rows.dtype)
    start: tuple[Array, ...] = empty, empty, jnp.zeros(p, bool)
    left, fresh = scan(advance, start, (jnp.pad(rows, ((0, p - 1), (0, 0))), floors))
    return left[p - 1 :], fresh[p - 1 :]
