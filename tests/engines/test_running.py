"""Chunks, threads, memory maps and interrupts change nothing but the speed."""

import itertools
import os
import signal
import threading
import tracemalloc

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zarr
from support import assert_close, compilations, regression

import residax as rx
from residax import reference
from residax.numerics import library
from residax.runtime import hardware
from residax.runtime.running import chunks, feeding, ladder, results


@pytest.mark.parametrize("chunk_size", [1, 4, 100])
def test_every_model_gets_its_own_result(chunk_size):
    a, b = np.arange(22.0).reshape(11, 2), np.arange(11)
    result = rx.map_models(lambda a, b: {"z": a.sum() * b, "a": (a, b > 4)}, a, b, chunk_size=chunk_size)
    assert list(result) == ["z", "a"]
    np.testing.assert_array_equal(result["z"], a.sum(1) * b)
    np.testing.assert_array_equal(result["a"][0], a)
    np.testing.assert_array_equal(result["a"][1], b > 4)


@pytest.mark.parametrize("count", [5000, 5001])
@pytest.mark.cpu
def test_a_long_run_in_tiles_keeps_every_model_in_its_place(count, monkeypatch):
    tilings, tiling = [], ladder.tiling
    monkeypatch.setattr(ladder, "tiling", lambda *a, **k: tilings.append(tiling(*a, **k)) or tilings[-1])
    monkeypatch.setattr(hardware, "cores", lambda: 2)
    stack = np.random.default_rng(0).normal(size=(count, 1000))
    sums, ends = rx.map_models(lambda row: (row[::-1].sum(), row[::999]), stack, devices=jax.devices("cpu")[:1])
    assert tilings[0][1] > 1
    assert_close(sums, stack.sum(1), atol=1e-11)
    np.testing.assert_array_equal(ends, stack[:, ::999])


@pytest.mark.cpu
def test_one_trace_a_call_and_one_program_whatever_the_number_of_chunks():
    traces = []

    def double(row):
        traces.append(row.shape)
        return 2 * row

    with compilations() as seen:
        for count in (23, 23, 57):
            np.testing.assert_array_equal(
                rx.map_models(double, np.ones((count, 3)), chunk_size=5), np.full((count, 3), 2)
            )
            seen[:] = seen if len(traces) > 1 else []
    assert (traces, seen) == ([(3,)] * 3, [])


def test_a_batch_of_fits_and_of_keys_are_stacks():
    X, y = regression(batch=(5,))
    expected = np.array([reference.leverage(reference.fit(*pair)) for pair in zip(X, y, strict=True)])
    assert_close(rx.map_models(rx.leverage, rx.fit(X, y), chunk_size=2), expected)
    keys = jax.random.split(jax.random.key(0), 5)
    assert_close(rx.map_models(jax.random.uniform, keys, chunk_size=2), jax.vmap(jax.random.uniform)(keys))


@pytest.mark.cpu
def test_a_large_batch_goes_through_chunks_by_itself(monkeypatch):
    X, y = regression(batch=(3, 5))
    whole = rx.influence(rx.fit(X, y))
    monkeypatch.setattr(hardware, "CPU_CHUNK_ENTRIES", 400)
    runs, run = [], chunks.run
    monkeypatch.setattr(chunks, "run", lambda *arguments: runs.append(1) or run(*arguments))
    assert_close(rx.influence(rx.fit(X, y)), whole, 1e-11)
    assert len(runs) == 2


def test_a_memory_map_is_streamed(tmp_path):
    stack = np.lib.format.open_memmap(tmp_path / "stack.npy", "w+", ">i2", (20_000, 1000))
    stack[:, 0] = np.arange(20_000)
    stack = np.load(tmp_path / "stack.npy", mmap_mode="r")
    rx.map_models(jnp.sum, stack, chunk_size=100)
    tracemalloc.start()
    sums = rx.map_models(jnp.sum, stack, chunk_size=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(sums, np.arange(20_000))
    assert peak < stack.nbytes / 4


@pytest.mark.skipif(os.name != "posix", reason="sends itself SIGINT")
def test_ctrl_c_stops_the_run_and_its_threads(monkeypatch):
    read, numbers, started = feeding.Reader.read, itertools.count(1), []

    def interrupt_the_fifth(*arguments):
        started.append(number := next(numbers))
        if number == 5:
            os.kill(os.getpid(), signal.SIGINT)
        return read(*arguments)

    monkeypatch.setattr(feeding.Reader, "read", interrupt_the_fifth)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rx.map_models(jnp.sum, np.ones((100_000, 3)), chunk_size=1)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("residax")]
    assert len(started) < 10_000


def test_progress_is_shown_only_when_asked_for_or_watched(capsys):
    rx.map_models(jnp.sum, np.ones((10, 3)), chunk_size=2)
    assert not capsys.readouterr().err
    rx.map_models(jnp.sum, np.ones((10, 3)), chunk_size=2, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.cpu
def test_an_accelerator_gets_far_larger_chunks_that_still_fit():
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 30 * 2**30}

    size = hardware.chunk_size(Card(), 5000, 5000)
    assert size >= 10_000 > 100 * hardware.chunk_size(jax.devices("cpu")[0], 5000, 5000)
    assert size * 5000 * 8 < 2**30 * 30 / 16
    assert hardware.can_keep(Card(), 2**30) and not hardware.can_keep(Card(), 2**34)
    assert hardware.chunk_size(Card(), 10**10, 10**10) == 1


@pytest.mark.parametrize(
    ("stacks", "message"),
    [((np.ones(3), np.ones(4)), "same length"), ((np.ones(0),), "empty"), ((), "no stack"), ((1.0,), "first axis")],
)
def test_bad_stacks(stacks, message):
    with pytest.raises(ValueError, match=message):
        rx.map_models(lambda *rows: rows, *stacks)


def test_results_that_fit_stay_on_an_accelerator(monkeypatch):
    """The responses with gaps take a second route, and the last chunk is short."""
    X, Y = regression()[0], regression(batch=(11,))[1]
    Y[[2, 9], 4] = np.nan
    expected = rx.screen(X, Y, statistic=rx.leverage)
    monkeypatch.setattr(hardware, "can_keep", lambda device, size: size == Y.nbytes)
    monkeypatch.setattr(results.OnHost, "put", lambda *_: pytest.fail("came to the host"))
    result = rx.screen(jnp.asarray(X), jnp.asarray(Y), statistic=rx.leverage, chunk_size=4)
    assert isinstance(result, jax.Array)
    assert_close(result, expected)


def test_an_unaligned_stack_and_one_that_is_never_read():
    stack = np.random.default_rng(0).normal(size=50 * 20_000 + 1)[1:].reshape(50, -1)
    ends = rx.map_models(lambda _, row: row[::19_999], np.broadcast_to(1.0, (50, 10**7)), stack, chunk_size=3)
    np.testing.assert_array_equal(ends, stack[:, ::19_999])


@pytest.mark.cpu
def test_the_kernel_starts_no_threads_beside_an_engines_own(monkeypatch):
    claims, occupying = [], library.occupying
    monkeypatch.setattr(library, "occupying", lambda count: claims.append(count) or occupying(count))
    for count in (100, 1):
        rx.map_models(jnp.sum, np.ones((count, 3)), chunk_size=1, devices=jax.devices("cpu")[:1])
    assert claims == [min(hardware.cpu_workers() - 1, 99), 0]


@pytest.mark.parametrize("library", ["h5py", "zarr"])
def test_a_stack_in_a_file_is_read_a_chunk_at_a_time(library, tmp_path, monkeypatch):
    X, _ = regression()
    Y = np.random.default_rng(0).normal(size=(100, len(X)))
    Y[[3, 50, 77], 4] = np.nan  # which a later route reads again, by their positions
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        store = file.create_dataset if library == "h5py" else lambda name, data: zarr.array(data, store=tmp_path / name)
        design, stack, sizes = store("X", data=X), store("Y", data=Y), []
        read = type(stack).__getitem__

        def counting(self, *where):
            sizes.append(len(part := read(self, *where)))
            return part

        monkeypatch.setattr(type(stack), "__getitem__", counting)
        monkeypatch.setattr(type(stack), "__array__", None)
        found = rx.screen(design, stack, statistic=lambda fit: fit.sigma, chunk_size=16)
        assert_close(rx.map_models(lambda y: y[0], stack, chunk_size=16), Y[:, 0])
    assert_close(found, np.array([rx.reference.fit(X, y).sigma for y in Y]))
    assert max(sizes) < 40
