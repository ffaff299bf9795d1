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

from residax.numerics import library, primitives
from residax.numerics.guards import fixed_semantics
from residax.numerics.internals import PRIMITIVES, UNREAD, Primitive

Shapes = tuple[tuple[tuple[int, ...], np.dtype, str], ...]  # each result's shape, dtype and name
Attributes = Callable[[np.dtype], Mapping[str, Any]]

DEFINITIONS: dict[Primitive, Callable[..., list[Array]]] = {}  # each takes its primitive's operands and settings


def with_twin(
    handler: str,
    definition: Callable[..., Any],
    results: Callable[..., Any],
    attributes: Attributes = lambda dtype: {},
    smooth: Callable[..., Any] | None = None,
    wide: bool = False,
) -> Callable[..., Any]:
    """`definition`, as one primitive that a CPU runs by calling `handler`. Derivatives are the definition's.

    Args:
        results: takes the arguments, and gives the result's pytree with a `jax.ShapeDtypeStruct` for each leaf. The
            handler knows a leaf by the name of its field.
        attributes: the handler's settings for the dtype that it computes in.
        smooth: gives the same results, and is differentiated in place of a definition that cannot be.
        wide: the definition turns x64 on for itself. A primitive keeps a user's transformations out of that.
    """
    definition = jax.jit(definition)  # so that programs share its traces, and those of its derivative
    primitive = _primitive(handler, definition, attributes, wide)

    @jax.custom_jvp
    def call(*arrays: Array) -> Any:
        if UNREAD.works():
            primitives.skip_unread(primitive)
        leaves, structure = jax.tree.flatten_with_path(results(*arrays))
        shapes = tuple((s.shape, s.dtype, jax.tree_util.keystr(path[-1:], simple=True)) for path, s in leaves)
        settings = {"shapes": shapes, "wanted": tuple(range(len(shapes))), "mapped": ""}
        return jax.tree.unflatten(structure, primitive.bind(*arrays, axes=0, **settings))

    plain: Any = jax.custom_jvp(definition) if smooth else definition
    for function in (call, plain) if smooth else (call,):
        function.defjvp(functools.partial(_derivative, smooth or definition), symbolic_zeros=True)
    return lambda *arrays: (call if (wide or library.requested() != "jax") and PRIMITIVES.works() else plain)(*arrays)


def _primitive(handler: str, definition: Callable[..., Any], attributes: Attributes, wide: bool) -> Any:
    """Every operand has the `axes` batch axes, each at full length or at 1.

    `shapes` has one model's results, and only those that are `wanted` come out: writing a basis that nobody reads would
    take longer than finding it. `mapped` has a digit for each operand, which is 1 if the innermost `vmap` maps it.
    """

    @fixed_semantics
    def by_definition(*arrays: Array, axes: int, shapes: Shapes, wanted: tuple[int, ...], mapped: str) -> list[Array]:
        if not axes:
            leaves = jax.tree.leaves(definition(*arrays))
            return [leaves[i] for i in wanted]
        length = primitives.batch_of(arrays, axes)[0]
        inner = functools.partial(by_definition, axes=axes - 1, shapes=shapes, wanted=wanted, mapped=mapped)
        own = map(int, mapped) if axes == 1 else (a.shape[0] == length for a in arrays)  # `len` refuses a symbol
        in_axes = [0 if has else None for has in own]
        return jax.vmap(inner, in_axes)(*(a if at == 0 else a[0] for a, at in zip(arrays, in_axes, strict=True)))

    def by_handler(*arrays: Array, axes: int, shapes: Shapes, wanted: tuple[int, ...], mapped: str) -> list[Array]:
        batch, names = primitives.batch_of(arrays, axes), "".join(f"{shapes[i][2]}," for i in wanted)
        buffers = [jax.ShapeDtypeStruct(batch + shapes[i][0], shapes[i][1]) for i in wanted]
        # The results tell the precision. An operand may be only the address of the numbers.
        working = next((dtype for _, dtype, _ in shapes if jnp.issubdtype(dtype, jnp.floating)), shapes[0][1])
        return list(jax.ffi.ffi_call(handler, buffers)(*arrays, results=names, mapped=mapped, **attributes(working)))

    def on_cpu(*arrays: Array, **settings: Any) -> list[Array]:
        return (by_handler if library.runs_on("cpu") else by_definition)(*arrays, **settings)

    def in_batch(arrays: Sequence[Array], places: Sequence[int | None], *, axes: int, **settings: Any) -> Any:
        settings["mapped"] = settings["mapped"] or "".join(str(int(at is not None)) for at in places)
        leaves = primitive.bind(*primitives.in_front(arrays, places), axes=axes + 1, **settings)
        return leaves, [0] * len(leaves)

    @functools.partial(jax.jit, static_argnames=("axes", "shapes", "wanted", "mapped"))
    def compiled(*arrays: Array, **settings: Any) -> Any:
        return primitive.bind(*arrays, **settings)

    def eagerly(*arrays: Array, **settings: Any) -> Any:
        with jax.disable_jit(False):  # a handler runs only in a program, and `bind` would come straight back here
            return compiled(*arrays, **settings)

    primitive = primitives.define(
        handler,
        types=_types,
        eagerly=eagerly,
        in_batch=in_batch,
        portable=by_definition,
        special={"cpu": on_cpu},
        wide=wide,
    )
    DEFINITIONS[primitive] = by_definition
    return primitive


def _types(*arrays: Any, axes: int, shapes: Shapes, wanted: tuple[int, ...], mapped: str) -> list[Any]:
    return [primitives.result_type(arrays, axes, *shapes[i][:2]) for i in wanted]


@fixed_semantics
def _derivative(definition: Callable[..., Any], primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

    def of_moving(changed: dict[int, Array]) -> Any:
        return definition(*(changed.get(i, array) for i, array in enumerate(primals)))

    return jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))
