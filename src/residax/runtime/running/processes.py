"""Under `jax.distributed`, the processes that share a run must have been given the same thing."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from residax.core.generalized import AnyFit, absorbed_factors
from residax.runtime.arrays import bytes_of
from residax.runtime.precision import tracing
from residax.runtime.running.batching import Placement
from residax.runtime.tracing.traces import Trace

_SAMPLED_MODELS = 16

Devices = tuple[jax.Device, ...] | None


def _are_several(devices: Devices) -> bool:
    return not tracing() and len({device.process_index for device in devices or jax.devices()}) > 1


def require_same(devices: Devices, what: str, values: PyTree) -> None:
    """Raise in every process unless all of them hold the same `values`."""
    if not _are_several(devices):
        return
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(jax.tree.map(_as_given, values, is_leaf=lambda node: isinstance(node, AnyFit))):
        digest.update(bytes_of(leaf))
    own = np.frombuffer(digest.digest(), np.uint32)
    if np.any(_exchanged(devices, own, _same) != own):
        raise ValueError(
            f"The processes that share this run have different {what}, so its results would be a mixture. "
            "Give every process the same, or pass `devices=jax.local_devices()` to run in this process alone."
        )


def _as_given(node: Any) -> Any:
    """A fit stands for its data, since processors of different kinds may round the rest differently."""
    if not isinstance(node, AnyFit):
        return node
    model = [value for name, value in vars(node).items() if name == "offset" or isinstance(value, str)]
    return node.X, node.y, node.weights, node.mask, node.estimable, model, absorbed_factors(node)


def require_same_work(devices: Devices, traced: Trace, stacks: PyTree) -> None:
    """A process reads only its own share of a stack, so only a few models of each are compared."""
    if _are_several(devices):
        count = len(jax.tree.leaves(stacks)[0])
        sample = jax.tree.map(lambda stack: stack[np.linspace(0, count - 1, _SAMPLED_MODELS).astype(int)], stacks)
        text = re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr))
        require_same(devices, "functions or stacks", (text, traced.constants, count, sample))


def is_first(devices: Devices) -> bool:
    """Whether this process has the first device, and so does what only one of them should."""
    return bool((devices or jax.devices())[0].process_index == jax.process_index())


def from_first(devices: Devices, content: bytes) -> bytes:
    """The first process's `content`, in every process."""
    if not _are_several(devices):
        return content
    (length,) = _exchanged(devices, np.array([len(content)], np.uint32), _first).tolist()
    padded = content[:length].ljust(1 << length.bit_length())  # so that few programs serve every length
    return _exchanged(devices, np.frombuffer(padded, np.uint8), _first).tobytes()[:length]


def _exchanged(devices: Devices, own: np.ndarray, pick: Callable[[jax.Array], jax.Array]) -> np.ndarray:
    """`pick` of the array that has a row from each device's process."""
    place = Placement.on(devices or tuple(jax.devices()))
    rows = place.sharded((place.shares, len(own)), lambda _: own[None])
    return np.asarray(jax.jit(pick, out_shardings=place.whole)(rows))


def _first(array: jax.Array) -> jax.Array:
    return array[0]


def _same(array: jax.Array) -> jax.Array:
    return array
