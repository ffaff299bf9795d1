"""Notice when a function draws twice from one key. In R that gives new numbers, and in JAX the same ones again.

Each key in a trace gets a number, which follows it through `split`, `fold_in` and indexing. A key that is made in any
other way, as by `jax.random.clone`, counts as new. So a reuse can be missed, but none is made up.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from residax.numerics.internals import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from residax.runtime.tracing import jaxprs
from residax.runtime.tracing.randomness import warn_caller

Numbers = np.ndarray | None  # of an array of keys, or None for any other value

_RESAMPLING = "residax's resampling"
_OUR_DRAWS = "residax_draw", "residax_permutation"
_MOVES: dict[str, Callable[..., Any]] = {
    "slice": lambda keys, start_indices, limit_indices, strides: [
        keys[tuple(map(slice, start_indices, limit_indices, strides or itertools.repeat(None)))]
    ],
    "squeeze": lambda keys, dimensions: [keys.squeeze(dimensions)],
    "unstack": lambda keys, axis: list(np.moveaxis(keys, axis, 0)),
    "random_unwrap": lambda keys: [keys],  # our kernels take a key as its words
}


def warn_of_reuse(jaxpr: Jaxpr, function: str) -> None:
    walk = _Walk()
    walk.through(jaxpr, [])
    if walk.clash:
        warn_caller(
            f"`{function}` draws twice from the same key, in {' and in '.join(dict.fromkeys(walk.clash))}. Such draws "
            "are equal or dependent, which can bias every result. Give each its own key, as in `first, second = "
            "jax.random.split(key)`. If you mean to repeat a draw, pass `jax.random.clone(key)`."
        )


def _is_key(atom: Any) -> bool:
    return bool(jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), jax.dtypes.prng_key))


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """A trial may make several draws, and pick one by a condition."""
    needed, steps = set(map(id, jaxpr.outvars)), []
    for step in reversed(jaxpr.eqns):
        if needed.intersection(map(id, step.outvars)):
            needed.update(map(id, step.invars))
            steps.append(step)
    return steps[::-1]


def _repeats(draw: JaxprEqn, keys: int) -> bool:
    """Whether `vmap` has given one of our draws more sets of parameters than keys."""
    result: Any = draw.outvars[0].aval
    positions = (step for step in jaxprs.equations(draw.params["jaxpr"].jaxpr) if step.primitive.name == "iota")
    return any(result.size > keys * step.params["shape"][0] for step in positions)


def _children(parents: np.ndarray, numbers: Any) -> np.ndarray:
    """`split(key)[i]` is `fold_in(key, i)`. The mixing is SplitMix's, in arrays so that it wraps without a warning."""
    mixed = np.atleast_1d(parents) * np.uint64(0x9E3779B97F4A7C15) + np.asarray(numbers, np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return mixed


class _Walk:
    def __init__(self) -> None:
        self.drawn: dict[int, str] = {}  # by what
        self.clash: tuple[str, ...] = ()
        self._unused = 2**32  # above whatever `fold_in` takes

    def through(self, jaxpr: Jaxpr, given: Sequence[Numbers]) -> list[Numbers]:
        """The numbers of its results, if its last arguments have those `given`."""
        known: dict[Any, Numbers] = dict(zip(jaxpr.invars[::-1], given[::-1], strict=False))
        unknown: dict[Any, np.ndarray] = {}

        def numbers(atom: Any) -> Numbers:
            if not isinstance(atom, Literal) and known.get(atom) is None and _is_key(atom):
                known[atom] = self._new(atom.aval.shape)
            return None if isinstance(atom, Literal) else known.get(atom)

        for step in _needed(jaxpr):
            operands = list(map(numbers, step.invars))
            if step.primitive.name == "random_fold_in":
                data: Any = step.invars[1]
                data = data.val if isinstance(data, Literal) else unknown.setdefault(data, self._new(data.aval.shape))
                operands[1] = np.asarray(data)
            if any(keys is not None for keys in operands):
                known.update(zip(step.outvars, self._take(step, operands), strict=False))
        return list(map(numbers, jaxpr.outvars))

    def _new(self, shape: tuple[int, ...]) -> np.ndarray:
        self._unused += (size := math.prod(shape))
        return np.arange(self._unused - size, self._unused, dtype=np.uint64).reshape(shape)

    def _take(self, step: JaxprEqn, operands: list[Any]) -> Sequence[Numbers]:
        """The numbers of a step's results, where those are known."""
        name, results = step.primitive.name, list[Any](variable.aval for variable in step.outvars)
        keys = [number for each in operands if each is not None for number in each.ravel().tolist()]
        if name in _MOVES:
            return list(map(np.asarray, _MOVES[name](*operands, **step.params))) if _is_key(step.invars[0]) else []
        if name == "random_split":
            places = np.arange(math.prod(step.params["shape"]))
            return [_children(operands[0][..., None], places).reshape(results[0].shape)]
        if name == "random_fold_in":
            return [_children(*operands).reshape(results[0].shape)]
        if name in ("random_bits", "random_gamma"):
            self._draw(keys, "`jax.random`")
        elif step.params.get("name") in _OUR_DRAWS:
            for _ in range(2 if step.params["name"] == "residax_draw" and _repeats(step, len(keys)) else 1):
                self._draw(keys, "`rx.random`")
        elif name == "residax_note" or jaxprs.is_ours(step):
            self._draw(keys, _RESAMPLING)
        elif name == "cond":
            self._either(jaxprs_in_params(step.params), operands)
        elif name in ("scan", "while"):
            self._twice(step, operands)
        elif jaxprs.is_jaxs(step) and not any(map(_is_key, step.outvars)):
            self._in_jax(step, operands, keys)
        elif (called := jaxprs.body(step)) is not None:
            return self.through(called.jaxpr, operands)
        return []

    def _draw(self, keys: Iterable[int], by: str) -> None:
        """Two tests may well share their resamples."""
        for key in set(keys):
            if key in self.drawn and {self.drawn[key], by} != {_RESAMPLING}:
                self.clash = self.clash or (self.drawn[key], by)
            self.drawn.setdefault(key, by)

    def _in_jax(self, step: JaxprEqn, operands: list[Numbers], keys: list[int]) -> None:
        """One of JAX's draws uses up its key, and those that it splits from that."""
        before, self.drawn, clash = self.drawn, {}, self.clash
        self.through(step.params["jaxpr"].jaxpr, operands)
        inside, self.drawn, self.clash = self.drawn, before, clash
        if inside:
            self._draw([*keys, *inside], f"`jax.random.{step.params['name'].lstrip('_')}`")

    def _either(self, branches: Iterable[Jaxpr], operands: list[Numbers]) -> None:
        before, after = self.drawn, dict[int, str]()
        for branch in branches:
            self.drawn = dict(before)
            self.through(branch, operands)
            after |= self.drawn
        self.drawn = after

    def _twice(self, step: JaxprEqn, operands: list[Numbers]) -> None:
        """Two rounds of a loop."""
        body, places = jaxprs.loop(step)
        state = operands[places]
        for turn in range(min(step.params.get("length", 2), 2)):
            rows = [None if keys is None else np.asarray(keys[turn]) for keys in operands[places.stop :]]
            state = self.through(body, [*operands[: places.start], *state, *rows])[: len(state)]
