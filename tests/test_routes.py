"""One model has one answer, by any route.

The other tests turn off the compiler's optimisations and the cache, and turn on x64. These run the table of `routes.py`
in new processes, as a user's script would.
"""

import ast
import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import routes

import residax as rx

SOURCE = Path(rx.__file__).parent
TESTS_OWN = "RESIDAX_KERNEL", "JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "OPENBLAS_NUM_THREADS", "JAX_ENABLE_X64"
WAYS = "compiled", "loaded from disk", "without the kernel", "as on an accelerator"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    settings = {name: value for name, value in os.environ.items() if name not in TESTS_OWN}
    settings |= {"XLA_FLAGS": os.environ["USERS_XLA_FLAGS"], "RESIDAX_CACHE": str(tmp_path_factory.mktemp("cache"))}
    settings["REFERENCE_NUMBERS"] = str(tmp_path_factory.mktemp("reference"))

    @functools.cache
    def run(way, *names):
        if way == "loaded from disk":
            run("compiled")
        own = {"RESIDAX_KERNEL": "jax"} if way == "without the kernel" else {}
        if way == "as on an accelerator":  # the CPU's optimiser would take most of the time, and is no part of a card
            own = {"XLA_FLAGS": os.environ["XLA_FLAGS"]}
        command = [sys.executable, routes.__file__, *names, *["--as-accelerator"] * (way == "as on an accelerator")]
        done = subprocess.run(command, env=settings | own, capture_output=True, timeout=1800)
        assert done.returncode == 0, done.stderr.decode()[-2000:]
        return json.loads(done.stdout)

    return run


@pytest.mark.parametrize("name", routes.ROUTES)
@pytest.mark.parametrize("way", WAYS)
def test_a_route_gives_the_references_numbers(outcome, way, name):
    result = outcome(way)["results"][name]
    assert not result["failure"], result["failure"]
    assert result["checked"] > 0


def test_the_second_process_really_loaded_its_programs(outcome):
    first, second = (outcome(way)["results"] for way in WAYS[:2])
    engines = [name for name in first if name.startswith(("stack:", "responses", "weights", "candidates", "subsets"))]
    assert all(first[name]["compiled"] for name in engines)
    assert not any(second[name]["compiled"] for name in engines)


def in_the_source():
    """Each function that makes a route, each way of making a fit that one is given, and each twin."""
    for path in SOURCE.rglob("*.py"):
        module, tree = (
            ".".join(("residax", *path.relative_to(SOURCE).with_suffix("").parts)),
            ast.parse(path.read_bytes()),
        )
        for top in tree.body:
            calls = [node for node in ast.walk(top) if isinstance(node, ast.Call)]
            called = {ast.unparse(call.func).rpartition(".")[2]: call for call in calls}
            if "with_twin" in called:
                yield called["with_twin"].args[0].value
            if called.keys() & {"Route", "routes", "Stream"} and module != "residax.engines.routes":
                yield f"{module}.{top.name}"
            if isinstance(top, ast.FunctionDef) and "routes(" in ast.unparse(tree) and top.args.args:
                gives_a_fit = any(kind in ast.unparse(top.returns) for kind in ("Fit", "Attempt", "Row"))
                if gives_a_fit and top.args.args[0].arg in ("shared", "source"):
                    yield f"{module}.{top.name}"


@pytest.mark.cpu
def test_every_route_in_the_source_is_in_the_table(outcome):
    wanted, found = set(in_the_source()), outcome("compiled")
    assert {"residax_solve", "residax.engines.screening._new_response", "residax.runtime.kernel._in_chunks"} <= wanted
    wanted |= {"values", "address", "tiles True", "tiles False", "stored True", "stored False"}
    if found["kernel"] == "jax" and not os.environ.get("CI"):
        pytest.skip("the kernel was not built")
    seen = {*found["seen"], *outcome("as on an accelerator", "stack: 3", "fit_rolling: 7")["seen"]}
    assert not wanted - seen, "give these a row in tests/routes.py, with models that reach them"
