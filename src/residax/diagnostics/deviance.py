"""Tests by the drop in a GLM's deviance: chi-square if the dispersion is known, and F if it is estimated."""

import jax.numpy as jnp
from jax import Array, lax

from residax.core.extension import extend
from residax.core.fitting import factorise
from residax.core.generalized import GLMFit, working
from residax.core.model import weighted
from residax.core.shapes import Flag, PerCase, Scalar
from residax.inference.hypothesis import HypothesisTest, chi2_test, f_ratio, f_test
from residax.models.estimators import glm_estimator
from residax.models.families import Family, alpha_of
from residax.models.objective import Search, Start
from residax.models.responses import problem_of
from residax.numerics.guards import count, only, unit_range


def deviance_test(fit: GLMFit, defined: Flag, drop: Scalar, df: Array, sse: Scalar, df_resid: Array) -> HypothesisTest:
    """`sse` and `df_resid` are Pearson's, of the larger model."""
    drop = jnp.where(defined & (drop > 0), drop, 0)
    if Family.of(fit).knows_dispersion:
        return chi2_test(only(defined & (df > 0), drop), df)
    return f_test(f_ratio(defined, drop, df, sse, df_resid), df, df_resid)


def test_of_square(fit: GLMFit, u: PerCase) -> HypothesisTest:
    """Refit with the square of `u` added, and theta held."""
    return test_of_column(fit, unit_range(jnp.where(jnp.isfinite(u).all(), u, 0)) ** 2)


def test_of_column(fit: GLMFit, column: PerCase) -> HypothesisTest:
    estimator, family, smaller, last = glm_estimator(fit), Family.of(fit), problem_of(fit), working(fit)
    new = extend(last, weighted(last, column)[:, None]).defined
    problem = smaller._replace(data=smaller.data.widened(column, new))
    start = Start(lax.stop_gradient(problem.settled(family, fit.linear_predictor)), alpha_of(fit), jnp.array(True))
    best = estimator.optimum(Search(), problem, problem.plain()._span, start)
    problem = problem.on(best.rows)
    solution = factorise(problem.linearised(family, best.eta, best.alpha))[1]
    drop = estimator.ratio(fit.deviance - problem.deviance(family, best.eta, best.alpha), smaller, problem, best.eta)
    df = jnp.where(last.nobs > 0, count(best.rows) - solution.span.rank, 0)
    return deviance_test(fit, new & best.converged & ~jnp.isnan(drop), drop, jnp.int32(1), solution.sse, df)
