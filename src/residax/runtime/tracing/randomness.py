"""Notice when a function draws random numbers outside JAX. It is traced once, so every model would get that draw."""

import inspect
import itertools
import os
import pickle
import random
import traceback
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from residax.numerics.internals import TRACES, ClosedJaxpr, is_tracer
from residax.runtime.arrays import digest
from residax.runtime.tracing import jaxprs
from residax.runtime.tracing.reach import Reach

_GENERATORS = (np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random)
# What makes a generator, or asks the system for entropy.
_MAKERS: tuple[Callable[..., object], ...] = (
    np.random.default_rng,
    np.random.RandomState,
    np.random.SeedSequence,
    *np.random.BitGenerator.__subclasses__(),
    random.Random,
    random.SystemRandom,
    os.urandom,
)
_MAKERS_NAMES = {maker.__name__ for maker in _MAKERS} | {"secrets", "sample", "qmc"}  # SciPy's last two make their own

_FROZEN = (
    "Your function draws random numbers from NumPy, SciPy or `random`. An engine traces it once, so every model gets "
    "the same draw. Draw from a key with jax.random instead. If these numbers are meant to be fixed, as a design may "
    "be, draw them before the call, or from a generator that the function makes with a fixed seed."
)


class Watch:
    """Make one before tracing `function`, and `check` it afterwards. It only reads the generators' states."""

    def __init__(self, function: object) -> None:
        self._reach = Reach(function)
        self._generators: list[Any] = self._reach.instances(_GENERATORS)
        if self._reach.names:  # with no code of the user's, only another thread could move the global states
            self._generators += [np.random, random]
        self._before = list(map(_state, self._generators))

    def check(self, two_traces: Callable[[], tuple[ClosedJaxpr, ClosedJaxpr]]) -> None:
        """Warn if it drew. A generator that lives only inside the function shows in a second trace, if anywhere."""
        moved = list(map(_state, self._generators)) != self._before
        if moved or (self._may_make_one() and len({_numbers(closed) for closed in two_traces()}) > 1):
            warn_caller(_FROZEN)

    def _may_make_one(self) -> bool:
        reach = self._reach
        named = reach.names & _MAKERS_NAMES or reach.instances(random.SystemRandom)
        return bool(named) or any(maker in reach for maker in _MAKERS)


def _state(generator: Any) -> object:
    if isinstance(generator, random.SystemRandom):
        return None
    if generator is random or isinstance(generator, random.Random):
        return generator.getstate()
    legacy = generator is np.random or isinstance(generator, np.random.RandomState)
    return pickle.dumps(generator.get_state(legacy=False) if legacy else generator.state)


def _numbers(closed: ClosedJaxpr) -> Hashable:
    """The constants of a trace, and the positions that it slices at. A callback is new each time, and left out."""
    if not TRACES.works():
        return None
    settings = (value for equation in jaxprs.equations(closed.jaxpr) for value in equation.params.values())
    positions = (value for value in settings if type(value) is tuple and all(type(item) is int for item in value))
    known = (value for value in jaxprs.constants(closed) if _is_readable(value))
    return tuple(map(digest, known)), tuple(positions)


def _is_readable(value: object) -> bool:
    if isinstance(value, jax.Array):
        return not is_tracer(value) and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic | int | float | complex)


def warn_caller(message: str) -> None:
    """Warn at the line that called the engine. Python shows a warning once for each line that it is blamed on."""
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = itertools.takewhile(lambda module: module.partition(".")[0] in ("residax", "jax"), modules)
    warnings.warn(message, stacklevel=1 + len(list(inside)))
