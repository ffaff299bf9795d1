"""What a report's findings rest on, in as few programs as can hold it.

The tests of the variance, the order of the rows and normality allow for the design. Residuals are correlated and
unequally spread even when the errors are not, which misleads the usual tests if there is, say, a dummy for each pair.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from residax.core.cases import predictable
from residax.core.extension import kept_columns
from residax.core.generalized import AnyFit, GLMFit, working
from residax.core.model import Fit, used
from residax.diagnostics import cases, collinearity, normality
from residax.diagnostics.generalized import OVERDISPERSIBLE, overdispersion
from residax.inference.covariances import robust_covariance
from residax.inference.hypothesis import HypothesisTest
from residax.models import responses
from residax.models.estimators import dispersion_df, estimator_of, is_linear
from residax.models.families import Family, alpha_of
from residax.numerics.distributions import f_log_sf, t_log_two_sided
from residax.numerics.guards import count, inverse_sqrt, only, positive, sqrt, sum_squares

_PROBED_ENTRIES, _FEWEST_PROBES = 2**17, 16


class Evidence(NamedTuple):
    """A test's statistic, its degrees of freedom and its p-value."""

    statistic: Any
    df: Any
    pvalue: Any


class Cases(NamedTuple):
    leverage: Any
    slack: Any  # 1 - h to full relative accuracy, and 1 in rows not in use
    pearson: Any  # of the working fit, and 0 in rows not in use
    pearson_residuals: Any
    studentized: Any
    outlier_pvalues: Any
    standardized: Any
    cooks: Any
    dfbetas: Any


class Columns(NamedTuple):
    pvalues: Any
    robust_stderr: Any
    vif: Any
    separated: Any  # only a penalty keeps it finite


class Generalized(NamedTuple):
    log_likelihood: Any
    dispersion: Any  # Pearson's, whatever the family assumes
    overdispersion: Evidence | None  # if the family fixes the variance. It takes any weights for trials
    linked: Any  # each response on the scale of the link, less its offset
    surprise: Any  # the size of each row's deviance residual as a prediction, for the rows that were left out
    unvarying: Any  # the separated cases of a penalised fit, which have no part in the dispersion


def fit_evidence(fit: AnyFit) -> tuple[Cases, Columns, Generalized | None]:
    """The intervals of `coefficient_table` and the critical value of `outlier_test` would only add to the wait."""
    last, t, df = working(fit), cases.studentized_residuals(fit), dispersion_df(fit)
    corrected = cases.bonferroni(fit, jnp.exp(t_log_two_sided(t, df - 1)))
    deletion = cases.standardized_residuals(fit), cases.cooks_distance(fit), cases.dfbetas(fit)
    pvalues = jnp.exp(t_log_two_sided(only(fit.stderr > 0, fit.coef / positive(fit.stderr)), df))
    separated = jnp.isfinite(fit.coef) & ~jnp.asarray(estimator_of(fit).varies(fit))
    return (
        Cases(last._leverage, last._slack, last._pearson, cases.pearson_residuals(fit), t, corrected, *deletion),
        Columns(pvalues, jnp.sqrt(jnp.diagonal(robust_covariance(fit))), collinearity.vif(fit), separated),
        None if is_linear(fit, "`diagnose`") else _generalized(fit),
    )


def _generalized(fit: GLMFit) -> Generalized:
    family, last, alpha = Family.of(fit), working(fit), alpha_of(fit)
    eta = fit.X @ jnp.nan_to_num(fit.coef) + fit.offset
    uncertainty = fit.weights * family.score(eta, fit.y, alpha)[1] * last._span.reach(fit.X) ** 2
    unvarying = jnp.zeros_like(fit.mask) if (rows := estimator_of(fit).unvarying(fit)) is None else rows
    return Generalized(
        responses.log_likelihood(fit),
        sum_squares(last._pearson * ~unvarying) / positive(last.df_resid - last._slack @ unvarying),
        _evidence(overdispersion(fit, True)) if fit.family in OVERDISPERSIBLE else None,
        family.start(jnp.where(fit.mask, fit.y, 0.5), jnp.where(fit.mask, fit.weights, 0)) - fit.offset,
        sqrt(fit.weights * family.deviance(eta, fit.y, alpha) / (fit.dispersion * (1 + uncertainty))),
        unvarying,
    )


def _evidence(test: HypothesisTest) -> Evidence:
    return Evidence(test.statistic, test.df, test.pvalue)


def residual_evidence(
    fit: Fit, directions: Array, order: Array, follows: Array, worth: Array
) -> tuple[Evidence, Evidence, Evidence]:
    """The tests of normality, of the variance along each direction, and of the correlation of neighbouring rows.

    Args:
        directions: (k, n), centred, and 0 in rows not in use.
        order: the rows in order of time, with those in use first.
        follows: for the rows in that order, whether each is the neighbour of the one before.
        worth: how many independent cases the residuals are worth.
    """
    rows = predictable(fit)
    r, n = jnp.where(rows, fit._pearson * inverse_sqrt(fit._slack), 0), count(rows)
    shape = normality.normality_test(fit.replace(mask=rows, nobs=n, _pearson=r), jnp.minimum(worth, n))
    z = jnp.where(rows, r - r.sum() / positive(n), 0)
    z *= inverse_sqrt(sum_squares(z) / positive(n))
    return _evidence(shape), *_ratio_tests(fit, directions, order, follows, sum_squares(z * z) / positive(n))


