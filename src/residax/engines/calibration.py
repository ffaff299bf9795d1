"""Cut-offs with a stated error rate, for the user's own design."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.model import Fit
from residax.diagnostics.cutoffs import Cutoffs, magnitudes
from residax.engines import intervals
from residax.engines.mapping import Devices, launch, numbered, read_schedule
from residax.engines.resampling import draw_rows, each_model, resample, source_of
from residax.models.estimators import Needs
from residax.numerics.guards import largest, only, positive
from residax.numerics.internals import is_tracer
from residax.runtime.precision import tracing
from residax.runtime.reading.arguments import Share, read_key
from residax.runtime.reading.reports import Analysis, fit_of
from residax.runtime.running.chunks import Route
from residax.runtime.running.programs import once

_BLOCKS = 1024
_NEEDS = Needs(linear='`envelope`, or `bootstrap` with method="parametric"')


def read_rate(rate: Any, name: str, replicates: int) -> Any:
    """An error rate or level, which `replicates` simulations must be able to resolve."""
    rate = Share().read(rate, name, {}, ())
    if rate.ndim:
        raise ValueError(f"`{name}` must be one number; got shape {rate.shape}.")
    if not is_tracer(rate):
        needed = math.ceil(1 / min(float(rate), 1 - float(rate)) - 1 - 1e-6)
        if replicates < needed:
            raise ValueError(f"{name}={rate} needs at least {needed} replicates, and better ten times as many.")
    return rate


def upper_quantile(values: Array, alpha: Array) -> Array:
    """The value that a fresh draw exceeds with probability `alpha`: order statistic (1 - alpha)(B + 1)."""
    share = ((1 - alpha) * (len(values) + 1) - 1) / max(len(values) - 1, 1)
    return intervals.quantiles(values, jnp.clip(share, 0, 1).astype(values.dtype)[None])[0]


def calibrate(
    key: Array,
    fit: Fit | Analysis,
    alpha: float = 0.05,
    *,
    n_replicates: int = 9999,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Cutoffs:
    """Cut-offs for `flag` such that, if the model is right, each statistic flags any case at all with chance `alpha`.

    They come from normal errors simulated on this design, and do not depend on the response. Leverage is not random,
    so it keeps the rule 2p/n; leave it out when reading `any`. The last three options are `map_models`'s.

    >>> limits = rx.calibrate(jax.random.key(0), savings)
    >>> print(rx.flag(savings, limits).cooks_distance.any())
    False
    """
    _NEEDS(fit := fit_of(fit), "`calibrate`")
    schedule, numbers = read_schedule(chunk_size, devices, progress), numbered(n_replicates, "n_replicates")
    key, rate = read_key(key), read_rate(alpha, "alpha", n_replicates)

    def run(fit: Fit) -> Cutoffs:
        return once(_cutoffs, fit, resample(source_of(key, fit), "null", _extremes, numbers, schedule), rate)

    return each_model(run, fit, key, schedule)


def _extremes(fit: Fit) -> Cutoffs:
    return jax.tree.map(largest, magnitudes(fit))


def _cutoffs(fit: Fit, extremes: Cutoffs, alpha: Array) -> Cutoffs:
    limits = jax.tree.map(lambda values: upper_quantile(values, alpha), extremes)
    return limits.replace(leverage=only(fit.nobs > 0, 2 * fit.rank.astype(fit.y.dtype) / positive(fit.nobs)))


def jackknife_after_bootstrap(
    key: Array,
    fit: Fit | Analysis,
    alpha: float = 0.05,
    *,
    n_resamples: int = 1999,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Cutoffs:
    """A cut-off for each case and statistic, from the data themselves, with no assumption of normal errors.

    Case i's cut-off is the 1 - `alpha` quantile of the statistic's size over all cases of the case resamples that do
    not contain i, so an outlier cannot raise its own bar. `alpha` is a rate for each case, not for the whole data set.
    Memory grows as `n_resamples` n p, and the function cannot be traced.

    Reference: Martin and Roberts (2010), Journal of Nonparametric Statistics 22, 257-269. They put alpha / 2 in each
    tail of the signed statistic; a `Cutoffs` record applies to absolute values.
    """
    _NEEDS(fit := fit_of(fit), "`jackknife_after_bootstrap`")
    if tracing():
        raise TypeError("jackknife_after_bootstrap works on the host. Call it outside jit, vmap and the engines.")
    schedule, numbers = read_schedule(chunk_size, devices, progress), numbered(n_resamples, "n_resamples")
    key, rate = read_key(key), float(read_rate(alpha, "alpha", n_resamples))

    def run(fit: Fit) -> Cutoffs:
        source = source_of(key, fit)
        sizes = resample(source, "case", magnitudes, numbers, schedule)
        absent = np.tile(np.asarray(fit.mask), (len(numbers), 1))
        rows = launch([Route(functools.partial(once, draw_rows))], source, numbers, schedule._replace(progress=False))
        np.put_along_axis(absent, np.asarray(rows), False, axis=1)
        return jax.tree.map(lambda values: _pooled_quantiles(np.asarray(values), absent, rate), sizes)

    return each_model(run, fit, key, schedule)


def _pooled_quantiles(values: np.ndarray, absent: np.ndarray, alpha: float) -> np.ndarray:
    """For each case, the value that a share `alpha` exceed, among those of the resamples from which it is absent.

    All values are sorted once. Counting by blocks finds each case's block, and only that block is searched.
    """
    flat, resamples = values.ravel(), len(values)
    descending = np.argsort(-flat)[: np.count_nonzero(~np.isnan(flat))]
    blocks = np.array_split(descending, _BLOCKS)
    owners = [block // (len(flat) // resamples) for block in blocks]
    counts = np.array([np.bincount(owner, minlength=resamples) for owner in owners], float) @ absent
    through = counts.cumsum(axis=0)
    limits = np.full(absent.shape[1], np.nan, values.dtype)
    for case in np.flatnonzero(through[-1]):
        above = math.floor(alpha * through[-1, case])
        k = np.searchsorted(through[:, case], above, side="right")
        limits[case] = flat[blocks[k][absent[owners[k], case]][int(above - through[k, case] + counts[k, case])]]
    return limits
