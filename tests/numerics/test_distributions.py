"""Tails and quantiles, from 1 to 1e6 degrees of freedom and from the centre to p = 1e-300 and beyond."""

import functools

import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from residax.numerics import distributions as d

DF = np.array([1, 2, 3, 7, 19, 20, 21, 100, 1e3, 1e4, 1e5, 1e6])
P = np.array([1 - 1e-9, 0.999, 0.9, 0.6, 0.5, 0.4, 0.3, 0.1, 0.05, 1e-3, 1e-8, 1e-20, 1e-50, 1e-150, 1e-300])


def f_sf(f, df1, df2):
    """`stats.f.sf` loses digits at a million df in older SciPy, where its incomplete beta does not."""
    x, y = df1 * f / (df1 * f + df2), df2 / (df1 * f + df2)
    return np.where(x < 0.5, special.betaincc(df1 / 2, df2 / 2, x), special.betainc(df2 / 2, df1 / 2, y))


FAMILIES = {
    "t": (d.t_log_two_sided, d.t_critical, lambda t, df: 2 * stats.t.sf(t, df), [DF]),
    "chi2": (d.chi2_log_sf, d.chi2_isf, stats.chi2.sf, [DF]),
    "f": (d.f_log_sf, d.f_isf, f_sf, [DF, DF]),
}
families = pytest.mark.parametrize("family", FAMILIES)
jit = functools.cache(jax.jit)


def exact_log_tail(family, x, *df):
    """By quadrature of the density of log x, at 30 digits."""
    with mpmath.workdps(30):
        x, df = mpmath.mpf(float(x)), [mpmath.mpf(float(value)) for value in df]
        if family == "t":
            x, df = x**2, [mpmath.mpf(1), *df]
        a, b, start = df[0] / 2, df[-1] / 2, mpmath.log(x)
        if family == "chi2":
            constant, shape = -mpmath.loggamma(a), lambda u: a * (u - mpmath.log(2)) - mpmath.exp(u) / 2
        else:
            constant = a * mpmath.log(a / b) - mpmath.log(mpmath.beta(a, b))

            def shape(u):
                return a * u - (a + b) * mpmath.log1p(a / b * mpmath.exp(u))

        top, width = shape(start), -1 / mpmath.diff(shape, start)
        area = mpmath.quad(lambda s: mpmath.exp(shape(start + s * width) - top), [0, 8, 50], method="gauss-legendre")
        return float(constant + top + mpmath.log(area * width))


@functools.cache
def grid(family):
    """p, the degrees of freedom, and our quantiles."""
    _, isf, _, axes = FAMILIES[family]
    p, *df = (axis.ravel() for axis in np.meshgrid(P, *axes))
    return p, df, np.asarray(jit(isf)(p, *df))


@families
def test_tails_and_quantiles(family):
    log_sf, _, sf, _ = FAMILIES[family]
    p, df, x = grid(family)
    finite = np.isfinite(x)
    assert np.all(finite | ((family == "f") & (df[-1] == 1) & (p == 1e-300)))  # that quantile is 1e600
    np.testing.assert_allclose(np.exp(jit(log_sf)(x, *df))[finite], p[finite], rtol=1e-9)
    # SciPy's tails underflow early, or lose digits, at a few extreme points. There mpmath decides.
    with np.errstate(all="ignore"):
        doubtful = np.flatnonzero(finite & ~(np.abs(sf(x, *df) / p - 1) < 1e-9))
    assert np.all((p[doubtful] <= 1e-150) | (p[doubtful] == P[0]))
    for i in doubtful[p[doubtful] < 0.5]:  # the next test has the other end
        assert abs(exact_log_tail(family, x[i], *(values[i] for values in df)) - np.log(p[i])) < 1e-9


def test_quantiles_near_zero_have_relative_accuracy():
    p, (df,), x = grid("chi2")
    np.testing.assert_allclose(x[p > 0.5], 2 * special.gammaincinv(df / 2, 1 - p)[p > 0.5], rtol=1e-9)
    p, (df1, df2), x = grid("f")
    np.testing.assert_allclose(stats.f.cdf(x, df1, df2)[p > 0.5], 1 - p[p > 0.5], rtol=1e-9)
    p, (df,), x = grid("t")
    np.testing.assert_allclose(stats.f.cdf(x[p > 0.5] ** 2, 1, df[p > 0.5]), 1 - p[p > 0.5], rtol=1e-9)


