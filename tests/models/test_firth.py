"""Firth's fit gives brglm2's values and the reference's, and whatever refits keeps its penalty. See r_firth.R."""

import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import assert_close

import residax as rx
from residax import reference

R = json.loads(pathlib.Path(__file__).with_name("r_firth.json").read_text(encoding="utf-8"))["values"]
DATA = {name: np.array(values, float) for name, values in R.pop("data").items()}
N, KEY = 24, jax.random.key(0)
X, Y, ROW = np.c_[np.ones(N), DATA["x"], DATA["z"]], np.array(R["binomial"]["y"]), np.arange(N)
FIRTH = {"family": "binomial", "penalty": "firth"}
FAMILIES = ["binomial", pytest.param("poisson", marks=pytest.mark.slow)]


def fitted(library, family="binomial", **changes):
    arrays = {"X": X, "y": np.array(R[family]["y"], float), "weights": DATA["w"], "offset": DATA["o"]}
    arrays |= {"mask": np.ones(N, bool), "columns": np.ones(3, bool)}
    return library.glm(family=family, penalty="firth", **arrays | changes)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_equals_brglm2(family):
    fit, wanted = fitted(rx, family), {name: np.array(values) for name, values in R[family].items()}
    found = vars(rx.influence(fit)) | vars(fit)
    found |= {"HC0": rx.coefficient_table(fit, covariance="HC0").stderr, "aic": rx.goodness_of_fit(fit).aic}
    wanted["HC0"][2] = np.nan  # which rests on separated cases
    assert fit.status == 0
    assert_close({name: found[name] for name in wanted}, wanted, 1e-8)


HARD = {
    "separated": {},
    "gaps": {"X": np.where(ROW[:, None] == 3, np.nan, X), "mask": ROW != 5, "weights": DATA["w"] * (ROW != 8)},
    "aliased": {"X": X[:, [0, 1, 1]]},
    "leverage 1": {"X": np.c_[X[:, :2], ROW == 7]},
    "no events": {"y": np.zeros(N)},
    "complete separation": {"y": 1.0 * (X[:, 1] > 0.5)},
    "no intercept": {"columns": np.array([False, True, True])},
    "no rows": {"mask": ROW < 0},
}


@pytest.mark.parametrize("family", FAMILIES)
def test_it_equals_the_reference(family):
    def numbers(library, changes):
        fit = fitted(library, family, **changes)
        smaller = changes | {"columns": changes.get("columns", True) & np.array([True, True, False])}
        return {
            "fit": fit,
            "influence": library.influence(fit),
            "deviance_residuals": library.deviance_residuals(fit),
            "goodness": library.goodness_of_fit(fit),
            "compare": library.compare(fitted(library, family, **smaller), fit),
            "CR3": library.coefficient_table(fit, covariance="CR3", groups=np.where(X[:, 2], 6, ROW // 4)),
            "HC3": library.wald_test(fit, [0, 1, 0], covariance="HC3").pvalue,
            "curvature": library.curvature_test(fit, X[:, 1]),
        }

    for name, changes in HARD.items():
        with pytest.warns(match="compare") if name == "aliased" else np.errstate():
            assert_close(numbers(rx, changes), numbers(reference, changes), 1e-7, 1e-9, label=name)


def test_a_table_of_counts_gets_a_half_in_each_cell():
    events, trials = np.array([0, 7]), np.array([12, 10])
    fit = rx.glm(rx.add_intercept([0, 1]), events / trials, weights=trials, **FIRTH)
    assert_close(fit.fitted, (events + 0.5) / (trials + 1))


def test_the_higher_of_two_peaks_is_found():
    """The lower one has a slope near 0, which keeps the remote case's mean away from 1."""
    x = np.r_[np.linspace(-2, 2, N - 1), 30]
    design, y = np.c_[X[:, 0], x, X[:, 2]], 1.0 * (x + np.cos(7 * ROW) > 0)
    fit = fitted(rx, X=design, y=y, weights=np.ones(N), offset=np.zeros(N), columns=np.array([True, True, False]))

    def height(eta):
        weights = special.expit(eta) * special.expit(-eta)
        information = design[:, :2].T @ (design[:, :2] * weights[:, None])
        return y @ eta - np.logaddexp(0, eta).sum() + np.linalg.slogdet(information)[1] / 2

    heights = np.array([height(fit.coef[0] + slope * x) for slope in np.linspace(0, 6, 601)])
    assert np.count_nonzero(np.diff(np.sign(np.diff(heights))) < 0) == 2
    assert height(fit.linear_predictor) >= heights.max()


def test_so_it_is_when_several_cases_share_the_leverage():
    x = [4.47, 0.1, 0.86, 0.77, 0.28, 11.16, 1.18, 0.23, 0.16, 17.61, 1.2, 7.74, 0.77, 0.26, 1, 1.51, 0.15, 0.27, 0.22]
    design, y = np.c_[X[:, 0], [*x, 9.25, 0.42, 3.32, 0, 0], X[:, 2]], 1.0 * np.isin(ROW, [1, 3, 4, 8, 13, 16])
    fit = fitted(rx, X=design, y=y, weights=1.0 * (ROW < 22), offset=np.zeros(N), columns=np.array([True, True, False]))
    assert fit.coef[1] < -2  # the lower peak is at -0.4


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "code"), [("float32", 9999), ("float64", 9_999_999)])
def test_a_code_for_a_gap_whose_leverage_rounds_to_1_is_let_go(dtype, code):
    x, y = np.r_[np.linspace(-2, 2, 19), code], [9, 7, 8, 5, 4, 5, 3, 2, 3, 2, 1, 1, 2, 0, 1, 0, 0, 1, 0, 0]
    fit = rx.glm(rx.add_intercept(x), y, "poisson", penalty="firth", dtype=dtype)
    assert_close(fit.coef, reference.glm(fit.X[:-1], y[:-1], "poisson", penalty="firth").coef, 5e-3)


