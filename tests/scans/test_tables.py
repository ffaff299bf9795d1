"""All pairs, bad samples, and tables that lie on disk."""

import anndata
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import zarr
from scipy import sparse, stats
from support import assert_close

import residax as rx
from residax.scans import pairs, stacks

RNG, N = np.random.default_rng(0), 40
DATA = pd.DataFrame({"age": RNG.normal(size=N), "w": RNG.uniform(1, 3, N)}, [f"s{i}" for i in range(N)])
DATA.loc["s2", "age"], DATA.loc["s3", "age"] = np.nan, 9
Z = pd.DataFrame(RNG.binomial(2, 0.3, (N, 60)) * 1.0, DATA.index).add_prefix("snp").assign(snp1=1.0)
Y = (
    pd.DataFrame(RNG.standard_t(3, (N, 8)) + 2 * Z.to_numpy()[:, :8], DATA.index)
    .add_prefix("gene")
    .assign(gene7=np.nan)
)


@pytest.mark.parametrize("shares", [(0, 0), (0.05, 0.04), (0.35, 0.2)])
def test_no_pair_is_lost(shares, monkeypatch):
    monkeypatch.setattr(pairs, "_MOST_RESPONSES", 4)
    monkeypatch.setattr(pairs, "_MOST_PAIRS", 4 * 30)
    rng = np.random.default_rng(1)
    ys, zs = (
        table.mask(rng.random(table.shape) < share) for table, share in zip((Y.fillna(0), Z), shares, strict=True)
    )
    every = pd.concat(
        {name: rx.scan("y ~ age", DATA.assign(y=ys[name]), candidates=zs, weights="w") for name in ys.columns[:7]}
    )
    level = np.sort(every["pvalue"])[25] * (1 + 1e-9)  # the last one only just passes
    found = rx.scan_pairs("~ age", DATA, responses=ys[::-1], candidates=zs, weights="w", max_pvalue=level)
    expected, found = every[every["pvalue"] <= level], found.set_index(["response", "candidate"])
    assert found.index.tolist() == expected.index.tolist() and list(found) == list(expected)
    assert found["deleted_case"].tolist() == expected["deleted_case"].tolist()
    assert_close(*(table.drop(columns=["qvalue", "deleted_case"]).to_numpy(float) for table in (found, expected)))
    censored = every["pvalue"].dropna().where(every["pvalue"] <= level, 1)
    assert_close(found["qvalue"].to_numpy(), stats.false_discovery_control(censored)[censored < 1])


def test_few_other_pairs_get_an_exact_fit(monkeypatch):
    fitted, exact = [], pairs.Search.exact
    monkeypatch.setattr(pairs.Search, "exact", lambda *given: fitted.append(len(given[-1].responses)) or exact(*given))
    gappy = Z.mask(np.random.default_rng(1).random(Z.shape) < 0.04)
    found = rx.scan_pairs(
        "~ age", pl.from_pandas(DATA), responses=Y[Y.columns[:4]], candidates=gappy.iloc[:, :30], max_pvalue=0.05
    )
    assert 3 <= len(found) <= sum(fitted) <= len(found) + 8
    assert "gene3, snp3" in [text.get_text() for text in rx.plots.screen(found).axes[0].texts]
    plt.close("all")
    assert rx.scan_pairs(
        "~ age", DATA, responses=Y[Y.columns[:4]], candidates=Z.iloc[:, :30], max_pvalue=1e-300
    ).shape == (0, 13)


def test_too_many_pairs_are_refused_at_once():
    wide = np.broadcast_to(0.0, (N, 10**6))
    with pytest.raises(MemoryError, match="Lower `max_pvalue`"):
        rx.scan_pairs("~ age", DATA, responses=wide, candidates=wide, max_pvalue=0.05)


