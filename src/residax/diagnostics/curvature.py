"""Tests of the model's mean. Each is NaN in a perfect fit, and if no residual degree of freedom would be left."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from residax.core.extension import (
    centred_fitted,
    centred_if_possible,
    extend,
    extend_by_one,
    kept_columns,
    resolution,
    without_noise,
)
from residax.core.generalized import AnyFit, working
from residax.core.model import Fit, root_weights, weighted
from residax.core.shapes import AnyArray, AnyPerCase, PerCase, Scalar
from residax.core.span import orthonormalize
from residax.diagnostics.deviance import test_of_square
from residax.inference.hypothesis import FTest, HypothesisTest, added_f_test, added_t, f_ratio, f_test, result
from residax.models.estimators import Needs, is_linear
from residax.numerics.distributions import t_log_two_sided
from residax.numerics.guards import count, positive, sum_squares, unit_range
from residax.numerics.ordering import group_numbers, group_sums
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Numbers
from residax.runtime.reading.groups import Labels


def _t_of_square(fit: Fit, u: PerCase) -> Scalar:
    return added_t(extend(fit, weighted(fit, unit_range(u) ** 2)[:, None]))


@kernel(u=Numbers("n"))
def curvature_test(fit: AnyFit, u: AnyPerCase | None = None) -> HypothesisTest:
    """The t test of U^2 added to the model: for `u`, or by default (p) for each column. R: `car::residualPlots`.

    U is centred first if the columns span a constant. The result is NaN where the square adds nothing, as for the
    constant, a 0/1 column or one whose square is already in the model; for a dropped column; and if `u` is not
    finite in a row in use. For a GLM the statistic is the drop in deviance, a chi-square on 1 df, or an F if the
    dispersion is estimated.

    >>> rx.curvature_test(savings).pvalue.round(2)
    array([ nan, 0.33, 0.29, 0.36, 0.21])
    """
    if not is_linear(fit, "`curvature_test`"):
        last = working(fit)
        if u is not None:
            return test_of_square(fit, centred_if_possible(last, u))
        return jax.lax.map(lambda u: test_of_square(fit, u), centred_if_possible(last, kept_columns(last)).T)
    if u is None:
        t = jax.vmap(lambda column: _t_of_square(fit, column), 1)(centred_if_possible(fit, kept_columns(fit)))
    else:
        t = _t_of_square(fit, centred_if_possible(fit, u))
    return result(t, fit.df_resid - 1, t_log_two_sided(t, fit.df_resid - 1))


@kernel(Needs(linear="`link_test`"))
def tukey_test(fit: Fit) -> HypothesisTest:
    """Tukey's test for nonadditivity: the t of the squared fitted values, referred to the normal distribution.

    NaN if their square is in the model already, as in a one-way layout. R: `car::residualPlots`.
    """
    return nonadditivity(fit, unit_range(centred_fitted(fit)))


def nonadditivity(fit: Fit, u: PerCase) -> HypothesisTest:
    """From the fitted values, centred and within [-1, 1]."""
    t = added_t(extend_by_one(fit, u**2 * unit_range(root_weights(fit))))
    size = jnp.where(jnp.isfinite(t), jnp.abs(t), 0)
    return result(t, fit.df_resid - 1, jnp.where(jnp.isinf(t), -jnp.inf, math.log(2) + log_ndtr(-size)))


@kernel(Needs(linear="`link_test`"))
def reset_test(fit: Fit) -> FTest:
    """Ramsey's RESET: the F test of the squares and cubes of the fitted values. R: `lmtest::resettest`.

    A power that adds nothing is left out of `df`. NaN if neither adds anything.
    """
    u = unit_range(centred_fitted(fit))
    return added_f_test(extend(fit, weighted(fit, jnp.stack([u**2, u**3], axis=1))))


@kernel(
    Needs(
        linear="`compare` on two nested fits",
        columns="it needs the dummies. Absorb the groups too in a second fit, and use `compare`",
    ),
    groups=Labels("n"),
)
def lack_of_fit_test(fit: Fit, groups: AnyArray) -> FTest:
    """The pure-error F test: the model against one that also has a mean for each group of replicates.

    `groups` labels the rows, with numbers or text. Predictors that vary within a group stay in the larger model, so
    near replicates give a valid test too. NaN if there are no replicates, or no more groups than the model fits.
    R: `anova(model, update(model, . ~ . + factor(groups)))`.

    >>> x = np.array([1, 1, 2, 2, 3, 3])
    >>> print(rx.lack_of_fit_test(rx.fit(rx.add_intercept(x), [1, 2, 6, 7, 5, 6]), x).statistic.round(1))
    24.0
    """
    groups, root = group_numbers(groups), root_weights(fit)
    share = root / positive(group_sums(root**2, groups))
    stacked = jnp.concatenate([fit._pearson[:, None], fit._span.basis.T], axis=1)
    within = stacked - share[:, None] * group_sums(root[:, None] * stacked, groups)
    span = orthonormalize(within[:, 1:], jnp.full_like(fit.coef, resolution(fit)))
    pure = span.regress(within[:, 0]).residuals

    df_pure = fit.nobs - count(jax.ops.segment_sum(root, groups, len(root)) > 0) - span.rank
    df, sse = fit.df_resid - df_pure, without_noise(fit, sum_squares(pure))
    return f_test(f_ratio(fit._sse > 0, sum_squares(fit._pearson - pure), df, sse, df_pure), df, df_pure)
