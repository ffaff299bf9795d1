"""Compiler options for the CPU. They apply to one program at a time, and change no global setting."""

import functools
import math
from typing import Any

import jax

# The vector library is slower than XLA's own loops at the short reductions that we need; it keeps the products.
GENERAL = (
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_cpu_use_fusion_emitters", False),  # the older emitters compile faster, and their code runs as fast
)

# Summing in a tree doubles the time to compile and keeps a sum from fusing with its terms. Only long sums need it.
SHORT_SUMS = (("xla_disable_hlo_passes", "tree_reduction_rewriter"),)

# When each core has a chunk of its own, splitting single operations only makes the cores wait for each other.
ONE_THREAD = (
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,tree_reduction_rewriter"),
)
ONE_THREAD_ENTRIES = 1_000_000

# Small problems spend their time compiling, and next to none running. A schedule that saves memory also runs the
# operations in sequence, and waking a second thread takes longer than any of them.
SMALL = (
    *ONE_THREAD,
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
BRIEF = (*ONE_THREAD, ("xla_backend_optimization_level", 0))
SMALL_ENTRIES = 50_000


def for_shapes(shapes: set[tuple[int, ...]], brief: bool) -> tuple[tuple[str, Any], ...]:
    """The settings for a single call with arguments of these shapes."""
    if all(math.prod(shape) <= SMALL_ENTRIES for shape in shapes):
        return BRIEF if brief else SMALL
    return SHORT_SUMS if all(length <= SMALL_ENTRIES for shape in shapes for length in shape) else ()


def options(platform: str, *settings: tuple[str, Any]) -> dict[str, Any]:
    """Those of `settings` that this release of XLA has: its options come and go, and we only lose speed."""
    return {name: value for name, value in settings if platform == "cpu" and _exists(name, value)}


@functools.cache
def _exists(name: str, value: Any) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
