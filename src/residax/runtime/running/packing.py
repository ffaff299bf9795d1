"""Bring a small result to the host as one array. Each array that crosses costs more than a small fit's arithmetic."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from residax.runtime.arrays import finished


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    structure: PyTreeDef
    leaves: tuple[tuple[slice, tuple[int, ...], np.dtype], ...] = dataclasses.field(hash=False)


@dataclasses.dataclass(frozen=True)
class Packed:
    """`function`, with its result flattened into `dtype`, which holds the counts of a small problem exactly."""

    function: Callable[..., Any]
    dtype: np.dtype

    def __call__(self, *arguments: Any) -> tuple[Layout, Array]:
        leaves, structure = jax.tree.flatten(self.function(*arguments))
        ends = itertools.accumulate(leaf.size for leaf in leaves)
        places = ((slice(end - a.size, end), a.shape, a.dtype) for end, a in zip(ends, leaves, strict=True))
        return Layout(structure, tuple(places)), jnp.concatenate([leaf.ravel() for leaf in leaves], dtype=self.dtype)


def unpack(layout: Layout, packed: Array) -> Any:
    flat = np.array(finished(packed))
    leaves = [np.asarray(flat[place], dtype).reshape(shape) for place, shape, dtype in layout.leaves]
    return layout.structure.unflatten(leaves)
