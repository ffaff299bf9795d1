"""A study's table is what a loop over its replicates gives, however it is run."""

import contextlib
import functools
import itertools
import pickle
import time
import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import compilations

import residax as rx
from residax.runtime import hardware
from residax.runtime.running import feeding, workers
from residax.studies.summaries import Tally

KEY = jax.random.key(3)
FIGURES = ["measure", "mean", "mcse", "sd", "n_valid"]


def run(trial, grid, count=40, **options):
    return rx.study(KEY, trial, grid, n_replicates=count, **options)


def draws(count=40, shape=()):
    return np.array(jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(KEY, i), shape))(np.arange(count)))


def shifted(key, shift):
    return {"value": shift + jax.random.normal(key)}


def one_sample(key, n, effect):
    fit = rx.fit(np.ones((n, 1)), effect + jax.random.normal(key, (n,)))
    return {"rejects": rx.coefficient_table(fit).pvalue[0] < 0.05, "error": fit.coef[0] - effect}


def test_the_table_is_that_of_a_loop_over_scipys_test():
    table = run(one_sample, {"n": [6, 9], "effect": [0, 0.7]}, 300)
    assert list(table) == ["n", "effect", *FIGURES]
    assert table["n"].tolist() == [6] * 4 + [9] * 4
    assert table["effect"].tolist() == [0, 0, 0.7, 0.7] * 2
    assert table["measure"].tolist() == ["rejects", "error"] * 4
    for row, (n, effect, measure) in enumerate(zip(table["n"], table["effect"], table["measure"], strict=True)):
        y = effect + draws(300, (n,))
        values = stats.ttest_1samp(y, 0, axis=1).pvalue < 0.05 if measure == "rejects" else y.mean(axis=1) - effect
        expected = [values.mean(), stats.sem(values.astype(float)), values.std(ddof=1), 300]
        assert_allclose([table[name][row] for name in FIGURES[1:]], expected, rtol=1e-10)


def test_each_replicate_has_its_row_and_each_measure_its_type():
    def trial(key, size):
        z = jax.random.normal(key, (size,))
        return {"z": z, "positive": z[0] > 0, "corner": jnp.full((1, 2), 2**60 + 1), "none": z[:0], "pair": [1.5, z[0]]}

    rows = run(trial, {"size": [1, 2]}, summary=False)
    assert " ".join(rows) == "size replicate z[0] positive corner[0,0] corner[0,1] pair[0] pair[1] z[1]"
    assert_array_equal(rows["replicate"], np.tile(np.arange(40), 2))
    assert_allclose(np.c_[rows["z[0]"], rows["z[1]"]][40:], draws(shape=(2,)))
    assert np.isnan(rows["z[1]"][:40]).all()
    assert rows["positive"].dtype == bool
    assert set(rows["corner[0,1]"].tolist()) == {2**60 + 1}


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_the_chunk_size_changes_no_digit(size):
    def trial(key, shift):  # a single sum, which rounds alike whatever the compiler makes of the chunk
        return {"value": shift + jax.random.uniform(key)}

    usual, other = (run(trial, {"shift": [0.1]}, 100, chunk_size=chunk) for chunk in (None, size))
    pd.testing.assert_frame_equal(pd.DataFrame(usual), pd.DataFrame(other), check_exact=True)


def test_a_tally_keeps_its_digits_however_the_values_arrive():
    rng = np.random.default_rng(0)
    values = np.c_[1e9 + rng.normal(size=70_000), np.full(70_000, 0.1), np.full(70_000, np.nan), rng.random(70_000)]
    values[rng.random(70_000) < 0.3, 0], values[1:, 3] = np.inf, np.nan
    summaries = []
    for cuts in ([], np.sort(rng.choice(np.arange(1, 70_000), 50, replace=False))):
        tally = Tally(list("abcd"), keep=False)
        for part in np.split(values, cuts):
            tally.add([part])
        summaries.append(tally.finish().figures)
    np.testing.assert_equal(*summaries)
    finite = values[np.isfinite(values[:, 0]), 0] - 1e9
    assert_allclose(summaries[0]["sd"], [finite.std(ddof=1), 0, np.nan, np.nan], rtol=1e-8)
    assert_array_equal(summaries[0]["mean"][1:], [0.1, np.nan, values[0, 3]])
    assert summaries[0]["n_valid"].tolist() == [len(finite), 70_000, 0, 1]


