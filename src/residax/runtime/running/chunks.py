"""Run a function over many models, a chunk at a time, on every core or device.

One program is compiled for the chunk's shape, which `ladder.py` picks. Inputs are read, and results put in place,
chunk by chunk.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from residax.numerics import library
from residax.runtime import addresses, hardware, placing
from residax.runtime.arrays import finished, in_host_memory
from residax.runtime.meshes import is_sharded
from residax.runtime.running import ladder, processes
from residax.runtime.running.batching import Chunk, Placement
from residax.runtime.running.feeding import Reader, Source
from residax.runtime.running.layout import Layout
from residax.runtime.running.programs import Function
from residax.runtime.running.results import OnDevice, OnHost, Rows, require_room, size_of
from residax.runtime.running.workers import progress_bar, share_out
from residax.runtime.tracing.traces import trace


class Schedule(NamedTuple):
    """How to run. None means automatic."""

    chunk_size: int | None = None
    devices: tuple[jax.Device, ...] | None = None
    progress: bool | None = None

    @property
    def on_cpu(self) -> bool:
        return library.is_cpu((self.devices or placing.default_devices())[0].platform)


class Route(NamedTuple):
    """A way to compute one model's result."""

    function: Function
    shortcut: bool = False  # the function returns (result, trusted), and the next route redoes what is not trusted
    entries: int | None = None  # that one model works on, where the trace's largest array is a shared one


def worthwhile(stacks: PyTree, entries: int, device: jax.Device) -> bool:
    """Whether chunks beat one big call, whose models have so many `entries` in all.

    They do past the size of a CPU's cache, and of the chunk that an accelerator holds. Stacks that lie there already
    are taken apart only if their results could not stay.
    """
    leaves = jax.tree.leaves(stacks)
    if any(map(is_sharded, leaves)):
        return False
    on_host = all(map(in_host_memory, leaves))
    if library.is_cpu(device.platform):
        return on_host and max(leaf.size for leaf in leaves) > 2 * hardware.CPU_CHUNK_ENTRIES
    return entries > hardware.chunk_size(device, 1, 1) if on_host else not hardware.can_keep(device, 8 * entries)


def host_view(array: Any) -> Any:
    """A NumPy view of an array in host memory, which is far cheaper to slice. Any other array stays where it is."""
    return np.asarray(array) if isinstance(array, jax.Array) and in_host_memory(array) else array


def run(routes: Sequence[Route], shared: PyTree, stacks: PyTree, schedule: Schedule, dtypes: PyTree = None) -> Any:
    """Each model's result, from the first route that trusts it. By default, stacks keep their own `dtypes`."""
    job = _Job(shared, jax.tree.map(host_view, stacks), schedule, dtypes)
    pending = None
    with jax.disable_jit(False), progress_bar(job.count, schedule.progress) as advance:
        for route in routes:
            trusted = job.take(route, pending, advance)
            if trusted.all():
                break
            pending = np.flatnonzero(~trusted)
    return jax.tree.unflatten(job.structure, job.results.leaves())


