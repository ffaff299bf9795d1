"""The bias and coverage of Firth's fit beside the plain one's, and how often its highest peak is missed.

Each model has an intercept, two normal predictors, and a 0/1 predictor that a quarter of the cases have. The figures
are for that one's coefficient, which is 1.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from measuring import table
from scipy import special

import residax as rx
from residax.reference._firth import Penalised, basis

jax.config.update("jax_enable_x64", True)
MODELS, SKEWED, STARTS = 10_000, 200, 10
TRUTH = np.array([-1.5, 0.5, -0.5, 1])


def trial(key: jax.Array, n: int, family: str, penalty: str | None) -> dict[str, jax.Array]:
    first, second = jax.random.split(key)
    X = rx.add_intercept(jnp.column_stack([jax.random.normal(first, (n, 2)), jnp.arange(n) % 4 == 0]))
    eta = X @ TRUTH
    y = jax.random.poisson(second, jnp.exp(eta)) if family == "poisson" else jax.random.logistic(second, (n,)) < eta
    fit, held = rx.glm(X, y, family, penalty=penalty), rx.glm(X[:, :3], y, family, penalty=penalty, offset=X[:, 3])
    limits = rx.coefficient_table(fit)
    wald = (limits.lower[3] < 1) & (limits.upper[3] > 1)
    return {"error": fit.coef[3] - 1, "wald": wald, "ratio": rx.compare(held, fit).pvalue > 0.05}


def rates() -> Iterator[list[str]]:
    """Bias, error and Wald's coverage are over the finite estimates."""
    for family, n in (("binomial", 24), ("binomial", 48), ("binomial", 200), ("poisson", 24), ("poisson", 48)):
        for penalty in (None, "firth"):
            run = partial(trial, n=n, family=family, penalty=penalty)
            found = rx.map_models(run, jax.random.split(jax.random.key(n), MODELS))
            errors = found["error"][finite := np.isfinite(found["error"])]
            shares = (f"{100 * np.mean(flags):.1f}" for flags in (~finite, found["wald"][finite], found["ratio"]))
            yield [
                f"{family}, {n}",
                penalty or "plain",
                f"{errors.mean():.2f}",
                f"{np.mean(errors**2) ** 0.5:.2f}",
                *shares,
            ]


def peaks() -> Iterator[list[str]]:
    """Against BFGS from random starts, in logistic models whose predictors are normal or lognormal."""
    rng = np.random.default_rng(0)
    for name, n, p in (("normal", 30, 5), ("lognormal", 40, 3), ("lognormal", 60, 6)):
        Z = rng.normal(size=(SKEWED, n, p - 1))
        X = rx.add_intercept(Z if name == "normal" else np.exp(1.3 * Z) - 1)
        Y = 1.0 * (rng.random((SKEWED, n)) < special.expit(np.vecdot(X, rng.normal(size=(SKEWED, 1, p)))))
        several = missed = 0
        for design, y, eta in zip(X, Y, rx.glm(X, Y, "binomial", penalty="firth").linear_predictor, strict=True):
            model = Penalised(True, y, np.ones(n), Q := basis(design))
            starts = Q.T @ eta * rng.uniform(0, 3, (STARTS, 1)) + rng.normal(size=(STARTS, p))
            gains = np.array([model.at(Q @ model._climb(Q, 0 * y, b))[0] for b in starts]) - model.at(eta)[0]
            several, missed = several + (np.abs(gains).max() > 1e-6), missed + (not gains.max() < 1e-6)
        yield [f"{n} x {p}, {name}", str(several), str(missed)]


if __name__ == "__main__":
    table(["cases", "fit", "bias", "RMSE", "% infinite", "% Wald covers", "% likelihood ratio covers"], rates())
    table([f"of {SKEWED} models", "several peaks", "a higher one is missed"], peaks())
