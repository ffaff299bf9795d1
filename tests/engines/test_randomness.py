"""Random numbers from outside JAX are frozen in a trace. An engine says so, and only then."""

# ruff: noqa: NPY002

import functools
import random
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.random import default_rng as new_generator
from scipy import stats
from support import regression

import residax as rx

ROWS, KEY = np.arange(3.0), jax.random.key(0)
GLOBAL = np.random.default_rng(0)


class Study:
    def __init__(self):
        self.settings = {"generators": [np.random.RandomState(0)]}

    def noise(self):
        return self.settings["generators"][0].normal()

    def __call__(self):
        return self.noise()


def from_a_module():
    module = types.ModuleType("helpers")
    module.generator = np.random.default_rng(0)
    return lambda: module.generator.normal()


def from_a_closure(generator):
    return lambda: generator.random()


FROZEN = {
    "NumPy's own state": lambda: np.random.normal(),
    "a global": lambda: GLOBAL.normal(),
    "a closure": from_a_closure(np.random.default_rng(0)),
    "a default": lambda generator=np.random.default_rng(0): generator.normal(),  # noqa: B008
    "a bound method": np.random.default_rng(0).normal,
    "a partial": functools.partial(lambda generator: generator.normal(), np.random.default_rng(0)),
    "an object": Study(),
    "a module": from_a_module(),
    "a draw that may repeat": lambda: float(GLOBAL.integers(2)),
    "a spawned generator": lambda: GLOBAL.spawn(1)[0].normal(),
    "an unseeded generator": lambda: np.random.default_rng().normal(),
    "the same by another name": lambda: new_generator().normal(),
    "an unseeded RandomState": lambda: np.random.RandomState().normal(),
    "scipy": lambda: stats.norm.rvs(),
    "scipy with a generator": lambda: stats.norm.rvs(random_state=GLOBAL),
    "random": lambda: random.gauss(0, 1),
    "a Random": from_a_closure(random.Random(0)),
    "an unseeded Random": lambda: random.Random().random(),
    "the system's": from_a_closure(random.SystemRandom()),
}
FIXED = {
    "a seeded generator": lambda: np.random.default_rng(1).normal(),
    "a seeded RandomState": lambda: np.random.RandomState(1).normal(),
    "a seeded Random": lambda: random.Random(1).random(),
    "scipy with a seed": lambda: stats.norm.rvs(random_state=1),
    "a generator that is not drawn from": lambda: float(GLOBAL is None),
}


def shifted_by(draw):
    """All of these share one program, since the draw is an array."""
    return lambda row: jnp.sum(row + np.full(2, draw()))


@pytest.mark.parametrize("source", FROZEN)
def test_a_frozen_draw_is_noticed_on_every_call_and_blamed_on_the_caller(source):
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"jax\.random") as caught:
            rx.map_models(shifted_by(FROZEN[source]), ROWS)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("source", FIXED)
def test_fixed_numbers_raise_no_alarm(source):
    with warnings.catch_warnings(action="error"):
        rx.map_models(shifted_by(FIXED[source]), ROWS)


def test_a_draw_in_a_jitted_function_is_noticed():
    with pytest.warns(UserWarning, match=r"jax\.random"):
        rx.map_models(jax.jit(shifted_by(FROZEN["a global"])), ROWS)


def test_a_callback_that_draws_is_not_frozen():
    def function(row):
        return jax.pure_callback(lambda _: np.random.default_rng().normal(), row, row, vmap_method="sequential")

    with warnings.catch_warnings(action="error"):
        assert len(set(rx.map_models(function, ROWS))) == 3


def test_the_check_takes_no_draw_of_its_own():
    generator, twin = np.random.default_rng(0), np.random.default_rng(0)
    with pytest.warns(UserWarning, match=r"jax\.random"):
        result = rx.map_models(shifted_by(lambda: np.random.default_rng(generator).normal()), ROWS)
    np.testing.assert_allclose(result, 2 * (ROWS + twin.normal()))
    assert generator.normal() == twin.normal()


@pytest.mark.parametrize("source", ["a global", "an unseeded generator"])
def test_every_engine_notices_also_inside_a_transformation(source):
    X, Y = regression()[0], regression(batch=(3,))[1]
    function = shifted_by(FROZEN[source])

    def statistic(fit):
        return function(fit.y[0])

    def simulate():
        return rx.simulate(KEY, lambda k: (X, Y[0] * function(jax.random.uniform(k))), lambda f: f.y[0], n_replicates=3)

    for engine in (
        simulate,
        lambda: jax.eval_shape(simulate),
        lambda: jax.eval_shape(lambda Y: rx.screen(X, Y, statistic=statistic), Y),
        lambda: jax.eval_shape(lambda y: rx.bootstrap(KEY, rx.fit(X, y), statistic, n_resamples=3), Y[0]),
    ):
        with pytest.warns(UserWarning, match="same draw"):
            engine()
