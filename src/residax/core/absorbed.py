"""Effects that are taken out of a model with no dummies being made: one for each firm, say, and one for each year.

The first factor is the largest, and its weighted means take it out. The dummies of the others, less those means, have
an orthonormal basis that is known by its coefficients alone. `absorption.py` finds them.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from residax.core.records import Record
from residax.core.shapes import AnyArray, CaseFlags, PerCase
from residax.numerics.control import repeat
from residax.numerics.guards import norm, positive, sum_squares

_ENTRIES_AT_ONCE = 2**22
_FEWEST_COLUMNS = 4


class Factor(Record):
    """Each row's level, from 0 to `size` - 1, or -1 if its label is missing."""

    codes: AnyArray
    size: int = dataclasses.field(metadata={"static": True})

    def totals(self, values: Array) -> Array:
        """For each level, the sum of its rows."""
        return jax.ops.segment_sum(values, self.codes, self.size)

    def counts(self, rows: CaseFlags) -> Array:
        return self.totals(rows.astype(jnp.int32))

    def take(self, rows: AnyArray) -> "Factor":
        return self.replace(codes=self.codes[rows])


Factors: TypeAlias = tuple[Factor, ...]


def labelled(factors: Factors) -> Array:
    """The rows that have a level of every factor."""
    return jnp.all(jnp.stack([(factor.codes >= 0) & (factor.codes < factor.size) for factor in factors]), axis=0)


def summed_at(factors: Factors, table: Array) -> Array:
    """For each row, the sum of the table's entries for its levels. The table has each factor's levels in turn."""
    starts = itertools.accumulate((factor.size for factor in factors), initial=0)
    return sum(table[factor.codes + start] for factor, start in zip(factors, starts, strict=False))  # type: ignore[return-value]


class Effects(NamedTuple):
    """The coefficients of some columns on the dummies, with a row for each level."""

    first: Array
    others: Array

    def at(self, factors: Factors) -> Array:
        return self.first[factors[0].codes] + summed_at(factors[1:], self.others)


class Absorbed(Record):
    """The span of the weighted dummies. Its methods take and give (n, k) values that are not weighted."""

    factors: Factors
    root: AnyArray  # of the weights, and 0 in rows not in use
    totals: AnyArray  # the weight of each level of the first factor
    inverse: AnyArray  # (m, m): each column has a basis vector's coefficients on the levels of the other factors
    rank: AnyArray
    leverage: AnyArray
    slack: AnyArray  # 1 - leverage; exactly 0 in a row that the effects alone fit
    condition: AnyArray

    ties = 4  # times as many deletions can cancel, since effects tie rows together, as the two of a firm are

    @property
    def first_leverage(self) -> Array:
        return self.root**2 / positive(self.totals)[self.factors[0].codes]

    def means(self, values: Array) -> Array:
        return self.factors[0].totals(values * self.root[:, None] ** 2) * (1 / positive(self.totals))[:, None]

    def within(self, values: Array) -> Array:
        return values - self.means(values)[self.factors[0].codes]

    def products(self, values: Array) -> Array:
        """(m, k) the weighted sums over each level of the other factors."""
        values = values * self.root[:, None] ** 2
        return jnp.concatenate([values[:0], *(factor.totals(values) for factor in self.factors[1:])])

    def _others(self, within: Array) -> Array:
        return self.inverse @ (self.products(within).T @ self.inverse).T

    def without(self, values: Array) -> Array:
        """What the effects leave. The second round removes the first one's rounding error."""

        def step(_: Array, values: Array) -> Array:
            return self.within(values - summed_at(self.factors[1:], self._others(values)))

        values = repeat(2 if len(self.inverse) else 1, step, self.within(values))
        return jnp.where(self.slack[:, None] > 0, values, 0)

    def residuals(self, v: PerCase) -> PerCase:
        """The same for one vector on the weighted scale."""
        return self.without(jnp.where(self.root > 0, v / positive(self.root), 0)[:, None])[:, 0] * self.root

    def split(self, v: PerCase) -> tuple[PerCase, PerCase]:
        """The effects' part of such a vector, and the rest."""
        rest = self.residuals(v)
        return v - rest, rest

    def size_of_terms(self, v: PerCase) -> Array:
        return 2 * norm(v)

    def vectors(self) -> Array:
        """(2, n) of the span, at unit length: those of the `probes`."""
        vectors = self.probes().at(self.factors).T * self.root
        return vectors / positive(norm(vectors, 1))[:, None]

    def effects(self, values: Array) -> Effects:
        others = self._others(self.within(self.within(values)))
        return Effects(self.means(values - summed_at(self.factors[1:], others)), others)

    def fitted(self, v: PerCase) -> PerCase:
        """The sum of one vector's effects in each row."""
        return self.effects(v[:, None]).at(self.factors)[:, 0]

    def probes(self) -> Effects:
        """Two sets of effects with no pattern. What holds for both holds for any effects, but for a fluke."""
        size = self.factors[0].size
        values = jax.random.uniform(jax.random.key(0), (size + len(self.inverse), 2), self.root.dtype, -1, 1)
        return Effects(values[:size], values[size:])

    def blocks(self) -> Array:
        """(blocks, m, b) the columns of `inverse`, and then zeros: as many at a time as n rows of them may take."""
        m = len(self.inverse)
        number = math.ceil(m / max(_ENTRIES_AT_ONCE // len(self.root), _FEWEST_COLUMNS))
        width = math.ceil(m / number)
        return jnp.pad(self.inverse, ((0, 0), (0, number * width - m))).reshape(m, number, width).swapaxes(0, 1)

    def basis(self, block: Array, at: Factors | None = None) -> Array:
        """The basis vectors of these coefficients, in our own rows or `at` other levels."""
        first = -self.means(summed_at(self.factors[1:], block))
        return Effects(first, block).at(at or self.factors)

    def reach_of_others(self, at: Factors) -> Array:
        """What the other factors add to the leverage of a row of weight 1."""
        none = jnp.zeros(len(at[0].codes), self.root.dtype)
        if not len(self.inverse):
            return none
        blocks = self.blocks()
        return repeat(len(blocks), lambda i, total: total + sum_squares(self.basis(blocks[i], at), 1), none)


class NoEffects:
    """Takes nothing out, so that one formula serves fits with and without absorbed effects."""

    factors: Factors = ()
    rank = leverage = first_leverage = condition = 0
    slack = ties = 1

    def without(self, values: Array) -> Array:
        return values

    residuals = without

    def split(self, v: PerCase) -> tuple[int, PerCase]:
        return 0, v

    def fitted(self, v: PerCase) -> int:
        return 0

    size_of_terms = fitted

    def vectors(self) -> tuple[()]:
        return ()
