"""What deleting each case would leave: 1 - h and the residual sum of squares.

Both are differences, and both cancel on exactly the cases that matter: a gross response or a remote predictor.
Those few cases are recomputed in ways that subtract nothing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from residax.core.projection import Regression
from residax.core.shapes import CaseFlags, Flag, PerCase, Scalar
from residax.core.span import Span
from residax.numerics.control import anywhere, cond, repeat
from residax.numerics.guards import positive, sqrt, sum_squares, tolerances


class Deletion(NamedTuple):
    residuals: PerCase  # Pearson
    slack: PerCase  # 1 - h; exactly 0 at leverage 1
    deleted_sse: PerCase


def downdate(leverage: PerCase, residuals: PerCase, sse: Scalar) -> Deletion:
    """The textbook shortcut."""
    slack = 1 - leverage
    return Deletion(residuals, slack, sse - residuals**2 * (1 / positive(slack)))


def cancels(leverage: PerCase, residuals: PerCase, sse: Scalar) -> CaseFlags:
    """Where the shortcut loses digits: the case has leverage near 1 in the design with y appended."""
    return leverage + residuals**2 * (1 / positive(sse)) > 1 - tolerances(sse).cancellation


def none_cancels(least_slack: Scalar, least_left: Scalar, sse: Scalar) -> Flag:
    """A bound on `cancels` for every case at once, from two minima that statistics often need anyway."""
    return least_slack * jnp.maximum(least_left, 0) > tolerances(sse).cancellation * sse


def repair(span: Span, y: PerCase, deletion: Deletion, pending: CaseFlags) -> Deletion:
    """Recompute the pending cases. A batch that has none pays nothing."""
    State = tuple[Deletion, Array]

    def repair_next(state: State) -> State:
        deletion, pending = state
        case = jnp.argmax(pending)
        here = pending & (jnp.arange(len(y)) == case)
        exact = _delete(span, y, deletion.residuals, case)
        return Deletion(*(jnp.where(here, new, old) for new, old in zip(exact, deletion, strict=True))), pending & ~here

    def step(_: Array, state: State) -> State:
        return cond(anywhere(state[1]), lambda: repair_next(state), lambda: state)

    return cond(anywhere(pending), lambda: repeat(most_repairs(span), step, (deletion, pending))[0], lambda: deletion)


def most_repairs(span: Span) -> int:
    """The leverages that `cancels` tests add up to at most p + 1."""
    p, n = span.basis.shape
    return min(n, math.ceil((p + 1) / (1 - tolerances(span.basis).cancellation)) * span.fixed.ties)


def _delete(span: Span, y: PerCase, residuals: PerCase, case: Array) -> tuple[Scalar, Scalar, Scalar]:
    """One case's residual, 1 - h and deleted sum of squares, from the other rows alone."""
    tol, others, q = tolerances(y), jnp.arange(len(y)) != case, span.basis[:, case]
    if span.absorbed:  # in a loop, since a projection is slow to compile
        both = lax.map(span.regress, jnp.stack([jnp.where(others, y, 0), (~others).astype(y.dtype)]))
        refit, hat, h = Regression(*(part[0] for part in both)), both.fitted[1], both.fitted[1, case]
    else:
        refit, hat, h = span.regress(jnp.where(others, y, 0)), q @ span.basis, sum_squares(q)
    # The hat matrix is a projection: the rest of its column has squared length h (1 - h), and is orthogonal to e.
    column = jnp.where(others, hat, 0)
    length2 = sum_squares(column)
    slack = jnp.where(h > 0.5, length2 / positive(h), 1 - h)
    unit = sqrt(slack) < tol.noise * (span.condition + 16)
    residual = jnp.where(h > 0.5, -(column @ residuals) / positive(h), residuals[case])

    # The refit has the case's response at zero. Free the one direction that the case still holds in place.
    rest = jnp.where(others, refit.residuals, 0)
    shift = jnp.where(unit, 0, column @ rest / positive(length2))
    sse = sum_squares(rest - shift * column)
    exact = sqrt(sse) <= tol.noise * span.size_of_terms(refit.effects + shift * q, refit.fitted)
    return jnp.where(unit, 0, residual), jnp.where(unit, 0, slack), jnp.where(exact, 0, sse)
