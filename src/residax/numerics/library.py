"""The compiled CPU kernel: whether it is there, which copy suits this processor, and the cores that it may use."""

import contextlib
import ctypes
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from typing import NamedTuple

import jax

from residax.numerics.internals import PRIMITIVES

_CHOICES = ("", "auto", "jax", "portable", "avx2")
_BUILDS = {"avx512": "AVX-512", "avx2": "AVX2 and FMA"}
_lock = threading.Lock()

cores: Callable[[], int] = int  # `runtime.hardware` knows the machine, and puts its own function here

# The tests' one seam. With it, a CPU takes every branch that an accelerator does. Set it before the first fit.
as_accelerator = False


def is_cpu(platform: str) -> bool:
    """Whatever differs between a CPU and an accelerator asks this."""
    return platform == "cpu" and not as_accelerator


def runs_on(platform: str) -> bool:
    """Whether the kernel does the work of the twins there."""
    return is_cpu(platform) and choice().library is not None


class Choice(NamedTuple):
    library: ctypes.CDLL | None
    name: str  # "avx512", "avx2", "portable" or "jax"
    reason: str


@functools.cache
def requested() -> str:
    """The value of RESIDAX_KERNEL. It is read once, because traces are kept."""
    value = os.environ.get("RESIDAX_KERNEL", "").strip().lower()
    if value not in _CHOICES:
        raise ValueError(f'RESIDAX_KERNEL must be "auto", "avx2", "portable" or "jax"; got {value!r}.')
    return value


def choice() -> Choice:
    """The kernel in use. Loading it starts JAX, so that waits for the first program."""
    with _lock:
        return _load()


@functools.cache
def _load() -> Choice:
    if requested() == "jax":
        return Choice(None, "jax", "RESIDAX_KERNEL=jax asks for it")
    if not PRIMITIVES.works():
        return Choice(None, "jax", "this JAX does not allow our own primitives")
    if not _file("portable").is_file():
        return Choice(None, "jax", "the kernel was not built; install a C++ compiler, then install residax again")
    try:
        library = ctypes.CDLL(str(_file("portable")))
        name, reason = _best(library)
        library = ctypes.CDLL(str(_file(name)))
        jax.local_devices(backend="cpu")  # before this, JAX would put off its verdict on a handler
        for handler, address in handlers(library).items():
            jax.ffi.register_ffi_target(handler, jax.ffi.pycapsule(address), platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        return Choice(None, "jax", f"the kernel could not be loaded: {error}")
    library.residax_add_spare_cores(cores() - 1)
    return Choice(library, name, reason)


def _best(portable: ctypes.CDLL) -> tuple[str, str]:
    """The widest build that the processor runs, and why."""
    if requested() == "portable":
        return "portable", "RESIDAX_KERNEL=portable asks for it"
    for name, needs in _BUILDS.items():
        check = getattr(portable, f"residax_has_{name}")
        check.restype = ctypes.c_bool
        if requested() in ("", "auto", name) and check() and _file(name).is_file():
            return name, f"RESIDAX_KERNEL={name} asks for it" if requested() == name else f"this processor has {needs}"
    return "portable", "this processor has no AVX2"


class _Entry(ctypes.Structure):
    """A row of the table in `src/cpu/exports.cc`."""

    _fields_ = (("name", ctypes.c_char_p), ("address", ctypes.c_void_p))


def handlers(library: ctypes.CDLL) -> dict[str, int]:
    """The address of each handler that the library lists."""
    library.residax_handlers.restype = ctypes.POINTER(_Entry)
    entries = itertools.takewhile(lambda entry: entry.name, library.residax_handlers())
    return {entry.name.decode(): entry.address for entry in entries}


@functools.cache
def source() -> str:
    """The digest of the C++ that the kernel was built from, whether or not it is in use; "" if there is no kernel."""
    try:
        function = ctypes.CDLL(str(_file("portable"))).residax_source
    except (OSError, AttributeError):
        return ""
    function.restype = ctypes.c_char_p
    return str(function().decode())


def _file(name: str) -> Traversable:
    return resources.files("residax.numerics") / f"kernel.{name}.so"


@contextlib.contextmanager
def occupying(count: int) -> Iterator[None]:
    """Tell the kernel that `count` more threads are busy, so that it starts fewer of its own."""
    library = choice().library
    add = library.residax_add_spare_cores if library else lambda _: None
    add(-count)
    try:
        yield
    finally:
        add(count)
