"""The guards and small tools, on the values where a quick way could differ from the plain one."""

import jax
import numpy as np
import pytest
from support import assert_close

from residax.numerics import guards


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("values", "expected"),
    [([1, np.nan, 3, -np.nan], 3), ([np.nan, np.inf, 2], np.inf), ([-0.0, np.nan], 0), ([np.nan, -np.nan], np.nan)],
)
def test_the_largest_ignores_nan_of_either_sign(values, expected, dtype):
    np.testing.assert_array_equal(guards.largest(np.array(values, dtype)), expected)


@pytest.mark.parametrize("length", [1000, 1037])
def test_inner_products_in_blocks(length, monkeypatch):
    monkeypatch.setattr(guards, "_BLOCK_ENTRIES", 300)
    rows = np.random.default_rng(0).normal(size=(2, 3, length))
    assert "scan" in str(jax.make_jaxpr(guards.inner_products)(rows[0]))
    assert_close(jax.jit(jax.vmap(guards.inner_products))(rows), rows @ rows.mT)
