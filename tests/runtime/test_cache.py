"""Programs kept on disk save time, and change no result."""

import hashlib
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from support import compilations

import residax as rx
from residax.numerics import library
from residax.runtime import hardware
from residax.runtime.cache import disk, executables, keys, programs, source
from residax.runtime.running.programs import Bound

ROWS, NAME = np.arange(12.0).reshape(4, 3), "ab" * 32


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache of its own, and no memory: each call finds what a new process would."""
    monkeypatch.setenv("RESIDAX_CACHE", str(tmp_path / "a" / "cache"))
    monkeypatch.setattr(programs._Recent, "get", lambda self, key, make: make())
    return tmp_path / "a" / "cache"


def is_loaded(function, expected):
    """Whether a second run compiles nothing. Both must be right."""
    np.testing.assert_allclose(rx.map_models(function, ROWS), expected, rtol=1e-12)
    with compilations() as compiled:
        np.testing.assert_allclose(rx.map_models(function, ROWS), expected, rtol=1e-12)
    return not compiled


SCRIPT = """
import functools, sys, jax, numpy as np, residax as rx
from residax.runtime.tracing import deferral
events, traces, call = [], [], deferral.residax_call
assert deferral.NOTES.works()
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **k: events.append(event))
deferral.traced_call = jax.jit(functools.wraps(call)(lambda *given: traces.append(1) or call(*given)), static_argnums=0)
X, Y = rx.add_intercept(np.sin(np.arange(20.0))), np.cos(np.arange(80.0)).reshape(4, 20)
factor = lambda key: jax.numpy.linalg.cholesky(np.eye(2) * 4 + jax.random.uniform(key))
print(
    rx.screen(X, Y, statistic=lambda fit: rx.summarize(fit)["press"]).tolist(),
    rx.cooks_distance(rx.fit(X, Y[0])).tolist(),
    rx.map_models(factor, np.arange(4, dtype="uint32").reshape(2, 2)).tolist(),
)
rx.scan("~ 1", {"x": X[:, 1]}, responses=Y.T, term="Intercept")
print(sum("compile" in event.rpartition("/")[2] for event in events), len(traces))
print([name for name in ("scipy.stats", "scipy.optimize") if name in sys.modules])
"""


def run(script, cache, **variables):
    env = os.environ | {"RESIDAX_CACHE": str(cache), **variables}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_second_process_neither_traces_our_functions_nor_compiles(tmp_path):
    first, second = run(SCRIPT, tmp_path), run(SCRIPT, tmp_path)
    assert first[0] == second[0] and "0" not in first[1].split() and second[1:] == ["0 0", "[]"]


def test_a_program_from_jaxs_own_cache_is_not_stored_broken(tmp_path):
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    script = "import numpy, residax; print(residax.map_models(lambda row: 2 * row + 1, numpy.arange(3)))"
    for cache in ("off", tmp_path / "ours", tmp_path / "ours"):
        assert run(script, cache, **theirs) == ["[1 3 5]"]


def test_a_function_is_known_by_what_it_does(folder):
    table = np.array([1.0, 2.0, 3.0])
    assert is_loaded(lambda row: 2 * row + table, 2 * ROWS + table)
    assert is_loaded(lambda row: 3 * row + table, 3 * ROWS + table)
    table[0] = 7
    with compilations() as compiled:
        np.testing.assert_array_equal(rx.map_models(lambda row: 3 * row + table, ROWS), 3 * ROWS + table)
    assert not compiled
    assert folder.stat().st_mode & 0o777 == folder.parent.stat().st_mode & 0o777 == 0o700


def test_our_calls_are_known_by_their_options_also_inside_a_transformation(folder):
    X = rx.add_intercept(np.array([0.0, 1, 3]))
    for wrap in (lambda f: f, jax.jit):
        for kind in ("HC0", "HC1"):
            expected = [rx.reference.robust_covariance(rx.reference.fit(X, row**2), kind) for row in ROWS]
            function = wrap(lambda X, row, kind=kind: rx.robust_covariance(rx.fit(X, row**2), kind))
            assert is_loaded(lambda row, function=function: function(X, row), expected)


def test_no_array_of_the_users_is_stored(folder):
    secret = np.array([1.2345678, 2.3456789, 3.456789])
    helper = jax.jit(lambda row: row * secret)
    assert is_loaded(lambda row: row * secret, ROWS * secret)
    is_loaded(helper, ROWS * secret)
    stored = b"".join(disk.read(path.stem) for path in folder.iterdir())
    assert stored and secret[1].tobytes() not in stored and b"2.3456789" not in stored


def test_what_could_mean_something_else_tomorrow_is_not_stored(folder):
    def with_meaning(factor):
        theirs = Primitive("theirs")
        theirs.def_abstract_eval(lambda x: x)
        batching.defvectorized(theirs)
        mlir.register_lowering(theirs, mlir.lower_fun(lambda x: factor * x, multiple_results=False))
        return theirs.bind

    assert not is_loaded(with_meaning(2), 2 * ROWS) and not is_loaded(with_meaning(3), 3 * ROWS)
    for host in (np.sin, jnp.sin):
        call = lambda row, host=host: jax.pure_callback(host, row, row, vmap_method="sequential")  # noqa: E731
        assert not is_loaded(call, np.sin(ROWS))
    for value in (is_loaded, Bound(lambda: 0, ()), object(), jax.make_jaxpr(jnp.sin)(1.0)):
        with pytest.raises(keys.NoKeyError):
            keys.cache_key(value)


def test_values_that_compare_equal_or_print_alike_are_spelt_apart():
    def closure(value):
        return rx.numerics.guards.fixed_semantics(value)

    long = np.zeros(2000)
    values = 1, 1.0, True, "1", np.float32(1), np.float64(1), (1,), [1], 0.0, -0.0, long, np.eye(1, 2000, 999)[0]
    values += closure(rx.runtime.arrays.fresh), closure(rx.runtime.arrays.digest)
    assert len(set(map(keys.cache_key, values))) == len(values)


def test_the_key_follows_the_settings_the_flags_and_the_source(monkeypatch, tmp_path):
    found = {keys.surroundings()}
    with jax.threefry_partitionable(False):
        found.add(keys.surroundings())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    found.add(keys.surroundings())
    monkeypatch.setattr(keys, "installation", keys.installation.__wrapped__)
    monkeypatch.setattr(source.resources, "files", lambda _: tmp_path)
    (tmp_path / "core").mkdir()
    for name, text in (("span.py", "a"), ("span.py", "b"), ("kernel.so", "c")):
        (tmp_path / "core" / name).write_text(text)
        monkeypatch.setattr(source, "DIGEST", source._on_disk())
        found.add(keys.surroundings())
    monkeypatch.setattr(keys, "_processor", lambda: ["another"])
    assert len(found | {keys.surroundings()}) == 7


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:50] + bytes(8) + b[58:], lambda b: b"", None])
def test_a_damaged_file_is_made_again(folder, damage):
    assert is_loaded(jnp.cos, np.cos(ROWS))
    for path in folder.iterdir():
        if damage:
            path.write_bytes(damage(path.read_bytes()))
        else:
            disk.write(path.stem, b"whole, but no program")
    assert is_loaded(jnp.cos, np.cos(ROWS))


def test_only_private_folders_and_files_are_read(folder, capsys):
    disk.write(NAME, b"code")
    (path,) = folder.iterdir()
    assert disk.read(NAME) == b"code"
    path.with_stem("cd" * 32).write_bytes(path.read_bytes())
    assert disk.read("cd" * 32) is None
    path.chmod(0o666)
    assert disk.read(NAME) is None
    path.chmod(0o600)
    folder.chmod(0o777)
    disk.write("ef" * 32, b"more")
    assert disk.read(NAME) is None and len(list(folder.iterdir())) == 2
    rx.show_config()
    assert f"off ({folder} cannot be used: someone else" in capsys.readouterr().out


def test_a_folder_that_cannot_be_made_only_costs_time(folder):
    folder.parent.touch()
    assert not is_loaded(jnp.cos, np.cos(ROWS))


def test_the_default_folder_is_the_platforms(monkeypatch, tmp_path):
    monkeypatch.delenv("RESIDAX_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert disk.folder().name == "residax" and (sys.platform != "linux" or disk.folder().parent == tmp_path)
    monkeypatch.setenv("RESIDAX_CACHE", "OFF")
    assert disk.folder() is None and disk.state().startswith("off")


def test_the_longest_unused_files_go_first_and_only_ours(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 100_000)
    names, rng = [f"{k:064x}" for k in range(30)], np.random.default_rng(0)
    disk.write(names[0], b"in use")
    (folder / "thesis.program").write_bytes(bytes(200_000))
    for age, name in enumerate(names[1:]):
        disk.write(name, rng.bytes(10_000))
        os.utime(folder / f"{name}.program", (age, age))
        assert disk.read(names[0]) == b"in use"
    assert sum(path.stat().st_size for path in folder.glob("0*")) <= 100_000
    assert disk.read(names[-1]) and not disk.read(names[1]) and (folder / "thesis.program").exists()


def test_a_reader_never_sees_half_a_file(folder):
    contents = [np.random.default_rng(k).bytes(200_000) for k in range(2)]
    disk.write(NAME, contents[0])
    writers = [threading.Thread(target=lambda c=c: [disk.write(NAME, c) for _ in range(10)]) for c in contents]
    for writer in writers:
        writer.start()
    while any(writer.is_alive() for writer in writers):
        assert disk.read(NAME) in contents
    assert len(list(folder.iterdir())) == 1


def test_only_xlas_false_alarm_is_held_back(capfd):
    with executables._without_false_alarms():
        os.write(2, b"E cpu_aot_loader.cc:195] Target machine feature +prefer-no-gather is not  supported\n")
        os.write(2, b"another thread's words\n")
    assert capfd.readouterr().err == "another thread's words\n"


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="counts Linux's memory mappings")
@pytest.mark.cpu
def test_a_program_that_leaves_the_cache_gives_its_memory_back(monkeypatch):
    def mappings():
        with open("/proc/self/maps") as file:
            return sum(" r-xp 00000000 00:00 " in line for line in file)

    def fit(n):
        rx.fit(np.ones((n, 1)), np.ones(n))
        return mappings()

    monkeypatch.setattr(programs.program_cache(), "_programs", programs._Recent(1))
    before, one, *_, last = mappings(), *map(fit, range(301, 305))
    assert last - one < one - before


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="counts Linux's memory mappings")
@pytest.mark.cpu
def test_the_caches_of_all_settings_together_leave_mappings_to_spare(tmp_path):
    script = """
