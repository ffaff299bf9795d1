"""Serial correlation of the residuals, in row order. Rows not in use are closed up, as if they had been deleted."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.extension import extend
from residax.core.model import Fit, used
from residax.core.shapes import Scalar
from residax.core.span import sweep
from residax.inference.hypothesis import HypothesisTest, chi2_test, result
from residax.models.estimators import Needs
from residax.numerics.control import rarely, repeat, unfold
from residax.numerics.distributions import f_log_sf
from residax.numerics.guards import inverse_sqrt, only, positive, sqrt, sum_squares, tolerances
from residax.numerics.ordering import rows_in_use
from residax.numerics.svd import right_singular
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import integer, one_of

_EXACT_DF = 10  # up to this many residual df, moments alone do not give the p-value within 0.01
_STEP = 0.2  # Imhof's integral is taken over log u, where the trapezoid rule converges geometrically


@kernel(
    Needs(linear='`robust_covariance` with "HAC", or test a fit of the `quantile_residuals`', series=True),
    lags=integer(1, below="n"),
)
def breusch_godfrey(fit: Fit, lags: int = 1) -> HypothesisTest:
    """A test for autocorrelation: n R^2 of the residuals on the design and their `lags` previous values, from zeros.

    NaN in a perfect fit, and if the lags leave no residual df. R: `lmtest::bgtest`.
    """
    earlier = (jnp.cumsum(fit.mask) - 1)[:, None] - jnp.arange(1, lags + 1)
    return against_earlier(fit, jnp.where(earlier >= 0, rows_in_use(fit.mask)[earlier], -1))


def against_earlier(fit: Fit, earlier: Array) -> HypothesisTest:
    """The same, given (n, lags) the rows that come before each, or -1."""
    added = extend(fit, used(fit, jnp.where(earlier >= 0, fit._pearson[earlier], 0)))
    statistic = added.explained / positive(fit._sse) * fit.nobs
    return chi2_test(only(added.defined & (added.df_resid > 0), statistic), added.rank)


@kernel(
    Needs(
        linear='`robust_covariance` with "HAC", or test a fit of the `quantile_residuals`',
        columns="its p-value needs the dummies. Use `breusch_godfrey`, or cluster-robust errors",
        series=True,
    ),
    alternative=one_of("greater", "less", "two-sided"),
)
def durbin_watson(fit: Fit, alternative: str = "greater") -> HypothesisTest:
    """The Durbin-Watson test for autocorrelation, with its p-value for this design. R: `lmtest::dwtest`.

    "greater" looks for positive autocorrelation, a small statistic; "less" and "two-sided" are the others.
    The p-value is exact up to 10 residual df. Beyond, it is approximated from the statistic's moments, and is within
    0.01. NaN in a perfect fit, and with fewer than rank + 2 cases.
    """
    rows, present = rows_in_use(fit.mask), jnp.arange(len(fit.y)) < fit.nobs
    e, basis = (jnp.where(present, values[..., rows], 0) for values in (fit._pearson, fit._span.basis))
    d = sum_squares(_steps(e, present)) / positive(fit._sse)
    m = jnp.maximum(fit.df_resid, 2).astype(d.dtype)
    mean, c2, c3, c4 = _central_moments(_power_sums(basis, present, 4) / m)
    lopsided = c4 > (2 + 0.02 * m) * c2**2  # a few eigenvalues lie far from the rest, and no beta fits
    tails = rarely(
        (m <= _EXACT_DF) | lopsided,
        lambda: _imhof_tails(d - 2, basis, present, m),
        _beta_tails(d - 2, m, mean, c2, c3, c4),
    )
    log_p = {"greater": tails[0], "less": tails[1], "two-sided": math.log(2) + tails.min()}[alternative]
    return result(only((fit._sse > 0) & (fit.df_resid > 1), d), fit.df_resid, log_p)


def _steps(values: Array, present: Array) -> Array:
    return jnp.where(present[1:], jnp.diff(values), 0)


def _power_sums(basis: Array, present: Array, most: int) -> Array:
    """tr((MA)^k) for k = 1 to `most`, where M projects on the residuals and d - 2 = e'Ae / e'e.

    With S_0 = Q and S_k = MA S_(k-1) + A^k Q, it is tr(A^k) - tr(Q'A S_(k-1)), which needs nothing n by n.
    """

    def apply(rows: Array) -> Array:
        return -jnp.diff(jnp.pad(_steps(rows, present), ((0, 0), (1, 1)))) - 2 * rows

    def advance(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Scalar]:
        AS, power = map(apply, state)
        inner = AS @ basis.T
        return (AS - inner @ basis + power, power), jnp.trace(inner)

    angles = jnp.arange(len(present), dtype=basis.dtype) * math.pi / positive(present.sum()).astype(basis.dtype)
    eigenvalues = jnp.where(present, -2 * jnp.cos(angles), 0)
    whole = jnp.stack([jnp.sum(eigenvalues**k) for k in range(1, most + 1)])
    return whole - unfold(most, advance, (basis, basis))


def _central_moments(moments: Array) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """The mean of the eigenvalues, and their second to fourth moments about it."""
    mean, t2, t3, t4 = moments
    c3, c4 = t3 - 3 * mean * t2 + 2 * mean**3, t4 - 4 * mean * t3 + 6 * mean**2 * t2 - 3 * mean**4
    return mean, positive(t2 - mean**2), c3, c4


def _beta_tails(x: Scalar, m: Scalar, mean: Scalar, c2: Scalar, c3: Scalar, c4: Scalar) -> Array:
    """log P(X <= x) and log P(X >= x), from the beta distribution that has the first four moments of X = d - 2."""
    variance = 2 * c2 / (m + 2)
    skew = c3 / c2**1.5 * jnp.sqrt(8 * (m + 2)) / (m + 4)
    excess = 12 * ((m + 2) * c4 / c2**2 - 2 * m - 6) / (m + 4) / (m + 6)

    total = 6 * (2 + excess - skew**2) / jnp.maximum(3 * skew**2 - 2 * excess, 0.01 / m)
    root = jnp.sqrt((total + 2) ** 2 * skew**2 + 16 * positive(total + 1))
    share, width = (1 - (total + 2) * skew / root) / 2, jnp.sqrt(variance) * root / 2
    position = share + (x - mean) / width
    # That beta can end short of the statistic's range. Out there, use the one on (0, 4) with the same two moments.
    inside = (position > 0) & (position < 1) & (total > 0)
    total = jnp.where(inside, total, (4 - mean**2) / variance - 1)
    share, position = jnp.where(inside, share, (mean + 2) / 4), jnp.where(inside, position, (x + 2) / 4)

    odds = positive(position * (1 - share)) / positive((1 - position) * share)
    shapes = 2 * total * jnp.stack([1 - share, share])
    tails = f_log_sf(jnp.stack([1 / odds, odds]), shapes, shapes[::-1])
    return jnp.where(position <= 0, jnp.array([-jnp.inf, 0], x.dtype), tails)


def _imhof_tails(x: Scalar, basis: Array, present: Array, m: Scalar) -> Array:
    """The same by Imhof's integral over the eigenvalues: all m of them if they are few, or else five weighted ones."""
    few, space = m <= _EXACT_DF, _residual_space(basis, present, m)
    steps, real = _steps(space, present), jnp.arange(_EXACT_DF) < m
    # With the eigenvalues shifted by 3 they are singular values, and those of the padding are zero and come last.
    exact = steps @ steps.T + jnp.diag(real).astype(x.dtype)
    gauss = jnp.pad(_gauss_matrix(_power_sums(basis, present, _EXACT_DF - 1) / m), (0, _EXACT_DF // 2))
    squares, vectors = right_singular(jnp.where(few, exact, gauss))
    weights = jnp.where(few, real, m * vectors[0] ** 2)

    terms = jnp.exp(_STEP * jnp.arange(-80, 81, dtype=x.dtype))[:, None] * (sqrt(squares) - 3 - x)
    angle, log_size = jnp.arctan(terms) @ weights / 2, jnp.log1p(terms**2) @ weights / 4
    offset = _STEP / math.pi * jnp.sum(jnp.sin(angle) * jnp.exp(-log_size))
    return jnp.log(jnp.clip(0.5 + jnp.stack([-offset, offset]), max(1e-7, tolerances(x).noise), 1))


def _residual_space(basis: Array, present: Array, m: Scalar) -> Array:
    """Orthonormal rows that span the residuals, if m is small: a pivoted Cholesky factor of their projection."""

    def add_row(k: Array, rows: Array) -> Array:
        case = jnp.argmax(present - sum_squares(basis) - sum_squares(rows))
        row = (jnp.arange(len(present)) == case) - basis[:, case] @ basis - rows[:, case] @ rows
        return rows.at[k].set(jnp.where(k < m, row * inverse_sqrt(sum_squares(row)), 0))

    return repeat(_EXACT_DF, add_row, jnp.zeros((_EXACT_DF, len(present)), basis.dtype))


def _gauss_matrix(moments: Array) -> Array:
    """Golub and Welsch's matrix, plus 3. Its five eigenvalues, suitably weighted, have these first nine moments."""
    moments, k = jnp.append(1, moments), np.arange(_EXACT_DF // 2)
    polynomials = sweep(moments[k[:, None] + k], jnp.zeros(len(k), moments.dtype)).inverse
    return polynomials.T @ moments[k[:, None] + k + 1] @ polynomials + 3 * jnp.eye(len(k), dtype=moments.dtype)
