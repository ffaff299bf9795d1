"""What the machine offers: cores, memory, and so the size of a chunk of models."""

import contextlib
import functools
import math
import os
import weakref
from pathlib import Path
from typing import Any

import jax

from residax.numerics import library
from residax.runtime import cgroups

CPU_CHUNK_ENTRIES = 256_000  # the few arrays of this size that a chunk touches stay in cache
BUSY_ENTRIES = 2**24  # with fewer in its arrays, a card spends longer on starting each step than on the step
CALL_ENTRIES = 2**26  # a card works through these in the millisecond or two that its host spends on each chunk
_MOST_ENTRIES = 2**27  # in one array of a card's chunk. More gain nothing, and XLA then fuses less
IN_FLIGHT = 2  # chunks on an accelerator: one is sent while the other runs
_LIVE_ARRAYS = 32  # room for this many of a chunk's largest array, at 8 bytes an entry
_UNKNOWN_DEVICE_BYTES = 16 * 2**30
_CPU_CHUNK_BYTES = 2**30
_WORKING_SHARE = 0.5  # of the host's memory, for all running chunks; the data, the results and JAX need the rest


# Reading these files takes a tenth of a small call.
_cpu_quota = functools.cache(cgroups.cpu_quota)
_memory_limit = functools.cache(cgroups.memory_limit)


def cores() -> int:
    """The cores that this process may run on, or fewer if its container's quota or `OMP_NUM_THREADS` says so."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _cpu_quota(), _thread_limit()))


def _thread_limit() -> float:
    """joblib, Dask and Ray give each worker its share of the machine in this way. Of a list, the first is ours."""
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(first) if first.isdecimal() and int(first) else math.inf


def cpu_workers(devices: int = 1) -> int:
    """The threads that run chunks. One more than the cores keeps those busy between chunks, if a limit allows it."""
    return int(min(math.ceil(cores() / devices) + 1, _thread_limit()))


library.cores = cores


def chunk_size(device: jax.Device, hot: int, largest: int, read: int = 1) -> int:
    """Models for each chunk on `device`.

    One model reads `read` entries, works on arrays of `hot` entries, and may need `largest` for one of them. A CPU
    wants a chunk that stays in cache. An accelerator wants as many models at once as its memory safely holds, and as
    the host can stage for it.
    """
    room = 8 * _LIVE_ARRAYS * largest
    if library.is_cpu(device.platform):
        memory = int(min(_CPU_CHUNK_BYTES, _working_bytes() / cpu_workers()))
        size = min(CPU_CHUNK_ENTRIES // hot, 2 * CPU_CHUNK_ENTRIES // max(read, 1), memory // room)
    else:
        # Processes that share a run must agree on its chunks, whatever their hosts' memory.
        staged = _working_bytes() / (2 * IN_FLIGHT * 8 * max(read, 1)) if jax.process_count() == 1 else math.inf
        size = int(min(device_bytes(device) // room, staged, _MOST_ENTRIES // largest))
    return max(1, size if size < 16 else size - size % 8)  # a multiple of 8 keeps each chunk aligned


def has_room(device: jax.Device, program: jax.stages.Compiled) -> bool:
    """Whether an accelerator holds the chunks that are in flight. A statistic may need more than its arrays show."""
    needs = _needs(program)
    return not needs or needs.argument_size_in_bytes + IN_FLIGHT * _bytes_to_run(program) <= device_bytes(device)


def can_keep(device: jax.Device, size: int) -> bool:
    """Whether results of `size` bytes should stay on `device`. Putting them in order takes two more copies."""
    return not library.is_cpu(device.platform) and 8 * size <= device_bytes(device)


def device_bytes(device: jax.Device) -> int:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return int((device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES))
    return _UNKNOWN_DEVICE_BYTES


def host_bytes() -> float:
    """The machine's memory, or its container's if that is less."""
    limits = [_memory_limit()]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def _working_bytes() -> float:
    return _WORKING_SHARE * host_bytes()


def chunks_at_once(program: jax.stages.Compiled, entries: int) -> float:
    """How many runs of a chunk's program the host has room for. A chunk of one large model cannot be made smaller.

    `entries` counts its largest array. Asking XLA takes a millisecond, so a chunk that surely fits is spared that.
    """
    if 8 * _LIVE_ARRAYS * entries * cpu_workers() <= _working_bytes() / 4:
        return math.inf
    return max(1, _working_bytes() / max(_bytes_to_run(program), 1))


_analyses: weakref.WeakKeyDictionary[jax.stages.Compiled, Any] = weakref.WeakKeyDictionary()


def _needs(program: jax.stages.Compiled) -> Any:
    """For a card, XLA takes far longer to say than to run the program."""
    if program not in _analyses:
        _analyses[program] = program.memory_analysis()
    return _analyses[program]


def _bytes_to_run(program: jax.stages.Compiled) -> int:
    needs = _needs(program)
    return int(needs.temp_size_in_bytes + needs.output_size_in_bytes) if needs else 0


def require_room_for(program: jax.stages.Compiled) -> None:
    """A card reports that it is out of memory. A host may promise the memory, and then kill the process."""
    # A program that was compiled for an absent card has no devices.
    devices: list[jax.Device] = getattr(program.runtime_executable(), "local_devices", list)()
    if devices and devices[0].platform == "cpu":
        advice = "Ask for a smaller result, or pass fewer rows or models at a time."
        require_memory(len(devices) * _bytes_to_run(program), "This call", advice)


def share_of_mappings() -> float:
    """How many memory mappings the process has, over the most that Linux allows; 0 on any other system."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0


def require_memory(size: int, what: str, advice: str) -> None:
    """Fail now, rather than be killed part of the way through."""
    if size > 2**28 and size > (limit := host_bytes()):
        raise MemoryError(
            f"{what} would take {size / 2**30:,.1f} GiB, and this process may use {limit / 2**30:,.1f} GiB. {advice}"
        )
