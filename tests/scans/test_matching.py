"""However the samples are labelled, a scan pairs the right ones or refuses."""

import warnings

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from support import assert_close

import residax as rx

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Transforming to str index")

RNG, N = np.random.default_rng(0), 30
DATA = pd.DataFrame({"x": RNG.normal(size=N), "w": RNG.uniform(1, 3, N)})
G = pd.DataFrame(RNG.normal(size=(N, 3)) + DATA[["x"]].to_numpy(), columns=list("abc"))
W = pd.DataFrame(RNG.uniform(0.2, 5, (N, 3)), columns=list("abc"))
IDS, NUMBERS, ORDER = np.array([f"s{i}" for i in range(N)]), np.arange(1, N + 1), RNG.permutation(N)
DAYS = pd.date_range("2020", periods=N)
KEEP = (DATA["x"] > -1).to_numpy()


def shuffled(frame):
    return frame.iloc[ORDER].reset_index(drop=True)


def annotated(table=G, **obs):
    return anndata.AnnData(table.to_numpy(), obs=pd.DataFrame(obs, map(str, range(len(table)))))


def slopes(rows=slice(None), weights=None):
    X, ones = rx.add_intercept(DATA["x"].to_numpy()[rows]), pd.DataFrame(1.0, G.index, G.columns)
    given = (ones if weights is None else weights).to_numpy()[rows].T
    return np.array(
        [rx.reference.fit(X, y, weights=w).coef[1] for y, w in zip(G.to_numpy()[rows].T, given, strict=True)]
    )


def coef(data, table, **options):
    return np.asarray(rx.scan("~ x", data, responses=table, **options)["coef"])


MATCHED = {
    "an AnnData's default names": (DATA.set_axis(map(str, range(N))).iloc[ORDER], annotated(), {}),
    "dates": (DATA.assign(day=DAYS), G.set_axis(DAYS).iloc[ORDER], {}),
    "ids under two names": (DATA.assign(patient=IDS), shuffled(G.assign(barcode=IDS)), {}),
    "numbers called ids": (DATA.assign(id=NUMBERS), shuffled(G.assign(ID=NUMBERS)), {}),
    "an index that pyarrow kept": (DATA, pa.Table.from_pandas(G.iloc[ORDER]), {}),
    "numbers and their text": (DATA.set_axis(NUMBERS + 100), G.set_axis(map(str, NUMBERS + 100)).iloc[ORDER], {}),
    "ids in the data's column": (DATA.assign(id=IDS), G.set_axis(IDS).iloc[ORDER], {}),
    "ids in the table's column": (DATA.set_axis(IDS), shuffled(G.assign(sample=IDS)), {}),
    "ids in polars": (DATA.set_axis(IDS), pl.DataFrame({**shuffled(G), "sample": IDS[ORDER].tolist()}), {}),
    "ids in a dict": (DATA.set_axis(IDS), {k: v.tolist() for k, v in shuffled(G.assign(s=IDS)).items()}, {}),
    "ids in obs": (DATA.set_axis(IDS), annotated(G.iloc[ORDER], sample=IDS[ORDER]), {}),
    "ids in a column of each": (DATA.assign(id=IDS), shuffled(G.assign(id=IDS)), {}),
    "ids that look like row numbers": (DATA.assign(id=NUMBERS), G.assign(id=NUMBERS).set_index("id")[::-1], {}),
    "ids that are row numbers": (DATA.assign(id=ORDER), G.assign(id=ORDER).set_index("id").sort_index(), {}),
    "a named column and an index": (DATA.assign(id=IDS), G.set_axis(IDS).iloc[ORDER], {"labels": "id"}),
    "an index and a named column": (DATA.set_axis(IDS), shuffled(G.assign(id=IDS)), {"labels": "id"}),
    "labels for an array": (DATA.assign(id=IDS), G.to_numpy(), {"labels": "id"}),
    "labels that are given": (DATA, G, {"labels": IDS}),
    "a column that only looks like ids": (DATA.assign(run=ORDER).iloc[::-1], G.iloc[ORDER], {}),
}


@pytest.mark.parametrize("name", MATCHED)
def test_labels_are_used_wherever_they_are(name):
    data, table, options = MATCHED[name]
    assert_close(coef(data, table, **options), slopes())


