"""A simultaneous band for the normal quantile plot."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from residax.core.model import Fit
from residax.core.records import Record
from residax.diagnostics.cases import predictable, studentized_residuals
from residax.diagnostics.normality import normal_quantiles
from residax.engines import intervals
from residax.engines.calibration import read_rate, upper_quantile
from residax.engines.mapping import Devices, launch, numbered, read_schedule
from residax.engines.resampling import each_model, resample, source_of
from residax.numerics.guards import count, largest, positive, sqrt, sum_squares
from residax.numerics.ordering import sort
from residax.runtime.arguments import read_key
from residax.runtime.chunks import Route
from residax.runtime.precision import tracing
from residax.runtime.programs import once

_LARGE = 2000  # cases
_CASES_PER_COLUMN = 50
_GRID = 1000
_OVERSHOOT = 0.5826  # how far a random walk strays between observations, in SDs of a step (Siegmund, 1985)


class Envelope(Record):
    """`lower` and `upper`, (n) each: limits for the sorted studentized residuals of `qq`; NaN after the last."""

    lower: Array
    upper: Array


def envelope(
    key: Array,
    fit: Fit,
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
    The last three options are `map_models`'s.

    >>> band, points = rx.envelope(jax.random.key(0), savings), rx.qq(savings)
    >>> print(np.all((band.lower < points.sample) & (points.sample < band.upper)))
    True
    """
    schedule, numbers = read_schedule(chunk_size, devices, progress), numbered(n_replicates, "n_replicates")
    key, share = read_key(key), read_rate(level, "level", n_replicates)

    def run(fit: Fit) -> Envelope:
        n = 0 if tracing() else int(np.count_nonzero(predictable(fit)))
        if n <= _LARGE or n < _CASES_PER_COLUMN * int(fit.rank):
            return once(_band, resample(source_of(key, fit), "null", _sorted, numbers, schedule), share)
        ranks = _grid(n)
        draws = launch(
            [Route(functools.partial(once, _order_statistics))], (key, ranks, once(_centring, fit)), numbers, schedule
        )
        return once(_fill, once(_band, draws, share), ranks, fit.y)

    return each_model(run, fit, key, schedule)


def _sorted(fit: Fit) -> Array:
    return sort(studentized_residuals(fit))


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
    return 1 - sqrt(1 - sum_squares(fit._span.basis @ rows) / count(predictable(fit)))


def _order_statistics(shared: tuple[Array, Array, Array], number: Array) -> Array:
    """The normal order statistics of the given ranks, centred and scaled as residuals are."""
    key, ranks, centring = shared
    n, gaps = ranks[-1].astype(centring.dtype), jnp.diff(ranks, prepend=0, append=ranks[-1] + 1).astype(centring.dtype)
    # Uniform order statistics are partial sums of gammas: exactly exponential for a gap of 1, else Wilson-Hilferty's.
    z = jax.random.normal(jax.random.fold_in(key, number), gaps.shape, gaps.dtype)
    cube = jnp.maximum(1 - 1 / (9 * gaps) + z / (3 * jnp.sqrt(gaps)), 0.01) ** 3
    spacings = jnp.where(gaps == 1, -jax.scipy.special.log_ndtr(z), gaps * cube)
    below, above = jnp.cumsum(spacings)[:-1], jax.lax.cumsum(spacings, reverse=True)[1:]
    x = jnp.sign(above - below) * ndtri(jnp.minimum(below, above) / spacings.sum())

    expected, weights = normal_quantiles(ranks.astype(n.dtype), n, 0.375), (gaps[1:] + gaps[:-1]) / (2 * n)
    return (x - centring * (weights @ (x - expected))) / jnp.sqrt(1 + weights @ (x**2 - expected**2))


def _fill(band: Envelope, ranks: Array, like: Array) -> Envelope:
    """Interpolate to every rank, widened for the points between those that were simulated."""
    n, every, grid = (
        ranks[-1].astype(like.dtype),
        jnp.arange(1, len(like) + 1, dtype=like.dtype),
        ranks.astype(like.dtype),
    )
    z, wanted = normal_quantiles(grid, n, 0.375), normal_quantiles(every, n, 0.375)
    margin = _OVERSHOOT * (jnp.sqrt(jnp.asarray(jnp.gradient(grid))) - 1) / (n * jax.scipy.stats.norm.pdf(z))
    sides = band.lower - margin, band.upper + margin
    return Envelope(*(jnp.where(every <= n, jnp.interp(wanted, z, side), jnp.nan) for side in sides))
