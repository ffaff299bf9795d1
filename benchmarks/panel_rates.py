"""How often the Wald and wild tests reject a true hypothesis, and what reports on panels find."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from measuring import table

import residax as rx

jax.config.update("jax_enable_x64", True)
MODELS, REPORTS, NUMBERS = 10_000, 100, (5, 10, 50)


def sizes(number: int, equal: bool) -> dict[str, float]:
    """The groups have half the variance of two predictors and of the errors. They have 20 rows each, or 5 to 80."""
    groups = np.repeat(np.arange(number), 20 if equal else np.geomspace(5, 80, number).round().astype(int))

    def pvalues(key: jax.Array) -> dict[str, jax.Array]:
        between, within, signs = jax.random.split(key, 3)
        x, z, e = jax.random.normal(between, (3, number))[:, groups] + jax.random.normal(within, (3, len(groups)))
        fit, found = rx.fit(rx.add_intercept(jax.numpy.stack([x, z], axis=1)), e), {}
        for name, hypothesis in {"one slope": [0, 1, 0], "two slopes": np.eye(3)[1:]}.items():
            if equal:
                found[f"{name}, classical"] = rx.wald_test(fit, hypothesis).pvalue
            for kind in ("CR1", "CR2", "CR3"):
                found[f"{name}, {kind}"] = rx.wald_test(fit, hypothesis, covariance=kind, groups=groups).pvalue
            found[f"{name}, wild"] = rx.wild_test(signs, fit, hypothesis, groups=groups, n_resamples=399).pvalue
        return found

    found = rx.map_models(pvalues, jax.random.split(jax.random.key(0), MODELS))
    return {f"{'Equal' if equal else 'Unequal'} groups, {name}": np.mean(p <= 0.05) for name, p in found.items()}


def panel(seed: int, years: int, rho: float) -> pd.DataFrame:
    """600 rows in shuffled order. A firm's predictor and errors have a correlation of `rho` with the year before."""
    rng, firms = np.random.default_rng(seed), 600 // years
    series = rng.normal(size=(3, firms, years))
    for year in range(1, years):
        series[..., year] = rho * series[..., year - 1] + np.sqrt(1 - rho**2) * series[..., year]
    (x, z, e), firm, year = series.reshape(3, -1), *np.divmod(np.arange(600), years)
    effects = rng.normal(size=firms)[firm] + rng.normal(size=years)[year]
    columns = {"x": x + effects, "z": z, "firm": firm, "year": year, "y": x + z + 2 * effects + e}
    return pd.DataFrame(columns).sample(frac=1, random_state=seed)


def reports() -> Iterator[list[str]]:
    for name, rho, is_hit in (
        ("Any finding, with independent errors", 0, lambda report: bool(report.findings)),
        (
            "Clustering is advised, with a correlation of 0.7",
            0.7,
            lambda r: any("groups=" in x.code for x in r.remedies),
        ),
    ):
        hits = (
            [is_hit(rx.diagnose("y ~ x + z | firm + year", panel(s, t, rho))) for s in range(REPORTS)]
            for t in (2, 5, 20)
        )
        yield [name, *(f"{100 * np.mean(found):.0f}" for found in hits)]


if __name__ == "__main__":
    columns = [sizes(number, True) | sizes(number, False) for number in NUMBERS]
    rows = ([name, *(f"{100 * column[name]:.1f}" for column in columns)] for name in columns[0])
    table(["% rejected at 5%", *(f"{number} groups" for number in NUMBERS)], rows)
    table(["% of reports", "2 years", "5 years", "20 years"], reports())
