"""A scan under robust errors gives what the reference gives each column, and says when its test would mislead."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_close

import residax as rx
from residax import reference

RNG, N = np.random.default_rng(0), 36
ROWS = np.arange(N)
DATA = pd.DataFrame({"x": RNG.normal(size=N), "g": RNG.choice(list("abc"), N), "w": RNG.uniform(1, 3, N)})
DATA = DATA.assign(donor=[f"d{i // 3}" for i in ROWS], batch=ROWS % 6)
Y = np.round(
    np.exp(1.5 + 0.3 * DATA[["x"]].to_numpy() + 0.4 * RNG.normal(size=(12, 3))[ROWS // 3]) + RNG.random((N, 3))
)
Y[4, 1] = np.nan
X = np.column_stack([np.ones(N), DATA["g"] == "b", DATA["g"] == "c", DATA["x"]])


@pytest.mark.filterwarnings("ignore:HAC errors take")
@pytest.mark.parametrize(
    ("kind", "groups", "term", "family"),
    [
        ("HC3", None, "x", None),
        ("HC0", None, "g", None),
        ("HAC", None, "x", None),
        ("CR3", ["donor"], "x", None),
        ("CR1", ["donor"], "g", None),
        ("CR1", ["donor", "batch"], "x", None),
        ("CR1", ["donor"], "x", "poisson"),
    ],
)
def test_the_errors_decide_every_figure(kind, groups, term, family):
    table = pd.DataFrame(Y).sample(frac=1, random_state=0)  # HAC must follow the data's order, and not this one
    options = {"weights": "w", "groups": groups, "covariance": kind, "family": family}
    found = rx.scan("~ g + x", DATA, responses=table, term=term, **options)
    ways = {name: DATA[name].to_numpy() for name in groups or ()}
    errors = {"covariance": kind, "groups": ways or None, "lags": 3 if kind == "HAC" else None}
    R, weights = np.eye(4)[[3] if term == "x" else [1, 2]], DATA["w"].to_numpy()

    def fit(y, mask=None):
        given = {"weights": weights, "mask": mask}
        return reference.glm(X, y, family, **given) if family else reference.fit(X, y, **given)

    for y, (_, row) in zip(Y.T, found.iterrows(), strict=True):
        test, plain = reference.wald_test(fit(y), R, **errors), reference.coefficient_table(fit(y), **errors)
        units = {label: way == label for way in ways.values() or [ROWS] for label in way[~np.isnan(y)]}
        deleted = {label: reference.wald_test(fit(y, ~rows), R, **errors).pvalue for label, rows in units.items()}
        deleted = pd.Series(deleted).fillna(1)
        own = [plain.statistic[3], plain.stderr[3]] if term == "x" else [test.statistic, np.nan]
        expected = np.array([*own, test.pvalue, deleted.max()])
        assert_close(row[["statistic", "stderr", "pvalue", "deleted_pvalue"]].to_numpy(float), expected, 1e-7)
        assert deleted[row["deleted_case"]] == deleted.max()
    assert_close(found["qvalue"].to_numpy(), stats.false_discovery_control(found["pvalue"]))


def test_candidates_beside_absorbed_effects():
    data = DATA.assign(y=Y[:, 0])
    (row,) = rx.scan("y ~ w | batch", data, candidates=data[["x"]], groups="donor", covariance="CR1").to_dict("records")

    def pvalue(mask):
        fit = reference.fit(data[["w", "x"]].to_numpy(), Y[:, 0], mask=mask, absorb=ROWS % 6)
        return reference.coefficient_table(fit, covariance="CR1", groups=ROWS // 3).pvalue[1]

    *deleted, whole = (pvalue(donor != ROWS // 3) for donor in range(13))
    assert_close(np.array([row["pvalue"], row["deleted_pvalue"]]), np.array([whole, max(deleted)]), 1e-7)
    assert row["deleted_case"] == f"d{np.argmax(deleted)}"


def said(scan, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        scan(*arguments, **options)
    assert all(warning.filename == __file__ for warning in caught)
    return " ".join(str(warning.message) for warning in caught)


def test_groups_alone_are_said_not_to_reach_the_qvalues():
    assert 'covariance="CR3"' in said(rx.scan, "~ x", DATA, responses=Y, groups="donor")
    assert not said(rx.scan, "~ x", DATA, responses=Y, groups="donor", covariance="classical")
    with pytest.raises(ValueError, match="needs `groups`"):
        rx.scan("~ x", DATA, responses=Y, covariance="CR3")
    with pytest.raises(ValueError, match='Use test="wald"'):
        rx.scan("~ x", DATA, responses=Y, covariance="HC3", test="moderated")


def test_least_squares_on_a_rare_event_is_pointed_out():
    rare, common = 1.0 + (ROWS > 33), 1.0 * (ROWS > 20)
    assert "The response takes only two" in said(rx.scan, "y ~ 1", {"y": rare}, candidates=Y)
    assert not said(rx.scan, "y ~ 1", {"y": common}, candidates=Y)
    table = np.column_stack(
        [rare, np.where(ROWS == 0, np.nan, 2 - rare), common, np.ones(N), rare + (ROWS == 1) * 2, Y]
    )
    assert "2 responses take" in said(rx.scan, "~ x", DATA, responses=table)
    assert "2 responses take" in said(rx.scan_pairs, "~ 1", DATA, responses=table, candidates=Y)
