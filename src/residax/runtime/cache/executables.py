"""A compiled program as bytes, and back."""

import contextlib
import os
import pickle
import tempfile
import threading
from collections.abc import Iterator

import jax
import numpy as np

from residax.numerics import library
from residax.numerics.internals import STORING, deserialize_and_load, serialize

_TUNING_HINT = b"+prefer-no-"
_lock = threading.Lock()


@contextlib.contextmanager
def loaded_by_jax() -> Iterator[list[str]]:
    """Collects the hits in JAX's own cache. XLA writes a program that it has loaded without its machine code."""
    hits: list[str] = []

    def listen(event: str, **_: object) -> None:
        if event.endswith("cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


def dumps(program: jax.stages.Compiled) -> bytes:
    devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
    return pickle.dumps((devices[0].platform, [d.id for d in devices], serialize(program)))


def loads(content: bytes) -> jax.stages.Compiled:
    platform, numbers, parts = pickle.loads(content)
    known = {device.id: device for device in jax.local_devices(backend=platform)}
    devices = [known[number] for number in numbers]
    # Lowering a program would have registered the routines that it calls: github.com/jax-ml/jax/issues/28908.
    library.choice()
    if b"lapack_" in content:
        jax.jit(jax.lax.linalg.cholesky).trace(np.ones((1, 1), np.float32)).lower(lowering_platforms=("cpu",))
    with _without_false_alarms() if _TUNING_HINT in content else contextlib.nullcontext():
        program: jax.stages.Compiled = deserialize_and_load(*parts, devices[0].client, devices)
    return program


@STORING.slow_check
def _comes_back() -> bool:
    one = jax.device_put(np.ones(1, np.float32), jax.local_devices(backend="cpu")[0])
    with loaded_by_jax() as hits:
        program = jax.jit(jax.lax.neg).lower(one).compile()
    return bool(hits or jax.device_get(loads(dumps(program))(one)) == -1)


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """With AVX-512, JAX before 0.10.2 takes its tuning hints for instructions that are missing, and logs errors.

    It writes past Python, so the descriptor is held back for a moment, and all else that reached it is passed on.
    See github.com/jax-ml/jax/issues/38445.
    """
    with _lock, tempfile.TemporaryFile() as held, open(os.dup(2), "wb") as stderr:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)
            held.seek(0)
            lines = [line for line in held if b"machine feature " + _TUNING_HINT not in line.replace(b"  ", b" ")]
            stderr.writelines(line for line in lines if not line.startswith(b"WARNING: All log messages before"))
