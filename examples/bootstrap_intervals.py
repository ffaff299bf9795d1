"""Classical, HC3 and bootstrap intervals for the savings regression, side by side.

Usage: python bootstrap_intervals.py [RESAMPLES]
"""

import sys

import jax
import numpy as np
from scipy import stats

import residax as rx

resamples = int(sys.argv[1]) if len(sys.argv) > 1 else 9999
data, names = rx.datasets.load("savings"), ["pop15", "pop75", "dpi", "ddpi"]
fit = rx.fit(rx.add_intercept(np.column_stack([data[name] for name in names])), data["sr"])


def coefficients(fit: rx.Fit) -> jax.Array:
    return fit.coef


table = rx.coefficient_table(fit)
margin = stats.t.ppf(0.975, fit.df_resid) * np.sqrt(np.diag(rx.robust_covariance(fit, "HC3")))
intervals = {"classical": (table.lower, table.upper), "HC3": (fit.coef - margin, fit.coef + margin)}
for method in ("case", "wild"):
    result = rx.bootstrap(jax.random.key(0), fit, coefficients, n_resamples=resamples, method=method)
    intervals[f"{method} BCa"] = result.interval()

print(f"{'95% limits':10}", *(f"{name:>20}" for name in names))
for method, (lower, upper) in intervals.items():
    print(f"{method:10}", *(f"{f'{lower[j]:.2g} to {upper[j]:.2g}':>20}" for j in range(1, 5)))
