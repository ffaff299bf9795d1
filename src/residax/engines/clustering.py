"""Resamples of whole groups."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.fitting import data_of, solve
from residax.core.model import Data, Fit
from residax.core.shapes import Count
from residax.numerics.guards import count

_LOG_ODDS = 35  # a resample needs more rows than it is given with a chance below exp(-35)


class Grouping(NamedTuple):
    """The groups that have a row in use, in sorted order of label, and then empty ones."""

    places: Array  # each row's group
    rows: Array  # in use, group after group
    starts: Array  # of each group among those rows
    sizes: Array
    number: Count

    @staticmethod
    def of(fit: Fit, codes: Array, number: int) -> "Grouping":
        """If a row in use has no label, no row has a group."""
        usable = fit.mask & jnp.all(~fit.mask | (codes >= 0))
        present = jax.ops.segment_sum(usable.astype(jnp.int32), codes, number) > 0
        places = jnp.where(usable, jnp.cumsum(present, dtype=jnp.int32)[codes] - 1, number)
        sizes = jax.ops.segment_sum(usable.astype(jnp.int32), places, number)
        starts, rows = jnp.cumsum(sizes, dtype=jnp.int32) - sizes, jnp.argsort(places, stable=True).astype(jnp.int32)
        return Grouping(jnp.where(usable, places, 0), rows, starts, sizes, count(present))

    def resampled(self, fit: Fit, draws: Array) -> Data:
        """The rows of the first `number` groups drawn. Each group of equal size takes the rows of one of the data."""
        sizes = jnp.where(jnp.arange(len(draws)) < self.number, self.sizes[draws], 0)
        ends, slots = jnp.cumsum(sizes, dtype=jnp.int32), jnp.arange(len(fit.y), dtype=jnp.int32)
        shifts = self.starts[draws] - (ends - sizes)  # from a slot to its place among the rows
        rows = self.rows[slots + jnp.repeat(shifts, sizes, total_repeat_length=len(slots))]
        mask = (slots < ends[-1]) & (ends[-1] <= len(slots))
        slot_of_row = jnp.argsort(self.rows)
        rows, mask = rows[slot_of_row], mask[slot_of_row]
        return data_of(fit)._replace(X=fit.X[rows], y=fit.y[rows], weights=fit.weights[rows], mask=mask)


def room_for(codes: np.ndarray) -> int:
    """Rows enough for any resample of these groups: by Bernstein's inequality, unless the largest possible is less."""
    sizes = np.bincount(codes[codes >= 0].ravel()).astype(float)
    likely = sizes.sum() + math.sqrt(2 * _LOG_ODDS * (sizes @ sizes)) + 2 / 3 * _LOG_ODDS * sizes.max()
    return max(len(codes), math.ceil(min(likely, len(sizes) * sizes.max())))


def lengthened(fit: Fit, codes: Array, room: int) -> tuple[Fit, Array]:
    """The same fit and groups, followed by rows that are not in use."""

    if room == len(codes):
        return fit, codes

    def extend(array: Array) -> Array:
        return jnp.pad(array, [(0, room - len(array))] + [(0, 0)] * (array.ndim - 1))

    data = data_of(fit)
    data = data._replace(X=extend(fit.X), y=extend(fit.y), weights=extend(fit.weights), mask=extend(fit.mask))
    return solve(data), extend(codes)
