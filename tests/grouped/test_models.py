"""Each model of a long table is the model of its own rows."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_close

import residax as rx

FIELDS = ["coef", "stderr", "statistic", "pvalue", "lower", "upper"]


def table(sizes=(1, 3, 9, 20, 32, 40), seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x, z, e = rng.normal(size=(3, len(g)))
    data = pd.DataFrame({"g": g, "t": np.concatenate([*map(np.arange, sizes)]), "x": x, "z": z, "y": g * x + e})
    data = data.assign(w=rng.uniform(0.5, 2, len(g)), k=rng.poisson(np.exp(1 + x / 2)))
    return data.set_axis([f"r{i}" for i in range(len(g))]).sample(frac=1, random_state=seed)


def estimates(fits, **keys):
    found = fits.coefficients
    return found[np.all([found[name] == value for name, value in keys.items()], axis=0)][FIELDS].to_numpy()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z", {}),
        ("y ~ x + lag(z) + offset(w)", {"weights": "w", "covariance": "HC3"}),
        ("y ~ x + lag(z)", {"covariance": "HAC"}),
        ("y ~ x + diff(z)", {"covariance": "HAC", "time": "t"}),
        ("k ~ x + z + offset(log(w))", {"family": "poisson"}),
    ],
)
def test_each_group_has_the_tables_of_its_own_report(formula, options):
    data = table().drop("r80")
    data.loc[["r20", "r70"], "x"], data.loc["r90", "w"] = np.nan, 1 - ("weights" in options)
    fits = rx.fit_by(formula, data, "g", **options)
    assert len(fits) == 6 and fits.cases.index.equals(data.index) and fits.cases.columns[0] == "g"
    for g in (3, 4, 5):
        own, row = rx.diagnose(formula, data[data["g"] == g], **options), fits.summary.iloc[g]
        for report in (own, fits.report(g)):
            assert_close(estimates(fits, g=g), report.coefficients[FIELDS].to_numpy())
            assert_close(dict(fits.cases[data["g"] == g].drop(columns="g").items()), dict(report.cases.items()), 1e-7)
        wanted = rx.summarize(own.fit)
        assert list(row.index) == ["g", *wanted] and row["max_cooks_case"] == own.cases["cooks_distance"].idxmax()
        assert_close(
            {name: np.float64(row[name]) for name in wanted.keys() - {"max_cooks_case"}}
            | {"max_cooks_case": wanted["max_cooks_case"]},
            wanted,
            1e-7,
        )


def test_a_broken_group_costs_the_others_nothing():
    data = table((12,) * 6)
    sound = rx.fit_by("y ~ x + z", data, "g", weights="w")
    data.loc["r12", "x"], data.loc["r36", "w"], data.loc[data["g"] == 5, "y"] = np.inf, -1, np.nan
    fits, Status = rx.fit_by("y ~ x + z", data, "g", weights="w"), rx.Status
    missing = Status.MISSING_ROWS | Status.TOO_FEW_CASES
    assert list(fits.summary["status"]) == [0, Status.INVALID_INPUT, 0, Status.INVALID_INPUT, 0, missing]
    assert list(fits.summary["max_cooks_case"].isna()) == [False, True] * 3
    for g in (0, 2, 4):
        np.testing.assert_array_equal(estimates(fits, g=g), estimates(sound, g=g))
        assert np.isnan(estimates(fits, g=g + 1)).all()
    with pytest.raises(ValueError, match="row r12"):
        fits.report(1)


def test_a_contrast_with_a_level_that_a_group_lacks_is_blank():
    data = table((30, 30, 30))
    data["f"] = np.where(data["g"] == 0, data["t"] % 3, data["t"] % 2 + (data["g"] == 1))
    fits = rx.fit_by("y ~ C(f) + x", data, "g")
    assert "lack '0', the first level of C(f)" in fits.report(1).findings[-1].message
    found = fits.coefficients["coef"].to_numpy().reshape(3, 4)
    assert np.isnan(found).tolist() == [[False] * 4, [True, True, True, False], [False, False, True, False]]


def test_a_column_that_is_aliased_everywhere_blanks_no_other():
    data = table((30, 30))
    plain, twice = (rx.fit_by(formula, data, "g") for formula in ("y ~ x", "y ~ x + I(2 * x)"))
    assert_close(estimates(twice, g=1), np.vstack([estimates(plain, g=1), np.full(6, np.nan)]))
    assert list(twice.summary["status"]) == [rx.Status.ALIASED] * 2


KEYS = {
    "text": ["a", "b", "c"],
    "floats": [-0.5, 0.25, 7.0],
    "long integers": [2**60, 2**60 + 1, 2**60 + 2],
    "dates": list(pd.date_range("2020", periods=3)),
    "zoned": list(pd.date_range("2020", periods=3, tz="Asia/Tokyo")),
    "days": list(pd.date_range("2020", periods=3).date),
}


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "dict"])
@pytest.mark.parametrize("kind", KEYS)
def test_keys_of_any_type_keep_their_type_and_order(library, kind):
    data, keys = table((10, 12, 14, 2)), [*KEYS[kind], None]
    columns = {"g": [keys[g] for g in data["g"]], "x": data["x"].tolist(), "y": data["y"].tolist()}
    given = {
        "pandas": lambda: pd.DataFrame(columns | {"g": pd.array(columns["g"])}),
        "polars": lambda: pytest.importorskip("polars").DataFrame(columns),
        "pyarrow": lambda: pytest.importorskip("pyarrow").table(columns),
        "dict": lambda: columns,
    }[library]()
    fresh = rx.fit_by("y ~ x", given, "g")
    for fits in (fresh, pickle.loads(pickle.dumps(fresh))):
        summary = fits.summary
        assert type(summary) is type(fits.coefficients) is type(fits.cases) is type(given)
        assert list(summary["g"].to_pylist() if library == "pyarrow" else summary["g"]) == keys[:3]
        assert np.asarray(summary["nobs"]).tolist() == [10, 12, 14] and fits.report(keys[1]).fit.nobs == 12
        np.testing.assert_array_equal(np.isnan(np.asarray(fits.cases["fitted"])), data["g"] == 3)
        assert "2 rows with a missing key" in repr(fits)


def test_categories_keep_their_order_and_an_index_may_hold_the_keys():
    data = table((10, 12, 14))
    data["g"] = pd.Categorical(np.array(["low", "high", "mid"])[data["g"]], ["low", "mid", "high", "unused"])
    fits = rx.fit_by("y ~ .", data.assign(odd=data["t"] % 2 == 1).set_index("g")[["y", "x", "odd"]], ["g", "odd"])
    assert list(fits.summary["g"]) == ["low", "low", "mid", "mid", "high", "high"]
    assert fits.summary["g"].dtype == data["g"].dtype and set(fits.coefficients["column"]) == {"Intercept", "x"}
    assert fits.report(("mid", True)).fit.nobs == 7


def test_map_sees_a_groups_own_rows_in_order_of_time():
    data = table()
    found = rx.fit_by("y ~ x + z", data, "g", time="t").map(
        lambda fit: {"last": fit.y[fit.nobs - 1], "sum": jnp.nansum(fit.y)}
    )
    rows = data.sort_values("t").groupby("g")["y"]
    assert_close(found, {"last": rows.last().to_numpy(), "sum": rows.sum().to_numpy()})


def test_a_row_with_no_time_is_in_its_group_but_in_no_window():
    data = table((20, 20)).astype({"t": float})
    data.loc["r5", "t"] = np.nan
    assert list(rx.fit_by("y ~ x + z", data, "g", time="t").summary["nobs"]) == [20, 20]
    assert list(rx.fit_rolling("y ~ x + z", data, 20, time="t", by="g").summary["g"]) == [1]


@pytest.mark.parametrize("covariance", [None, "HAC"])
def test_each_window_has_the_table_of_its_own_report(covariance):
    data = table((5, 50, 41)).drop("r30")
    fits = rx.fit_rolling("y ~ x + lag(z)", data, 20, time="t", by="g", step=7, covariance=covariance)
    assert fits.summary[["g", "t"]].to_numpy().tolist() == [
        [1, 19],
        [1, 27],
        [1, 34],
        [1, 41],
        [1, 48],
        [2, 19],
        [2, 26],
        [2, 33],
        [2, 40],
    ]
    before = data[["g", "t", "z"]].assign(t=data["t"] + 1)
    own = data.merge(before, "left", ["g", "t"], suffixes=("", "1")).query("g == 1 and 14 <= t <= 34")
    report = fits.report((1, 34))
    for one in (
        rx.diagnose("y ~ x + z1", own, time="t", covariance=covariance),
        report,
        report.refit("y ~ x + lag(z)"),
    ):
        assert_close(estimates(fits, g=1, t=34), one.coefficients[FIELDS].to_numpy())
    assert (
        len(report.cases)
        == pickle.loads(pickle.dumps(report)).refit("y ~ lag(z)").refit("y ~ lag(z)").fit.nobs + 1
        == 20
    )
    assert "1 group of fewer rows" in repr(fits) and not hasattr(fits, "cases")


def test_with_no_time_a_window_has_its_last_rows_label():
    data = table((30,))
    summary = rx.fit_rolling("y ~ x + z", data, 20, step=10).summary
    assert list(summary["case"]) == list(data.index[[19, 29]])
    named = rx.fit_rolling("y ~ x + z", data.reset_index(names="id"), 20, step=10, labels="id").summary
    pd.testing.assert_frame_equal(named.rename(columns={"id": "case"}), summary, check_dtype=False)


def test_a_gross_value_leaves_no_trace_in_later_windows():
    data = table((60,)).sort_values("t")
    sound = rx.fit_rolling("y ~ x + z", data, 20).coefficients
    data.loc["r5", ["x", "y"]] = 1e12, 1e15
    pd.testing.assert_frame_equal(rx.fit_rolling("y ~ x + z", data, 20).coefficients[18:], sound[18:], check_exact=True)


def test_the_engines_options_change_no_result():
    data = table()
    wanted = rx.fit_by("y ~ x + z", data, "g").coefficients
    pd.testing.assert_frame_equal(rx.fit_by("y ~ x + z", data, "g", chunk_size=2).coefficients, wanted)
    single = rx.fit_by("y ~ x + z", data, "g", dtype="float32").coefficients
    assert single["coef"].dtype == np.float32
    assert_close(single["coef"].to_numpy(), wanted["coef"].to_numpy(), 1e-3)


def test_later_changes_to_the_data_change_no_result():
    data = {name: np.array(column) for name, column in table().items()}
    fits, wanted = rx.fit_by("y ~ x + z", data, "g"), rx.fit_by("y ~ x + z", data, "g").coefficients
    data["g"][:], data["y"][:] = 0, 0
    np.testing.assert_equal(fits.coefficients, wanted)


def test_the_overview_names_the_models_that_need_a_look():
    data = table((2, *[30] * 40))
    assert "No model stands out" in repr(rx.fit_by("y ~ x + z", data[data["g"] < 4], "g"))
    data.loc[(data["g"] == 17) & (data["t"] == 3), "y"] += 25
    data["y"] += 4 * (data["g"] == 9) * data["x"] ** 2
    text = repr(rx.fit_by("y ~ x + z", data, "g"))
    assert "41 models" in text and "1 with too few cases to be checked: g 0" in text and len(text.splitlines()) < 15
    assert "An outlier, in 1: g 17" in text and "Curvature, in 1: g 9" in text


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda d: rx.fit_by("y ~ x", d, "gg"), ValueError, "no column 'gg'. Did you mean 'g'"),
        (lambda d: rx.fit_by("y ~ xx", d, "g"), ValueError, "no column 'xx'"),
        (lambda d: rx.fit_by("y ~ x", d, []), ValueError, "list of different columns"),
        (lambda d: rx.fit_by("y ~ x", d, None), TypeError, "`by` must name"),
        (lambda d: rx.fit_by("y ~ x", d, np.ones(3)), ValueError, "a value for each of the 105 rows"),
        (lambda d: rx.fit_by("y ~ x", d.assign(g=np.nan), "g"), ValueError, "has a value in g"),
        (lambda d: rx.fit_by("y ~ x", d[:0], "g"), ValueError, "None of the 0 rows"),
        (lambda d: rx.fit_by("y ~ x", d.assign(rank=1), "rank"), ValueError, "'rank' is also the name"),
        (lambda d: rx.fit_by("y ~ x", d.assign(column=1), "column"), ValueError, "'column' is also the name"),
        (lambda d: rx.fit_by("y ~ x | t", d, "g"), ValueError, r"cannot absorb effects with '\|'"),
        (lambda d: rx.fit_by("y ~ x", d, "g", covariance="CR1"), ValueError, "needs clusters"),
        (lambda d: rx.fit_by("y ~ x", d, "g", family="logit"), ValueError, "family"),
        (lambda d: rx.fit_by("y ~ x", d, "g").report(9), ValueError, "No model has the key 9"),
        (lambda d: rx.fit_by("y ~ x", d, ["g", "t"]).report(1), ValueError, "a value for g and t"),
        (lambda d: rx.fit_by("y ~ x", d, "g").map(rx.leverage), ValueError, "same few numbers"),
        (lambda d: rx.fit_rolling("y ~ x", d, 41, by="g"), ValueError, "longest series has only 40"),
        (lambda d: rx.fit_rolling("y ~ x", d, 0), ValueError, "`window` must be at least 1"),
        (lambda d: rx.fit_rolling("y ~ x", d, "30D"), TypeError, "`window` must be a Python integer"),
        (lambda d: rx.fit_rolling("y ~ x", d, 5, time="t"), ValueError, r"Rows r\d+ and r\d+ both have t 0.*`by`"),
        (lambda d: rx.fit_rolling("y ~ x", d, 5, time="g", by="g"), ValueError, "tells the groups apart"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call(table())


def test_results_that_cannot_fit_in_memory_are_refused_at_once(monkeypatch):
    data = {"y": np.zeros(500_000), "x": np.arange(500_000) % 3.0}
    monkeypatch.setattr("residax.runtime.hardware.host_bytes", lambda: 2**28)
    with pytest.raises(MemoryError, match="larger `step`"):
        rx.fit_rolling("y ~ x + I(x**2) + I(x**3)", data, 10)
    with pytest.raises(MemoryError, match="Return less"):
        rx.fit_rolling("y ~ x", data, 1000).map(rx.leverage)


def test_groups_may_be_observed_at_different_frequencies():
    data = table((30, 30))
    data["t"] *= 1 + 2 * data["g"]
    assert list(rx.fit_by("y ~ x + lag(z)", data, "g", time="t").summary["nobs"]) == [29, 29]


def test_the_overview_says_what_it_could_not_check():
    text = repr(rx.fit_by("y ~ x + z", table((6, 6)), "g"))
    assert "Too small to be checked here: 2 models" in text and "stands out" not in text


def test_keys_may_be_a_list_or_of_single_precision():
    data = table((9, 9))
    assert len(rx.fit_by("y ~ x + z", data, list(data["g"]))) == 2
    assert rx.fit_by("y ~ x + z", data.assign(g=np.float32(0.2) * data["g"].astype("float32")), "g").report(0.2)
