"""Stored work is used when it is the same work, and never otherwise.

Run this file as a script to store a sample of a new format. A sample that is stored is never made again.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal

import residax as rx
from residax.inference import coefficients
from residax.numerics import library
from residax.runtime.running.streams import Stream
from residax.runtime.tracing import identity
from residax.studies import checkpoints, files

STORED = Path(__file__).parent / "stored"
GRID = {"shift": [0.0, 1.0]}


def shifted(key, shift):
    z = jax.random.normal(key, (2,))
    return {"value": shift + z, "positive": z[0] > 0}


def run(path, trial=shifted, grid=GRID, count=40, seed=0, **options):
    options = {"summary": False, "chunk_size": 10} | options
    return dict(rx.study(jax.random.key(seed), trial, grid, n_replicates=count, path=path, **options))


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the replicates that were not read from a file. Each chunk gets a file."""
    numbers, real = [], Stream.run

    def noting(self, start, stop, take):
        numbers.extend(range(start, stop))
        real(self, start, stop, take)

    monkeypatch.setattr(Stream, "run", noting)
    monkeypatch.setattr(checkpoints, "_MOST_BYTES", 0)
    return numbers


def redone(computed, path, *arguments, **options):
    """What a call computes, given that its table is right."""
    expected = run(None, *arguments, **options)
    computed.clear()
    assert_equal(run(path, *arguments, **options), expected)
    return list(computed)


def test_only_new_work_is_done(tmp_path, computed):
    path = tmp_path / "made" / "for it"
    assert redone(computed, str(path)) == [*range(40)] * 2
    assert redone(computed, path) == []
    assert redone(computed, path, count=25, summary=True, chunk_size=3) == []
    assert redone(computed, path, count=55) == [*range(40, 55)] * 2
    assert redone(computed, path, grid={"shift": [1.0, 2.0, 0.0]}) == [*range(40)]


@pytest.mark.parametrize(
    "use",
    [
        lambda z, shift: shift + z,
        lambda z, shift: jnp.array([0, shift]) @ jnp.stack([z, z]) + (1 - shift),
        lambda z, shift: z if shift == 0 else rx.fit(np.ones((2, 1)), jnp.stack([z, shift * z])).coef[0],
    ],
)
def test_a_list_of_ints_keeps_its_work_when_it_gains_a_fraction(tmp_path, computed, use):
    def trial(key, n, shift, scale):
        return {"value": scale * use(jax.random.normal(key, (n,))[0], shift), "given": shift}

    def count(shifts, scales, replicates=40):
        expected = run(None, trial, grid := {"n": [2], "shift": shifts, "scale": scales}, replicates)
        computed.clear()
        for name, column in run(tmp_path, trial, grid, replicates).items():
            np.testing.assert_allclose(column, expected[name], rtol=1e-14, strict=True)
        return len(computed)

    assert count([0, 1], [2]) == 80
    assert count([0, 0.5, 1], [2]) == 40
    assert count([0, 0.5, 1], [2.0], 50) == 30
    assert count([0, 0.5, 1], [2.0], 50) == 0


@pytest.mark.parametrize(
    "use",
    [
        lambda z, shift: z + (10 if isinstance(shift, int) else 20) * shift,
        lambda z, shift: jnp.full((), shift) + z.astype(jnp.full((), shift).dtype),
    ],
)
def test_an_ints_work_is_not_taken_for_a_floats_if_the_trial_tells_them_apart(tmp_path, computed, use):
    def trial(key, shift):
        return {"value": use(jax.random.normal(key), shift)}

    run(tmp_path, trial, {"shift": [1]})
    assert len(redone(computed, tmp_path, trial, {"shift": [1, 0.5]})) == 80


def test_a_label_is_no_part_of_the_work(tmp_path, computed):
    run(tmp_path)
    computed.clear()
    run(tmp_path, grid=pd.DataFrame(GRID | {"scenario": ["null", "large"]}))
    assert computed == []


