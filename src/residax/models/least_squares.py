"""The least-squares fit."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from residax.core.fitting import as_data, attempt, solve
from residax.core.model import Data, Fit
from residax.core.shapes import (
    AnyArray,
    AnyCaseFlags,
    AnyColumnFlags,
    AnyDesign,
    AnyPerCase,
    Design,
    Flag,
    PerCase,
)
from residax.models.estimator import Estimator, Need
from residax.models.families import Family
from residax.models.objective import Start
from residax.numerics.guards import inverse_sqrt, only
from residax.runtime.arrays import Kind, cast
from residax.runtime.kernel import kernel
from residax.runtime.precision import tracing, working_dtype
from residax.runtime.reading import labels
from residax.runtime.reading.arguments import Flags, Numbers
from residax.runtime.reading.groups import Absorbing

_COLUMNS = Numbers("n p", vector=True)


@dataclasses.dataclass(frozen=True)
class LeastSquares(Estimator[Fit]):
    absorbs: bool = False
    family, name = Family("gaussian", "identity"), "least squares"

    @property
    def offers(self) -> frozenset[Need]:
        return frozenset(("linear", "distribution") if self.absorbs else ("linear", "distribution", "columns"))

    def fit(self, data: Data, offset: PerCase | None = None, start: Start | None = None, *, hasty: bool = False) -> Fit:
        """An offset comes off the response."""
        return solve(data if offset is None else data._replace(y=data.y - offset))

    def offset(self, fit: Fit) -> None:
        return None

    def pearson_residuals(self, fit: Fit) -> PerCase:
        return only(fit.mask, fit._pearson)

    def deviance_residuals(self, fit: Fit) -> PerCase:
        return fit._pearson

    def deletion_residuals(self, fit: Fit) -> PerCase:
        return fit._pearson * inverse_sqrt(fit._slack)


@kernel(
    X=Numbers("n p", kept=True),
    y=Numbers("n"),
    weights=Numbers("n"),
    mask=Flags("n"),
    columns=Flags("p"),
    absorb=Absorbing("n"),
)
def fit(
    X: AnyDesign,
    y: AnyPerCase,
    *,
    weights: AnyPerCase | None = None,
    mask: AnyCaseFlags | None = None,
    columns: AnyColumnFlags | None = None,
    absorb: Any = None,
    dtype: DTypeLike | None = None,
) -> Fit:
    """Fit `y` on the columns of `X` by weighted least squares. R: `lm.wfit`.

    Trouble in the values never raises. It sets that model's `status`, and what it leaves undefined is NaN.

    Args:
        X: (n, p) the design, taken as it is. `add_intercept` adds a constant.
        y: (n) the response. A row with NaN in `X`, `y` or `weights` counts as deleted.
        weights: (n) precision weights, inverse to the variances. A weight of 0 deletes its row.
        mask: (n) true for the rows to use.
        columns: (p) true for the columns to use.
        absorb: (n) labels, such as firms, that each get an effect of their own; or a dict of them for several factors.
            It is the fit with their dummies, but `coef` has the columns of `X` only, and no constant is needed.
            A row with no label is missing. All factors but the largest may have 5,000 levels between them.
        dtype: "float32" or "float64". By default, float32 only if all the data are.

    >>> fit = rx.fit(rx.add_intercept([0, 1, 2, 3]), [1, 3, 2, 5])
    >>> fit.coef.round(2)
    array([1.1, 1.1])
    """
    return solve(as_data(X, y, weights, mask, columns, absorb), hopeful=True)


@kernel(X=Numbers("n p"), y=Numbers("n"))
def ordinary_fit(X: Design, y: PerCase, *, dtype: DTypeLike | None = None) -> tuple[Fit, Flag]:
    """`fit` with no branch, and whether this model is one for which that is right."""
    return attempt(as_data(X, y, None, None, None))


def add_intercept(X: AnyDesign) -> AnyArray:
    """`X` with a first column of ones. A vector counts as one column."""
    if tracing() or Kind.of([X]).namespace is not np or isinstance(array := _COLUMNS.read(X, "X", {}, ()), jax.Array):
        return _add_intercept(X)
    # NumPy does this alone, so that data can be prepared before a fork or `jax.distributed.initialize`.
    design: Any = np.ones((*array.shape[:-1], array.shape[-1] + 1), working_dtype([array]))
    design[..., 1:] = cast(array, design.dtype)
    if array.ndim == np.ndim(X) == 2 and (names := labels.column_names(X)):
        labels.lend(design, (None, *names))
    return design


@kernel(X=_COLUMNS)
def _add_intercept(X: Design) -> Array:
    return jnp.concatenate([jnp.ones((len(X), 1), X.dtype), X], axis=1)
