"""Family-wise p-values by permutation, against a refit of every model in every permutation."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_close

import residax as rx
from residax.associations import permuting
from residax.reference._scans import familywise_pvalues
from residax.scans import permutations, scanning

N, B, KEY, RNG = 24, 39, jax.random.key(3), np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=N), "g": list("abc") * 8, "w": RNG.uniform(1, 9, N), "y": RNG.normal(size=N)})
G = RNG.exponential(size=(N, 5)) + np.outer(DATA["x"] + DATA["y"] + (DATA["g"] == "b"), np.arange(5) / 6)
X = np.c_[np.ones(N), DATA["x"], DATA["g"] == "b", DATA["g"] == "c"]
DRAWS = {"n_permutations": B, "key": KEY}


def orders(n):
    return [np.argsort(jax.random.bits(jax.random.fold_in(KEY, i), (n,), "uint32"), stable=True) for i in range(B)]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("term", ["x", "g", None])
def test_they_equal_the_reference(term, weighted):
    """One row has a gap in the design, and perhaps one has no weight."""
    weights = np.where(np.arange(N) == 2, 0, DATA["w"]) if weighted else np.ones(N)
    data, rows = DATA.assign(x=DATA["x"].mask(DATA.index == 7)), (weights > 0) & (DATA.index != 7)
    if term:
        table = rx.scan("~ x + g + offset(y)", data, responses=G, term=term, weights=weights, **DRAWS)
        models = [(X[:, [0, 2, 3, 1]] if term == "x" else X, y - DATA["y"].to_numpy()) for y in G.T]
    else:
        table = rx.scan("y ~ x + g", data, candidates=G, weights=weights, **DRAWS)
        models = [(np.c_[X, z], DATA["y"].to_numpy()) for z in G.T]
    models = [(design[rows], y[rows]) for design, y in models]
    wanted = familywise_pvalues(models, 1 + (term == "g"), weights[rows], orders(rows.sum()))
    assert np.ptp(wanted) > 0.2
    assert_close(table["fwer_pvalue"], wanted)


def test_a_permutation_that_keeps_the_groups_ties_with_the_data():
    data, Y = {"g": [0, 0, 1, 1]}, np.array([[0.1, 0.3, 5.7, 5.9]]).T
    table = rx.scan("~ g", data, responses=Y, n_permutations=2999, key=KEY)
    assert abs(table["fwer_pvalue"][0] - 1 / 3) < 0.03


def test_chunks_slabs_the_order_of_the_rows_and_untestable_columns_change_nothing(monkeypatch):
    wanted = rx.scan("~ x + g", DATA, responses=G, term="x", **DRAWS)["fwer_pvalue"]
    monkeypatch.setattr(scanning, "SLAB_ENTRIES", 3 * N)
    monkeypatch.setattr(permutations, "_WIDTH", 2)
    table = pd.DataFrame(np.c_[G, np.full(N, np.nan), DATA["x"], np.ones(N), np.full(N, np.inf)])[::-1]
    found = rx.scan("~ x + g", DATA, responses=table, term="x", chunk_size=7, **DRAWS)["fwer_pvalue"]
    np.testing.assert_array_equal(found, [*wanted, *[np.nan] * 4])


def test_a_key_goes_on_giving_the_same_permutations(monkeypatch):
    rows = np.array([5, 0, 1, 2, 4], np.int32)
    assert permuting.shuffled(jax.random.key(0), rows, 6).tolist() == [2, 4, 5, 3, 0, 1]
    monkeypatch.setattr(permuting, "_PLACES", 2)
    assert permuting.shuffled(jax.random.key(0), rows, 6).tolist() == [2, 4, 5, 3, 0, 1]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"family": "gamma"}, "`family`"),
        ({"groups": "g"}, "`groups`"),
        ({"covariance": "HC3"}, "`covariance`"),
        ({"time": "w"}, "`time`"),
        ({"weights": np.exp(G)}, "a table of `weights`"),
        ({"test": "moderated"}, "moderated"),
        ({"formula": "~ x | g"}, "absorbed"),
        ({"formula": "~ 0 + g"}, "intercept"),
        ({"responses": np.where(np.eye(N, 5, 4), np.nan, G)}, "missing values of column 4"),
        ({"key": None}, "go together"),
        ({"n_permutations": 0}, "at least 1"),
        ({"key": 0}, "`key` must be one random key"),
    ],
)
def test_what_cannot_be_permuted_is_refused_by_name(changes, named):
    with pytest.raises((TypeError, ValueError), match=named):
        rx.scan(**{"formula": "~ x", "data": DATA, "responses": G, **DRAWS} | changes)
