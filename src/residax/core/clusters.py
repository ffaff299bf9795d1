"""What deleting each group of rows would do. Nothing here is square in the number of rows, or in a group's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.core.model import Fit
from residax.core.shapes import ColumnFlags, Flag, PerColumn, Square
from residax.core.span import sweep
from residax.numerics.guards import norm, positive, tolerances

_ENTRIES_AT_ONCE = 2**20


class Clusters(NamedTuple):
    """Each array has a row for each group."""

    present: Array  # it has a row in use
    leverage: Array
    scores: Array  # the group's sum of Q'e
    changes: Array  # b - b(g), in the basis
    lost: Array  # the coefficients that the other groups cannot estimate
    labelled: Flag  # every row in use is in a group


def clusters(fit: Fit, codes: Array, number: int) -> Clusters:
    """`codes` has each row's group, from 0 to `number` - 1, or -1 if its label is missing."""
    Q, p = fit._span.basis.T, len(fit.coef)

    def totals(values: Array) -> Array:
        return jax.ops.segment_sum(values, codes, number)

    # A column at a time, since all the rows' outer products would take n p^2.
    shares = lax.map(lambda column: totals(Q * column[:, None]), Q.T).swapaxes(0, 1)
    scores, eps = totals(Q * fit._pearson[:, None]), tolerances(Q).eps
    directions = lax.stop_gradient(fit._span.inverse / positive(norm(fit._span.inverse, 1))[:, None])

    def delete(group: tuple[Square, PerColumn, Array]) -> tuple[PerColumn, ColumnFlags]:
        """The other groups' Gram matrix is I less this group's. Where it is singular, they leave a direction free."""
        share, score, size = group
        floor = jnp.sqrt(jnp.clip(eps * size.astype(Q.dtype) / 2, eps**0.6, 0.1))  # the error of the group's sums
        rest = sweep(jnp.eye(p, dtype=Q.dtype) - share, jnp.full(p, floor))
        free = lax.stop_gradient(jnp.where(rest.kept, 0, rest.unit))
        lost = jnp.any(jnp.abs(directions @ free) > eps**0.3 * norm(free), axis=1)
        return rest.inverse @ (score @ rest.inverse), lost

    at_once, sizes = max(1, _ENTRIES_AT_ONCE // p**2), totals(fit.mask.astype(jnp.int32))
    changes, lost = lax.map(delete, (shares, scores, sizes), batch_size=min(number, at_once))
    labelled = jnp.all(~fit.mask | ((codes >= 0) & (codes < number)))
    return Clusters(sizes > 0, totals(fit._leverage), scores, changes, lost, labelled)
