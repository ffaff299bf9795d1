"""A call of every public kernel, for the benchmarks that go through them all."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import residax as rx

_OF_A_FIT_ALONE = """
    added_variable anderson_darling boxcox breusch_godfrey breusch_pagan coefficient_table condition_indices
    cooks_distance correlations covratio curvature_test cutoffs deleted_residuals deleted_sigma dfbeta dfbetas dffits
    durbin_watson empirical_weights flag goldfeld_quandt goodness_of_fit hadi influence jarque_bera leverage
    marginal_model outlier_test partial_residuals pearson_residuals pena principal_components qq reset_test ridge_trace
    break_test recursive_residuals robust_covariance robust_distances robust_fit robustness_value
    semistudentized_residuals shapiro_wilk standardized_residuals studentized_residuals summarize
    tukey_test vif white_test
"""
_OF_A_GLM = ("binned_residuals", "deviance_residuals", "dispersion_test", "link_test")  # each with its fit


def _terms(fit: rx.Fit) -> tuple[int, ...]:
    return tuple((j + 1) // 2 for j in range(len(fit.coef)))


def _logistic(fit: rx.Fit) -> rx.GLMFit:
    return rx.glm(fit.X, fit.y > fit.y.mean(), "binomial", dtype=fit.y.dtype)


KERNELS: dict[str, Callable[[rx.Fit], Any]] = {
    "fit": lambda fit: rx.fit(fit.X, fit.y, weights=fit.weights, dtype=fit.y.dtype),
    **{name: getattr(rx, name) for name in _OF_A_FIT_ALONE.split()},
    "add_intercept": lambda fit: rx.add_intercept(fit.X),
    "anova": lambda fit: rx.anova(fit, _terms(fit)),
    "compare": lambda fit: rx.compare(rx.fit(fit.X[:, :2], fit.y, dtype=fit.y.dtype), fit),
    "group_influence": lambda fit: rx.group_influence(fit, jnp.arange(len(fit.y)) % 50, n_groups=50),
    "predict": lambda fit: rx.predict(fit, fit.X),
    "gvif": lambda fit: rx.gvif(fit, _terms(fit)),
    "influential_set": lambda fit: rx.influential_set(fit, 1, 3, 1),
    "joint_influence": lambda fit: rx.joint_influence(fit, jnp.arange(3)),
    "lack_of_fit_test": lambda fit: rx.lack_of_fit_test(fit, jnp.arange(len(fit.y)) % 50),
    "leverage_at": lambda fit: rx.leverage_at(fit, fit.X),
    "loess": lambda fit: rx.loess(fit.fitted, fit.residuals),
    "stabilize": lambda fit: rx.stabilize(fit.y, "log"),
    "wald_test": lambda fit: rx.wald_test(fit, jnp.eye(len(fit.coef))[1:3], covariance="HC3"),
    "wild_test": lambda fit: rx.wild_test(
        jax.random.key(0), fit, jnp.eye(len(fit.coef))[1], groups=np.arange(len(fit.y)) % 10
    ),
    "glm": _logistic,
    "quantile_residuals": lambda fit: rx.quantile_residuals(jax.random.key(0), _logistic(fit)),
    **{name: lambda fit, name=name: getattr(rx, name)(_logistic(fit)) for name in _OF_A_GLM},
}
