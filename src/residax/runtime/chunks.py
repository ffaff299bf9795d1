"""Run a function over many models, a chunk at a time, on every core or device.

One program is compiled for the chunk's shape. Inputs are read, and results written, chunk by chunk in host memory.
"""

import contextlib
import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from residax.numerics import library
from residax.runtime import hardware, processes, tuning
from residax.runtime.arrays import allocate, cast, fresh, in_host_memory
from residax.runtime.meshes import is_spread
from residax.runtime.precision import x64_is_on
from residax.runtime.programs import Function, Placement, compile_chunk
from residax.runtime.traces import trace

Rows = slice | np.ndarray


class Schedule(NamedTuple):
    """How to run. None means automatic."""

    chunk_size: int | None = None
    devices: tuple[Any, ...] | None = None
    progress: bool | None = None


class Route(NamedTuple):
    """A way to compute one model's result."""

    function: Function
    shortcut: bool = False  # the function returns (result, trusted), and the next route redoes what is not trusted
    entries: int | None = None  # that one model works on, if fewer than the trace shows before dead code is dropped


def worthwhile(stacks: Any) -> bool:
    """Whether chunks beat one big call: only on a CPU, and only past the size of its cache."""
    leaves = jax.tree.leaves(stacks)
    large = max(leaf.size for leaf in leaves) > 2 * hardware.CPU_CHUNK_ENTRIES
    return large and hardware.default_device().platform == "cpu" and all(map(in_host_memory, leaves))


def host_view(array: Any) -> Any:
    """A NumPy view of an array in host memory, which is far cheaper to slice. Any other array stays where it is."""
    return np.asarray(array) if isinstance(array, jax.Array) and in_host_memory(array) else array


def run(routes: Sequence[Route], shared: Any, stacks: Any, schedule: Schedule, dtypes: Any = None) -> Any:
    """Each model's result, from the first route that trusts it. By default, stacks keep their own `dtypes`."""
    job = _Job(shared, jax.tree.map(host_view, stacks), schedule, dtypes)
    pending = None
    with jax.disable_jit(False), _progress_bar(job.count, schedule.progress) as advance:
        for route in routes:
            trusted = job.take(route, pending, advance)
            if trusted.all():
                break
            pending = np.flatnonzero(~trusted)
    return job.results


