"""The singular value decomposition of a small square matrix, by one-sided Jacobi rotations.

Like the factorisation, it calls no LAPACK routine. It also gives small singular values to full relative accuracy.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from residax.numerics.control import repeat, while_loop
from residax.numerics.guards import fixed_semantics, nonzero, sum_squares, tolerances

_MAX_SWEEPS = 30


@jax.custom_jvp
def right_singular(A: Float[Array, "p p"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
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
        rows, moved = repeat(2 * half - 1, rotate, (rows, jnp.zeros_like(moved)))
        return rows, moved, sweeps + 1

    start = rows, jnp.ones_like(A[0, 0], bool), jnp.int32(0)
    rows = while_loop(lambda state: state[1] & (state[2] < _MAX_SWEEPS), sweep, start)[0][:p]
    squares = sum_squares(rows[:, :p], 1)
    descending = jnp.argsort(-squares)
    return squares[descending], rows[descending, p:].T


@right_singular.defjvp
@fixed_semantics
def _right_singular_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Perturbation theory for the eigenvectors of A'A.

    Vectors with equal values have no derivative, and are held still among themselves. A'A then leaves the diagonal in
    their basis, which `solve_shifted` allows for.
    """
    squares, V = right_singular(*primals)
    M = (primals[0] @ V).T @ (tangents[0] @ V)
    gaps = squares - squares[:, None]
    tied = jnp.abs(gaps) <= tolerances(gaps).eps ** 0.5 * jnp.maximum(squares, squares[:, None])
    return (squares, V), (2 * jnp.diagonal(M), V @ jnp.where(tied, 0, (M + M.T) / jnp.where(tied, 1, gaps)))


@jax.custom_jvp
def solve_shifted(gram: Float[Array, "p p"], shift: Array, right: Float[Array, "p k"]) -> Float[Array, "p k"]:
    """(gram + shift I)^-1 right, for the Gram matrix of A V. It is diagonal, but its derivative need not be."""
    return right / (jnp.diagonal(gram) + shift)[:, None]


@solve_shifted.defjvp
@fixed_semantics
def _solve_shifted_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    x = solve_shifted(*primals)
    return x, solve_shifted(*primals[:2], tangents[2] - tangents[0] @ x - tangents[1] * x)
