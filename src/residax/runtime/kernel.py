"""`kernel` turns a function of one model's JAX arrays into a public function.

It checks the arguments, picks the dtype, broadcasts batch axes, compiles, and returns the caller's kind of array.
"""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from residax.core.generalized import AnyFit
from residax.runtime import meshes, placing
from residax.runtime.arrays import Kind, cast, fresh, snapshot
from residax.runtime.precision import arithmetic, tracing
from residax.runtime.reading import labels
from residax.runtime.reading.arguments import Numbers, Option
from residax.runtime.reading.calls import Call, Shape, batch_shape, read_call
from residax.runtime.running import chunks
from residax.runtime.running.packing import Packed, unpack
from residax.runtime.running.programs import Bound, keep_order, once, restore_order

P = ParamSpec("P")
R = TypeVar("R")

_TINY_ENTRIES = 20_000
HOST_ENTRIES = _TINY_ENTRIES  # a CPU fits such a model before a card has received it
_COPIED_BYTES = 32_000_000


@dataclasses.dataclass(frozen=True)
class Plan:
    """What, besides shapes and dtypes, decides the compiled program."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    dropped: tuple[str, ...]  # fields of the result that the caller's own arrays will fill

    def __call__(self, shared: dict[str, Any], own: dict[str, Any]) -> Any:
        result = self.function(**shared, **own, **dict(self.options))
        return result.replace(**dict.fromkeys(self.dropped)) if self.dropped else keep_order(result)


def kernel(
    needs: Callable[[Any, str], None] | None = None, /, **specs: Numbers | Option
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a kernel. `specs` describes each argument but `dtype` and the fits, which `needs` may refuse."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        defaults = {name: p.default for name, p in signature.parameters.items() if p.default is not p.empty}
        optional = {name for name, default in defaults.items() if default is None and name in specs}
        blank = dict.fromkeys(signature.parameters) | defaults
        required = len(blank) - len(defaults)
        dropped = tuple(name for name, spec in specs.items() if isinstance(spec, Numbers) and spec.kept)

        @functools.wraps(function)
        def public(*args: P.args, **kwargs: P.kwargs) -> R:
            usual = not kwargs and len(args) == required  # `bind` takes a twentieth of a small model's whole time
            given = dict(zip(blank, args, strict=False)) if usual else signature.bind(*args, **kwargs).arguments
            values = blank | given
            if needs:
                needs(values["fit"], f"`{function.__name__}`")
            call = read_call({k: v for k, v in values.items() if v is not None or k not in optional}, specs)
            with arithmetic(call.dtype):
                result: R = _run(Plan(function, tuple(call.options.items()), dropped), call, specs)
            if isinstance(result, AnyFit):
                labels.remember(result, call.labels)
            return result

        return public

    return decorate


def _run(plan: Plan, call: Call, specs: dict[str, Any]) -> Any:
    arrays, batch = call.arrays, batch_shape(call.batches)
    for name in arrays.keys() & specs.keys():
        dtype = specs[name].dtype(call.dtype)
        arrays[name] = arrays[name] if dtype is None else cast(arrays[name], dtype)
    eager, for_jax = not tracing(), call.kind.namespace is jnp
    # The caller may reuse a buffer as soon as we return. By then JAX may not have read it, and a fit goes on reading.
    exposed = arrays.keys() if for_jax or not eager else set(plan.dropped) - call.foreign
    copied = {name for name in exposed if _is_worth_copying(arrays[name])}
    arrays.update({name: snapshot(arrays[name]) for name in copied})
    kept = {name: _broadcast(arrays[name], batch, call.batches[name]) for name in plan.dropped}

    tiny = eager and not for_jax and not batch and call.entries <= _TINY_ENTRIES
    if tiny:
        with placing.on_host() if call.entries <= HOST_ENTRIES else contextlib.nullcontext():
            result = unpack(*once(Packed(plan, call.dtype), arrays, {}))
    else:
        result = _compute(plan, call, batch)
    result = result.replace(**kept) if kept else result
    result = restore_order(result) if tiny and call.kind.namespace is np else deliver(result, call.kind)
    borrowed = jax.tree.leaves([arrays[name] for name in exposed - copied]) if eager and for_jax else ()
    return jax.block_until_ready(result) if any(isinstance(leaf, np.ndarray) for leaf in borrowed) else result


def _is_worth_copying(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.nbytes <= _COPIED_BYTES


def _compute(plan: Plan, call: Call, batch: Shape) -> Any:
    shared = {name: array for name, array in call.arrays.items() if not call.batches[name]}
    own = {name: array for name, array in call.arrays.items() if call.batches[name]}
    if own and not tracing() and all(call.batches[name] == batch for name in own):
        device = placing.device_for(jax.tree.leaves(call.arrays))
        if chunks.worthwhile(own, math.prod(batch) * call.entries, device):
            return _in_chunks(plan, shared, own, batch, device)
    return once(Bound(_batched, (plan, tuple((name, call.batches[name]) for name in own))), shared, own)


def _in_chunks(plan: Plan, shared: dict[str, Any], own: dict[str, Any], batch: Shape, device: jax.Device) -> Any:
    def run(shared: dict[str, Any], own: dict[str, Any]) -> Any:
        flat = jax.tree.map(lambda a: chunks.host_view(a).reshape(math.prod(batch), *a.shape[len(batch) :]), own)
        schedule = chunks.Schedule(devices=(device,), progress=False)
        return chunks.run([chunks.Route(functools.partial(once, plan))], shared, flat, schedule)

    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), placing.apart((device,), run, shared, own))


def deliver(result: Any, kind: Kind) -> Any:
    """Hand a result to the caller, as their kind of array unless it is being traced."""
    return restore_order(result if tracing() else kind.wrap(result))


def _broadcast(array: Any, batch: Shape, own: Shape) -> Any:
    xp = np if isinstance(array, np.ndarray) and not tracing() else jnp
    return xp.asarray(fresh(array)) if own == batch else xp.broadcast_to(fresh(array), batch + array.shape[len(own) :])


def _batched(shared: dict[str, Any], own: dict[str, Any], plan: Plan, batches: tuple[tuple[str, Shape], ...]) -> Any:
    batch = batch_shape(dict(batches))

    def run(shared: dict[str, Any], own: dict[str, Any]) -> Any:
        own = {
            name: jax.tree.map(functools.partial(_broadcast, batch=batch, own=axes), own[name])
            for name, axes in batches
        }
        function = functools.partial(plan, shared)
        for _ in batch:
            function = jax.vmap(function)
        return function(own)

    whole = [jax.tree.leaves(own[name])[0] for name, axes in batches if axes == batch]
    return meshes.on_any_mesh(run, shared, own, models=whole and whole[0], batch_axes=len(batch) if whole else 0)
