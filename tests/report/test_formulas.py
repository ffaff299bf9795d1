"""A formula means what formulaic or R would take it to mean, and a missing value costs only its own row."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from support import assert_close

from residax.formulas.building import from_formula

ATOMS = {
    **{name: name for name in ("x", "z", "g", "flag")},
    **dict.fromkeys(("np.log(x)", "scale(x)", "poly(x, 2)", "bs(x, df=4)", "I(x > x.median())"), "x"),
    **dict.fromkeys(("center(z)", "I(z > cut)", "{z**2}", "C(z > 0)", "np.where(z > 0, 1, 0)"), "z"),
    **dict.fromkeys(("C(g)", "C(g, contr.sum)", "I(g == 'a')"), "g"),
    "C(k)": "k",
}
SCOPE = {"cut": np.float64(0.1)}


def frame(seed=0, n=60):
    rng = np.random.default_rng(seed)
    columns = {"y": rng.normal(size=n), "x": rng.uniform(1, 9, n), "z": rng.normal(size=n), "k": np.arange(n) % 4}
    return pd.DataFrame(columns | {"g": rng.choice(list("abc"), n), "flag": rng.random(n) < 0.5}, rng.permutation(n))


def generated(seed):
    rng = np.random.default_rng(seed)
    atoms = rng.choice(list(ATOMS), rng.integers(1, 5), replace=False)
    joined = "".join(f" {rng.choice(list('+++*:/'))} {atom}" for atom in atoms[1:])
    return f"y ~ {rng.choice(['', '', '0 + '])}{atoms[0]}{joined}", {ATOMS[atom] for atom in atoms}


def design(formula, data, **scope):
    return from_formula(formula, data, SCOPE | scope).X


@pytest.mark.parametrize("seed", range(60))
def test_complete_data_give_formulaics_design(seed):
    formula, data = generated(seed)[0], frame(seed)
    assert_close(
        design(formula, data), formulaic.model_matrix(formula, data, context=SCOPE).rhs.to_numpy(float), atol=1e-12
    )


@pytest.mark.parametrize("seed", range(60))
def test_a_gap_costs_its_own_row_and_no_other(seed):
    (formula, used), data, rng = generated(seed), frame(seed), np.random.default_rng(seed)
    gappy = data.assign(**{name: data[name].mask(rng.random(60) < 0.04) for name in data})
    X = design(formula, gappy.convert_dtypes() if seed % 2 else gappy)
    np.testing.assert_array_equal(np.isnan(X).any(axis=1), gappy[["y", *used]].isna().any(axis=1))
    assert X.shape == design(formula, data).shape


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y - z ~ x", "I(y - z) ~ x"),
        ("y / x ~ z", "I(y / x) ~ z"),
        ("y ~ I(k^2) + log(x^2)", "y ~ I(k**2) + np.log(x**2)"),
        ("y ~ (x + z)^2", "y ~ x * z"),
        ("y ~ g + x %in% g", "y ~ g + x:g"),
        ("y ~ I(g %in% c('a', 'b'))", "y ~ I(g != 'c')"),
        ("sqrt(x) ~ factor(k) + log(x, 2)", "np.sqrt(x) ~ C(k) + np.log2(x)"),
        ("y ~ relevel(g, ref='b')", "y ~ C(g, contr.treatment('b'))"),
        ("y ~ poly(x, 2, raw=TRUE)", "y ~ x + I(x**2)"),
        ("y ~ ifelse(x > 3 & z < 0, 1, 0)", "y ~ I((x > 3) & (z < 0))"),
    ],
)
def test_rs_spellings(typed, meant):
    ours, (y, X) = from_formula(typed, frame(), {}), formulaic.model_matrix(meant, frame())
    assert_close(ours.X, X.to_numpy(float))
    assert_close(ours.y, y.to_numpy(float)[:, 0])


def test_natural_splines_are_rs():
    """R: splines::ns(c(1, 2, 4, 7, 11, 16), df = 3)[c(2, 5), ]"""
    X = design("y ~ 0 + ns(x, df=3)", {"x": [1, 2, 4, 7, 11, 16], "y": np.zeros(6)})
    assert_close(
        X[[1, 4]],
        np.array(
            [[-0.0854733274686, 0.2370232744889, -0.1476538431242], [0.458502198729, 0.345011132073, 0.110674312218]]
        ),
        1e-9,
    )


def test_offsets_trials_and_dates():
    data = frame().assign(day=pd.date_range("2020", periods=3).repeat(20))
    problem = from_formula("cbind(k, 5 - k) ~ C(day) + offset(log(x))", data, {}, family="binomial")
    assert_close(np.c_[problem.y, problem.weights, problem.offset], np.c_[data.k / 5, [5] * 60, np.log(data.x)])
    assert_close(problem.X[:, 1:].sum(axis=0), np.array([20, 20]))


def test_the_callers_names_come_first_and_see_every_row():
    data = frame().assign(y=lambda d: d.y.mask(np.arange(60) == 3))
    expected = data.x.groupby(data.k).shift(1).mask(data.y.isna()).to_numpy()
    for name in ("lag", "log", "before"):
        assert_close(design(f"y ~ 0 + {name}(x)", data, **{name: lambda v: v.groupby(data.k).shift(1)})[:, 0], expected)


def test_a_series_from_outside_keeps_its_rows():
    data = frame()
    assert_close(
        design("y ~ I(x - base)", data.sort_values("x"), base=data.z), design("y ~ I(x - z)", data.sort_values("x"))
    )


def test_a_name_that_needs_backticks_is_shown_with_them():
    with pytest.raises(ValueError, match=r"`dose \(mg\)`"):
        design("y ~ dose (mg)", frame().rename(columns={"x": "dose (mg)"}))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("as.numeric(factor(ifelse(z > 0, 1, 0)))", lambda d: 1 + (d.z > 0)),
        ("anew(z)", lambda d: d.z),
        ("less_base(x)", lambda d: d.x - d.z),
        ("center(base)", lambda d: d.z - d.z.mean()),
        ("np.where(outer.z > 0, 1, 0)", lambda d: d.z > 0),
        ("I(flag & x > 2)", lambda d: d.flag & (d.x > 2)),
        ("I(!flag | k %in% 2:3)", lambda d: ~d.flag | (d.k >= 2)),
        ("I(x * k %% 2)", lambda d: d.x * (d.k % 2)),
        ("I(k & 1 == 0)", lambda d: d.k % 2 == 0),
        ("pmax(x, z, 3)", lambda d: np.maximum(d[["x", "z"]].max(axis=1), 3)),
        ("ifelse(gappy > 4, 1, 0)", lambda d: (d.x > 4).where(d.gappy.notna())),
        ("I(bit.eq(1))", lambda d: d.bit),
        ("I([v > 4 for v in gappy])", lambda d: (d.x > 4).where(d.gappy.notna())),
        ("high(gappy)", lambda d: (d.gappy > d.gappy.median()).where(d.gappy.notna())),
        ("I(gappy - mean(gappy, na.rm=TRUE))", lambda d: d.gappy - d.gappy.mean()),
        ("is.na(gappy)", lambda d: d.gappy.isna()),
        ("I(bit.fillna(0))", lambda d: d.bit.fillna(0)),
    ],
)
def test_terms_on_a_sorted_frame_with_gaps(term, expected):
    outer = frame().sort_index()
    outer = outer.assign(gappy=outer.x.mask(outer.index % 9 == 2), bit=(outer.k % 2).mask(outer.index % 9 == 4))
    scope = {
        "anew": lambda v: pd.Series(v.to_numpy()),
        "less_base": lambda v: v - outer.z,
        "high": lambda v: v > np.median(v),
    }
    data = outer.sort_values("x")
    assert_close(
        design(f"y ~ 0 + {term}", data, base=outer.z, outer=outer, **scope)[:, 0], expected(data).to_numpy(float)
    )
