"""Inside a user's function, our own calls are only noted. They are traced if a program has to be built.

Tracing `summarize` takes a second, and all that the user's code needs of it is the shapes of its result. A call is
noted only at the top level of an engine's own trace, which JAX neither keeps nor transforms.
"""

import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from residax.numerics.guards import fixed_semantics
from residax.numerics.internals import NOTES, Primitive, ShapedArray, jaxpr_as_fun, trace_state
from residax.runtime.cache.programs import program_cache


@fixed_semantics
def residax_call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


traced_call = jax.jit(residax_call, static_argnums=0)

_top: contextvars.ContextVar[Any] = contextvars.ContextVar("top", default=None)


@dataclasses.dataclass(frozen=True)
class _Call:
    """With the types of its arguments, this decides the `results`."""

    function: Callable[..., Any]
    arguments: PyTreeDef
    results: tuple[ShapedArray, ...] = dataclasses.field(default=(), compare=False, repr=False)


class _Note(Primitive):
    multiple_results = True

    def bind(self, *leaves: Any, call: _Call) -> Any:
        """Whatever runs a trace that has a note makes the real call."""
        return jax.tree.leaves(traced_call(call.function, *call.arguments.unflatten(leaves)))


with NOTES.trying():
    _note = _Note("residax_note")
    _note.def_abstract_eval(lambda *_, call: call.results)


@NOTES.check
def _becomes_the_real_call() -> bool:
    kind = ShapedArray((), np.dtype("float32"))
    noted = _Call(jax.lax.neg, jax.tree.structure((0,)), (kind,))
    closed = jax.make_jaxpr(lambda x: Primitive.bind(_note, x, call=noted))(kind)
    return "residax_note" in str(closed) and " neg " in str(jax.make_jaxpr(jaxpr_as_fun(closed))(kind))


def noting(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for `jax.make_jaxpr` to trace."""
    if not NOTES.works():
        return function

    @functools.wraps(function)
    def at_the_top(*arguments: Any) -> Any:
        token = _top.set((trace_state(), program_cache()))
        try:
            return function(*arguments)
        finally:
            _top.reset(token)

    return at_the_top


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call one of our functions while tracing."""
    top = _top.get()
    if top is None or top[0] != trace_state() or top[1] is not program_cache():
        return traced_call(function, *arguments)
    leaves, structure = jax.tree.flatten(arguments)
    given = tuple(map(jax.typeof, leaves))
    if not all(kind.sharding.mesh.empty for kind in given):
        return traced_call(function, *arguments)

    def find() -> tuple[tuple[ShapedArray, ...], PyTreeDef]:
        # JAX sets the mesh, even an empty one, when it makes the real call. That then finds this trace.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            shapes, layout = jax.tree.flatten(traced_call.eval_shape(function, *arguments))
        return tuple(ShapedArray(s.shape, s.dtype, weak_type=s.weak_type) for s in shapes), layout

    results, layout = top[1].fact((function, structure, given), find)
    return layout.unflatten(Primitive.bind(_note, *map(_as_argument, leaves), call=_Call(function, structure, results)))


def _as_argument(leaf: Any) -> Any:
    """JAX writes a single number into a trace, and so into its program. An array of one stays an argument."""
    is_number = isinstance(leaf, np.ndarray | np.generic) and not leaf.ndim
    return jax.lax.squeeze(np.array([leaf]), (0,)) if is_number else leaf
