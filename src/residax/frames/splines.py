"""A natural cubic spline for our own use, which needs neither formulaic nor SciPy."""

import numpy as np


def bends(x: np.ndarray, sample: np.ndarray, df: int) -> np.ndarray:
    """(k, n) columns that, with a line, span the spline with its knots at quantiles of `sample`."""
    *knots, last = np.unique(np.quantile(sample, np.linspace(0, 1, df + 1)))
    cubes = [(np.maximum(x - knot, 0) ** 3 - np.maximum(x - last, 0) ** 3) / (last - knot) for knot in knots]
    return np.reshape([cube - cubes[-1] for cube in cubes], (-1, len(x)))
