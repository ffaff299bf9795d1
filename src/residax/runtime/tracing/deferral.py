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
from jax.core import ShapedArray
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.tree_util import PyTreeDef

from residax.numerics.guards import fixed_semantics
from residax.runtime.cache.shelves import shelf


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


_note = _Note("residax_note")
_note.def_abstract_eval(lambda *_, call: call.results)


def noting(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for `jax.make_jaxpr` to trace."""

    @functools.wraps(function)
    def at_the_top(*arguments: Any) -> Any:
        token = _top.set((get_opaque_trace_state(), shelf()))
        try:
            return function(*arguments)
        finally:
            _top.reset(token)

    return at_the_top


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call one of our functions while tracing."""
    top = _top.get()
    if top is None or top[0] != get_opaque_trace_state() or top[1] is not shelf():
        return traced_call(function, *arguments)
    leaves, structure = jax.tree.flatten(arguments)
    given = tuple(map(jax.typeof, leaves))
    if not all(kind.sharding.mesh.empty for kind in given):
        return traced_call(function, *arguments)

    def find() -> tuple[tuple[ShapedArray, ...], PyTreeDef]:
        shapes, layout = jax.tree.flatten(traced_call.eval_shape(function, *arguments))
        return tuple(ShapedArray(s.shape, s.dtype, weak_type=s.weak_type) for s in shapes), layout

    results, layout = top[1].fact((function, structure, given), find)
    return layout.unflatten(Primitive.bind(_note, *leaves, call=_Call(function, structure, results)))
