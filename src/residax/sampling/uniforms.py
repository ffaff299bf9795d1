"""The uniform numbers behind each draw, which depend only on the key and on the draw's position in its array.

They come from our own copy of Threefry, since JAX has changed the bits that it takes from a key, and has a setting
that changes them too.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.numerics import control

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


class Purpose(enum.IntEnum):
    """Each has counters of its own. JAX's draws and its `split` and `fold_in` have those of 0."""

    T = 1
    GAMMA = 2
    BETA_FIRST = 3
    BETA_SECOND = 4
    COUNT = 5
    ORDER = 6
    KEY = 7


class Uniforms(NamedTuple):
    key: Array  # its two words
    positions: Array
    purpose: Purpose

    def words(self, number: Any) -> tuple[Array, Array]:
        """The 64 bits with this number, for each position. Threefry-2x32 is Salmon and others' (2011)."""
        keys = self.key[0], self.key[1], self.key[0] ^ self.key[1] ^ np.uint32(0x1BD11BDA)
        x, y = keys[0] + (np.uint32(self.purpose << 16) + jnp.uint32(number)), keys[1] + self.positions
        for group in range(1, 6):
            for turn in _ROTATIONS[(group - 1) % 2]:
                x += y
                y = (y << turn | y >> (32 - turn)) ^ x
            x, y = x + keys[group % 3], y + (keys[(group + 1) % 3] + group)
        return x, y

    def at(self, number: Any) -> Array:
        """From 2^-65 to 1. A small one keeps all of its bits, which a far tail needs."""
        high, low = (word.astype(jnp.float64) for word in self.words(number))
        return high * 2.0**-32 + (low + 0.5) * 2.0**-64


def words_of(key: Array) -> Array:
    """A Threefry key's own two words. Another generator's key may have more, which are folded in."""
    words = jax.random.key_data(key)
    first, *others = jnp.pad(words, (0, len(words) % 2)).reshape(-1, 2) if len(words) != 2 else [words]
    for number, position in others:
        first = jnp.stack(Uniforms(first, position, Purpose.KEY).words(number))
    return first


def first_accepted(attempts: int, propose: Callable[[Array], Array], wanted: Array) -> Array:
    """Rejection sampling. `propose` takes an attempt's number, and gives NaN where it is rejected.

    A card makes all the attempts, so that its host need not wait. There are enough that all fail with a chance under
    2^-53, which leaves NaN. What is not `wanted` is 0.
    """

    def attempt(number: Array, found: Array) -> Array:
        return jnp.where(jnp.isnan(found), propose(number), found)

    def until_found() -> Array:
        return control.while_loop(
            lambda state: control.anywhere(jnp.isnan(state[1])) & (state[0] < attempts),
            lambda state: (state[0] + 1, attempt(*state)),
            (jnp.int32(0), start),
        )[1]

    start = jnp.where(wanted, jnp.nan, 0.0)
    return control.by_platform(until_found, lambda: control.repeat(attempts, attempt, start))


def sampler(definition: Callable[..., Array]) -> dict[str, Any]:
    """The arguments of `with_twin` for a function of a key's words, of valid parameters, and of the positions.

    A parameter has one entry, or one for each draw. The function computes in float64 whatever their dtype is, since in
    float32 devices would differ over which attempts they accept.
    """

    @functools.wraps(definition)
    def rounded(key: Array, *arrays: Array) -> Array:
        *parameters, positions = arrays
        with jax.enable_x64(True):
            draws = definition(key, *(values.astype(jnp.float64) for values in parameters), positions)
            return draws.astype(parameters[0].dtype)

    def result(key: Array, *arrays: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(arrays[-1].shape, arrays[0].dtype)

    return {"definition": rounded, "results": result, "smooth": _no_derivative, "wide": True}


def _no_derivative(*_: Array) -> Array:
    raise TypeError(
        "A draw of `residax.random` has no derivative by its parameters. Pass them through `jax.lax.stop_gradient`, "
        "or draw with `jax.random`."
    )
