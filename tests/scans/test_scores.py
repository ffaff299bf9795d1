"""The score test and its saddlepoint tail against their definitions, and which columns are followed up."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import sparse, special, stats
from support import assert_close

import residax as rx
from residax import reference
from residax.numerics.saddlepoint import BinomialSum
from residax.reference._scans import saddlepoint_log_sf, score_test
from residax.scans import following, stacks

N, RNG = 120, np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=N), "o": RNG.uniform(0, 0.2, N), "w": RNG.integers(1, 5, N)})
DATA["y"] = 1.0 * (RNG.random(N) < special.expit(DATA["x"] - 2))
X = np.c_[np.ones(N), DATA["x"]]
G = RNG.binomial(2, np.clip(np.geomspace(0.02, 0.3, 12) + 0.15 * DATA[["y"]].to_numpy(), 0, 1)).astype("int8")
SCORE = {"family": "binomial", "test": "score"}


def expected(y, Z, family, design=X, **options):
    Z = np.asarray(Z, float)
    return np.array([score_test(reference.glm(design, y, family, mask=z == z, **options), z) for z in Z.T]).T


def log_tail(size, g, mean, trials):
    return jax.jit(BinomialSum.log_two_sided)(BinomialSum(g, special.logit(mean), trials), jnp.asarray(size))


@pytest.mark.parametrize("seed", range(6))
def test_the_tail_equals_the_reference_from_two_deviations_to_the_largest_sum(seed):
    rng = np.random.default_rng(seed)
    mean, trials = special.expit(rng.normal(-seed, 2, 300)), rng.integers(0, 1 + 10 ** (seed % 3), 300) * 1.0
    g = rng.standard_t(1 + seed, 300) * np.where(rng.random(300) < 0.03, 1, 10.0**-seed)
    g /= np.sqrt(trials @ (g * g * mean * (1 - mean)))
    for size in np.geomspace(
        2, 0.999 * max(trials @ np.maximum(s * g * (1 - mean), -s * g * mean) for s in (1, -1)), 9
    ):
        wanted = np.logaddexp(*(saddlepoint_log_sf(size, sign * g, mean, trials) for sign in (1, -1)))
        assert_close(log_tail(size, g, mean, trials), wanted, 1e-7)


def test_the_tail_is_near_the_exact_one_and_equals_it_at_the_end():
    rng = np.random.default_rng(0)
    g, mean, outcomes = (
        rng.normal(size=18),
        rng.uniform(0.1, 0.4, 18),
        np.array([*itertools.product((0, 1), repeat=18)]),
    )
    sums, chances = np.abs((outcomes - mean) @ g), np.where(outcomes, mean, 1 - mean).prod(axis=1)
    for size in np.sqrt(g**2 @ (mean * (1 - mean))) * np.array([2, 3, 4]):
        assert_close(np.exp(log_tail(size, g, mean, np.ones(18))), chances[sums >= size].sum(), 0.1)
    assert_close(np.exp(log_tail(sums.max(), g, mean, np.ones(18))), chances[sums.argmax()], 1e-6)


OTHERS = [("binomial", "cloglog"), ("binomial", "log"), ("quasibinomial", "probit")]
OTHERS += [(family, None) for family in ("poisson", "quasipoisson", "gamma", "negative_binomial")]
FAMILIES = [("binomial", None), *(pytest.param(*pair, marks=pytest.mark.slow) for pair in OTHERS)]


@pytest.mark.parametrize(("family", "link"), FAMILIES)
@pytest.mark.filterwarnings("ignore:The counts vary")
def test_each_candidate_gets_the_test_of_its_own_rows(family, link):
    rng = np.random.default_rng(1)
    y = (
        DATA["y"]
        if "binomial" in family.split("quasi")
        else rng.poisson(rng.gamma(2, 1 + G[:, -1])) + (family == "gamma")
    )
    data = DATA.assign(
        y=np.where(np.arange(N) == 3, np.nan, y), w=DATA["w"] * (np.arange(N) != 5), x=np.tanh(DATA["x"])
    )
    Z = np.where(rng.random(G.shape) < np.resize([0, 0.02, 0.5], 12), np.nan, G)
    model = {"link": link, "weights": data["w"]}
    table = rx.scan("y ~ x + offset(o)", data, candidates=Z, family=family, test="score", follow_up=0, **model)
    wanted = expected(data["y"], Z, family, np.c_[np.ones(N), data["x"]], offset=data["o"], **model)
    assert np.isfinite(wanted).all() and (wanted[1] < -4).any()
    assert_close(table[["statistic", "log_pvalue"]].T, wanted, 1e-7)
    assert table["nobs"].tolist() == np.isfinite(np.delete(Z, [3, 5], 0)).sum(axis=0).tolist()


@pytest.mark.slow
def test_the_gaussian_family_has_the_t_tests_pvalues():
    score, wald = (rx.scan("x ~ o", DATA, candidates=G, follow_up=1, **m) for m in (SCORE | {"family": "gaussian"}, {}))
    assert_close(
        score[["pvalue", "coef", "deleted_pvalue"]].to_numpy(), wald[["pvalue", "coef", "deleted_pvalue"]].to_numpy()
    )


def test_a_hit_gets_firths_estimate_and_its_worst_deletion():
    table = rx.scan("y ~ x", DATA, candidates=G, follow_up=0.01, **SCORE)
    hits = np.flatnonzero(table["pvalue"] <= 0.01)
    assert 2 < len(hits) < 10
    for name in ("coef", "stderr", "robust_pvalue", "deleted_pvalue", "deleted_case"):
        assert np.flatnonzero(table[name].notna()).tolist() == hits.tolist()
    nulls = [reference.glm(X, DATA["y"], "binomial", mask=np.arange(N) != case) for case in range(N)]
    for j in hits:
        firth = reference.glm(np.c_[X, G[:, j]], DATA["y"], "binomial", penalty="firth")
        every = np.exp([score_test(null, 1.0 * G[:, j])[1] for null in nulls])
        row = table.loc[j, ["coef", "stderr", "deleted_pvalue", "deleted_case"]].to_numpy(float)
        assert_close(row, np.array([firth.coef[-1], firth.stderr[-1], every.max(), every.argmax()]), 1e-7)


def test_bad_columns_get_a_status_and_cost_the_others_nothing():
    one = np.arange(N) == DATA["y"].idxmax()
    bad = np.c_[np.zeros(N), 3 - DATA["x"], np.where(one, np.inf, 0), np.full(N, np.nan)]
    Z = np.c_[bad, one, DATA["y"], G[:, 5], 1e9 + G[:, 5].astype(float), -1e200 * G[:, 5], 1e-200 * G[:, 5]]
    table = rx.scan("y ~ x", DATA, candidates=Z, follow_up=1, **SCORE)
    assert table.loc[:3, ["statistic", "pvalue", "deleted_pvalue"]].isna().all(axis=None)
    assert table["status"][:4].tolist() == [2, 2, 64, 1 + 16]
    assert table.loc[4, "deleted_pvalue"] == 1 and table.loc[4, "deleted_case"] == one.argmax()
    assert_close(table["log_pvalue"][4:7], expected(DATA["y"], Z[:, 4:7], "binomial")[1], 1e-6)
    assert_close(table["statistic"][7:], table.loc[6, "statistic"] * np.array([1, -1, 1]), 1e-6)


@pytest.mark.slow
def test_a_site_with_no_cases_is_set_aside():
    data = DATA.assign(site=(np.arange(N) < 40) & (DATA["y"] == 0))
    Z = np.c_[G[:, -3:], data["site"] * DATA["x"]]
    Z[:30, 0], Z[:40, 1] = np.nan, np.nan
    table = rx.scan("y ~ x + site", data, candidates=Z, **SCORE)
    assert_close(table["log_pvalue"], expected(DATA["y"], Z, "binomial", np.c_[X, data["site"]])[1], 1e-7)
    assert table["status"].tolist() == [256 + 1, 2 + 1, 256, 256 + 2]


@pytest.mark.slow
def test_trials_are_as_many_rows():
    rows = np.repeat(np.arange(N), DATA["w"])
    long = DATA.iloc[rows].assign(y=np.random.default_rng(2).random(len(rows)) < 0.02 + 0.1 * G[rows, 2])
    short = DATA.assign(y=long.groupby(level=0)["y"].mean())
    tables = (
        rx.scan("y ~ x", long, candidates=G[rows], **SCORE),
        rx.scan("y ~ x", short, candidates=G, weights="w", **SCORE),
    )
    assert tables[0]["pvalue"].min() < 0.01
    assert_close(*(table[["statistic", "pvalue", "coef"]].to_numpy() for table in tables), 1e-7)


@pytest.mark.parametrize("kind", [np.asfortranarray, sparse.csr_array, pd.DataFrame, pl.DataFrame])
def test_small_whole_numbers_stay_small(kind, monkeypatch):
    assert {slab.dtype for slab, _ in stacks.Stack(kind(G), "candidates", None).slabs_with(None)} == {np.dtype("int8")}
    wanted = rx.scan("y ~ x", DATA, candidates=1.0 * G, follow_up=0.01, **SCORE)
    monkeypatch.setattr(following, "ENTRIES_AT_ONCE", 2 * N)
    found = rx.scan("y ~ x", DATA, candidates=kind(G), follow_up=0.01, **SCORE)
    assert_close(*(table.drop(columns="deleted_case").to_numpy(float) for table in (found, wanted)), 1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"responses": 1.0 * G, "formula": "~ x"},
        {"candidates": G, "formula": "o ~ x", "covariance": "HC3"},
        pytest.param({"candidates": G, "formula": "y ~ x", **SCORE, "test": "likelihood"}, marks=pytest.mark.slow),
        pytest.param({"responses": G, "formula": "~ x", "family": "poisson", "weights": 1 + G}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_follow_up_only_blanks_the_deletions_of_the_other_tests(options):
    whole = rx.scan(data=DATA, **options)
    level, deletions = whole["pvalue"].median(), ["deleted_pvalue", "deleted_case"]
    quick, hits = rx.scan(data=DATA, follow_up=level, **options), whole["pvalue"] <= level
    assert quick.loc[~hits, deletions].isna().all(axis=None)
    assert_close(quick.loc[hits, deletions].to_numpy(float), whole.loc[hits, deletions].to_numpy(float))
    assert_close(quick.drop(columns=deletions).to_numpy(), whole.drop(columns=deletions).to_numpy())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:For . hit")
@pytest.mark.parametrize(("family", "level"), [("binomial", 0.01), ("binomial", 0.3), ("quasipoisson", 0.02)])
def test_pairs_are_those_that_pass_in_each_scan(family, level, monkeypatch):
    rng = np.random.default_rng(3)
    Y = np.c_[DATA["y"], rng.random((N, 2)) < 0.1 + 0.2 * G[:, 7:9]]
    Z = np.c_[G, np.ones(N), 1e9 + 1.0 * G[:, 7]]
    Y[:9, 1], Z[5:15, 8] = np.nan, np.nan
    model = {"family": family, "weights": "w", "test": "score"}
    each = [rx.scan("y ~ x", DATA.assign(y=y), candidates=Z, follow_up=level, **model) for y in Y.T]
    wanted = pd.concat(each, keys=range(3), names=["response", "candidate"]).reset_index().dropna(subset="pvalue")
    monkeypatch.setattr(following, "ENTRIES_AT_ONCE", 8 * N)
    with pytest.warns(UserWarning, match=r"2 responses had no model .*INVALID_INPUT and SEPARATION"):
        table = rx.scan_pairs(
            "~ x", DATA, responses=np.c_[Y, np.zeros(N), -np.ones(N)], candidates=Z, max_pvalue=level, **model
        )
    tests, wanted = len(wanted), wanted[wanted["pvalue"] <= level]
    assert len(wanted) > 5
    assert_close(*(part.drop(columns="qvalue").to_numpy(float) for part in (table, wanted)), 1e-7)
    assert_close(
        table["qvalue"], stats.false_discovery_control(np.r_[table["pvalue"], [1] * (tests - len(table))])[: len(table)]
    )
    assert not len(rx.scan_pairs("~ x", DATA, responses=Y, candidates=Z, max_pvalue=1e-200, **model))


def test_what_the_score_test_does_not_take_is_refused():
    with pytest.raises(ValueError, match="`candidates` of a GLM"):
        rx.scan("y ~ x", DATA, candidates=G, test="score")
    with pytest.raises(ValueError, match="`candidates` of a GLM"):
        rx.scan("~ x", DATA, responses=G, **SCORE)
    with pytest.raises(ValueError, match="`follow_up` must lie between"):
        rx.scan("y ~ x", DATA, candidates=G, follow_up=5, **SCORE)
    with pytest.raises(ValueError, match='only test="score"'):
        rx.scan_pairs("~ x", DATA, responses=G, candidates=G, family="poisson", test="wald")


def test_the_warning_about_a_rare_outcome_names_the_score_test():
    with pytest.warns(UserWarning, match='family="binomial" and test="score"'):
        rx.scan("y ~ x", DATA.assign(y=np.arange(N) < 5), candidates=G)


def test_the_plot_of_quantiles_has_each_pvalue_a_band_and_the_inflation_factor():
    pvalues = np.r_[np.nan, stats.chi2.sf(1.5 * stats.chi2.isf(np.arange(1, 100) / 100, 1), 1)]
    (ax,) = rx.plots.screen({"pvalue": pvalues}, kind="qq", figure=Figure()).axes
    band, points = ax.collections[0].get_paths()[0].vertices, np.asarray(ax.collections[1].get_offsets())
    assert_close(points, -np.log10(np.c_[np.arange(1, 100) / 100, pvalues[1:]]))
    assert_close(band[:, 1].max(), -np.log10(1 - 0.975 ** (1 / 99)))
    assert ax.get_title("left") == "99 tests. Inflation factor 1.50"
    with pytest.raises(TypeError, match="for each test"):
        rx.plots.screen({"pvalue": pvalues, "candidate": pvalues}, kind="qq")


def test_the_tail_keeps_its_digits_in_float32_with_many_trials():
    g, mean, trials = RNG.normal(size=100) / 5e4, RNG.uniform(0.2, 0.8, 100), np.full(100, 1e8)
    size = 4 * np.sqrt(trials @ (g * g * mean * (1 - mean)))
    found = log_tail(*(np.asarray(part, "float32") for part in (size, g, mean, trials)))
    assert found.dtype == "float32"
    assert_close(found, np.log(2 * stats.norm.sf(4)), 1e-4)


@pytest.mark.slow
def test_a_normal_tail_that_is_unsafe_gets_a_warning_and_a_perfect_fit_a_status():
    y, options = 1.0 * (np.arange(N) < 4), {"family": "quasipoisson", "test": "score"}
    with pytest.warns(UserWarning, match="For 1 hit, the candidate and the residuals are both so skewed"):
        table = rx.scan("y ~ 1", {"y": y}, candidates=np.c_[y, np.isin(np.arange(N), [0, 1, 9]), X[:, 1]], **options)
    assert np.isnan(table["pvalue"][0]) and table["status"][0] == rx.Status.PERFECT_FIT
    with warnings.catch_warnings(action="error"):
        y = np.random.default_rng(0).poisson(np.exp(2 + X[:, 1] / 4))
        assert rx.scan("y ~ 1", {"y": y}, candidates=X[:, 1:], **options)["pvalue"][0] < 1e-5
