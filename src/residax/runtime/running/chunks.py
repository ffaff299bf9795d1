"""Run a function over many models, a chunk at a time, on every core or device.

One program is compiled for the chunk's shape. Inputs are read, and results put in place, chunk by chunk.
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from residax.runtime import addresses, hardware
from residax.runtime.arrays import allocate, cast, finished, fresh, in_host_memory, is_shareable
from residax.runtime.running import processes
from residax.runtime.running.batching import Chunk, Placement, compile_chunk
from residax.runtime.running.layout import Layout
from residax.runtime.running.programs import Function
from residax.runtime.running.results import OnDevice, OnHost, Rows, size_of
from residax.runtime.running.workers import progress_bar, share_out
from residax.runtime.tracing.traces import trace

_STAGED_BYTES = 2**17


class Schedule(NamedTuple):
    """How to run. None means automatic."""

    chunk_size: int | None = None
    devices: tuple[jax.Device, ...] | None = None
    progress: bool | None = None


class Route(NamedTuple):
    """A way to compute one model's result."""

    function: Function
    shortcut: bool = False  # the function returns (result, trusted), and the next route redoes what is not trusted
    entries: int | None = None  # that one model works on, where the trace's largest array is a shared one


def worthwhile(stacks: PyTree) -> bool:
    """Whether chunks beat one big call: only on a CPU, and only past the size of its cache."""
    leaves = jax.tree.leaves(stacks)
    large = max(leaf.size for leaf in leaves) > 2 * hardware.CPU_CHUNK_ENTRIES
    return large and hardware.default_device().platform == "cpu" and all(map(in_host_memory, leaves))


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
        self.devices = schedule.devices or tuple(jax.devices())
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
        layout = Layout(self.place, self.devices[0], self.chunk_size, self.stacks, self.one)
        chunk = layout.chunk(traced.needs, route.entries, shapes, count, rounded)
        if pending is None:
            self.results = self._results(shapes, chunk, alone=chunk.size == count and not route.shortcut)
        program, sources, starts = compile_chunk(traced, chunk), self._sources(chunk), range(0, count, chunk.size)
        places = [addresses.of_results(self.results.leaves(), self.stacks)] if chunk.stored else []
        constants, shared = map(self.place.replicate, (traced.constants, jax.tree.leaves(self.shared) + places))
        buffers = threading.local()

        def process(start: int) -> None:
            length = min(chunk.size, count - start)
            rows: Rows = slice(start, start + length) if pending is None else pending[start : start + length]
            leaves = program(constants, shared, self._read(sources, rows, length, chunk.size, vars(buffers)))
            trusted = finished(leaves.pop())[:length] if route.shortcut else True
            if chunk.stored:
                leaves[0].block_until_ready()
            else:
                self.results.put(rows, length, leaves)
            self.done[rows] = trusted
            advance(int(self.done[rows].sum()))

        share_out(process, starts, program, chunk, traced)
        return self.done

    def _agreed(self, result: PyTree) -> list[jax.ShapeDtypeStruct]:
        """The shapes of one model's results. Every route writes to the same arrays, so all must give the same."""
        shapes, structure = jax.tree.flatten(result)
        kinds = [(shape.shape, shape.dtype) for shape in shapes]
        if self.structure is not None and kinds != self.kinds:
            raise ValueError(f"The function must give results of one type; it gave {self.kinds} and then {kinds}.")
        self.structure, self.kinds = structure, kinds
        return shapes

    def _sources(self, chunk: Chunk) -> list[tuple[Any, jax.ShapeDtypeStruct]]:
        """The stacks that the program takes, each with the type of one model's part."""
        given = zip(jax.tree.leaves(self.stacks), jax.tree.leaves(self.one), chunk.intake, strict=True)
        sources = [
            (addresses.of_models(stack), addresses.ADDRESS) if way == "address" else (stack, kind)
            for stack, kind, way in given
            if way
        ]
        return [*sources, (np.arange(self.count, dtype=np.uint32), addresses.ROW)] if chunk.stored else sources

    def _results(self, shapes: list[jax.ShapeDtypeStruct], chunk: Chunk, alone: bool) -> OnHost | OnDevice:
        stay = (alone and not chunk.stored) or hardware.can_keep(self.devices[0], size_of(shapes, self.count))
        return OnDevice(self.count) if stay and self.place.whole.mesh.size == 1 else OnHost(shapes, self.count)

    def _read(
        self, sources: list[Any], rows: Rows, length: int, size: int, buffers: dict[Any, np.ndarray]
    ) -> list[Any]:
        """One chunk of each stack. `buffers` belongs to the calling thread, whose last chunk is finished."""
        if length < size:  # repeat the last model, so that the program's shape never changes
            rows = np.pad(np.r_[rows], (0, size - length), mode="edge")

        def read(number: int, stack: Any, one: jax.ShapeDtypeStruct) -> Any:
            if self.place.whole.mesh.size > 1:
                numbers = np.r_[rows]  # a process reads only what its own devices need
                return self.place.spread((size, *one.shape), lambda at: cast(stack[numbers[at]], one.dtype))
            part = cast(stack[rows], one.dtype)
            if not isinstance(part, np.ndarray):
                return jax.device_put(part, self.place.split)
            if is_shareable(part) or part.nbytes < _STAGED_BYTES or isinstance(self.results, OnDevice):
                return part
            # XLA would copy it into new memory each time, and fault that in page by page.
            if number not in buffers:
                buffers[number] = allocate(part.shape, part.dtype)
            buffers[number][...] = part
            return fresh(buffers[number])

        return [read(number, *source) for number, source in enumerate(sources)]


def _own_dtype(stack: Any) -> Any:
    if isinstance(stack, jax.Array):
        return stack.dtype
    gaps = np.ma.isMaskedArray(stack) and stack.dtype.kind in "iu"
    return jax.dtypes.canonicalize_dtype(np.float64 if gaps else stack.dtype.newbyteorder("="))
