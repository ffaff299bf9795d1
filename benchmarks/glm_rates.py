"""For GLMs: the size of each test, separation against a linear program, and one-step deletions against refits.

Each model has an intercept and two normal predictors that are drawn anew, with slopes of 0.5 and 0.25.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from error_rates import KEY, REPLICATES, SIZES, show
from measuring import table
from scipy import special

import residax as rx
from residax.reference._glm import Model

MODELS = {
    "0/1": "binomial",
    "10 trials": "binomial",
    "Poisson": "poisson",
    "negative binomial": "negative_binomial",
    "gamma": "gamma",
}


def generate(key: jax.Array, n: int, name: str) -> rx.GLMFit:
    first, second, third = jax.random.split(key, 3)
    X = rx.add_intercept(jax.random.normal(first, (n, 2)))
    eta, noise = X @ jnp.array([0, 0.5, 0.25]), jax.random.gamma(second, 2.0, (n,)) / 2
    if MODELS[name] == "binomial":
        trials = 1 if name == "0/1" else 10
        y = jax.random.binomial(third, trials, jax.nn.sigmoid(eta)) / trials
        return rx.glm(X, y, "binomial", weights=jnp.full(n, trials))
    mean = 4 * jnp.exp(eta) * (1 if name == "Poisson" else noise)
    return rx.glm(X, mean if name == "gamma" else jax.random.poisson(third, mean), MODELS[name], link="log")


def pvalues(fit: rx.GLMFit, name: str) -> dict[str, jax.Array]:
    summary, table = rx.summarize(fit), rx.coefficient_table(fit)
    held = rx.glm(
        fit.X, fit.y, fit.family, link=fit.link, weights=fit.weights, offset=fit.X[:, 1] / 2, columns=np.arange(3) != 1
    )
    found = {
        "`coefficient_table`": 1.0 * ((table.lower[1] < 0.5) & (table.upper[1] > 0.5) | jnp.isnan(fit.coef[1])),
        "`compare`": rx.compare(held, fit).pvalue,
        "`curvature_test`": rx.curvature_test(fit, fit.X[:, 1]).pvalue,
        "`link_test`": summary["link_pvalue"],
        "`outlier_test`": summary["outlier_pvalue"],
    }
    return found | ({"`dispersion_test`": summary["dispersion_pvalue"]} if name in ("10 trials", "Poisson") else {})


def rejected(n: int) -> dict[str, np.ndarray]:
    rows = {}
    for name in MODELS:
        count = REPLICATES if n < 1000 else REPLICATES // 5
        results = rx.simulate(KEY, partial(generate, n=n, name=name), partial(pvalues, name=name), n_replicates=count)
        rows |= {f"{name}, {test}": p < 0.05 for test, p in results.items()}
    return rows


def separation(count: int = 2000, n: int = 16) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    X = rx.add_intercept(rng.normal(size=(count, n, 4)))
    X[1::4] = X[1::4].round()
    X[2::4, :, 1:3] = np.eye(3)[rng.integers(3, size=(count // 4, n))][..., 1:]
    X[3::4, :, 1:] = X[3::4, :, 1:] > 0
    eta = X @ [-0.5, 1, -1, 0.5, 0]
    responses = {"binomial": rng.random(eta.shape) < special.expit(eta), "poisson": rng.poisson(np.exp(eta - 1))}
    for family, link in (("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("poisson", "log")):
        Y = responses[family].astype(float)
        wanted = np.array([Model(family, link, y, y, y).separated(design) for design, y in zip(X, Y, strict=True)])
        for dtype in ("float64", "float32"):
            fits = rx.glm(X, Y, family, link=link, dtype=dtype)
            status = ((fits.status & rx.Status.SEPARATION) > 0) != wanted.any(axis=1)
            rows, failed = (
                (np.isinf(fits.linear_predictor) != wanted).any(axis=1),
                fits.status & rx.Status.NOT_CONVERGED,
            )
            yield [
                f"{family}, {link}, {dtype}",
                *(f"{np.count_nonzero(a):,}" for a in (wanted.any(axis=1), status, rows, failed)),
            ]


def one_step(fit: rx.GLMFit) -> jax.Array:
    """For the case of largest Cook's distance, the one-step change in the linear predictor over the exact one."""
    case = jnp.nanargmax(rx.cooks_distance(fit))
    rest = rx.glm(fit.X, fit.y, fit.family, link=fit.link, weights=fit.weights, mask=jnp.arange(len(fit.y)) != case)
    return (fit.X[case] @ rx.dfbeta(fit)[case]) / (fit.X[case] @ (fit.coef - rest.coef))


def deletions() -> Iterator[list[str]]:
    for name in ("0/1", "Poisson", "gamma"):
        ratios = (rx.simulate(KEY, partial(generate, n=n, name=name), one_step, n_replicates=1000) for n in SIZES)
        yield [name, *("{:.2f} ({:.2f} to {:.2f})".format(*np.nanquantile(r, [0.5, 0.05, 0.95])) for r in ratios)]


if __name__ == "__main__":
    table(["2,000 designs", "separated", "other status", "other rows", "not converged"], separation())
    table(["one step over refit: median (5% to 95%)", *(f"n = {n:,}" for n in SIZES)], deletions())
    show("% rejected at 5%", [rejected(n) for n in SIZES])
