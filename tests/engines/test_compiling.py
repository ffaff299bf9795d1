"""A program depends on the shape of one model: not on the data's values, and hardly on the number of models."""

import threading

import jax
import numpy as np
import pytest
from support import assert_close, compilations, regression

import residax as rx
from residax.runtime import hardware
from residax.runtime.arrays import snapshot
from residax.runtime.cache import programs
from residax.runtime.running import ladder

KEY, RNG, ARM = jax.random.key(0), np.random.default_rng(0), {"arm": [0, 1] * 3}
X = regression(n=20, p=2)[0]


def trial(key, shift):
    return {"z": shift + jax.random.normal(key)}


def against_another_fit(count):
    other = rx.fit(X, RNG.normal(size=20))
    return rx.map_models(lambda y: y + rx.goodness_of_fit(other).aic, np.ones(count))


CALLS = {
    "moderated": lambda count: rx.scan("~ arm", ARM, responses=RNG.normal(size=(6, count)), test="moderated"),
    "counts": lambda count: rx.scan(
        "~ arm", ARM, responses=RNG.negative_binomial(10, 0.1, (6, count)), family="poisson", test="moderated"
    ),
    "screen with a few gaps": lambda count: rx.screen(
        X, np.where(RNG.random((count, 20)) < 0.01, np.nan, RNG.normal(size=(count, 20))), statistic=lambda f: f.sigma
    ),
    "bootstrap": lambda count: rx.bootstrap(
        KEY, rx.fit(X, RNG.normal(size=20)), lambda fit: fit.coef, n_resamples=count
    ).interval(),
    "study": lambda count: rx.study(KEY, trial, {"shift": [RNG.normal()]}, n_replicates=count),
    "a fit that a function closes over": against_another_fit,
}


@pytest.mark.cpu
@pytest.mark.parametrize("name", CALLS)
def test_a_pilot_compiles_all_that_a_full_run_needs(name):
    CALLS[name](100)
    with compilations() as compiled:
        for count in (100, 129, 5000):
            CALLS[name](count)
    assert not compiled


@pytest.mark.parametrize("count", [1, 2, 3, 9, 33, 128, 129, 16_384, 40_001])
@pytest.mark.parametrize("memory", [np.array, snapshot, np.asfortranarray, jax.device_put])
def test_tiles_that_are_not_filled_change_nothing(count, memory):
    stack = RNG.normal(size=(count, 2))
    np.testing.assert_array_equal(rx.map_models(lambda row: -row, memory(stack)), -stack)


@pytest.mark.parametrize("count", [5, 8, 3000])
def test_results_that_numpy_has_no_type_for(count):
    def function(number):
        return jax.random.fold_in(KEY, number), jax.grad(lambda pair: pair[0] * pair[1], allow_int=True)((2.0, number))

    numbers = jax.numpy.arange(count)
    (keys, (slopes, nothing)), expected = rx.map_models(function, numbers), jax.vmap(function)(numbers)
    np.testing.assert_array_equal(jax.random.key_data(keys), jax.random.key_data(expected[0]))
    np.testing.assert_array_equal(slopes, numbers)
    assert (nothing.shape, nothing.dtype) == ((count,), jax.dtypes.float0)
    assert rx.map_models(lambda number: function(number)[1], np.arange(count))[1].shape == (count,)


def test_a_chunk_with_no_tiles_has_few_sizes_and_little_padding():
    sizes = {count: ladder.fitting(3000, count, 50) for count in range(1, 50_000, 7)}
    assert set(sizes.values()) == {1, 16, 64, 256, 1024, 3000}
    assert all(-count % size <= max(count / 4, 50) for count, size in sizes.items())


def test_a_study_compiles_its_next_condition_in_another_thread(monkeypatch):
    threads, real = [], jax.stages.Lowered.compile

    def sized(key, n):
        return {"mean": jax.random.normal(key, (n,)).mean()}

    monkeypatch.setattr(hardware, "cores", lambda: 2)
    rx.study(KEY, sized, {"n": [3]}, n_replicates=50)
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *a: threads.append(threading.current_thread()) or real(*a)
    )
    table = rx.study(KEY, sized, {"n": [3, 5, 7]}, n_replicates=50)
    assert len(threads) == 2 and threading.current_thread() not in threads
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(50))
    assert_close(table["mean"][2], jax.vmap(lambda key: sized(key, 7)["mean"])(keys).mean())


def test_a_failure_ahead_is_raised_when_the_program_is_needed(monkeypatch):
    def fail():
        raise RuntimeError("no luck")

    monkeypatch.setattr(hardware, "cores", lambda: 2)
    (cache := programs.ProgramCache()).ahead("key", lambda: fail)
    with pytest.raises(RuntimeError, match="no luck"):
        cache.program("key", fail)