def test_a_measure_that_both_tables_have_is_no_id():
    assert_close(coef(DATA.assign(score=NUMBERS + 9), G.assign(score=ORDER))[:3], slopes())


def test_a_measure_that_pairs_the_rows_as_their_index_does_is_no_news():
    size = 1000 + 17 * ORDER
    assert_close(coef(DATA.assign(size=size).iloc[ORDER], G.assign(size=size))[:3], slopes())


def test_ranks_and_orders_of_runs_are_not_taken_for_ids():
    for table in (G.assign(rank=NUMBERS), G.set_axis(NUMBERS)):
        with pytest.warns(UserWarning, match="not matched by the column 'rank'"):
            assert_close(coef(pl.from_pandas(DATA.assign(rank=ORDER + 1)), table)[:3], slopes())


@pytest.mark.parametrize("rows", [np.flatnonzero(KEEP), ORDER, np.arange(12, N)])
def test_ids_from_1_are_not_matched_to_the_same_rows_numbers_from_0(rows):
    data, table = (pl.from_pandas(frame.assign(id=NUMBERS).iloc[rows]) for frame in (DATA, G))
    for one, other in ((data, G.iloc[rows]), (DATA.iloc[rows], table.select("id", "a", "b", "c"))):
        with pytest.warns(UserWarning, match="not matched by the column 'id'"):
            assert_close(coef(one, other)[-3:], slopes(rows))


def test_ids_that_match_an_index_just_as_the_row_numbers_do_get_a_warning():
    data, table = DATA.assign(id=ORDER), G.set_axis(ORDER)
    with pytest.warns(UserWarning, match="not matched by the column 'id'"):
        coef(data, table)
    assert_close(coef(data, table, labels="id"), slopes())


def test_row_numbers_that_one_table_has_as_text_are_used_with_a_warning():
    with pytest.warns(UserWarning, match="by their numbers"):
        assert_close(coef(DATA.iloc[ORDER], annotated()), slopes())


@pytest.mark.parametrize("ids", [IDS, NUMBERS + 1000])
def test_one_bad_id_does_not_bring_back_positions(ids):
    table = G.set_axis(ids).iloc[ORDER]
    for bad in (None, ids[0] + ids[1]):
        with pytest.warns(UserWarning, match="1 only in `data`"):
            assert_close(coef(DATA.assign(id=[bad, *ids[1:]]), table), slopes(slice(1, None)))
    with pytest.raises(ValueError, match="repeat"):
        coef(DATA.assign(id=[ids[1], *ids[1:]]), table)


def test_as_many_samples_as_columns_are_not_the_wrong_way_round():
    with pytest.warns(UserWarning, match="only in `responses`"):
        assert_close(coef(DATA.assign(id=IDS)[:3], G.set_axis(IDS)), slopes(slice(3)))


def test_whole_numbers_that_are_taken_for_ids_are_named():
    with pytest.warns(UserWarning, match="matched by the column 'number' of `data`"):
        assert_close(coef(DATA.assign(number=NUMBERS + 100), G.set_axis(NUMBERS + 100).iloc[ORDER]), slopes())


@pytest.mark.parametrize(
    ("data", "table"),
    [
        (DATA.assign(id=IDS), shuffled(G.assign(ID=IDS))),
        (DATA.assign(id=IDS), pl.from_pandas(G)),
        (DATA.assign(id=IDS), annotated()),
        (DATA.assign(id=NUMBERS)[KEEP], G[KEEP]),
        (DATA, G.assign(id=IDS)),
    ],
)
def test_a_named_column_that_one_table_lacks_is_refused(data, table):
    with pytest.raises(ValueError, match="'id'"):
        coef(data, table, labels="id")


