"""`scan` of named responses with missing values, beside the bare engine and a loop over statsmodels."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from measuring import medians, peak_bytes, table

import residax as rx
from residax.associations.classical import association

RNG, SAMPLES, FEW = np.random.default_rng(), [f"s{i}" for i in range(500)], 200
DATA = pd.DataFrame(
    {"age": RNG.normal(size=500), "site": RNG.choice(list("abc"), 500), "x": RNG.normal(size=500)}, SAMPLES
)
X = np.column_stack([np.ones(500), DATA.age, DATA.site == "b", DATA.site == "c", DATA.x])


def responses(count: int) -> pd.DataFrame:
    values = RNG.normal(size=(count, 500))
    values[RNG.random(values.shape) < 0.02] = np.nan
    return pd.DataFrame(values.T, SAMPLES, [f"gene{j}" for j in range(count)], copy=False)


def by_statsmodels(G: pd.DataFrame) -> list[float]:
    """Only the p-value: neither the robust one, nor any deletion."""
    return [sm.OLS(G[name].to_numpy(), X, missing="drop").fit().pvalues[-1] for name in G]


def rows() -> Iterator[list[str]]:
    for count in (20_000, 200_000):
        G = responses(count)
        ours = partial(rx.scan, "~ age + site + x", DATA, responses=G, term="x")
        engine = partial(rx.screen, X, G.to_numpy().T, statistic=partial(association, k=1))
        loop = partial(by_statsmodels, G.iloc[:, :FEW])
        np.testing.assert_allclose(ours()["pvalue"], engine()["pvalue"], rtol=1e-9)
        np.testing.assert_allclose(ours()["pvalue"][:FEW], loop(), rtol=1e-7)
        time, bare, slow = medians(ours, engine, loop, rounds=5)
        memory = peak_bytes(ours) / (8 * G.size)
        yield [f"{count:,}", f"{time:.2f}", f"{time / bare:.2f}", f"{slow / FEW * count / time:.0f}", f"{memory:.2f}"]


if __name__ == "__main__":
    table(["responses", "s", "over the bare engine", "times statsmodels", "extra memory, in frames"], rows())
