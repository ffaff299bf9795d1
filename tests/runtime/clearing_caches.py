"""The checks that clear JAX's caches. `test_narrowing.py` runs them apart, so that other tests keep their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, compilations

import residax as rx

KEY, STEPS = jax.random.key(0), 10 * np.arange(50.0)
X = np.c_[np.ones(50), 1.7e9 + STEPS]  # float32 cannot tell these timestamps apart


def simulated(generate, statistic=lambda fit: fit.coef[1]):
    return rx.simulate(KEY, generate, statistic, n_replicates=2, dtype="float64")


def what_cannot_be_avoided_gets_a_warning_whose_advice_works():
    predict = jax.jit(lambda b: X @ b)
    predict(jnp.ones(2))
    with pytest.warns(UserWarning, match=r"\(50, 2\).*cleared.*\.copy\(\)"):
        assert_close(simulated(lambda key: (jnp.multiply(X, 1), STEPS + 0 * jax.random.uniform(key))), np.ones(2))
    predict(jnp.ones(2))
    assert_close(simulated(lambda key: (jnp.multiply(X.copy(), 1), STEPS + 0 * jax.random.uniform(key))), np.ones(2))


def a_generator_that_was_tried_under_jit_works_in_float64():
    """With its 32-bit copies, JAX's own indexing and product raise."""
    groups, scale = np.arange(50) // 5, np.array(1.1)

    def generate(key):
        return X, jax.random.uniform(key, (10,))[groups] * scale

    tried = jax.jit(generate)
    tried.trace(KEY)
    with pytest.warns(UserWarning, match="cleared"):
        result = simulated(generate, lambda fit: fit.y)
    with jax.enable_x64(True):
        assert_close(result[1], 1.1 * np.asarray(jax.random.uniform(jax.random.fold_in(KEY, 1), (10,)))[groups], 1e-15)


def an_exact_copy_that_leads_to_float32_arithmetic_is_undone():
    counts = np.arange(1.0, 4.0)
    tried = jax.jit(lambda b: counts * b)
    tried.trace(1.0)
    with pytest.warns(UserWarning, match="cleared"):
        assert_close(rx.map_models(lambda b: jnp.log(counts) * b, np.ones(1))[0], np.log(counts), 1e-15)


def a_copy_that_outlives_the_caches_gets_advice():
    scale = np.full(2, 1.1)
    holder = jax.make_jaxpr(lambda b: scale * b)(1.0)
    with pytest.raises(TypeError, match=r"\(2,\).*\.copy\(\)"):
        rx.map_models(lambda b: jax.lax.mul(scale, b), np.ones((1, 2)))
    with pytest.warns(UserWarning, match="rest on those alone"):
        rx.map_models(lambda b: jnp.dot(scale, b), np.ones((1, 2)))
    del holder


def clearing_jaxs_caches_clears_ours():
    rx.map_models(jnp.negative, STEPS)
    jax.clear_caches()
    with compilations() as seen:
        rx.map_models(jnp.negative, STEPS)
    assert seen


if __name__ == "__main__":
    what_cannot_be_avoided_gets_a_warning_whose_advice_works()
    a_generator_that_was_tried_under_jit_works_in_float64()
    an_exact_copy_that_leads_to_float32_arithmetic_is_undone()
    a_copy_that_outlives_the_caches_gets_advice()
    clearing_jaxs_caches_clears_ours()
