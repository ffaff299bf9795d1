"""Results come back in the dtype and the kind of array that went in."""

import functools
import re

import array_api_strict as xp
import jax
import numpy as np
import pytest
from kernels import KERNELS, MODELS, each, prepare, prepared, stack
from support import fields

# float32 rounds the data themselves, after which a flat fit is not flat, and ties between cases fall either way.
SINGLE = [model for model in MODELS if model not in ("flat", "one df")]


@functools.cache
def single():
    data = stack([MODELS[model] for model in SINGLE])
    return prepare({name: a.astype(np.float32) if a.dtype == float else a for name, a in data.items()})


@functools.cache
def strict():
    return prepare({name: xp.asarray(array) for name, array in MODELS["masked"].items()})


@pytest.mark.slow
@each(KERNELS)
def test_float32_stays_float32_and_keeps_three_digits(kernel):
    results = fields(kernel(single()))
    assert {array.dtype.name for array in results.values()} <= {"float32", "int32", "bool"}
    for i, model in enumerate(SINGLE):
        for name, wanted in fields(kernel(prepared(model))).items():
            size = np.max(np.abs(wanted * 1.0), where=np.isfinite(wanted), initial=0)
            np.testing.assert_allclose(results[name][i], wanted, 1e-3, 1e-4 * size + 1e-6, err_msg=f"{model} {name}")


@each(KERNELS)
def test_numpy_float64_stays_float64_with_x64_off(kernel):
    inputs = prepared("masked")
    with jax.enable_x64(False):
        results = fields(kernel(inputs))
    for name, wanted in fields(kernel(inputs)).items():
        np.testing.assert_array_equal(results[name], wanted, strict=True)


@each(KERNELS)
def test_array_api_in_and_out(kernel):
    wanted = fields(kernel(prepared("masked")))
    for name, array in fields(kernel(strict())).items():
        assert array.__array_namespace__() is xp
        assert isinstance(wanted[name], np.ndarray)
        np.testing.assert_array_equal(np.from_dlpack(array), wanted[name], strict=True)


@pytest.mark.slow
@each(KERNELS)
def test_float32_does_no_arithmetic_in_float64(kernel):
    """It would be slow on a GPU. Python's constants appear as float64, but are only selected and converted."""
    program = jax.jit(kernel.run).lower(kernel.select(single())).as_text()
    operations = set(re.findall(r"stablehlo\.(\w+)[^\n]*\dxf64>", program))
    assert operations <= {"constant", "broadcast_in_dim", "select", "convert", "transpose"}
