"""Remedies that change the scale of the response, or the weights."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from residax.core.cases import scalable, variance
from residax.core.extension import auxiliary_span, centred_fitted
from residax.core.model import Fit, root_weights, used, weighted
from residax.core.records import Record
from residax.core.shapes import AnyArray, AnyPerCase, AnyScalar, Scalar
from residax.diagnostics.variance import NEEDS_LINEAR
from residax.models.estimators import Needs
from residax.numerics.control import bisect
from residax.numerics.distributions import chi2_isf
from residax.numerics.guards import nonzero, only, positive, sqrt, sum_squares, tolerances
from residax.numerics.ordering import group_numbers, group_sums
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Numbers, Share, one_of
from residax.runtime.reading.groups import Labels

_MEAN_LOG_CHI2 = -1.2703628454614782  # of a squared standard normal


class BoxCox(Record):
    """The Box-Cox profile likelihood.

    Attributes:
        power: the best power within the range of `powers`.
        lower, upper: its likelihood-ratio interval; infinite on a side where it runs past that range.
        powers, log_likelihood: the profile. At power 1 it equals `goodness_of_fit`'s, if there is a constant.
    """

    power: AnyArray
    lower: AnyArray
    upper: AnyArray
    powers: AnyArray
    log_likelihood: AnyArray


@kernel(Needs(linear="`link_test`"), powers=Numbers("m"), level=Share())
def boxcox(fit: Fit, powers: Float[AnyArray, " m"] | None = None, level: AnyScalar | float = 0.95) -> BoxCox:
    """The power for which (y^power - 1) / power best suits the model; 0 means the logarithm.

    The profile is evaluated at `powers`, by default -3 to 3 in steps of 0.1, and the estimate and its limits are then
    solved for between them. NaN if a response in use is not positive, in a perfect fit, and with fewer than rank + 2
    cases. R: `MASS::boxcox`, for a model with a constant and no weights.

    >>> print(rx.boxcox(savings).power.round(2))
    0.96
    """
    powers = jnp.linspace(-3, 3, 61, dtype=fit.y.dtype) if powers is None else jnp.sort(powers)
    defined = jnp.all((fit.y > 0) | ~fit.mask) & (fit._sse > 0) & (fit.df_resid > 1)
    profile = _profile(fit, defined)
    values = lax.map(profile, powers)

    best = jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf))
    near = powers[jnp.maximum(best - 1, 0)], powers[jnp.minimum(best + 1, len(powers) - 1)]
    power = _root(jax.grad(profile), *near)
    # A maximum at the end of the range is no root of the slope, and does not move with the data.
    margin = jnp.minimum(power - near[0], near[1] - power)
    power = jnp.where(margin > tolerances(power).eps ** 0.5 * (near[1] - near[0]), power, powers[best])
    height = profile(power) - chi2_isf(1 - jnp.asarray(level), 1) / 2

    def limit(side: Array) -> Scalar:
        outside = (values < height) & (side * (powers - power) > 0)
        beyond = powers[jnp.argmin(jnp.where(outside, side * powers, jnp.inf))]
        return jnp.where(outside.any(), _root(lambda x: profile(x) - height, power, beyond), side * jnp.inf)

    lower, upper = jax.vmap(limit)(jnp.array([-1, 1], power.dtype))
    return BoxCox(only(defined, power), only(defined, lower), only(defined, upper), powers, only(defined, values))


def _profile(fit: Fit, defined: Array) -> Callable[[Scalar], Scalar]:
    n, log_y = positive(fit.nobs).astype(fit.y.dtype), jnp.log(jnp.where(fit.mask & defined, fit.y, 1))
    log_mean = log_y.sum() / n
    relative = used(fit, log_y - log_mean)  # powers of y over its geometric mean neither overflow nor cancel
    constant = jnp.log(jnp.where(fit.mask, fit.weights, 1)).sum() / 2 - n * (log_mean + (math.log(2 * math.pi) + 1) / 2)

    def profile(power: Scalar) -> Scalar:
        z = _power(relative, power) - _power(jnp.where(fit.has_intercept, 0, -log_mean), power)
        sse = sum_squares(fit._span.regress(weighted(fit, z), refine=False).residuals)
        return constant - n / 2 * jnp.log(jnp.where(sse > 0, sse / n, jnp.finfo(n.dtype).tiny))

    return profile


def _power(log_y: Array, power: Scalar) -> Array:
    """(y^power - 1) / power, smooth through 0."""
    x = power * log_y
    small = jnp.abs(x) < tolerances(x).eps ** 0.25
    return log_y * jnp.where(small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4)), jnp.expm1(x) / jnp.where(small, 1, x))


def _root(function: Callable[[Scalar], Scalar], high: Scalar, low: Scalar) -> Scalar:
    """Where `function` falls through zero between `high` and `low`, or the end that is nearest to doing so."""

    def solve(function: Callable[[Scalar], Scalar], _: Scalar) -> Scalar:
        return bisect(jnp.finfo(high.dtype).nmant * 3 // 4, lambda x: function(x) > 0, jnp.stack([high, low]))

    return lax.custom_root(function, high, solve, lambda slope, y: y / nonzero(slope(jnp.ones_like(y))))


@kernel(y=Numbers("n"), kind=one_of("sqrt", "freeman_tukey", "log", "inverse", "arcsine"))
def stabilize(y: AnyPerCase, kind: str) -> AnyPerCase:
    """A variance-stabilising transformation of `y`. It is NaN outside its domain, which `fit` reports as missing rows.

    Args:
        kind: "sqrt" for a variance proportional to the mean; "freeman_tukey", sqrt(y) + sqrt(y + 1), for small counts;
            "log" for a variance proportional to the mean's square; "inverse" to its fourth power;
            "arcsine", arcsin(sqrt(y)), for proportions.

    >>> rx.stabilize([4, 0, -1], "sqrt")
    array([ 2.,  0., nan])
    """
    match kind:
        case "sqrt":
            return only(y >= 0, sqrt(y))
        case "freeman_tukey":
            return only(y >= 0, sqrt(y) + sqrt(y + 1))
        case "log":
            return only(y > 0, jnp.log(positive(y)))
        case "inverse":
            return only(jnp.abs(y) > 0, 1 / jnp.where(jnp.abs(y) > 0, y, 1))
        case _:
            return only((y >= 0) & (y <= 1), jnp.arctan2(sqrt(y), jnp.where(y > 0, sqrt(1 - y), 1)))


@kernel(NEEDS_LINEAR, z=Numbers("n k", vector=True), groups=Labels("n"))
def empirical_weights(
    fit: Fit, z: Float[AnyArray, "n k"] | None = None, *, groups: AnyArray | None = None
) -> AnyPerCase:
    """(n) weights for a refit: one over each case's estimated variance. They include the fit's own weights.

    Args:
        z: (n) or (n, k), by default the fitted values. The variance is exp(lambda'z), with lambda from regressing
            log e^2 on z and a constant (Harvey, 1976). NaN in a perfect fit, or if `z` is not finite.
        groups: labels of replicates, in place of `z`. The variance is that of the responses within each group.
            NaN for a group with one case or no variation, whose rows a refit would report as missing.
    """
    if groups is not None and z is not None:
        raise ValueError("Pass `z` for a model of the variance, or `groups` for replicates, but not both.")
    weights = used(fit, fit.weights)
    if groups is not None:
        groups, y = group_numbers(groups), used(fit, fit.y)
        deviations = root_weights(fit) * (y - group_sums(weights * y, groups) / positive(group_sums(weights, groups)))
        squares, df = group_sums(deviations**2, groups), group_sums(fit.mask * 1, groups) - 1
        varies = squares > tolerances(y).noise ** 2 * group_sums(weights * y**2, groups)
        return only(fit.mask & (df > 0) & varies, weights * df / positive(squares))

    z = centred_fitted(fit)[:, None] if z is None else z
    # A residual of zero, as at leverage 1, says nothing about the variance, and its logarithm would decide the fit.
    squares = fit._pearson**2 / variance(fit)
    informative = scalable(fit) & (squares > tolerances(squares).eps)
    span, _ = auxiliary_span(fit.replace(mask=informative), z)
    coef = span.inverse @ (span.basis @ jnp.where(informative, jnp.log(positive(squares)) - _MEAN_LOG_CHI2, 0))
    finite = jnp.isfinite(used(fit, z)).all()
    log_variance = used(fit, coef[0] + jnp.where(finite, used(fit, z), 0) @ coef[1:])
    return only(fit.mask & finite & informative.any(), weights * jnp.exp(-log_variance) / variance(fit))