import jax, numpy as np, residax as rx
from residax.runtime import hardware

def fit(n):
    with jax.numpy_rank_promotion(["allow", "warn", "raise"][n % 3]):
        assert rx.fit(np.ones((n, 1)), np.full(n, 2.0)).coef.round(9) == 2
    return share()

share = hardware.share_of_mappings
one, two = fit(10), fit(11)
limit = (two + 2 * (two - one)) / 0.75
hardware.share_of_mappings = lambda: share() / limit
print(two > one, max(map(fit, range(12, 20))) < two + 4 * (two - one))
"""
    assert run(script, "off") == ["True True"]


@pytest.mark.cpu
def test_a_result_too_large_for_the_machine_is_refused(monkeypatch):
    fit = rx.fit(np.ones((20_000, 1)), np.arange(20_000.0))
    monkeypatch.setattr(hardware, "host_bytes", lambda: 2**30)
    with pytest.raises(MemoryError, match=r"3\.0 GiB"):
        rx.hat_matrix(fit)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_memory_that_the_system_denies_is_an_error_too():
    script = """
import resource, numpy as np, residax as rx
fit = rx.fit(np.ones((30_000, 1)), np.arange(30_000.0))
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**32,) * 2)
try:
    rx.hat_matrix(fit)
except (MemoryError, RuntimeError):
    print("raised")
