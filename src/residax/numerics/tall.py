"""A few long vectors side by side, with products that read them once.

XLA stores each operand and result of a matrix product. It fuses sums of elementwise terms with whatever forms those
terms, so a small matrix is kept as a list of its columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from residax.numerics.sums import sums

# XLA fuses at most 96 operands and results, which the Gram matrix of more columns would exceed. And a CPU adds such
# terms in sequence, which loses digits over many rows.
MOST_COLUMNS, MOST_ROWS = 12, 4096


def _total(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0])


class Whole(NamedTuple):
    matrix: Array  # (n, k)

    def gram(self) -> Array:
        return self.matrix.T @ self.matrix

    def products(self, v: Array) -> Array:
        """With each column."""
        return v @ self.matrix

    def combined(self, factors: Array) -> Array:
        """The sum of the columns, each times its factor."""
        return self.matrix @ factors

    def times(self, upper: Array) -> "Whole":
        """For an upper triangular matrix, whose rows may end before the columns do."""
        return Whole(self.matrix @ jnp.pad(upper, ((0, self.matrix.shape[1] - len(upper)), (0, 0))))

    def squares_and_combined(self, factors: Array) -> list[Array]:
        """Each row's sum of squares, and `combined`."""
        return sums([self.matrix**2, self.matrix * factors])

    def transposed(self) -> Array:
        return self.matrix.T


class Unrolled(NamedTuple):
    columns: list[Array]

    def gram(self) -> Array:
        pairs, place = np.triu_indices(len(self.columns)), np.zeros((len(self.columns),) * 2, np.int32)
        place[pairs] = np.arange(len(pairs[0]))
        found = sums([self.columns[i] * self.columns[j] for i, j in zip(*pairs, strict=True)])
        return jnp.stack(found)[np.maximum(place, place.T)]

    def products(self, v: Array) -> Array:
        return jnp.stack(sums([column * v for column in self.columns]))

    def combined(self, factors: Array) -> Array:
        return _total([factors[j] * column for j, column in enumerate(self.columns)])

    def times(self, upper: Array) -> "Unrolled":
        return Unrolled([Unrolled(self.columns[: j + 1]).combined(upper[:, j]) for j in range(len(upper))])

    def squares_and_combined(self, factors: Array) -> list[Array]:
        return [_total([column * column for column in self.columns]), self.combined(factors)]

    def transposed(self) -> Array:
        return jnp.stack(self.columns)


def is_narrow(n: int, k: int) -> bool:
    return not any(map(jax.export.is_symbolic_dim, (n, k))) and k <= MOST_COLUMNS and n <= MOST_ROWS


def beside(matrix: Array, *more: Array) -> Whole | Unrolled:
    """The columns of `matrix`, and then more."""
    n, k = matrix.shape
    if is_narrow(n, k + len(more)):
        return Unrolled([*(matrix[:, j] for j in range(k)), *more])
    return Whole(jnp.concatenate([matrix, *(column[:, None] for column in more)], axis=1))


def together(first: Array, second: Array) -> Array:
    """Two vectors as the parts of a complex one. XLA would give each a pass of its own over what they are made of."""
    packed: Array = lax.optimization_barrier(lax.complex(first, second))
    return packed


def sum_and_max(terms: Array, factors: Array) -> tuple[Array, Array]:
    """The sum of `terms`, and the largest of their products with `factors`; all are 0 or more.

    As one complex reduction it reads each term once, and so XLA does not store them.
    """
    if not is_narrow(terms.shape[0], 1):
        return terms.sum(), (terms * factors).max()
    pairs = terms * lax.complex(jnp.ones_like(factors), factors)
    zero = np.zeros((), pairs.dtype)
    found = lax.reduce(pairs, zero, lambda a, b: lax.complex(a.real + b.real, lax.max(a.imag, b.imag)), (0,))
    return found.real, found.imag
