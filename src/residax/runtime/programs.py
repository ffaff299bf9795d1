"""Compile a function for one call or for a chunk of models, and keep the program for the next time."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from residax.numerics.guards import fixed_semantics
from residax.runtime import tuning
from residax.runtime.arrays import fresh
from residax.runtime.meshes import is_spread
from residax.runtime.precision import tracing
from residax.runtime.traces import Trace, trace

Function = Callable[[Any, Any], Any]  # (what all models share, one model's own arrays) -> its result

_MOST_PROGRAMS = 256

_brief = contextvars.ContextVar("brief", default=False)


@dataclasses.dataclass(frozen=True)
class Bound:
    """`function(shared, own, *static)`. Unlike a closure it equals its copies, so its trace is reused."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]

    def __call__(self, shared: Any, own: Any) -> Any:
        return self.function(shared, own, *self.static)


def keep_order(result: Any) -> Any:
    """JAX sorts a dict's keys. A table's columns should stay in the order that their author chose."""
    return collections.OrderedDict(result) if type(result) is dict else result


def restore_order(result: Any) -> Any:
    return dict(result) if type(result) is collections.OrderedDict else result


@fixed_semantics
def residax_call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


_traced = jax.jit(residax_call, static_argnums=0)


def once(function: Callable[..., Any], *arguments: Any, brief: bool = False) -> Any:
    """`jax.jit(function)(*arguments)`, with fixed semantics and the compiler options that suit the arguments' size.

    The trace is kept, so `function` must be one of ours. A user's goes through `once_afresh`.
    `brief` says that the program will run only a few times, so that a small one is not worth optimising at all.
    """
    leaves, structure = jax.tree.flatten(arguments)
    arguments = jax.tree.unflatten(structure, map(fresh, leaves))
    # `jax.disable_jit` is for debugging the user's code. Ours would compile each of its operations separately.
    with jax.disable_jit(False):
        if tracing():
            return _traced(function, *arguments)
        settings = tuning.for_shapes({leaf.shape for leaf in leaves}, brief or _brief.get())
        return _tuned(jax.default_backend(), settings)(function, *arguments)


@contextlib.contextmanager
def briefly() -> Iterator[None]:
    """A scope in which every call of `once` is `brief`."""
    token = _brief.set(True)
    try:
        yield
    finally:
        _brief.reset(token)


@functools.cache
def _tuned(platform: str, settings: tuning.Settings) -> Callable[..., Any]:
    options = tuning.options(platform, *tuning.GENERAL, *settings)
    return jax.jit(residax_call, static_argnums=0, compiler_options=options)


@jax.disable_jit(False)
def once_afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """`once`, for a function that calls the user's."""
    arguments = jax.tree.map(fresh, arguments)
    if tracing():
        return fixed_semantics(function)(*arguments)
    traced = trace(function, *arguments)
    given = traced.constants, jax.tree.leaves(arguments)
    leaves = jax.tree.leaves(given)

    def build() -> Any:
        settings = tuning.for_shapes({leaf.shape for leaf in leaves}, False)
        options = tuning.options(jax.default_backend(), *tuning.GENERAL, *settings)
        return jax.jit(lambda *given: traced(*given)).lower(*given).compile(options)

    places = tuple(getattr(leaf, "sharding", None) for leaf in leaves)
    return traced.unflatten(_shelf().get((traced.fingerprint, places), build)(*given))


@jax.tree_util.register_static
class _Shelf:
    """The programs that were used last. They hold neither users' functions nor their arrays."""

    def __init__(self) -> None:
        self._programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        program = self._programs.get(key) or build()
        with self._lock:
            self._programs[key] = program
            self._programs.move_to_end(key)
            if len(self._programs) > _MOST_PROGRAMS:
                self._programs.popitem(last=False)
        return program


# JAX keeps one trace for each combination of its settings, until `jax.clear_caches()`. A shelf is the result of such
# a trace, so it follows the same rules.
_shelf: Callable[[], _Shelf] = jax.jit(lambda: _Shelf()).eval_shape


class Placement(NamedTuple):
    """Where a chunk runs."""

    whole: NamedSharding  # of what the models share
    split: NamedSharding  # of their own arrays

    @staticmethod
    def on(devices: tuple[Any, ...]) -> "Placement":
        """A copy on every device, and the model axis split between them."""
        mesh = Mesh(np.array(devices), ("models",))
        return Placement(NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("models")))

    @property
    def shares(self) -> int:
        """The number of parts into which a chunk is split."""
        return self.split.mesh.size if self.split.spec else 1


def _in_tiles(function: Callable[..., Any], tiles: int, constants: Any, shared: Any, own: Any) -> Any:
    own = jax.tree.map(lambda a: a.reshape(tiles, len(a) // tiles, *a.shape[1:]), own)
    results = jax.lax.scan(lambda _, tile: (None, function(constants, shared, tile)), None, own, tiles)[1]
    return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), results)


def compile_chunk(
    traced: Trace, read: tuple[bool, ...], size: int, tiles: int, place: Placement, busy: bool
) -> jax.stages.Compiled:
    """The program for `size` models. The devices share them equally, and each takes its own in `tiles` steps.

    It takes the leaves of the constants, of what the models share, and of the stacks that are `read`. `busy` says
    that each core has a chunk of its own.
    """
    (whole, split), settings = place, tuning.for_chunks(traced.fingerprint.largest, busy)
    homes = tuple(constant.sharding if is_spread(constant) else whole for constant in traced.constants)

    def build() -> Any:
        given: list[Any] = list(traced.jaxpr.invars)
        shared, own = given[: -len(read)], given[-len(read) :]

        def of_one(constants: list[Any], shared: list[Any], given: list[Any]) -> list[Any]:
            arrays = iter(given)
            blanks = (jax.lax.full(variable.aval.shape, 0, variable.aval.dtype) for variable in own)
            return traced(constants, shared, [next(arrays) if r else a for r, a in zip(read, blanks, strict=True)])

        function: Callable[..., Any] = jax.vmap(
            of_one, in_axes=(None, None, 0), axis_size=size // place.shares // tiles
        )
        if tiles > 1:
            function = functools.partial(_in_tiles, function, tiles)
        if place.shares > 1:  # each device loops and branches for its own models, with no communication
            specs = whole.spec, whole.spec, split.spec
            function = jax.shard_map(function, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False)
        gathered = len({device.process_index for device in whole.mesh.devices.flat}) > 1
        program = jax.jit(function, out_shardings=whole if gathered else split)

        def shape(variable: Any, sharding: NamedSharding, *models: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*models, *variable.aval.shape), variable.aval.dtype, sharding=sharding)

        lowered = program.lower(
            [shape(variable, home) for variable, home in zip(traced.jaxpr.constvars, homes, strict=True)],
            [shape(variable, whole) for variable in shared],
            [shape(variable, split, size) for variable in itertools.compress(own, read)],
        )
        platform = whole.mesh.devices.flat[0].platform
        return lowered.compile(tuning.options(platform, *tuning.GENERAL, *settings))

    key = traced.fingerprint, homes, read, size, tiles, place, settings
    program: jax.stages.Compiled = _shelf().get(key, build)
    return program