def test_any_change_to_the_work_is_noticed(tmp_path, computed):
    design, settings = np.arange(3.0), {"power": 2, "name": "value", "draw": jax.random.normal, "steps": 2}

    def trial(key, shift):
        inside = jax.jit(lambda z: z * design[::-1])
        z = jax.lax.fori_loop(0, settings["steps"], lambda _, z: z + settings["power"], settings["draw"](key, (3,)))
        return {settings["name"]: shift + z @ design + inside(z)[0]}

    def is_done_anew(**options):
        return len(redone(computed, tmp_path, trial, {"shift": [0.5]}, **options)) == 40

    assert is_done_anew()
    assert not is_done_anew()
    for change in ({"power": 3}, {"name": "other"}, {"draw": jax.random.uniform}, {"steps": 3}):
        settings.update(change)
        assert is_done_anew(), change
    design[1] += 1e-15
    assert is_done_anew()
    assert is_done_anew(seed=1)
    assert is_done_anew(dtype="float32")
    with jax.threefry_partitionable(False):
        assert is_done_anew()


@pytest.mark.parametrize("shape", [(), (3,)])
def test_an_array_deep_inside_jitted_helpers_is_read_as_it_is_now(tmp_path, shape):
    design = np.ones(shape)
    inner = jax.jit(lambda z: (z + design).mean())
    outer = jax.jit(lambda z: inner(z))

    def values(count):
        return run(tmp_path, lambda key, shift: {"m": outer(shift * jax.random.normal(key))}, {"shift": 0.0}, count)[
            "m"
        ]

    assert set(values(20)) == {1}
    design[...] = 10
    assert set(values(40)) == {10}


def test_what_changes_no_number_keeps_the_work(tmp_path, computed):
    def reworded(key, shift):
        z = jax.jit(lambda key: jax.random.normal(key, (2,)))(key)
        jax.debug.callback(lambda _: None, jnp.exp(z))
        return {"value": shift + z, "positive": z[0] > 0}

    run(tmp_path)
    assert redone(computed, tmp_path, reworded) == []


def test_work_follows_our_arithmetic_in_either_language_and_not_the_choice_of_kernel(tmp_path, computed, monkeypatch):
    def trial(key, shift):
        x, y = jax.random.normal(key, (2, 8))
        return {"p": rx.coefficient_table(rx.fit(rx.add_intercept(x), y + shift)).pvalue}

    def count():
        jax.clear_caches()
        computed.clear()
        run(tmp_path, trial, {"shift": [0.5]})
        return len(computed)

    assert count() == 40
    monkeypatch.setattr(library, "requested", lambda: "jax")
    assert count() == 0
    monkeypatch.setattr(coefficients, "t_log_two_sided", lambda t, df: -(t**2))
    assert count() == 40
    monkeypatch.setattr(library, "source", lambda: "a corrected kernel")
    assert count() == 40
    monkeypatch.setattr(identity, "_BATCHED_FITS", "a corrected path for ordinary models")
    assert count() == 40
    jax.clear_caches()


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_a_rule_for_vmap_is_part_of_the_work(tmp_path, computed, wrap):
    def trial_with(factor):
        double = jax.custom_batching.custom_vmap(lambda z: 2 * z)
        double.def_vmap(lambda size, batched, z: (factor * z, batched[0]))
        return lambda key, shift: {"value": wrap(double)(shift + jax.random.normal(key))}

    assert [len(redone(computed, tmp_path, trial_with(factor))) for factor in (3, 2, 2)] == [80, 80, 0]


def test_a_trial_that_calls_python_is_not_stored(tmp_path):
    def trial(key, shift):
        z = jax.random.normal(key)
        return {"value": jax.pure_callback(np.cbrt, z, z + shift, vmap_method="expand_dims")}

    with pytest.warns(UserWarning, match="not stored.*pure_callback"):
        assert_equal(run(tmp_path, trial), run(None, trial))
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content, other: b"",
        lambda content, other: content[:-30],
        lambda content, other: content[:1200] + bytes([content[1200] ^ 1]) + content[1201:],
        lambda content, other: other,
    ],
)
def test_a_damaged_file_is_computed_again_and_others_are_left_alone(tmp_path, computed, damage):
    run(tmp_path)
    ours = set(os.listdir(tmp_path))
    victim, other = tmp_path.glob("*-10-20-*")
    victim.write_bytes(damage(victim.read_bytes(), other.read_bytes()))
    strangers = {"notes.txt", "results.npz", "data.part", victim.name + ".bak", f"{'0' * 32}-0-9-{'0' * 16}.npz"}
    drafts = {f"{victim.name}.{digit * 8}.part" for digit in "01"}
    for name in strangers | drafts:
        (tmp_path / name).write_text("mine")
        os.utime(tmp_path / name, (0, 0) if name != min(drafts) else None)
    assert redone(computed, tmp_path) == [*range(10, 20)]
    assert set(os.listdir(tmp_path)) == ours | strangers | {min(drafts)}
    assert {(tmp_path / name).read_text() for name in strangers} == {"mine"}


