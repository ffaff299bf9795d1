"""The distribution of each response under a fitted GLM. A case of weight w is the mean of w responses."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.core.fitting import data_of
from residax.core.generalized import GLMFit, on_boundary
from residax.core.shapes import CaseFlags, Flag, PerCase, Scalar
from residax.models.families import Family, alpha_of, gain_from_alpha
from residax.models.objective import Problem
from residax.numerics.distributions import log_f_tails, stirling_error
from residax.numerics.guards import only, positive, sqrt, tolerances
from residax.numerics.special import normal_score

_LARGE_MEAN = 1e4  # JAX's Poisson sampler works in float32, whose rounding shows beyond this


def inner_rows(fit: GLMFit) -> CaseFlags:
    """The cases whose mean is inside its range: not separated, and not on a bound."""
    rows = jnp.isfinite(fit.linear_predictor)
    for bound in Family.of(fit).bounds:
        rows &= fit.linear_predictor != bound.eta
    return rows


def problem_of(fit: GLMFit) -> Problem:
    """The fit's data in its `inner_rows`."""
    return Problem.of(data_of(fit)._replace(mask=inner_rows(fit)), fit.offset)


def is_binary(fit: GLMFit) -> Flag:
    """Whether every response is 0 or 1. A weight then stands for cases that were gathered by their response."""
    return jnp.all(~fit.mask | (fit.y == 0) | (fit.y == 1))


def _point(fit: GLMFit) -> tuple[Family, PerCase, PerCase, PerCase]:
    """The family, and the linear predictor, response and weight with harmless values in rows that have none."""
    family, problem = Family.of(fit), problem_of(fit)
    return family, problem.settled(family, fit.linear_predictor), problem.data.y, positive(problem.data.weights)


def unit_deviances(fit: GLMFit) -> PerCase:
    """0 for a case that is fitted exactly, and in rows not in use."""
    family, eta, y, weights = _point(fit)
    exact = ((fit._working._slack == 0) | (fit._working._sse == 0)) & (fit.residuals == 0)
    counts = inner_rows(fit) & (on_boundary(fit) | ~exact)
    return jnp.where(counts, weights * family.deviance(eta, y, alpha_of(fit)), 0)


def variances(fit: GLMFit) -> PerCase:
    """At dispersion 1; 0 for a case at the end of its range, and in rows not in use."""
    family, eta, _, weights = _point(fit)
    return jnp.where(inner_rows(fit), family.variance(eta, alpha_of(fit)) / weights, 0)


def log_likelihood(fit: GLMFit) -> Scalar:
    """As R has it: a weight multiplies its case's term, but for the binomial's trials and the Gaussian's precision."""
    family, _, y, weights = _point(fit)
    rows, deviance = inner_rows(fit), jnp.where(fit.deviance > 0, fit.deviance, 0)
    match family.name:
        case "gaussian":
            n = positive(rows.sum()).astype(y.dtype)
            saturated = (jnp.log(weights) - jnp.log(2 * math.pi * positive(deviance) / n) - 1) / 2
            return only(deviance > 0, jnp.where(rows, saturated, 0).sum())
        case "gamma":
            shape = positive(jnp.where(rows, weights, 0).sum()) / positive(deviance)
            terms = weights * (jnp.log(shape / (2 * math.pi)) / 2 - stirling_error(shape) - jnp.log(y) - 0.5)
            return only(deviance > 0, jnp.where(rows, terms, 0).sum())
        case "binomial":
            saturated = _peak(weights * y) + _peak(weights * (1 - y)) - _peak(weights)
        case "poisson" | "negative_binomial":
            saturated = weights * (_peak(y) + gain_from_alpha(y, alpha_of(fit)))
        case _:
            return jnp.full_like(deviance, jnp.nan)
    return only(~jnp.isnan(fit.deviance), jnp.where(rows, saturated, 0).sum() - deviance / 2)


def _peak(k: Array) -> Array:
    """The log of a Poisson probability at its own mean."""
    return jnp.where(k > 0, -jnp.log(2 * math.pi * positive(k)) / 2 - stirling_error(positive(k)), 0)


