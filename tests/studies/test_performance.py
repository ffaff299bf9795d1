"""`performance` against the definitions of its measures, and the jackknife for their errors."""

import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import stats

import residax as rx
from residax.runtime import hardware
from residax.runtime.running.streams import Stream
from residax.studies import moments

KEY, R = jax.random.key(0), 1500
pytestmark = pytest.mark.filterwarnings("ignore:(Methods are compared|Many replicates failed)")


def run(trial, grid=None, count=R, **options):
    return pd.DataFrame(rx.performance(KEY, trial, grid or {"shift": [0.5]}, n_replicates=count, **options))


def table(trial, **options):
    return run(trial, **options).set_index(["method", "measure"]).drop(columns="shift")


def giving(**fields):
    """A trial of one method, whose fields may be functions of a standard normal draw."""

    def trial(key, shift):
        z = jax.random.normal(key)
        return {"only": {name: value(z) if callable(value) else value + 0 * z for name, value in fields.items()}}

    return trial


def skewed(key, shift):
    y = shift + rx.random.gamma(key, 2.0, (9,)) - 2
    mean = {"estimate": y.mean(), "truth": shift, "stderr": y.std(ddof=1) / 3, "df": 4 + y[0] ** 2}
    picky = {"estimate": jnp.where(y[0] > -0.5, jnp.median(y), jnp.nan), "truth": shift, "stderr": abs(y[1])}
    return {"mean": mean, "a.b": picky | {"lower": y.min(), "upper": y[2], "pvalue": jnp.exp(-(y[3] ** 2))}}


def by_definition(own, reference, level):
    errors, half = own["estimate"] - own["truth"], stats.t.ppf((1 + level) / 2, own.get("df", np.inf)) * own["stderr"]
    lower, upper = own.get("lower", own["estimate"] - half), own.get("upper", own["estimate"] + half)
    rejects = own["pvalue"] <= 1 - level if "pvalue" in own else abs(own["estimate"]) > half
    sd, claimed = errors.std(ddof=1), np.sqrt(np.mean(own["stderr"] ** 2))
    spread = [sd, np.sqrt(np.mean(errors**2)), reference.var() / errors.var(), claimed, claimed / sd]
    covers = (lower <= own["truth"]) & (own["truth"] <= upper)
    return np.array([errors.mean(), *spread, covers.mean(), np.mean(upper - lower), rejects.mean()])


@pytest.mark.parametrize("common", [False, True])
def test_the_measures_are_their_definitions_and_their_errors_the_jackknifes(common, monkeypatch):
    monkeypatch.setattr(moments, "_BLOCK_ENTRIES", 1000)
    raw = jax.device_get(jax.jit(jax.vmap(lambda i: skewed(jax.random.fold_in(KEY, i), 0.5)))(jnp.arange(R)))
    found = table(skewed, level=0.8, reference="mean", common=common)
    for method, fields in raw.items():
        rows = np.flatnonzero(np.isfinite(raw["a.b" if common else method]["estimate"]))

        def measures(rows, fields=fields):
            return by_definition({k: v[rows] for k, v in fields.items()}, raw["mean"]["estimate"][rows], 0.8)

        assert_allclose(found["value"][method], measures(rows), rtol=1e-10)
        assert set(found["n_valid"][method]) == {len(rows)}
        if not common:
            deleted = np.array([measures(np.delete(rows, i)) for i in range(len(rows))])
            assert_allclose(found["mcse"][method], deleted.std(axis=0) * len(rows) ** 0.5, rtol=0.03, atol=1e-12)


def test_the_table_does_not_depend_on_the_chunks_and_stored_work_serves_any_rules(tmp_path, monkeypatch):
    rules = {"level": 0.5, "common": True, "reference": "a.b"}
    expected = run(skewed, **rules)
    pd.testing.assert_frame_equal(run(skewed, chunk_size=7, **rules), expected, rtol=1e-12)
    run(skewed, path=tmp_path)
    monkeypatch.setattr(Stream, "run", None)
    pd.testing.assert_frame_equal(run(skewed, path=tmp_path, **rules), expected, check_exact=True)


