"""Each test rejects about 5% of correct models, and most of those with the fault that it looks for."""

import functools

import jax
import numpy as np
import pytest
from scipy import signal

import residax as rx

B, N = 2000, 200
rng = np.random.default_rng(0)
GROUPS = rng.permutation(N) % 40
X = np.column_stack([np.ones(N), rng.uniform(-2, 2, (40, 2))[GROUPS]])
WEIGHTS, MASK = rng.uniform(0.5, 2, N), np.arange(N) % 17 > 0
MEAN, NOISE = X @ [1, 1, 0.5], rng.normal(size=(B, N))
ERRORS = {
    "none": NOISE,
    "curved": NOISE + 0.4 * X[:, 1] ** 2,
    "fanned": NOISE * np.exp(0.3 * MEAN),
    "heavy": rng.standard_t(3, (B, N)),
    "serial": signal.lfilter([1], [1, -0.35], NOISE),
    "outlier": NOISE + 6 * (np.arange(N) == 1),
}


@jax.jit
def outlier_pvalue(fit):
    """`jit` drops the rest of the summary. `outlier_test` would work out a p-value for every case."""
    return rx.summarize(fit)["outlier_pvalue"]


CASES = {
    "outlier": (lambda fit: outlier_pvalue(fit), "outlier"),
    "curvature": (lambda fit: rx.curvature_test(fit).pvalue[:, 1], "curved"),
    "tukey": (lambda fit: rx.tukey_test(fit).pvalue, "curved"),
    "reset": (lambda fit: rx.reset_test(fit).pvalue, "curved"),
    "lack of fit": (lambda fit: rx.lack_of_fit_test(fit, GROUPS).pvalue, "curved"),
    "breusch-pagan": (lambda fit: rx.breusch_pagan(fit).pvalue, "fanned"),
    "koenker": (lambda fit: rx.breusch_pagan(fit, X[:, 1:], studentize=True).pvalue, "fanned"),
    "white": (lambda fit: rx.white_test(fit).pvalue, "fanned"),
    "goldfeld-quandt": (lambda fit: rx.goldfeld_quandt(fit).pvalue, "fanned"),
    "shapiro-wilk": (lambda fit: rx.shapiro_wilk(fit).pvalue, "heavy"),
    "anderson-darling": (lambda fit: rx.anderson_darling(fit).pvalue, "heavy"),
    "jarque-bera": (lambda fit: rx.jarque_bera(fit).pvalue, "heavy"),
    "durbin-watson": (lambda fit: rx.durbin_watson(fit).pvalue, "serial"),
    "breusch-godfrey": (lambda fit: rx.breusch_godfrey(fit, 2).pvalue, "serial"),
}


@functools.cache
def fits(fault):
    return rx.fit(X, MEAN + ERRORS[fault] / np.sqrt(WEIGHTS), weights=WEIGHTS, mask=MASK)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_size_and_power(name):
    pvalues, fault = CASES[name]
    assert 0.035 < np.mean(pvalues(fits("none")) < 0.05) < 0.065  # three standard errors
    assert np.mean(pvalues(fits(fault)) < 0.05) > 0.7
