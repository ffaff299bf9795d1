"""Settings that must be in place before JAX starts."""

import gc
import os
from importlib.metadata import version

# The tests' arrays are tiny, so nearly all of their time goes on compiling.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get("XLA_FLAGS", "")
if version("jaxlib").startswith("0.10."):  # later releases refuse to start with this flag
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
# Two workers share the cores, and the card.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import pytest

from residax.runtime import tuning

tuning.ONE_THREAD = tuning.BRIEF
gc.set_threshold(100_000)  # JAX's caches grow so large that frequent collections take much of the time
jax.config.update("jax_enable_x64", True)
pytest.register_assert_rewrite("support", "kernels")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled programs go to the same worker."""
    for item in items:
        folder = item.path.parent.name
        if hasattr(item.module, "prepared"):
            item.add_marker(pytest.mark.xdist_group("table"))
        else:
            item.add_marker(pytest.mark.xdist_group("report" if folder in ("report", "plots") else item.path.stem))
