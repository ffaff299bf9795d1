"""Each family and link gives R's values, and the reference's. See r_glm.R."""

import json
import pathlib

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import residax as rx
from residax import reference
from residax.models import responses
from residax.reference._glm_checks import normal_scores

R = json.loads(pathlib.Path(__file__).with_name("r_glm.json").read_text(encoding="utf-8"))["values"]
DATA = {name: np.array(values, float) for name, values in R.pop("data").items()}
X = np.column_stack([np.ones(24), DATA["x"], DATA["z"]])


def fitted(library, model, columns=(True, True, True), **changes):
    family, link = model.split()
    arrays = {"X": X, "y": np.array(R[model]["y"], float), "weights": DATA["w"], "offset": DATA["o"]} | changes
    return library.glm(family=family, link=link, columns=np.array(columns), **arrays)


def diagnostics(library, fit, reduced):
    return {
        "influence": library.influence(fit),
        "deviance_residuals": library.deviance_residuals(fit),
        "table": library.coefficient_table(fit),
        "robust": library.coefficient_table(fit, covariance="HC0"),
        "goodness": library.goodness_of_fit(fit),
        "vif": library.vif(fit),
        "curvature": library.curvature_test(fit, X[:, 1]),
        "link": library.link_test(fit),
        "compare": library.compare(reduced, fit),
        "predict": library.predict(fit, X[:2], offset=DATA["o"][:2]),
    }


@pytest.mark.parametrize("model", R)
def test_kernels_equal_the_reference_and_r(model):
    fit, reduced = fitted(rx, model), fitted(rx, model, (True, True, False))
    slow, slow_reduced = fitted(reference, model), fitted(reference, model, (True, True, False))
    ours = jax.jit(lambda *fits: diagnostics(rx, *fits))(fit, reduced)
    assert fit.status == 0
    assert_close(fit, slow)
    assert_close(ours, diagnostics(reference, slow, slow_reduced), 1e-8)

    named = vars(fit) | vars(ours["influence"]) | {
        "deviance_residuals": ours["deviance_residuals"],
        "pvalue": ours["table"].pvalue,
        "hc0": ours["robust"].stderr,
        "aic": ours["goodness"].aic,
        "vif": ours["vif"][1:],
        "curvature": ours["curvature"].statistic,
        "link": ours["link"].statistic,
        "compare": ours["compare"].pvalue,
        "mean": ours["predict"].mean,
        "mean_stderr": ours["predict"].stderr,
    }  # fmt: skip
    for name, values in R[model].items():
        assert_close(named[name], np.array(values, float), 1e-5, label=name)  # R stops by the change in deviance


@pytest.mark.parametrize("model", ["binomial logit", "poisson identity", "negative_binomial log", "gaussian log"])
def test_quantile_residuals_and_draws_follow_the_fitted_distribution(model):
    fit, uniform = fitted(rx, model), np.linspace(0.01, 0.99, 24)
    scores = jax.jit(responses.normal_scores)(fit, uniform)
    assert_close(scores, normal_scores(fitted(reference, model), uniform), 1e-8)

    def of_new_responses(key):
        first, second = jax.random.split(key)
        return rx.quantile_residuals(second, fit.replace(y=responses.draw(first, fit)))

    scores = jax.jit(jax.vmap(of_new_responses))(jax.random.split(jax.random.key(0), 500))
    assert stats.kstest(np.ravel(scores), "norm").pvalue > 0.001


@pytest.mark.parametrize("model", ["binomial logit", "gamma inverse"])
def test_the_other_diagnostics_equal_the_reference(model):
    def others(library, fit):
        of_the_fit = "summarize", "outlier_test", "flag", "qq", "added_variable", "partial_residuals", "curvature_test"
        return {name: getattr(library, name)(fit) for name in (*of_the_fit, "binned_residuals", "hat_matrix")} | {
            "gvif": library.gvif(fit, (0, 1, 2)),
            "groups": library.group_influence(fit, np.arange(24) % 6),
            "CR3": library.coefficient_table(fit, covariance="CR3", groups=np.arange(24) % 6),
        }

    ours = jax.jit(lambda fit: others(rx, fit))(fitted(rx, model))
    assert_close(ours, others(reference, fitted(reference, model)), 1e-8)


@pytest.mark.slow
def test_the_gradient_follows_theta():
    direction = np.random.default_rng(0).normal(size=(4, 24))

    def numbers(t, library=rx):
        fit = fitted(
            library,
            "negative_binomial log",
            X=X + t * direction[0, :, None] * np.arange(3),
            y=np.array(R["negative_binomial log"]["y"]) * (1 + t * direction[1]),
            weights=DATA["w"] + t * direction[2],
            offset=DATA["o"] + t * direction[3],
        )
        return fit.theta + fit.coef[1] + fit.stderr[2] + fit.null_deviance / 100

    slope = (numbers(1e-5, reference) - numbers(-1e-5, reference)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.grad(numbers))(0.0), slope, rtol=1e-6)
