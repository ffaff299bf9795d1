"""A simultaneous band for the normal quantile plot."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import PyTree

from residax.core.cases import predictable
from residax.core.deletion import downdate
from residax.core.generalized import AnyFit, GLMFit
from residax.core.model import Fit, used
from residax.core.records import Record
from residax.core.shapes import AnyArray
from residax.diagnostics.cases import studentized_residuals
from residax.diagnostics.normality import QQ, against_normal, normal_quantiles
from residax.engines import intervals
from residax.engines.calibration import read_rate, upper_quantile
from residax.engines.mapping import Devices, launch, numbered, read_schedule
from residax.engines.resampling import each_model, resample, source_of
from residax.models.estimators import Needs, is_linear
from residax.numerics.guards import count, largest, only, positive, sqrt, sum_squares
from residax.numerics.ordering import sort
from residax.runtime.arrays import Kind
from residax.runtime.kernel import deliver
from residax.runtime.placing import default_device
from residax.runtime.precision import arithmetic, tracing
from residax.runtime.reading.arguments import Share, read_key
from residax.runtime.reading.reports import Analysis, fit_of
from residax.runtime.running.chunks import Route, Schedule
from residax.runtime.running.programs import once

_SMALL = 256  # rows
_LARGE = 2000  # cases
_CASES_PER_COLUMN = 50
_GRID = 1000
_OVERSHOOT = 0.5826  # how far a random walk strays between observations, in SDs of a step: -zeta(1/2) / sqrt(2 pi)


class Envelope(Record):
    """`lower` and `upper`, (n) each: limits for the sorted studentized residuals of `qq`; NaN after the last."""

    lower: AnyArray
    upper: AnyArray


def envelope(
    key: Array,
    fit: AnyFit | Analysis,
    level: float = 0.95,
    *,
    n_replicates: int = 4999,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Envelope:
    """A band that holds all the sorted studentized residuals at once with chance `level`, if the model is right.

    It comes from normal errors simulated on this design. With over 2,000 cases and 50 for each column, the design
    hardly matters, and 1,000 order statistics are simulated directly, so the time no longer grows with n.
    For a GLM, responses are drawn from the fitted model and each set is refitted, so the quasi families raise.
    The last three options are `map_models`'s.

    >>> band, points = rx.envelope(jax.random.key(0), savings), rx.qq(savings)
    >>> print(np.all((band.lower < points.sample) & (points.sample < band.upper)))
    True
    """
    schedule, numbers = read_schedule(chunk_size, devices, progress), numbered(n_replicates, "n_replicates")
    key, share = read_key(key), read_rate(level, "level", n_replicates)

    Needs(distribution="`qq` and `outlier_test`")(fit := fit_of(fit), "`envelope`")

    def run(fit: AnyFit) -> Envelope:
        if not is_linear(fit, "`envelope`"):
            draws = resample(source_of(key, fit), "parametric", _studentized, numbers, schedule)
            return once(_band, once(_in_order, fit, draws), share)
        n = 0 if tracing() else int(np.count_nonzero(predictable(fit)))
        if n <= _LARGE or n < _CASES_PER_COLUMN * int(fit.rank):
            return once(_band, resample(source_of(key, fit), "null", _sorted, numbers, schedule), share)
        return _of_order_statistics((key, _grid(n), once(_centring, fit)), fit.y, share, numbers, schedule)

    return each_model(run, fit, key, schedule)


def _of_order_statistics(shared: PyTree, like: Any, level: Any, numbers: np.ndarray, schedule: Schedule) -> Envelope:
    draws = launch([Route(functools.partial(once, _order_statistics))], shared, numbers, schedule)
    return once(_fill, once(_band, draws, level), shared[1], like)


def normal_plot(residuals: Any, level: float, fit: Fit | None) -> tuple[QQ, Envelope]:
    """The points and band for the studentized residuals of `fit`, or without one for independent normal values."""
    replicates, here = max(1999, round(20 / (1 - float(Share().read(level, "level", {}, ()))))), [default_device()]
    with arithmetic(residuals.dtype):
        if len(residuals) <= _SMALL:  # an engine's programs would take longer to compile than all the rest of a plot
            noise = np.random.default_rng(0).standard_normal((replicates, len(residuals))).astype(residuals.dtype)
            both = once(_small_plot, residuals, noise, np.asarray(level, noise.dtype), fit, brief=True)
            return deliver(both, Kind())
        key, n = jax.random.key(0), int(np.count_nonzero(~np.isnan(residuals)))
        points = deliver(once(against_normal, residuals, brief=True), Kind())
        if fit is not None and not (fit._span.absorbed and n > _LARGE):  # a panel's band would take n for each draw
            return points, envelope(key, fit, level, n_replicates=replicates, devices=here, progress=False)
        ranks = _grid(n) if n > _LARGE else np.arange(1, max(n, 2) + 1, dtype=np.int32)
        numbers, schedule = numbered(replicates, "n_replicates"), read_schedule(None, here, False)
        band = _of_order_statistics((key, ranks, None), residuals, np.asarray(level), numbers, schedule)
        return points, deliver(band, Kind())


def _small_plot(residuals: Array, noise: Array, level: Array, fit: Fit | None) -> tuple[QQ, Envelope]:
    if fit is not None:
        noise = jax.vmap(functools.partial(_as_studentized, fit))(noise)
    return against_normal(residuals), _band(jax.vmap(sort)(only(~jnp.isnan(residuals), noise)), level)


def _as_studentized(fit: Fit, errors: Array) -> Array:
    """Normal errors have no gross case, so the textbook deletion serves, and compiles sooner than a refit."""
    e = fit._span.regress(used(fit, errors), refine=False).residuals
    sse = sum_squares(e)
    deleted = downdate(1 - fit._slack, e, sse).deleted_sse
    return studentized_residuals(fit.replace(_pearson=e, _sse=sse, _deleted_sse=deleted))


def _sorted(fit: Fit) -> Array:
    return sort(studentized_residuals(fit))


def _studentized(fit: GLMFit) -> Array:
    """A resample may separate cases that the data do not. Their residuals tend to 0."""
    return jnp.where(jnp.isinf(fit.linear_predictor), 0, studentized_residuals(fit))


def _in_order(fit: GLMFit, draws: Array) -> Array:
    """The residuals of the cases that have one in `fit`, sorted. A resample that lacks one is left out."""
    cases = ~jnp.isnan(studentized_residuals(fit))
    whole = jnp.all(~cases | ~jnp.isnan(draws), axis=1, keepdims=True)
    return jax.vmap(sort)(only(cases & whole, draws))


def _band(draws: Array, level: Array) -> Envelope:
    """Stretch a pointwise band, whose sides follow each point's skewness, until `level` of the curves are inside."""
    low, middle, high = intervals.quantiles(draws, jnp.array([0.01, 0.5, 0.99], draws.dtype))
    reach = jnp.abs(draws - middle) / positive(jnp.where(draws > middle, high - middle, middle - low))
    stretch = upper_quantile(jax.vmap(largest)(reach), 1 - level)
    return Envelope(middle - stretch * (middle - low), middle + stretch * (high - middle))