def test_each_entry_of_a_vector_is_a_method_of_its_own():
    def trial(key, shift):
        z = jax.random.normal(key, (2,))
        both = {"estimate": jnp.where(z > jnp.array([-1, -9]), z, jnp.nan), "truth": jnp.array([0, 1]), "stderr": 1}
        parts = {str(k): {"estimate": both["estimate"][k], "truth": k, "stderr": 1} for k in range(2)}
        return {"both": both, "whole": both | {"estimate": z}} | (parts if shift else {})

    found = table(trial)
    for k in range(2):
        assert_allclose(found.loc["both"].iloc[k::2], found.loc[str(k)], rtol=1e-12)
    assert found.loc["both"].index[:3].tolist() == ["bias[0]", "bias[1]", "empirical_se[0]"]
    valid = found["n_valid"]["both", "bias[0]"]
    assert table(trial, common=True)["n_valid"]["1", "bias"] == valid < R
    paired = table(trial, grid={"shift": [0]}, common=True, reference="whole")
    assert paired["n_valid"]["whole"][:2].tolist() == [valid, R]
    assert_allclose(paired["value"]["both"][["efficiency[0]", "efficiency[1]"]], 1)


def test_a_large_bias_costs_the_spread_no_digits_and_the_truth_may_vary():
    plain = table(giving(estimate=lambda z: z, truth=0))
    far = table(giving(estimate=lambda z: 1e9 + z + z**2, truth=lambda z: z**2))
    assert_allclose(far.loc["only", "empirical_se"], plain.loc["only", "empirical_se"], rtol=1e-6)


def test_an_infinite_interval_covers_and_a_sure_rate_has_an_error():
    with warnings.catch_warnings(action="error"):
        wide = table(giving(estimate=lambda z: z, truth=0, stderr=lambda z: jnp.where(z > 1, jnp.inf, 99))).loc["only"]
        sided = table(giving(lower=-np.inf, upper=lambda z: z, truth=0)).loc["only"]
    assert set(wide["n_valid"]) == set(sided["n_valid"]) == {R}
    assert wide["value"][["coverage", "rejection", "width", "model_se"]].tolist() == [1, 0, np.inf, np.inf]
    assert_allclose(wide["mcse"][["coverage", "rejection"]], 1 / R, rtol=1e-3)
    assert np.isnan(wide["mcse"]["width"]) and np.isfinite(wide["mcse"][["bias", "empirical_se", "rmse"]]).all()
    assert sided.index.tolist() == ["coverage", "width"] and abs(sided["value"]["coverage"] - 0.5) < 0.05


def test_too_few_replicates_give_nan_and_a_constant_has_no_error():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        none = table(giving(estimate=np.nan, truth=0, stderr=1), reference="only")
        one = table(giving(estimate=lambda z: z, truth=0, stderr=1), count=1).loc["only"]
        constant = table(giving(estimate=0.1, truth=0, stderr=0.3)).loc["only"]
    assert none[["value", "mcse"]].isna().all(axis=None) and not none["n_valid"].any()
    assert one["mcse"].isna().all() and one["value"]["rmse"] == abs(one["value"]["bias"])
    assert constant["value"][:4].tolist() == [0.1, 0, 0.1, 0.3] and not constant["mcse"][:4].any()


@pytest.mark.parametrize(("level", "dtype"), [(0.9, "float64"), (0.95, "float32")])
def test_a_pvalue_at_the_level_rejects(level, dtype):
    alpha = round(1 - level, 2)
    for pvalue, rate in (alpha, 1), (1.001 * alpha, 0):
        assert run(giving(pvalue=pvalue), count=4, level=level, dtype=dtype)["value"].tolist() == [rate]


def test_a_warning_says_when_methods_rest_on_different_replicates():
    def trial(key, shift):
        z = jax.random.normal(key)
        return {name: {"pvalue": jnp.where(z > limit, jnp.nan, 0.5)} for name, limit in (("a", 2.5), ("b", shift))}

    with pytest.warns(UserWarning, match=r"different replicates.*: 0\.\d+% for 'a' at shift=9\. .*common=True"):
        run(trial, {"shift": [2.5, 9.0]})
    with warnings.catch_warnings(action="error"):
        run(trial, {"shift": [2.5, 9.0]}, common=True)
    with pytest.warns(UserWarning, match=r"Many replicates failed: \d+% for 'b'"):
        run(trial, {"shift": [0.0]}, common=True)


@pytest.mark.parametrize(
    "bad", [{"estimate": np.inf}, {"stderr": -1}, {"df": 0}, {"lower": 3}, {"upper": -np.inf}, {"pvalue": 1.5}], ids=str
)
def test_an_impossible_number_is_a_failure(bad):
    good = {"estimate": 1, "truth": 0, "stderr": 1, "df": 5, "lower": 0, "upper": 2, "pvalue": 0.5}
    fields = good | {name: lambda z, name=name: jnp.where(z > 0, bad[name], good[name]) for name in bad}
    with pytest.warns(UserWarning, match="impossible number"):
        found = run(giving(**fields), count=100)
    assert 30 < found["n_valid"][0] < 70 and found["n_valid"].nunique() == 1


