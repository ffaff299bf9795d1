"""The size and power of `break_test`, and how often a report with `time` finds a break.

Each model is y ~ x, with a normal x whose coefficient is 1 and errors of variance 1. A step is in units of that
variance's root, and comes after 40% of the periods.
"""

import sys
from collections.abc import Callable, Iterator

import numpy as np
from measuring import table
from scipy import signal, special

import residax as rx

TESTS, REPORTS = 20_000, int(sys.argv[1]) if len(sys.argv) > 1 else 200
Errors = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the time, from 0 to 1, and of x

rng = np.random.default_rng(0)


def noise(t: np.ndarray, r: float = 0) -> np.ndarray:
    """A stationary AR(1) series along the last axis."""
    shocks = rng.normal(size=t.shape)
    shocks[..., 1:] *= np.sqrt(1 - r * r)
    return signal.lfilter([1], [1, -r], shocks)


SOUND: dict[str, Errors] = {
    "independent errors": lambda t, x: noise(t),
    "errors from a t with 3 df": lambda t, x: rng.standard_t(3, t.shape) / 3**0.5,
    "a variance that becomes 9 times as large": lambda t, x: noise(t) * (1 + 2 * (t >= 0.8)),
    "AR(1), 0.5": lambda t, x: noise(t, 0.5),
    "AR(1), 0.9": lambda t, x: noise(t, 0.9),
    "a random walk": lambda t, x: noise(t).cumsum(axis=-1),
    "a trend that the model lacks": lambda t, x: 3 * t + noise(t),
    "a parabola in time": lambda t, x: 16 * (t - 0.5) ** 2 + noise(t),
    "exponential growth": lambda t, x: np.exp(4 * t) / 8 + noise(t),
    "one wave": lambda t, x: 1.5 * np.sin(2 * np.pi * t) + noise(t),
}
BROKEN: dict[str, Errors] = {
    "a step of 0.5": lambda t, x: 0.5 * (t >= 0.4) + noise(t),
    "a step of 1": lambda t, x: (t >= 0.4) + noise(t),
    "a step of 2": lambda t, x: 2 * (t >= 0.4) + noise(t),
    "a step of 2, with AR(1), 0.5": lambda t, x: 2 * (t >= 0.4) + noise(t, 0.5),
    "a slope that doubles": lambda t, x: x * (t >= 0.4) + noise(t),
}


def rejections(errors: Errors, n: int, p: int = 2) -> str:
    t, X = np.tile(np.arange(n) / n, (TESTS, 1)), rx.add_intercept(rng.normal(size=(TESTS, n, p - 1)))
    pvalues = rx.screen(X, X[..., 1] + errors(t, X[..., 1]), statistic=lambda fit: rx.break_test(fit).pvalue)
    return f"{100 * np.mean(pvalues < 0.05):.1f}"


def tests() -> Iterator[list[str]]:
    for p in (2, 5):
        yield [f"independent errors, {p} columns", *(rejections(SOUND["independent errors"], n, p) for n in LENGTHS)]
    for name in ("AR(1), 0.5", "a step of 0.5", "a step of 1", "a slope that doubles"):
        yield [name, *(rejections((SOUND | BROKEN)[name], n) for n in LENGTHS)]


def found(errors: Errors, periods: int, units: int = 1, formula: str = "y ~ x", family: str | None = None) -> str:
    hits, (unit, period) = 0, np.indices((units, periods))
    for _ in range(REPORTS):
        x = rng.normal(size=period.shape)
        y = x + errors(period / periods, x)
        y = y if family is None else 1.0 * (rng.random(y.shape) < special.expit(y))
        data = {"y": y.ravel(), "x": x.ravel(), "t": period.ravel(), "unit": unit.ravel()}
        report = rx.diagnose(formula, data, time="t", unit="unit" if units > 1 else None, family=family)
        hits += any(finding.kind == "break" for finding in report.findings)
    return f"{100 * hits / REPORTS:.1f}"


def others() -> Iterator[list[str]]:
    """30 units of 20 periods with an effect for each, and a logistic series of 500."""
    panels: dict[str, Errors] = {
        "panel, AR(1), 0.8, within each unit": lambda t, x: noise(t, 0.8),
        "panel, a shared AR(1), 0.5, besides": lambda t, x: noise(t) + noise(t[0], 0.5),
        "panel, a step of 1": BROKEN["a step of 1"],
    }
    for name, errors in panels.items():
        yield [name, found(errors, 20, 30, "y ~ x | unit")]
    for size in (0, 1.5):
        yield [f"logistic, a step of {size}", found(lambda t, x, size=size: size * (t >= 0.4), 500, family="binomial")]


LENGTHS = 30, 100, 500

if __name__ == "__main__":
    table(["% that `break_test` rejects at 5%", *(f"n = {n}" for n in LENGTHS)], tests())
    series = ([name, *(found(errors, n) for n in (60, 250))] for name, errors in (SOUND | BROKEN).items())
    table([f"% of {REPORTS} reports that find a break", "n = 60", "n = 250"], series)
    table(["Other models", "% that find a break"], others())
