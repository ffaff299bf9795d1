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
from residax.core.clusters import Groups, is_nested
from residax.core.model import Fit
from residax.core.shapes import AnyArray, PerCase
from residax.inference.clustered import Clustered, informative
from residax.inference.hypothesis import FTest
from residax.inference.restrictions import HYPOTHESIS, Restrictions
from residax.models.estimators import Needs
from residax.numerics.control import rarely
from residax.numerics.guards import count, inverse_sqrt, only, positive, tolerances
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Key, as_key, integer
from residax.runtime.reading.groups import Clustering
from residax.runtime.reading.reports import Analysis, fit_of, groups_of, hypothesis_of

_WEBB = np.sqrt([0.5, 1, 1.5])
_ENTRIES_AT_ONCE = 2**21
_DENSE_GAIN = 16  # a matrix product takes so many entries in the time that a sum over groups takes one row

Explain = Callable[[Array], Array]


def wild_test(
    key: AnyArray, fit: Fit | Analysis, hypothesis: Any, *, value: Any = 0, groups: Any = None, n_resamples: int = 999
) -> FTest:
    """`wald_test` with "CR1" errors, but with a p-value that stays near its level when groups are few.

    Each resample adds to the fit under the null its residuals, times one of Webb's six multipliers for each group.
    With no `groups`, a report's own are used, or else each case has its own multiplier.
    If c of the B resamples have as large a statistic, p is (c + 1) / (B + 1).
    If only two or three groups are treated, the test rejects far too seldom. With one, it is NaN.
    R: `fwildclusterboot::boottest`.

    >>> regions = np.arange(50) // 5
    >>> print(rx.wild_test(jax.random.key(0), savings, [0, 1, 0, 0, 0], groups=regions).pvalue < 0.05)
    True
    """
    Needs(linear="`wald_test`, or `bootstrap` with `groups`")(fit, "`wild_test`")
    return _wild_test(
        key, fit_of(fit), *hypothesis_of(fit, hypothesis, value), groups_of(fit, groups, "`wild_test`"), n_resamples
    )


@kernel(key=Key(), **HYPOTHESIS, groups=Clustering("n"), n_resamples=integer(1))
def _wild_test(key: Array, fit: Fit, hypothesis: Any, value: Any, groups: Any = None, n_resamples: int = 999) -> FTest:
    n, restrictions = len(fit.y), Restrictions.of(fit, hypothesis, value)
    (groups,) = groups or (Groups(jnp.arange(n, dtype=jnp.int32), n, ((1, n),)),)
    observed = restrictions.test(fit, Clustered("CR1", (groups,)))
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


def _explained(fit: Fit, groups: Factor, u: Array, e: PerCase, resamples: int) -> tuple[Explain, int]:
    """From the multipliers to (G, k) what a refit takes out of each group's score; and the entries that this needs.

    For each basis vector of the span, it is enough to know each group's products with the residuals and with `u`.
    """
    absorbed, (n, k), G = fit._span.absorbed, u.shape, groups.size
    vectors, most = jnp.concatenate([e[None], u.T]), _DENSE_GAIN * n // G

    def products(Q: Array) -> Array:
        return lax.map(lambda vector: groups.totals(Q * vector[:, None]), vectors)

    def through(*tables: Array) -> tuple[Explain, int]:
        table = jnp.concatenate(tables, axis=2)
        return lambda multipliers: (table[1:] @ (multipliers @ table[0])).T, G * k * k

    own = [products(fit._span.basis.T)]
    if not absorbed:
        return through(*own)
    first, root, m = absorbed.factors[0], absorbed.root, len(absorbed.inverse)
    if 0 < m <= most:
        blocks = lax.map(lambda block: products(absorbed.basis(block) * root[:, None]), absorbed.blocks())
        own.append(jnp.moveaxis(blocks, 0, 2).reshape(k + 1, G, -1))
    if first.size + m <= most:
        cells = Factor(
            jnp.where((root > 0) & (groups.codes >= 0), groups.codes * first.size + first.codes, -1), G * first.size
        )
        sums = cells.totals((vectors * root).T).T.reshape(k + 1, G, -1)
        return through(*own, sums * inverse_sqrt(absorbed.totals))

    def by_rows(multipliers: Array) -> Array:
        errors = multipliers[groups.codes] * e
        if m > most:
            return groups.totals(u * (errors - absorbed.residuals(errors))[:, None])
        means = first.totals(errors * root) / positive(absorbed.totals)
        return groups.totals(u * (root * means[first.codes])[:, None])

    # The residuals sum to 0 in each level, and still do if all its rows get one multiplier.
    needed, (explain, entries) = (m > most) | ~is_nested(first, groups, root > 0), through(*own)
    if min(resamples, most) < G:
        return lambda v: explain(v) + rarely(needed, lambda: by_rows(v), jnp.zeros((G, k), e.dtype)), n * k
    table = rarely(needed, lambda: _mapped(by_rows, jnp.eye(G, dtype=e.dtype), n * k), jnp.zeros((G, G, k), e.dtype))
    return lambda v: explain(v) + jnp.tensordot(v, table, 1), entries


def _mapped(function: Callable[[Array], Array], values: Array, entries: int) -> Array:
    at_once = max(1, _ENTRIES_AT_ONCE // entries)
    return jax.vmap(function)(values) if at_once >= len(values) else lax.map(function, values, batch_size=at_once)
