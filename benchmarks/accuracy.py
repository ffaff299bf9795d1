"""Correct digits against refits in 60-digit arithmetic, as the condition number grows.

Digits are -log10 of the largest error over the largest value, for the worst of several designs. Coefficients are
measured in units of their column's length. The script fails if residax keeps under three digits with no status.
"""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import mpmath
import numpy as np
import statsmodels.api as sm
from measuring import table

import residax as rx

N, P, DESIGNS = 24, 5, 6
R_SCRIPT = """
data <- as.matrix(read.table("stdin")); model <- lm(data[, 1] ~ 0 + data[, -1])
changes <- matrix(NA, nrow(data), ncol(data) - 1); changes[, !is.na(coef(model))] <- dfbetas(model)
cat(sprintf("%.17g", c(coef(model), hatvalues(model), rstudent(model), cooks.distance(model), t(changes))))
"""
mpmath.mp.dps = 60


def problem(condition: float, seed: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """Singular values that fall evenly, or all at the end; and noise from 1 down to 1% of the signal."""
    rng = np.random.default_rng(seed)
    U, V = np.linalg.qr(rng.normal(size=(N, P)))[0], np.linalg.qr(rng.normal(size=(P, P)))[0]
    X = np.sqrt(N) * U * condition ** -(np.linspace(0, 1, P) ** (1, 20)[seed % 2]) @ V
    return X.astype(dtype), (X @ rng.normal(size=P) + 0.1 ** (seed % 3) * rng.normal(size=N)).astype(dtype)


def exact(X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    X, y = (np.vectorize(lambda value: mpmath.mpf(float(value)))(array) for array in (X, y))

    def solve(X: Any, y: Any) -> tuple[Any, ...]:
        C = np.array(mpmath.inverse(mpmath.matrix((X.T @ X).tolist())).tolist())
        coef = C @ (y @ X)
        return coef, mpmath.sqrt(np.sum((y - X @ coef) ** 2) / (len(y) - P)), C

    (coef, s, C), rows = solve(X, y), []
    for i, x in enumerate(X):
        b, s_i, C_i = solve(np.delete(X, i, 0), np.delete(y, i))
        t = (y[i] - x @ b) / (s_i * mpmath.sqrt(1 + x @ C_i @ x))
        rows.append((x @ C @ x, t, np.sum((X @ (coef - b)) ** 2) / (P * s**2), (coef - b) / C.diagonal() ** 0.5 / s_i))
    return [np.array(values).astype(float) for values in (coef, *zip(*rows, strict=True))]


def ours(X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    cases = rx.influence(fit := rx.fit(X, y))
    return [fit.coef, cases.leverage, cases.studentized_residuals, cases.cooks_distance, cases.dfbetas]


def statsmodels(X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    cases = (result := sm.OLS(y, X).fit()).get_influence()
    return [
        result.params,
        cases.hat_matrix_diag,
        cases.resid_studentized_external,
        cases.cooks_distance[0],
        cases.dfbetas,
    ]


def r_language(X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    text = "\n".join(" ".join(map(float.hex, row)) for row in np.c_[y, X].tolist())
    done = subprocess.run(["Rscript", "-e", R_SCRIPT.strip()], input=text, text=True, check=True, capture_output=True)
    *vectors, changes = np.split(np.array(done.stdout.replace("NA", "nan").split(), float), P + N * np.arange(4))
    return [*vectors, changes.reshape(N, P)]


def digits(answer: list[np.ndarray], truth: list[np.ndarray], X: np.ndarray) -> tuple[float, float]:
    """Of the coefficients, and of the worst of leverage, studentized residuals, Cook's distance and DFBETAS."""
    units = [np.linalg.norm(X, axis=0), 1, 1, 1, 1]
    errors = [np.abs((a - b) * u).max() / np.abs(b * u).max() for a, b, u in zip(answer, truth, units, strict=True)]
    correct = -np.log10(np.clip(np.nan_to_num(errors, nan=1), 1e-17, 1))
    return abs(correct[0]), abs(correct[1:].min())


def measure(dtype: str, methods: list[Any], silent: list[str]) -> Iterator[list[str]]:
    for power in (0, 2, 4, 6, 8, 10, 11, 12) if dtype == "float64" else (0, 1, 2, 3, 4, 5, 6, 8, 12):
        scores, statuses = [], []
        for seed in range(DESIGNS):
            X, y = problem(10.0**power, seed, dtype)
            truth = exact(X, y)
            scores.append([digits(method(X, y), truth, X) for method in methods])
            statuses.append(rx.Status(int(rx.fit(X, y).status)))
            if min(scores[-1][0]) < 3 and not statuses[-1]:
                silent.append(f"{dtype}, 1e{power}, design {seed}")
        flags = (f"`{flag.name}` {count}" for flag in rx.Status if (count := sum(flag in s for s in statuses)))
        yield [f"1e{power}", *(f"{a:.1f}, {b:.1f}" for a, b in np.min(scores, axis=0)), ", ".join(flags)]


if __name__ == "__main__":
    peers = {"statsmodels": statsmodels} | ({"R": r_language} if shutil.which("Rscript") else {})
    silent: list[str] = []
    print("Digits of the coefficients, and of the case statistics:")
    for dtype, methods in (("float64", {"residax": ours, **peers}), ("float32", {"residax": ours})):
        table(
            [f"condition, {dtype}", *methods, f"statuses, of {DESIGNS}"], measure(dtype, list(methods.values()), silent)
        )
    sys.exit(f"Under three digits with no status: {silent}" if silent else 0)
