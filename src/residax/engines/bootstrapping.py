"""The bootstrap of any statistic of a fit.

Reference: Davison and Hinkley (1997), Bootstrap Methods and their Application.
"""

import functools
import warnings
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from residax.core.generalized import AnyFit, absorbed_factors
from residax.core.records import Record
from residax.core.shapes import AnyArray
from residax.core.status import Status
from residax.engines import intervals
from residax.engines.clustering import Grouping, lengthened, room_for
from residax.engines.mapping import Devices, numbered, read_schedule
from residax.engines.resampling import each_model, in_groups, jackknife, resample, source_of
from residax.engines.routes import Statistic, read_function
from residax.inference.coefficients import coefficient_table
from residax.models.estimators import Needs, estimator_of
from residax.runtime.arrays import Kind, accept, to_numpy
from residax.runtime.kernel import deliver
from residax.runtime.precision import arithmetic, tracing, working_dtype
from residax.runtime.reading.arguments import Share, choose, read_key
from residax.runtime.reading.calls import read_call
from residax.runtime.reading.groups import Clustering
from residax.runtime.reading.reports import Analysis, fit_of, groups_of
from residax.runtime.running import processes
from residax.runtime.running.programs import Bound, once, once_afresh

_JACKKNIFE_FITS = 1000  # with more cases, rows are deleted in groups, so that the cost grows as n and not n^2
_ADDS_ERRORS = Needs(linear='"case" or "parametric"')
_NEEDS = {"case": Needs(), "residual": _ADDS_ERRORS, "wild": _ADDS_ERRORS, "parametric": Needs(distribution='"case"')}


class Bootstrap(Record):
    """A bootstrap distribution. Fields marked * are pytrees like the statistic.

    A resample that loses rank is kept, with NaN in `coef` and `stderr` for every column that it cannot estimate. Each
    entry's summaries are over the replicates in which it is not NaN, and `n_valid` counts those.

    Attributes:
        estimate: * the statistic of the original fit.
        replicates: * with a first axis of resamples.
        status: each resample's `Status`.
        standard_error, bias, n_valid: *
        acceleration: * BCa's constant, from the jackknife.
        n_rank_lost: the number of resamples with a lower rank than the original fit.
    """

    estimate: PyTree
    replicates: PyTree
    status: AnyArray
    standard_error: PyTree
    bias: PyTree
    n_valid: PyTree
    acceleration: PyTree
    n_rank_lost: AnyArray

    def interval(self, level: float = 0.95, method: str = "bca") -> tuple[Any, Any]:
        """`(lower, upper)`, each like the statistic. `method` is "bca", "percentile" or "basic".

        BCa limits are NaN where every replicate is on the same side of the estimate.
        """
        method = choose(method, "method", ("bca", "percentile", "basic"))
        share = Share().read(level, "level", {}, ())
        parts = jax.tree.map(lambda a: accept(a, "result"), (self.estimate, self.replicates, self.acceleration))
        with arithmetic(working_dtype(jax.tree.leaves(parts[2]))):
            both = intervals.where_they_lie(Bound(_limits, (method, self.status.ndim - 1)), parts, share)
            return deliver(both, Kind.of([self.status]))


def _limits(parts: tuple[Any, Any, Any], level: Array, method: str, batch_axes: int) -> tuple[Any, Any]:
    def limits(estimate: Array, replicates: Array, skew: Array) -> Array:
        replicates = intervals.library_of(replicates).moveaxis(replicates, batch_axes, 0)
        return intervals.limits(estimate.astype(skew.dtype), replicates.astype(skew.dtype), skew, level, method)

    both = jax.tree.map(limits, *parts)
    return jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)


