"""The two passes of a moderated scan: one to learn what the columns share, and one to test each."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from residax.associations import quasi
from residax.associations.moderation import Prior
from residax.engines.mapping import map_models
from residax.frames.splines import bends
from residax.frames.wording import counted
from residax.runtime.precision import FLOAT64
from residax.runtime.running.feeding import picked
from residax.runtime.running.programs import Bound, for_numpy, once
from residax.scans.priors import estimate_prior
from residax.scans.results import Columns, joined

Slabs = Callable[[], Iterator[tuple[np.ndarray, np.ndarray | None]]]  # of responses, with their own weights if any

_FEWEST, _FEW = 3, 20  # columns
_TREND_DF, _COLUMNS_FOR_EACH_DF = 4, 20
_FIRST_ALPHA, _LEAST_ALPHA = 0.05, 1e-8  # the first weights the rows, and hardly matters


def _require_enough(usable: np.ndarray) -> None:
    have = f"{counted(int(usable.sum()), 'column')} of `responses` with residuals to learn from"
    if usable.sum() < _FEWEST:
        raise ValueError(f'test="moderated" has too few columns to estimate a prior: {have}. Use test="wald".')
    if usable.sum() < _FEW:
        warnings.warn(f"The moderated test's prior is rough, since it has too few columns: {have}.", stacklevel=5)


def prior_of(found: Columns) -> Prior:
    """From each least-squares fit's `sigma` and `df`."""
    sse = np.nan_to_num(found["sigma"].astype(float)) ** 2 * found["df"]
    _require_enough(sse > 0)
    prior = estimate_prior(sse, found["df"], np.ones((len(sse), 1)))
    return Prior(prior.variance[0], *prior[1:])


def count_tests(shared: dict[str, Any], k: int, slabs: Slabs, schedule: dict[str, Any]) -> Columns:
    """`shared` has the fields of `quasi.Shared` that come from the data."""
    common = for_numpy(quasi.Shared.factorised, quasi.Shared(**shared, alpha=np.float64(_FIRST_ALPHA)))

    def each(function: Callable[..., Any]) -> Iterator[Any]:
        for y, weights in slabs():
            stacks = (picked(stack, slice(None), FLOAT64) for stack in (y, weights) if stack is not None)
            yield map_models(lambda y, weights=None: once(function, common, (y, weights)), *stacks, **schedule)

    alphas = np.concatenate(list(each(_moment_alpha)))
    _require_enough(~np.isnan(alphas))
    common = common._replace(alpha=np.maximum(np.nanmedian(alphas), _LEAST_ALPHA))
    found = joined(each(Bound(_deviances, (k,))))
    trend = _trend(found["mean"], found["deviance"][:, 0] > 0)
    settled = np.where(np.isnan(found["drop"][:, 0]), 0, found["deviance"][:, 0])
    prior = estimate_prior(settled, found["df"][:, 0], trend)

    def test(found: dict[str, Array], variance: Array) -> dict[str, Array]:
        tested: dict[str, Array] = once(Bound(_test, (k,)), (prior._replace(variance=variance), common.alpha), found)
        return tested

    return joined([map_models(test, found, prior.variance, **schedule)])


def _trend(means: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A constant, and as much of a spline in the log mean count as there are columns to learn it from."""
    trend, df = np.zeros((len(means), _TREND_DF + 1)), min(int(usable.sum()) // _COLUMNS_FOR_EACH_DF, _TREND_DF)
    trend[:, 0] = 1
    if df:
        x = np.log(np.clip(means, means[usable].min(), means[usable].max()))
        columns = np.array([x, *bends(x, x[usable], df)[:-1]])
        trend[:, 1 : 1 + len(columns)] = columns.T
    return trend


def _moment_alpha(shared: quasi.Shared, own: tuple[Array, Array | None]) -> Array:
    return quasi.moment_alpha(shared, *own)


def _deviances(shared: quasi.Shared, own: tuple[Array, Array | None], k: int) -> dict[str, Array]:
    return quasi.deviances(shared, *own, k)


def _test(shared: tuple[Prior, Array], found: dict[str, Array], k: int) -> dict[str, Array]:
    return quasi.moderated_test(found, *shared, k)
