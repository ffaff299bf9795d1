"""What a generalized linear model needs of its own."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from residax.core.extension import centred_fitted
from residax.core.generalized import GLMFit, working
from residax.core.model import used
from residax.core.records import Record
from residax.core.shapes import AnyArray, AnyPerCase, PerCase
from residax.diagnostics.deviance import test_of_square
from residax.inference.hypothesis import HypothesisTest, result
from residax.models import responses
from residax.models.estimators import Needs, estimator_of
from residax.models.families import Family
from residax.numerics.guards import count, inverse_sqrt, only, positive, sqrt
from residax.numerics.ordering import sort
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Key, Numbers, as_key, integer

OVERDISPERSIBLE = ("binomial", "poisson")


@kernel(Needs(family="`pearson_residuals`"))
def deviance_residuals(fit: GLMFit) -> AnyPerCase:
    """d, the signed root of each case's share of the deviance. R: `residuals(type = "deviance")`."""
    return only(~jnp.isnan(fit.fitted), estimator_of(fit).deviance_residuals(fit))


@kernel(Needs(family="`studentized_residuals`", distribution="`deviance_residuals`"), key=Key())
def quantile_residuals(key: AnyArray, fit: GLMFit) -> AnyPerCase:
    """Residuals that are standard normal if the model is right, even for a 0/1 response or small counts.

    Each is the normal quantile of the response's place in its fitted distribution. A count takes a random place within
    its jump, drawn with `key`. The result is NaN where a count, which is `y` times its weight, is not a whole number.
    The weights of a 0/1 response are not trials, and are ignored. The quasi families have no distribution, and raise.

    Reference: Dunn and Smyth (1996), Journal of Computational and Graphical Statistics 5.
    """
    # The same 23 bits in either dtype, strictly between 0 and 1, and handed to the rows in use in order.
    draws = (jax.random.bits(as_key(key), fit.y.shape, "uint32") >> 9).astype(fit.y.dtype)
    return responses.normal_scores(fit, (draws[jnp.maximum(jnp.cumsum(fit.mask) - 1, 0)] + 0.5) / 2**23)


@kernel(Needs(family="`breusch_pagan`"))
def dispersion_test(fit: GLMFit) -> HypothesisTest:
    """The one-sided score test that counts or proportions vary more than a Poisson or binomial model allows.

    For counts the statistic is sum((y - mu)^2 - y + h mu) / sqrt(2 sum(mu^2)), which is standard normal. For
    proportions it is the same test against the beta-binomial. It is NaN with no residual df, and for a 0/1
    response, which cannot be overdispersed: its weights count like cases, as in a frequency table or a survey, and are
    not trials. Other families estimate their spread, and raise.

    Reference: Dean and Lawless (1989) and Dean (1992), Journal of the American Statistical Association 84 and 87.
    """
    if Family.of(fit).kind not in OVERDISPERSIBLE:
        raise TypeError(
            f'A "{fit.family}" model estimates its spread, so `dispersion_test` has nothing to test. '
            "Use `quantile_residuals` to check its distribution, or test the Poisson fit."
        )
    return overdispersion(fit, ~responses.is_binary(fit))


def overdispersion(fit: GLMFit, are_trials: Array | bool) -> HypothesisTest:
    """The same, for a caller who knows whether a binomial fit's weights are trials."""
    kind, last = Family.of(fit).kind, working(fit)
    w, y, mean = (used(last, values) for values in (fit.weights, fit.y, fit.fitted))
    if kind == "poisson":
        terms, variance = (w * (y - mean)) ** 2 - w * y + last._leverage * w * mean, 2 * (w * mean) ** 2
    else:
        several, unit = (w > 1) & are_trials, positive(w * responses.variances(fit))
        terms = (
            used(last, estimator_of(fit).pearson_residuals(fit)) ** 2 * w
            - w * (y * (1 - mean) ** 2 + (1 - y) * mean**2) / unit
            + last._leverage * (w - 1)
        )
        terms, variance = jnp.where(several, terms, 0), jnp.where(several, 2 * w * (w - 1), 0)
    z = terms.sum() * inverse_sqrt(variance.sum())
    return result(only((variance.sum() > 0) & (last.df_resid > 0), z), fit.nobs, log_ndtr(-z))


@kernel(Needs(family="`tukey_test`"))
def link_test(fit: GLMFit) -> HypothesisTest:
    """The drop in deviance on adding the square of the linear predictor, which a wrong link or a missing term causes.

    The test is chi-square, or F if the dispersion is estimated. It is NaN if the square adds nothing, as in a one-way
    layout.

    >>> counts = rx.glm(rx.add_intercept(np.arange(8)), [1, 9, 17, 22, 31, 38, 44, 53], "poisson")
    >>> print(rx.link_test(counts).pvalue.round(4))
    0.0028
    """
    return test_of_square(fit, centred_predictor(fit))


def centred_predictor(fit: GLMFit) -> PerCase:
    last = working(fit)
    shifted = used(last, fit.offset).any()  # centring then changes the model
    return used(last, jnp.where(shifted, fit.linear_predictor, centred_fitted(last)))


class BinnedResiduals(Record):
    """For each bin, in order. An empty bin has a `count` of 0, and NaN elsewhere.

    Attributes:
        x, residual: the weighted means of `u`, and of the response less its fitted value.
        stderr: the standard error of that mean residual if the model is right. It ignores that the model was fitted
            to these data, so it is a little too large.
        count: the number of cases.
    """

    x: AnyArray
    residual: AnyArray
    stderr: AnyArray
    count: AnyArray


@kernel(Needs(family="`marginal_model`"), u=Numbers("n"), bins=integer(1))
def binned_residuals(fit: GLMFit, u: AnyPerCase | None = None, *, bins: int | None = None) -> BinnedResiduals:
    """Mean residuals in bins of `u`, by default the fitted values. They show a trend that 0/1 residuals hide.

    There are `bins` of about equal size, by default the root of the number of cases. Equal values share a bin, and
    rows where `u` is not finite are left out. R: `arm::binnedplot`.
    """
    last, size = working(fit), bins or math.isqrt(len(fit.y))
    if u is None:  # summed row by row, so that rounding splits no tie
        eta = jnp.sum(used(last, jnp.where(fit._columns, fit.X, 0)) * (last._span.inverse @ last._effects), axis=1)
        eta = jnp.where(last.mask, eta + fit.offset, fit.linear_predictor)
        u, along = fit.fitted, -eta if fit.link == "inverse" else eta
    else:
        along = u
    rows = ~jnp.isnan(fit.fitted) & jnp.isfinite(u)
    n, along = count(rows), jax.lax.stop_gradient(only(rows, along))
    wanted = bins or jnp.floor(jnp.sqrt(n.astype(u.dtype) + 0.5))
    middle = sum(jnp.searchsorted(sort(along), along, side) for side in ("left", "right"))
    place = jnp.floor((jnp.asarray(middle, u.dtype) * wanted + 0.5) / positive(2 * n))
    place = jnp.where(rows, place, size).astype(jnp.int32)

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(jnp.where(rows, values, 0), place, size)

    w, number = jnp.where(rows, fit.weights, 0), total(rows.astype(jnp.int32))
    x, residual = (total(w * jnp.where(rows, values, 0)) / positive(total(w)) for values in (u, fit.residuals))
    stderr = sqrt(total(w**2 * responses.variances(fit)) * jnp.nan_to_num(fit.dispersion)) / positive(total(w))
    filled = number > 0
    stderr = only(filled & (fit.dispersion >= 0), stderr)
    return BinnedResiduals(only(filled, x), only(filled, residual), stderr, number)
