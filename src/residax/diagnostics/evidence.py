"""What a report's findings rest on, in as few programs as can hold it.

The tests of the variance, the order of the rows and normality allow for the design. Residuals are correlated and
unequally spread even when the errors are not, which misleads the usual tests if there is, say, a dummy for each pair.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from residax.core.extension import centred_fitted, centred_if_possible, extend, kept_columns
from residax.core.generalized import AnyFit, GLMFit, dispersion_df, working
from residax.core.model import Fit, weighted
from residax.core.shapes import PerCase
from residax.diagnostics import cases, collinearity, inference, normality, sandwich
from residax.diagnostics.deviance import test_of_column
from residax.diagnostics.generalized import OVERDISPERSIBLE, centred_predictor, dispersion_test
from residax.diagnostics.hypothesis import HypothesisTest, added_t
from residax.numerics.distributions import f_log_sf, t_log_two_sided
from residax.numerics.guards import count, inverse_sqrt, only, positive, sum_squares, unit_range

MOST_DIRECTIONS = 16  # along which the variance is tested, since each takes as long as a fit


class Evidence(NamedTuple):
    """A test's statistic, its degrees of freedom and its p-value."""

    statistic: Any
    df: Any
    pvalue: Any


def case_evidence(fit: AnyFit) -> dict[str, Any]:
    """The statistics of the cases and the coefficients."""
    last, t, df = working(fit), cases.studentized_residuals(fit), dispersion_df(fit)
    # The intervals of `coefficient_table` and the critical value of `outlier_test` would only add to the wait.
    found = {
        "leverage": last._leverage,
        "slack": last._slack,  # 1 - h to full relative accuracy, and 1 in rows not in use
        "pearson": last._pearson,
        "studentized": t,
        "outlier_pvalues": cases.bonferroni(fit, jnp.exp(t_log_two_sided(t, df - 1))),
        "standardized": cases.standardized_residuals(fit),
        "cooks": cases.cooks_distance(fit),
        "dfbetas": cases.dfbetas(fit),
        "pvalues": jnp.exp(t_log_two_sided(only(fit.stderr > 0, fit.coef / positive(fit.stderr)), df)),
        "robust_variance": jnp.diagonal(sandwich.robust_covariance(fit)),
        "vif": collinearity.vif(fit),
    }
    if isinstance(fit, GLMFit):
        goodness = inference.goodness_of_fit(fit)
        found |= {"log_likelihood": goodness.log_likelihood, "r_squared": goodness.r_squared}
        found["dispersion"] = sum_squares(last._pearson) / positive(last.df_resid)
        if fit.family in OVERDISPERSIBLE:
            found["overdispersion"] = _evidence(dispersion_test(fit))
    return found


def _evidence(test: HypothesisTest) -> Evidence:
    return Evidence(test.statistic, test.df, test.pvalue)


def _directions(fit: Fit, predicted: PerCase) -> Array:
    """(p + 1, n) the centred columns, and last the fitted values."""
    return unit_range(jnp.concatenate([centred_if_possible(fit, kept_columns(fit)), predicted[:, None]], axis=1)).T


def model_evidence(fit: Fit, pairs: Array, order: Array, blocks: Array | None, worth: Array) -> dict[str, Any]:
    """The tests of the assumptions.

    Args:
        pairs: (k, 2) the directions whose products are tried in the model: a column, or -1 for the fitted values.
        order: the rows, with those in use first.
        blocks: a number for each row, if errors may differ in size, and be correlated within a block.
        worth: how many independent cases the residuals are worth.
    """
    directions = _directions(fit, centred_fitted(fit))
    t, robust = lax.map(lambda pair: _try_column(fit, directions[pair[0]] * directions[pair[1]], blocks, worth), pairs)
    log_p = t_log_two_sided(t, fit.df_resid - 1)
    if blocks is not None:
        # A few blocks' totals have little power. A t also stands if it would with one case for each large block.
        size = fit.nobs / worth
        robust = jnp.maximum(jnp.abs(robust), jnp.where(size >= 8, jnp.abs(t) * inverse_sqrt(size), 0))
        log_p = jnp.maximum(log_p, t_log_two_sided(robust, worth - 1))

    rows = cases.predictable(fit)
    r, n = jnp.where(rows, fit._pearson * inverse_sqrt(fit._slack), 0), count(rows)
    shape = normality.normality_test(fit.replace(mask=rows, nobs=n, _pearson=r), jnp.minimum(worth, n))
    z = jnp.where(rows, r - r.sum() / positive(n), 0)
    z *= inverse_sqrt(sum_squares(z) / positive(n))
    skewness, kurtosis = jnp.sum(z * z * z) / positive(n), sum_squares(z * z) / positive(n)
    return {
        "products": Evidence(t, fit.df_resid - 1, jnp.exp(log_p)),
        "normality": _evidence(shape),
        "shape": (skewness, kurtosis - 3),
        **_ratio_tests(fit, directions, order, jnp.where(rows, z * z - 1, 0), kurtosis),
    }


