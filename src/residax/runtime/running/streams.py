"""Run a trace on numbered replicates, and hand on each chunk's results without keeping them."""

import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from residax.numerics import library
from residax.runtime import hardware, placing
from residax.runtime.arrays import finished
from residax.runtime.running.batching import Placement
from residax.runtime.running.chunks import Schedule
from residax.runtime.running.feeding import Reader
from residax.runtime.running.layout import Layout
from residax.runtime.running.workers import share_out
from residax.runtime.tracing.traces import Trace

NUMBER = jax.ShapeDtypeStruct((), np.uint32)

# An array's size says nothing of the loops around it. With this many chunks, a slow run still shows its progress.
_LEAST_CHUNKS = 16


def _most_at_once(traced: Trace, place: Placement, total: int) -> int:
    """A power of two, which lets most other totals use the program too."""
    if library.is_cpu(place.device.platform):
        return int(2 ** math.floor(math.log2(max(total / max(_LEAST_CHUNKS, 2 * hardware.cores()), 1))))
    busy = place.shares * 8 * hardware.BUSY_ENTRIES / traced.own_bytes(1)
    return int(2 ** math.ceil(math.log2(max(total / _LEAST_CHUNKS, min(total, busy), 1))))


class Stream:
    """For the trace of `function(shared, NUMBER)`. Any part of a run of `total` replicates has the same program."""

    def __init__(self, traced: Trace, shared: PyTree, total: int, schedule: Schedule) -> None:
        place = Placement.on(schedule.devices or placing.default_devices()).suited_to(traced)
        most = total if schedule.chunk_size else _most_at_once(traced, place, total)
        layout, self._traced = Layout(place, schedule.chunk_size, None, NUMBER), traced
        self.chunk, self._program = layout.compiled(traced, None, jax.tree.leaves(traced.shapes), total, most)
        self._given = place.replicate(traced.constants), place.replicate(jax.tree.leaves(shared))

    def run(self, start: int, stop: int, take: Callable[[list[np.ndarray]], None]) -> None:
        """`take` gets the leaves of each chunk's results, in order and from one thread at a time."""
        size, lock, following = self.chunk.size, threading.Lock(), start
        waiting: dict[int, list[np.ndarray]] = {}

        def process(first: int) -> None:
            nonlocal following
            leaves = [finished(leaf)[: stop - first] for leaf in self._program(*self._given, self._own(first, stop))]
            with lock:
                waiting[first] = leaves
                while following in waiting:
                    take(waiting.pop(following))
                    following += size

        share_out(process, range(start, stop, size), self._program, self.chunk, self._traced)

    def _own(self, first: int, stop: int) -> list[Any]:
        """The last replicate is repeated to fill a chunk, so that the program's shape never changes."""
        numbers = np.minimum(np.arange(first, first + self.chunk.size), stop - 1).astype(NUMBER.dtype)
        sources = [(numbers, NUMBER)] if self.chunk.intake[0] else []
        return Reader(sources, self.chunk.place, len(numbers), reusing=False).read(slice(0, len(numbers)), len(numbers))
