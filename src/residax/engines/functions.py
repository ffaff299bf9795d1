"""Users' functions, as keys for compiled programs.

JAX reuses a trace for as long as the function is the same object. A study that loops over a variable which its function
reads would then get the first value's results every time, so here the variables are part of the key.
"""

import contextlib
import dataclasses
import dis
import functools
from collections.abc import Callable, Hashable, Iterator
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

_LIBRARIES = ("jax", "numpy", "residax", "scipy")  # whose variables a study does not change


@dataclasses.dataclass(frozen=True)
class _Current:
    """A function, as it is while its outer variables keep their present values."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    keys: tuple[Hashable, ...]
    values: tuple[Any, ...] = dataclasses.field(compare=False)  # held, so that no other object takes their ids

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def reusable(function: Any, name: str) -> Callable[..., Any]:
    """`function` in a form that equals its earlier ones, unless a variable that it reads has been assigned since."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, such as `lambda fit: fit.coef`; got {type(function).__name__}.")
    values = tuple(_reachable(function, set()))
    return _Current(function, tuple(map(_key, values)), values)


def _key(value: Any) -> Hashable:
    """Numbers and text go by value. Partials and methods are often made anew, so their contents stand for them."""
    if isinstance(value, int | float | str | np.number):
        return repr(value)
    if isinstance(value, functools.partial):
        return len(value.args), len(value.keywords)
    if isinstance(value, MethodType):
        return None
    return value if isinstance(value, _Current) else id(value)


def _reachable(value: Any, seen: set[int]) -> Iterator[Any]:
    """`value`, and if it is a function, whatever it reads from outside itself."""
    yield value
    if id(value) not in seen:
        seen.add(id(value))
        for inner in _contents(value):
            yield from _reachable(inner, seen)


def _contents(value: Any) -> Iterator[Any]:
    if isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords, *value.keywords.values())
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__, *getattr(value.__self__, "__dict__", {}).values())
    elif isinstance(value, FunctionType) and value.__globals__.get("__name__", "").partition(".")[0] not in _LIBRARIES:
        cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
        for name in _outer_names(value.__code__):
            with contextlib.suppress(ValueError):  # a cell is empty until its variable is assigned
                yield cells[name].cell_contents if name in cells else value.__globals__.get(name)


@functools.lru_cache(maxsize=1024)
def _outer_names(code: CodeType) -> tuple[str, ...]:
    """The variables that `code` reads from outside and does not itself assign, as it would a counter."""
    read, assigned = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            assigned.add(instruction.argval)
        elif isinstance(instruction.argval, CodeType):
            read.update(_outer_names(instruction.argval))
    return tuple(sorted(read - assigned - set(code.co_cellvars)))
