"""The threads that run an engine's chunks or compile ahead, and the bar that shows how far a run is."""

import contextlib
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from residax.runtime import hardware
from residax.runtime.precision import x64_is_on


def in_threads(process: Callable[[int], None], starts: range, workers: int) -> None:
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
def progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], Any]]:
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


_started: set[Hashable] = set()


def compile_ahead(key: Hashable, call: Callable[[], Any]) -> None:
    """The first time that `key` is seen, make this call on another thread, so that its program is ready sooner.

    XLA compiles without Python's lock. The result or error is dropped: the caller makes the same call for itself.
    """
    if key not in _started and hardware.cores() > 1:
        _started.add(key)
        pool = ThreadPoolExecutor(1, thread_name_prefix="residax")
        pool.submit(call)
        pool.shutdown(wait=False)
