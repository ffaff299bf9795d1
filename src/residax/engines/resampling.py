"""Resamples of one fit. Resample i depends on the key and i alone, and rows not in use stay as they are."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.cases import predictable
from residax.core.fitting import data_of
from residax.core.generalized import AnyFit, GLMFit, working
from residax.core.model import root_weights
from residax.core.shapes import Count, PerCase
from residax.engines import shortcuts
from residax.engines.clustering import Grouping
from residax.engines.mapping import launch
from residax.engines.routes import Shortcut, Statistic, routes
from residax.engines.shortcuts import Attempt, Base
from residax.models import responses
from residax.models.estimators import estimator_of, is_linear, refit
from residax.numerics.guards import count, inverse_sqrt, nonzero, only, positive
from residax.numerics.ordering import rows_in_use
from residax.runtime import placing
from residax.runtime.kernel import deliver
from residax.runtime.precision import arithmetic, tracing
from residax.runtime.reading.calls import read_call
from residax.runtime.running import processes
from residax.runtime.running.chunks import Schedule
from residax.runtime.running.programs import Bound, once

R = TypeVar("R")

_MODULO_LIMIT = 2**16  # up to here, 32 random bits modulo n favour no row by more than 2 in 100,000


class Source(NamedTuple):
    """What the resamples are drawn from."""

    key: Array
    fit: AnyFit
    base: Base | None  # for the shortcuts, which only a linear estimator has
    rows: Array | None  # in use. This and the next are None if all are, which spares each resample two gathers
    places: Array | None  # each row's place among those, so that a masked row draws as a deleted one would
    adjusted: PerCase  # e / sqrt(1 - h)
    pool: PerCase  # those, centred, of the cases with leverage below 1
    pool_size: Count
    groups: Grouping | None = None  # if whole groups are resampled; `places` then has each row's group

    def placed(self, draws: Array) -> Array:
        """Hand the first draws to the rows in use."""
        return draws if self.places is None else draws[self.places]


def source_of(key: Array, fit: AnyFit) -> Source:
    source: Source = once(_source_of, key, fit, brief=True)
    return source if tracing() or not np.asarray(fit.mask).all() else source._replace(rows=None, places=None)


def in_groups(source: Source, codes: Array | np.ndarray, number: int) -> Source:
    groups: Grouping = once(Bound(Grouping.of, (number,)), source.fit, codes, brief=True)
    return source._replace(groups=groups, places=groups.places)


def _source_of(key: Array, fit: AnyFit) -> Source:
    last = working(fit)
    base = Base.of(last) if "linear" in estimator_of(fit).offers else None
    adjusted, size = last._pearson * inverse_sqrt(last._slack), count(predictable(last))
    pool = (adjusted - adjusted.sum() / positive(size))[rows_in_use(predictable(last))]
    places = jnp.maximum(jnp.cumsum(fit.mask, dtype=jnp.int32) - 1, 0)
    return Source(key, fit, base, rows_in_use(fit.mask).astype(jnp.int32), places, adjusted, pool, size)


def each_model(function: Callable[[Any], R], fit: AnyFit, key: Array, schedule: Schedule) -> R:
    """Run an engine on a user's fit, or on each of a batch in turn, and return the user's kind of array."""
    call = read_call({"fit": fit}, {})
    batch = call.batches["fit"]
    if 0 in batch:
        raise ValueError("The batch of fits is empty. Pass at least one model.")

    def run(fits: AnyFit) -> Any:
        processes.require_same(schedule.devices, "fits or keys", (fits, key))
        if not batch:
            return function(fits)
        if tracing():
            flat = jax.tree.map(lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]), fits)
            return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), jax.lax.map(function, flat))
        results = [function(jax.tree.map(lambda a, i=index: a[i], fits)) for index in np.ndindex(batch)]
        return jax.tree.map(lambda *a: np.stack(a).reshape(batch + a[0].shape), *results)

    with arithmetic(call.dtype):
        return deliver(placing.apart(schedule.devices, run, call.arrays["fit"]), call.kind)


def resample(source: Source, scheme: str, statistic: Statistic, numbers: np.ndarray, schedule: Schedule) -> Any:
    """`statistic` of each numbered resample.

    `scheme` is "case", "residual", "rademacher", "mammen", "parametric", or "null" for pure normal noise.
    """
    if scheme == "case" and source.groups is not None:
        ways = routes(statistic, _new_groups)
    elif scheme == "case":
        ways = routes(statistic, _new_rows_separately, *_reweighting(source, _new_rows))
    elif not is_linear(source.fit, "Drawing responses"):
        ways = routes(statistic, _new_responses)
    else:
        ways = routes(statistic, _new_errors_separately, (_new_errors, len(source.pool)), static=(scheme,))
    return launch(ways, source, numbers, schedule)


def jackknife(source: Source, statistic: Statistic, groups: int, schedule: Schedule) -> Any:
    """`statistic` with each of `groups` random groups of rows masked in turn; one row each if there are enough."""
    ways = routes(statistic, _without_group_separately, *_reweighting(source, _without_group))
    labels = once(_deal, source, np.int32(groups), brief=True)
    return launch(ways, (source, labels), np.arange(groups, dtype=np.int32), schedule)


def _reweighting(source: Source, make: Callable[..., Attempt]) -> list[Shortcut]:
    """Other weights change what absorbed effects leave of the columns, so there is nothing to share."""
    n, p = source.fit.X.shape
    return [(make, n + p * p)] if estimator_of(source.fit).offers >= {"linear", "columns"} else []


def _deal(source: Source, groups: Array) -> Array:
    """Deal the rows in use to the groups. A random shift in each round keeps periodic data from lining up with them."""
    places = source.placed(jnp.arange(len(source.pool), dtype=jnp.int32))
    rounds = places // groups
    shifts = jax.random.bits(source.key, rounds.shape, "uint32")[rounds] % groups.astype("uint32")
    return (places + jnp.where(rounds > 0, shifts.astype(jnp.int32), 0)) % groups


def _without_group(shared: tuple[Source, Array], group: Array) -> Attempt:
    source, labels = shared
    data = data_of(source.fit)._replace(mask=source.fit.mask & (labels != group))
    return shortcuts.with_weights(cast(Base, source.base), data)


def _without_group_separately(shared: tuple[Source, Array], group: Array) -> AnyFit:
    fit, labels = shared[0].fit, shared[1]
    return _comparable(fit, refit(fit, mask=fit.mask & (labels != group)))


def _draw_below(key: Array, limit: Count | int, n: int) -> Array:
    if n > _MODULO_LIMIT:
        return jax.random.randint(key, (n,), 0, jnp.maximum(limit, 1), jnp.int32)
    return (jax.random.bits(key, (n,), "uint32") % jnp.maximum(limit, 1).astype("uint32")).astype(jnp.int32)


def draw_rows(source: Source, number: Array) -> Array:
    """The rows of a case resample."""
    fit, key, n = source.fit, jax.random.fold_in(source.key, number), len(source.pool)
    if source.rows is None:
        return _draw_below(key, n, n)
    drawn = source.rows[source.placed(_draw_below(key, fit.nobs, n))]
    return jnp.where(fit.mask, drawn, jnp.arange(n, dtype=jnp.int32))


def _new_rows(source: Source, number: Array) -> Attempt:
    return shortcuts.with_rows(cast(Base, source.base), draw_rows(source, number))


def _new_rows_separately(source: Source, number: Array) -> AnyFit:
    return _comparable(source.fit, refit(source.fit, draw_rows(source, number)))


def _new_groups(source: Source, number: Array) -> AnyFit:
    groups = cast(Grouping, source.groups)
    rows, mask = groups.resampled(_draw_below(jax.random.fold_in(source.key, number), groups.number, len(groups.sizes)))
    return _comparable(source.fit, refit(source.fit, rows, mask=mask))


def _comparable(original: AnyFit, new: AnyFit) -> AnyFit:
    """When a factor's baseline is lost, the other levels' coefficients change their meaning. Those become NaN too."""
    same = new.estimable | ~original.estimable
    return new.replace(coef=only(same, new.coef), stderr=only(same, new.stderr))


def _new_responses(source: Source, number: Array) -> AnyFit:
    return refit(source.fit, y=responses.draw(jax.random.fold_in(source.key, number), cast(GLMFit, source.fit)))


def _draw_response(source: Source, number: Array, scheme: str) -> PerCase:
    fit, key = working(source.fit), jax.random.fold_in(source.key, number)
    n, dtype, mean = len(fit.y), fit.y.dtype, fit.fitted
    match scheme:
        case "residual":
            errors = source.pool[source.placed(_draw_below(key, source.pool_size, n))]
        case "rademacher" | "mammen":
            golden = (1 + math.sqrt(5)) / 2
            low, high, chance = (-1, 1, 0.5) if scheme == "rademacher" else (1 - golden, golden, golden / math.sqrt(5))
            drew_low = source.placed(jax.random.uniform(key, (n,), jnp.float32)) < chance
            errors = jnp.where(drew_low, low * source.adjusted, high * source.adjusted)
        case _:
            errors = source.placed(jax.random.normal(key, (n,), dtype))
            mean, errors = (0, errors) if scheme == "null" else (mean, jnp.nan_to_num(fit.sigma) * errors)
    if source.groups is not None:
        errors = only(source.groups.number > 1, errors)
    return jnp.where(fit.mask, mean + errors / nonzero(root_weights(fit)), fit.y)


def _new_errors(source: Source, number: Array, scheme: str) -> Attempt:
    return shortcuts.with_response(cast(Base, source.base), _draw_response(source, number, scheme))


def _new_errors_separately(source: Source, number: Array, scheme: str) -> AnyFit:
    return refit(source.fit, y=_draw_response(source, number, scheme))