def _try_column(fit: Fit, column: PerCase, blocks: Array | None, number: Array) -> tuple[Array, Array | None]:
    """Its t if it is added to the model, and the t of the scores' totals in a `number` of blocks."""
    added = extend(fit, weighted(fit, column)[:, None])
    if blocks is None:
        return added_t(added), None
    totals = jnp.zeros_like(column).at[blocks].add(added.basis[0] * fit._pearson)
    spread = (sum_squares(totals) - added.effects[0] ** 2 / number) * number / positive(number - 1)
    return added_t(added), added.effects[0] * inverse_sqrt(spread)


def _ratio_tests(fit: Fit, directions: Array, order: Array, excess: PerCase, kurtosis: Array) -> dict[str, Any]:
    """Each statistic is e'Ae / e'e, standardized by its exact moments on this design.

    A is a direction on the diagonal, for the variance; or ones beside it, for the correlation of neighbouring rows.
    """
    tested = jnp.arange(len(directions), dtype=jnp.int32)
    if len(directions) > MOST_DIRECTIONS + 1:
        promise = jnp.abs(directions[:-1] @ excess) * inverse_sqrt(sum_squares(directions[:-1], 1))
        tested = jnp.append(lax.top_k(promise, MOST_DIRECTIONS)[1], tested[-1])
    Q, e, present = fit._span.basis[:, order], fit._pearson[order], fit.mask[order]
    m, neighbours = positive(fit.df_resid).astype(e.dtype), 2 * (fit.nobs - 1)

    def moments(which: Array) -> Array:
        lag = (which < 0).astype(e.dtype)
        z = (1 - lag) * directions[which][order]

        def apply(V: Array) -> Array:
            wide = jnp.pad(V, ((0, 0), (1, 1)))
            return jnp.where(present, V * z + lag * (wide[:, 2:] + wide[:, :-2]), 0)

        B = apply(Q)
        G, H, square = B @ Q.T, B @ B.T, z * z
        first = z.sum() - jnp.sum(B * Q)
        second = square.sum() + lag * neighbours - 2 * jnp.sum(B * B) + jnp.sum(G * G)
        third = square @ z - 3 * jnp.sum(apply(B) * B) + jnp.sum((3 * H - G @ G) * G)
        return jnp.stack([apply(e[None])[0] @ e / positive(sum_squares(e)), first / m, second / m, third / m])

    ratio, mean, second, third = lax.map(moments, jnp.append(tested, -1)).T
    c2, c3 = second - mean**2, third - 3 * mean * second + 2 * mean**3
    # As in Koenker's test, heavy tails must not pass for unequal variances.
    widening = jnp.where(jnp.arange(len(ratio)) < len(tested), jnp.maximum((kurtosis - 1) / 2, 1), 1)
    z = (ratio - mean) * inverse_sqrt(2 * c2 / (m + 2) * widening)
    z = only((c2 > 1e-9 * second) & (fit._sse > 0) & (fit.df_resid > 2), z)
    pvalues = _skewed_pvalue(z, c3 * positive(c2) ** -1.5 * jnp.sqrt(8 * (m + 2)) / (m + 4))
    return {
        "tested": tested,
        "variance": Evidence(z[:-1], fit.df_resid, pvalues[:-1]),
        "lag": Evidence(z[-1], fit.df_resid, pvalues[-1]),
        "correlation": ratio[-1] / 2,
    }


def _skewed_pvalue(z: Array, skewness: Array) -> Array:
    """Two-sided: from the chi-square of this skewness in its long tail, and from the normal in its short one."""
    df = 8 / jnp.maximum(jnp.sign(z) * skewness, 1e-3) ** 2
    return jnp.minimum(1, 2 * jnp.exp(f_log_sf(1 + jnp.abs(z) * jnp.sqrt(2 / df), df, jnp.inf)))


def product_by_refit(fit: GLMFit, pair: Array) -> Evidence:
    """A GLM's test of one product, as `curvature_test` and `link_test` give it. The t on its last fit only screens."""
    directions = _directions(working(fit), centred_predictor(fit))
    return _evidence(test_of_column(fit, directions[pair[0]] * directions[pair[1]]))
