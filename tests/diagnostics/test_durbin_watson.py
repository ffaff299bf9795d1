"""The p-value stays near the exact one, over the whole range of the statistic and for awkward designs."""

import functools

import jax
import numpy as np
import pytest
from scipy import linalg
from support import regression

import residax as rx

ROWS, COLUMNS = 224, 24
DFS = (2, 3, 4, 5, 7, 10, 11, 12, 15, 20, 40, 200)


def waves(t, frequencies):
    return np.cos(np.pi * np.outer(t + 0.5, frequencies) / len(t))


DESIGNS = {  # the number of columns, and the design for the times t
    "constant": (1, lambda t: waves(t, [0])),
    "no constant": (1, lambda t: t[:, None] + 1.0),
    "trend": (4, lambda t: np.vander(t / len(t), 4)),
    "seasons": (4, lambda t: np.eye(4)[t % 4]),
    "steps": (3, lambda t: np.eye(3)[3 * t // len(t)]),
    "spikes": (3, lambda t: np.column_stack([t >= 0, t == 0, t == 2])),
    "smooth": (COLUMNS, lambda t: waves(t, np.arange(COLUMNS))),
    "rough": (COLUMNS, lambda t: waves(t, len(t) - 1 - np.arange(COLUMNS))),
    "all but the smoothest": (COLUMNS, lambda t: waves(t, 1 + np.arange(COLUMNS))),
    "all but the extremes": (COLUMNS, lambda t: waves(t, np.r_[1:13, len(t) - 13 : len(t) - 1])),
    "dummies and a block": (COLUMNS, lambda t: np.eye(COLUMNS)[np.minimum(t // 2 if len(t) > 48 else t, COLUMNS - 1)]),
    "middle": (COLUMNS, lambda t: waves(t, (len(t) - COLUMNS) // 2 + np.arange(COLUMNS))),
    "random": (COLUMNS, lambda t: np.random.default_rng(0).normal(size=(len(t), COLUMNS))),
}


def exact(eigenvalues, d):
    """P(statistic < d), by Imhof's integral."""
    terms = (eigenvalues - d) * np.exp(np.arange(-25, 25, 0.1))[:, None]
    return 0.5 - 0.1 / np.pi * np.sin(np.arctan(terms).sum(1) / 2) @ np.exp(-np.log1p(terms**2).sum(1) / 4)


@functools.partial(jax.jit, static_argnums=4, compiler_options={"xla_backend_optimization_level": 1})
def of_responses(X, Y, mask, columns, dtype):
    test = jax.vmap(lambda y: rx.durbin_watson(rx.fit(X, y, mask=mask, columns=columns, dtype=dtype)))(Y)
    return test.statistic, test.pvalue


def errors(X, dtype):
    """Ours less the exact p-value, for residuals made to give statistics throughout the null distribution."""
    space, (n, p) = linalg.null_space(X.T * 1.0), X.shape
    steps = np.diff(space, axis=0)
    values, vectors = np.linalg.eigh(steps.T @ steps)
    mean, sd = values.mean(), values.std() * np.sqrt(2 / (n - p + 2))
    d = np.linspace(max(values[0], mean - 4 * sd), min(values[-1], mean + 4 * sd), 18)[1:-1]
    share = (d - values[0]) / (values[-1] - values[0])
    responses = np.sqrt(np.column_stack([1 - share, share])) @ (space @ vectors[:, [0, -1]]).T

    design, mask, columns = (
        np.pad(X * 1.0, ((0, ROWS - n), (0, COLUMNS - p))),
        np.arange(ROWS) < n,
        np.arange(COLUMNS) < p,
    )
    statistics, pvalues = of_responses(design, np.pad(responses, ((0, 0), (0, ROWS - n))), mask, columns, dtype)
    np.testing.assert_allclose(statistics, d, rtol=1e-9 if dtype == "float64" else 1e-3)
    return np.asarray(pvalues) - [exact(values, value) for value in d]


@pytest.mark.parametrize(("dtype", "rounding"), [("float64", 1e-5), ("float32", 1e-3)])
@pytest.mark.parametrize("name", DESIGNS)
def test_within_a_hundredth_of_the_exact_pvalue(name, dtype, rounding):
    p, design = DESIGNS[name]
    worst = {df: np.abs(errors(design(np.arange(p + df)), dtype)).max() for df in DFS}
    assert all(error < (rounding if df <= 10 else 0.01) for df, error in worst.items()), worst


def test_the_exact_pvalue_has_a_gradient_in_the_design():
    X, y = regression(n=10)
    direction, step = np.random.default_rng(1).normal(size=X.shape), 1e-6
    evaluate = jax.jit(jax.value_and_grad(lambda X: rx.durbin_watson(rx.fit(X, y)).pvalue))
    slope = (evaluate(X + step * direction)[0] - evaluate(X - step * direction)[0]) / (2 * step)
    np.testing.assert_allclose(np.sum(evaluate(X)[1] * direction), slope, rtol=1e-5)
