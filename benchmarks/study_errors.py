"""Whether the Monte Carlo errors of `performance` are right: each against its measure's spread over 200 whole studies.

A cell is the root mean square of the reported errors, over that spread. The spread is itself known to about 5%.
Usage: python study_errors.py [STUDIES]
"""

import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measuring import table

import residax as rx

REPLICATES = 2000


def method(fit: Any, truth: float, **options: Any) -> dict[str, Any]:
    return {"estimate": fit.coef[1], "stderr": rx.coefficient_table(fit, **options).stderr[1], "truth": truth}


def linear(key: jax.Array, errors: Any) -> dict[str, Any]:
    """Against the fit of the first 12 of its 20 rows."""
    first, second = jax.random.split(key)
    x = jax.random.normal(first, (20,))
    X, y = rx.add_intercept(x), 0.3 * x + errors(second)
    return {"judged": method(rx.fit(X, y), 0.3, covariance="HC3"), "other": method(rx.fit(X[:12], y[:12]), 0.3)}


def normal(key: jax.Array) -> jax.Array:
    return jax.random.normal(key, (20,))


def contaminated(key: jax.Array) -> jax.Array:
    """In one replicate of 20 the errors are five times as large."""
    first, second = jax.random.split(key)
    return normal(first) * jnp.where(jax.random.uniform(second) < 0.05, 5, 1)


def logistic(key: jax.Array, n: int) -> dict[str, Any]:
    """Against Firth's estimate."""
    first, second = jax.random.split(key)
    X = rx.add_intercept(jax.random.normal(first, (n,)))
    y = rx.random.binomial(second, 1, jax.nn.sigmoid(X[:, 1]))
    return {
        "judged": method(rx.glm(X, y, "binomial"), 1),
        "other": method(rx.glm(X, y, "binomial", penalty="firth"), 1),
    }


SCENES = {
    "Normal errors": (linear, {"errors": [normal]}),
    "t errors, 5 df": (linear, {"errors": [lambda key: rx.random.t(key, 5, (20,))]}),
    "Contaminated": (linear, {"errors": [contaminated]}),
    "Logistic, n = 50": (logistic, {"n": [50]}),
    "t errors, 3 df": (linear, {"errors": [lambda key: rx.random.t(key, 3, (20,))]}),
    "Logistic, n = 20": (logistic, {"n": [20]}),
}


def ratios(trial: Any, grid: dict[str, Any], studies: int) -> dict[str, float]:
    keys = jax.random.split(jax.random.key(0), studies)
    found = [
        rx.performance(key, trial, grid, n_replicates=REPLICATES, reference="other", progress=False) for key in keys
    ]
    rows = found[0]["method"] == "judged"
    values, errors, counts = (np.array([each[name][rows] for each in found]) for name in ("value", "mcse", "n_valid"))
    names = [f"`{name}`" for name in found[0]["measure"][rows]] + ["`empirical_se`, by the usual sd / sqrt(2R)"]
    values, errors = np.c_[values, values[:, 1]], np.c_[errors, values[:, 1] / np.sqrt(2 * counts[:, 1])]
    return dict(zip(names, np.sqrt(np.mean(errors**2, axis=0)) / values.std(axis=0, ddof=1), strict=True))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Methods are compared|A few wild")  # as the last scenes are meant to provoke
    columns = [ratios(*scene, int(sys.argv[1]) if sys.argv[1:] else 200) for scene in SCENES.values()]
    table(["Measure", *SCENES], ([name, *(f"{column[name]:.2f}" for column in columns)] for name in columns[0]))
