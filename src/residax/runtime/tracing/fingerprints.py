"""Tell whether two traces compute the same thing."""

import functools
import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from residax.numerics.internals import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from residax.runtime.arrays import digest
from residax.runtime.cache.keys import cache_key
from residax.runtime.tracing import jaxprs

# Each trace makes these anew. They matter only to derivatives, and a finished trace is never differentiated.
DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# For a program that calls back into Python, or that has a user's array inside it. This cannot be spelt.
_NOT_FOR_THE_DISK = object()


class Fingerprint:
    """Equal for two jaxprs that do the same arithmetic."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fingerprint) and self._parts == other._parts)

    @functools.cached_property
    def cache_key(self) -> str:
        return hashlib.sha256(cache_key(self._parts).encode(errors="replace")).hexdigest()


def of_function(closed: ClosedJaxpr) -> Fingerprint:
    """Of all but the arrays that it closes over, which a program takes as arguments."""
    fixed = list(jaxprs.fixed(closed.jaxpr))
    # A helper's fingerprint is remembered, while an array deep inside it can still be changed in place.
    found = Fingerprint((of_jaxpr(closed.jaxpr), *(digest(a) for a in fixed if isinstance(a, np.ndarray))))
    is_private = closed.effects or any(np.size(constant) > 1 for constant in fixed)
    return Fingerprint((found, _NOT_FOR_THE_DISK)) if is_private else found


_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def of_jaxpr(jaxpr: Jaxpr) -> Fingerprint:
    if jaxpr in _known:
        return _known[jaxpr]
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    variables = [*jaxpr.constvars, *jaxpr.invars, *made]
    numbers = {variable: number for number, variable in enumerate(variables)}

    def operands(atoms: Any) -> Hashable:
        return tuple((a.aval, digest(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms)

    def step(equation: JaxprEqn) -> Hashable:
        settings = tuple((k, _setting(v)) for k, v in equation.params.items() if k not in DERIVATIVE_RULES)
        return equation.primitive, operands(equation.invars), settings, equation.ctx

    types = tuple(variable.aval for variable in variables)
    parts = len(jaxpr.constvars), types, tuple(map(step, jaxpr.eqns)), operands(jaxpr.outvars)
    return _known.setdefault(jaxpr, Fingerprint(parts))


def _setting(value: Any) -> Any:
    """A parameter of a primitive, by value where it has one. Whatever we cannot compare equals nothing."""
    if isinstance(value, ClosedJaxpr):
        return of_jaxpr(value.jaxpr), tuple(map(digest, value.consts))
    if isinstance(value, Jaxpr):
        return of_jaxpr(value)
    if isinstance(value, tuple | list):
        distinct = {id(item): item for item in value}  # a call has one equal setting for each of many arguments
        found = {identity: _setting(item) for identity, item in distinct.items()}
        return tuple(found[id(item)] for item in value)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float):
        return digest(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value