@families
def test_log_tails_go_on_where_p_underflows(family):
    _, df, x = grid(family)
    far = np.full_like(x, 1e8 if family == "chi2" else 1e250)
    tails = np.asarray(jit(FAMILIES[family][0])(far, *df))
    assert np.isfinite(tails).all()
    for i in range(0, len(x), len(x) // 7):
        assert tails[i] == pytest.approx(exact_log_tail(family, far[i], *(values[i] for values in df)), rel=1e-11)


@families
def test_edges(family):
    log_sf, isf, _, _ = FAMILIES[family]
    _, df, x = grid(family)
    for value, tail, p, quantile in [(0, 0, 1, 0), (np.inf, -np.inf, 0, np.inf), (np.nan, np.nan, 1.5, np.nan)]:
        np.testing.assert_array_equal(jit(log_sf)(np.full_like(x, value), *df), tail)
        np.testing.assert_array_equal(jit(isf)(np.full_like(x, p), *df), quantile)
    for function in (log_sf, isf):
        assert np.isnan(jit(function)(np.full_like(x, 0.5), *df[:-1], 0 * df[-1])).all()


@families
def test_float32(family):
    log_sf, isf, _, _ = FAMILIES[family]
    p, df, x = grid(family)
    usable = (p >= 1e-20) & (p < 0.9999) & (x < 1e30)
    single = [values.astype(np.float32) for values in (np.where(usable, p, 0.5), np.where(usable, x, 1), *df)]
    quantiles, tails = jit(isf)(single[0], *single[2:]), jit(log_sf)(*single[1:])
    assert quantiles.dtype == tails.dtype == np.float32
    np.testing.assert_allclose(quantiles[usable], x[usable], rtol=1e-4)
    # At 1e6 df, one unit in the last place of x moves a tail of 1e-20 by 1e-3.
    np.testing.assert_allclose(np.exp(tails), np.exp(jit(log_sf)(single[1].astype(float), *df)), rtol=2e-3)


def test_the_fixed_numbers_of_terms_and_steps_give_every_digit():
    """JAX's own tail, at df that no table has, on both sides of the centre and of where its fraction starts."""
    halves = [0.05, 0.5, 1.3, 4.5, 40.7, 3e3]
    a, b, z = (axis.ravel() for axis in np.meshgrid(halves, halves, [-6, -1, 0, 0.2, 2, 4.9, 5.5, 12]))
    u = np.sign(z) * np.log1p(
        np.abs(z) * np.sqrt(1 / a + 1 / b) + np.where(np.abs(z) > 4, 4 / np.where(z < 0, b, a), 0)
    )
    with mpmath.workdps(40):
        given = ([mpmath.mpf(value) for value in values] for values in zip(u, a, b, strict=True))
        exact = np.array(
            [mpmath.betainc(b, a, 0, b / (b + a * mpmath.exp(u)), regularized=True) for u, a, b in given], float
        )
    np.testing.assert_allclose(np.exp(d._by_fraction(u, a, b)), exact, rtol=3e-13)
    np.testing.assert_allclose(d._solve(np.log(exact), a, b)[exact < 0.5], u[exact < 0.5], atol=1e-13)


def test_gradients():
    x, df1, df2 = np.array([0.3, 1.0, 9.0]), np.array([1.0, 4.0, 30.0]), np.array([5.0, 700.0, 12.0])
    slopes = jax.jit(jax.grad(lambda *args: d.f_log_sf(*args).sum(), (0, 1, 2)))(x, df1, df2)
    for slope, step in zip(slopes, 1e-5 * np.eye(3)[:, :, None] * [x, df1, df2], strict=True):
        change = stats.f.logsf(*([x, df1, df2] + step)) - stats.f.logsf(*([x, df1, df2] - step))  # noqa: RUF005
        np.testing.assert_allclose(slope, change / 2 / step.sum(0), rtol=1e-5)


@pytest.mark.parametrize("p", [1e-6, 0.05, 0.5, 0.9])
def test_second_derivatives_of_quantiles(p):
    """For the upper quantile x of a density f, they are -f'(x) / f(x)^3."""
    for function, law in (
        (lambda p: d.f_isf(p, 3, 12), stats.f(3, 12)),
        (lambda p: d.chi2_isf(p, 4), stats.chi2(4)),
        (lambda p: d.t_critical(p, 7) ** 2, stats.f(1, 7)),
    ):
        x = law.isf(p)
        log_slope = (law.logpdf(x * (1 + 1e-6)) - law.logpdf(x * (1 - 1e-6))) / (2e-6 * x)
        assert jax.grad(jax.grad(function))(np.array(p)) == pytest.approx(-log_slope / law.pdf(x) ** 2, rel=1e-6)