def test_a_filtered_frame_goes_with_whatever_was_filtered_alike():
    wide = np.tile(G.to_numpy(), 20)[KEEP]
    for table in (wide, sparse.csr_array(wide), pd.DataFrame(wide, DATA.index[KEEP]), pl.DataFrame(wide)):
        assert_close(coef(DATA[KEEP], table)[:3], slopes(KEEP))
    with pytest.warns(UserWarning, match="paired by position"):
        assert_close(coef(DATA[KEEP], annotated(G[KEEP])), slopes(KEEP))
    with pytest.warns(UserWarning, match="only in `responses`"):
        assert_close(coef(DATA[KEEP], annotated()), slopes(KEEP))
    with pytest.raises(ValueError, match="wrong way round"):
        coef(DATA[KEEP], wide.T)


@pytest.mark.parametrize(
    ("data", "table", "weights"),
    [
        (DATA.set_axis(IDS), G.to_numpy(), W.set_axis(IDS).iloc[ORDER]),
        (DATA, G.to_numpy(), W.iloc[ORDER]),
        (DATA.set_axis(IDS), G, W.set_axis(IDS).iloc[ORDER]),
        (DATA.assign(id=IDS), G.to_numpy(), W.set_axis(IDS).iloc[ORDER]),
        (DATA.set_axis(IDS), G.to_numpy(), shuffled(W.assign(id=IDS))),
        (DATA.set_axis(IDS), G.set_axis(IDS).iloc[ORDER], W.to_numpy()[ORDER]),
        (pl.from_pandas(DATA), G.set_axis(IDS), W.set_axis(IDS).iloc[ORDER]),
    ],
)
def test_a_table_of_weights_follows_the_same_rule(data, table, weights):
    assert_close(coef(data, table, weights=weights), slopes(weights=W))


def test_a_series_in_another_order_is_refused_beside_data_with_no_index():
    data, weights = pl.from_pandas(DATA.assign(id=IDS, y=G["a"])), DATA["w"].set_axis(IDS)
    calls = (
        lambda w: rx.scan("~ x", data, responses=G.to_numpy(), labels="id", weights=w),
        lambda w: rx.scan("~ x", data.drop("id"), responses=G.set_axis(IDS), weights=w),
        lambda w: rx.scan("~ x", data, responses=G.to_numpy(), weights=w),
        lambda w: rx.diagnose("y ~ x", data, labels="id", weights=w),
        lambda w: rx.diagnose("y ~ x", data, labels="id").refit(weights=w),
        lambda w: rx.diagnose("y ~ x", data, weights=w, groups=pd.Series(np.arange(N) % 6, IDS)),
    )
    for call in calls:
        call(weights)
        with pytest.raises(ValueError, match="other row labels"):
            call(weights.iloc[ORDER])


def test_two_tables_that_disagree_are_refused_beside_data_with_no_labels():
    with pytest.raises(ValueError, match="no labels to match them by"):
        rx.scan_pairs("~ x", pl.from_pandas(DATA), responses=G, candidates=W.iloc[ORDER])


@pytest.mark.parametrize("kind", ["dok_array", "dok_matrix", "lil_array", "dia_array", "bsr_array", "coo_matrix"])
def test_every_sparse_format_is_read(kind):
    with warnings.catch_warnings(action="ignore", category=sparse.SparseEfficiencyWarning):
        table, weights = (getattr(sparse, kind)(frame.to_numpy()) for frame in (G, W))
    assert_close(coef(DATA, table, weights=weights), slopes(weights=W))


def test_batches_and_streams_of_pyarrow_are_read():
    for convert in (pa.RecordBatch.from_pandas, lambda frame: pa.Table.from_pandas(frame).to_reader(7)):
        assert_close(coef(convert(DATA), convert(G)), slopes())
        assert_close(rx.diagnose("a ~ x", convert(DATA.join(G))).fit.coef[1], slopes()[0])


@pytest.mark.parametrize("kind", [pl.Int128, pl.UInt128])
def test_polars_integers_of_128_bits_are_read(kind):
    whole = pl.from_pandas((10 * G).abs().round()).cast(pl.Int64)
    long, X = whole.cast(kind), rx.add_intercept(DATA["x"].to_numpy())
    assert_close(coef(DATA, long), coef(DATA, whole))
    assert_close(rx.fit(long, G["a"], weights=long["b"]).coef, rx.fit(whole, G["a"], weights=whole["b"]).coef)
    assert_close(*(rx.fit(X[:, 1:], G["a"], absorb=table["b"]).coef for table in (long, whole)))
