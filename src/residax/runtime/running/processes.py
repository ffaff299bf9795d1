"""Under `jax.distributed`, the processes that share a run must have been given the same thing."""

import hashlib
import re
from typing import Any

import jax
import numpy as np

from residax.core.model import Fit
from residax.runtime.arrays import bytes_of
from residax.runtime.precision import tracing
from residax.runtime.running.batching import Placement
from residax.runtime.tracing.traces import Trace

_SAMPLED_MODELS = 16

Devices = tuple[Any, ...] | None


def _are_several(devices: Devices) -> bool:
    return not tracing() and len({device.process_index for device in devices or jax.devices()}) > 1


def require_same(devices: Devices, what: str, values: Any) -> None:
    """Raise in every process unless all of them hold the same `values`.

    A fit stands for its data, since processors of different kinds may round the rest differently.
    """
    if not _are_several(devices):
        return
    digest, devices = hashlib.sha256(), devices or tuple(jax.devices())
    for node in jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Fit)):
        for array in (node.X, node.y, node.weights, node.mask, node.estimable) if isinstance(node, Fit) else (node,):
            digest.update(bytes_of(array))
    own, (whole, split) = np.frombuffer(digest.digest(), np.uint32), Placement.on(devices)
    spread = jax.make_array_from_callback((len(devices), len(own)), split, lambda _: own[None])
    if np.any(np.asarray(jax.jit(_same, out_shardings=whole)(spread)) != own):
        raise ValueError(
            f"The processes that share this run have different {what}, so its results would be a mixture. "
            "Give every process the same, or pass `devices=jax.local_devices()` to run in this process alone."
        )


def require_same_work(devices: Devices, traced: Trace, stacks: Any) -> None:
    """A process reads only its own share of a stack, so only a few models of each are compared."""
    if _are_several(devices):
        count = len(jax.tree.leaves(stacks)[0])
        sample = jax.tree.map(lambda stack: stack[np.linspace(0, count - 1, _SAMPLED_MODELS).astype(int)], stacks)
        text = re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr))
        require_same(devices, "functions or stacks", (text, traced.constants, count, sample))


def _same(array: jax.Array) -> jax.Array:
    return array
