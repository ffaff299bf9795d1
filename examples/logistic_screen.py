"""Screen 100,000 candidate predictors of a rare event, and find the hits that rest on one case.

Usage: python logistic_screen.py [CANDIDATES]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import residax as rx

count, n = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000, 400
rng = np.random.default_rng(0)
age, candidates = rng.normal(size=n), rng.normal(size=(count, n))
age[17] = -18  # a mistyped age, of someone who had the event
y = rng.logistic(size=n) < 3 * age + 2 * candidates[:3].sum(axis=0) - 2  # candidates 0, 1 and 2 are real
y[17], candidates[3:6, 17] = True, 60  # 3, 4 and 5 only have a spike in that row
X = rx.add_intercept(age)

# The drop in deviance is a better test than Wald's z, which shrinks when one case decides a coefficient.
shared = rx.glm(X, y, "binomial")
drops = shared.deviance - rx.screen_candidates(X, y, candidates, family="binomial", statistic=lambda fit: fit.deviance)
hits = np.flatnonzero(drops > 25)  # about the Bonferroni limit for 100,000 tests


def weakest(candidate: jax.Array) -> dict[str, jax.Array]:
    """The smallest drop left after really deleting one case. One-step statistics would understate the change."""

    def without(case: jax.Array) -> jax.Array:
        mask = jnp.arange(n) != case
        larger = rx.glm(jnp.column_stack([X, candidate]), y, "binomial", mask=mask)
        return rx.compare(rx.glm(X, y, "binomial", mask=mask), larger).statistic

    left = jax.vmap(without)(jnp.arange(n))
    return {"case": left.argmin(), "drop": left.min()}


deleted = rx.map_models(weakest, candidates[hits])
print("candidate   drop in deviance   without its worst case")
for j, case, left in zip(hits, deleted["case"], deleted["drop"], strict=True):
    print(f"{j:9} {drops[j]:18.1f} {left:24.1f}   {f'rests on case {case}' if left < 6.6 else 'holds'}")
