"""Compile a function for one call or for a chunk of models, and keep the program for the next time."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from residax.numerics.guards import fixed_semantics
from residax.runtime import deferral, tuning
from residax.runtime.arrays import fresh
from residax.runtime.meshes import is_spread
from residax.runtime.precision import tracing
from residax.runtime.shelves import shelf
from residax.runtime.traces import Trace, trace

Function = Callable[[Any, Any], Any]  # (what all models share, one model's own arrays) -> its result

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


def once(function: Callable[..., Any], *arguments: Any, brief: bool = False) -> Any:
    """`jax.jit(function)(*arguments)`, with fixed semantics and the compiler options that suit the arguments' size.

    The trace is kept, so `function` must be one of ours. A user's goes through `once_afresh`.
    `brief` says that the program will run only a few times, so that a small one is not worth optimising at all.
    """
    leaves, structure = jax.tree.flatten(arguments)
    leaves = list(map(fresh, leaves))
    # `jax.disable_jit` is for debugging the user's code. Ours would compile each of its operations separately.
    with jax.disable_jit(False):
        if tracing():
            return deferral.call(function, *jax.tree.unflatten(structure, leaves))

        def flat(*leaves: Any) -> Any:
            return deferral.traced_call(function, *jax.tree.unflatten(structure, leaves))

        return _run((function, structure), flat, leaves, brief or _brief.get())


def _run(key: Hashable, function: Callable[..., Any], leaves: list[Any], brief: bool) -> Any:
    """`function` must be new, so that JAX's own caches let go of its program when the shelf does."""
    settings = tuning.for_shapes({leaf.shape for leaf in leaves}, brief)

    def build() -> jax.stages.Compiled:
        options = tuning.options(jax.default_backend(), *tuning.GENERAL, *settings)
        return jax.jit(function).lower(*leaves).compile(options)

    return shelf().program((key, tuple(map(_kind, leaves)), settings), build)(*leaves)


def _kind(leaf: Any) -> Hashable:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype
    return jax.typeof(leaf), leaf.sharding, leaf.committed


@contextlib.contextmanager
def briefly() -> Iterator[None]:
    """A scope in which every call of `once` is `brief`."""
    token = _brief.set(True)
    try:
        yield
    finally:
        _brief.reset(token)


@jax.disable_jit(False)
def once_afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """`once`, for a function that calls the user's."""
    arguments = jax.tree.map(fresh, arguments)
    if tracing():
        return fixed_semantics(function)(*arguments)
    traced = trace(function, *arguments)
    count, leaves = len(traced.constants), [*traced.constants, *jax.tree.leaves(arguments)]
    return traced.unflatten(_run(traced.fingerprint, lambda *a: traced(a[:count], a[count:]), leaves, False))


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
    (whole, split), settings = place, tuning.for_chunks(traced.needs.largest, busy)
    homes = tuple(constant.sharding if is_spread(constant) else whole for constant in traced.constants)

    def build() -> jax.stages.Compiled:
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
    return shelf().program(key, build)