"""
    assert run(script, "off", JAX_PLATFORMS="cpu") == ["raised"]


@pytest.mark.parametrize("late", ["pass", "import residax.reference"])
def test_an_upgrade_after_the_import_files_no_program_under_the_wrong_code(tmp_path, late):
    """Neither the old code's under the new files, nor, for a module that is loaded late, the new under the old."""
    package, cache = shutil.copytree(Path(rx.__file__).parent, tmp_path / "residax"), tmp_path / "cache"
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    start = "import numpy as np, residax as rx; "
    call = "rx.map_models(lambda x: x + {}, np.ones(2)); "
    upgrade = f"open({str(package / 'core/status.py')!r}, 'a').write('# new'); "

    def files(script):
        env = os.environ | {"RESIDAX_CACHE": str(cache), "PYTHONPATH": paths, "RESIDAX_KERNEL": "jax"}
        subprocess.run([sys.executable, "-S", "-c", start + script], env=env, check=True, timeout=300)
        return sum(path.stat().st_size > 64 for path in cache.iterdir())  # the rest note that a check has passed

    stored = files(f"{call.format(1)}{upgrade}{late}; {call.format(2)}")
    each = files(call.format(2)) - stored
    assert each > 0 and (each < stored <= 2 * each if late == "pass" else stored == each)  # two calls may share one


def test_the_kernel_knows_the_source_that_it_was_built_from():
    digest = ""
    for path in sorted(Path(__file__).parents[2].glob("src/cpu/*")):
        digest = hashlib.sha256((digest + path.read_text()).encode()).hexdigest()
    assert library.source() == digest or not (library.source() or os.environ.get("CI"))
