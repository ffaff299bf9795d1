"""Make a primitive of our own. Ask `PRIMITIVES.works()` before binding one."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.numerics import internals
from residax.numerics.internals import PRIMITIVES, UNREAD, Primitive

Steps = Callable[..., Sequence[Array]]  # takes a primitive's operands and settings


def define(
    name: str,
    *,
    types: Callable[..., Sequence[Any]],
    eagerly: Steps,
    in_batch: Callable[..., tuple[Sequence[Array], list[int]]],
    portable: Steps,
    special: Mapping[str, Steps],
    wide: bool = False,
) -> Any:
    """It has several results. A program takes the `special` steps of its platform, unless it is exported.

    The steps of a `wide` one have x64 on, whatever the program around it has. An export's calls pass on the
    platform's number in the caller's type, so there the mode stays as it is.
    """

    def lower(steps: Steps, context: Any, *operands: Any, **settings: Any) -> Any:
        exported = context.module_context.lowering_parameters.for_export
        with jax.enable_x64(True) if wide and not exported else contextlib.nullcontext():
            return internals.lower_fun(portable if exported else steps)(context, *operands, **settings)

    with PRIMITIVES.trying():
        primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(eagerly)
        primitive.def_abstract_eval(types)
        internals.batching_rules[primitive] = in_batch
        internals.register_lowering(primitive, functools.partial(lower, portable))
        for platform, steps in special.items():
            internals.register_lowering(primitive, functools.partial(lower, steps), platform=platform)
        return primitive
    return None


def in_front(arrays: Sequence[Array], places: Sequence[int | None]) -> list[Array]:
    """For a batching rule: each with the mapped axis first, at length 1 if it has none."""
    return [a[None] if at is None else jnp.moveaxis(a, at, 0) for a, at in zip(arrays, places, strict=True)]


def batch_of(arrays: Sequence[Any], axes: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(array.shape[:axes] for array in arrays))


def result_type(operands: Sequence[Any], axes: int, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """With the operands' first `axes` axes in front. On a mesh, it is sharded and varies as they do together."""
    varying = frozenset().union(*(array.manual_axis_type.varying for array in operands))
    spec = [next((a.sharding.spec[i] for a in operands if a.sharding.spec[i]), None) for i in range(axes)]
    like = next((array for array in operands if not array.sharding.mesh.empty), operands[0])
    return like.update(
        shape=batch_of(operands, axes) + shape,
        dtype=dtype,
        weak_type=False,
        sharding=like.sharding.update(spec=jax.P(*spec)),
        manual_axis_type=like.manual_axis_type.update(varying=varying),
    )


def skip_unread(primitive: Primitive) -> None:
    """For one whose setting `wanted` has an entry for each result. Those that nobody reads then leave it."""
    internals.dce_rules[primitive] = _without_unread


def _without_unread(read: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # newer releases of JAX pass another argument before it
    kept = [i for i, used in enumerate(read) if used]
    settings = {**equation.params, "wanted": tuple(equation.params["wanted"][i] for i in kept)}
    smaller = equation.replace(outvars=[equation.outvars[i] for i in kept], params=settings)
    return [bool(kept)] * len(equation.invars), smaller if kept else None


def _lowered_sample(prepare: Callable[[Primitive], None]) -> list[Any]:
    """The shape and the `wanted` with which a batched primitive is lowered, if its second result alone is read."""
    seen = []

    def on_cpu(x: Array, wanted: tuple[int, ...]) -> list[Array]:
        seen.append((x.shape, wanted))
        return [x] * len(wanted)

    sample = define(
        "residax_sample",
        types=lambda x, wanted: [result_type([x], x.ndim, (), x.dtype)] * len(wanted),
        eagerly=on_cpu,
        in_batch=lambda arrays, places, wanted: (sample.bind(*in_front(arrays, places), wanted=wanted), [0, 0]),
        portable=lambda x, wanted: [x] * len(wanted),
        special={"cpu": on_cpu},
    )
    prepare(sample)
    function = jax.jit(jax.vmap(lambda x: sample.bind(x, wanted=(0, 1))[1]))
    function.trace(jax.ShapeDtypeStruct((3,), np.float32)).lower(lowering_platforms=("cpu",))
    return seen


@PRIMITIVES.slow_check
def _is_batched_and_lowered() -> bool:
    return [shape for shape, _ in _lowered_sample(lambda _: None)] == [(3,)]


@UNREAD.slow_check
def _loses_an_unread_result() -> bool:
    return [wanted for _, wanted in _lowered_sample(skip_unread)] == [(1,)]