def test_swapping_the_outcomes_turns_the_signs():
    assert_close(fitted(rx, y=1 - Y, offset=-DATA["o"]).coef, -fitted(rx).coef)


@pytest.mark.slow
def test_first_and_second_derivatives_equal_finite_differences():
    direction = np.random.default_rng(0).normal(size=(4, N))

    def numbers(t):
        arrays = {"X": X + t * direction[0][:, None] * np.array([0, 1, 1]), "weights": DATA["w"] + t * direction[1]}
        arrays |= {"offset": t * direction[2], "y": 0.1 + 0.8 * Y + t * direction[3]}
        fit, smaller = (fitted(rx, columns=np.array([True, True, on]), **arrays) for on in (True, False))
        return jnp.sum(fit.coef + fit.stderr) + rx.compare(smaller, fit).statistic

    first = jax.jit(jax.value_and_grad(numbers))
    (_, slope), ahead, behind = (first(t) for t in (0.0, 1e-6, -1e-6))
    found = slope, jax.jit(jax.grad(jax.grad(lambda t: fitted(rx, offset=t * direction[2]).coef[2])))(0.0)
    bend = np.diff([fitted(rx, offset=t * direction[2]).coef[2] for t in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
    np.testing.assert_allclose(found, [(ahead[0] - behind[0]) / 2e-6, bend], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["case", "parametric"])
def test_resamples_keep_the_penalty(method):
    with pytest.warns(match=r"\[2\] rest on separated cases") if method == "case" else np.errstate():
        found = rx.bootstrap(KEY, fitted(rx), lambda fit: fit.coef, n_resamples=20, method=method)
    assert np.isfinite(found.replicates).all() and not (found.status & rx.Status.SEPARATION).any()


@pytest.mark.slow
def test_a_scan_has_the_penalised_ratio_and_its_deletions():
    data, y = {"x": X[:, 1], "y": Y > 0}, 1.0 * (Y > 0)
    row = rx.scan("y ~ x", data, candidates=X[:, 2:], test="likelihood", **FIRTH)

    def test(rows):
        return reference.compare(*(reference.glm(X[rows, :p], y[rows], **FIRTH) for p in (2, 3)))

    assert_close(row["statistic"][0], -np.sqrt(test(ROW).statistic), 1e-8)
    assert_close(row["deleted_pvalue"][0], max(test(np.delete(ROW, case)).pvalue for case in ROW), 1e-7)
    assert np.isnan(row["robust_pvalue"][0])
    carriers = rx.scan("y ~ x", data, candidates=np.eye(N), test="likelihood", **FIRTH)
    assert (carriers["deleted_pvalue"] == 1).all()


@pytest.mark.slow
def test_it_is_the_remedy_for_separation():
    data = {"x": X[:, 1], "z": X[:, 2], "y": Y > 0, "site": ROW // 3}
    report = rx.diagnose("y ~ x + z", data, family="binomial")
    remedy, mended = report.remedies[0], report.remedies[0].apply()
    assert remedy.code == 'report.refit(penalty="firth")' and "for z" in remedy.description
    assert [report.findings[place].kind for place in remedy.clears] == ["separation"]
    assert_close(mended.fit.coef, rx.glm(X, data["y"], **FIRTH).coef)
    assert "Firth" in str(mended) and mended.without(0).fit.penalty == mended.refit("y ~ z").fit.penalty == "firth"
    assert mended.refit(penalty=None).fit.status == rx.Status.SEPARATION
    assert "keeps z finite" in " ".join(str(mended).split())
    clustered = report.refit(groups=data["site"]).remedies[0].apply()
    assert "no CR3 standard error" in clustered.findings[0].message
    assert np.isnan(clustered.coefficients["stderr"]).tolist() == [False, False, True]


@pytest.mark.slow
def test_separated_cases_hide_no_overdispersion():
    level, counts = np.arange(200) // 50, np.random.default_rng(0).negative_binomial(3, 3 / 7, 200)
    data = {"level": level, "count": counts * (level < 2)}
    reports = (rx.diagnose("count ~ C(level)", data, family="poisson", penalty=name) for name in (None, "firth"))
    plain, penalised = (next(f.message for f in r.findings if f.kind == "overdispersion") for r in reports)
    assert float(penalised.split()[3]) == pytest.approx(float(plain.split()[3]), rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rx.glm(X, Y, link="probit", **FIRTH), "with the logit link.*got .* probit"),
        (lambda: rx.glm(X, Y, "quasibinomial", penalty="firth"), "quasibinomial"),
        (lambda: rx.glm(X, Y, "binomial", penalty="ridge"), "'firth'"),
        (lambda: rx.screen(X, Y[None], penalty="firth"), "`penalty` needs a `family`"),
        (lambda: rx.diagnose(X, Y, family="negative_binomial", penalty="firth"), "negative_binomial"),
        (
            lambda: rx.scan("~ x", DATA, responses=X, family="poisson", penalty="firth", test="moderated"),
            "no `penalty`",
        ),
    ],
)
def test_any_other_model_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
