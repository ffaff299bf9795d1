"""The guards and small tools, on the values where a quick way could differ from the plain one."""

import numpy as np
import pytest

from residax.numerics import guards


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("values", "expected"),
    [([1, np.nan, 3, -np.nan], 3), ([np.nan, np.inf, 2], np.inf), ([-0.0, np.nan], 0), ([np.nan, -np.nan], np.nan)],
)
def test_the_largest_ignores_nan_of_either_sign(values, expected, dtype):
    np.testing.assert_array_equal(guards.largest(np.array(values, dtype)), expected)


def test_only_floats_have_tolerances():
    with pytest.raises(TypeError, match="uint32"):
        guards.tolerances(np.zeros(2, "uint32"))
