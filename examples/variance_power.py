"""How often each test of the variance rejects, as the spread grows along one predictor.

Usage: python variance_power.py [REPLICATES]
"""

import sys

import jax
import jax.numpy as jnp

import residax as rx

replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
slopes, n = jnp.array([0, 0.1, 0.2, 0.4]), 100


def generate(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One design under a response for each slope, so that all the slopes share their random numbers."""
    x, z, noise = jax.random.normal(key, (3, n))
    return rx.add_intercept(jnp.stack([x, z], axis=1)), x + 0.5 * z + noise * jnp.exp(slopes[:, None] * x)


def rejections(fit: rx.Fit) -> dict[str, jax.Array]:
    tests = {
        "Cook-Weisberg": rx.breusch_pagan(fit),
        "Koenker": rx.breusch_pagan(fit, studentize=True),
        "White": rx.white_test(fit),
        "Goldfeld-Quandt": rx.goldfeld_quandt(fit),
    }
    return {name: test.pvalue < 0.05 for name, test in tests.items()}


results = rx.simulate(jax.random.key(0), generate, rejections, n_replicates=replicates, dtype="float64")
print(f"{'SD = exp(slope x)':18}", *(f"{slope:6.1f}" for slope in slopes))
for name, rejected in results.items():
    print(f"{name:18}", *(f"{rate:6.1%}" for rate in rejected.mean(axis=0)))
