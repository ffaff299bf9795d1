"""The size of every test at 5%, and the coverage of every interval and band at 95%, on correct models.

Each model has an intercept, two normal predictors that are drawn anew, and normal errors.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measuring import table

import residax as rx

SIZES, REPLICATES, BOOTSTRAPPED = (20, 100, 1000), 10_000, 500
KEY, MEAN = jax.random.key(0), 20
jax.config.update("jax_enable_x64", True)


def generate(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    x, z, noise = jax.random.normal(key, (3, n))
    return rx.add_intercept(jnp.stack([x, z], axis=1)), MEAN + 2 * x + z + noise


def pvalues(fit: rx.Fit) -> dict[str, jax.Array]:
    groups, null = jnp.arange(len(fit.y)) % 5, fit.y - fit.X[:, 1:] @ jnp.array([2.0, 1.0])
    empty, mean = rx.fit(fit.X, null), rx.fit(fit.X[:, :1], null)
    names = "tukey_test reset_test breusch_pagan white_test goldfeld_quandt shapiro_wilk anderson_darling jarque_bera"
    return {
        "`coefficient_table`": rx.coefficient_table(empty).pvalue[1],
        "`goodness_of_fit`": rx.goodness_of_fit(empty).f_pvalue,
        "`anova`": rx.anova(empty, (0, 1, 2)).pvalue[0],
        "`compare`": rx.compare(mean, empty).pvalue,
        "`outlier_test`": rx.summarize(fit)["outlier_pvalue"],
        "`joint_influence`": rx.joint_influence(fit, jnp.arange(2)).pvalue,
        "`lack_of_fit_test`": rx.lack_of_fit_test(fit, groups).pvalue,
        "`curvature_test`": rx.curvature_test(fit, fit.X[:, 1]).pvalue,
        "`breusch_pagan`, studentized": rx.breusch_pagan(fit, studentize=True).pvalue,
        **{f"`{name}`": getattr(rx, name)(fit).pvalue for name in [*names.split(), "durbin_watson", "breusch_godfrey"]},
    }


def covered(fit: rx.Fit) -> dict[str, jax.Array]:
    classical, power = rx.coefficient_table(fit), rx.boxcox(fit, jnp.linspace(-3, 3, 7))
    t = (classical.upper[1] - fit.coef[1]) / fit.stderr[1]
    robust = {kind: jnp.sqrt(rx.robust_covariance(fit, kind)[1, 1]) for kind in ("HC0", "HC1", "HC2", "HC3", "HC4")}
    return {
        "`coefficient_table`": (classical.lower[1] < 2) & (classical.upper[1] > 2),
        **{f"t interval with {kind}": jnp.abs(fit.coef[1] - 2) < t * stderr for kind, stderr in robust.items()},
        "`boxcox`": (power.lower < 1) & (power.upper > 1),
    }


def slope(fit: rx.Fit) -> jax.Array:
    return fit.coef[1]


def bootstrap_coverage(n: int) -> dict[str, Any]:
    data = rx.simulate(KEY, partial(generate, n=n), lambda fit: (fit.X, fit.y), n_replicates=BOOTSTRAPPED)
    rows = [
        ("case", "bca"),
        ("case", "percentile"),
        ("case", "basic"),
        ("residual", "bca"),
        ("wild", "bca"),
        ("parametric", "bca"),
    ]
    hits: dict[str, Any] = {f"bootstrap: {method}, {kind}": [] for method, kind in rows}
    for i, (X, y) in enumerate(zip(*map(np.asarray, data), strict=True)):
        fit, key = rx.fit(X, y), jax.random.key(i)
        results = {method: rx.bootstrap(key, fit, slope, n_resamples=599, method=method) for method in dict(rows)}
        for method, kind in rows:
            lower, upper = results[method].interval(method=kind)
            hits[f"bootstrap: {method}, {kind}"].append(lower < 2 < upper)
    return hits


def calibrated(n: int) -> dict[str, Any]:
    """One design, since the cut-offs and the band belong to it."""
    X, y = generate(KEY, n)
    limits, band = rx.calibrate(jax.random.key(1), rx.fit(X, y)), rx.envelope(jax.random.key(1), rx.fit(X, y))

    def inside(fit: rx.Fit) -> dict[str, jax.Array]:
        t, flags = jnp.sort(rx.studentized_residuals(fit)), rx.flag(fit, limits)
        return {
            "`envelope`": jnp.all((band.lower <= t) & (t <= band.upper)),
            "`calibrate`, no Cook flag": ~flags.cooks_distance.any(),
            "`calibrate`, no DFBETAS flag": ~flags.dfbetas.any(),
        }

    return rx.simulate(KEY, lambda key: (X, jax.random.normal(key, (n,))), inside, n_replicates=REPLICATES)


def show(title: str, results: list[dict[str, Any]]) -> None:
    rows = ([name, *(f"{100 * np.mean(result[name]):.1f}" for result in results)] for name in results[0])
    table([title, *(f"n = {n:,}" for n in SIZES)], rows)


def simulated(statistic: Any, n: int) -> dict[str, Any]:
    return rx.simulate(KEY, partial(generate, n=n), statistic, n_replicates=REPLICATES)


if __name__ == "__main__":
    show("% rejected at 5%", [{name: p < 0.05 for name, p in simulated(pvalues, n).items()} for n in SIZES])
    show("% covered at 95%", [simulated(covered, n) | calibrated(n) | bootstrap_coverage(n) for n in SIZES])
