"""The wild bootstrap test, with the null imposed.

A resample's estimates and scores are linear in the groups' multipliers, so it costs sums over groups and no refit.

Reference: Roodman, MacKinnon, Nielsen and Webb (2019), Stata Journal 19.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from residax.core.absorbed import Factor
from residax.core.clusters import Groups
from residax.core.model import Fit
from residax.core.shapes import PerCase
from residax.diagnostics.clustered import informative
from residax.diagnostics.hypothesis import FTest
from residax.diagnostics.restrictions import HYPOTHESIS, Restrictions
from residax.numerics.guards import count, only, tolerances
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Key, as_key, integer
from residax.runtime.reading.groups import Clustering

_WEBB = np.sqrt([0.5, 1, 1.5])
_ENTRIES_AT_ONCE = 2**21


@kernel(key=Key(), **HYPOTHESIS, groups=Clustering("n"), n_resamples=integer(1))
def wild_test(
    key: Array, fit: Fit, hypothesis: Any, *, value: Any = 0, groups: Any = None, n_resamples: int = 999
) -> FTest:
    """`wald_test` with "CR1" errors, but with a p-value that stays near its level when groups are few.

    Each resample adds to the fit under the null its residuals, times one of Webb's six multipliers for each group.
    With no `groups`, each case has its own. If c of the B resamples have as large a statistic, p is (c + 1) / (B + 1).
    If only two or three groups are treated, the test rejects far too seldom. With one, it is NaN.
    R: `fwildclusterboot::boottest`.

    >>> regions = np.arange(50) // 5
    >>> print(rx.wild_test(jax.random.key(0), savings, [0, 1, 0, 0, 0], groups=regions).pvalue < 0.05)
    True
    """
    n, restrictions = len(fit.y), Restrictions.of(fit, hypothesis, value)
    (groups,) = groups or (Groups(jnp.arange(n, dtype=jnp.int32), n, ((1, n),)),)
    observed = restrictions.test(fit, "CR1", (groups,), None)
    fit, restrictions = lax.stop_gradient((fit, restrictions))

    # Only the groups that count take a draw, so that a masked group is the same as a deleted one.
    live = informative(fit, groups)
    places = Factor(jnp.where(live, jnp.cumsum(live, dtype=jnp.int32) - 1, -1)[groups.codes], groups.size)
    u = (restrictions.contrasts @ fit._span.inverse @ fit._span.basis).T
    e = fit._pearson + u @ restrictions.gaps
    totals = places.totals(u * e[:, None])
    explained, entries = _explained(fit, places, u, e, n_resamples)

    def distance(multipliers: Array) -> Array:
        scores = multipliers[:, None] * totals - explained(multipliers)
        return restrictions.distance(multipliers @ totals, jnp.sum(scores[:, None] * scores[..., None], axis=0))

    def resampled(number: Array) -> Array:
        draws = jax.random.bits(jax.random.fold_in(as_key(key), number), (groups.size,), "uint32") % 6
        sizes = jnp.where(draws % 3 == 0, _WEBB[0], jnp.where(draws % 3 == 1, _WEBB[1], _WEBB[2])).astype(e.dtype)
        return distance(jnp.where(draws < 3, -sizes, sizes))

    distances = _mapped(resampled, jnp.arange(n_resamples, dtype=jnp.uint32), entries)
    # Equal multipliers give the data again, which rounding must not put below themselves.
    smaller = distances < distance(jnp.ones(groups.size, e.dtype)) * (1 - tolerances(e).eps ** 0.5)
    pvalue = only(~jnp.isnan(observed.statistic), (1 + count(~smaller)).astype(e.dtype) / (1 + n_resamples))
    return observed.replace(pvalue=pvalue, log_pvalue=jnp.log(pvalue))


def _explained(fit: Fit, groups: Factor, u: Array, e: PerCase, resamples: int) -> tuple[Callable[[Array], Array], int]:
    """From the multipliers to (G, k) what a refit takes out of each group's score; and the entries that this needs."""
    Q, absorbed, (n, k), G = fit._span.basis.T, fit._span.absorbed, u.shape, groups.size
    effects, shares = groups.totals(Q * e[:, None]), lax.map(lambda column: groups.totals(Q * column[:, None]), u.T)

    def by_columns(multipliers: Array) -> Array:
        return (shares @ (multipliers @ effects)).T

    if not absorbed:
        return by_columns, G * k * k

    def by_effects(multipliers: Array) -> Array:
        errors = multipliers[groups.codes] * e
        return groups.totals(u * (errors - absorbed.residuals(errors))[:, None])

    if resamples < G:
        return lambda multipliers: by_columns(multipliers) + by_effects(multipliers), n * k
    table = _mapped(by_effects, jnp.eye(G, dtype=e.dtype), n * k)
    return lambda multipliers: by_columns(multipliers) + jnp.tensordot(multipliers, table, 1), G * k * k


def _mapped(function: Callable[[Array], Array], values: Array, entries: int) -> Array:
    at_once = max(1, _ENTRIES_AT_ONCE // entries)
    return jax.vmap(function)(values) if at_once >= len(values) else lax.map(function, values, batch_size=at_once)
