"""Compiler options for the CPU. They apply to one program at a time, and change no global setting."""

import functools
import math
from typing import Any

import jax

from residax.numerics import library
from residax.runtime import hardware

Settings = tuple[tuple[str, Any], ...]

# The vector library is slower than XLA's own loops at the short reductions that we need; it keeps the products.
GENERAL = (
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_cpu_use_fusion_emitters", False),  # the older emitters compile faster, and their code runs as fast
)

# Summing in a tree doubles the time to compile and keeps a sum from fusing with its terms. Only long sums need it.
SHORT_SUMS = (("xla_disable_hlo_passes", "tree_reduction_rewriter"),)

# When each core has a chunk of its own, or the problem is small, a second thread only makes the first one wait. The
# schedule that saves memory also runs the operations in sequence. Level 1 compiles sooner, and its code runs as fast.
ONE_THREAD = (
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,tree_reduction_rewriter"),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
    ("xla_backend_optimization_level", 1),
)
ONE_THREAD_ENTRIES = 1_000_000

# For large work in a process that has one core's share of the machine. XLA's own pool knows nothing of that.
NO_POOL = (
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)

# For a small program that runs once or twice.
BRIEF = (*ONE_THREAD, ("xla_backend_optimization_level", 0))
SMALL_ENTRIES = 50_000

# For a large one. In float64, a plain sum of millions of terms still has 12 digits.
BRIEF_BUT_LARGE = (*SHORT_SUMS, ("xla_backend_optimization_level", 1))


def for_shapes(shapes: set[tuple[int, ...]], brief: bool, double: bool) -> Settings:
    """The settings for a single call with arguments of these shapes, which are float64 if `double`."""
    if any(length > SMALL_ENTRIES for shape in shapes for length in shape):
        return BRIEF_BUT_LARGE if brief and double and hardware.cores() > 1 else _for_large_work()
    entries = max(map(math.prod, shapes), default=1)
    if entries <= SMALL_ENTRIES:
        return BRIEF if brief else ONE_THREAD
    return ONE_THREAD if (brief and entries <= ONE_THREAD_ENTRIES) or hardware.cores() == 1 else SHORT_SUMS


def for_chunks(largest: int, busy: bool, in_sequence: bool) -> Settings:
    """The settings for a chunk whose models have arrays of up to `largest` entries, with every core `busy` or not."""
    if busy and largest <= ONE_THREAD_ENTRIES:
        return ONE_THREAD
    return NO_POOL if in_sequence else _for_large_work()


def _for_large_work() -> Settings:
    return NO_POOL if hardware.cores() == 1 else ()


def options(platform: str, *settings: tuple[str, Any]) -> dict[str, Any]:
    """Those of `settings` that this release of XLA has: its options come and go, and we only lose speed."""
    if not library.is_cpu(platform):
        return {}
    return dict(settings if _exist(settings) else (setting for setting in settings if _exist((setting,))))


@functools.cache
def _exist(settings: Settings) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile(dict(settings))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
