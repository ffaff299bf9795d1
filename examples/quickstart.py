"""Diagnose one real regression, then screen 10,000 simulated ones.

Usage: python quickstart.py [MODELS]
"""

import sys
import time

import numpy as np

import residax as rx

print(rx.diagnose("brain ~ body", rx.datasets.load("mammals"), labels="species"))

models = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
rng = np.random.default_rng(0)
X = rng.normal(size=(models, 100, 5))
X[..., 0] = 1
y = X.sum(axis=-1) + rng.normal(size=(models, 100))
y[::10, 0] += 6  # every tenth model gets an outlier

rx.screen(X, y)  # the first call compiles
start = time.perf_counter()
results = rx.screen(X, y)
seconds = time.perf_counter() - start

found = results["outlier_pvalue"] < 0.05
print(f"\nScreened {models:,} models of 100 x 5 in {seconds:.2f} s: {models / seconds:,.0f} models a second.")
print(f"The outlier test rejects {found[::10].mean():.0%} of those with an outlier,", end=" ")
print(f"and {np.delete(found, np.s_[::10]).mean():.0%} of the rest.")
