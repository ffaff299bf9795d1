"""A user's type checker sees the real signatures."""

import inspect
import subprocess
import sys

import pytest

import residax as rx
from residax.core.records import Record

# Each `ignore` is a mistake that must be found, since an unused one is an error.
SCRIPT = """
from typing import assert_type

import jax
import numpy as np

import residax as rx
from residax.typing import AnyFit, FTest, Influence

X, y, key = np.ones((3, 1)), np.ones(3), jax.random.key(0)
fit, counts = rx.fit(X, [1, 2, 3], weights=y), rx.glm(X, y, "poisson", penalty="firth")
either: list[AnyFit] = [fit, counts]
h: np.ndarray = rx.leverage(fit=either[0])
distances: jax.Array = rx.influence(counts).cooks_distance
assert_type(rx.influence(fit), Influence)
assert_type(rx.compare(fit, fit), FTest)
assert_type(rx.diagnose(X, y).remedies[0].apply(), rx.Report)
assert_type(rx.wild_test(key, fit, [1]), FTest)
assert_type(rx.diagnose("y ~ 1", {"y": y}), rx.Report)
rx.predict(fit, [[1.0]], 0.9).mean.round()
rx.tukey_test(rx.diagnose(X, y).fit)
rx.screen_subsets(X, y, rx.all_subsets(1), statistic=rx.vif, chunk_size=8)["anything"]
rx.reference.cooks_distance(rx.reference.glm(X, y, "poisson"))
rx.plots.qq(fit).savefig("qq.png")

rx.fit(X, y, wieghts=y)  # type: ignore[call-arg]
rx.coooks_distance(fit)  # type: ignore[attr-defined]
rx.screen(X, X.T, chunksize=8)  # type: ignore[call-arg]
rx.screen_candidates(X, y)  # type: ignore[call-arg]
rx.leverage(X)  # type: ignore[arg-type]
rx.tukey_test(counts)  # type: ignore[arg-type]
rx.reset_test(fit).p_value  # type: ignore[attr-defined]
rx.reference.vif(rx.reference.fit(X, y), 2)  # type: ignore[call-arg]
"""


@pytest.mark.slow
def test_mypy_accepts_right_calls_and_finds_wrong_ones(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--warn-unused-ignores", "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_result_can_be_imported_and_no_public_array_must_be_jaxs():
    for name in (name for name in rx.__all__ if inspect.isfunction(getattr(rx, name))):
        annotations = getattr(rx, name).__annotations__
        if inspect.isclass(result := annotations["return"]) and issubclass(result, Record):
            assert getattr(rx.typing, result.__name__) is result
            annotations = annotations | {k: v for k, v in result.__annotations__.items() if k[0] != "_"}
        assert {key for key, kind in annotations.items() if "jax.Array" in str(kind)} <= {"key"}, name
