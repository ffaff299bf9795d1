"""How many models go into a chunk, and how their arrays get in and out of it."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from residax.numerics import library
from residax.runtime import addresses, hardware
from residax.runtime.running import ladder, tuning
from residax.runtime.running.batching import Chunk, Placement, compile_chunk
from residax.runtime.running.results import size_of
from residax.runtime.tracing.traces import Trace


class Layout(NamedTuple):
    place: Placement
    chunk_size: int | None  # the user's
    stacks: PyTree  # None if they are made a chunk at a time, and the results are taken away likewise
    one: PyTree  # the type of one model's part of each
    leftover_of: int = 0  # the number of models of a run, if these are the ones that a shortcut turned down

    def compiled(
        self, traced: Trace, entries: int | None, shapes: list[jax.ShapeDtypeStruct], count: int, rounded: int
    ) -> tuple[Chunk, jax.stages.Compiled]:
        """For `count` models, taken as `rounded` many, that each work on `entries` and give results of `shapes`."""
        chunk, shares = self.chunk(traced, entries, shapes, count, rounded), self.place.shares
        program = compile_chunk(traced, chunk)
        is_free = self.chunk_size is None and not self._on_cpu
        while is_free and chunk.size > shares and not hardware.has_room(self.place.device, program):
            chunk = chunk._replace(size=shares * math.ceil(chunk.size / shares / 4))
            program = compile_chunk(traced, chunk)
        return chunk, program

    @property
    def _on_cpu(self) -> bool:
        return library.is_cpu(self.place.device.platform)

    def chunk(
        self, traced: Trace, entries: int | None, shapes: list[jax.ShapeDtypeStruct], count: int, rounded: int
    ) -> Chunk:
        stacks, one, needs = jax.tree.leaves(self.stacks), jax.tree.leaves(self.one), traced.needs
        direct, intake = bool(stacks) and self._is_direct(shapes, len(stacks[0])), list[Any]()
        for place, (kind, stack) in enumerate(itertools.zip_longest(one, stacks), len(needs.read) - len(one)):
            where = direct and place in needs.addressable and addresses.is_readable(stack, kind.dtype)
            intake.append("address" if where else "values" if needs.read[place] else None)
        read = sum(kind.size for kind, way in zip(one, intake, strict=True) if way == "values")
        shares, device, tiles = self.place.shares, self.place.device, 1
        each = math.ceil(rounded / shares)
        if self.chunk_size is not None:
            size = min(math.ceil(self.chunk_size / shares), each)
        elif self._on_cpu:
            hot, written = entries or needs.made, 0 if direct else sum(shape.size for shape in shapes)
            most = hardware.chunk_size(device, hot, needs.largest, read)
            if self.place.whole.mesh.size == 1:
                kind = {"shared": entries is not None, "leftover": self.leftover_of > 0}
                size, tiles = ladder.tiling(most, self.leftover_of or rounded, hot, read + 2 * written, **kind)
            else:
                size = ladder.fitting(most, each, most // 4)
        else:
            own = math.ceil(traced.own_bytes(len(one)) / 8)
            most = hardware.chunk_size(device, own, own, shares * read)
            # Padding is cheaper than another chunk, unless it has to be sent.
            is_sent = read > own / 16 and not all(isinstance(stack, jax.Array) for stack in stacks)
            size = ladder.fitting(most, each, (hardware.BUSY_ENTRIES // 4 if is_sent else hardware.CALL_ENTRIES) // own)
        size *= shares * tiles
        if not self._on_cpu:
            sent = (
                _narrower(stack, kind.dtype) if way else None
                for stack, kind, way in zip(stacks, one, intake, strict=False)
            )
            return Chunk(self.place, size, tiles, False, tuple(intake), 0, tuple(sent))
        busy = needs.largest <= tuning.SMALL_ENTRIES or math.ceil(count * tiles / size) * shares >= hardware.cores()
        return Chunk(self.place, size, tiles, busy, tuple(intake), len(shapes) if direct else 0)

    def _is_direct(self, shapes: list[jax.ShapeDtypeStruct], models: int) -> bool:
        """Whether the program works on NumPy's memory. A lone model's results can stay where XLA has them."""
        local = self.place.whole.mesh.size == 1 and library.runs_on(self.place.device.platform)
        fitting = shapes and all(addresses.is_writable(shape.dtype) for shape in shapes)
        on_host = not hardware.can_keep(self.place.device, size_of(shapes, models))
        return bool(local and fitting and on_host and 1 < models < 2**32)


def _narrower(stack: Any, dtype: Any) -> np.dtype | None:
    """The stack's own type, if the device can make the same numbers of it. A masked entry needs a float, to be NaN."""
    if stack.dtype == dtype or np.ma.isMaskedArray(stack) or not addresses.is_writable(stack.dtype):
        return None
    # A device may take a subnormal float for 0, and a weight that became 0 would delete its row without a word.
    is_whole = stack.dtype.kind in "biu" and stack.dtype.itemsize < dtype.itemsize
    return np.dtype(stack.dtype.newbyteorder("=")) if is_whole else None
