"""Split a vector by an orthonormal basis."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from residax.numerics.native import with_twin


class Regression(NamedTuple):
    """A vector split by a span."""

    effects: Array
    fitted: Array
    residuals: Array


def regress(project: Callable[[Array], tuple[Array, Array]], v: Array, *, refine: bool = True) -> Regression:
    """Split `v`. A second projection removes the first one's rounding error, which matters if little of `v` is left.

    `project` gives a vector's coordinates in a basis, and its projection on the span.
    """
    effects, fitted = project(v)
    if not refine:
        return Regression(effects, fitted, v - fitted)
    more_effects, more_fitted = project(v - fitted)
    return Regression(effects + more_effects, fitted + more_fitted, v - fitted - more_fitted)


def _split(basis: Array, v: Array, refine: bool) -> Regression:
    def project(v: Array) -> tuple[Array, Array]:
        effects = basis @ v if refine else v @ basis.T  # one projection is for a shared basis, with the models as rows
        return effects, effects @ basis

    return regress(project, v, refine=refine)


split_once = functools.partial(_split, refine=False)  # with no twin


def _shapes(basis: Array, v: Array) -> Regression:
    effects: Any = jax.ShapeDtypeStruct(basis.shape[:1], v.dtype)
    return Regression(effects, v, v)


@functools.cache
def _twinned(refine: bool) -> Callable[[Array, Array], Regression]:
    definition = functools.partial(_split, refine=refine)
    return with_twin("residax_regress", definition, _shapes, lambda _: {"rounds": np.int64(1 + refine)})


def split(basis: Array, v: Array, refine: bool) -> Regression:
    """`regress` on the rows of `basis`."""
    return _twinned(refine)(basis, v)


# (n, p) the transpose of `upper @ basis`, for an upper triangular matrix. XLA's would need a second array as large.
pulled = with_twin(
    "residax_pulls",
    lambda basis, upper: (upper @ basis).T,
    lambda basis, _: jax.ShapeDtypeStruct(basis.shape[::-1], basis.dtype),
)
