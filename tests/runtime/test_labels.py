"""Rows go by position, so labels that say otherwise are refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import assert_close, regression

import residax as rx

SAMPLES = [f"s{i}" for i in range(30)]
X = pd.DataFrame(regression()[0], SAMPLES, list("abcd"))
G = pd.DataFrame(regression(batch=(3,))[1].T, SAMPLES, list("uvw"))


def sigma(fit):
    return fit.sigma


CALLS = {
    "fit": lambda X, G: rx.fit(X, G.T).sigma,
    "weights": lambda X, G: rx.fit(X, np.arange(30), weights=G.T**2).sigma,
    "screen": lambda X, G: rx.screen(X, G.T, statistic=sigma),
    "candidates": lambda X, G: rx.screen_candidates(X, np.arange(30), G.T, statistic=sigma),
    "z": lambda X, G: rx.breusch_pagan(rx.fit(X, np.arange(30)), G).statistic,
    "u": lambda X, G: rx.curvature_test(rx.fit(X, np.arange(30)), G["u"]).statistic,
    "groups": lambda X, G: rx.lack_of_fit_test(rx.fit(X, np.arange(30)), G["u"] > 1).statistic,
    "report": lambda X, G: rx.curvature_test(rx.diagnose(X, np.arange(30)).fit, G["u"]).statistic,
    "loess": lambda X, G: rx.loess(X["b"], G["u"].rename("y").to_frame().T).y,
}


@pytest.mark.parametrize("name", CALLS)
def test_rows(name):
    call, plain = CALLS[name], G.reset_index(drop=True)
    expected = call(X, G)
    assert_close(call(X, plain), expected)
    assert_close(call(X.reset_index(drop=True), G), expected)
    for design, other in ((X, G[::-1]), (X, G.rename(index=str.upper)), (X.reset_index(drop=True), plain[::-1])):
        with pytest.raises(ValueError, match="other row labels"):
            call(design, other)


def test_a_series_of_the_data_needs_the_very_same_labels():
    with pytest.raises(ValueError, match="other row labels"):
        rx.fit(X, G["u"].reset_index(drop=True))


def test_models_and_columns_in_another_order():
    fit = rx.fit(X, G["u"])
    with pytest.raises(ValueError, match="other model labels"):
        rx.screen(X, G.T, weights=G.T[::-1] ** 2)
    with pytest.raises(ValueError, match="other model labels"):
        rx.map_models(lambda a, b: a + b, G, G[::-1])
    with pytest.raises(ValueError, match="other column labels"):
        rx.leverage_at(fit, X[list("badc")])
    assert_close(rx.leverage_at(fit, X[::-1].rename(columns=str.upper)), rx.leverage(fit)[::-1])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas, pa.table, lambda X: rx.add_intercept(X.iloc[:, 1:])])
def test_predict_heeds_the_names_of_columns(frame):
    fit = rx.fit(frame(X.reset_index(drop=True)), G["u"].to_numpy())
    plain = X.to_numpy()
    for new in (
        X,
        plain,
        pl.DataFrame(plain),
        pd.DataFrame(plain),
        rx.add_intercept(X.iloc[:, 1:]),
    ):
        assert_close(rx.predict(fit, new).mean, fit.fitted)
    for new in (X[list("abdc")], X.rename(columns={"c": "e"}), X.rename(columns=str.upper)):
        for given in (new, frame(new.reset_index(drop=True))):
            with pytest.raises(ValueError, match=r"'\w' stands in the place of '[abc]'"):
                rx.predict(fit, given)


def test_predict_heeds_the_names_of_a_report_and_the_labels_of_an_offset():
    fit = rx.diagnose(X, np.arange(30)).fit
    with pytest.raises(ValueError, match="'d' stands in the place of 'c'"):
        rx.predict(fit, X[list("abdc")].rename(columns={"a": "one"}))
    for offset in (G["u"], G["u"].reset_index(drop=True)):
        assert_close(rx.predict(fit, X.rename(columns={"a": "one"}), offset=offset).mean, fit.fitted + offset.values)
    for offset in (G["u"][::-1], G["u"].rename(str.upper)):
        with pytest.raises(ValueError, match="`offset` has other row labels"):
            rx.predict(fit, X, offset=offset)


IDS = [None, *(2**62 + np.arange(1, 30) // 3).tolist()]
UNSIGNED = [None, *(label + 2**63 for label in IDS[1:])]
LONG_IDS = {
    "list": IDS,
    "list with NaN": [np.nan, *IDS[1:]],
    "list of both signs": [-1, *UNSIGNED[1:]],
    "masked": np.ma.masked_equal(np.array([0, *UNSIGNED[1:]], np.uint64), 0),
    "pandas": pd.Series(IDS, dtype="Int64"),
    "pandas unsigned": pd.array(UNSIGNED, dtype="UInt64"),
    "pandas index": pd.Index(IDS, dtype="Int64"),
    "pandas categories": pd.Series(IDS, dtype="Int64").astype("category"),
    "pandas on arrow": pd.Series(IDS, dtype="int64[pyarrow]"),
    "polars": pl.Series(UNSIGNED, dtype=pl.UInt64),
    "pyarrow": pa.chunked_array([IDS[:5], IDS[5:]]),
}


@pytest.mark.parametrize("kind", LONG_IDS)
def test_long_ids_stay_apart(kind):
    fit, short = rx.fit(X.to_numpy(), np.r_[np.nan, G["u"][1:]]), np.arange(30) // 3
    assert_close(rx.lack_of_fit_test(fit, LONG_IDS[kind]), rx.lack_of_fit_test(fit, short.astype(np.int32)))
    assert list(rx.coefficient_table(fit, covariance="CR1", groups=LONG_IDS[kind]).df) == [9] * 4


@pytest.mark.parametrize("responses", [G, G.to_numpy(), pd.DataFrame(np.eye(30), SAMPLES).add_prefix("gene")])
@pytest.mark.parametrize("function", [rx.fit, rx.screen])
def test_responses_in_columns_are_told_to_turn(function, responses):
    with pytest.raises(ValueError, match=r"`y\.T`"):
        function(X, responses)
