"""Arrays of every kind and layout go in, and the right kind comes back."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_close, regression

import residax as rx
from residax import reference
from residax.runtime import arrays, kernel

X, y = regression()
Y = y + np.random.default_rng(1).normal(size=(5, 30))
COOKS = reference.cooks_distance(reference.fit(X, y))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = {
    "list": np.ndarray.tolist,
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
    "nullable": lambda a: (pd.DataFrame(a) if a.ndim == 2 else pd.Series(a)).convert_dtypes(),
    "masked": np.ma.masked_array,
    "read-only": read_only,
    "strided": lambda a: np.repeat(a[::-1], 2, axis=0)[::-2],
    "fortran": np.asfortranarray,
    "big-endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
}


def sigma(fit):
    return fit.sigma


@pytest.mark.parametrize("name", LAYOUTS)
def test_host_arrays_of_any_layout_give_numpy(name):
    convert = LAYOUTS[name]
    result = rx.cooks_distance(rx.fit(convert(X), convert(y)))
    assert type(result) is np.ndarray and result.flags.writeable
    assert_close(result, COOKS)
    expected = np.array([reference.fit(X, row).sigma for row in Y])
    assert_close(rx.screen(convert(X), convert(Y), statistic=sigma), expected)
    assert_close(rx.map_models(jnp.sum, convert(Y)), Y.sum(1))


@pytest.mark.parametrize(
    "gappy",
    [
        lambda a, gap: np.ma.masked_array(a, gap),
        lambda a, gap: pd.Series(a, dtype="Int64").mask(gap),
        lambda a, gap: [None if missing else value for value, missing in zip(a, gap, strict=True)],
    ],
)
def test_masked_and_null_entries_are_missing(gappy):
    whole, gap = np.round(10 * y).astype(int), np.arange(30) == 4
    fit = rx.fit(X, gappy(whole, gap))
    assert fit.status == rx.Status.MISSING_ROWS
    assert_close(fit.coef, reference.fit(X[~gap], whole[~gap]).coef)


def test_a_masked_stack_is_missing_where_masked():
    stack = np.ma.masked_greater(Y, 4)
    expected = np.array([reference.fit(X, row).sigma for row in stack.filled(np.nan)])
    assert_close(rx.screen(X, stack, statistic=sigma), expected)


@pytest.fixture(params=["jax", "strict", "torch"])
def xp(request):
    return {"jax": jnp, "strict": array_api_strict}.get(request.param) or pytest.importorskip("torch")


def test_other_libraries_get_their_own_kind_from_kernels_and_engines(xp):
    design, response, stack = xp.asarray(X), xp.asarray(y), xp.asarray(Y)
    fit = rx.fit(design, response)
    resampled = rx.bootstrap(jax.random.key(0), fit, sigma, n_resamples=20)
    results = fit, rx.screen(design, stack, statistic=sigma), rx.map_models(jnp.sum, stack), resampled
    for leaf in jax.tree.leaves((results, resampled.interval())):
        assert type(leaf) is type(design) and leaf.device == design.device
    assert_close(arrays.to_numpy(rx.cooks_distance(fit)), COOKS)
    assert_close(arrays.to_numpy(results[1]), rx.screen(X, Y, statistic=sigma))


def test_an_array_on_another_device_comes_back_to_it():
    device = array_api_strict.Device("device1")
    fit = rx.fit(*(array_api_strict.asarray(a, device=device) for a in (X, y)))
    assert rx.cooks_distance(fit).device == device


@pytest.mark.cpu
def test_torch_memory_is_shared_and_its_dtypes_are_understood():
    torch = pytest.importorskip("torch")
    design = torch.tensor(X, requires_grad=True)
    fit = rx.fit(design, torch.tensor(y))
    assert fit.X.data_ptr() == design.data_ptr() == arrays.accept(design, "X").ctypes.data
    assert rx.fit(design.bfloat16(), torch.tensor(y).float()).coef.dtype == torch.float32


def test_a_jax_array_that_lies_by_columns_shares_its_programs_with_any_other():
    """DLPack makes one of a transposed tensor."""

    def by_columns(array):
        return jax.dlpack.from_dlpack(arrays.snapshot(array.T).T)

    assert by_columns(X).format.layout.major_to_minor == (1, 0)
    for design in (jax.device_put(X, by_columns(X).device), by_columns(X)):
        assert_close(rx.cooks_distance(rx.fit(design, y)), COOKS)
        assert_close(rx.map_models(lambda row, design=design: row @ design, by_columns(Y)), Y @ X)
    for design in (by_columns(X), jax.device_put(X, by_columns(X).device)):
        result = rx.bootstrap(jax.random.key(0), rx.fit(X, y), lambda fit, a=design: a @ fit.coef, n_resamples=2)
        assert_close(result.estimate, reference.fit(X, y).fitted)


def test_a_committed_key_may_be_closed_over():
    key = jax.device_put(jax.random.key(0), jax.devices()[0])
    assert jax.eval_shape(lambda y: rx.bootstrap(key, rx.fit(X, y), sigma, n_resamples=2), y).replicates.shape == (2,)


def test_a_fit_outlives_changes_to_its_inputs_and_results():
    design, response = X.copy(), y.copy()
    fit = rx.fit(design, response)
    design[:], response[:], rx.leverage(fit)[:] = 0, 0, 0
    np.testing.assert_array_equal(fit.X, X)
    np.testing.assert_array_equal(fit.y, y)
    assert_close(rx.cooks_distance(fit), COOKS)


@pytest.mark.parametrize("wrap", [jnp.asarray, array_api_strict.asarray])
def test_a_fit_copies_a_numpy_design_beside_other_kinds_of_array(wrap):
    design = arrays.snapshot(X)  # aligned, so XLA would share it
    fit = rx.fit(design, wrap(y))
    design[:] = 0
    np.testing.assert_array_equal(arrays.to_numpy(fit.X), X)


@pytest.mark.parametrize("copied", [True, False])
def test_a_buffer_may_be_reused_before_jax_has_run_the_call(copied, monkeypatch):
    """The call has to wait for a design that is still being computed."""
    monkeypatch.setattr(kernel, "_COPIED_BYTES", 10**6 if copied else 0)
    expected, slow = rx.fit(jnp.asarray(X), y), np.eye(600)
    pending = jax.jit(lambda X, A: X * jax.lax.fori_loop(0, 20, lambda _, B: B @ A, A)[0, 0])
    response = arrays.snapshot(y)
    fit = rx.fit(pending(X, slow), response)
    response[:] = 0
    assert_close(fit, expected)


def test_calls_from_many_threads():
    def work(i):
        with jax.enable_x64(False):
            return rx.fit(X, Y[i % 5]).sigma, rx.screen(X, Y, statistic=sigma, chunk_size=2)[i % 5]

    with ThreadPoolExecutor(8) as pool:
        results = np.array(list(pool.map(work, range(40))))
    assert_close(results, np.array([[reference.fit(X, Y[i % 5]).sigma] * 2 for i in range(40)]))


def test_precision_while_x64_is_off(monkeypatch, recwarn):
    monkeypatch.setattr(rx.runtime.precision, "_warned", False)
    warnings.simplefilter("always")  # `recwarn` would drop a repeat by itself
    with jax.enable_x64(False):
        assert rx.fit(X, y).coef.dtype == rx.fit(X > 0, np.arange(30)).coef.dtype == np.float64
        assert rx.screen(X, Y, statistic=sigma).dtype == np.float64
        assert jax.jit(lambda y: rx.fit(X, y, dtype="float32").sigma)(y).dtype == np.float32
        assert not any("float32" in str(warning.message) for warning in recwarn)
        for _ in range(2):
            inside = jax.jit(lambda: rx.fit(X, y).sigma)()
        assert sum("float32" in str(warning.message) for warning in recwarn) == 1
        with pytest.raises(ValueError, match="enable_x64"):
            jax.jit(lambda: rx.fit(X, y, dtype="float64"))()
    assert inside == pytest.approx(reference.fit(X, y).sigma, rel=1e-5)


def test_the_core_needs_no_extra_and_changes_no_setting():
    script = """
import sys, jax, numpy as np
sys.modules.update(dict.fromkeys(["pandas", "formulaic", "narwhals", "matplotlib", "jinja2"]))
before = dict(jax.config.values)
import residax as rx
assert "scipy.special" not in sys.modules
report = rx.diagnose(rx.add_intercept(np.arange(9)), np.arange(9) % 4)
assert "Most influential" in str(report) and report._repr_html_() is None and jax.config.values == before
for feature in (report.plot, report.to_html, lambda: rx.diagnose("y ~ x", {})):
    try:
        feature()
    except ImportError as error:
        assert "residax[report]" in str(error)
    else:
        sys.exit("no error")
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_pandas_rows_in_another_order_are_refused():
    with pytest.raises(ValueError, match="other row labels"):
        rx.fit(pd.DataFrame(X), pd.Series(y)[::-1])
