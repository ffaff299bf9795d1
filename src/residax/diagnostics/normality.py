"""Normality of the Pearson residuals. Each test is NaN in a perfect fit, and with fewer than rank + 2 cases."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri

from residax.core.generalized import AnyFit
from residax.core.model import Fit, used
from residax.core.records import Record
from residax.core.shapes import AnyArray, CaseFlags, Flag, PerCase, Scalar
from residax.diagnostics.cases import studentized_residuals
from residax.inference.hypothesis import HypothesisTest, result
from residax.models.estimators import Needs
from residax.numerics.guards import count, inverse_sqrt, only, positive, sqrt, sum_squares, tolerances
from residax.numerics.ordering import order, sort
from residax.runtime.kernel import kernel

SHAPIRO_WILK_LIMIT = 5000
_NEEDS = Needs(linear="`quantile_residuals`, which are normal if the model is right")


def _polynomial(x: Array, *coefficients: float) -> Array:
    """Lowest power first, as the papers print them."""
    return jnp.polyval(jnp.array(coefficients[::-1], x.dtype), x, unroll=len(coefficients))


def _scores(fit: Fit) -> tuple[PerCase, Scalar, Flag]:
    """The residuals with mean 0 and mean square 1; their number; and whether they can be tested."""
    n = positive(fit.nobs).astype(fit.y.dtype)
    e = used(fit, fit._pearson - fit._pearson.sum() / n)
    varies = sum_squares(e) > tolerances(e).eps * fit._sse
    return e * inverse_sqrt(sum_squares(e) / n), n, varies & (fit._sse > 0) & (fit.df_resid > 1)


def _ascending(fit: Fit, values: PerCase) -> tuple[PerCase, PerCase, CaseFlags]:
    """The values in use in ascending order and then zeros; their ranks from 1; and which entries are in use."""
    rank = jnp.arange(1, len(values) + 1, dtype=values.dtype)
    present = rank <= fit.nobs
    return jnp.where(present, sort(only(fit.mask, values)), 0), rank, present


def normal_quantiles(rank: Array, n: Array, a: Array | float) -> Array:
    """At the plotting positions (rank - a) / (n + 1 - 2a), and 0 past n. The upper half mirrors the lower."""
    mirrored = jnp.minimum(rank, n + 1 - rank)
    lower = ndtri(jnp.where(rank <= n, (mirrored - a) / (n + 1 - 2 * a), 0.5))
    return jnp.where(mirrored < rank, -lower, lower)


@kernel(_NEEDS)
def shapiro_wilk(fit: Fit) -> HypothesisTest:
    """Shapiro and Wilk's W, by Royston's algorithm (1995, Applied Statistics 44). R: `shapiro.test`.

    The p-value's approximation holds from 3 to 5,000 cases. Beyond that W is still given but the p-value is NaN:
    use `anderson_darling`.

    >>> print(rx.shapiro_wilk(savings).pvalue.round(3))
    0.852
    """
    return _shapiro_wilk(fit, fit.nobs)


def _shapiro_wilk(fit: Fit, worth: Array) -> HypothesisTest:
    scores, n, defined = _scores(fit)
    x, rank, _ = _ascending(fit, scores)
    n = jnp.maximum(n, 3)
    a = _shapiro_weights(rank, n)
    rest = sum_squares(x - (a @ x) * a) / n  # 1 - W, with no subtraction of nearly equal numbers
    n = jnp.maximum(worth, 3).astype(x.dtype)
    log_rest, log_n, few = jnp.log(jnp.maximum(rest, tolerances(x).eps ** 2)), jnp.log(n), jnp.minimum(n, 11)

    room = _polynomial(few, -2.273, 0.459) - log_rest
    z_few = -jnp.log(positive(room)) - _polynomial(few, 0.544, -0.39978, 0.025054, -6.714e-4)
    z_few /= jnp.exp(_polynomial(few, 1.3822, -0.77857, 0.062767, -0.0020322))
    z_many = log_rest - _polynomial(log_n, -1.5861, -0.31082, -0.083751, 0.0038915)
    z_many /= jnp.exp(_polynomial(log_n, -0.4803, -0.082676, 0.0030302))
    exact = 1 - 6 / math.pi * jnp.arcsin(sqrt(jnp.minimum(rest, 0.25)))
    log_p = jnp.where(n == 3, jnp.log(jnp.maximum(exact, 1e-30)), log_ndtr(-jnp.where(n <= 11, z_few, z_many)))
    return result(only(defined & (worth >= 3), 1 - rest), worth, only(n <= SHAPIRO_WILK_LIMIT, log_p))


def _shapiro_weights(rank: PerCase, n: Scalar) -> PerCase:
    """Normal scores of unit length, with the outer one or two pairs corrected."""
    m, u = normal_quantiles(rank, n, 0.375), 1 / jnp.sqrt(n)
    depth = jnp.minimum(rank, n + 1 - rank)
    outer = (depth == 1) | ((depth == 2) & (n > 5))
    first = _polynomial(u, 0.0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056)
    second = _polynomial(u, 0.0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633)
    correction = jnp.where(n == 3, 0, jnp.where(depth == 1, first, second))
    ends = jnp.where(outer, m * inverse_sqrt(sum_squares(m)) + jnp.sign(m) * correction, 0)
    middle = jnp.where(outer, 0, m)
    return ends + middle * sqrt(1 - sum_squares(ends)) * inverse_sqrt(sum_squares(middle))


@kernel(_NEEDS)
def anderson_darling(fit: Fit) -> HypothesisTest:
    """The Anderson-Darling test with estimated mean and variance; NaN below 8 cases. R: `nortest::ad.test`.

    The p-value is D'Agostino and Stephens's approximation, for any n. It ends at a statistic of 10 (p = 4e-24), and
    from there the log p-value goes on in a straight line, which only ranks models.
    """
    return _anderson_darling(fit, fit.nobs)


def _anderson_darling(fit: Fit, worth: Array) -> HypothesisTest:
    scores, n, defined = _scores(fit)
    z, rank, present = _ascending(fit, scores * sqrt((n - 1) / n))
    # The usual sum is about n^2 and cancels to about n. Measuring each term from its expectation keeps it small.
    below, above = (rank - 0.5) / n, jnp.where(present, n - rank + 0.5, 1) / n
    terms = below * (jnp.log(below) - log_ndtr(z)) + above * (jnp.log(above) - log_ndtr(-z))
    statistic = 2 * jnp.sum(jnp.where(present, terms, 0)) + _smallest_statistic(rank, n, present)

    s = statistic * (1 + 0.75 / n + 2.25 / n**2) * (worth / n)
    low, high = jnp.minimum(s, 0.34), jnp.minimum(s, 10)
    log_q = jnp.where(s < 0.2, _polynomial(low, -13.436, 101.14, -223.73), _polynomial(low, -8.318, 42.796, -59.938))
    log_p = jnp.where(s < 0.6, _polynomial(high, 0.9177, -4.279, -1.38), _polynomial(high, 1.2937, -5.709, 0.0186))
    log_p = jnp.where(s < 0.34, jnp.log1p(-jnp.exp(log_q)), log_p - 5.337 * (s - high))
    return result(only(defined & (fit.nobs >= 8), statistic), worth, log_p)


def _smallest_statistic(rank: PerCase, n: Scalar, present: CaseFlags) -> Scalar:
    """A^2 for points exactly at their plotting positions: 4 / n times the midpoint rule's error for x log x."""
    x = rank - 0.5
    direct = (rank**2 * jnp.log1p(0.5 / x) - (rank - 1) ** 2 * jnp.log(positive(rank - 1) / x) - x) / 2
    series = _polynomial(1 / x**2, 1 / 24, 1 / 960, 1 / 13440, 1 / 129024, 1 / 1013760) / x
    return 4 / n * jnp.sum(jnp.where(present, jnp.where(rank < 8, direct, series), 0))