def _grid(n: int) -> np.ndarray:
    """Ranks from 1 to n: every one near the ends, and evenly spaced in log odds between."""
    steps = np.arange(_GRID)
    shares = 1 / (1 + np.exp(np.log(n / 50) * np.linspace(1, -1, _GRID)))
    shares = (shares - shares[0]) / (shares[-1] - shares[0])
    return (1 + steps + np.round(shares * (n - _GRID))).astype(np.int32)


def _centring(fit: Fit) -> Array:
    """The share of the errors' mean that the fit takes out of the residuals: all of it, with an intercept."""
    rows = predictable(fit).astype(fit.y.dtype)
    return 1 - sqrt(sum_squares(fit._span.regress(rows).residuals) / count(predictable(fit)))


def _order_statistics(shared: tuple[Array, Array, Array | None], number: Array) -> Array:
    """The normal order statistics of the given ranks, centred and scaled as residuals are if `centring` is given."""
    key, ranks, centring = shared
    dtype = jnp.result_type(float) if centring is None else centring.dtype
    n, gaps = ranks[-1].astype(dtype), jnp.diff(ranks, prepend=0, append=ranks[-1] + 1).astype(dtype)
    # Uniform order statistics are partial sums of gammas: exactly exponential for a gap of 1, else Wilson-Hilferty's.
    z = jax.random.normal(jax.random.fold_in(key, number), gaps.shape, gaps.dtype)
    cube = jnp.maximum(1 - 1 / (9 * gaps) + z / (3 * jnp.sqrt(gaps)), 0.01) ** 3
    spacings = jnp.where(gaps == 1, -jax.scipy.special.log_ndtr(z), gaps * cube)
    below, above = jnp.cumsum(spacings)[:-1], jax.lax.cumsum(spacings, reverse=True)[1:]
    x = jnp.sign(above - below) * ndtri(jnp.minimum(below, above) / spacings.sum())
    if centring is None:
        return x

    expected, weights = normal_quantiles(ranks.astype(n.dtype), n, 0.375), (gaps[1:] + gaps[:-1]) / (2 * n)
    return (x - centring * (weights @ (x - expected))) / jnp.sqrt(1 + weights @ (x**2 - expected**2))


def _fill(band: Envelope, ranks: Array, like: Array) -> Envelope:
    """Interpolate to every rank, widened for the points between those that were simulated."""
    n, grid = ranks[-1].astype(like.dtype), ranks.astype(like.dtype)
    every = jnp.arange(1, len(like) + 1, dtype=like.dtype)
    z, wanted = normal_quantiles(grid, n, 0.375), normal_quantiles(every, n, 0.375)
    margin = _OVERSHOOT * (jnp.sqrt(jnp.asarray(jnp.gradient(grid))) - 1) / (n * jax.scipy.stats.norm.pdf(z))
    sides = band.lower - margin, band.upper + margin
    return Envelope(*(only(every <= n, jnp.interp(wanted, z, side)) for side in sides))
