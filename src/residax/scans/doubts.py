"""Where a scan's test is known to mislead, and what to use instead."""

from collections.abc import Iterator
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.status import Status
from residax.frames.wording import counted, listing, number
from residax.numerics.guards import only
from residax.runtime.arrays import finished
from residax.runtime.precision import FLOAT64, arithmetic
from residax.runtime.running.programs import once
from residax.scans.results import Columns

_FEW_DF = 50  # with fewer, a theta for each column makes a test at 5% reject well over 6%
_OVERDISPERSED = 1.2  # so does a variance that is this many times the Poisson's
_CHANCE = 3  # standard errors
_RARE = 0.1  # a value with a smaller share makes the response more skewed than an exponential one, by a third
_TOO_LIBERAL, _FAR = 2, 4.4  # a factor in a p-value, which is judged no farther out than at 0.00001
_SINGLE = np.finfo(np.float32).eps
_GLANCE, _ENTRIES_AT_ONCE = 8, 2**20  # rows that rule out most responses; and entries of the others


def count_rare_events(responses: Any, rows: np.ndarray) -> int:
    """How many of the (models, rows) take only two values in these `rows`, and one of them seldom."""
    if not isinstance(responses, np.ndarray):
        with arithmetic(FLOAT64):
            return int(finished(once(_count_on_device, responses, rows)))
    used, total = np.flatnonzero(rows), 0
    glance = responses.T[used[:: max(len(used) // _GLANCE, 1)]]
    suspects = np.flatnonzero(~np.any((glance > np.fmin.reduce(glance)) & (glance < np.fmax.reduce(glance)), axis=0))
    for models in np.array_split(suspects, 1 + len(suspects) * len(rows) // _ENTRIES_AT_ONCE):
        y = responses[models][:, used]
        low, high = (np.count_nonzero(y == end.reduce(y, axis=1)[:, None], axis=1) for end in (np.fmin, np.fmax))
        known = np.count_nonzero(y == y, axis=1)
        total += int(np.sum((low + high == known) & (np.minimum(low, high) < _RARE * known)))
    return total


def _count_on_device(responses: Array, rows: Array) -> Array:
    y = only(rows, responses.astype(float))
    low, high = (jnp.sum(y == end(y, axis=1, keepdims=True), axis=1) for end in (jnp.nanmin, jnp.nanmax))
    known = jnp.sum(~jnp.isnan(y), axis=1)
    return jnp.sum((low + high == known) & (jnp.minimum(low, high) < _RARE * known))


def of_rare_events(count: int, tested: Literal["candidates", "responses", "pairs"], *, robust: bool = False) -> str:
    if not count:
        return ""
    which = "The response takes" if tested == "candidates" else f"{counted(count, 'response')} take{'s' * (count == 1)}"
    better = {
        "candidates": ' and test="score", or the slower test="likelihood"',
        "responses": ' and test="likelihood". To test many predictors, pass them as `candidates`, with test="score"',
        "pairs": ', which gives test="score"',
    }
    return (
        f"{which} only two values, one of them in under {_RARE:.0%} of the rows. Least squares then gives far too "
        "small p-values to a predictor that is rare or skewed too. Code the values as 0 and 1, and use "
        f'family="binomial"{"" if robust else better[tested]}.'
    )


def of_unfitted(nulls: Columns) -> str:
    """A table of pairs has no row in which to give such a response its status."""
    if not (count := int(np.count_nonzero(~nulls["fitted"]))):
        return ""
    flags = Status(int(np.bitwise_or.reduce(nulls["status"][~nulls["fitted"]])))
    return (
        f"{counted(count, 'response')} had no model to test the candidates against "
        f"({listing([str(flag.name) for flag in Status if flag & flags])}). Check that the values suit the family."
    )


def of_skewness(family: str, found: Columns) -> str:
    """Of a score test's hits. By Cramér's series, a two-sided normal tail is too small by cosh(skewness z^3 / 6)."""
    z = np.minimum(np.abs(found["statistic"]), _FAR)
    count = np.count_nonzero(np.abs(found["skewness"]) * z**3 / 6 > np.arccosh(_TOO_LIBERAL))
    if family == "binomial" or not count:
        return ""
    return (
        f"For {counted(int(count), 'hit')}, the candidate and the residuals are both so skewed that the score test's "
        'normal tail gives too small a p-value. Check with test="likelihood" in `scan`. For a 0/1 response use '
        'family="binomial", which gets a saddlepoint tail.'
    )


def of_rounding(found: Columns) -> str:
    """For a model with fixed effects."""
    if not (count := np.count_nonzero(found.get("left", np.inf) < _SINGLE)):
        return ""
    return (
        f"In {counted(int(count), 'model')}, the fixed effects and the other columns explain the tested column but for "
        "what float32 would round. If it was ever stored in that way, those coefficients mean nothing."
    )


def of_groups(test: str) -> str:
    better = "" if test == "wald" else ' with test="wald"'
    return (
        "`groups` reaches only `robust_pvalue`. The other p-values and the q-values take the rows to be independent, "
        f'and can give many false hits. Pass covariance="CR3"{better} to cluster them too ("CR1" for two-way '
        'clusters), or covariance="classical" if that is what you want.'
    )


def doubts(family: str, test: str, found: Columns, one_response: bool, *, robust: bool) -> Iterator[str]:
    """Of a GLM's Wald, likelihood or score test. `robust` errors do not rest on the family's variance."""
    fitted = (found["df"] > 0) & (found["status"] & int(Status.NOT_CONVERGED) == 0)
    if fitted.any() and not robust:
        df, ratio = np.median(found["df"][fitted]), np.median(found["pearson"][fitted] / found["df"][fitted])
        error, harm = np.sqrt(2 / df / (1 if one_response else fitted.sum())), f'test="{test}" reports many false hits'
        if family == "negative_binomial" and df < _FEW_DF and not one_response:
            yield f'With {df:.0f} residual df, each column\'s theta is too uncertain, so {harm}. Use test="moderated".'
        if family == "poisson" and ratio > _OVERDISPERSED * (1 + _CHANCE * error):
            better = 'family="quasipoisson"' if one_response else 'test="moderated"'
            yield f"The counts vary {number(ratio)} times as much as Poisson ones, so {harm}. Use {better}."
    if test == "wald" and (lost := np.isnan(found["pvalue"]) & (found["status"] & int(Status.SEPARATION) > 0)).any():
        better = 'test="score", or ' * one_response
        yield (
            f"Because of separation, there is no Wald test for {counted(int(lost.sum()), 'column')}, which may hold "
            f'the strongest effects. Use {better}test="likelihood", and for finite estimates penalty="firth".'
        )
