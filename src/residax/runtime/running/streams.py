"""Run a trace on numbered replicates, and hand on each chunk's results without keeping them."""

import functools
import math
import threading
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from residax.numerics import library
from residax.runtime import hardware, placing
from residax.runtime.arrays import finished
from residax.runtime.running.batching import Chunk, Placement, compile_ahead
from residax.runtime.running.chunks import Schedule
from residax.runtime.running.feeding import Reader
from residax.runtime.running.layout import Layout
from residax.runtime.running.workers import share_out
from residax.runtime.tracing.traces import Trace

NUMBER = jax.ShapeDtypeStruct((), np.uint32)

# An array's size says nothing of the loops around it. With this many chunks, a slow run still shows its progress.
_LEAST_CHUNKS = 16


def _most_at_once(traced: Trace, place: Placement, total: int) -> int:
    """The number of replicates for which the chunk's size is chosen."""
    if not library.is_cpu(place.device.platform):
        busy = place.shares * 8 * hardware.BUSY_ENTRIES // traced.own_bytes(1)
        return max(total // _LEAST_CHUNKS, min(total, busy), 1)
    return math.ceil(total / (2 if place.whole.mesh.size == 1 else _LEAST_CHUNKS))


class Stream:
    """For the trace of `function(shared, NUMBER)`. Any part of a run of `total` replicates has the same program."""

    def __init__(self, traced: Trace, shared: PyTree, total: int, schedule: Schedule) -> None:
        place = Placement.on(schedule.devices or placing.default_devices()).suited_to(traced)
        most = total if schedule.chunk_size else _most_at_once(traced, place, total)
        self._layout = Layout(place, schedule.chunk_size, None, NUMBER)
        self._job = traced, None, jax.tree.leaves(traced.shapes), total, most
        self._traced, self._shared, self._total = traced, shared, total

    def prepare(self) -> None:
        """Start to compile, and return."""
        compile_ahead(self._traced, self._layout.chunk(*self._job))

    @functools.cached_property
    def _compiled(self) -> tuple[Chunk, jax.stages.Compiled]:
        return self._layout.compiled(*self._job)

    @property
    def stride(self) -> int:
        """The replicates in each call."""
        chunk = self._compiled[0]
        calls = max(_LEAST_CHUNKS, 2 * hardware.cores())
        return chunk.tile * min(chunk.tiles, max(self._total // (calls * chunk.tile), 1))

    def run(self, start: int, stop: int, take: Callable[[list[np.ndarray]], None]) -> None:
        """`take` gets the leaves of each chunk's results, in order and from one thread at a time."""
        (chunk, program), stride, lock, following = self._compiled, self.stride, threading.Lock(), start
        given = [chunk.place.replicate(arrays) for arrays in (self._traced.constants, jax.tree.leaves(self._shared))]
        waiting: dict[int, list[np.ndarray]] = {}

        def process(first: int) -> None:
            nonlocal following
            numbers = np.arange(first, min(first + stride, stop), dtype=NUMBER.dtype)
            reader = Reader([(numbers, NUMBER)] if chunk.intake[0] else [], chunk, reusing=False)
            leaves = program(*given, reader.read(slice(0, len(numbers)), len(numbers)))
            # A view of a few filled tiles would keep the others alive.
            parts = [finished(leaf)[: len(numbers)].copy() for leaf in leaves]
            with lock:
                waiting[first] = parts
                while following in waiting:
                    take(waiting.pop(following))
                    following += stride

        share_out(process, range(start, stop, stride), program, chunk, self._traced, in_step=True)