def test_memory_does_not_grow_with_the_replicates():
    def peak(count):
        tracemalloc.start()
        try:
            assert run(shifted, {"shift": [0.0]}, count, chunk_size=20_000)["n_valid"] == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(20_000)
    assert peak(4_000_000) < 8 * 4_000_000 / 4


@pytest.mark.cpu
@pytest.mark.parametrize("fails", [False, True])
def test_results_do_not_pile_up_behind_a_thread_that_stalls(monkeypatch, fails):
    read, numbers, begun = feeding.Reader.read, itertools.count(1), []

    def stall_the_tenth(*arguments):
        if next(numbers) == 10:
            time.sleep(0.5)
            begun.append(next(numbers))
            if fails:
                raise OSError("stalled")
        return read(*arguments)

    monkeypatch.setattr(hardware, "cpu_workers", lambda devices=1: 3)
    monkeypatch.setattr(feeding.Reader, "read", stall_the_tenth)
    with pytest.raises(OSError, match="stalled") if fails else contextlib.nullcontext():
        table = run(shifted, {"shift": [0.0]}, 2000, chunk_size=10, devices=jax.devices("cpu")[:1])
        assert_allclose(table["mean"], draws(2000).mean())
    assert begun[0] <= 20


def test_floats_share_a_program_unless_the_trial_needs_their_values():
    seen = []

    def trial(key, shift, share, law, flag):
        seen.append((shift, share, law, flag))
        return {"value": shift + law(key, (int(10 * share),)).size + flag}

    grid = {"shift": [0, 0.5, 1], "share": np.array([0.2, 0.3]), "law": [jax.random.normal], "flag": True}
    assert_allclose(run(trial, grid)["mean"], [3, 4, 3.5, 4.5, 4, 5])
    assert {(type(share), law, flag) for _, share, law, flag in seen[1:]} == {(float, jax.random.normal, True)}
    with compilations() as made:
        assert_allclose(run(trial, grid | {"shift": [7.0]})["mean"], [10, 11])
    assert not made


@pytest.mark.parametrize(
    ("measure", "levels", "expected"),
    [
        (lambda a: {"m": a if isinstance(a, float) else -1}, ["auto", 5.0], {"m": [-1, 5]}),
        (lambda a: {f"at {a}": a}, [0.1, 0.2], {"at 0.1": [0.1], "at 0.2": [0.2]}),
        (lambda a: {"m": jnp.ones(a).sum()}, [5, 1e2], {"m": [5, 100]}),
    ],
)
def test_a_trial_gives_what_it_would_with_the_level_itself(measure, levels, expected):
    table = run(lambda key, a, b: measure(a) | {"z": jnp.full((), b) + jax.random.normal(key)}, {"a": levels, "b": 1.0})
    for name, means in expected.items():
        assert table["mean"][table["measure"] == name].tolist() == means


def test_a_jitted_trial_takes_sizes_and_sees_the_present_settings():
    settings = {"shift": 0}
    trial = jax.jit(lambda key, n: {"m": settings["shift"] + jax.random.normal(key, (n,)).sum()})
    before = run(trial, {"n": [2]})["mean"]
    settings["shift"] = 1
    assert_allclose(run(trial, {"n": [2]})["mean"], before + 1)


@pytest.mark.cpu
def test_lapack_never_runs_beside_itself(monkeypatch):
    def trial(key, solve):
        z = jax.random.normal(key, (2, 2))
        return {"m": (jnp.linalg.solve if solve else jnp.dot)(z, z)}

    seen, real = [], workers.in_threads
    monkeypatch.setattr(hardware, "cpu_workers", lambda devices=1: 3)
    monkeypatch.setattr(workers, "in_threads", lambda *given: (seen.append(given[2]), real(*given)))
    run(trial, {"solve": [False, True]}, 1000, devices=jax.devices("cpu")[:1])
    assert seen[1:] == [3, 1]


