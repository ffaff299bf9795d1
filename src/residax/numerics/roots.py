"""The inverse square root of a matrix, as a short sum of shifted inverses.

Solves can use a matrix's structure, and have a derivative where eigenvalues tie. An eigendecomposition does neither.
Reference: Hale, Higham and Trefethen (2008), SIAM Journal on Numerical Analysis 46, method 3.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from residax.numerics.control import anywhere, cond, repeat
from residax.numerics.guards import tolerances

T = TypeVar("T")

MOST_SOLVES = 44  # in float64


@functools.cache
def _rule(least: float, eps: float) -> np.ndarray:
    """Shifts and weights for eigenvalues from `least` to 1: the midpoint rule for 2/pi times that of 1 / (x + s^2)."""
    period = scipy.special.ellipkm1(least)
    half = math.ceil(math.log(8 * eps) * period / (-4 * math.pi * scipy.special.ellipk(least)))
    sn, cn, dn, _ = scipy.special.ellipj((np.arange(half) + 0.5) * period / (2 * half), 1 - least)
    shifts, weights = least * (sn / cn) ** 2, math.sqrt(least) * dn / cn**2 * period / (half * math.pi)
    # The other half mirrors these, where computing it would cancel.
    return np.stack([np.append(shifts, least / shifts), np.append(weights, weights * math.sqrt(least) / shifts)])


def inverse_root(solve: Callable[[Array], T], zeros: T, nearly_singular: Array) -> T:
    """A^(-1/2) b, for eigenvalues up to 1, given the solution of (A + shift I) x = b.

    They must be at least 1/2, unless it is `nearly_singular`. An eigenvalue of 0 gets a large but finite factor.
    """
    like = jax.tree.leaves(zeros)[0]
    eps = tolerances(like).eps
    wide, narrow = _rule(2.0 ** round(math.log2(eps) * 0.61), eps), _rule(0.5, eps)
    narrow = np.pad(narrow, ((0, 0), (0, wide.shape[1] - narrow.shape[1])))
    shifts, weights = jnp.where(nearly_singular, wide.astype(like.dtype), narrow.astype(like.dtype))

    def add(j: Array, total: Any) -> Any:
        def with_term() -> Any:
            return jax.tree.map(lambda old, term: old + weights[j] * term, total, solve(shifts[j]))

        return cond(anywhere(weights[j] > 0), with_term, lambda: total)

    return repeat(len(weights), add, zeros)
