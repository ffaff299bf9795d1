"""The shapes in the diagnostics' annotations are true. The check needs a fresh import, and so its own process."""

import gc
import subprocess
import sys

import beartype
import jax
import jaxtyping
import pytest


def check(function):
    # A record's fields are annotated as JAX arrays, but hold whatever a pytree may.
    return function if function.__name__ == "__init__" else beartype.beartype(function)


@pytest.mark.slow
def test_annotated_shapes():
    run = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


if __name__ == "__main__":
    gc.set_threshold(100_000)
    jax.config.update("jax_enable_x64", True)
    modules = [
        "residax.diagnostics",
        "residax.inference",
        "residax.core.extension",
        "residax.numerics.ordering",
        "residax.numerics.svd",
    ]
    with jaxtyping.install_import_hook(modules, "test_shapes.check"):
        from kernels import KERNELS, plain, prepare

    inputs = jax.eval_shape(prepare, plain())
    for kernel in KERNELS:
        jax.eval_shape(kernel, inputs)
