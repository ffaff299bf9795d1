"""MM fits beside a loop over R's `lmrob.fit`, and the memory of one large model. Answers are checked first."""

import shutil
from collections.abc import Iterator
from functools import partial

import numpy as np
from measuring import in_r, medians, peak_bytes, seconds, table
from workloads import regression

import residax as rx

R_SCRIPT = "library(robustbase); one <- function(X, y) lmrob.fit(X, y, lmrob.control())$scale"


def stacks() -> Iterator[list[str]]:
    for shape in ((400, 100, 5), (100, 500, 10)):
        X, y = regression(shape)
        y[:, : shape[1] // 10] += 10
        ours = partial(rx.screen, X, y, statistic=rx.robust_fit)
        first, theirs = seconds(ours), np.nan
        time = medians(ours, rounds=3)[0] / len(X)
        if shutil.which("Rscript"):
            theirs, scales = in_r(R_SCRIPT, X[: len(X) // 2], y[: len(X) // 2])
            # Both searches are random, and the smaller scale is the better one.
            assert np.mean(ours().scale[: len(scales)] < scales[:, 0] * (1 + 1e-4)) > 0.95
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
