"""How often robust fits find outliers, and how often their intervals and the clustered and HAC ones cover.

Each model has an intercept and two normal predictors that are drawn anew. The first has a slope of 2.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from error_rates import KEY, MEAN, SIZES, generate, show
from scipy import stats

import residax as rx

ROBUST, DEPENDENT = 1000, 10_000  # models


def planted(key: jax.Array, share: jax.Array, sd: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    """A share of the cases is moved 10 SDs along the first predictor, and keeps its response. The errors have `sd`."""
    X, y = generate(key, n)
    mean = X @ jnp.array([MEAN, 2, 1])
    return X.at[:, 1].add(10 * (jnp.arange(n) < jnp.round(share * n))), mean + sd * (y - mean)


def robust(n: int) -> tuple[dict[str, Any], dict[str, Any]]:
    found, covered = {}, {}
    for method in ("mm", "lts", "huber"):
        study = partial(rx.simulate, KEY, partial(planted, n=n), partial(rx.robust_fit, method=method))
        clean, name = study(n_replicates=ROBUST, args=(0.0, 1.0)), f'`"{method}"`'
        found[f"{name} marks any case of a correct model"] = clean.outliers.any(axis=1)
        covered[name] = np.abs(clean.coef[:, 1] - 2) < stats.t.ppf(0.975, n - 3) * clean.stderr[:, 1]
        for share, sd in ((0.1, 1.0), (0.2, 1.0), (0.4, 1.0), (0.4, 0.25)) if method == "mm" else ():
            marks = study(n_replicates=ROBUST, args=(share, sd)).outliers[:, : round(share * n)]
            found[f"{name} marks all of a remote cluster of {share:.0%}, error SD {sd:g}"] = marks.all(axis=1)
    return found, covered


def clustered(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    """Groups of five, which account for half the variance of each predictor and of the errors."""
    own, shared = jax.random.normal(key, (2, 3, n))
    x, z, noise = (own + shared[:, np.arange(n) // 5]) / np.sqrt(2)
    return rx.add_intercept(jnp.stack([x, z], axis=1)), 2 * x + z + noise


def serial(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    """Each predictor and the errors have a correlation of 0.5 with the row before."""
    shocks = jax.random.normal(key, (n + 1, 3))
    x, z, noise = jax.lax.scan(lambda last, new: (0.5 * last + 0.75**0.5 * new,) * 2, shocks[0], shocks[1:])[1].T
    return rx.add_intercept(jnp.stack([x, z], axis=1)), 2 * x + z + noise


def dependent(n: int) -> dict[str, Any]:
    groups = np.arange(n) // 5
    studies = {
        "groups": (clustered, {"classical": {}, **{k: {"covariance": k, "groups": groups} for k in ("CR1", "CR3")}}),
        "time series": (serial, {"classical": {}, "HAC": {"covariance": "HAC", "lags": round(n ** (1 / 3))}}),
    }
    results = {}
    for name, (make, kinds) in studies.items():

        def covers(fit: rx.Fit, name: str = name, kinds: dict[str, Any] = kinds) -> dict[str, jax.Array]:
            tables = {kind: rx.coefficient_table(fit, **options) for kind, options in kinds.items()}
            return {f"{name}, {kind}": (t.lower[1] < 2) & (t.upper[1] > 2) for kind, t in tables.items()}

        results |= rx.simulate(KEY, partial(make, n=n), covers, n_replicates=DEPENDENT)
    return results


if __name__ == "__main__":
    found, covered = zip(*map(robust, SIZES), strict=True)
    show("% of models in which", list(found))
    show("% covered at 95%", [rates | dependent(n) for rates, n in zip(covered, SIZES, strict=True)])
