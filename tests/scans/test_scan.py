"""`scan` gives what a loop over explicit refits gives."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import assert_close

import residax as rx
from residax.scans import stacks

RNG, SAMPLES = np.random.default_rng(0), [f"s{i}" for i in range(24)]
DATA = pd.DataFrame({"x": RNG.normal(size=24), "site": list("abc") * 8, "w": RNG.uniform(1, 3, 24)}, SAMPLES)
DATA.loc["s3", "x"], DATA.loc["s9", "site"] = 5, None
G = pd.DataFrame(RNG.normal(size=(24, 3)), SAMPLES, ["real", "fragile", "gappy"])
G["real"] += 3 * DATA.x
G.loc["s3", "fragile"], G.loc["s4", "gappy"] = 12, np.nan


def assert_row(row, rows, pvalue):
    deleted = pd.Series({case: pvalue(rows.drop(case)) for case in rows.index})
    assert (row["nobs"], row["deleted_case"]) == (len(rows), deleted.idxmax())
    expected = [pvalue(rows), pvalue(rows, cov_type="HC3"), deleted.max()]
    assert_close(row[["pvalue", "robust_pvalue", "deleted_pvalue"]].to_numpy(float), np.array(expected), 1e-6)


@pytest.mark.parametrize(("term", "hypothesis"), [("x", "x = 0"), ("site", "site[T.b] = 0, site[T.c] = 0")])
def test_responses_in_another_order(term, hypothesis):
    table = rx.scan("~ x + site", DATA, responses=G[::-1], term=term, weights="w")

    def pvalue(rows, **errors):
        return float(smf.wls("v ~ x + site", rows, weights=rows.w).fit(**errors).f_test(hypothesis).pvalue)

    for name, row in table.iterrows():
        assert_row(row, DATA.assign(v=G[name]).dropna(), pvalue)
    assert_close(table["qvalue"].to_numpy(), stats.false_discovery_control(table["pvalue"]))
    assert table["coef"].isna().all() == (term == "site")


def test_candidates_in_a_poisson_model():
    data = DATA.assign(count=np.random.default_rng(1).poisson(4, 24))
    row = rx.scan("count ~ site + offset(log(w))", data, candidates=G[["gappy"]], family="poisson").iloc[0]
    rows = data.assign(v=G["gappy"]).dropna()
    X = np.c_[np.ones(22), rows.site == "b", rows.site == "c", rows.v]
    fits = [
        rx.reference.glm(
            X, rows["count"].to_numpy(), "poisson", offset=np.log(rows.w.to_numpy()), mask=np.arange(22) != i
        )
        for i in range(23)
    ]
    *deleted, whole = (rx.reference.coefficient_table(fit).pvalue[-1] for fit in fits)
    assert_close(np.array([row["pvalue"], row["deleted_pvalue"]], float), np.array([whole, max(deleted)]), 1e-7)
    assert row["deleted_case"] == rows.index[np.argmax(deleted)]


def test_a_bad_column_costs_the_others_nothing():
    bad = G.assign(constant=1.0, empty=np.nan, text="n/a", lone=(G.index == "s5") * 1.0)
    with pytest.warns(UserWarning, match="'text'"):
        table = rx.scan("x ~ site", DATA, candidates=bad)
    assert_close(table["qvalue"][:3].to_numpy(), stats.false_discovery_control(table["pvalue"].dropna())[:3])
    assert_close(table["pvalue"][:3].to_numpy(), rx.scan("x ~ site", DATA, candidates=G)["pvalue"].to_numpy())
    for name, flag in {"constant": "ALIASED", "empty": "TOO_FEW_CASES", "text": "INVALID_INPUT"}.items():
        assert table.loc[name, "status"] & rx.Status[flag] and np.isnan(table.loc[name, "pvalue"])
    assert (table.loc["lone", "deleted_pvalue"], table.loc["lone", "deleted_case"]) == (1, "s5")


def test_samples_in_only_one_table_are_counted():
    with pytest.warns(UserWarning, match="2 only in `data`, and 1 only in `candidates`"):
        table = rx.scan("x ~ site", DATA[1:], candidates=G[:-2])
    assert_close(table["coef"].to_numpy(), rx.scan("x ~ site", DATA[1:-2], candidates=G[1:-2])["coef"].to_numpy())
    with pytest.raises(ValueError, match=r"candidates\.T"):
        rx.scan("x ~ site", DATA, candidates=G.T)
    assert rx.scan("~ site * I(x^2)", DATA, responses=G, term="I(x**2):site")["coef"].isna().all()
    with pytest.raises(ValueError, match="'x' and 'site'"):
        rx.scan("~ x + site", DATA, responses=G)


def test_polars_goes_by_a_column_of_labels_a_slab_at_a_time(monkeypatch):
    monkeypatch.setattr(stacks, "_SLAB_ENTRIES", 50)
    data, wide = (pl.from_pandas(frame.reset_index()) for frame in (DATA, G[::-1]))
    table, expected = (
        rx.scan("x ~ site", data, candidates=wide, labels="index"),
        rx.scan("x ~ site", DATA, candidates=G),
    )
    assert table["name"].to_list() == list(G) and table["deleted_case"].to_list() == list(expected["deleted_case"])
    assert_close(table["pvalue"].to_numpy(), expected["pvalue"].to_numpy())


def test_the_plot_names_the_hit_that_rests_on_one_case():
    table = rx.scan("x ~ site", DATA, candidates=G)
    (ax,) = rx.plots.screen(table).axes
    expected = -np.log10(table.loc[["fragile"], ["pvalue", "deleted_pvalue"]].to_numpy())
    assert_close(np.asarray(ax.collections[1].get_offsets()), expected)
    assert "fragile" in [text.get_text() for text in ax.texts]
    plt.close("all")
