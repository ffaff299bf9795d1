"""The kernels and the reference both give what R gives. r_values.R made the expected values."""

import functools
import json
import pathlib

import numpy as np
import pytest
from kernels import KERNELS, N, fit_of, on_fit, plain, prepare
from support import assert_close, fields, savings

import residax as rx
from residax import reference

R = json.loads(pathlib.Path(__file__).with_name("r_values.json").read_text(encoding="utf-8"))["values"]
CALLS = {kernel.name: kernel for kernel in reversed(KERNELS)} | {
    "koenker": on_fit("breusch_pagan", "z", studentize=True),
    "goldfeld_quandt_by_z": on_fit("goldfeld_quandt", "z=u"),
    "flag": on_fit("flag", rules="r"),
    **{f"HC{k}": on_fit("robust_covariance", kind=f"HC{k}") for k in range(5)},
}

pytestmark = pytest.mark.parametrize("library", [rx, reference], ids=["kernel", "reference"])


def table(model):
    """The last 30 countries of the savings data."""
    (X, y), row = (array[-N:] for array in savings()), np.arange(1, N + 1, dtype=np.int32)
    weights = 1.0 + row % 4 * (model == "weighted")
    return plain() | {"X": X, "y": y, "weights": weights, "u": X[:, 4], "z": X[:, [1, 3]], "groups": row % 8}


@functools.cache
def inputs(model, library):
    return prepare(table(model), library)


def assert_has(result, pinned, rtol=1e-9):
    pinned = pinned if isinstance(pinned, dict) else {"": pinned}
    for name, values in pinned.items():
        assert_close(fields(result)[name], np.array(values, float), rtol, label=name)


@pytest.mark.parametrize(("model", "name"), [(model, name) for model in ("plain", "weighted") for name in R[model]])
def test_savings(library, model, name):
    result, pinned = CALLS[name](inputs(model, library), library), R[model][name]
    if name == "boxcox":  # R leaves out a constant
        result, pinned = np.diff(result.log_likelihood), np.diff(pinned)
    elif name == "partial_residuals":  # and the intercept's column
        result = result[:, 1:]
    elif name == "correlations":
        result = result[1:, 1:]
    elif name == "durbin_watson":
        assert abs(result.pvalue - pinned["pvalue"]) < (1e-3 if library is rx else 1e-9)
        pinned = {"statistic": pinned["statistic"]}
    assert_has(result, pinned)


def test_longley(library):
    *predictors, employed = rx.datasets.load("longley").values()
    fit = library.fit(reference.add_intercept(np.column_stack(predictors)), employed)
    assert_has(library.influence(fit), R["longley"], rtol=1e-7)  # the condition number is 4e4 at unit length


@pytest.mark.parametrize(("name", "fewest"), [("shapiro_wilk", 3), ("anderson_darling", 8)])
def test_normality_for_every_number_of_cases(library, name, fewest):
    data = table("plain") | {"columns": np.arange(5) == 0}
    tests = [getattr(library, name)(fit_of(data | {"mask": np.arange(N) < n}, library)) for n in range(1, N + 1)]
    assert_close(np.array([test.pvalue for test in tests]), np.array([np.nan] * (fewest - 1) + R[name]["pvalue"]))
