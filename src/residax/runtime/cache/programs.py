"""Keep what was compiled or traced: in memory for this process, and on disk for the next."""

import collections
import contextlib
import functools
import gc
import hashlib
import pickle
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from residax.numerics import internals
from residax.runtime import hardware
from residax.runtime.cache import disk, executables, source
from residax.runtime.cache.keys import NoKeyError, cache_key, installation, surroundings

T = TypeVar("T")
Build = Callable[[], jax.stages.Compiled]

MOST_PROGRAMS, _MOST_FACTS = 400, 4096  # in one cache
# A program takes up to some hundreds of the memory mappings that Linux allows a process, and XLA crashes when they run
# out. Beyond the first of these shares of the limit, programs are dropped until no more than the second is in use.
_CROWDED, _ROOMY = 0.75, 0.5


class _Recent:
    """The values that were used last."""

    def __init__(self, most: int) -> None:
        self._values: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._most, self._lock = most, threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        value: T = self._values.get(key) or make()
        with self._lock:
            self._values[key] = value
            self._values.move_to_end(key)
            if len(self._values) > self._most:
                self._values.popitem(last=False)
        return value

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def halve(self) -> bool:
        """Drop the half that has gone unused for longest, and say whether there were any."""
        with self._lock:
            return bool([self._values.popitem(last=False) for _ in range((len(self._values) + 1) // 2)])


_programs_of_all: weakref.WeakSet[_Recent] = weakref.WeakSet()


def _make_room() -> None:
    """The caches share the process's mappings with each other, and with the programs that JAX keeps for the user."""
    if hardware.share_of_mappings() > _CROWDED:
        while hardware.share_of_mappings() > _ROOMY and sum(map(_Recent.halve, list(_programs_of_all))):
            gc.collect()
        if hardware.share_of_mappings() > _CROWDED:
            jax.clear_caches()
            gc.collect()


def _remembered(trick: str, check: Callable[[], bool]) -> bool:
    """Only a pass is kept, so that a passing trouble switches nothing off for good."""
    name = hashlib.sha256(f"{installation()}{trick}".encode(errors="replace")).hexdigest()
    if disk.read(name) is not None:
        return True
    if (passed := check()) and source.is_running():
        disk.write(name, b"")
    return passed


internals.remembered = _remembered


@jax.tree_util.register_static
class ProgramCache:
    """For one combination of JAX's settings. It holds neither users' functions nor their arrays."""

    def __init__(self) -> None:
        self._programs, self._facts = _Recent(MOST_PROGRAMS), _Recent(_MOST_FACTS)
        self._coming: dict[Hashable, threading.Thread] = {}
        _programs_of_all.add(self._programs)

    def program(self, key: Hashable, build: Build) -> jax.stages.Compiled:
        """Raises `MemoryError` for one that this machine could not run."""
        if self._coming and (thread := self._coming.pop(key, None)):
            thread.join()
        return self._program(key, build)

    def ahead(self, key: Hashable, lower: Callable[[], Build]) -> None:
        """Trace here, since JAX's settings belong to a thread, and compile in another. Errors wait for `program`."""
        if key in self._programs or key in self._coming or jax.process_count() > 1 or hardware.cores() == 1:
            return
        if (name := self._name(key)) and disk.has(name):
            return
        build, x64 = lower(), jax.enable_x64.value

        def compile_it() -> None:
            with contextlib.suppress(Exception), jax.enable_x64(x64):
                self._program(key, build)

        thread = threading.Thread(target=compile_it, name="residax")
        with contextlib.suppress(RuntimeError):  # Python is ending, or the system allows no more
            thread.start()
            self._coming[key] = thread

    def _program(self, key: Hashable, build: Build) -> jax.stages.Compiled:
        def make() -> jax.stages.Compiled:
            _make_room()
            program = self._stored(key, build, executables) if disk.folder() and internals.STORING.works() else build()
            hardware.require_room_for(program)
            return program

        return self._programs.get(key, make)

    def fact(self, key: Hashable, find: Callable[[], T]) -> T:
        """Something small that only a trace can tell, such as the shapes of a result."""
        return self._facts.get(key, lambda: self._stored(key, find, pickle))

    def _stored(self, key: Hashable, make: Callable[[], T], codec: Any) -> T:
        if (name := self._name(key)) is None:
            return make()
        if (content := disk.read(name)) is not None:
            with contextlib.suppress(Exception):  # JAX has no list of the ways in which loading can fail
                return codec.loads(content)
        with executables.loaded_by_jax() as hits:
            value = make()
        if not hits and source.is_running():
            with contextlib.suppress(Exception):
                disk.write(name, codec.dumps(value))
        return value

    def _name(self, key: Hashable) -> str | None:
        """Processes that share a run must all compile it, or some would wait for the others."""
        if disk.folder() and jax.process_count() == 1:
            with contextlib.suppress(NoKeyError, RecursionError):
                return hashlib.sha256(f"{self._surroundings}{cache_key(key)}".encode(errors="replace")).hexdigest()
        return None

    @functools.cached_property
    def _surroundings(self) -> str:
        return surroundings()


# JAX keeps one trace for each combination of its settings, until `jax.clear_caches()`. A cache is the result of such
# a trace, so it follows the same rules.
program_cache: Callable[[], ProgramCache] = jax.jit(lambda: ProgramCache()).eval_shape
