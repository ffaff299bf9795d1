"""Moderated and likelihood tests, contrasts, weights and groups, against their definitions and against limma."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import assert_close

import residax as rx
from residax import reference
from residax.reference._moderation import moderated
from residax.scans.priors import estimate_prior

N, M = 12, 40
ROW, COLUMN = np.arange(1, N + 1)[:, None], np.arange(1, M + 1)
DATA = pd.DataFrame({"x": np.cos(ROW[:, 0]), "g": list("abc") * 4, "pair": np.arange(N) // 2})
X = np.c_[np.ones(N), DATA["x"], DATA["g"] == "b", DATA["g"] == "c"]
Y = np.where((ROW + 3 * COLUMN) % 17, np.sin(ROW * ROW * COLUMN) * (1 + COLUMN % 5), np.nan)
W = 1.5 + np.cos(ROW + COLUMN)


@pytest.mark.parametrize("spread", [2.0, 0.0])
def test_the_shrinkage_equals_the_reference(spread):
    rng = np.random.default_rng(1)
    df, trend = rng.integers(0, 9, 200), rx.add_intercept(rng.normal(size=200))
    variances = np.exp(spread * rng.normal(size=200) + trend[:, 1]) * np.r_[[0] * 5, 1e-14, [1] * 194]
    prior = estimate_prior(variances * df, df, trend)
    assert np.isinf(prior.df) == (spread == 0)
    for ours, expected in zip(
        (prior.squeeze(variances * df, df), prior.df_of(df)), moderated(variances, df, trend), strict=True
    ):
        assert_close(ours, expected)


def test_a_response_whose_squares_overflow_has_no_moderated_test():
    table = rx.scan("~ x + g", DATA, responses=np.c_[1e200 * Y[:, 0], Y], term="x", test="moderated")
    assert table.iloc[0][["stderr", "statistic", "pvalue", "qvalue", "deleted_pvalue"]].isna().all()
    assert table["status"].iloc[0] & rx.Status.ILL_CONDITIONED
    assert_close(
        *(
            t["qvalue"].to_numpy()
            for t in (table[1:], rx.scan("~ x + g", DATA, responses=Y, term="x", test="moderated"))
        )
    )


def test_limma_values():
    """eBayes(lmFit(t(Y), X, weights = t(W)))$p.value[1:3, 2], and the F test of both levels in complete data."""
    table = rx.scan("~ x + g", DATA, responses=Y, weights=W, term="x", test="moderated")
    assert_close(table["pvalue"][:3].to_numpy(), np.array([0.532250864911, 0.528425232674, 0.505437155895]), 1e-8)
    table = rx.scan("~ x + g", DATA, responses=np.nan_to_num(Y), term="g", test="moderated")
    assert_close(table["statistic"][:3].to_numpy(), np.array([0.796809779420, 2.069547337145, 0.401045857213]), 1e-8)


@pytest.mark.parametrize(("term", "rows"), [("x", [1]), ("g", [2, 3])])
def test_the_deleted_p_value_is_the_moderated_one(term, rows):
    table, fits = rx.scan("~ x + g", DATA, responses=Y, term=term, test="moderated"), [reference.fit(X, y) for y in Y.T]
    variances, df = (np.array([getattr(fit, name) for fit in fits]) for name in ("sigma", "df_resid"))
    squeezed, dfs = moderated(variances**2, df, np.ones((M, 1)))
    d0 = dfs[0] - df[0]
    prior = squeezed[0] * dfs[0] - df[0] * variances[0] ** 2

    def pvalue(fit):
        f = reference.wald_test(fit, np.eye(4)[rows]).statistic * fit.sigma**2
        return stats.f.sf(f * (d0 + fit.df_resid) / (prior + fit.df_resid * fit.sigma**2), len(rows), d0 + fit.df_resid)

    for j in (0, 2, 7):
        *deleted, whole = (pvalue(reference.fit(X, Y[:, j], mask=np.arange(N) != i)) for i in range(N + 1))
        deleted = np.where(fits[j].mask, deleted, -1)
        assert_close(table.loc[j, ["pvalue", "deleted_pvalue"]].to_numpy(float), np.array([whole, deleted.max()]))
        assert table.loc[j, "deleted_case"] == deleted.argmax()


@pytest.mark.filterwarnings("ignore:`groups` reaches only")
def test_contrasts_weights_and_groups():
    weights, responses = pd.DataFrame(W[:, :3])[::-1], pd.DataFrame(Y[:, :3])
    options = {"responses": responses, "weights": weights, "groups": "pair"}
    for term, R in {
        "2 * g[T.b] - g[T.c]": [[0, 0, 2, -1]],
        "x = g[T.b], g[T.b] - x, g[T.c]": [[0, 1, -1, 0], [0, 0, 0, 1]],
    }.items():
        for j, row in rx.scan("~ x + g", DATA, term=term, **options).iterrows():
            fit = reference.fit(X, Y[:, j], weights=W[:, j])
            tests = reference.wald_test(fit, R), reference.wald_test(fit, R, covariance="CR3", groups=DATA["pair"])
            expected = [R[0] @ fit.coef if len(R) == 1 else np.nan, tests[0].log_pvalue, tests[1].pvalue]
            assert_close(row[["coef", "log_pvalue", "robust_pvalue"]].to_numpy(float), np.array(expected))


@pytest.mark.slow
def test_the_likelihood_test_survives_separation():
    data = DATA.assign(y=[1, 1, 1, 0, 1, 0, 0, 1, 0, 0, 1, 0.0])
    Z = np.c_[np.arange(N) < 3, np.sin(np.arange(N) ** 2)]
    with pytest.warns(UserWarning, match='no Wald test for 1 column.*test="likelihood"'):
        rx.scan("y ~ 1", data, candidates=Z, family="binomial")
    table = rx.scan("y ~ 1", data, candidates=Z, family="binomial", test="likelihood")
    assert table["status"].tolist() == [rx.Status.SEPARATION, 0] and np.isnan(table.loc[0, "coef"])
    for j, row in table.iterrows():
        design = rx.add_intercept(Z[:, j])
        *deleted, whole = (
            reference.compare(
                *(reference.glm(design[:, :p], data["y"], "binomial", mask=np.arange(N) != i) for p in (1, 2))
            )
            for i in range(N + 1)
        )
        expected = [
            np.sign(np.cov(Z[:, j], data["y"])[0, 1]) * whole.statistic**0.5,
            whole.pvalue,
            max(t.pvalue for t in deleted),
        ]
        assert_close(row[["statistic", "pvalue", "deleted_pvalue"]].to_numpy(float), np.array(expected), 1e-6)


def negative_binomial(design, y, offset, spread):
    """The deviance and the means, by a general optimiser."""

    def loss(coef):
        eta = design @ coef + offset
        return np.sum((y + 1 / spread) * np.logaddexp(0, eta + np.log(spread)) - y * eta), (np.exp(eta) - y) / (
            1 + spread * np.exp(eta)
        ) @ design

    start = np.linalg.lstsq(design, np.log(y + 0.5) - offset)[0]
    mean = np.exp(design @ optimize.minimize(loss, start, jac=True, options={"gtol": 1e-9}).x + offset)
    logs = (stats.nbinom.logpmf(y, 1 / spread, 1 / (1 + spread * m)) for m in (y, mean))
    return 2 * np.sum(next(logs) - next(logs)), mean


def test_moderated_counts_follow_their_definition():
    rng, offset = np.random.default_rng(0), np.log(np.linspace(1, 2, N))
    spreads, treated = 0.1 * rng.lognormal(size=19), np.arange(N) % 2
    counts = rng.poisson(rng.gamma(1 / spreads, spreads * 40 * np.exp(offset)[:, None])).astype(float)
    counts[treated == 1, 0], counts[3, 1] = 0, np.nan
    bad = np.c_[np.zeros(N), np.full(N, -1), np.full(N, np.nan)]
    data, design = DATA.assign(t=treated, size=offset), np.c_[X[:, :2], treated]
    with pytest.warns(UserWarning, match="too few columns"):
        table = rx.scan(
            "~ t + x + offset(size)", data, responses=np.c_[counts, bad], term="t", family="poisson", test="moderated"
        )
    assert table["pvalue"][19:].isna().all() and table["status"][20] == rx.Status.INVALID_INPUT
    assert table["status"][:3].tolist() == [rx.Status.SEPARATION, rx.Status.MISSING_ROWS, 0]

    def fits(spread, columns=3):
        return [negative_binomial(design[y >= 0, :columns], y[y >= 0], offset[y >= 0], spread) for y in counts.T]

    df, moments = np.array([6 - 2, 11 - 3] + [12 - 3] * 17), []
    for y, (_, mean), d in zip(counts.T, fits(0.05), df, strict=True):
        y, mean = y[y >= 0][mean > 1e-4], mean[mean > 1e-4]
        moments.append(
            np.sum(((y - mean) ** 2 * len(y) / d - mean) / (1 + 0.05 * mean) ** 2)
            / np.sum((mean / (1 + 0.05 * mean)) ** 2)
        )
    full, reduced = (np.array([deviance for deviance, _ in fits(np.median(moments), p)]) for p in (3, 2))
    squeezed, dfs = moderated(full / df, df, np.ones((19, 1)))
    squeezed = np.maximum(squeezed, 1 / (1 + np.median(moments) * np.nanmean(counts, axis=0)))
    assert_close(table["pvalue"][:19].to_numpy(), stats.f.sf((reduced - full) / squeezed, 1, dfs), 1e-4)
    assert table.loc[0, "statistic"] < -5 and np.isnan(table.loc[0, "coef"])
    assert np.array_equal(np.sign(table["statistic"][1:19]), np.sign(table["coef"][1:19]))


@pytest.mark.slow
def test_moderated_counts_hold_their_level_and_name_the_sample_that_matters():
    rng, data = np.random.default_rng(0), DATA.assign(t=np.arange(N) % 2, size=0.0)
    spreads = 0.1 * 10 / rng.chisquare(10, 4000)
    counts = rng.poisson(rng.gamma(1 / spreads, spreads * rng.lognormal(4, 1, 4000), (N, 4000)))
    counts[5, 0], counts[1::2, 1] = 30 * counts[5, 0], 8 * counts[1::2, 1]
    counts[:, 2], counts[:, 3:20] = 500 * (np.arange(N) == 11), 5  # one spike, and exact fits
    options = {"responses": counts, "term": "t", "family": "negative_binomial"}
    table = rx.scan("~ t + x + offset(size)", data, **options, test="moderated")
    assert 0.04 < np.mean(table["pvalue"] < 0.05) < 0.06 and table.loc[0, "deleted_case"] == 5
    assert table.loc[2, "deleted_case"] == 11 and table.loc[2, "deleted_pvalue"] > 0.999
    others = rx.scan("~ t + x + offset(size)", data, **options, test="moderated", weights=np.full(N, 0.01))
    assert_close(others["pvalue"].to_numpy(), table["pvalue"].to_numpy(), 1e-6)
    counts[:, 3:20] = 0
    without = rx.scan("~ t + x + offset(size)", data, **options, test="moderated")
    assert_close(without["log_pvalue"][1], table["log_pvalue"][1], 0.01)
    assert table.loc[1, "pvalue"] < table.loc[1, "deleted_pvalue"] < 1e-4
    with pytest.warns(UserWarning, match='times as much as Poisson ones.*test="moderated"'):
        rx.scan("~ t + x", data, **options | {"family": "poisson", "responses": counts[:, 20:40]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"responses": Y[:, :2], "test": "moderated"}, "too few columns to estimate a prior"),
        ({"test": "moderated", "family": "gamma"}, "for counts with the log link"),
        ({"test": "exact"}, "'moderated'"),
        ({"term": "x - z"}, "'z', which has no coefficient"),
        ({"term": "x = 1"}, "no constant"),
        ({"weights": W[:, :5]}, "shape of `responses`"),
        ({"responses": Y.T}, "wrong way round"),
        ({"responses": pd.DataFrame(Y.T)}, "wrong way round"),
    ],
)
def test_mistakes_say_what_to_do(options, message):
    with pytest.raises(ValueError, match=message):
        rx.scan("~ x + g", DATA, **{"responses": Y, "term": "x"} | options)
