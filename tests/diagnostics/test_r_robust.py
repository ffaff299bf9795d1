"""Robust fits, dependent errors and predictions are R's, in the kernels and the reference. See r_robust.R."""

import json
import pathlib

import numpy as np
import pytest
from support import assert_close, savings

import residax as rx
from residax import reference

R = json.loads(pathlib.Path(__file__).with_name("r_robust.json").read_text(encoding="utf-8"))["values"]

pytestmark = pytest.mark.parametrize("library", [rx, reference], ids=["kernel", "reference"])


def assert_has(result, pinned, rtol=1e-9):
    for name, values in pinned.items():
        wanted = np.array(values)
        assert_close(np.asarray(getattr(result, name))[(*map(slice, wanted.shape), ...)], wanted, rtol, label=name)


def stackloss():
    *predictors, response = rx.datasets.load("stackloss").values()
    return reference.add_intercept(np.column_stack(predictors)), response


@pytest.mark.parametrize("data", [stackloss, savings])
def test_robust_fits_and_distances(library, data):
    (X, y), pinned = data(), R[data.__name__]
    n, p = X.shape  # padded to one shape, so that the two tables share their programs
    padded = np.pad(X, ((0, 50 - n), (0, 5 - p))), np.pad(y, (0, 50 - n))
    fit = library.fit(*padded, mask=np.arange(50) < n, columns=np.arange(5) < p)
    for method in ("mm", "huber", "lts"):
        assert_has(library.robust_fit(fit, method), pinned[method], 1e-6)
    assert_has(library.robust_distances(fit), pinned["distances"])


@pytest.mark.parametrize("model", ["plain", "weighted"])
def test_dependent_errors_and_predictions(library, model):
    (X, y), pinned = savings(), R[model]
    fit, groups = library.fit(X, y, weights=1.0 + np.arange(1, 51) % 4 * (model == "weighted")), pinned["groups"]
    for kind in ("CR0", "CR1", "CR3"):
        assert_close(library.robust_covariance(fit, kind, groups=groups), np.array(pinned[kind]))
    assert_close(library.robust_covariance(fit, "HAC", lags=4), np.array(pinned["HAC"]))
    assert_has(library.coefficient_table(fit, covariance="CR1", groups=groups), pinned["table"])
    assert_has(library.group_influence(fit, groups), pinned["influence"])
    assert_has(library.predict(fit, X[:3] + (np.arange(5) > 0), 0.9), pinned["predict"])
