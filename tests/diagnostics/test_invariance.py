"""What must not change a scale-free diagnostic."""

import numpy as np
import pytest
from kernels import MODELS, TESTS, N, each, named, prepare, prepared
from support import assert_close, fields

DATA = MODELS["weighted"]
PER_ROW = ("X", "y", "weights", "offset", "mask", "u", "z", "groups")
SCALE_FREE = TESTS + named(
    *("compare", "leverage", "standardized_residuals", "cooks_distance", "dffits", "dfbetas", "covratio"),
    *("hadi", "pena", "vif", "gvif", "condition_indices", "flag", "qq"),
)


def rows(index):
    return DATA | {name: DATA[name][index] for name in PER_ROW}


@each(SCALE_FREE)
@pytest.mark.parametrize(
    "change",
    [
        {"weights": DATA["weights"] * 10},
        {"weights": DATA["weights"] * 1e-40},
        {"y": DATA["y"] + 1000},
        {"y": DATA["y"] * 1e60},
        {"y": DATA["y"] * 1e-60},
    ],
    ids=["weights times 10", "tiny weights", "shifted y", "huge y", "tiny y"],
)
def test_units_and_origin(kernel, change):
    assert_close(kernel(prepare(DATA | change)), kernel(prepared("weighted")))


@each([kernel for kernel in SCALE_FREE if kernel.name not in ("durbin_watson", "breusch_godfrey", "qq")])
def test_the_order_of_the_rows(kernel):
    order = np.random.default_rng(0).permutation(N)
    wanted = {k: v[order] if v.shape[:1] == (N,) else v for k, v in fields(kernel(prepared("weighted"))).items()}
    assert_close(fields(kernel(prepare(rows(order)))), wanted, skip=["case"])


@each([*TESTS, *named("compare", "anova")])
def test_a_masked_row_is_a_deleted_row(kernel):
    keep = ~np.isin(np.arange(N), [0, 11, 12, N - 1])
    masked = fields(kernel(prepare(DATA | {"mask": keep})))
    masked = {name: values[keep] if values.shape == (N,) else values for name, values in masked.items()}
    assert_close(masked, fields(kernel(prepare(rows(keep)))), skip=["case"])
