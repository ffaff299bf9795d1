"""float64 data keep their digits, and the user's own JAX calls keep working, whatever ran before in another mode."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import residax as rx
from residax.runtime import arrays, foreign

KEY, STEPS = jax.random.key(0), 10 * np.arange(50.0)


@pytest.fixture(autouse=True)
def x64_off(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("the user's caches were cleared"))
    with jax.enable_x64(False):
        yield


@pytest.fixture
def X():
    """float32 cannot tell these timestamps apart."""
    return np.c_[np.ones(50), 1.7e9 + STEPS]


@pytest.fixture
def predict(X):
    function = jax.jit(lambda b: X @ b)
    function(jnp.ones(2))
    return function


def slope(fit):
    return fit.coef[1]


def simulated(design, dtype):
    return rx.simulate(
        KEY, lambda key: (design(), STEPS + 0 * jax.random.normal(key)), slope, n_replicates=2, dtype=dtype
    )


@pytest.mark.parametrize("computes", [False, True])
def test_a_float64_simulation_after_a_float32_one(X, computes):
    def design():
        return jnp.multiply(X, 1) if computes else X

    assert not np.allclose(simulated(design, "float32"), 1)
    assert_close(simulated(design, "float64"), np.ones(2))
    assert jnp.dot(X, jnp.ones(2)).dtype == np.float32


def test_an_array_that_the_users_jit_holds_in_float32(X, predict):
    Y = np.stack([STEPS, 2 * STEPS])
    assert_close(rx.fit(X, Y).coef[:, 1], np.array([1.0, 2.0]))
    assert_close(rx.screen(X, Y, statistic=slope), np.array([1.0, 2.0]))
    assert_close(simulated(lambda: X, "float64"), np.ones(2))
    assert predict(jnp.ones(2)).dtype == jnp.dot(X, jnp.ones(2)).dtype == np.float32


def test_the_arrays_of_a_fit_that_the_users_jit_holds_in_float32(X):
    fit = rx.fit(X, np.sin(STEPS))
    expected, function = rx.vif(fit), jax.jit(lambda b: fit.X @ b)
    function(jnp.ones(2))
    assert_close(rx.vif(fit), expected)
    assert_close(rx.bootstrap(KEY, fit, lambda fit: fit.X[1, 1], n_resamples=2, method="wild").estimate, X[1, 1])


def test_lost_digits_are_got_back():
    script = Path(__file__).with_name("clearing_caches.py")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_ENABLE_X64": "0"}
    subprocess.run([sys.executable, "-W", "error::UserWarning", script], env=environment, check=True, timeout=300)


def test_caches_are_left_alone_when_no_digit_is_lost(X, predict, tmp_path):
    np.save(tmp_path / "single.npy", X.astype("float32"))
    mapped, dummies = np.load(tmp_path / "single.npy", mmap_mode="r"), np.eye(2)[np.arange(50) % 2]
    helper = jax.jit(lambda b: jnp.array(X.copy(), "float32") @ b)
    tried = jax.jit(lambda b: dummies @ b)
    tried.trace(jnp.ones(2))
    rows = np.array([[0.1, 0.2]])
    rx.map_models(lambda b: jnp.dot(mapped, b) + helper(b), rows)
    np.testing.assert_array_equal(rx.map_models(lambda b: jnp.dot(dummies, b), rows)[0], dummies @ rows[0])
    with pytest.raises(TypeError, match="contracting dimensions"):  # a mistake that has nothing to do with the copy
        rx.map_models(lambda b: jnp.dot(b, X), rows)


def test_the_users_own_float32_gets_no_warning(X):
    single = X.astype("float32")
    function = jax.jit(lambda b: single @ b)
    function(jnp.ones(2))
    with warnings.catch_warnings(action="error"):
        rx.map_models(lambda b: single @ b + X.astype("float32") @ b + jnp.array(X, "float32") @ b, np.ones((3, 2)))


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::2], np.s_[::-1]])
@pytest.mark.parametrize("library", ["strict", "torch"])
def test_a_tensor_on_a_device_keeps_its_digits(X, library, view, monkeypatch):
    xp = array_api_strict if library == "strict" else pytest.importorskip("torch")
    if library == "torch" and view.step == -1:
        design, y = xp.asarray(X.T.copy()).T, xp.asarray(STEPS)  # it has no negative strides
    else:
        design, y = xp.asarray(X)[view, :], xp.asarray(STEPS)[view]
    monkeypatch.setattr(foreign, "_is_on_host", lambda _: False)
    assert isinstance(arrays.accept(design, "X"), jax.Array)
    for X, response in ((design, y), (xp.asarray(design, dtype=xp.int64), xp.asarray(y, dtype=xp.int64))):
        coef = rx.fit(X, response).coef
        assert coef.dtype == xp.float64
        assert float(coef[1]) == pytest.approx(1, rel=1e-9)


@pytest.mark.filterwarnings("error")
def test_float32_follows_float64_on_one_array_with_no_warning():
    design = np.array([0.1, 1.1, 2.1])

    def trial(key, shift):
        return {"value": jnp.full(3, shift) @ design, "noise": jax.random.uniform(key)}

    for dtype, rtol in (("float64", 1e-15), ("float32", 1e-6)):
        table = rx.study(KEY, trial, {"shift": [0.5]}, n_replicates=4, dtype=dtype)
        np.testing.assert_allclose(table["mean"][0], 1.65, rtol=rtol)