def _ratio_tests(
    fit: Fit, directions: Array, order: Array, follows: Array, kurtosis: Array
) -> tuple[Evidence, Evidence]:
    """Each statistic is e'Ae / e'e, standardized by its exact moments on this design.

    A is a direction on the diagonal, for the variance; or ones beside it, for the correlation of neighbouring rows.
    """
    Q, e, present = fit._span.basis[:, order], fit._pearson[order], fit.mask[order]
    m, neighbours = positive(fit.df_resid).astype(e.dtype), 2 * count(follows)

    def moments(which: Array) -> Array:
        lag = (which < 0).astype(e.dtype)
        z = (1 - lag) * directions[which][order]

        def apply(V: Array) -> Array:
            beside = jnp.roll(V, 1, axis=1) * follows + jnp.roll(V * follows, -1, axis=1)
            return jnp.where(present, V * z + lag * beside, 0)

        ratio = apply(e[None])[0] @ e / positive(sum_squares(e))
        if fit._span.absorbed:
            return jnp.append(ratio, _probed_moments(fit, order, apply, only(which >= 0, z @ fit._slack[order] / m)))
        B = apply(Q)
        G, H, square = B @ Q.T, B @ B.T, z * z
        first = z.sum() - jnp.sum(B * Q)
        second = square.sum() + lag * neighbours - 2 * jnp.sum(B * B) + jnp.sum(G * G)
        third = square @ z - 3 * jnp.sum(apply(B) * B) + jnp.sum((3 * H - G @ G) * G)
        return jnp.stack([ratio, first / m, second / m, third / m])

    ratio, mean, second, third = lax.map(moments, jnp.append(jnp.arange(len(directions), dtype=jnp.int32), -1)).T
    c2, c3 = second - mean**2, third - 3 * mean * second + 2 * mean**3
    # As in Koenker's test, heavy tails must not pass for unequal variances.
    widening = jnp.where(jnp.arange(len(ratio)) < len(directions), jnp.maximum((kurtosis - 1) / 2, 1), 1)
    z = (ratio - mean) * inverse_sqrt(2 * c2 / (m + 2) * widening)
    z = only((c2 > 1e-9 * second) & (fit._sse > 0) & (fit.df_resid > 2), z)
    pvalues = _skewed_pvalue(z, c3 * positive(c2) ** -1.5 * jnp.sqrt(8 * (m + 2)) / (m + 4))
    return Evidence(z[:-1], fit.df_resid, pvalues[:-1]), Evidence(z[-1], fit.df_resid, pvalues[-1])


def _probed_moments(fit: Fit, order: Array, apply: Callable[[Array], Array], exact_mean: Array) -> Array:
    """The same moments from a few random residuals, since absorbed effects have no basis to take traces in.

    Each residual has a term for every row, so about the mean they are good to a percent or so.
    """
    n = len(order)

    def residuals(V: Array) -> Array:
        return jax.vmap(lambda v: fit._span.regress(v[jnp.argsort(order)] * fit.mask).residuals[order])(V)

    r = residuals(jax.random.normal(jax.random.key(0), (max(_PROBED_ENTRIES // n, _FEWEST_PROBES), n), fit.y.dtype))
    total = positive(jnp.sum(r * r))
    mean = jnp.where(jnp.isnan(exact_mean), jnp.sum(apply(r) * r) / total, exact_mean)
    s = residuals(apply(r) - mean * r)
    c2, c3 = jnp.sum(s * s) / total, jnp.sum((apply(s) - mean * s) * s) / total
    return jnp.stack([mean, c2 + mean**2, c3 + 3 * mean * c2 + mean**3])


def _skewed_pvalue(z: Array, skewness: Array) -> Array:
    """Two-sided: from the chi-square of this skewness in its long tail, and from the normal in its short one."""
    df = 8 / jnp.maximum(jnp.sign(z) * skewness, 1e-3) ** 2
    return jnp.minimum(1, 2 * jnp.exp(f_log_sf(1 + jnp.abs(z) * jnp.sqrt(2 / df), df, jnp.inf)))


def basis(fit: AnyFit) -> Any:
    """(p, n) orthonormal rows that span the weighted design. A column that was dropped has zeros.

    With absorbed effects, they span what those leave of it.
    """
    return working(fit)._span.basis


def leverage_of_effects(fit: AnyFit) -> Any:
    """(n) the part of the leverage that absorbed effects have, which is exactly 1 or less."""
    fixed = fit._working._span.fixed
    return np.where(fixed.slack == 0, 1, np.minimum(fixed.leverage, np.nextafter(1, 0))) + np.zeros(len(fit.y))


def without_effects(fit: Fit, v: Array) -> Array:
    """What absorbed effects leave of a vector on the weighted scale."""
    return fit._span.fixed.residuals(v)


def absorbed_effects(fit: Fit) -> Any:
    """(n) their sum in each row, whether or not it is in use. A level with no row in use has none."""
    return fit._span.fixed.fitted(used(fit, fit.y - kept_columns(fit) @ jnp.nan_to_num(fit.coef)))
