"""Settings that must be in place before JAX starts, and the sharing of programs between tests."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

# The tests' arrays are tiny, so nearly all of their time goes on compiling. Their subprocesses inherit these too.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if version("jaxlib").startswith("0.10."):  # later releases refuse to start with this flag
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("USERS_XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))  # for test_routes.py
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("RESIDAX_CACHE", "off")  # some tests change constants, or count compilations
# Two workers share the cores, and the card.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import pytest

from residax.numerics import library
from residax.runtime import kernel
from residax.runtime.running import tuning

OPTIMISED, tuning.ONE_THREAD = tuning.ONE_THREAD, tuning.BRIEF
kernel.HOST_ENTRIES = 0  # or a card would get few of the tests' models
gc.set_threshold(100_000)  # JAX's caches grow so large that frequent collections take much of the time
jax.config.update("jax_enable_x64", True)
pytest.register_assert_rewrite("support", "pinned_draws", "kernels", "hard_models")

# Tests that share compiled programs go to the same worker. The groups with most tests start first, so a slow file with
# few tests joins one too. The other files fill the gaps at the end.
GROUPS = {
    "table": {"test_errors", "test_lowering", "test_r_values"},  # and every file that uses `kernels.prepared`
    "report": {"report", "grouped", "plots", "test_manual", "test_pickles", "test_labels", "test_r_robust"},
    "engines": {"engines", "scans", "studies", "test_dependent", "test_settings", "test_meshes", "test_shapes"},
    "models": {"models", "panels"},
}
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 50_000


def pytest_addoption(parser):
    parser.addoption("--as-accelerator", action="store_true", help="take the branches that a card takes, on a CPU")


def pytest_configure(config):
    library.as_accelerator = config.getoption("--as-accelerator")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and not library.is_cpu(jax.default_backend()):
        pytest.skip("it assumes a CPU")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        named = (group for group, names in GROUPS.items() if names & {item.path.stem, item.path.parent.name})
        group = "table" if hasattr(item.module, "prepared") else next(named, item.path.stem)
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(autouse=True, scope="module")
def tidy_up():
    """Each program takes some of the 65,530 memory mappings that Linux allows, and XLA crashes when they run out."""
    yield
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
    gc.freeze()  # what JAX has cached so far is not searched for garbage again


@pytest.fixture
def optimised(monkeypatch):
    """The users' compiler settings, for a test that runs for longer than it compiles."""
    monkeypatch.setattr(tuning, "ONE_THREAD", OPTIMISED)
