"""Trace a trial under each condition, and check what it takes and gives."""

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.runtime.arrays import fresh
from residax.runtime.running.streams import NUMBER
from residax.runtime.tracing import jaxprs
from residax.runtime.tracing.identity import differ_only_in_types
from residax.runtime.tracing.randomness import warn_caller
from residax.runtime.tracing.reuse import warn_of_reuse
from residax.runtime.tracing.traces import Opaque, Trace, trace
from residax.studies.comparisons import watching_comparisons
from residax.studies.grids import Grid, describe

_KEPT_TRACES = 32  # each holds a copy of the arrays that the trial closes over
_EXAMPLE = '{"error": fit.coef[1] - effect}'
_MOST_SPELLINGS = 15  # of one condition, which are all the ways to write four of its floats as ints

Reader = Callable[[Any], collections.OrderedDict[str, Array]]  # from a trial's result to its measures


class Setup(NamedTuple):
    """A trial under one condition. The trace gives a leaf for each measure, and a last that `comparisons` adds."""

    condition: dict[str, Any]
    traced: Trace
    shared: tuple[Array, dict[str, np.ndarray]]  # the key, and the floats that are traced

    @property
    def measures(self) -> dict[str, jax.ShapeDtypeStruct]:
        return dict(self.traced.shapes[0])

    @property
    def columns(self) -> list[str]:
        """A name for each number, such as "coef[1]"."""
        return [column for name, kind in self.measures.items() for column in entries(name, kind.shape)]


def entries(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(shape)]


class Trial:
    """Conditions that differ only in floats share one trace, and so one program, if the trial allows it."""

    def __init__(self, function: Callable[..., Any], read: Reader, grid: Grid, key: Array, dtype: np.dtype) -> None:
        self._function, self._read, self._floats, self._key, self._dtype = function, read, grid.floats, key, dtype
        self._attempt = functools.lru_cache(_KEPT_TRACES)(self._attempted)

    def under(self, condition: dict[str, Any]) -> Setup:
        floats = [name for name in self._floats if type(condition[name]) is float]
        fixed = _Fixed(condition, floats)
        if not isinstance(traced := self._attempt(fixed), Trace):
            traced, fixed = self._with_fewer_floats(condition, floats)
        traced_floats = {name: np.asarray(condition[name], self._dtype) for name in fixed.floats}
        return Setup(condition, traced, (self._key, traced_floats))

    def with_ints(self, condition: dict[str, Any]) -> Iterator[Setup]:
        """The same condition, with some of its whole floats written as ints, wherever the trial allows that."""
        whole = [name for name in self._floats if condition[name].is_integer()]
        choices = (names for size in range(len(whole)) for names in itertools.combinations(whole, size + 1))
        for names in itertools.islice(choices, _MOST_SPELLINGS):
            try:
                setup = self.under(condition | {name: int(condition[name]) for name in names})
            except Exception:
                continue
            yield setup

    def takes_them_as_floats(self, setup: Setup) -> bool:
        """For one of those: whether the trial computes with its ints what it would with floats."""
        floats = {name: float(setup.condition[name]) for name in self._floats}
        one, other = (self._attempt(_Fixed(setup.condition | change, list(setup.shared[1]))) for change in ({}, floats))
        if not isinstance(other, Trace):  # it needs the ints, and gets them either way
            return self.under(setup.condition | floats).traced.fingerprint == setup.traced.fingerprint
        return (
            isinstance(one, Trace) and list(one.shapes[0]) == list(other.shapes[0]) and differ_only_in_types(one, other)
        )

    def _with_fewer_floats(self, condition: dict[str, Any], floats: list[str]) -> tuple[Trace, "_Fixed"]:
        """From plain numbers, trace each float that can be. A size may be written 1e3, so an int is the last resort."""
        whole = {name: int(condition[name]) for name in floats if condition[name].is_integer()}
        fixed = _Fixed(condition, [])
        fixed = fixed if isinstance(self._attempt(fixed), Trace) else _Fixed(condition | whole, [])
        if not isinstance(traced := self._attempt(fixed), Trace):
            traced.add_note(f"The trial was called with {describe(condition)}.")
            raise traced
        for name in floats:
            values = fixed.values | {name: condition[name]}
            for other in (_Fixed(values, [*fixed.floats, name]), _Fixed(values, fixed.floats)):
                if isinstance(better := self._attempt(other), Trace):
                    traced, fixed = better, other
                    break
        return traced, fixed

    def _attempted(self, fixed: "_Fixed") -> Trace | Exception:
        def replicate(shared: tuple[Array, dict[str, Array]], number: Array) -> Any:
            key, floats = shared
            return self._read(self._function(jax.random.fold_in(key, number), **fixed.values, **floats))

        floats = dict.fromkeys(fixed.floats, jax.ShapeDtypeStruct((), self._dtype))
        try:
            traced = trace(replicate, (self._key, floats), NUMBER)
        except Exception as error:  # Python trips over a traced number in many ways: `if`, NumPy, a dict's key, ...
            return error
        if fixed.floats and any("Tracer" in name for name in traced.shapes):
            return ValueError("A traced number was written into the name of a measure.")
        if isinstance(traced, Opaque):  # so no comparison can be watched
            return trace(lambda *a: (measures := replicate(*a), jnp.zeros(len(measures), bool)), *traced.arguments)
        (folding,) = jaxprs.readers(traced.jaxpr, traced.jaxpr.invars[0])
        if not jaxprs.readers(traced.jaxpr, folding.outvars[0]):
            warn_caller("`trial` ignores its key, so every replicate is the same. Draw with jax.random, not NumPy.")
        warn_of_reuse(traced.jaxpr, "trial")
        return watching_comparisons(traced)


class _Fixed:
    """The part of a condition that is not traced. Two are equal only if no trial could tell them apart."""

    def __init__(self, condition: dict[str, Any], floats: list[str]) -> None:
        self.floats, self.values = floats, {name: value for name, value in condition.items() if name not in floats}
        self._key: Hashable = frozenset(
            (name, repr(value) if type(value) in (bool, int, float, str) else id(value))
            for name, value in self.values.items()
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key


def read_measures(result: Any) -> collections.OrderedDict[str, Array]:
    """JAX would sort a plain dict."""
    if not isinstance(result, Mapping) or not result:
        found = "an empty one" if isinstance(result, Mapping) else called(result)
        raise TypeError(f"`trial` must return a dict of numbers, such as {_EXAMPLE}; got {found}.")
    return collections.OrderedDict((name, read_measure(value, name)) for name, value in result.items())


def read_measure(value: Any, name: Any) -> Array:
    if not isinstance(name, str):
        raise TypeError(f"The names of the trial's measures must be text, as in {_EXAMPLE}; got {name!r}.")
    with contextlib.suppress(TypeError, ValueError):
        array = jnp.asarray(fresh(value))
        if any(jax.dtypes.issubdtype(array.dtype, kind) for kind in (np.bool_, np.integer, np.floating)):
            # NumPy cannot store JAX's short floats.
            return array.astype(np.float32 if array.dtype.kind not in "biu" and array.itemsize < 4 else array.dtype)
    hint = " Pick a field of it, such as `.pvalue`." if hasattr(value, "pvalue") else ""
    hint = " `performance` takes a dict for each method." if isinstance(value, Mapping) else hint
    raise TypeError(f"The measure {name!r} must be a real number, or an array of them; got {called(value)}.{hint}")


def called(value: Any) -> str:
    return f"an array of {value.dtype}" if isinstance(value, jax.Array | np.ndarray) else type(value).__name__
