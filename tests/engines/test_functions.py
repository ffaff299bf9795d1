"""A user's function gives what it would give now, and is compiled again only when it does something else."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, compilations, regression

import residax as rx

ROWS, KEY = np.arange(3.0), jax.random.key(0)
X, Y = regression()[0], regression(batch=(3,))[1]
SHIFT = 0


def shifted(row):
    return row + SHIFT


def slope(fit):
    return fit.coef[1]


def test_a_loop_over_a_global_that_a_helper_reads(monkeypatch):
    def outer(row):
        return sum(shifted(row) for _ in range(2))

    for shift in (1, 5, np.array(7.0), np.array(9.0)):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        np.testing.assert_array_equal(rx.map_models(outer, ROWS), 2 * (ROWS + shift))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("form", ["dict", "object", "module", "array", "partial", "branch", "new jit", "custom_jvp"])
def test_a_setting_is_seen_wherever_it_is_kept(form, x64):
    settings, study, module, array = {}, types.SimpleNamespace(), types.ModuleType("settings"), np.zeros(2)
    custom = jax.custom_jvp(lambda row: row + settings["effect"])
    custom.defjvp(lambda primals, tangents: (custom(*primals), tangents[0]))
    function = {
        "dict": lambda row: row + settings["effect"],
        "object": lambda row: row + study.effect,
        "module": lambda row: row + module.effect,
        "array": lambda row: jnp.mean(row + array),
        "partial": functools.partial(lambda row, settings: row + settings["effect"], settings=settings),
        "branch": lambda row: jax.lax.cond(row < 9, lambda: jnp.mean(row + array), lambda: jnp.sum(row * array)),
        "new jit": lambda row: jax.jit(lambda row: jnp.mean(row + array))(row),
        "custom_jvp": custom,
    }[form]
    for effect in (1.0, 2.0):
        settings["effect"] = study.effect = module.effect = array[:] = effect
        with jax.enable_x64(x64):
            np.testing.assert_array_equal(rx.map_models(function, ROWS.astype("float32")), ROWS + effect)


ENGINES = {
    "screen": lambda statistic: rx.screen(X, Y, statistic=statistic),
    "traced screen": lambda statistic: jax.jit(lambda Y: rx.screen(X, Y, statistic=statistic))(Y),
    "simulate": lambda statistic: rx.simulate(
        KEY, lambda k: (X, jax.random.normal(k, (30,))), statistic, n_replicates=3
    ),
    "estimate": lambda statistic: rx.bootstrap(KEY, rx.fit(X, Y[0]), statistic, n_resamples=3).estimate,
    "replicates": lambda statistic: rx.bootstrap(KEY, rx.fit(X, Y[0]), statistic, n_resamples=3).replicates,
}


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_sees_a_changed_array_and_compiles_nothing_for_it(engine):
    contrast = np.ones(4)

    def statistic(fit):
        return fit.coef @ contrast

    before = np.asarray(ENGINES[engine](statistic))
    contrast *= 3
    with compilations() as seen:
        assert_close(ENGINES[engine](statistic), 3 * before)
        assert_close(ENGINES[engine](lambda fit: fit.coef @ contrast), 3 * before)
    assert bool(seen) == (engine == "traced screen")


def test_args_give_a_grid_one_program():
    def generate(key, effect, noise):
        return X, effect * X[:, 1] + noise["sd"] * jax.random.normal(key, (30,))

    def study(*args):
        return rx.simulate(KEY, generate, slope, n_replicates=5, args=args)

    null = study(0.0, {"sd": 1.0})
    with compilations() as seen:
        results = study(np.float64(2), {"sd": 1.0}), study(0.5, {"sd": 3.0})
    assert not seen
    assert_close(np.stack(results), np.stack([2 + null, 0.5 + 3 * null]))
    with pytest.raises(TypeError, match="tuple"):
        rx.simulate(KEY, generate, n_replicates=5, args=0.5)


def test_a_setting_that_only_the_compiler_reads_gets_its_own_program():
    def draw(key):
        return jax.random.bits(key, (4,))

    keys, results = jax.random.split(KEY, 2), []
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            results.append(rx.map_models(draw, keys))
            np.testing.assert_array_equal(results[-1], jax.vmap(draw)(keys))
    assert not np.array_equal(*results)


def test_nothing_keeps_a_function_or_its_data_alive():
    def run():
        data = np.ones(1000)

        def function(row):
            return jnp.sum(row * data) + jax.jit(lambda row: jnp.sum(row + data))(row)

        rx.map_models(function, ROWS)
        return weakref.ref(data), weakref.ref(function)

    references = run()
    gc.collect()
    assert [reference() for reference in references] == [None, None]
