"""A JAX that has moved one of its internals, or changed how it behaves, costs time and a warning. The numbers stay."""

import ast
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import residax as rx
from residax.numerics import internals, library

SOURCE = Path(rx.__file__).parent
PATHS = re.findall(r'_find\("([\w.]+)"\)', Path(internals.__file__).read_text())
WORK = """
import json, warnings
import jax, jax.numpy as jnp, numpy as np
{change}
warnings.simplefilter("always")
said = []
warnings.showwarning = lambda message, *_: said.append(str(message))
import residax as rx
from residax import reference
from residax.numerics import internals

rng, key = np.random.default_rng(0), jax.random.key(0)
X, Y = rx.add_intercept(rng.normal(size=(12, 2))), rng.normal(size=(70, 12))
sigmas = np.array([reference.fit(X, y).sigma for y in Y])
for scale in (1.0, 3.0):  # a program must not keep the first
    found = rx.screen(np.broadcast_to(X, (70, 12, 3)), Y, statistic=lambda fit: scale * fit.sigma)
    np.testing.assert_allclose(found, scale * sigmas, 1e-11)

precise = 1 + rng.normal(size=12) / 1e9
narrow = jax.jit(lambda: jnp.negative(precise))
narrow()
np.testing.assert_allclose(rx.map_models(lambda y: jax.lax.sub(y, precise), Y), Y - precise, 1e-14)

with jax.enable_x64(True):
    np.testing.assert_allclose(jax.jit(lambda y: rx.fit(X, y).sigma)(Y[0]), sigmas[0], 1e-11)
    draws = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i)))(np.arange(9, dtype="uint32"))
table = rx.study(key, lambda key, shift: {{"z": shift + jax.random.normal(key)}}, {{"shift": [2.0]}}, n_replicates=9)
np.testing.assert_allclose(table["mean"], 2 + np.mean(np.asarray(draws)), 1e-12)
rx.show_config()
print(json.dumps([said, [trick.name for trick in internals.TRICKS if trick.fault()]]))
"""


def run(change, folder):
    """The names of the tricks that are off, each of which `show_config` must show; and the warnings."""
    settings = os.environ | {"RESIDAX_CACHE": str(folder)}
    command = [sys.executable, "-c", WORK.format(change=change)]
    done = subprocess.run(command, capture_output=True, text=True, env=settings, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    *shown, last = done.stdout.splitlines()
    said, off = json.loads(last)
    assert [line[14:].partition(" (")[0] for line in shown if line.startswith("switched off")] == (off or ["nothing"])
    return off, [message for message in said if "switched off" in message]


def test_every_trick_works_on_this_jax():
    assert not internals.lost
    assert {trick.name: trick.fault() for trick in internals.TRICKS if trick.fault()} == {}


def test_only_one_module_reaches_jaxs_internals():
    for path in set(SOURCE.rglob("*.py")) - {Path(internals.__file__)}:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        names = [ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)]
        names += [f"{n.module}.{alias.name}" for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names]
        names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        assert not [name for name in names if re.match(r"jax\.(core|extend|interpreters|experimental|_src)", name)], (
            path
        )


@pytest.mark.parametrize("path", [pytest.param(p, marks=[] if "dce_rules" in p else pytest.mark.slow) for p in PATHS])
def test_each_internal_can_go(path, tmp_path):
    module, _, name = path.rpartition(".")
    off, said = run(f"import {module}; del {path}", tmp_path)
    assert bool(off) == (name != "Tracer")  # which is known by its name just as well
    assert len(set(said)) == len(said) and all(any(trick in message for trick in off) for message in said)
    assert said or "layout" in module or not off or library.choice().library is None  # a CPU seldom needs a layout


CHANGES = {
    "native random numbers": """
from jax._src.interpreters import mlir
from jax.extend.core.primitives import erf_inv_p
mlir.register_lowering(erf_inv_p, mlir.lower_fun(lambda x: x * 2, multiple_results=False), platform="cpu")
""",
    "search for 32-bit copies of arrays": "import weakref; weakref.getweakrefcount = lambda _: 0",
    "reading of traces": "import jax.extend.core as core; core.jaxprs_in_params = lambda settings: ()",
}


@pytest.mark.slow
@pytest.mark.cpu
@pytest.mark.skipif(library.requested() == "jax", reason="JAX then draws the numbers anyway")
@pytest.mark.parametrize("trick", CHANGES)
def test_a_change_of_behaviour_is_noticed(trick, tmp_path):
    off, said = run(CHANGES[trick], tmp_path)
    assert off[0] == trick
    assert any(trick in message for message in said)


def test_a_slow_check_passes_once_for_each_installation(tmp_path, monkeypatch):
    monkeypatch.setenv("RESIDAX_CACHE", str(tmp_path))
    verdicts = iter([False, True])
    assert [internals.remembered("a trick", lambda: next(verdicts)) for _ in range(3)] == [False, True, True]
