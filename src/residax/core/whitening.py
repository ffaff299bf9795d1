"""Multiply each group's rows by (I - H_gg)^(-1/2), with no matrix of a large group's size.

As in `clusters.py`, a large group is solved for among the columns of the basis, and a small one among its own rows.
"""

import jax.numpy as jnp
from jax import Array, lax

from residax.core.absorbed import Factor
from residax.core.clusters import Cells, Groups, by_size, for_each, grams
from residax.core.span import sweep
from residax.numerics.control import rarely, repeat
from residax.numerics.guards import inverse_sqrt, positive, sqrt
from residax.numerics.roots import inverse_root


def whitened(Q: Array, directions: Array, groups: Groups, cells: Cells | None) -> Array:
    """(n, k) of the vectors Q directions'. `Q` (n, d) is the basis, but for the absorbed factor that has the `cells`.

    Where I - H_gg is singular, the result may have any part along its null space, in which no residual has one.
    """
    _, large, classes = by_size(groups)
    parts = [_among_columns(Q, directions.T, large, cells)] if groups.large else []
    parts += [_among_rows(Q, Q @ directions.T, members, cells) for members in classes]
    return jnp.sum(jnp.stack(parts), axis=0)


def _solved(shares: Array, shift: Array, right: Array) -> Array:
    def one(share: Array, right: Array) -> Array:
        root = sweep((1 + shift) * jnp.eye(len(share), dtype=share.dtype) - share, jnp.zeros_like(share[0])).inverse
        return root @ (root.T @ right)

    return for_each(one, shares, right)


def _is_heavy(shares: Array) -> Array:
    """Whether some group may hold over half of a direction."""
    return jnp.any(jnp.sum(shares**2, axis=(1, 2)) > 0.25)


def _among_rows(Q: Array, vectors: Array, members: Array, cells: Cells | None) -> Array:
    def gathered(values: Array) -> Array:
        return values.at[members].get(mode="fill", fill_value=0)

    shares = gathered(Q) @ gathered(Q).mT
    if cells:
        codes, parts = (
            gathered(cells.factor.codes),
            gathered(jnp.where(cells.whole, 0, cells.root * inverse_sqrt(cells.total))),
        )
        shares += jnp.where(codes[:, None] == codes[..., None], parts[:, None] * parts[..., None], 0)
    right = gathered(vectors)
    found = inverse_root(lambda shift: _solved(shares, shift, right), jnp.zeros_like(right), _is_heavy(shares))
    return jnp.zeros_like(vectors).at[members].set(found, mode="drop")


def _among_columns(Q: Array, directions: Array, groups: Factor, cells: Cells | None) -> Array:
    """By Woodbury's identity. A cell that is only part of its level adds to the group's share, by each shift."""
    shares, right = grams(groups, Q), jnp.broadcast_to(directions, (groups.size, *directions.shape))
    none, inside = jnp.zeros((len(Q), directions.shape[1]), Q.dtype), (groups.codes >= 0) & (groups.codes < groups.size)

    def in_rows(columns: Array, coordinates: Array) -> Array:
        return repeat(Q.shape[1], lambda j, total: total + columns[:, j, None] * coordinates[:, j][groups.codes], none)

    if not cells:
        found = inverse_root(lambda shift: _solved(shares, shift, right), jnp.zeros_like(right), _is_heavy(shares))
        return jnp.where(inside[:, None], in_rows(Q, found), 0)
    root, codes, share = cells.root[:, None], cells.factor.codes, cells.inside / positive(cells.total)
    means = root * cells.factor.totals(root * Q)[codes] / positive(cells.inside)[:, None]

    def solve(shift: Array) -> tuple[Array, Array]:
        gain = jnp.where(cells.whole, 0, share / positive(1 - share + shift))[:, None]
        found = _solved(rarely(cells.split, lambda: shares + grams(groups, means * sqrt(gain)), shares), shift, right)
        return found, rarely(cells.split, lambda: gain * in_rows(means, found), none)

    found, extra = inverse_root(
        solve, (jnp.zeros_like(right), none), _is_heavy(shares) | lax.stop_gradient(cells.split)
    )
    return jnp.where(inside[:, None], in_rows(Q, found) + extra, 0)
