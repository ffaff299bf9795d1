"""A program's cache key: all that decides it, as text that is the same in every process.

Python's hashes and addresses are not. A value that cannot be written in full is refused, and never abridged.
"""

import dataclasses
import enum
import functools
import os
import platform
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.sharding import Mesh, NamedSharding
from jax.tree_util import PyTreeDef

from residax.numerics import internals, library
from residax.numerics.internals import ClosedJaxpr, Jaxpr, Primitive
from residax.runtime import hardware
from residax.runtime.arrays import digest
from residax.runtime.cache import source

_VERSIONED = "residax", "jax", "jaxlib", "numpy", "ml_dtypes", "builtins", "collections"
_PLAIN = type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype, enum.Enum
_ABOUT_THE_PROCESSOR = "vendor_id", "cpu family", "model", "model name", "flags", "Features", "CPU part"


_is_jaxs = functools.cache(internals.is_jaxs)  # another library's primitive can change its meaning and keep its name


class NoKeyError(Exception):
    """The value could mean something else in another process."""


def cache_key(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(digest(value))
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, type):
        return _name(value.__module__, value.__qualname__)
    if hasattr(value, "cache_key"):
        return str(value.cache_key)
    return f"{cache_key(type(value))}({','.join(map(cache_key, _parts(value)))})"


def _name(module: str, name: str) -> str:
    """A name stands for its code only if `surroundings` has that code's version."""
    if module.partition(".")[0] not in _VERSIONED:
        raise NoKeyError(name)
    return f"{module}.{name}"


def _parts(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(cache_key, value))
    if isinstance(value, PyTreeDef):
        return value.node_data(), value.children()
    if isinstance(value, Primitive):
        return [value.name] if value.name.startswith("residax") or _is_jaxs(value) else _refuse(value)
    if isinstance(value, Mesh):
        return repr(value), [repr(device) for device in value.devices.flat]
    if isinstance(value, jax.sharding.Sharding):
        known = isinstance(value, NamedSharding) or len(value.device_set) == 1
        return (repr(value), getattr(value, "mesh", None)) if known else _refuse(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if callable(value):
        return _of_function(value)
    # JAX's types, axes and settings print all that they hold. A jaxpr does not.
    if type(value).__module__.startswith("jax") and not isinstance(value, Jaxpr | ClosedJaxpr):
        return _refuse(value) if "0x" in (text := repr(value)) else [text]
    return _refuse(value)


def _of_function(function: Any) -> Any:
    if isinstance(function, functools.partial):
        return function.func, function.args, function.keywords
    if not isinstance(function, types.FunctionType):
        return [function.__wrapped__] if hasattr(function, "__wrapped__") else _refuse(function)
    code, cells = function.__code__, [cell.cell_contents for cell in function.__closure__ or ()]
    name = _name(function.__globals__.get("__name__", ""), code.co_qualname)
    return name, code.co_firstlineno, code.co_code, cells, function.__defaults__, function.__kwdefaults__


def _refuse(value: object) -> Any:
    raise NoKeyError(type(value).__name__)


def surroundings() -> str:
    """All that a program depends on, but for its own function and arguments."""
    devices = [(device.platform, device.device_kind, device.client.platform_version) for device in jax.devices()]
    settings = sorted(jax.config.values.items()), jax.sharding.get_abstract_mesh(), os.environ.get("XLA_FLAGS")
    kernel = library.choice().name, library.as_accelerator
    return cache_key((installation(), kernel, devices, hardware.cores(), os.cpu_count(), settings))


@functools.cache
def installation() -> str:
    """The code that is running, and on what."""
    versions = sys.version, *(module.__version__ for module in (jax, jaxlib, np, scipy))
    return cache_key((versions, _processor(), source.DIGEST, internals.lost))


def _processor() -> list[str]:
    """A cluster's machines often share a home folder. Where the model is not on show, the machine's name serves."""
    try:
        with Path("/proc/cpuinfo").open() as file:
            lines = file.read(16_384).partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    known = [line for line in lines if line.partition(":")[0].strip() in _ABOUT_THE_PROCESSOR]
    return [platform.machine(), *platform.libc_ver(), *(known or [platform.node()])]
