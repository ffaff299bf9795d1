"""The stand-ins for library routines give what those would."""

import jax
import numpy as np
import pytest

from residax.numerics.ordering import group_numbers, order, sort
from residax.numerics.svd import right_singular


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sorting_puts_nan_last_and_keeps_ties_in_row_order(dtype):
    values = np.array([2, np.nan, 0.0, -np.inf, -1, -np.nan, 2, -0.0, np.inf, -3, 0.0], dtype)
    np.testing.assert_array_equal(jax.jit(sort)(values), np.sort(values))
    np.testing.assert_array_equal(jax.jit(order)(values), np.argsort(values, kind="stable"))


def test_each_nan_is_a_group_of_its_own():
    labels = np.array([3, np.nan, 1, 3, np.nan, 1])
    numbers = np.asarray(jax.jit(group_numbers)(labels))
    np.testing.assert_array_equal(numbers[:, None] == numbers, (labels[:, None] == labels) | np.eye(6, dtype=bool))


@pytest.mark.parametrize("p", [1, 2, 7, 20])
def test_singular_values_of_every_size_are_accurate(p):
    rng = np.random.default_rng(p)
    A = rng.normal(size=(p, p)) * np.logspace(0, -12, p)
    squares, V = jax.jit(right_singular)(A)
    np.testing.assert_allclose(V.T @ V, np.eye(p), atol=1e-13)
    np.testing.assert_allclose(squares[0], np.linalg.norm(A, 2) ** 2, rtol=1e-12)
    np.testing.assert_allclose(np.log(squares).sum() / 2, np.linalg.slogdet(A)[1], atol=1e-9)
    U = A @ V / np.sqrt(squares)
    np.testing.assert_allclose(U.T @ U, np.eye(p), atol=1e-9)
