"""The program that runs one model's trace on a chunk of models."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from residax.runtime import addresses
from residax.runtime.arrays import fresh
from residax.runtime.cache.programs import Build, program_cache
from residax.runtime.meshes import is_sharded
from residax.runtime.running import tuning
from residax.runtime.tracing.traces import Trace


class Placement(NamedTuple):
    """Where a chunk runs."""

    whole: NamedSharding  # of what the models share
    split: NamedSharding  # of their own arrays

    @staticmethod
    def on(devices: tuple[jax.Device, ...]) -> "Placement":
        """A copy on every device, and the model axis split between them."""
        mesh = Mesh(np.array(devices), ("models",))
        return Placement(NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("models")))

    @property
    def device(self) -> jax.Device:
        """The first, which stands for all."""
        device: jax.Device = self.whole.mesh.devices.flat[0]
        return device

    @property
    def shares(self) -> int:
        """The number of parts into which a chunk is split."""
        return self.split.mesh.size if self.split.spec else 1

    def suited_to(self, traced: Trace) -> "Placement":
        """A trace that closes over a sharded array is tied to its mesh, so the models go there."""
        meshes = [constant.sharding.mesh for constant in traced.constants if is_sharded(constant)]
        return Placement(*[NamedSharding(meshes[-1], PartitionSpec())] * 2) if meshes else self

    def replicate(self, arrays: list[Any]) -> list[jax.Array]:
        def replicated(array: Any) -> Any:
            if is_sharded(array) or (isinstance(array, jax.Array) and array.devices() == self.whole.device_set):
                return fresh(array)
            if not self.whole.is_fully_addressable:
                return jax.make_array_from_callback(array.shape, self.whole, lambda _: fresh(array))
            return jax.device_put(fresh(array), self.whole)

        return list(map(replicated, arrays))

    def sharded(self, shape: tuple[int, ...], read: Callable[[tuple[slice, ...]], Any]) -> jax.Array:
        """A chunk's stack. `read` gives the models at some places in it, for this process's devices alone."""
        return jax.make_array_from_callback(shape, self.split, lambda at: read((at or ())[:1]))


class Chunk(NamedTuple):
    """All that decides a chunk's program, besides the trace."""

    place: Placement
    size: int  # in models, which the devices share equally
    tiles: int  # that it has room for. If there are several, it runs those that are filled, in turn
    busy: bool  # each core has a chunk of its own
    intake: tuple[Literal["values", "address"] | None, ...]  # what it takes of each stack
    stored: int  # the number of results, from the first, that it writes to their places and does not return
    sent: tuple[np.dtype | None, ...] = ()  # for each stack, a narrower type that it travels in

    @property
    def tile(self) -> int:
        return self.size // self.tiles

    def taken(self, kinds: list[Any]) -> list[jax.ShapeDtypeStruct | None]:
        """What the program takes for one model's part of each stack, which the trace has in these `kinds`."""

        def one(kind: Any, way: str | None, sent: np.dtype | None) -> jax.ShapeDtypeStruct | None:
            values = jax.ShapeDtypeStruct(kind.shape, kind.dtype if sent is None else sent)
            return addresses.ADDRESS if way == "address" else values if way else None

        return [one(*each) for each in itertools.zip_longest(kinds, self.intake, self.sent)]


def _in_tiles(function: Callable[..., Any], chunk: Chunk, constants: Any, shared: PyTree, own: Any) -> Any:
    *stacks, filled = own
    stacks, function = [a.reshape(chunk.tiles, chunk.tile, *a.shape[1:]) for a in stacks], jax.jit(function)

    def tile(number: Any) -> list[Any]:
        return [jax.lax.dynamic_index_in_dim(a, number, keepdims=False, allow_negative_indices=False) for a in stacks]

    def step(number: Any, results: list[Any]) -> list[Any]:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0, allow_negative_indices=False)
        return list(map(put, results, function(constants, shared, tile(number))))

    empty = [jax.lax.full((chunk.tiles, *a.shape), 0, a.dtype) for a in function.eval_shape(constants, shared, tile(0))]
    return [jax.lax.collapse(a, 0, 2) for a in jax.lax.fori_loop(np.int32(0), filled, step, empty)]


