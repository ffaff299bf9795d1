"""The search behind every high-breakdown estimate: many small starts, a few steps from each, and the best to the end.

The starts are never singular, as in Koller and Stahel (2017).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.core.fitting import as_data, solve
from residax.core.model import Fit
from residax.core.shapes import CaseFlags, ColumnFlags, Count, Design, Flag, PerCase, PerColumn, Scalar
from residax.core.span import Span, leverage_of
from residax.numerics.control import anywhere, repeat, unfold, while_loop
from residax.numerics.guards import count, inverse_sqrt, only, positive, sum_squares, tolerances
from residax.numerics.ordering import order, sort

_STARTS = 500
_STARTS_AT_ONCE = 50
_FINALISTS = 10
_FINAL_STEPS = 12
_MOST_STEPS = 500
_SAMPLE = 2000  # rows, or 40 for each column if that is more


class Rows(NamedTuple):
    """A regression problem. Rows and columns that are not in use hold zeros."""

    X: Design
    y: PerCase
    mask: CaseFlags
    columns: ColumnFlags
    response: bool = True  # without one, the points have a dimension less

    @property
    def half(self) -> Count:
        """The number of cases on which an estimate of the highest breakdown point rests."""
        return (count(self.mask) + count(self.columns) + self.response) // 2

    def residuals(self, coef: PerColumn) -> PerCase:
        return self.y - self.X @ coef

    def fit(self, weights: PerCase, y: PerCase | None = None) -> Fit:
        return solve(as_data(self.X, self.y if y is None else y, weights, self.mask, self.columns))

    def reweighted(self, coef: PerColumn, weights: PerCase) -> PerColumn:
        """Weighted least squares. A coefficient that these weights leave undetermined stays as it is."""
        fit = self.fit(weights, self.residuals(coef))
        return coef + fit._span.inverse @ fit._effects

    def smallest(self, sizes: PerCase, rank: Count) -> Scalar:
        """The order statistic of this rank, from 1, among the rows in use."""
        return sort(only(self.mask, sizes))[jnp.maximum(rank - 1, 0)]

    def nearest_half(self, sizes: PerCase) -> PerCase:
        """Weights of 1 for the `half` smallest sizes. Cases that tie for the last places share them."""
        edge = self.smallest(sizes, self.half)
        inside, tied = self.mask & (sizes < edge), self.mask & (sizes == edge)
        return jnp.where(tied, (self.half - count(inside)).astype(sizes.dtype) / positive(count(tied)), inside)


class Method(NamedTuple):
    """An estimator, as functions of a problem and of a state: any pytree that describes one candidate."""

    start: Callable[[Rows, Fit], Any]  # from a fit to a few of the rows
    step: Callable[[Rows, Any], tuple[Any, Flag]]  # a better state, and whether it has stopped changing
    loss: Callable[[Rows, Any], Scalar]
    first_steps: int = 2  # that every start gets
    resume: Callable[[Rows, Any], Any] = lambda rows, state: state  # on all the rows, from a sample's state


def search(method: Method, rows: Rows, span: Span, key: Array) -> tuple[Any, Flag]:
    """The best state found, and whether it converged. `span` is that of `rows.X`. Nothing here has a derivative."""
    rows, span = rows._replace(X=lax.stop_gradient(rows.X), y=lax.stop_gradient(rows.y)), lax.stop_gradient(span)
    sample_key, *start_keys = jax.random.split(key, 3)
    chosen = _sample(rows, span, sample_key)
    sample = rows._replace(X=rows.X[chosen], y=rows.y[chosen], mask=rows.mask[chosen])

    def improve(state: Any, steps: int) -> tuple[Any, Scalar]:
        state = repeat(steps, lambda _, state: method.step(sample, state)[0], state)
        return state, jnp.nan_to_num(method.loss(sample, state), nan=jnp.inf)

    def begin(places: Array) -> tuple[Any, Scalar]:
        few = sample._replace(X=sample.X[places], y=sample.y[places], mask=places >= 0)
        return improve(method.start(sample, few.fit(jnp.ones_like(few.y))), method.first_steps)

    def best(candidates: tuple[Any, Array], number: int) -> Any:
        states, losses = candidates
        return jax.tree.map(lambda leaf: leaf[lax.top_k(-losses, number)[1]], states)

    starts = _elemental(span.basis[:, chosen], span.kept, tolerances(rows.y).eps ** 0.65, *start_keys)
    finalists = best(lax.map(begin, starts, batch_size=_STARTS_AT_ONCE), _FINALISTS - 1)
    # With many columns, hardly a start is free of outliers, and the fit to all the rows may be the better one.
    whole = method.start(sample, sample.fit(jnp.ones_like(sample.y)))
    finalists = jax.tree.map(lambda some, one: jnp.concatenate([some, one[None]]), finalists, whole)
    winner = best(jax.vmap(lambda state: improve(state, _FINAL_STEPS))(finalists), 1)
    start = method.resume(rows, jax.tree.map(lambda leaf: leaf[0], winner))
    return converge(lambda state: method.step(rows, state), start)


def converge(step: Callable[[Any], tuple[Any, Flag]], start: Any) -> tuple[Any, Flag]:
    """Repeat `step` until it says that it is done. Slower models of a batch do not change those that are."""

    def advance(carry: tuple[Any, Flag, Count]) -> tuple[Any, Flag, Count]:
        state, done, number = carry
        state, now_done = jax.tree.map(lambda old, new: jnp.where(done, old, new), (state, done), step(state))
        return state, now_done, number + 1

    carry = start, jnp.array(False), jnp.int32(0)
    return while_loop(lambda carry: anywhere(~carry[1]) & (carry[2] < _MOST_STEPS), advance, carry)[:2]


def _sample(rows: Rows, span: Span, key: Array) -> Array:
    """The rows to search on, with those in use first, so that a masked row draws as a deleted one would."""
    n, p = rows.X.shape
    size = max(_SAMPLE, 40 * p)
    if n <= size:
        return jnp.argsort(~rows.mask, stable=True)
    # The leverages of a level add up to 1, so about ten of its cases get in, however rare it is.
    chance = 1 + 10 * leverage_of(span) * count(rows.mask) / size
    draws = jax.random.uniform(key, (n,), jnp.float32)[jnp.cumsum(rows.mask, dtype=jnp.int32) - 1]
    return order(only(rows.mask, draws / chance))[:size]


def _elemental(basis: Array, kept: ColumnFlags, tolerance: float, row_key: Array, direction_key: Array) -> Array:
    """(starts, p) sets of rows that are independent, with -1 for the places beyond the rank.

    Each start has a random order of the rows. It takes the first that has a part outside the span of those it has.
    """
    p, n = basis.shape
    bits = n.bit_length()  # a row's number rides in the low bits of its priority, so one maximum finds it
    priorities = jax.random.bits(row_key, (n, _STARTS), "uint32").T >> (bits + 1)
    priorities = priorities.astype(jnp.int32) << bits | jnp.arange(n, dtype=jnp.int32)
    directions = basis * inverse_sqrt(sum_squares(basis))
    probe = jax.random.normal(direction_key, (p,), jnp.float32).astype(basis.dtype)

    def take(outside: Array) -> tuple[Array, Array]:
        """`outside` projects on what each start does not span yet. A random vector there meets every new row."""
        parts = jnp.abs((outside @ probe) @ directions)
        top = jnp.max(jnp.where(parts > tolerance, priorities, -1), axis=1)
        row = jnp.where(top < 0, -1, top & (2**bits - 1))
        new = jnp.einsum("sij,sj->si", outside, jnp.einsum("sij,js->si", outside, directions[:, row]))
        new = jnp.where(row[:, None] < 0, 0, new * inverse_sqrt(sum_squares(new, 1))[:, None])
        return outside - new[:, :, None] * new[:, None, :], row

    rows = unfold(p, take, jnp.broadcast_to(jnp.diag(kept).astype(basis.dtype), (_STARTS, p, p)))
    return jnp.where(jnp.arange(p) < count(kept), rows.T, -1)