def test_equal_values_of_different_types_are_different_conditions():
    def trial(key, value):
        return {"kind": [bool, int, str].index(type(value)) + 0 * jax.random.normal(key)}

    assert run(trial, {"value": [True, 1, "1"]})["mean"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_has_a_row_for_each_condition_and_its_library_comes_back(library):
    def trial(key, n, law):
        return {"size": np.empty(n).size, "draw": getattr(jax.random, law)(key)}

    grid = library({"n": [3, 2], "law": ["normal", "uniform"]})
    table = run(trial, grid)
    assert type(table) is type(grid)
    assert np.asarray(table["law"]).tolist() == ["normal", "normal", "uniform", "uniform"]
    assert_allclose(np.asarray(table["mean"])[:3], [3, draws().mean(), 2])
    assert len(run(trial, grid, summary=False)) == 80


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_a_frame_may_label_its_rows(library):
    table = run(shifted, library({"scenario": ["null", "large"], "shift": [0.0, 2.0]}))
    assert list(table["scenario"]) == ["null", "large"]
    assert_array_equal(table["mean"], run(shifted, {"shift": [0.0, 2.0]})["mean"])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"rho": [0.1, 0.2]}, "column of text"),
        ({"errors": ["t", "t"]}, "'error'"),
        ({"note": ["a", "b"], "shift": 0.0}, "differ"),
    ],
)
def test_a_forgotten_or_misspelt_condition_is_no_label(columns, message):
    with pytest.raises(TypeError, match=f"does not take.*{message}"):
        run(lambda key, shift, error="normal": shifted(key, shift), pd.DataFrame({"shift": [0.0, 1.0]} | columns))


def test_a_label_beside_a_default_text_gets_a_warning():
    with pytest.warns(UserWarning, match="'errors' only labels.*'law'"):
        run(
            lambda key, shift, law="normal": shifted(key, shift),
            pd.DataFrame({"errors": ["a", "t"], "shift": [0.0, 1.0]}),
        )


def test_levels_that_share_a_name_are_told_apart():
    laws = [
        lambda key: jax.random.normal(key),
        lambda key: jnp.log(jax.random.normal(key)),
        functools.partial(rx.random.t, df=3),
    ]
    with pytest.warns(UserWarning, match="at law=<lambda> 2, n=1"):
        table = run(lambda key, law, n: {"value": law(key)}, {"law": laws, "n": [1, 2]})
    assert [line[:10].strip() for line in str(table).splitlines()[1::2]] == ["<lambda> 1", "<lambda> 2", "t(df=3)"]
    assert table["law"][0] is laws[0]


def test_a_pandas_grid_keeps_its_categories_and_not_its_index():
    grid = pd.DataFrame({"shift": [1.0, 2.0], "law": pd.Categorical(["b", "a"], ["b", "a"])}, index=[7, 7])
    table = run(lambda key, shift, law: shifted(key, shift), grid)
    assert table["law"].dtype == grid["law"].dtype
    assert table.index.tolist() == [0, 1]


def test_a_dicts_table_prints_and_pickles():
    table = run(lambda key, n, law: {"n/8": n / 8 + 0 * jax.random.normal(key)}, {"n": [1, 100], "law": ["t"]})
    assert repr(pickle.loads(pickle.dumps(table))).splitlines() == [
        "  n  law  measure    mean  mcse  sd  n_valid",
        "  1  t    n/8       0.125     0   0       40",
        "100  t    n/8      12.500     0   0       40",
    ]
    assert "  1000.40" in str(run(lambda key, m: {"a": m + 1e-3 * jax.random.normal(key) ** 2}, {"m": [1000.4]}))
    lines = str(run(shifted, {"shift": [1e-9, 1e9]}, 500, summary=False)).splitlines()
    assert (len(lines), lines[-2].split()[:2], lines[-1]) == (13, ["1e+09", "499"], "(1,000 rows)")


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("options", "dtype"), [({}, "float64"), ({"dtype": "float32"}, "float32")])
def test_the_dtype_does_not_depend_on_the_callers_mode(x64, options, dtype):
    with jax.enable_x64(x64):
        assert run(shifted, {"shift": [0.1]}, summary=False, **options)["value"].dtype == dtype
        assert jax.enable_x64.value == x64


