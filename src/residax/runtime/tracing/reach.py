"""What a user's function can get at, found without running any of the user's code."""

import collections
import functools
import gc
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# These bound the search to some milliseconds. It takes the nearest objects first.
_MOST_OBJECTS = 2000
_MOST_NAMES = 500  # no more code is read after these, as when the search strays into a large library
_MOST_ITEMS = 500  # of one container

_JAX = frozenset({"jax", "jaxlib"})
# Their code is not read. It draws from a global state, or from a generator that it was given.
_LIBRARIES = _JAX | {"numpy", "scipy", "pandas", "polars", "residax"} | sys.stdlib_module_names - {"__main__"}
_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})


class Reach:
    """The objects behind a function's closure, defaults and globals, through helpers, attributes and containers.

    Attributes:
        names: the globals and attributes that the user's code among them mentions.
    """

    def __init__(self, function: object) -> None:
        self.names: set[str] = set()
        self._found: dict[int, object] = {id(function): function}
        self._namespaces: list[Mapping[str, object]] = []  # of modules and classes, where only what is named counts
        queue = collections.deque([function])
        while queue and len(self._found) < _MOST_OBJECTS:
            for part in self._parts(queue.popleft()):
                if type(part) not in _PLAIN and id(part) not in self._found:
                    self._found[id(part)] = part
                    queue.append(part)

    def __contains__(self, value: object) -> bool:
        return id(value) in self._found

    def instances(self, kinds: type[T] | tuple[type[T], ...]) -> list[T]:
        # `isinstance` would run the code of a proxy.
        return [value for value in self._found.values() if issubclass(type(value), kinds)]  # type: ignore[misc]

    def _parts(self, value: object) -> Iterable[object]:
        kind = type(value)
        if type(value) is FunctionType:
            return self._of_function(value)
        if issubclass(kind, ModuleType | type):
            return self._of_namespace(value)
        if issubclass(kind, np.ndarray | np.generic):
            return ()
        if _package(kind.__module__) in _JAX and not issubclass(kind, functools.partial):
            return [getattr(value, "__dict__", {}).get("__wrapped__")]
        if type(value) is list or type(value) is tuple:
            return value[:_MOST_ITEMS]
        if type(value) is dict:
            return list(itertools.islice(value.values(), _MOST_ITEMS))
        return gc.get_referents(value)[:_MOST_ITEMS]

    def _of_function(self, function: FunctionType) -> Iterator[object]:
        yield from gc.get_referents(*function.__closure__ or ())
        yield from (function.__defaults__, function.__kwdefaults__, vars(function) or None)
        if _package(function.__globals__.get("__name__")) not in _LIBRARIES and len(self.names) < _MOST_NAMES:
            names = set(_names(function.__code__))
            new = names - self.names
            yield from _named(function.__globals__, names)
            for namespace in self._namespaces:
                yield from _named(namespace, new)
            self.names |= names

    def _of_namespace(self, owner: object) -> Iterator[object]:
        namespace = vars(owner)
        if _package(namespace.get("__module__", namespace.get("__name__", "builtins"))) not in _LIBRARIES:
            self._namespaces.append(namespace)
            yield from _named(namespace, self.names | {"__call__", "__init__"})
            yield from owner.__bases__ if isinstance(owner, type) else ()


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names(constant) if isinstance(constant, CodeType) else ()


def _named(namespace: Mapping[str, object], names: set[str]) -> list[object]:
    return [namespace.get(name) for name in sorted(filter(namespace.__contains__, names))]
