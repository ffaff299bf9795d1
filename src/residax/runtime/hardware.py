"""What the machine offers: cores, memory, and so the size of a chunk of models."""

import contextlib
import functools
import math
import os
from typing import Any

import jax

from residax.numerics import library
from residax.runtime import cgroups

CPU_CHUNK_ENTRIES = 256_000  # the few arrays of this size that a chunk touches stay in cache
_TILE_ENTRIES = 24_000
_MAX_TILES = 32
_LIVE_ARRAYS = 32  # room for this many of a chunk's largest array, at 8 bytes an entry
_UNKNOWN_DEVICE_BYTES = 16 * 2**30
_CPU_CHUNK_BYTES = 2**30


_cpu_quota = functools.cache(cgroups.cpu_quota)


def cores() -> int:
    """The cores that this process may run on, or as many as its container's quota keeps busy if that is fewer."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _cpu_quota()))


library.cores = cores


def default_device() -> Any:
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def chunk_size(device: Any, hot: int, largest: int, read: int = 1) -> int:
    """Models for each chunk on `device`.

    One model reads `read` entries, works on arrays of `hot` entries, and may need `largest` for one of them. A CPU
    wants a chunk that stays in cache. An accelerator wants as many models at once as its memory safely holds.
    """
    room = 8 * _LIVE_ARRAYS * largest
    if device.platform == "cpu":
        size = min(CPU_CHUNK_ENTRIES // hot, 2 * CPU_CHUNK_ENTRIES // max(read, 1), _CPU_CHUNK_BYTES // room)
    else:
        size = _device_bytes(device) // room
    return max(1, size if size < 16 else size - size % 8)  # a multiple of 8 keeps each chunk aligned


def tiling(size: int, count: int, hot: int, moved: int) -> tuple[int, int]:
    """Models for each tile and tiles for each chunk, in place of a CPU's chunks of `size` out of `count` models.

    A call from the host costs as much as a light chunk's arithmetic, and a core's own cache holds far less than a
    chunk. So a long run takes larger chunks a small tile at a time, unless copying the `moved` entries of each
    model's input and results would cost more than that gains.
    """
    tile = min(size, max(1, _TILE_ENTRIES // hot))
    tiles = min(_MAX_TILES, count // (2 * cores() * tile))
    return (tile, tiles) if moved <= 2 * hot and tile * tiles > size else (size, 1)


def can_keep(device: Any, size: int) -> bool:
    """Whether results of `size` bytes should stay on `device`. Putting them in order takes two more copies."""
    return device.platform != "cpu" and 8 * size <= _device_bytes(device)


def _device_bytes(device: Any) -> int:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return int((device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES))
    return _UNKNOWN_DEVICE_BYTES


def host_bytes() -> float:
    """The machine's memory, or its container's if that is less."""
    limits = [cgroups.memory_limit()]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def require_memory(size: int, what: str, advice: str) -> None:
    """Fail now, rather than be killed part of the way through."""
    if size > 2**28 and size > (limit := host_bytes()):
        raise MemoryError(
            f"{what} would take {size / 2**30:,.1f} GiB, and this process may use {limit / 2**30:,.1f} GiB. {advice}"
        )
