"""A warning where two draws come from one key, and none where they do not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import clone, fold_in, normal, split

import residax as rx
from residax.runtime.tracing.reuse import warn_of_reuse
from residax.runtime.tracing.traces import trace

KEY, X = jax.random.key(0), rx.add_intercept(np.arange(6.0))


def wild(key):
    return rx.wild_test(key, rx.fit(X, np.arange(6.0) ** 2), [0, 1], n_resamples=19).pvalue


def carried(key, renew):
    def step(state):
        following, own = split(state[1])
        return state[0] + abs(normal(own)), following if renew else state[1]

    return lax.while_loop(lambda state: state[0] < 5, step, (0.0, key))[0]


TWICE = {
    "plainly": lambda k: (normal(k, (3,)), normal(k, (4,))),
    "two laws": lambda k: (jax.random.uniform(k), jax.random.t(k, 3.0)),
    "ours": lambda k: (rx.random.t(k, 3), rx.random.permutation(k, 3)),
    "ours and JAX's": lambda k: (rx.random.poisson(k, 3), jax.random.bits(k)),
    "one of a split": lambda k: list(map(normal, [*(keys := split(k, 3)), keys[-1]])),
    "split twice": lambda k: (normal(split(k)[0]), normal(split(k, 3)[0])),
    "folded twice": lambda k: (normal(fold_in(k, 7)), normal(fold_in(k, 7))),
    "split and folded": lambda k: (normal(split(k)[1]), normal(fold_in(k, 1))),
    "split inside JAX": lambda k: (normal(split(k)[0]), jax.random.t(k, 3.0)),
    "mapped": lambda k: (jax.vmap(normal)(keys := split(k, 4)), normal(keys[3])),
    "in a helper": lambda k: (jax.jit(lambda k: normal(k) + 1)(k), normal(k)),
    "from a helper": lambda k: (normal(jax.jit(lambda k: split(k)[1])(k)), normal(split(k)[1])),
    "in a loop": lambda k: lax.scan(lambda last, _: (last + normal(k), last), 0.0, length=3),
    "carried": lambda k: carried(k, renew=False),
    "after a branch": lambda k: (lax.cond(normal(split(k)[0]) > 0, normal, lambda _: 0.0, k), normal(k)),
    "mapped parameters": lambda k: jax.vmap(lambda mean: rx.random.poisson(k, mean, (2,)))(jnp.ones(3)),
    "data and resamples": lambda k: (normal(k), wild(k)),
}
ONCE = {
    "split": lambda k: [normal(own) for own in split(k, 3)],
    "a key and its child": lambda k: (normal(k), normal(fold_in(k, 1))),
    "grandchildren": lambda k: [normal(own) for child in split(k) for own in split(child)],
    "JAX's own": lambda k: [f(own) for f, own in zip(JAXS, split(k, len(JAXS)), strict=True)],
    "mapped keys": lambda k: jax.vmap(lambda k, mean: rx.random.poisson(k, mean, (2,)))(split(k, 3), jnp.ones(3)),
    "one is picked": lambda k: {"normal": normal(k), "t": rx.random.t(k, 3)}["t"],
    "cloned": lambda k: (normal(k), normal(clone(k))),
    "slices": lambda k: (jax.vmap(normal)((keys := split(k, 6))[::2]), jax.vmap(normal)(keys[1::2])),
    "a table of keys": lambda k: [normal(own) for row in split(k, (2, 2)) for own in row],
    "mapped folds": lambda k: [jax.vmap(lambda i: normal(fold_in(k, i)))(jnp.arange(3) + 3 * j) for j in range(2)],
    "a loop over keys": lambda k: lax.map(normal, split(k, 5)),
    "a loop that folds": lambda k: lax.fori_loop(0, 5, lambda i, last: last + normal(fold_in(k, i)), 0.0),
    "a loop of one round": lambda k: lax.scan(lambda last, _: (last + normal(k), last), 0.0, length=1),
    "carried": lambda k: carried(k, renew=True),
    "either branch": lambda k: lax.cond(normal(fold_in(k, 5)) > 0, normal, jax.random.cauchy, k),
    "shared resamples": lambda k: (wild(k), wild(k)),
    "only looked at": lambda k: (jax.random.key_data(k) + 1, normal(k)),
}
JAXS = [
    lambda k: jax.random.poisson(k, 30.0, (3,)),
    lambda k: jax.random.beta(k, 1.0, 2.0),
    lambda k: jax.random.choice(k, 5, (2,), replace=False),
    lambda k: jax.random.categorical(k, jnp.zeros(3)),
    lambda k: jax.random.multivariate_normal(k, jnp.zeros(2), jnp.eye(2)),
    lambda k: jax.random.multinomial(k, 9.0, jnp.ones(3) / 3),
    lambda k: jax.random.orthogonal(k, 2),
]


@pytest.mark.parametrize("name", TWICE)
def test_a_second_draw_is_noticed(name):
    with pytest.warns(UserWarning, match="draws twice from the same key"):
        warn_of_reuse(trace(TWICE[name], KEY).jaxpr, "trial")


@pytest.mark.parametrize("name", ONCE)
def test_sound_uses_pass(name):
    with warnings.catch_warnings(action="error"):
        warn_of_reuse(trace(ONCE[name], KEY).jaxpr, "trial")


def test_each_engine_warns_at_the_users_line():
    def draws(key):
        return normal(key, (6,)) + rx.random.t(key, 3, (6,))

    calls = [
        lambda: rx.study(KEY, lambda key, n: {"m": draws(key)}, {"n": [1]}, n_replicates=2),
        lambda: rx.performance(
            KEY, lambda key, n: {"m": {"estimate": draws(key), "truth": 0}}, {"n": [1]}, n_replicates=2
        ),
        lambda: rx.simulate(KEY, lambda key: (X, draws(key)), lambda fit: fit.sigma, n_replicates=2),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="in `jax.random.normal` and in `rx.random`") as caught:
            call()
        assert {warning.filename for warning in caught} == {__file__}
