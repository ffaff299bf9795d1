"""Tests for heteroscedasticity: that the variance is not constant, or not inverse to the weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from residax.core.extension import auxiliary_span, centred_fitted, fitted_with_ties, kept_columns, resolution
from residax.core.fitting import on_rows
from residax.core.model import Fit, centred, used
from residax.core.shapes import AnyArray, AnyPerCase, CaseFlags, Count, Flag, PerCase, Scalar
from residax.inference.hypothesis import FTest, HypothesisTest, chi2_test, f_ratio, f_test
from residax.models.estimators import Needs
from residax.numerics.guards import count, only, positive, sum_squares, tolerances, unit_range
from residax.numerics.ordering import order
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Numbers, one_of

NEEDS_LINEAR = Needs(linear="`dispersion_test`, or `robust_covariance`")


@kernel(
    NEEDS_LINEAR,
    z=Numbers("n k", vector=True),
    studentize=one_of(False, True),
)
def breusch_pagan(fit: Fit, z: Float[AnyArray, "n k"] | None = None, *, studentize: bool = False) -> HypothesisTest:
    """Breusch and Pagan's (or Cook and Weisberg's) score test for heteroscedasticity: a variance that depends on `z`.

    NaN in a perfect fit, with fewer than rank + 2 cases, and if `z` is constant or not finite in the rows in use.

    Args:
        z: (n) or (n, k); by default the fitted values. `df` is its rank beyond the constant.
        studentize: use Koenker's form, n R^2, which does not rest on normal errors. That is R's `lmtest::bptest`,
            and the default here is `car::ncvTest`.

    >>> print(rx.breusch_pagan(savings).pvalue.round(3))
    0.132
    """
    if z is None:
        return against_one(fit, unit_range(centred_fitted(fit)), studentize)
    span, finite = auxiliary_span(fit, z)
    explained = sum_squares((span.basis @ _excess(fit))[1:])
    return _score_test(fit, explained, jnp.maximum(span.rank - 1, 0), finite, studentize)


def against_one(fit: Fit, u: PerCase, studentize: bool = False) -> HypothesisTest:
    """For one column within [-1, 1], which needs no factorisation."""
    direction = used(fit, u - u.sum() / positive(fit.nobs).astype(u.dtype))
    df = count(sum_squares(direction) > resolution(fit) ** 2 * sum_squares(u))
    return _score_test(fit, (direction @ _excess(fit)) ** 2 / positive(sum_squares(direction)), df, True, studentize)


def _excess(fit: Fit) -> PerCase:
    return used(fit, fit._pearson**2 * (positive(fit.nobs).astype(fit.y.dtype) / positive(fit._sse)) - 1)


def _score_test(fit: Fit, explained: Scalar, df: Count, finite: Flag | bool, studentize: bool) -> HypothesisTest:
    n, excess = positive(fit.nobs).astype(fit.y.dtype), _excess(fit)
    spread = sum_squares(excess) / n if studentize else 2
    defined = finite & (df > 0) & (fit._sse > 0) & (fit.df_resid > 1) & (spread > tolerances(n).eps)
    if studentize:  # with a column for every case, R^2 is 1 whatever the data
        defined &= df < fit.nobs - 1
    return chi2_test(only(defined, explained / positive(jnp.asarray(spread))), df)


@kernel(
    Needs(
        linear="`dispersion_test`, or `robust_covariance`",
        columns="it would multiply each dummy by every column. Use `breusch_pagan`",
    )
)
def white_test(fit: Fit) -> HypothesisTest:
    """White's test for heteroscedasticity: Koenker's test against the columns, their squares and their products.

    Products that repeat others are left out of `df`. NaN as for `breusch_pagan`, and with as many products as cases.
    Memory grows as n p^2.
    """
    X = unit_range(centred(fit, kept_columns(fit)))
    left, right = np.triu_indices(X.shape[1])
    return breusch_pagan(fit, jnp.concatenate([X, X[:, left] * X[:, right]], axis=1), studentize=True)


@kernel(NEEDS_LINEAR, z=Numbers("n"))
def goldfeld_quandt(fit: Fit, z: AnyPerCase | None = None) -> FTest:
    """The F test for heteroscedasticity, with more variance in the upper half of `z`. Each half is refitted.

    `z` is by default the fitted values. Pass `np.arange(n)` for row order, as in R's `lmtest::gqtest`, and `-z` for
    a variance that falls. Ties go in row order. NaN if a half has no residual df, or `z` is NaN in a row in use.
    """
    z = fitted_with_ties(fit) if z is None else z
    lower = jnp.zeros_like(fit.mask).at[order(only(fit.mask, z))].set(jnp.arange(len(z)) < fit.nobs // 2)

    def refit(half: CaseFlags) -> tuple[Array, Array]:
        part = on_rows(fit, half)
        return part._sse, part.df_resid

    sse, df = jax.vmap(refit)(jnp.stack([~lower, lower]) & fit.mask)
    defined = (fit._sse > 0) & ~jnp.isnan(used(fit, z)).any()
    return f_test(f_ratio(defined, sse[0], df[0], sse[1], df[1]), df[0], df[1])