def test_a_spread_that_rests_on_a_few_replicates_gets_a_warning():
    with pytest.warns(UserWarning, match="few wild estimates.*'only' at shift=0.5"):
        run(giving(estimate=lambda z: z**-3, truth=0))


def test_a_comparison_with_nan_inside_a_field_is_noticed():
    with pytest.warns(UserWarning, match="failed unseen.*'only.pvalue'"):
        run(giving(pvalue=lambda z: jnp.mean(jnp.arange(9.0) > jnp.log(z))), count=20)


def test_memory_does_not_grow_with_the_replicates(monkeypatch):
    monkeypatch.setattr(hardware, "cpu_workers", lambda devices=1: 3)  # each holds a few chunks

    def peak(count):
        tracemalloc.start()
        try:
            run(giving(estimate=lambda z: z, truth=0, stderr=1), count=count, chunk_size=5000)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(50_000)
    assert peak(1_000_000) < peak(50_000) + 2_000_000


def test_the_table_is_in_the_grids_library():
    trial, grid = giving(pvalue=lambda z: abs(z) / 9), {"case": ["a", "b"], "shift": [0.0, 1.0]}
    found = rx.performance(KEY, trial, pl.DataFrame(grid), n_replicates=R)
    assert found.columns == ["case", "shift", "method", "measure", "value", "mcse", "n_valid"]
    plain = rx.performance(KEY, trial, {"shift": grid["shift"]}, n_replicates=R)
    assert_equal(found["value"].to_numpy(), plain["value"])
    assert str(plain).splitlines()[1].split()[:3] == ["0", "only", "rejection"]


def returning(result):
    def trial(key, shift):
        heads = jax.random.bernoulli(key)
        return jax.tree.map(lambda value: jnp.where(heads, value, value), result)

    return trial


ESTIMATE = {"estimate": 1.0, "truth": 0.0}


@pytest.mark.parametrize(
    ("result", "options", "error", "message"),
    [
        ({"a": ESTIMATE | {"std_err": 1}}, {}, ValueError, "unknown field 'std_err'. Did you mean 'stderr'"),
        ({"a": {"estimate": 1}}, {}, ValueError, "'a' gives 'estimate', so it must also give 'truth'"),
        ({"a": {"lower": 1, "upper": 2}}, {}, ValueError, "also give 'truth'"),
        ({"a": {"lower": 1, "truth": 2}}, {}, ValueError, "one-sided"),
        ({"a": ESTIMATE | {"df": 3}}, {}, ValueError, "also give 'stderr'"),
        ({"a": {"truth": 1}}, {}, ValueError, "must give an 'estimate'"),
        ({"a": {"pvalue": True}}, {}, TypeError, "number itself"),
        ({"a": ESTIMATE | {"stderr": np.ones(2)}}, {}, ValueError, r"'stderr' in \(2,\)"),
        (ESTIMATE, {}, TypeError, "each method a name and a dict"),
        ({}, {}, TypeError, "an empty one"),
        ({"OLS": ESTIMATE}, {"reference": "ols"}, ValueError, "Did you mean 'OLS'"),
        ({"a": {"pvalue": 1.0}}, {"reference": "a"}, ValueError, "no 'estimate'"),
        ({"a": ESTIMATE, "b": ESTIMATE | {"estimate": np.ones(2)}}, {"reference": "a"}, ValueError, "entry by entry"),
        ({"a": ESTIMATE}, {"reference": 0}, TypeError, "name of a method"),
        ({"a": ESTIMATE}, {"level": 95}, ValueError, "between 0 and 1"),
        ({"a": ESTIMATE}, {"level": [0.9, 0.95]}, (TypeError, ValueError), "`level`"),
        ({"a": ESTIMATE}, {"level": 0.05}, ValueError, "pass 0.95"),
        ({"a": ESTIMATE}, {"common": "yes"}, ValueError, "`common`"),
        ({"a": ESTIMATE}, {"grid": {"method": ["a"]}}, (TypeError, ValueError), "'method'"),
    ],
)
def test_mistakes_show_before_any_work(result, options, error, message, monkeypatch):
    monkeypatch.setattr(Stream, "run", None)
    with pytest.raises(error, match=message):
        run(returning(result), **options)
