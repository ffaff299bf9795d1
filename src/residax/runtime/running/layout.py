"""How many models go into a chunk, and how their arrays get in and out of it."""

import itertools
import math
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from residax.numerics import library
from residax.runtime import addresses, hardware
from residax.runtime.running.batching import Chunk, Placement
from residax.runtime.running.results import size_of
from residax.runtime.tracing.traces import Needs


class Layout(NamedTuple):
    place: Placement
    device: jax.Device  # the first, which stands for all
    chunk_size: int | None  # the user's
    stacks: PyTree  # None if they are made a chunk at a time, and the results are taken away likewise
    one: PyTree  # the type of one model's part of each

    def chunk(
        self, needs: Needs, entries: int | None, shapes: list[jax.ShapeDtypeStruct], count: int, rounded: int
    ) -> Chunk:
        """For `count` models, taken as `rounded` many, that each work on `entries` and give results of `shapes`."""
        stacks, one = jax.tree.leaves(self.stacks), jax.tree.leaves(self.one)
        direct, intake = bool(stacks) and self._is_direct(shapes, len(stacks[0])), list[Any]()
        for place, (kind, stack) in enumerate(itertools.zip_longest(one, stacks), len(needs.read) - len(one)):
            where = direct and place in needs.addressable and addresses.is_readable(stack, kind.dtype)
            intake.append("address" if where else "values" if needs.read[place] else None)
        read = sum(kind.size for kind, way in zip(one, intake, strict=True) if way == "values")
        written = 0 if direct else sum(shape.size for shape in shapes)
        size, tiles = self._size(rounded, entries or needs.made, needs.largest, read, written)
        busy = math.ceil(count / size) * self.place.shares >= hardware.cores()
        return Chunk(self.place, size, tiles, busy, tuple(intake), len(shapes) if direct else 0)

    def _is_direct(self, shapes: list[jax.ShapeDtypeStruct], models: int) -> bool:
        """Whether the program works on NumPy's memory. A lone model's results can stay where XLA has them."""
        local = self.place.whole.mesh.size == 1 and self.device.platform == "cpu" and library.choice().library
        fitting = shapes and all(addresses.is_writable(shape.dtype) for shape in shapes)
        on_host = not hardware.can_keep(self.device, size_of(shapes, models))
        return bool(local and fitting and on_host and 1 < models < 2**32)

    def _size(self, count: int, hot: int, largest: int, read: int, written: int) -> tuple[int, int]:
        """Models for each chunk, and the number of tiles in which a device takes its share."""
        shares, tiles = self.place.shares, 1
        if self.chunk_size is not None:
            return shares * math.ceil(min(self.chunk_size, count) / shares), tiles
        size = min(hardware.chunk_size(self.device, hot, largest, read), math.ceil(count / shares))
        if self.device.platform == "cpu":
            size, tiles = hardware.tiling(size, count // shares, hot, read + 2 * written)
        return shares * size * tiles, tiles
