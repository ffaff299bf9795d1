"""Resamples of whole groups."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.generalized import AnyFit
from residax.core.shapes import Count
from residax.models.estimators import refit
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
    def of(fit: AnyFit, codes: Array, number: int) -> "Grouping":
        """If a row in use has no label, no row has a group."""
        usable = fit.mask & jnp.all(~fit.mask | (codes >= 0))
        present = jax.ops.segment_sum(usable.astype(jnp.int32), codes, number) > 0
        places = jnp.where(usable, jnp.cumsum(present, dtype=jnp.int32)[codes] - 1, number)
        sizes = jax.ops.segment_sum(usable.astype(jnp.int32), places, number)
        starts, rows = jnp.cumsum(sizes, dtype=jnp.int32) - sizes, jnp.argsort(places, stable=True).astype(jnp.int32)
        return Grouping(jnp.where(usable, places, 0), rows, starts, sizes, count(present))

    def resampled(self, draws: Array) -> tuple[Array, Array]:
        """The rows of the first `number` groups drawn, and which are in use. Groups of equal size keep their places."""
        sizes = jnp.where(jnp.arange(len(draws)) < self.number, self.sizes[draws], 0)
        ends, slots = jnp.cumsum(sizes, dtype=jnp.int32), jnp.arange(len(self.rows), dtype=jnp.int32)
        shifts = self.starts[draws] - (ends - sizes)  # from a slot to its place among the rows
        rows = self.rows[slots + jnp.repeat(shifts, sizes, total_repeat_length=len(slots))]
        mask = (slots < ends[-1]) & (ends[-1] <= len(slots))
        slot_of_row = jnp.argsort(self.rows)
        return rows[slot_of_row], mask[slot_of_row]


def room_for(codes: np.ndarray) -> int:
    """Rows enough for any resample of these groups: by Bernstein's inequality, unless the largest possible is less."""
    sizes = np.bincount(codes[codes >= 0].ravel()).astype(float)
    likely = sizes.sum() + math.sqrt(2 * _LOG_ODDS * (sizes @ sizes)) + 2 / 3 * _LOG_ODDS * sizes.max()
    return max(len(codes), math.ceil(min(likely, len(sizes) * sizes.max())))


def lengthened(fit: AnyFit, codes: Array, room: int) -> tuple[AnyFit, Array]:
    """The same fit and groups, followed by rows that are not in use."""
    if room == len(codes):
        return fit, codes
    rows = np.minimum(np.arange(room), len(codes) - 1)
    return refit(fit, rows, mask=jnp.pad(fit.mask, (0, room - len(codes)))), codes[rows]
