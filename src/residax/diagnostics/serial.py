"""Serial correlation of the residuals, in row order. Rows not in use are closed up, as if they had been deleted."""

import math

import jax.numpy as jnp
from jax import Array, lax

from residax.core.arguments import integer, one_of
from residax.core.distributions import f_log_sf
from residax.core.extension import extend
from residax.core.kernel import kernel
from residax.core.model import Fit, used
from residax.core.numerics import anywhere, only, positive, rarely, sqrt, sum_squares, tolerances
from residax.core.ordering import rows_in_use
from residax.core.shapes import Scalar
from residax.diagnostics.hypothesis import HypothesisTest, chi2_test, result

_EXACT_DF = 10  # up to this many residual df, moments alone do not give the p-value within 0.01


@kernel(lags=integer(1, below="n"))
def breusch_godfrey(fit: Fit, lags: int = 1) -> HypothesisTest:
    """n R^2 of the residuals on the design and their own `lags` previous values, which start from zeros.

    NaN in a perfect fit, and if the lags leave no residual df. R: `lmtest::bgtest`.
    """
    earlier = (jnp.cumsum(fit.mask) - 1)[:, None] - jnp.arange(1, lags + 1)
    added = extend(fit, used(fit, jnp.where(earlier >= 0, fit._pearson[rows_in_use(fit.mask)][earlier], 0)))
    statistic = added.explained / positive(fit._sse) * fit.nobs
    return chi2_test(only(added.defined & (added.df_resid > 0), statistic), added.rank)


@kernel(alternative=one_of("greater", "less", "two-sided"))
def durbin_watson(fit: Fit, alternative: str = "greater") -> HypothesisTest:
    """The Durbin-Watson statistic, with its p-value for this design. R: `lmtest::dwtest`.

    "greater" looks for positive autocorrelation, which makes the statistic small; "less" and "two-sided" are the others.
    The p-value is exact up to 10 residual df. Beyond, it comes from the beta distribution with the statistic's first
    four moments, and is within 0.01. NaN in a perfect fit, and with fewer than rank + 2 cases.
    """
    rows, present = rows_in_use(fit.mask), jnp.arange(len(fit.y)) < fit.nobs
    e, basis = (jnp.where(present, values[..., rows], 0) for values in (fit._pearson, fit._span.basis))
    d = sum_squares(_steps(e, present)) / positive(fit._sse)
    m, small = jnp.maximum(fit.df_resid, 2).astype(d.dtype), fit.df_resid <= _EXACT_DF
    sums = _power_sums(basis, present, small)
    tails = rarely(small, lambda: _exact_tails(d - 2, sums, jnp.minimum(m, _EXACT_DF)), _beta_tails(d - 2, sums, m))
    log_p = {"greater": tails[0], "less": tails[1], "two-sided": math.log(2) + tails.min()}[alternative]
    return result(only((fit._sse > 0) & (fit.df_resid > 1), d), fit.df_resid, log_p)


def _steps(values: Array, present: Array) -> Array:
    return jnp.where(present[1:], jnp.diff(values), 0)


def _power_sums(basis: Array, present: Array, small: Array) -> Array:
    """tr((MA)^k) for k = 1, 2, ..., where M projects on the residuals and d - 2 = e'Ae / e'e.

    With S_0 = Q and S_k = MA S_(k-1) + A^k Q, it is tr(A^k) - tr(Q'A S_(k-1)), which needs nothing n by n.
    """

    def apply(rows: Array) -> Array:
        return -jnp.diff(jnp.pad(_steps(rows, present), ((0, 0), (1, 1)))) - 2 * rows

    def advance(S: Array, power: Array) -> tuple[tuple[Array, Array], Scalar]:
        AS, power = apply(S), apply(power)
        inner = AS @ basis.T
        return (AS - inner @ basis + power, power), jnp.trace(inner)

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Scalar]:
        wanted = (k <= 4) | anywhere(small)
        return lax.cond(wanted, advance, lambda *state: (state, jnp.zeros_like(basis[0, 0])), *state)

    powers = jnp.arange(1, _EXACT_DF + 1)
    angles = jnp.arange(len(present), dtype=basis.dtype) * math.pi / positive(present.sum()).astype(basis.dtype)
    eigenvalues = jnp.where(present, -2 * jnp.cos(angles), 0)
    whole = jnp.stack([jnp.sum(eigenvalues**k) for k in range(1, _EXACT_DF + 1)])
    return whole - lax.scan(step, (basis, basis), powers)[1]


def _beta_tails(x: Scalar, sums: Array, m: Scalar) -> Array:
    """log P(X <= x) and log P(X >= x), from the beta distribution that has the first four moments of X = d - 2."""
    mean, t2, t3, t4 = sums[:4] / m
    c2 = positive(t2 - mean**2)  # the central moments of the eigenvalues
    c3, c4 = t3 - 3 * mean * t2 + 2 * mean**3, t4 - 4 * mean * t3 + 6 * mean**2 * t2 - 3 * mean**4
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


def _exact_tails(x: Scalar, sums: Array, m: Scalar) -> Array:
    """The same by Imhof's integral. The m power sums fix the polynomial whose roots are the m eigenvalues."""
    k, signs = jnp.arange(_EXACT_DF + 1), (-1) ** jnp.arange(_EXACT_DF)

    def newton(j: Array, symmetric: Array) -> Array:
        earlier = jnp.where(k[1:] <= j, symmetric[j - k[1:]], 0)
        return symmetric.at[j].set(jnp.where(j <= m, jnp.sum(signs * earlier * sums) / j, 0))

    symmetric = lax.fori_loop(1, _EXACT_DF + 1, newton, (k == 0) + jnp.zeros_like(x))
    # The integral is over log u, where the trapezoid rule converges geometrically.
    step = 0.2
    u = jnp.exp(step * jnp.arange(-80, 81, dtype=x.dtype))
    z = u / (1 + (u * x) ** 2) * lax.complex(-u * x, jnp.ones_like(u))  # i u / (1 - i u x)
    value = jnp.polyval(symmetric[::-1].astype(z.dtype), z, unroll=1)  # times (1 - i u x)^m: prod 1 + i u (lambda - x)
    angle = jnp.unwrap(jnp.angle(value * jnp.exp(-1j * m * jnp.arctan(u * x))))
    size = sqrt(jnp.abs(value)) * (1 + (u * x) ** 2) ** (m / 4)
    offset = step / math.pi * jnp.sum(jnp.sin(angle / 2) / jnp.maximum(size, 1))
    return jnp.log(jnp.clip(0.5 + jnp.stack([-offset, offset]), max(1e-7, tolerances(x).noise), 1))