def bootstrap(
    key: Array,
    fit: AnyFit | Analysis,
    statistic: Statistic,
    *,
    n_resamples: int = 9999,
    method: str = "case",
    multiplier: str = "rademacher",
    groups: Any = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Bootstrap:
    """`statistic` of resamples of `fit`, each an ordinary `Fit`. The last three options are `map_models`'s.

    Weights travel with their rows, and rows not in use are never drawn. It warns if resamples lose rank, and
    if a case of leverage 1 would make intervals too narrow.
    BCa's jackknife masks one row at a time, or with more rows one of 1,000 groups, so a statistic that reads `fit.X` or
    `fit.y` itself should honour `fit.mask`.

    Args:
        method: "case" draws rows. The others keep the design and add errors to the fitted values: "residual" draws them
            from the centred e / sqrt(1 - h), "wild" multiplies each case's own by a random sign, and "parametric"
            draws them from the normal distribution. "case" and "wild" allow for unequal variances.
            A GLM takes "case", or "parametric", which draws each response from its fitted distribution.
        multiplier: for "wild": "rademacher", or "mammen", which also keeps the skewness.
        groups: (n) labels of clusters, as in `robust_covariance`; they cannot be traced. "case" then draws whole
            groups, "wild" gives the cases of a group one multiplier, and the jackknife leaves out groups. A resample
            of unequal groups may be longer than the data, so with "case" the statistic gets fits that end in rows not
            in use. Only with groups of equal size do the labels still describe such a resample.
            A coefficient that rests on one group gets a warning. A report's own groups are the default.

    >>> result = rx.bootstrap(jax.random.key(0), savings, lambda fit: fit.coef[1])
    >>> np.round(result.interval(), 1)
    array([-0.8, -0.2])
    """
    schedule, numbers = read_schedule(chunk_size, devices, progress), numbered(n_resamples, "n_resamples")
    method = choose(method, "method", tuple(_NEEDS))
    multiplier = choose(multiplier, "multiplier", ("rademacher", "mammen") if method == "wild" else ("rademacher",))
    if method in ("case", "wild"):
        groups = groups_of(fit, groups, "`bootstrap`")
    _NEEDS[method](fit := fit_of(fit), f"`bootstrap` with method={method!r}")
    key, statistic = read_key(key), read_function(statistic, "statistic")
    observed = functools.partial(_with_status, statistic)
    codes = None if groups is None else _read_groups(fit, groups, method)
    processes.require_same(schedule.devices, "groups", codes)

    def run(fit: AnyFit) -> Bootstrap:
        if codes is None:
            source, units, possible = source_of(key, fit), fit.nobs, len(fit.y)
        else:
            fit, labels = once(Bound(lengthened, (room_for(codes),)), fit, codes) if method == "case" else (fit, codes)
            possible = int(codes.max()) + 1
            source = in_groups(source_of(key, fit), labels, possible)
            units = cast(Grouping, source.groups).number
        replicates = resample(source, multiplier if method == "wild" else method, observed, numbers, schedule)
        most = possible if tracing() else max(int(units), 1)
        deleted = jackknife(source, observed, min(most, _JACKKNIFE_FITS), schedule._replace(progress=False))
        estimate = once_afresh(lambda fit: jax.tree.map(jnp.asarray, statistic(fit)), fit)
        summarize = Bound(_summarize, (fit.y.dtype,))
        result = intervals.where_they_lie(summarize, (fit.rank, units, estimate), (replicates, deleted[0]))
        return result.replace(replicates=replicates[0], status=replicates[1])

    result = each_model(run, fit, key, schedule)
    if not tracing():
        if absorbed_factors(fit):  # to lose a firm, or to have one of a single row, harms no coefficient
            lost = to_numpy(result.status) & ~to_numpy(fit.status)[..., None] & int(Status.ALIASED)
            _warn_of_blind_spots(0, method, int(np.count_nonzero(lost)))
        else:
            _warn_of_blind_spots(fit.status, method, int(to_numpy(result.n_rank_lost).sum()))
        _warn_of_failed_fits(result.status)
        if codes is not None or (estimator_of(fit).penalty and method == "case"):
            _warn_of_unvarying(fit, codes)
    return result


def _read_groups(fit: AnyFit, groups: Any, method: str) -> np.ndarray:
    if method not in ("case", "wild"):
        raise ValueError(f'`groups` goes with method="case" or "wild"; method={method!r} takes cases as independent.')
    codes = read_call({"fit": fit, "groups": groups}, {"groups": Clustering("n")}).arrays["groups"][0].codes
    if not isinstance(codes, np.ndarray) or codes.ndim != 1:
        raise TypeError("`groups` must be one label for each row, and not traced. Close over it.")
    return codes


def _warn_of_unvarying(fit: AnyFit, codes: np.ndarray | None) -> None:
    """Resampling sees what a sandwich sees."""
    errors = to_numpy(coefficient_table(fit, covariance="HC0" if codes is None else "CR0", groups=codes).stderr)
    if (lone := np.isnan(errors) & (to_numpy(fit.stderr) > 0)).any():
        causes = ["separated cases"] * bool(estimator_of(fit).penalty)
        causes += ["one group, or a label is missing"] * (codes is not None)
        warnings.warn(
            f"The coefficients at positions {np.unique(np.nonzero(lone)[-1]).tolist()} rest on {' or '.join(causes)}. "
            "Resampling cannot show how they vary, so ignore their intervals.",
            stacklevel=3,
        )


def _warn_of_failed_fits(status: Any) -> None:
    if failed := np.count_nonzero(to_numpy(status) & int(Status.SEPARATION | Status.NOT_CONVERGED)):
        warnings.warn(
            f"{failed} resamples are separated or did not converge. What they cannot estimate is NaN and left out, "
            "although it is the most extreme, so those intervals are too narrow. See `n_valid` and `status`.",
            stacklevel=3,
        )


def _with_status(statistic: Statistic, fit: AnyFit) -> tuple[Any, Array, Array]:
    return statistic(fit), fit.status, fit.rank


def _warn_of_blind_spots(status: Any, method: str, lost: int) -> None:
    if lost:
        warnings.warn(
            f"{lost} resamples lost rank, as when none of a level's few cases is drawn. What they cannot estimate is "
            "NaN: see `n_valid` and `status`. The other methods keep the design fixed.",
            stacklevel=3,
        )
    if method in ("case", "wild") and np.any(to_numpy(status) & Status.UNIT_LEVERAGE.value):
        warnings.warn(
            f'A case has leverage 1, so method="{method}" never varies its error, and intervals are too narrow for '
            'whatever rests on it. "residual" and "parametric" give it the variance of the other cases.',
            stacklevel=3,
        )


def _summarize(original: tuple[Array, Array, PyTree], refits: tuple[Any, PyTree], dtype: np.dtype) -> Bootstrap:
    (rank, units, estimate), ((replicates, _, ranks), deleted) = original, refits
    replicates, xp = jax.tree.map(lambda a: a.astype(dtype), replicates), intervals.library_of(ranks)

    def acceleration(values: Array) -> Array:
        real = xp.arange(len(values)) < units  # when traced, there may be more fits than cases or groups in use
        return intervals.acceleration(xp.where(real, values.T.astype(dtype), np.nan).T)

    return Bootstrap(
        estimate=estimate,
        replicates=None,
        status=ranks[:0],
        standard_error=jax.tree.map(intervals.standard_error, replicates),
        bias=jax.tree.map(lambda a, e: intervals.mean_and_deviations(a)[0] - e.astype(dtype), replicates, estimate),
        n_valid=jax.tree.map(lambda a: intervals.number_of(~xp.isnan(a)), replicates),
        acceleration=jax.tree.map(acceleration, deleted),
        n_rank_lost=intervals.number_of(ranks < rank),
    )
