"""Trace a function of one model once, and compile it for a chunk of models on some devices."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import subjaxprs
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from residax.core import tuning
from residax.core.numerics import fixed_semantics
from residax.core.precision import tracing, x64_is_on

Function = Callable[[Any, Any], Any]  # (what all models share, one model's own arrays) -> its result

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True)
class Bound:
    """`function(shared, own, *static)`. Unlike a closure it equals its copies, so compiled programs are reused."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]

    def __call__(self, shared: Any, own: Any) -> Any:
        return self.function(shared, own, *self.static)


class Signature(NamedTuple):
    """A function and the shapes that it is called with, as a cache key."""

    function: Function
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]
    x64: bool

    @staticmethod
    def of(function: Function, shared: Any, own: Any) -> "Signature":
        leaves, structure = jax.tree.flatten((shared, own))
        return Signature(function, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), x64_is_on())

    def arguments(self) -> tuple[Any, Any]:
        return jax.tree.unflatten(self.structure, [jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves])


def keep_order(result: Any) -> Any:
    """JAX sorts a dict's keys. A table's columns should stay in the order that their author chose."""
    return collections.OrderedDict(result) if type(result) is dict else result


def restore_order(result: Any) -> Any:
    return dict(result) if type(result) is collections.OrderedDict else result


@fixed_semantics
def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


# Its trace is cached, so inspecting a function and then compiling it traces it once.
traced = jax.jit(_call, static_argnums=0)


def once(function: Callable[..., Any], *arguments: Any, brief: bool = False) -> Any:
    """`jax.jit(function)(*arguments)`, with fixed semantics and the compiler options that suit the arguments' size.

    `brief` says that the program will run only a few times, so that a small one is not worth optimising at all.
    """
    if tracing():
        return traced(function, *arguments)
    settings = tuning.for_shapes({leaf.shape for leaf in jax.tree.leaves(arguments)}, brief)
    return _tuned(jax.default_backend(), settings)(function, *arguments)


@functools.cache
def _tuned(platform: str, settings: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    return jax.jit(_call, static_argnums=0, compiler_options=tuning.options(platform, *tuning.GENERAL, *settings))


@functools.lru_cache(maxsize=256)
def inspect(signature: Signature) -> tuple[Any, int]:
    """The shapes of one model's result, and the number of entries in the largest array made on the way."""
    try:
        trace = traced.trace(signature.function, *signature.arguments())
    except _UNTRACEABLE as error:
        raise TypeError(
            "The function cannot be traced by JAX. It runs on many models at once, so use jax.numpy instead of NumPy "
            "or SciPy, `jnp.where` instead of `if` or boolean indexing, and no float() or int() on its arrays. "
            "The error above shows the line."
        ) from error
    return trace.out_info, _largest(trace.jaxpr.jaxpr)


def _largest(jaxpr: Any) -> int:
    variables = [*jaxpr.invars, *(variable for equation in jaxpr.eqns for variable in equation.outvars)]
    sizes = [math.prod(getattr(variable.aval, "shape", ())) for variable in variables]
    return max([1, *sizes, *map(_largest, subjaxprs(jaxpr))])


def shardings(devices: tuple[Any, ...]) -> tuple[NamedSharding, NamedSharding]:
    """A copy on every device, and the model axis split between them."""
    mesh = Mesh(np.array(devices), ("models",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("models"))


def _in_tiles(function: Function, tiles: int, shared: Any, own: Any) -> Any:
    own = jax.tree.map(lambda a: a.reshape(tiles, len(a) // tiles, *a.shape[1:]), own)
    return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), jax.lax.map(functools.partial(function, shared), own))


@functools.lru_cache(maxsize=256)
def compile_chunk(signature: Signature, size: int, tiles: int, devices: tuple[Any, ...], one_thread: bool) -> Any:
    """The program for `size` models. The devices share them equally, and each takes its own in `tiles` steps."""
    whole, split = shardings(devices)
    function = jax.vmap(functools.partial(traced, signature.function), in_axes=(None, 0))
    if tiles > 1:
        function = functools.partial(_in_tiles, function, tiles)
    if len(devices) > 1:  # each device loops and branches for its own models, with no communication
        function = jax.shard_map(
            function, mesh=split.mesh, in_specs=(whole.spec, split.spec), out_specs=split.spec, check_vma=False
        )
    gathered = len({device.process_index for device in devices}) > 1
    program = jax.jit(function, in_shardings=(whole, split), out_shardings=whole if gathered else split)
    shared, own = signature.arguments()
    chunk = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape), leaf.dtype), own)
    options = tuning.options(devices[0].platform, *tuning.GENERAL, *(tuning.ONE_THREAD if one_thread else ()))
    return program.lower(shared, chunk).compile(options)
