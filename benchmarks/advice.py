"""How often `diagnose` raises a false alarm, and how often its first remedy mends a planted fault.

Usage: python benchmarks/advice.py [alarms] [remedies] [REPORTS]
"""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from measuring import table
from scipy import signal, special

import residax as rx

SIZES = 30, 100, 1000
OF_THE_DESIGN = {"leverage", "collinearity", "separation"}  # true statements, which involve no chance


class Draw:
    """Three normal predictors and normal errors."""

    def __init__(self, n: int, seed: int) -> None:
        self.n, self.rng, self.row = n, np.random.default_rng([n, seed]), np.arange(n)
        self.x, self.z, self.u, self.e = self.rng.normal(size=(4, n))
        self.age = np.random.default_rng([n, seed, 1]).integers(20, 60, n)

    def model(self, y: Any, formula: str = "y ~ x + z + u", options: Any = (), **columns: Any) -> rx.Report:
        data = {"y": y, "x": self.x, "z": self.z, "u": self.u} | columns
        return rx.diagnose(formula, data, **dict(options))

    def glm(self, y: Any, family: str, **options: Any) -> rx.Report:
        return self.model(y, options={"family": family, **options})

    def shared(self, size: int) -> np.ndarray:
        """A normal value for each group of this many rows."""
        return self.rng.normal(size=self.n)[self.row // size]

    def in_order(self, y: np.ndarray) -> rx.Report:
        rows = np.argsort(y)
        return self.model(y[rows], x=self.x[rows], z=self.z[rows], u=self.u[rows])

    def overdispersed(self) -> np.ndarray:
        return self.rng.poisson(np.exp(2 + self.x / 2) * self.rng.gamma(2, 0.5, self.n))

    def shuffled_groups(self, y: np.ndarray, size: int, **columns: Any) -> rx.Report:
        groups = self.rng.permutation(self.row // size)
        return self.model(y + self.rng.normal(size=self.n)[groups], g=groups, **columns)

    def wide(self) -> rx.Report:
        X = rx.add_intercept(self.rng.normal(size=(self.n, min(self.n // 3, 40))))
        return rx.diagnose(X, X[:, 1] + self.e)


def levels(d: Draw, size: int) -> np.ndarray:
    """Groups of this size, but never over 50 of them."""
    return d.row // max(size, d.n // 50)


CORRECT: dict[str, Callable[[Draw], rx.Report]] = {
    "Normal predictors": lambda d: d.model(10 + d.x + d.z + d.e),
    "Lognormal predictors": lambda d: d.model(np.exp(d.x) + d.e, x=np.exp(d.x), z=np.exp(d.z), u=np.exp(d.u)),
    "A predictor for every three cases, up to 40": Draw.wide,
    "A dummy for each pair of rows, up to 50 dummies": lambda d: d.model(d.x + d.e, "y ~ x + C(g)", g=levels(d, 2)),
    "Ten levels with one case each": lambda d: d.model(d.x + d.e, "y ~ x + C(g)", g=np.minimum(d.row, 10)),
    "Two crossed factors": lambda d: d.model(d.row % 3 + d.e, "y ~ C(g) + C(h)", g=d.row % 3, h=d.row * 5 // d.n),
    "A spline": lambda d: d.model(d.x + d.e, "y ~ bs(x, df=5)"),
    "Rows sorted by the response": lambda d: d.in_order(d.x + d.e),
    "Known weights": lambda d: d.model(d.x + d.e * np.exp(d.z), options={"weights": np.exp(-2 * d.z)}),
    "Declared groups of three": lambda d: d.model(
        d.x + d.e + d.shared(3), options={"groups": d.row // 3}, z=d.shared(3)
    ),
    "Logistic": lambda d: d.glm(d.rng.random(d.n) < special.expit(d.x), "binomial"),
    "Poisson": lambda d: d.glm(d.rng.poisson(np.exp(1 + d.x / 2)), "poisson"),
    "Negative binomial": lambda d: d.glm(d.overdispersed(), "negative_binomial"),
    "Unused columns of ids and ages": lambda d: d.model(
        d.x + d.e + d.age / 20, g=d.rng.permutation(d.row // 5), age=d.age
    ),
    "Gamma": lambda d: d.glm(d.rng.gamma(4, np.exp(d.x / 2)), "gamma", link="log"),
}

# Each fault, and the whole code of the right remedy. Three dots stand for any cases, or for other errors.
FAULTS: dict[str, tuple[Callable[[Draw], rx.Report], str]] = {
    "The response needs a logarithm": (
        lambda d: d.model(np.exp(d.x + d.z / 2 + d.e / 2)),
        'refit("log(y) ~ x + z + u")',
    ),
    "A predictor needs a logarithm": (
        lambda d: d.model(2 * d.x + d.z + d.e, x=np.exp(d.x)),
        'refit("y ~ log(x) + z + u")',
    ),
    "Both need logarithms": (
        lambda d: d.model(np.exp(d.x + d.e / 2), x=np.exp(d.x)),
        'refit("log(y) ~ log(x) + z + u")',
    ),
    "A square is missing": (lambda d: d.model(d.x + d.x**2 + d.z + d.e), 'refit("y ~ x + z + u + I(x**2)")'),
    "An interaction is missing": (lambda d: d.model(d.x + d.z + d.x * d.z + d.e), 'refit("y ~ x + z + u + x:z")'),
    "The spread grows with a predictor": (
        lambda d: d.model(d.x + d.z + d.e * np.exp(0.7 * d.z)),
        'refit(weights="empirical"...)',
    ),
    "The spread is least in the middle": (lambda d: d.model(d.x + d.e * (0.3 + abs(d.z))), 'refit(covariance="HC3")'),
    "One response is 8 SD too high": (lambda d: d.model(10 + d.x + d.z + d.e + 8 * (d.row == 7)), "without([7])"),
    "One response is 30 SD too high": (lambda d: d.model(10 + d.x + d.z + d.e + 30 * (d.row == 7)), "without([7])"),
    "A tenth of one predictor is 10 too high": (
        lambda d: d.model(2 * d.x + d.z + d.e, x=d.x + 10 * (d.row % 10 == 3)),
        "without(...)",
    ),
    "Neighbouring errors correlate 0.7": (
        lambda d: d.model(d.x + signal.lfilter([1], [1, -0.7], d.e)),
        'refit(covariance="HAC")',
    ),
    "Errors are shared in groups of three": (
        lambda d: d.model(d.x + d.e + 2 * d.shared(3), g=d.row // 3),
        'refit(groups="g")',
    ),
    "Errors are shared in groups of five, shuffled": (lambda d: d.shuffled_groups(d.x + d.e, 5), 'refit(groups="g")'),
    "The response is 0 or 1": (lambda d: d.model(d.rng.random(d.n) < special.expit(d.x)), 'refit(family="binomial")'),
    "The response is a Poisson count": (lambda d: d.model(d.rng.poisson(np.exp(1 + d.x))), 'refit(family="poisson")'),
    "Poisson counts are overdispersed": (
        lambda d: d.glm(d.overdispersed(), "poisson"),
        'refit(family="negative_binomial")',
    ),
    "Poisson counts are underdispersed": (
        lambda d: d.glm(d.rng.binomial(np.round(np.exp(2.5 + d.x / 2)).astype(int), 0.7), "poisson"),
        'refit(family="quasipoisson")',
    ),
    "A fifth of the counts are extra zeros": (
        lambda d: d.glm(d.rng.poisson(np.exp(2.5 + 0.3 * d.x)) * (d.rng.random(d.n) < 0.8), "poisson"),
        'refit(family="quasipoisson"...)',
    ),
    "A remote tenth of the counts are far too low": (
        lambda d: d.model(
            d.rng.poisson(np.exp(2 + d.x / 2)), options={"family": "poisson"}, x=d.x + 10 * (d.row % 10 == 3)
        ),
        "without(...)",
    ),
    "A logarithm and a square": (
        lambda d: d.model(np.exp(d.x + 0.3 * d.z**2 + d.e / 2)),
        'refit("log(y) ~ x + z + u + I(z**2)")',
    ),
    "A square and a gross error": (
        lambda d: d.model(d.x + d.x**2 + d.e + 20 * (d.row == 7)),
        'without([7]).refit("y ~ x + z + u + I(x**2)")',
    ),
    "A square and a growing spread": (
        lambda d: d.model(d.x + 2 * d.x**2 + d.e * np.exp(0.7 * d.z)),
        'refit("y ~ x + z + u + I(x**2)", weights="empirical"...)',
    ),
    "An interaction and shuffled groups": (
        lambda d: d.shuffled_groups(d.x + 1.5 * d.x * d.z + d.e, 5),
        'refit("y ~ x + z + u + x:z", groups="g")',
    ),
}


def pattern(code: str) -> str:
    return re.escape(f"report.{code}").replace(re.escape("..."), "[^)]*")


def alarms(reports: int) -> Iterator[list[str]]:
    for name, make in CORRECT.items():
        cells = []
        for n in SIZES:
            found = [{finding.kind for finding in make(Draw(n, seed)).findings} for seed in range(reports)]
            alarmed, remote = np.mean([(bool(kinds - OF_THE_DESIGN), "leverage" in kinds) for kinds in found], axis=0)
            cells.append(f"{100 * alarmed:.0f} ({100 * remote:.0f})")
        yield [name, *cells]


def remedies(reports: int) -> Iterator[list[str]]:
    for name, (make, right) in FAULTS.items():
        cells = []
        for n in SIZES:
            first = (make(Draw(n, seed)).remedies[:1] for seed in range(reports))
            outcomes = Counter(
                bool(re.fullmatch(pattern(right), remedy[0].code)) if remedy else None for remedy in first
            )
            cells.append(f"{100 * outcomes[True] / reports:.0f} ({100 * outcomes[False] / reports:.0f})")
        yield [name, *cells]


if __name__ == "__main__":
    parts = [word for word in sys.argv[1:] if not word.isdigit()] or ["alarms", "remedies"]
    count, sizes = next((int(word) for word in sys.argv[1:] if word.isdigit()), None), [f"n = {n:,}" for n in SIZES]
    if "alarms" in parts:
        table(["% of correct models with a false alarm (% with leverage)", *sizes], alarms(count or 100))
    if "remedies" in parts:
        table(["% right first remedy (% another)", *sizes], remedies(count or 50))
