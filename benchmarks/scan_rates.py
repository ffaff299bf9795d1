"""The size and the false discovery rate of each test of `scan`, beside limma's and edgeR's; and `scan_cases`' flags.

A table has two groups, and a tenth of its columns differ between them.
"""

import subprocess
import tempfile
import warnings
from collections.abc import Iterator

import numpy as np
from measuring import table
from scipy import stats

import residax as rx

COLUMNS, TABLES, SIZES = 2000, 5, (3, 5, 50)
KINDS = "HC0", "HC3", "HAC", "CR1", "CR3"
REAL = np.arange(COLUMNS) % 10 == 0
_R = """
suppressMessages(library(edgeR)); given <- commandArgs(TRUE); n <- as.integer(given[2]); X <- cbind(1, rep(0:1, n / 2))
data <- array(readBin(given[1], "double", {columns} * n * {tables}), c({columns}, n, {tables}))
for (i in 1:{tables}) {{ Y <- data[, , i]; cat({pvalues}, "") }}
"""
PEERS = {
    "limma": "eBayes(lmFit(Y, X))$p.value[, 2]",
    "edgeR": "glmQLFTest(glmQLFit(estimateDisp(DGEList(Y, lib.size = rep(1, n)), X), X), 2)$table$PValue",
}


def shifts(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.outer(np.arange(n) % 2, REAL * rng.choice([-1, 1], COLUMNS))


def normal(rng: np.random.Generator, n: int) -> np.ndarray:
    """The variances are inverse chi-square on 6 df, and an effect is 3."""
    return rng.normal(size=(n, COLUMNS)) * np.sqrt(6 / rng.chisquare(6, COLUMNS)) + 3 * shifts(rng, n)


def counts(rng: np.random.Generator, n: int) -> np.ndarray:
    """Means from about 5 to 2,000. The dispersion varies about a curve in the mean, and an effect is threefold."""
    mean = rng.lognormal(np.log(100), 1.5, COLUMNS)
    dispersion = (0.03 + 0.3 / np.sqrt(mean)) * 15 / rng.chisquare(15, COLUMNS)
    return rng.poisson(rng.gamma(1 / dispersion, dispersion * mean * 3.0 ** shifts(rng, n))).astype(float)


def by_peer(name: str, tables: np.ndarray) -> np.ndarray:
    with tempfile.NamedTemporaryFile() as file:
        tables.tofile(file.name)
        script = _R.format(columns=COLUMNS, tables=TABLES, pvalues=PEERS[name]).strip().replace("\n", "; ")
        done = subprocess.run(
            ["Rscript", "-e", script, file.name, str(tables.shape[1])], check=True, capture_output=True
        )
    return np.array(done.stdout.split(), float).reshape(TABLES, COLUMNS)


def rates(pvalues: np.ndarray) -> str:
    pvalues = np.nan_to_num(pvalues, nan=1)
    hits = stats.false_discovery_control(pvalues, axis=1) < 0.05
    false = np.mean(hits[:, ~REAL].sum(axis=1) / hits.sum(axis=1).clip(1))
    return " / ".join(f"{100 * rate:.1f}" for rate in (np.mean(pvalues[:, ~REAL] < 0.05), false, hits[:, REAL].mean()))


def of_tests() -> Iterator[list[str]]:
    for kind, make, family, peer in (
        ("Normal", normal, None, "limma"),
        ("Counts", counts, "negative_binomial", "edgeR"),
    ):
        data = [
            np.array([make(np.random.default_rng([seed, size]), 2 * size) for seed in range(TABLES)]) for size in SIZES
        ]
        for test in ("wald", "likelihood", "moderated") if family else ("wald", "moderated"):
            options = {"family": family, "test": test}
            found = (
                [rx.scan("~ g", {"g": np.arange(len(Y)) % 2}, responses=Y, **options)["pvalue"] for Y in tables]
                for tables in data
            )
            yield [f'{kind}, `"{test}"`', *(rates(np.array(pvalues)) for pvalues in found)]
        yield [f"{kind}, {peer}", *(rates(by_peer(peer, tables)) for tables in data)]


def of_cases() -> Iterator[list[str]]:
    """200 tables for each figure. Where they move together, five hidden factors have half the variance."""
    for name, together, scale in (
        ("A good sample is flagged, independent responses", 0, 1),
        ("A good sample is flagged, responses that move together", 1, 1),
        ("A good sample is flagged, beside one with ten times the SD", 0, 10),
        ("A sample with twice the SD is flagged", 0, 2),
    ):
        shares = []
        for n in (6, 10, 30, 100):
            rng, data, flags = np.random.default_rng(n), {"g": np.arange(n) % 2}, []
            for _ in range(200):
                Y = rng.normal(size=(n, 500)) + together * rng.normal(size=(n, 5)) @ rng.normal(size=(5, 500)) / 5**0.5
                Y[0] *= scale
                flags.append(rx.scan_cases("~ g", data, responses=Y)["flagged"])
            shares.append(np.mean(np.array(flags)[:, 1:] if "good" in name else np.array(flags)[:, 0]))
        yield [name, *(f"{100 * share:.1f}" for share in shares)]


def of_deletions() -> Iterator[list[str]]:
    """How often `deleted_pvalue` is the largest of all under a `covariance`, and the most that it falls short."""
    rng, n, count = np.random.default_rng(11), 100, 1000
    data = {"x": rng.standard_t(5, n), "g": np.arange(n) % 3, "pair": rng.permutation(n) // 2}
    X = np.column_stack([np.eye(3)[data["g"], 1:], data["x"], np.ones(n)])
    Y = rng.standard_t(4, (n, count)) + X[:, :3] @ (0.6 * rng.random((3, count)))
    for term, columns in (("x", [2]), ("C(g)", [0, 1])):
        cells = []
        for kind in KINDS:
            errors = {"covariance": kind, "groups": data["pair"] if kind.startswith("CR") else None}
            units = np.arange(n) if errors["groups"] is None else data["pair"]
            fits = rx.fit(X, Y.T[:, None], mask=units != np.unique(units)[:, None])
            every = rx.wald_test(fits, np.eye(4)[columns], lags=4 if kind == "HAC" else None, **errors).pvalue
            ratios = every.max(axis=1) / rx.scan("~ x + C(g)", data, responses=Y, term=term, **errors)["deleted_pvalue"]
            cells.append(f"{100 * np.mean(ratios < 1 + 1e-7):.1f} ({ratios.max():.1f})")
        yield [f"A term of {len(columns)}", *cells]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # that the Wald and likelihood tests are too liberal here
    table(["% size / FDR / found", *(f"{size} a group" for size in SIZES)], of_tests())
    table(["% of samples", *(f"{n} samples" for n in (6, 10, 30, 100))], of_cases())
    table(["% the largest (worst ratio)", *KINDS], of_deletions())
