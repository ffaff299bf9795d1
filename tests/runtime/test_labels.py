"""Rows go by position, so labels that say otherwise are refused."""

import numpy as np
import pandas as pd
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


@pytest.mark.parametrize("responses", [G, G.to_numpy(), pd.DataFrame(np.eye(30), SAMPLES).add_prefix("gene")])
@pytest.mark.parametrize("function", [rx.fit, rx.screen])
def test_responses_in_columns_are_told_to_turn(function, responses):
    with pytest.raises(ValueError, match=r"`y\.T`"):
        function(X, responses)
