"""Every kernel gives a fit with absorbed effects what the reference gets from real dummies, or says why it cannot."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels import KERNELS, MODELS, VARIANTS, N, each, on_fit, put, stack
from support import assert_close, fields

import residax as rx
from residax import reference

REFUSED = {
    *("predict", "leverage_at", "condition_indices", "ridge_trace", "principal_components", "white_test"),
    *("durbin_watson", "lack_of_fit_test", "robust_fit", "pena", "recursive_residuals", "break_test"),
}
OF_A_FIT = [
    *(kernel for kernel in KERNELS if "fit" in kernel.arrays.values()),
    *(kernel for kernel in VARIANTS if kernel.options.get("kind") in ("CR0", "CR1", "HC4") or kernel.name == "anova"),
]


def _panels():
    """They have the same numbers of levels, so that they share programs."""
    row, base = np.arange(N), MODELS["weighted"]
    firm, year, region = np.minimum(row // 5, 5).astype(float), row % 3.0, row // 2 % 2.0
    base = base | {"columns": np.arange(5) > 0, "firm": firm, "year": year, "region": region}
    X, y = base["X"], base["y"]
    changes = {
        "weighted": {},
        "nested groups": {"groups": (firm + (firm > 3) * 2).astype(np.int32)},
        "gaps": {"y": put(y, 7, np.nan), "firm": put(firm, 11, np.nan), "mask": row != 2},
        "a firm of one row": {"mask": (row < 10) | (row > 13)},
        "explained": {"X": put(X, np.s_[:, 2], 1e3 * np.sin(firm) + year), "columns": np.ones(5, bool)},
        "two sets": {"year": np.where(row < 10, 0, 1 + row % 2.0), "region": 1.0 * (row < 10)},
        "a bridge": {"year": np.where(row < 11, 0, 1 + row % 2.0)},
        "leverage 1": {"X": put(X, np.s_[:, 2], row == 7)},
        "effects alone": {"columns": np.zeros(5, bool)},
        "exact": {"y": X[:, 1] + np.cos(firm) + year},
        "no df": {"mask": row < 8},
        "infinite y": {"y": put(y, 3, np.inf)},
    }
    return {name: base | change for name, change in changes.items()}


PANELS = _panels()


def fit_of(data, library=rx, factors=("year", "firm", "region"), width=5, **options):
    absorb, columns = {name: data[name] for name in factors}, data["columns"] & (np.arange(5) < width)
    arrays = {"weights": data["weights"], "mask": data["mask"], "columns": columns}
    return library.fit(data["X"], data["y"], **arrays, absorb=absorb, **options)


@functools.cache
def absorbing(panel, library=rx):
    data = PANELS[panel]
    return data | {"fit": fit_of(data, library), "reduced": fit_of(data, library, ("firm", "year"), 3)}


def test_the_fit():
    for panel in PANELS:
        assert_close(absorbing(panel)["fit"], absorbing(panel, reference)["fit"], atol=1e-11, label=panel)
    assert absorbing("two sets")["fit"].rank == absorbing("weighted")["fit"].rank - 2
    assert absorbing("a bridge")["fit"].status == rx.Status.UNIT_LEVERAGE


@each(OF_A_FIT)
@pytest.mark.filterwarnings("error", "ignore:`compare` gives NaN")
def test_kernel_equals_the_dummies_or_refuses(kernel):
    if kernel.name in REFUSED:
        with pytest.raises(TypeError, match=f"`{kernel.name}` does not take a fit with absorbed effects, since"):
            kernel(absorbing("weighted"))
        return
    for panel in PANELS:
        assert_close(kernel(absorbing(panel)), kernel(absorbing(panel, reference), reference), atol=1e-11, label=panel)


def numbers(data):
    fit, groups = fit_of(data), PANELS["weighted"]["groups"]
    table = rx.coefficient_table(fit, covariance="CR3", groups=groups)
    return fit.coef, fit.r_squared, rx.cooks_distance(fit), table.stderr


def test_traced_labels_under_vmap_also_lower_for_cuda():
    traced = jax.jit(jax.vmap(numbers)).trace(stack(PANELS.values()))
    results = traced.lower().compile()(stack(PANELS.values()))
    for place, (panel, data) in enumerate(PANELS.items()):
        for actual, expected in zip(results, numbers(data), strict=True):
            assert_close(actual[place], expected, atol=1e-11, label=panel)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.findall(r"custom_call[^\n]*|stablehlo\.(?:cholesky|triangular_solve)", program)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in program.splitlines() if "dot_general" in line)


@pytest.mark.slow
def test_gradients_are_finite_and_equal_finite_differences():
    def total(step, data, direction):
        moved = data | {name: data[name] + step * change for name, change in direction.items()}
        moved |= {name: PANELS["a bridge"][name] for name in ("firm", "year", "region")}
        return sum(jnp.nansum(part.ravel() * np.cos(np.arange(part.size))) for part in numbers(moved))

    both, rng = jax.jit(jax.value_and_grad(total)), np.random.default_rng(0)
    direction = {name: rng.normal(size=PANELS["weighted"][name].shape) for name in ("X", "y", "weights")}
    for panel, data in PANELS.items():
        (_, slope), (ahead, _), (behind, _) = (both(step, data, direction) for step in (0.0, 1e-6, -1e-6))
        assert np.isfinite(slope), panel
        if panel in ("weighted", "gaps", "a firm of one row", "effects alone"):
            np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, 1e-6, err_msg=panel)


def test_float32():
    for panel, data in PANELS.items():
        single, double = fit_of(data, dtype="float32"), absorbing(panel)["fit"]
        assert all(value.dtype != np.float64 for value in fields(single).values())
        assert_close(single, double, 2e-3, 1e-4, label=panel)
        assert_close(on_fit("leverage")({"fit": single}), rx.leverage(double), 1e-4, label=panel)