def _of_one(traced: Trace, chunk: Chunk, constants: list[Any], shared: list[Any], own: list[Any]) -> list[Any]:
    given, first = iter(own), len(traced.needs.read) - len(chunk.intake)
    kinds = traced.kinds[-len(chunk.intake) :]
    stacks = [
        next(given) if way else jax.lax.full(k.shape, 0, k.dtype) for way, k in zip(chunk.intake, kinds, strict=True)
    ]
    for at in (at for at, dtype in enumerate(chunk.sent) if dtype is not None):
        stacks[at] = jax.lax.convert_element_type(stacks[at], kinds[at].dtype)
    by_address = [place for place, way in enumerate(chunk.intake, first) if way == "address"]
    leaves = traced(constants, shared[: first - len(constants)], stacks, by_address=by_address)
    if not chunk.stored:
        return leaves
    # Their places were made for these types, and a bare Python number has none yet.
    pairs = zip(leaves, jax.tree.leaves(traced.shapes)[: chunk.stored], strict=False)
    parts = (jax.lax.convert_element_type(leaf, kind.dtype) for leaf, kind in pairs)
    return [addresses.store(next(given), shared[-1], *parts), *leaves[chunk.stored :]]


def compile_chunk(traced: Trace, chunk: Chunk) -> jax.stages.Compiled:
    """It takes the leaves of the constants, of what the models share, and of the stacks in the intake.

    If it stores results, their addresses come last among what is shared, and each model's row after the stacks.
    If it has tiles, the number that are filled comes after that.
    """
    key, lower = _recipe(traced, chunk)
    return program_cache().program(key, lambda: lower()())


def compile_ahead(traced: Trace, chunk: Chunk) -> None:
    """Let XLA work on it in another thread, until `compile_chunk` asks for it."""
    program_cache().ahead(*_recipe(traced, chunk))


def _recipe(traced: Trace, chunk: Chunk) -> tuple[Hashable, Callable[[], Build]]:
    place, (whole, split) = chunk.place, chunk.place
    settings = tuning.for_chunks(traced.needs.largest, chunk.busy, traced.needs.lapack)
    homes = tuple(constant.sharding if is_sharded(constant) else whole for constant in traced.constants)

    def lower() -> Build:
        constants, given = traced.kinds[: len(homes)], traced.kinds[len(homes) :]
        shared, own = given[: -len(chunk.intake)], given[-len(chunk.intake) :]
        taken = [kind for kind in chunk.taken(own) if kind is not None]
        if chunk.stored:
            shared.append(jax.ShapeDtypeStruct((chunk.stored, 2), np.uint32))
            taken.append(addresses.ROW)

        function: Callable[..., Any] = functools.partial(_of_one, traced, chunk)
        function = jax.vmap(function, in_axes=(None, None, 0), axis_size=chunk.tile // place.shares)
        if chunk.tiles > 1:
            function = functools.partial(_in_tiles, function, chunk)
        if place.shares > 1:  # each device loops and branches for its own models, with no communication
            specs = whole.spec, whole.spec, split.spec
            function = jax.shard_map(function, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False)
        gathered = len({device.process_index for device in whole.mesh.devices.flat}) > 1

        def shape(kind: Any, sharding: NamedSharding, *models: int) -> jax.ShapeDtypeStruct:
            # With x64 off, newer JAX can still trace a NumPy array in the 64 bits that it remembers from before.
            dtype = jax.dtypes.canonicalize_dtype(kind.dtype, allow_extended_dtype=True)
            return jax.ShapeDtypeStruct((*models, *kind.shape), dtype, sharding=sharding)

        lowered = jax.jit(function, out_shardings=whole if gathered else split).lower(
            list(map(shape, constants, homes)),
            [shape(kind, whole) for kind in shared],
            [shape(kind, split, chunk.size) for kind in taken] + [shape(np.int32(0), whole)] * (chunk.tiles > 1),
        )
        return functools.partial(lowered.compile, tuning.options(place.device.platform, *tuning.GENERAL, *settings))

    return (traced.fingerprint, homes, chunk, settings), lower