def test_failures_are_counted_for_each_measure_and_many_are_named():
    def trial(key, above):
        z = jax.random.normal(key)
        return {"sound": z, "fragile": jnp.where(z > above, jnp.inf, jnp.where(z < -above, jnp.nan, z))}

    z = draws(400)
    named = f"100% for 'fragile' at above=0; {np.mean(abs(z) > 1):.0%} for 'fragile' at above=1. A mean"
    with pytest.warns(UserWarning) as caught:
        table = run(trial, {"above": [2.5, 1, 0]}, 400)
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert named in str(caught[0].message) and "are infinite" in str(caught[1].message)
    assert table["n_valid"].tolist() == [400, np.sum(abs(z) < 2.5), 400, np.sum(abs(z) < 1), 400, 0]
    assert_allclose(table["mean"][[3, 5]], [z[abs(z) < 1].mean(), np.nan])


@pytest.mark.parametrize(
    ("measure", "hidden"),
    [
        (lambda x: x < 0.5, True),
        (lambda x: ((x > 0.1) & ~(x >= 0.5)).astype(float), True),
        (lambda x: jnp.array([x < 0.1, x < 0.5]), True),
        (lambda x: jnp.where(x < 0.5, 1, 0), True),
        (lambda x: 100 * (jnp.stack([x, 1]) < 0.5).mean(), True),
        (lambda x: (jnp.stack([x, 1]) < 0.5).any() & (x != 0), True),
        (lambda x: jnp.where(x < 0.5, x, 0), True),
        (lambda x: (jnp.stack([x, 1]) < 0.5)[0], True),
        (lambda x: (jnp.stack([1, x, 1]) < 0.5)[1:].sum(), True),
        (lambda x: (jnp.stack([1, x, 1]) < 0.5)[np.array([1, 2])], True),
        (lambda x: jnp.outer(jnp.stack([x, 1]) < 0.5, jnp.ones(3)).T[2, 0], True),
        (lambda x: jnp.zeros(2, bool).at[1].set(x < 0.5)[1], True),
        (lambda x: jnp.array([2.0, 3])[(x < 0.5).astype(int)], True),
        (lambda x: jnp.where(jnp.isinf(x), jnp.nan, x < 0.5), True),
        (lambda x: jax.lax.cond(x < 0.5, lambda: 1.0, lambda: 2.0), True),
        (lambda x: jax.jit(lambda v: (jnp.exp(v) < 2)[::-1])(jnp.stack([x, 1]))[1], True),
        (lambda x: jax.jit(lambda v: (jnp.exp(v) < 2)[::-1])(jnp.stack([x, 1]))[0], False),
        (lambda x: jnp.zeros(2, bool).at[1].set(x < 0.5)[0], False),
        (lambda x: (jnp.isfinite(v := jnp.stack([x, 1])) & (v < 0.5))[0], False),
        (lambda x: jnp.where(x < 0.5, 0, x), False),
        (lambda x: ((v := jnp.stack([x, 1])) < 0.5).sum() / jnp.isfinite(v).sum(), False),
        (lambda x: ((v := jnp.stack([x, 1])) < 0.5).sum() / (~jnp.isnan(v)).sum(), False),
        (lambda x: ((jnp.stack([x, 1]) < 0.5) * jnp.array([0.0, 1])).sum(), False),
        (lambda x: jnp.cumsum(jnp.stack([1, x, 1]) < 0.5)[0], False),
        (lambda x: jnp.cumsum(jnp.stack([1, x, 1]) < 0.5)[2], True),
        (lambda x: jnp.nanmedian(jnp.stack([x, 1])), False),
        (lambda x: ~jnp.isnan(x) & (x < 0.5), False),
        (lambda x: jnp.where(jnp.isnan(x), jnp.nan, x < 0.5), False),
        (lambda x: (jnp.stack([x, 1]) < 0.5)[1], False),
    ],
)
def test_a_comparison_cannot_hide_a_failure(measure, hidden):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(lambda key, shift: {"m": measure(jnp.sqrt(shift + jax.random.normal(key)))}, {"shift": [0.0, 9.0]})
    told = [str(warning.message) for warning in caught if "unseen" in str(warning.message)]
    assert len(told) == hidden
    assert all(f": {np.mean(draws() < 0):.0%} for 'm' at shift=0. To" in message for message in told)


def test_even_one_infinite_value_is_told():
    def trial(key, above):
        z = jax.random.normal(key)
        return {"z": z, "ratio": jnp.where(z < above, z, jnp.inf)}

    with pytest.warns(UserWarning, match="infinite.*% for 'ratio' at above"):
        table = run(trial, {"above": [np.sort(draws())[-2:].mean()]})
    assert np.diff(table["n_valid"]) == -1