def test_pieces_may_overlap(tmp_path, computed):
    run(tmp_path / "a", count=30, chunk_size=7)
    run(tmp_path / "b")
    for piece in (tmp_path / "b").glob("*-[13]0-*0-*"):
        shutil.copy(piece, tmp_path / "a")
    assert redone(computed, tmp_path / "a") == []


def test_a_later_formats_files_are_left_alone(tmp_path, computed, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(files, "FORMAT", files.FORMAT + 1)
        run(tmp_path)
    theirs = set(os.listdir(tmp_path))
    assert len(redone(computed, tmp_path)) == 80
    assert theirs < set(os.listdir(tmp_path))


def test_a_full_disk_costs_no_result(tmp_path, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.warns(UserWarning, match="cannot be stored.*No space"):
        assert_equal(run(tmp_path), run(None))
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(("times", "count"), [([0.01, 0.02, 0.03], 0), ([600, 600.01, 600.02], 3)])
def test_quick_chunks_share_a_file_and_slow_ones_do_not_wait(tmp_path, monkeypatch, times, count):
    clock = types.SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(checkpoints, "time", clock)
    writer = checkpoints.Writer(checkpoints.Folder(tmp_path, None), "0" * 32, files.Piece("", ["m"], 0, []))
    for now in times:
        clock.monotonic = lambda now=now: now
        writer.add([np.zeros(2), np.zeros((2, 1), bool)])
    assert len(os.listdir(tmp_path)) == count


SLOW = """
import time, jax, residax as rx

def trial(key, shift):
    jax.debug.callback(lambda: time.sleep(PAUSE))
    return {"value": shift + jax.random.normal(key)}

table = rx.study(jax.random.key(0), trial, {"shift": [0.5]}, n_replicates=5000, chunk_size=5, path=PATH)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_study_that_is_killed_within_a_condition_goes_on(tmp_path, computed, monkeypatch, name):
    setup = f"import signal; signal.signal(2, signal.default_int_handler); PAUSE, PATH = 0.1, {str(tmp_path)!r}"
    process, deadline = subprocess.Popen([sys.executable, "-c", setup + SLOW]), time.monotonic() + 200
    try:
        while len(list(tmp_path.glob("*.npz"))) < 3 and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        process.send_signal(getattr(signal, name))
        assert process.wait(100) != 0
    finally:
        process.kill()
    stored = max(int(path.name.split("-")[2]) for path in tmp_path.glob("*.npz"))
    monkeypatch.setattr(checkpoints, "_MOST_BYTES", 2**20)
    resumed, whole = {"PAUSE": 0, "PATH": tmp_path}, {"PAUSE": 0, "PATH": None}
    exec(SLOW, resumed)
    assert 5 < stored < 5000
    assert computed == [*range(stored, 5000)]
    exec(SLOW, whole)
    assert_equal(dict(resumed["table"]), dict(whole["table"]))


def sample(key, scale, law):
    """It has only steps that every release of JAX writes down alike."""
    words = jax.random.key_data(key)
    return {"words": words, "scaled": scale * words.astype(float), "none": scale * np.float64("nan")}


def run_sample(path):
    return run(path, sample, {"scale": [0.5], "law": ["t"]}, 6, chunk_size=4)


@pytest.mark.filterwarnings("ignore:Many replicates failed")
@pytest.mark.parametrize("version", range(1, files.FORMAT + 1))
def test_every_stored_format_is_found_and_read_whole(tmp_path, computed, version):
    shutil.copytree(STORED / f"format-{version}", tmp_path, dirs_exist_ok=True)
    table = run_sample(tmp_path)
    assert computed == []
    words = np.array([jax.random.key_data(jax.random.fold_in(jax.random.key(0), i)) for i in range(6)])
    assert_array_equal(np.c_[table["words[0]"], table["words[1]"]], words, strict=True)
    assert_array_equal(table["scaled[1]"], words[:, 1] / 2)
    assert np.isnan(table["none"]).all()
    with np.load(next(tmp_path.glob("*-4-6-*"))) as plain:
        assert (plain["format"], plain["condition"], plain["start"]) == (version, "scale=0.5, law=t", 4)
        assert plain["measures"].tolist() == ["words", "scaled", "none"]


if __name__ == "__main__":
    (STORED / f"format-{files.FORMAT}").mkdir()
    run_sample(STORED / f"format-{files.FORMAT}")