def normality_test(fit: Fit, worth: Array | None = None) -> HypothesisTest:
    """Shapiro-Wilk as far as its p-value holds, and Anderson-Darling beyond.

    Residuals that depend on each other are `worth` fewer cases, and the p-value is then that of so many.
    """
    worth = fit.nobs if worth is None else worth
    if len(fit.y) <= SHAPIRO_WILK_LIMIT:
        return _shapiro_wilk(fit, worth)
    choose = functools.partial(jnp.where, fit.nobs > SHAPIRO_WILK_LIMIT)
    chosen: HypothesisTest = jax.tree.map(choose, _anderson_darling(fit, worth), _shapiro_wilk(fit, worth))
    return chosen


@kernel(_NEEDS)
def jarque_bera(fit: Fit) -> HypothesisTest:
    """n (skewness^2 / 6 + excess kurtosis^2 / 24), on 2 df. It rejects too rarely below a few hundred cases."""
    z, n, defined = _scores(fit)
    statistic = n * ((jnp.sum(z**3) / n) ** 2 / 6 + (jnp.sum(z**4) / n - 3) ** 2 / 24)
    return result(only(defined, statistic), 2, -statistic / 2)


class QQ(Record):
    """The points of a normal quantile plot, (n) each. Cases with no studentized residual come last, as NaN and -1.

    Attributes:
        theoretical: normal quantiles at R's plotting positions.
        sample: the studentized residuals in ascending order.
        cases: the case behind each point.
    """

    theoretical: AnyArray
    sample: AnyArray
    cases: AnyArray


@kernel()
def qq(fit: AnyFit) -> QQ:
    """The studentized residuals against normal quantiles. `envelope` gives a band. R: `qqnorm(rstudent(model))`.

    Those of a GLM need not be normal, so judge them by the band alone, or use `quantile_residuals`.
    """
    return against_normal(studentized_residuals(fit))


def against_normal(t: PerCase) -> QQ:
    n, rank, cases = count(~jnp.isnan(t)).astype(t.dtype), jnp.arange(1, len(t) + 1, dtype=t.dtype), order(t)
    theoretical = normal_quantiles(rank, n, jnp.where(n <= 10, 0.375, 0.5).astype(t.dtype))
    return QQ(only(rank <= n, theoretical), t[cases], jnp.where(rank <= n, cases, -1))
