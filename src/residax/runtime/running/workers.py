"""The threads that run an engine's chunks, and the bar that shows how far a run is."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

import jax

from residax.numerics import library
from residax.runtime import hardware
from residax.runtime.precision import untrapped, x64_is_on
from residax.runtime.running.batching import Chunk
from residax.runtime.tracing.traces import Trace

_LEAD = 2  # chunks for each thread
_PAUSE = 0.001  # seconds. Ctrl-C inside a Condition's wait can leave its lock in the wrong hands, so threads poll


def share_out(
    process: Callable[[int], None],
    starts: range,
    program: jax.stages.Compiled,
    chunk: Chunk,
    traced: Trace,
    *,
    in_step: bool = False,
) -> None:
    """Process the chunk at each of the `starts`, in as many threads as help.

    `in_step` keeps the others from running far ahead of a thread that stalls, for results that must wait their turn.
    """
    workers = min(_most_workers(program, chunk, traced), len(starts)) if len(starts) > 1 else 1
    with library.occupying(workers * chunk.place.shares - 1):
        in_threads(process, starts, workers, _LEAD * workers if in_step else len(starts))


def _most_workers(program: jax.stages.Compiled, chunk: Chunk, traced: Trace) -> int:
    whole = chunk.place.whole
    if not whole.is_fully_addressable or chunk.place.shares < whole.mesh.size:
        return 1  # devices that may communicate must get the chunks in the same order
    if library.is_cpu(chunk.place.device.platform):
        if traced.needs.lapack:
            return 1
        # XLA hardly threads such small work by itself.
        room = hardware.chunks_at_once(program, chunk.tile * traced.needs.largest)
        return int(min(hardware.cpu_workers(whole.mesh.size), room))
    return hardware.IN_FLIGHT


def in_threads(process: Callable[[int], None], starts: range, workers: int, lead: int) -> None:
    """The calling thread works too, so Ctrl-C reaches it between two chunks and stops the rest.

    A chunk begins only once all those that are `lead` or more before it are done.
    """
    lock, stop, x64, device = threading.Lock(), threading.Event(), x64_is_on(), jax.default_device.value
    errors: list[BaseException] = []
    begun, running = 0, set[int]()

    def take(done: int | None) -> int | None:
        nonlocal begun
        while True:
            with lock:
                running.discard(done)
                if stop.is_set() or begun == len(starts):
                    return None
                if begun < min(running, default=begun) + lead:
                    running.add(place := begun)
                    begun += 1
                    return place
            time.sleep(_PAUSE)

    def work() -> None:
        try:
            with jax.enable_x64(x64), jax.default_device(device), untrapped():  # settings belong to a thread
                place = None
                while (place := take(place)) is not None:
                    process(starts[place])
        except BaseException as error:
            errors.append(error)
        finally:
            stop.set()

    helpers = [threading.Thread(target=work, name="residax") for _ in range(workers - 1)]
    try:
        with lock:  # a thread whose start was interrupted cannot be waited for, so no chunk begins before
            for helper in helpers:
                _start(helper)
        work()
    finally:
        stop.set()
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise errors.pop(0)


def _start(thread: threading.Thread) -> None:
    """Start a helper, if Python and the system allow one. The caller can do all the work without it.

    These are plain threads, since `concurrent.futures` takes no work once the main thread has ended.
    """
    with contextlib.suppress(RuntimeError):
        thread.start()


@contextlib.contextmanager
def progress_bar(total: int, wanted: bool | None, unit: str = "models") -> Iterator[Callable[[int], None]]:
    """By default the bar appears once a run has taken two seconds, if a terminal or a notebook is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched and jax.process_index() == 0 if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    lock = threading.Lock()
    with tqdm(total=total, unit=f" {unit}", unit_scale=True, delay=0 if wanted else 2, leave=bool(wanted)) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance
