"""A JAX function that has a twin in the CPU kernel.

The JAX function is the definition. It runs on every other platform, wherever the kernel is missing, and in exported
programs. The choice is made when a program is lowered, so one trace serves every platform.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.interpreters import partial_eval as pe

from residax.numerics import library
from residax.numerics.guards import fixed_semantics

Shapes = tuple[tuple[tuple[int, ...], np.dtype, str], ...]  # each result's shape, dtype and name

DEFINITIONS: dict[Primitive, Callable[..., list[Array]]] = {}  # each takes its primitive's operands and settings


def with_twin(
    handler: str,
    definition: Callable[..., Any],
    results: Callable[..., Any],
    attributes: Callable[[np.dtype], Mapping[str, Any]] = lambda dtype: {},
    smooth: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """`definition`, as one primitive that a CPU runs by calling `handler`. Derivatives are the definition's.

    Args:
        results: takes the arguments, and gives the result's pytree with a `jax.ShapeDtypeStruct` for each leaf. The
            handler knows a leaf by the name of its field.
        attributes: the handler's settings for the dtype that it computes in.
        smooth: gives the same results, and is differentiated in place of a definition that cannot be.
    """
    # Every operand has the `axes` batch axes, each at full length or at 1. `shapes` has one model's results, and
    # only those that are `wanted` come out: writing a basis that nobody reads would take longer than finding it.
    # `mapped` has a digit for each operand, which is 1 if the innermost `vmap` maps it.
    primitive = Primitive(handler)
    primitive.multiple_results = True
    definition = jax.jit(definition)  # so that programs share its traces, and those of its derivative

    @jax.custom_jvp
    def call(*arrays: Array) -> Any:
        leaves, structure = jax.tree.flatten_with_path(results(*arrays))
        shapes = tuple((s.shape, s.dtype, jax.tree_util.keystr(path[-1:], simple=True)) for path, s in leaves)
        settings = {"shapes": shapes, "wanted": tuple(range(len(shapes))), "mapped": ""}
        return jax.tree.unflatten(structure, primitive.bind(*arrays, axes=0, **settings))

    @fixed_semantics
    def by_definition(*arrays: Array, axes: int, shapes: Shapes, wanted: tuple[int, ...], mapped: str) -> list[Array]:
        if not axes:
            leaves = jax.tree.leaves(definition(*arrays))
            return [leaves[i] for i in wanted]
        length = _batch(arrays, axes)[0]
        inner = functools.partial(by_definition, axes=axes - 1, shapes=shapes, wanted=wanted, mapped=mapped)
        own = map(int, mapped) if axes == 1 else (a.shape[0] == length for a in arrays)  # `len` refuses a symbol
        in_axes = [0 if has else None for has in own]
        return jax.vmap(inner, in_axes)(*(a if at == 0 else a[0] for a, at in zip(arrays, in_axes, strict=True)))

    def by_handler(*arrays: Array, axes: int, shapes: Shapes, wanted: tuple[int, ...], mapped: str) -> list[Array]:
        batch, names = _batch(arrays, axes), "".join(f"{shapes[i][2]}," for i in wanted)
        buffers = [jax.ShapeDtypeStruct(batch + shapes[i][0], shapes[i][1]) for i in wanted]
        # The results tell the precision. An operand may be only the address of the numbers.
        working = next((dtype for _, dtype, _ in shapes if jnp.issubdtype(dtype, jnp.floating)), shapes[0][1])
        return list(jax.ffi.ffi_call(handler, buffers)(*arrays, results=names, mapped=mapped, **attributes(working)))

    def lower_for_cpu(context: mlir.LoweringRuleContext, *operands: Any, **settings: Any) -> Any:
        native = library.runs_on("cpu") and not context.module_context.lowering_parameters.for_export
        return mlir.lower_fun(by_handler if native else by_definition)(context, *operands, **settings)

    def in_batch(arrays: Sequence[Array], places: Sequence[int | None], *, axes: int, **settings: Any) -> Any:
        fronted = (a[None] if at is None else jnp.moveaxis(a, at, 0) for a, at in zip(arrays, places, strict=True))
        settings["mapped"] = settings["mapped"] or "".join(str(int(at is not None)) for at in places)
        leaves = primitive.bind(*fronted, axes=axes + 1, **settings)
        return leaves, [0] * len(leaves)

    @functools.partial(jax.jit, static_argnames=("axes", "shapes", "wanted", "mapped"))
    def compiled(*arrays: Array, **settings: Any) -> Any:
        return primitive.bind(*arrays, **settings)

    def eagerly(*arrays: Array, **settings: Any) -> Any:
        with jax.disable_jit(False):  # a handler runs only in a program, and `bind` would come straight back here
            return compiled(*arrays, **settings)

    DEFINITIONS[primitive] = by_definition
    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(_types)
    batching.primitive_batchers[primitive] = in_batch
    pe.dce_rules[primitive] = _without_unread
    mlir.register_lowering(primitive, mlir.lower_fun(by_definition))
    mlir.register_lowering(primitive, lower_for_cpu, platform="cpu")
    plain: Any = jax.custom_jvp(definition) if smooth else definition
    for function in (call, plain) if smooth else (call,):
        function.defjvp(functools.partial(_derivative, smooth or definition), symbolic_zeros=True)
    return lambda *arrays: (plain if library.requested() == "jax" else call)(*arrays)


@fixed_semantics
def _derivative(definition: Callable[..., Any], primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

    def of_moving(changed: dict[int, Array]) -> Any:
        return definition(*(changed.get(i, array) for i, array in enumerate(primals)))

    return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))


def _batch(arrays: Sequence[Any], axes: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(array.shape[:axes] for array in arrays))


def _types(*arrays: Any, axes: int, shapes: Shapes, wanted: tuple[int, ...], mapped: str) -> list[Any]:
    """On a mesh, the results are sharded and vary as the operands do together."""
    varying = frozenset().union(*(array.manual_axis_type.varying for array in arrays))
    spec = [next((a.sharding.spec[i] for a in arrays if a.sharding.spec[i]), None) for i in range(axes)]
    like = next((array for array in arrays if not array.sharding.mesh.empty), arrays[0])
    return [
        like.update(
            shape=_batch(arrays, axes) + shapes[i][0],
            dtype=shapes[i][1],
            weak_type=False,
            sharding=like.sharding.update(spec=jax.P(*spec)),
            manual_axis_type=like.manual_axis_type.update(varying=varying),
        )
        for i in wanted
    ]


def _without_unread(read: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # newer releases of JAX pass another argument before it
    kept = [i for i, used in enumerate(read) if used]
    settings = {**equation.params, "wanted": tuple(equation.params["wanted"][i] for i in kept)}
    smaller = equation.replace(outvars=[equation.outvars[i] for i in kept], params=settings)
    return [bool(kept)] * len(equation.invars), smaller if kept else None