class _Job:
    """The inputs of a run, and its results as they fill."""

    def __init__(self, shared: PyTree, stacks: PyTree, schedule: Schedule, dtypes: PyTree) -> None:
        self.devices = schedule.devices or placing.default_devices()
        self.chunk_size = schedule.chunk_size
        self.stacks, self.count = stacks, len(jax.tree.leaves(stacks)[0])
        dtypes = dtypes or jax.tree.map(_own_dtype, stacks)
        self.one = jax.tree.map(lambda stack, dtype: jax.ShapeDtypeStruct(stack.shape[1:], dtype), stacks, dtypes)
        self.shared, self.place = shared, Placement.on(self.devices)
        self.results: Any = None
        self.structure: Any = None  # of one model's result
        self.kinds: list[Any] = []  # of its leaves
        self.done = np.zeros(self.count, bool)

    def take(self, route: Route, pending: np.ndarray | None, advance: Callable[[int], None]) -> np.ndarray:
        """Run `route` on the pending models, or on all of them, and say which models are now done."""
        traced = trace(route.function, self.shared, self.one)
        processes.require_same_work(self.devices, traced, self.stacks)
        self.place = self.place.suited_to(traced)
        count = self.count if pending is None else len(pending)
        shapes = self._agreed(traced.shapes[0] if route.shortcut else traced.shapes)
        # Rounding up the number left over from a shortcut bounds the number of programs that are ever compiled.
        rounded = count if pending is None else 8 ** math.ceil(math.log(count + 1, 8))
        if pending is None and not hardware.can_keep(self.devices[0], size_of(shapes, count)):
            require_room(shapes, count)
        layout = Layout(self.place, self.chunk_size, self.stacks, self.one, 0 if pending is None else self.count)
        chunk, program = layout.compiled(traced, route.entries, shapes, count, rounded)
        if pending is None:
            self.results = self._results(shapes, chunk, alone=chunk.tile == chunk.size == count and not route.shortcut)
        reader = Reader(self._sources(chunk), chunk, reusing=isinstance(self.results, OnHost))
        places = [addresses.of_results(self.results.leaves(), self.stacks)] if chunk.stored else []
        constants, shared = map(self.place.replicate, (traced.constants, jax.tree.leaves(self.shared) + places))
        stride = chunk.tile * ladder.tiles_to_fill(chunk.tile, chunk.tiles, count, traced.needs.largest)
        # To pad the last chunk, a card's host would copy it. Doing some models again takes no longer than the padding.
        overlaps = pending is None and count > stride and not library.is_cpu(self.devices[0].platform)

        def process(start: int) -> None:
            first = min(start, count - stride) if overlaps else start
            length = min(stride, count - first)
            rows: Rows = slice(first, first + length) if pending is None else pending[first : first + length]
            leaves = program(constants, shared, reader.read(rows, length))
            trusted = finished(leaves.pop())[:length] if route.shortcut else True
            if chunk.stored:
                leaves[0].block_until_ready()
            else:
                self.results.put(rows, length, leaves)
            self.done[rows] = trusted
            advance(int(np.count_nonzero(self.done[rows][start - first :])))

        share_out(process, range(0, count, stride), program, chunk, traced)
        return self.done

    def _agreed(self, result: PyTree) -> list[jax.ShapeDtypeStruct]:
        """The shapes of one model's results. Every route writes to the same arrays, so all must give the same."""
        shapes, structure = jax.tree.flatten(result)
        kinds = [(shape.shape, shape.dtype) for shape in shapes]
        if self.structure is not None and kinds != self.kinds:
            raise ValueError(f"The function must give results of one type; it gave {self.kinds} and then {kinds}.")
        self.structure, self.kinds = structure, kinds
        return shapes

    def _sources(self, chunk: Chunk) -> list[Source]:
        given = zip(jax.tree.leaves(self.stacks), chunk.taken(jax.tree.leaves(self.one)), chunk.intake, strict=True)
        sources = [
            (addresses.of_models(stack) if way == "address" else stack, kind)
            for stack, kind, way in given
            if kind is not None
        ]
        return [*sources, (np.arange(self.count, dtype=np.uint32), addresses.ROW)] if chunk.stored else sources

    def _results(self, shapes: list[jax.ShapeDtypeStruct], chunk: Chunk, alone: bool) -> OnHost | OnDevice:
        stay = (alone and not chunk.stored) or hardware.can_keep(self.devices[0], size_of(shapes, self.count))
        has_keys = any(jax.dtypes.issubdtype(shape.dtype, jax.dtypes.extended) for shape in shapes)  # not for NumPy
        is_local = self.place.whole.mesh.size == 1
        return OnDevice(self.count) if has_keys or (stay and is_local) else OnHost(shapes, self.count)


def _own_dtype(stack: Any) -> Any:
    if isinstance(stack, jax.Array):
        return stack.dtype
    missing = np.ma.isMaskedArray(stack) and stack.dtype.kind in "iu"
    return jax.dtypes.canonicalize_dtype(np.float64 if missing else stack.dtype.newbyteorder("="))
