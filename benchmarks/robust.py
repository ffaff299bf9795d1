"""MM fits beside a loop over R's `lmrob.fit`, and the memory of one large model. Answers are checked first."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from measuring import medians, peak_bytes, seconds, table
from workloads import regression

import residax as rx

R_SCRIPT = """
library(robustbase); arguments <- commandArgs(TRUE); size <- as.integer(arguments[2:4])
data <- array(readBin(arguments[1], "double", prod(size)), size)
one <- function(i) lmrob.fit(t(data[-1, , i]), data[1, , i], lmrob.control())$scale
cat(system.time(scales <- sapply(seq_len(size[3]), one))[["elapsed"]], format(scales, digits = 15))
"""


def r_language(X: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Seconds for each model, and the scales."""
    with tempfile.TemporaryDirectory() as folder:
        data, script = np.concatenate([y[..., None], X], axis=-1), Path(folder) / "loop.R"
        data.tofile(f"{folder}/data")
        script.write_text(R_SCRIPT)
        command = ["Rscript", script, f"{folder}/data", *map(str, data.shape[::-1])]
        time, *scales = map(float, subprocess.run(command, check=True, capture_output=True, timeout=300).stdout.split())
    return time / len(X), np.array(scales)


def stacks() -> Iterator[list[str]]:
    for shape in ((400, 100, 5), (100, 500, 10)):
        X, y = regression(shape)
        y[:, : shape[1] // 10] += 10
        ours = partial(rx.screen, X, y, statistic=rx.robust_fit)
        first, theirs = seconds(ours), np.nan
        time = medians(ours, rounds=3)[0] / len(X)
        if shutil.which("Rscript"):
            theirs, scales = r_language(X[: len(X) // 2], y[: len(X) // 2])
            # Both searches are random, and the smaller scale is the better one.
            assert np.mean(ours().scale[: len(scales)] < scales * (1 + 1e-4)) > 0.95
        row = 1000 * time, 1000 * theirs, theirs / time, first
        yield [" x ".join(map(str, shape)), *(f"{value:.1f}" for value in row)]


def large() -> Iterator[list[str]]:
    tall, taller = (rx.fit(*regression((n, 10))) for n in (100_000, 1_000_000))
    groups = np.random.default_rng(0).permutation(1_000_000) % 100_000
    calls = {
        "`robust_fit`, 100,000 x 10": partial(rx.robust_fit, tall),
        "`robust_distances`, 100,000 x 10": partial(rx.robust_distances, tall),
        "CR3 errors, 1,000,000 x 10 in 100,000 groups": partial(rx.robust_covariance, taller, "CR3", groups=groups),
    }
    for name, call in calls.items():
        peak = peak_bytes(call)
        yield [name, f"{seconds(call):.1f}", f"{peak / 1e6:,.0f}"]


if __name__ == "__main__":
    table(["MM fits", "residax, ms a model", "R, ms a model", "times R", "first call, s"], stacks())
    table(["one model", "s", "peak MB, with compilation"], large())
