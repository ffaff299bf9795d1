"""The singular value decomposition of a small square matrix, by one-sided Jacobi rotations.

Like the factorisation, it calls no LAPACK routine. It also gives small singular values to full relative accuracy.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.core.numerics import fixed_semantics, nonzero, sum_squares, tolerances
from residax.core.shapes import PerColumn, Square

_MAX_SWEEPS = 30


@jax.custom_jvp
def right_singular(A: Square) -> tuple[PerColumn, Square]:
    """The squared singular values in descending order, and the right singular vectors as columns."""
    p = len(A)
    half = (p + 1) // 2
    # Each row holds a column of A, then the same column of V. An odd p gets a row of zeros to pair with.
    rows = jnp.pad(jnp.concatenate([A.T, jnp.eye(p, dtype=A.dtype)], axis=1), ((0, 2 * half - p), (0, 0)))

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Make half the rows orthogonal to their partners, then change partners as in a round-robin tournament."""
        rows, moved = state
        u, v = rows[:half], rows[half:][::-1]
        a, b, c = sum_squares(u[:, :p], 1), sum_squares(v[:, :p], 1), jnp.sum(u[:, :p] * v[:, :p], 1)
        needed = jnp.abs(c) > tolerances(A).noise * jnp.sqrt(a) * jnp.sqrt(b)
        zeta = (b - a) / nonzero(2 * c)
        tangent = jnp.where(needed, jnp.where(zeta < 0, -1, 1) / (jnp.abs(zeta) + jnp.hypot(1, zeta)), 0)[:, None]
        cosine = 1 / jnp.hypot(1, tangent)
        rows = jnp.concatenate([cosine * (u - tangent * v), (cosine * (v + tangent * u))[::-1]])
        return jnp.concatenate([rows[:1], jnp.roll(rows[1:], 1, axis=0)]), moved | needed.any()

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, moved, sweeps = state
        rows, moved = lax.fori_loop(0, 2 * half - 1, rotate, (rows, jnp.zeros_like(moved)))
        return rows, moved, sweeps + 1

    start = rows, jnp.ones_like(A[0, 0], bool), jnp.int32(0)
    rows = lax.while_loop(lambda state: state[1] & (state[2] < _MAX_SWEEPS), sweep, start)[0][:p]
    squares = sum_squares(rows[:, :p], 1)
    descending = jnp.argsort(-squares)
    return squares[descending], rows[descending, p:].T


@right_singular.defjvp
@fixed_semantics
def _right_singular_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Perturbation theory for the eigenvectors of A'A. Vectors with equal values are held still."""
    squares, V = right_singular(*primals)
    M = (primals[0] @ V).T @ (tangents[0] @ V)
    gaps = squares - squares[:, None]
    return (squares, V), (2 * jnp.diagonal(M), V @ jnp.where(gaps == 0, 0, (M + M.T) / nonzero(gaps)))