def test_a_trial_that_draws_outside_jax_is_told_so():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="ignores its key"), pytest.warns(UserWarning, match="from NumPy"):
        assert run(lambda key, n: {"value": rng.normal(size=n).mean()}, {"n": [3]})["sd"] == 0


def test_one_bar_counts_the_whole_study(capsys):
    run(shifted, {"shift": [0.0, 1.0, 2.0]}, 100, progress=True)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert "300/300" in shown


def giving(result):
    """It goes wrong only under the last condition."""
    return lambda key, n: result(key) if n == 2 else {"value": jax.random.normal(key)}


@pytest.mark.parametrize(
    ("trial", "grid", "options", "error", "message"),
    [
        (shifted, {}, {}, ValueError, "names no condition"),
        (shifted, {"shift": []}, {}, ValueError, "'shift' has no values"),
        (shifted, pd.DataFrame({"shift": []}), {}, ValueError, "empty"),
        (shifted, [{"shift": 1}], {}, TypeError, "dict of lists"),
        (shifted, {"shift": {1, 2}}, {}, TypeError, "no order"),
        (shifted, {"shift": {"a": 1}}, {}, TypeError, "List its keys"),
        (giving(lambda key: {"a": jax.random.normal(key, (10**13,)).sum()}), {"n": [1, 2]}, {}, MemoryError, "n=2"),
        (shifted, {1: [1]}, {}, TypeError, "must be text"),
        (shifted, {"shfit": [1]}, {}, TypeError, r"'shfit', which `trial\(key, shift\)` does not take.*'shift'"),
        (shifted, {"key": [1], "shift": [1]}, {}, TypeError, "must take a key, and then"),
        (one_sample, {"n": [5]}, {}, TypeError, "missing.*'effect'"),
        (shifted, dict.fromkeys("abcdefg", range(100)), {}, MemoryError, "pass a frame"),
        (lambda key, sd: {}, {"sd": [1]}, {}, ValueError, "condition 'sd' has the name of another column"),
        (lambda key, replicate: {}, {"replicate": [1]}, {"summary": False}, ValueError, "'replicate'"),
        (lambda key, n: {"n": jax.random.normal(key)}, {"n": [1]}, {"summary": False}, ValueError, "measure 'n'"),
        (shifted, {"shift": np.arange(1e4)}, {"summary": False}, MemoryError, "summary=True"),
        (shifted, {"shift": [1]}, {"path": 3}, TypeError, "folder"),
        (shifted, {"shift": [1]}, {"path": __file__}, OSError, "folder"),
        (giving(jax.random.normal), {"n": [1, 2]}, {}, TypeError, r"(?s)return a dict.*an array of float64.*n=2"),
        (giving(lambda key: {}), {"n": [1, 2]}, {}, TypeError, "an empty one"),
        (giving(lambda key: {"a": "b"}), {"n": [1, 2]}, {}, TypeError, "'a' must be a real number"),
        (giving(lambda key: {"a": None}), {"n": [1, 2]}, {}, TypeError, "'a' must be a real number"),
        (giving(lambda key: {"a": key}), {"n": [1, 2]}, {}, TypeError, "'a' must be a real number"),
        (giving(lambda key: {"a": 1j}), {"n": [1, 2]}, {}, TypeError, "'a' must be a real number"),
        (giving(lambda key: {0: 1}), {"n": [1, 2]}, {}, TypeError, "must be text"),
        (giving(lambda k: {"a": [jax.random.normal(k)], "a[0]": 1}), {"n": [1, 2]}, {}, ValueError, r"'a\[0\]'"),
        (giving(lambda key: {"a": float(jax.random.normal(key))}), {"n": [1, 2]}, {}, TypeError, "cannot be traced"),
    ],
)
def test_mistakes_show_before_work_that_would_take_hours(trial, grid, options, error, message):
    with pytest.raises(error, match=message):
        run(trial, grid, 2**32 - 1, **options)


def test_a_study_is_not_for_a_transformation():
    with pytest.raises(TypeError, match="inside a JAX transformation"):
        jax.jit(functools.partial(run, shifted, {"shift": [0.0]}))()
