"""What can go wrong with one model's values."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntFlag):
    """Bit flags in `Fit.status`, which is 0 when all is well. Test one with `fit.status & Status.ALIASED`."""

    MISSING_ROWS = 1
    ALIASED = 2
    UNIT_LEVERAGE = 4
    PERFECT_FIT = 8
    TOO_FEW_CASES = 16
    ILL_CONDITIONED = 32
    INVALID_INPUT = 64
    NOT_CONVERGED = 128
    SEPARATION = 256
    BOUNDARY = 512


def as_status(flags: dict[Status, Array]) -> Array:
    """The flags that apply, as one number."""
    return sum((applies.astype(jnp.int32) * int(flag) for flag, applies in flags.items()), jnp.int32(0))