def test_the_bad_sample_is_flagged():
    values = np.random.default_rng(0).normal(size=(N, 600)) * np.where(np.arange(N) == 7, 1.6, 1)[:, None]
    values[0, :100], values[:, 0] = np.nan, 1
    table = rx.scan_cases("~ age", DATA, responses=pd.DataFrame(values, DATA.index)[::-1])
    fits = rx.fit(rx.add_intercept(DATA["age"].to_numpy()), values.T)
    rows, r = DATA["age"].notna().to_numpy(), rx.standardized_residuals(fits)
    assert table.index[table["flagged"]].tolist() == ["s7"] and table.loc["s2"].isna().sum() == 3
    assert_close(table["spread"].to_numpy()[rows], np.nanmean(r[:, rows] ** 2, axis=0) ** 0.5)
    shares = np.sum(rx.outlier_test(fits).pvalue < 0.01, axis=0)[rows] / np.isfinite(r).sum(axis=0)[rows]
    assert_close(table["outlier_share"].to_numpy()[rows], shares)
    assert_close(table["leverage"].to_numpy(), rx.leverage(fits)[-1])
    assert [text.get_text() for text in rx.plots.screen(table).axes[0].texts] == ["s7"]
    plt.close("all")


def test_a_bad_sample_is_not_blamed_on_those_beside_it():
    values = np.random.default_rng(0).normal(size=(6, 600)) * np.array([[1, 1, 1, 1, 1, 10]]).T
    assert np.flatnonzero(rx.scan_cases("~ t", {"t": [0, 0, 0, 1, 1, 1]}, responses=values)["flagged"]).tolist() == [5]


def test_two_tables_in_different_orders_need_labels_in_the_data():
    with pytest.raises(ValueError, match="no labels to match them by"):
        rx.scan_pairs("~ age", DATA.reset_index(drop=True), responses=Y, candidates=Z[::-1])


def test_tables_on_disk_are_read_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(stacks, "_SLAB_ENTRIES", N * 30)
    values, data, widths = Z.to_numpy(np.float32), DATA.assign(y=Y["gene0"]), []
    read = stacks.Stack._slab
    monkeypatch.setattr(stacks.Stack, "_slab", lambda self, a, b: widths.append(b - a) or read(self, a, b))
    annotated = anndata.AnnData(sparse.csr_matrix(values[::-1]), obs=DATA[::-1], var=pd.DataFrame(index=Z.columns))
    annotated.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    with h5py.File(tmp_path / "table.h5", "w") as file:
        tables = (
            file.create_dataset("Z", data=values),
            zarr.array(values, store=tmp_path / "z"),
            sparse.coo_array(values),
        )
        found = [rx.scan("y ~ age", data, candidates=t) for t in (*tables, anndata.AnnData(values), annotated, backed)]
    assert widths.count(30) == 10 and widths.count(60) == 1  # only the one in memory is read whole
    assert found[-1].index.tolist() == Z.columns.tolist()
    expected = rx.scan("y ~ age", data, candidates=Z)["pvalue"].to_numpy()
    for table in found:
        assert_close(table["pvalue"].to_numpy(), expected)
    with pytest.raises(ValueError, match="wrong way round"):
        rx.scan("y ~ age", data, candidates=annotated.T)


@pytest.mark.parametrize("side", [0, 1])
def test_an_infinite_value_spoils_only_the_pairs_that_use_its_row(side):
    tables = [Y.iloc[:, :4].copy(), Z.iloc[:, [0, 2, 3]].copy()]
    tables[side].iloc[9, 0], tables[1 - side].iloc[9, 0] = -np.inf, np.nan
    ys, zs = tables
    every = pd.concat(
        {
            name: rx.scan("~ age + z", DATA.assign(z=z.mask(np.isinf(z))), responses=ys, term="z")["pvalue"]
            for name, z in zs.items()
        }
    ).swaplevel()
    if side:
        every = every.drop([(name, "snp0") for name in ys.columns[1:]])
    found = rx.scan_pairs("~ age", DATA, responses=ys, candidates=zs, max_pvalue=1).set_index(["response", "candidate"])
    expected = every.dropna().sort_index()
    assert ("gene0", "snp0") in found.index and found.index.tolist() == expected.index.tolist()
    assert_close(found["qvalue"].to_numpy(), stats.false_discovery_control(expected))


def test_compressed_rows_on_disk_are_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr(stacks, "_SLAB_ENTRIES", N * 10)
    anndata.AnnData(sparse.csr_matrix(Z.to_numpy()), obs=DATA).write_h5ad(tmp_path / "cells.h5ad")
    backed, entries = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"), []
    read = h5py.Dataset.__getitem__

    def counting(self, *where, **options):
        part = read(self, *where, **options)
        entries.append(np.size(part) * self.name.endswith("/data"))
        return part

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    rx.scan("~ age", DATA, responses=backed)
    assert sum(entries) == np.count_nonzero(Z)
