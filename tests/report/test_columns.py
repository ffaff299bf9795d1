"""A column's values stay apart however long they are, and its text is a factor unless it is spoilt numbers."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from residax.formulas.building import from_formula
from residax.frames.columns import Frame
from residax.frames.problem import read_groups

SIGNED, UNSIGNED = 10**16, 2**64 - 4
STORES = {
    "list": (list, SIGNED),
    "negative": (list, -SIGNED),
    "unsigned list": (list, UNSIGNED),
    "objects": (lambda ids: pd.Series(ids, dtype=object), SIGNED),
    "decimals": (lambda ids: [v and decimal.Decimal(v) for v in ids], SIGNED),
    "masked": (lambda ids: np.ma.masked_equal(np.array([v or 0 for v in ids], np.uint64), 0), UNSIGNED),
    "Int64": (lambda ids: pd.Series(ids, dtype="Int64"), SIGNED),
    "UInt64": (lambda ids: pd.Series(ids, dtype="UInt64"), UNSIGNED),
    "short of the sign bit": (lambda ids: pd.array(ids, "UInt64"), SIGNED),
    "arrow-backed": (lambda ids: pd.Series(ids, dtype="uint64[pyarrow]"), UNSIGNED),
    "polars": (pl.Series, SIGNED),
    "polars unsigned": (lambda ids: pl.Series(ids, dtype=pl.UInt64), UNSIGNED),
    "polars 128 bits": (lambda ids: pl.Series(ids, dtype=pl.Int128), SIGNED),
    "pyarrow": (pa.array, SIGNED),
    "pyarrow unsigned": (lambda ids: pa.array(ids, pa.uint64()), UNSIGNED),
    "categories": (lambda ids: pd.Series(ids, dtype="Int64").astype("category"), SIGNED),
    "plain categories": (lambda ids: pd.Categorical(ids, sorted(set(ids) - {None})), SIGNED),
}
STEPS = np.array([1, 2, 3, 1, 2, 3, 1])


def design(term, **columns):
    return from_formula(f"y ~ 0 + {term}", {"y": np.zeros(len(STEPS)), "x": STEPS / 2, **columns}, {})


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("store", STORES)
def test_long_ids_stay_apart(store, gap):
    make, base = STORES[store]
    ids = [None if gap else base + 1, *(base + step for step in STEPS[1:].tolist())]
    column, known = make(ids), np.where([gap, *[False] * 6], np.nan, 1)[:, None]
    assert read_groups("id", len(ids), Frame({"id": column}), None).tolist() == ids
    for term in ("C(id)", "factor(id)", f"relevel(id, ref='{base + 1}')"):
        problem = design(term, id=column)
        np.testing.assert_array_equal(problem.X, known * np.eye(3)[STEPS - 1])
        assert problem.names.columns == tuple(f"{term}[{base + step}]" for step in (1, 2, 3))
        assert problem.names.term(1).levels == tuple(str(base + step) for step in (1, 2, 3))
    np.testing.assert_array_equal(design(f"I((id == {base + 3}) * 2)", id=column).X, known * 2 * (STEPS == 3)[:, None])
    np.testing.assert_array_equal(design(f"I(id %in% c({base + 3}, 0.5))", id=column).X[:, 0], STEPS == 3)


@pytest.mark.parametrize("store", ["Int64", "UInt64"])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(id - {base})", STEPS),
        ("I({base} - id)", -STEPS),
        ("I((id - {base}) * x)", STEPS**2 / 2),
        ("I(id %% 2)", STEPS % 2),
        ("I(id & 1 == 0)", STEPS == 2),
        ("I(id > {base} + 2)", STEPS > 2),
        ("I(id == '{three}')", STEPS == 3),
        ("I(id == 1e16 | id == 2^64 - 1 | id == 10^16 + 3)", STEPS == 3),
        ("I(id.isin([{three}]))", STEPS == 3),
        ("I(pmax(id, {base} + 2) - {base})", np.maximum(STEPS, 2)),
        ("I(ifelse(x > 1, id, {base}) - {base} + 0 * id)", STEPS * (STEPS > 2)),
        ("as.numeric(factor(id, levels=({base} + 3):({base} + 1)))", 4 - STEPS),
        ("I(id - lag(id))", np.r_[np.nan, np.nan, np.diff(STEPS)[1:]]),
    ],
)
def test_long_ids_keep_their_digits_in_an_expression(store, term, expected):
    make, base = STORES[store]
    column = make([None, *(base + step for step in STEPS[1:].tolist())])
    X = design(term.format(base=base, three=base + 3), id=column).X
    np.testing.assert_array_equal(X[:, 0], np.r_[np.nan, expected[1:]])


@pytest.mark.parametrize("term", ["I(id^2)", "I(id * id)", "np.square(id)", "I(np.square(id) > 1e31) : I(id^2)"])
def test_long_integers_do_not_overflow(term):
    np.testing.assert_allclose(design(term, id=SIGNED * STEPS).X[:, 0], (1e16 * STEPS) ** 2)


def test_ids_beyond_64_bits_are_levels_and_groups():
    ids = [10**30 + step for step in STEPS.tolist()]
    np.testing.assert_array_equal(design("C(id)", id=ids).X, np.eye(3)[STEPS - 1])
    assert read_groups(ids, len(ids), None, None).tolist() == ids
    with pytest.raises(ValueError, match=r"C\(id\)"):
        design("id", id=ids)


def of_text(levels, repeats=3):
    return from_formula("y ~ 0 + v", {"y": np.zeros(len(levels) * repeats), "v": levels * repeats}, {})


def counting(start, stop):
    return list(map(str, range(start, stop)))


@pytest.mark.parametrize(
    "levels",
    [
        *(["0", "1", "2", top] for top in ("3+", "3 +", ">2", ">=3", "≥3", "3 or more", "3plus", "More than 2", "3-5")),
        *([bottom, "1", "2", "3"] for bottom in ("<1", "<= 0", "under 1", "less than 1", "0 or fewer", "up to 0.5")),
        ["0", "1+"],
        ["0", "1", "2a", "2b", "3", "4A"],
        ["<5", ">=5"],
        ["0", "(0, 5]"],
        ["<1", "1", "2", "5", "10-19", "20 and over"],
        ["0", "0.5", "1", "2+ hours", "don't know"],
        ["$0", "<$10,000", ">$10,000"],
        [*counting(0, 17), "17+"],
        [*counting(1, 31), "31-40"],
    ],
    ids=" ".join,
)
def test_bands_among_numbers_are_a_factor(levels):
    assert sorted(of_text(levels).names.columns) == sorted(f"v[{level}]" for level in levels)


@pytest.mark.parametrize(
    ("levels", "repeats"),
    [
        (["0", "1", "2", "oops"], 3),
        (["0", "1", "2", "3 kg"], 3),
        (["0", "1", "2d", "3d"], 3),
        (["1", "2", "4", "5", "3+"], 3),
        (["0.1", "0.2", "1e-05"], 3),
        (["0.7", "1.3", "2.9", "<0.5"], 1),
        ([*counting(18, 90), "90+"], 3),
        ([*counting(1, 40), "10-12"], 3),
    ],
)
def test_numbers_with_a_stray_token_are_refused(levels, repeats):
    with pytest.raises(ValueError, match="'v' holds numbers stored as text"):
        of_text(levels, repeats)