class _Job:
    """The inputs of a run, and its results as they fill."""

    def __init__(self, shared: Any, stacks: Any, schedule: Schedule, dtypes: Any) -> None:
        self.devices = schedule.devices or tuple(jax.devices())
        self.chunk_size = schedule.chunk_size
        self.stacks, self.count = stacks, len(jax.tree.leaves(stacks)[0])
        dtypes = dtypes or jax.tree.map(_own_dtype, stacks)
        self.one = jax.tree.map(lambda stack, dtype: jax.ShapeDtypeStruct(stack.shape[1:], dtype), stacks, dtypes)
        self.shared, self.place = shared, Placement.on(self.devices)
        self.results: Any = None
        self.done = np.zeros(self.count, bool)

    def take(self, route: Route, pending: np.ndarray | None, advance: Callable[[int], Any]) -> np.ndarray:
        """Run `route` on the pending models, or on all of them, and say which models are now done."""
        traced = trace(route.function, self.shared, self.one)
        processes.require_same_work(self.devices, traced, self.stacks)
        for constant in filter(is_spread, traced.constants):  # the trace is tied to its mesh, so the models go there
            self.place = Placement(*[NamedSharding(constant.sharding.mesh, PartitionSpec())] * 2)
        shapes, largest = traced.shapes, traced.fingerprint.largest
        count = self.count if pending is None else len(pending)
        # Rounding up the number left over from a shortcut bounds the number of programs that are ever compiled.
        rounded = count if pending is None else 8 ** math.ceil(math.log(count + 1, 8))
        size, tiles = self._size(rounded, route.entries or largest, largest, shapes)
        direct = size == count == self.count and not route.shortcut and self.place.whole.mesh.size == 1
        if self.results is None:
            self.results = self._allocate(shapes[0] if route.shortcut else shapes)
        busy = math.ceil(count / size) * self.place.shares >= hardware.cores()
        one_thread = busy and largest <= tuning.ONE_THREAD_ENTRIES
        program = compile_chunk(traced, len(jax.tree.leaves(self.one)), size, tiles, self.place, one_thread)
        constants, shared = self._replicate(traced.constants), self._replicate(jax.tree.leaves(self.shared))
        outputs = jax.tree.leaves(self.results)

        def process(start: int) -> None:
            length = min(size, count - start)
            rows: Rows = slice(start, start + length) if pending is None else pending[start : start + length]
            result = traced.unflatten(program(constants, shared, jax.tree.leaves(self._read(rows, length, size))))
            result, trusted = result if route.shortcut else (result, None)
            if direct:
                self.results = jax.block_until_ready(result)
            else:
                for output, part in zip(outputs, jax.tree.leaves(result), strict=True):
                    output[rows] = np.asarray(part)[:length]
            self.done[rows] = True if trusted is None else np.asarray(trusted)[:length]
            advance(int(self.done[rows].sum()))

        starts = range(0, count, size)
        workers = min(self._workers(), len(starts))
        with library.occupying(workers * self.place.shares - 1):
            _in_threads(process, starts, workers)
        return self.done

    def _size(self, count: int, hot: int, largest: int, shapes: Any) -> tuple[int, int]:
        """Models for each chunk, and the number of tiles in which a device takes its share."""
        devices, tiles = self.place.shares, 1
        if self.chunk_size is not None:
            return devices * math.ceil(min(self.chunk_size, count) / devices), tiles
        size = min(hardware.chunk_size(self.devices[0], hot, largest), math.ceil(count / devices))
        if self.devices[0].platform == "cpu":
            size, tiles = hardware.tiling(
                size, count // devices, hot, sum(a.size for a in jax.tree.leaves(shapes)) or 1
            )
        return devices * size * tiles, tiles

    def _workers(self) -> int:
        if not self.place.whole.is_fully_addressable or self.place.shares < self.place.whole.mesh.size:
            return 1  # devices that may communicate must get the chunks in the same order
        if self.devices[0].platform == "cpu":
            # XLA hardly threads such small work by itself. One worker more keeps the cores busy between chunks.
            return math.ceil(hardware.cores() / len(self.devices)) + 1
        return 2  # one chunk is copied while the other runs

    def _allocate(self, shapes: Any) -> Any:
        size = self.count * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
        advice = "Return less for each model, such as a maximum instead of every case, or run fewer models at a time."
        hardware.require_memory(size, f"The results of {self.count:,} models", advice)
        return jax.tree.map(lambda leaf: allocate((self.count, *leaf.shape), leaf.dtype), shapes)

    def _replicate(self, arrays: list[Any]) -> list[Any]:
        whole = self.place.whole

        def replicate(array: Any) -> Any:
            if is_spread(array) or (isinstance(array, jax.Array) and array.devices() == whole.device_set):
                return array
            if not whole.is_fully_addressable:
                return jax.make_array_from_callback(array.shape, whole, lambda _: fresh(array))
            return jax.device_put(fresh(array), whole)

        return list(map(replicate, arrays))

    def _read(self, rows: Rows, length: int, size: int) -> Any:
        if length < size:  # repeat the last model, so that the program's shape never changes
            rows = np.pad(np.r_[rows], (0, size - length), mode="edge")

        def read(stack: Any, one: jax.ShapeDtypeStruct) -> Any:
            if self.place.whole.mesh.size == 1:
                part = cast(stack[rows], one.dtype)
                return part if isinstance(part, np.ndarray) else jax.device_put(part, self.place.split)
            numbers = np.r_[rows]  # a process reads only what its own devices need
            return jax.make_array_from_callback(
                (size, *one.shape), self.place.split, lambda index: cast(stack[numbers[(index or ())[:1]]], one.dtype)
            )

        return jax.tree.map(read, self.stacks, self.one)


def _own_dtype(stack: Any) -> Any:
    if isinstance(stack, jax.Array):
        return stack.dtype
    gaps = np.ma.isMaskedArray(stack) and stack.dtype.kind in "iu"
    return jax.dtypes.canonicalize_dtype(np.float64 if gaps else stack.dtype.newbyteorder("="))


def _in_threads(process: Callable[[int], None], starts: range, workers: int) -> None:
    """The calling thread works too, so Ctrl-C reaches it between two chunks and stops the rest."""
    queue, lock, stop, x64 = iter(starts), threading.Lock(), threading.Event(), x64_is_on()

    def take() -> int | None:
        with lock:
            return None if stop.is_set() else next(queue, None)

    def work() -> None:
        try:
            with jax.enable_x64(x64):  # the setting belongs to a thread
                while (start := take()) is not None:
                    process(start)
        finally:
            stop.set()

    with ThreadPoolExecutor(max(1, workers - 1), thread_name_prefix="residax") as pool:
        try:
            with lock:  # the pool would not wait for a thread whose start was interrupted, so no chunk begins before
                helpers = [pool.submit(work) for _ in range(workers - 1)]
            work()
        finally:
            stop.set()
        for helper in helpers:
            helper.result()


@contextlib.contextmanager
def _progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], Any]]:
    """By default the bar appears once a run has taken two seconds, if a terminal or a notebook is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched and jax.process_index() == 0 if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    lock = threading.Lock()
    with tqdm(total=total, unit=" models", unit_scale=True, delay=0 if wanted else 2, leave=bool(wanted)) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance
