"""The branches that the engines take for a card, on a CPU. `test_routes.py` also runs every route in this way."""

import contextlib
import re
import subprocess
import sys
import threading
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from support import assert_close, regression

import residax as rx
from residax import reference
from residax.numerics import library
from residax.runtime import arrays, foreign, hardware
from residax.runtime.running import chunks, feeding, layout

X, y = regression()
Y = y + np.random.default_rng(1).normal(size=(40, 30))
KEY = jax.random.key(0)


@pytest.fixture(scope="module", autouse=True)
def as_accelerator():
    """Traces and programs are kept, and know nothing of the seam."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "as_accelerator", True)
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.fixture
def compiled(monkeypatch):
    """Each chunk that is compiled, with its program."""
    made, real = [], layout.compile_chunk
    monkeypatch.setattr(layout, "compile_chunk", lambda t, chunk: made.append((chunk, real(t, chunk))) or made[-1][1])
    return made


def small_card(monkeypatch, size):
    monkeypatch.setattr(hardware, "device_bytes", lambda _: size)


def sigma(fit):
    return fit.sigma


def pvalue(fit):
    return rx.coefficient_table(fit).pvalue[1]


ENGINES = {
    "designs": lambda: rx.screen(regression(batch=(40,))[0], Y - y, statistic=pvalue),
    "responses": lambda: rx.screen(X, Y, statistic=pvalue),
    "weights": lambda: rx.screen(X, y, weights=np.exp(Y / 9), statistic=pvalue),
    "candidates": lambda: rx.screen_candidates(X, y, Y, statistic=pvalue),
    "bootstrap": lambda: rx.bootstrap(KEY, rx.fit(X, y), sigma, n_resamples=9),
    "simulate": lambda: rx.simulate(KEY, lambda key: (X, jax.random.normal(key, (30,))), pvalue, n_replicates=9),
}


@pytest.mark.parametrize("name", ENGINES)
def test_an_ordinary_chunk_never_makes_the_host_wait(name, compiled):
    ENGINES[name]()
    assert compiled
    for _, program in compiled:
        assert not re.findall(r" conditional\(| while\((?!.*known_trip_count)|residax_solve\"", program.as_text())


def test_a_glm_takes_the_same_steps_in_rounds():
    """The third model must halve a step, and the last is separated."""
    designs, responses = regression(batch=(4,))
    counts = np.round(np.exp(responses / 4))
    designs[2, 0, 1], counts[2, 0] = 40, 0
    designs[3, :, 3], counts[3, :5] = np.arange(30) < 5, 0
    found = rx.glm(designs, counts, "poisson")
    expected = [reference.glm(*pair, "poisson") for pair in zip(designs, counts, strict=True)]
    assert_close(found.coef, np.array([fit.coef for fit in expected]))
    assert found.status[3] & rx.Status.SEPARATION


def test_a_model_is_not_charged_for_what_all_share(compiled, monkeypatch):
    small_card(monkeypatch, 2**27)
    design = regression(n=2000, p=19)[0]
    rx.screen(design, np.random.default_rng(0).normal(size=(500, 2000)), statistic=sigma)
    assert [chunk.size for chunk, _ in compiled] == [256]


def test_a_chunk_shrinks_until_its_program_fits(compiled, monkeypatch):
    monkeypatch.setattr(hardware, "has_room", lambda *_: compiled[-1][0].size < 8)
    assert_close(rx.map_models(jnp.sum, Y), Y.sum(axis=1))
    assert [chunk.size for chunk, _ in compiled] == [64, 16, 4]


def test_room_is_judged_by_what_the_program_needs(monkeypatch):
    program = jax.jit(jnp.sort).lower(np.zeros(1000)).compile()
    for size, verdict in ((20_000, False), (100_000, True)):
        small_card(monkeypatch, size)
        assert hardware.has_room(jax.devices()[0], program) == verdict


def test_a_studys_chunks_do_not_follow_the_hosts_cores(compiled, monkeypatch):
    monkeypatch.setattr(hardware, "cores", lambda: 96)
    rx.study(KEY, lambda key, shift: {"z": shift + jax.random.normal(key)}, {"shift": [0.0]}, n_replicates=1000)
    assert [chunk.size for chunk, _ in compiled] == [1024]


@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
def test_a_plain_fit_of_a_stack_larger_than_the_card_goes_in_chunks(place, compiled, monkeypatch):
    designs, responses = regression(batch=(4, 50))
    small_card(monkeypatch, designs.nbytes)
    fit = rx.fit(place(designs), place(responses))
    assert 0 < compiled[-1][0].size < 50 and type(fit.coef) is type(place(y))
    assert_close(fit.coef[3, 49], reference.fit(designs[3, 49], responses[3, 49]).coef)


def test_results_that_end_on_the_host_must_fit_there(monkeypatch):
    monkeypatch.setattr(hardware, "host_bytes", lambda: 2**28)
    monkeypatch.setattr(hardware, "require_room_for", lambda _: None)  # the card has room
    with pytest.raises(MemoryError, match="The results would take"):
        rx.hat_matrix(rx.fit(*regression(n=6000)))


def test_the_next_chunk_is_sent_while_one_runs(monkeypatch):
    read, both = feeding.Reader.read, threading.Barrier(2, timeout=60)
    monkeypatch.setattr(feeding.Reader, "read", lambda *given: (read(*given), both.wait())[0])
    assert_close(rx.map_models(jnp.sum, Y, chunk_size=10), Y.sum(axis=1))


@pytest.mark.parametrize("dtype", ["int8", "bool", ">i2"])
def test_whole_numbers_travel_as_they_are(dtype, compiled):
    Z = np.random.default_rng(0).integers(2, size=(9, 30)).astype(dtype)
    found = rx.screen_candidates(X, y, Z, statistic=sigma)
    assert compiled[0][0].sent == (np.dtype(dtype).newbyteorder("="),)
    assert_close(found, np.array([reference.fit(np.c_[X, z], y).sigma for z in Z]))
    gappy = rx.screen_candidates(X, y, np.ma.masked_array(Z, np.eye(9, 30)), statistic=lambda fit: fit.nobs)
    assert np.all(gappy == 29)


@pytest.mark.parametrize("way", ["responses", "candidates", "HAC", "weights", "pairs"])
def test_a_table_on_the_device_stays_there(way, monkeypatch):
    table, data = Y[:12].T.copy(), {"x": X[:, 1], "y": y, "base": X[:, 2]}
    table[:, 3] = np.arange(30) == 4

    def scanned(place):
        if way == "pairs":
            return rx.scan_pairs("~ x", data, responses=X[:, 2:], candidates=place(table), max_pvalue=0.5)
        if way == "candidates":
            return rx.scan("y ~ x", data, candidates=place(table))
        options = {"HAC": {"covariance": "HAC"}, "weights": {"weights": place(np.exp(table / 9))}}.get(way, {})
        with pytest.warns(UserWarning, match="1 response takes only two values"):
            return rx.scan("~ x + offset(base)", data, responses=place(table), **options)

    expected, kinds, real = scanned(np.asarray), [], feeding.Reader.__init__
    monkeypatch.setattr(
        feeding.Reader,
        "__init__",
        lambda own, sources, *a, **k: kinds.append(type(sources[0][0])) or real(own, sources, *a, **k),
    )
    with jax.transfer_guard("disallow"):
        found = scanned(jax.device_put)
    assert issubclass(kinds[way == "pairs"], jax.Array)
    assert_close(found["pvalue"], expected["pvalue"])


TENSORS = {
    "as it is": lambda torch, a: torch.tensor(a),
    "transposed": lambda torch, a: torch.tensor(a.T.copy()).permute(*range(a.ndim)[::-1]),
    "out of line": lambda torch, a: torch.tensor(np.r_[0, a.ravel()])[1:].reshape(a.shape),
    "with gaps": lambda torch, a: torch.tensor(a.repeat(2, axis=0))[::2],
    "negated in name": lambda torch, a: torch.tensor(1j * -a).conj().imag,
}


@pytest.mark.parametrize("name", TENSORS)
def test_tensors_reach_the_device_as_its_programs_need_them(name):
    torch = pytest.importorskip("torch")
    design, response, stack = (TENSORS[name](torch, a) for a in (X, y, Y))
    taken = arrays.accept(design, "X")
    assert taken.unsafe_buffer_pointer() % foreign.ALIGNMENT == 0 and taken.format.layout.major_to_minor == (0, 1)
    with jax.enable_x64(False):
        coef, sigmas = rx.fit(design, response).coef, rx.screen(design, stack, statistic=sigma, chunk_size=16)
    assert_close(coef.numpy(), reference.fit(X, y).coef)
    assert_close(sigmas.numpy(), np.array([reference.fit(X, row).sigma for row in Y]))


@pytest.mark.parametrize("kind", [2, 3, 13], ids=["CUDA", "pinned", "managed"])
def test_a_tensor_that_jax_cannot_take_goes_through_the_host(kind, monkeypatch):
    torch = pytest.importorskip("torch")
    design = torch.tensor(X)
    monkeypatch.setattr(torch.Tensor, "__dlpack_device__", lambda _: (kind, 7))  # a card that JAX does not have
    if kind == 2:
        monkeypatch.setattr(torch.Tensor, "__dlpack__", mock.Mock(side_effect=BufferError("not the host's memory")))
    assert isinstance(arrays.accept(design, "X"), np.ndarray)
    assert_close(rx.fit(design, y).coef.numpy(), reference.fit(X, y).coef)


@pytest.mark.slow
def test_each_call_runs_on_the_right_device(tmp_path):
    """Of two CPUs, the first stands for a card and the last for its host."""
    script = """
import jax, numpy as np
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import residax as rx
from residax.numerics import library
from residax.runtime import hardware

library.as_accelerator, (card, host), used = True, jax.devices(), set()
hardware.require_room_for = lambda program: used.update(program.runtime_executable().local_devices())
rng, key = np.random.default_rng(0), jax.random.key(0)
X, Y, slope = rx.add_intercept(rng.normal(size=(40, 2))), rng.normal(size=(16, 40)), lambda fit: fit.coef[1]

def on(devices, call):
    jax.clear_caches()
    used.clear()
    result = call()
    assert used == devices, (used, devices)
    return result

right = on({card, host}, lambda: rx.screen(X, Y, statistic=slope))
there = jax.device_put((X, Y), host)
assert on({host}, lambda: rx.screen(*there, statistic=slope)).devices() == {host}
moved = on({card}, lambda: rx.screen(*there, statistic=slope, devices=[card]))
assert moved.devices() == {host} and np.allclose(moved, right)
with jax.default_device(host):
    on({host}, lambda: rx.screen(X, Y, statistic=slope))
    on({host}, lambda: rx.study(key, lambda key, a: {"z": jax.random.normal(key)}, {"a": [1]}, n_replicates=4))

fit, draws = on({host}, lambda: rx.fit(there[0], Y[0])), []
for device, own_key in ((card, jax.device_put(key, host)), (host, jax.device_put(key, card))):
    draws.append(on({device}, lambda: rx.bootstrap(own_key, fit, slope, n_resamples=9, devices=[device])).replicates)
assert np.allclose(*draws) and draws[0].devices() == {host}

on({host}, lambda: str(rx.diagnose(X, Y[0]).without(3)))
on({host}, lambda: rx.leverage(rx.fit(X, Y[0])))
on({card}, lambda: rx.fit(X, Y))
on({card}, lambda: rx.fit(jax.device_put(X), Y[0]))
with jax.default_device(card):
    on({card}, lambda: rx.fit(X, Y[0]))
    on({card}, lambda: rx.diagnose(X, Y[0]))
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=900)


@pytest.mark.slow
@pytest.mark.parametrize(("way", "dtype"), [("score", "int8"), ("permutations", "bool"), ("permutations", "float64")])
def test_a_sparse_table_gets_its_zeros_on_the_device(way, dtype, monkeypatch):
    table, data = (Y[:9].T - y[:, None] > 0.5).astype(dtype), {"x": X[:, 1], "y": Y[9] > y}
    options = {"family": "binomial", "test": "score"} if way == "score" else {"n_permutations": 19, "key": KEY}
    expected = rx.scan("y ~ x", data, candidates=table, follow_up=0.3, **options)
    monkeypatch.setattr(sparse.csc_array, "toarray", None)
    with jax.transfer_guard("disallow"):
        found = rx.scan("y ~ x", data, candidates=sparse.csr_array(table), follow_up=0.3, **options)
    assert_close(found, expected, skip=["deleted_case"])


def test_the_last_chunk_overlaps_and_each_model_counts_once(monkeypatch):
    counted, gappy = [], np.where(np.arange(40)[:, None] + np.arange(30) == 38, np.nan, Y)
    monkeypatch.setattr(chunks, "progress_bar", lambda *_: contextlib.nullcontext(counted.append))
    found = rx.screen(X, gappy, statistic=sigma, chunk_size=16)
    np.testing.assert_allclose(found, [reference.fit(X, own).sigma for own in gappy], rtol=1e-10)
    assert sum(counted) == 40


def test_xla_is_asked_once_what_a_program_needs(compiled):
    rx.screen(X, Y, statistic=sigma)
    with mock.patch.object(type(compiled[0][1]), "memory_analysis") as asked:
        rx.screen(X, Y, statistic=sigma)
    asked.assert_not_called()