def _whole(values: Array) -> tuple[Array, CaseFlags]:
    """A proportion is often stored with only a few digits."""
    rounded = jnp.round(lax.stop_gradient(values))
    return rounded, jnp.abs(values - rounded) <= 0.01 + 4 * tolerances(values).eps * rounded


def normal_scores(fit: GLMFit, uniform: PerCase) -> PerCase:
    """Each response's place in its distribution, as a normal quantile. `uniform` places a count within its jump."""
    family, eta, y, weights = _point(fit)
    mean, known = family.link.mean(eta), ~jnp.isnan(fit.fitted) & (fit.dispersion > 0)
    if family.name == "gaussian":
        return only(known, (y - mean) * sqrt(weights / positive(fit.dispersion)))
    if family.name == "gamma":
        df = 2 * weights / positive(fit.dispersion)
        return only(known, normal_score(*log_f_tails(jnp.log(y / mean), df, jnp.inf)))

    # P(count < k) is the upper tail of an F with 2k degrees of freedom on top.
    if family.name == "binomial":
        weights = jnp.where(is_binary(fit), 1, weights)
    (count, counted), (trials, tried) = _whole(weights * y), _whole(weights)
    k = jnp.stack([count, count + 1])
    if family.name == "binomial":
        chances, rest = family.link.chances(eta), trials + 1 - k
        log_f = chances.log_success - chances.log_failure + jnp.log(positive(rest) / positive(k))
        counted &= tried
    else:
        alpha = alpha_of(fit)
        rest, log_f = jnp.where(alpha > 0, weights / positive(alpha), jnp.inf), jnp.log(weights * mean / positive(k))
    above, below = log_f_tails(log_f, 2 * positive(k), 2 * positive(rest))
    never, fitted, first = -(jnp.finfo(y.dtype).max ** 0.5), inner_rows(fit), jnp.array([[True], [False]])
    none, every = jnp.where(fitted, k == 0, first), jnp.where(fitted, rest <= 0, ~first)
    shares = jnp.log(jnp.stack([1 - uniform, uniform]))
    tails = (
        jnp.where(zero, never, jnp.where(one, 0, tail))
        for tail, zero, one in ((below, none, every), (above, every, none))
    )
    return only(known & (counted | ~fitted), normal_score(*(jnp.logaddexp(*(tail + shares)) for tail in tails)))


def draw(key: Array, fit: GLMFit) -> PerCase:
    """New responses from the fitted model. A case at the end of its range keeps its own, as do rows not in use."""
    family, eta, _, weights = _point(fit)
    mean, dispersion, (first, second) = family.link.mean(eta), jnp.nan_to_num(fit.dispersion), jax.random.split(key)

    def unit_gamma(variance: Array) -> PerCase:
        shape = weights / positive(variance)
        return jnp.where(variance > 0, jax.random.gamma(first, shape, dtype=eta.dtype) / shape, 1)

    match family.name:
        case "gaussian":
            y = mean + jax.random.normal(first, eta.shape, eta.dtype) * sqrt(dispersion / weights)
        case "gamma":
            y = jnp.maximum(mean * unit_gamma(dispersion), jnp.finfo(eta.dtype).tiny ** 0.5)
        case "binomial":
            trials, whole = _whole(weights)
            y = only(whole, jax.random.binomial(first, trials, mean, dtype=eta.dtype) / trials)
        case _:
            rate = weights * mean * (unit_gamma(alpha_of(fit)) if family.name == "negative_binomial" else 1)
            y = _poisson(second, rate) / weights
    return jnp.where(inner_rows(fit), y, only(~jnp.isnan(fit.fitted), fit.y))


def _poisson(key: Array, mean: PerCase) -> PerCase:
    few, many = jax.random.split(key)
    z = jax.random.normal(many, mean.shape, mean.dtype)
    exact = jax.random.poisson(few, jnp.minimum(mean, _LARGE_MEAN), dtype=jnp.int32).astype(mean.dtype)
    return jnp.where(mean < _LARGE_MEAN, exact, jnp.round(mean + z * jnp.sqrt(mean) + (z**2 - 1) / 6))
