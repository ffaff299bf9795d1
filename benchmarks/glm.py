"""Logistic models beside batched NumPy, R and statsmodels; Firth's beside brglm2; and one large model.

Answers are checked first.
"""

import shutil
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from measuring import in_r, medians, peak_bytes, seconds, table
from rivals import chunked
from scipy import special
from threadpoolctl import threadpool_limits
from workloads import RNG, regression

import residax as rx

R_SCRIPT = "one <- function(X, y) max(cooks.distance(glm(y ~ 0 + X, binomial)))"
R_FIRTH = """
one <- function(X, y) {
  fit <- brglm2::brglmFit(X, y, family = binomial(), control = list(type = "AS_mean"))
  c(fit$coefficients, sqrt(diag(chol2inv(qr.R(fit$qr)))))
}
invisible(loadNamespace("brglm2"))
"""


def events(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    X, y = regression(shape)
    return X, (y + 2 * RNG.normal(size=y.shape) > 10).astype(float)


def largest_cook(fit: rx.GLMFit) -> Any:
    return rx.cooks_distance(fit).max()


def by_numpy(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray]:
    eta, change = np.zeros_like(y), np.inf
    while np.max(np.abs(change)) > 1e-7:
        mean = special.expit(eta)
        weights = mean * (1 - mean)
        pulls = X @ np.linalg.inv(X.mT @ (X * weights[..., None]))
        change = (pulls @ (X.mT @ (y - mean)[..., None]))[..., 0]
        eta += change
    h = np.vecdot(pulls, X) * weights
    return (np.max((y - mean) ** 2 / weights * h / (1 - h) ** 2, axis=1) / X.shape[-1],)


def by_statsmodels(X: np.ndarray, y: np.ndarray) -> list[float]:
    fits = (sm.GLM(response, design, sm.families.Binomial()).fit() for design, response in zip(X, y, strict=True))
    return [fit.get_influence().cooks_distance[0].max() for fit in fits]


def stacks() -> Iterator[list[str]]:
    for shape in ((10_000, 100, 5), (2_000, 500, 10)):
        (X, y), few = events(shape), 200
        ours = partial(rx.screen, X, y, family="binomial", statistic=largest_cook)
        first, answers = seconds(ours), ours()
        numpy = partial(chunked, lambda models, X=X, y=y: by_numpy(X[models], y[models]), len(X), 100_000 // X[0].size)
        loop = partial(by_statsmodels, X[:few], y[:few])
        r, from_r = in_r(R_SCRIPT, X[:few], y[:few]) if shutil.which("Rscript") else (np.nan, answers[:few])
        for theirs in (numpy()[0], loop(), from_r.ravel()):
            np.testing.assert_allclose(answers[: len(theirs)], theirs, rtol=2e-3)  # R stops early
        with threadpool_limits(1):
            time, *others = medians(ours, numpy, loop, rounds=3) / [len(X), len(X), few]
        ratios = (f"{other / time:.1f}" for other in (others[0], r, others[1]))
        yield [" x ".join(f"{length:,}" for length in shape), f"{1e6 * time:.0f}", *ratios, f"{first:.1f}"]


def estimates(fit: rx.GLMFit) -> Any:
    return jnp.append(fit.coef, fit.stderr)


def penalised() -> Iterator[list[str]]:
    """R calls the fitting function itself, with no formula or model frame."""
    for shape in ((20_000, 30, 3), (10_000, 100, 5), (2_000, 500, 10)):
        (X, y), few = events(shape), 200
        ours = partial(rx.screen, X, y, family="binomial", penalty="firth", statistic=estimates)
        plain = partial(rx.screen, X, y, family="binomial", statistic=estimates)
        first, answers, _ = seconds(ours), ours(), plain()
        r, from_r = in_r(R_FIRTH, X[:few], y[:few]) if shutil.which("Rscript") else (np.nan, answers[:few])
        agree = np.isclose(answers[:few], from_r, 1e-4, 1e-5).all(axis=1)
        assert agree.mean() > 0.95, "brglm2 stops early, or at a lower peak, but seldom"
        time, unpenalised = medians(ours, plain, rounds=3) / len(X)
        figures = f"{1e6 * time:.0f}", f"{r / time:.0f}", f"{time / unpenalised:.1f}", f"{agree.sum()} of {few}"
        yield [" x ".join(f"{length:,}" for length in shape), *figures, f"{first:.1f}"]


def large() -> Iterator[list[str]]:
    for n in (100_000, 1_000_000):
        X, y = events((n, 10))
        call = partial(rx.glm, X, y, "binomial")
        call()
        yield [f"{n:,} x 10", f"{seconds(call):.2f}", f"{peak_bytes(call) / X.nbytes:.1f}"]


if __name__ == "__main__":
    table(
        ["logistic models", "residax, microseconds a model", "times NumPy", "R", "statsmodels", "first call, s"],
        stacks(),
    )
    table(
        ["Firth's fits", "microseconds a model", "times brglm2", "over the plain fit", "agree", "first call, s"],
        penalised(),
    )
    table(["one logistic model", "s", "peak memory, in designs"], large())
