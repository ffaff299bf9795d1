"""Screen 100,000 candidate predictors, and find the associations that rest on one case.

Usage: python fragile_associations.py [CANDIDATES]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import residax as rx

count, n = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000, 200
rng = np.random.default_rng(0)
X, candidates = rx.add_intercept(rng.normal(size=(n, 2))), rng.normal(size=(count, n))
y = X.sum(axis=1) + candidates[:3].sum(axis=0) + rng.normal(size=n)  # candidates 0, 1 and 2 are real
y[17] += 14
candidates[3:6, 17] = 40  # 3, 4 and 5 only share a spike with the response


def strength(fit: rx.Fit) -> dict[str, jax.Array]:
    """The candidate's t, and its t without the case that supports it most."""
    t = rx.coefficient_table(fit).statistic[-1]
    case = jnp.nanargmax(jnp.sign(t) * rx.dfbeta(fit)[:, -1])
    rest = rx.fit(fit.X, fit.y, mask=jnp.arange(n) != case)
    return {"t": t, "case": case, "t_without": rx.coefficient_table(rest).statistic[-1]}


results = rx.screen_candidates(X, y, candidates, statistic=strength)
print("candidate      t   case   t without it")
for j in np.flatnonzero(np.abs(results["t"]) > 5):  # about the Bonferroni limit for 100,000 tests
    verdict = "rests on one case" if abs(results["t_without"][j]) < 2 else "holds"
    print(f"{j:9} {results['t'][j]:6.1f} {results['case'][j]:6} {results['t_without'][j]:8.1f}   {verdict}")
