"""A key gives the same resamples in every release. These numbers are from the third, and must never be changed."""

import jax
import numpy as np
import pytest

import residax as rx

PINNED = {
    "case": [2.0, 3.0, 2.0, 3.0],
    "residual": [4.203861, 7.64364, 6.558959, 9.20308],
    "wild": [11.243732, 6.46104, 10.332541, 7.642722],
    "parametric": [2.884285, 11.609882, 9.528184, 11.256584],
    "case, masked": [9.0, 9.0, 4.0, 3.0],
    "residual, masked": [9.890762, 10.642379, 11.023269, 8.962438],
    "case, groups": [0.0, 4.0, 0.0, 4.0],
    "wild, groups": [3.821536, 6.46104, 7.851608, 7.642722],
    "mammen": [13.537317, 7.168179, 9.858725, 11.249437],
    "poisson": [5.0, 8.0, 8.0, 8.0],
    "long": [31297.0, 47934.0, 18528.0, 20143.0],
    "envelope": [0.959517, 1.435525, 2.144259, 5.246583],
    "wild test": 0.349,
    "simulate": [0.35160399999999997, -0.520677],
}


def resamples():
    """Some responses of the second replicate, by every scheme."""
    key, x = jax.random.key(7), np.arange(12.0)
    X, y, groups = rx.add_intercept(x), np.round(x + 3 * np.sin(x)), np.arange(12) // 2
    fit, gappy = rx.fit(X, y), rx.fit(X, y, mask=x != 4)

    def drawn(fit, **options):
        return rx.bootstrap(key, fit, lambda fit: fit.y[8:12], n_resamples=2, **options).replicates[1]

    found = {method: drawn(fit, method=method) for method in ("case", "residual", "wild", "parametric")}
    found |= {f"{method}, masked": drawn(gappy, method=method) for method in ("case", "residual")}
    found |= {f"{method}, groups": drawn(fit, method=method, groups=groups) for method in ("case", "wild")}
    found["mammen"] = drawn(fit, method="wild", multiplier="mammen")
    found["poisson"] = drawn(rx.glm(X, y, "poisson"), method="parametric")
    found["long"] = drawn(rx.fit(np.ones((70_000, 1)), np.arange(70_000.0)))
    found["envelope"] = rx.envelope(key, fit, n_replicates=99).upper[8:]
    found["wild test"] = rx.wild_test(key, fit, [1, 0], groups=groups).pvalue
    found["simulate"] = rx.simulate(
        key, lambda key: (X, jax.random.normal(key, (12,))), lambda f: f.y[0], n_replicates=2
    )
    return found


@pytest.mark.filterwarnings("ignore:.*(resamples|leverage 1)")
def test_a_key_gives_the_resamples_that_it_always_has():
    found = resamples()
    assert found.keys() == PINNED.keys()
    for scheme, expected in PINNED.items():
        np.testing.assert_allclose(found[scheme], expected, rtol=0, atol=1e-6, err_msg=scheme)
