"""Absorbed effects on hard input, at sizes that take the other routes, and in the engines."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_close

import residax as rx
from residax import reference
from residax.core import absorbed, absorption
from residax.inference import clustered

RNG, N = np.random.default_rng(0), 48
FIRM, YEAR = np.arange(N) // 6, RNG.integers(4, size=N)
X, BOTH = RNG.normal(size=(N, 3)), {"firm": FIRM, "year": YEAR}
Y = X.sum(axis=1) + FIRM + RNG.normal(size=N)


def dummies(*factors):
    return np.column_stack([np.eye(labels.max() + 1)[labels] for labels in factors])


def test_labels_of_any_kind():
    expected = rx.fit(X, Y, absorb=BOTH, mask=np.arange(N) != 5)
    gap = np.arange(N) == 5
    for firm in (
        np.where(gap, None, [f"firm {k}" for k in FIRM]),
        pd.Series(FIRM + 2**60, dtype="Int64").mask(gap),
        pd.Series(np.datetime64("2020-01-01") + FIRM).mask(gap),
        pd.Series(FIRM, dtype="category").mask(gap),
        np.ma.masked_array(-7 * FIRM, gap),
    ):
        for absorb in ({"firm": firm, "year": YEAR.tolist()}, pd.DataFrame({"year": YEAR, "firm": firm})):
            fit = rx.fit(X, Y, absorb=absorb)
            assert fit.status == rx.Status.MISSING_ROWS
            assert_close(fit, expected, skip=["status"])
    assert_close(rx.influence(pickle.loads(pickle.dumps(fit))), rx.influence(expected))


@pytest.mark.parametrize("scale", [1e-100, 1, 1e9])
def test_what_the_effects_explain_is_aliased_at_any_scale(scale):
    explained = scale * (1e6 * np.sin(FIRM) + np.cos(YEAR))
    fit = rx.fit(np.c_[explained, X[:, :2]], Y, absorb=BOTH)
    assert fit.aliased.tolist() == [True, False, False] and fit.estimable.tolist() == [False, True, True]
    assert_close(fit.coef[1:], reference.fit(X[:, :2], Y, absorb=BOTH).coef)
    # The difference of two columns is small beside their effects, and so is their rounding error beside it.
    fit = rx.fit(np.c_[explained + scale * X[:, 0], explained + scale * X[:, 1], X[:, 0] - X[:, 1]], Y, absorb=BOTH)
    assert fit.aliased.tolist() == [False, False, True] and not fit.estimable.any()
    timestamps = rx.fit(np.c_[np.round(X[:, 0] * 64) / 64 + 1.7e9, X[:, 1:]], Y, absorb=BOTH)
    assert_close(timestamps.coef, reference.fit(np.c_[np.round(X[:, 0] * 64) / 64, X[:, 1:]], Y, absorb=BOTH).coef)


def test_gross_cases_and_weights_keep_their_digits():
    row = np.arange(N)
    for design, y, weights in (
        (X, Y + 1e12 * (row == 3), np.ones(N)),
        (X + 1e7 * np.outer(row == 3, [1, 0, 0]), Y, np.ones(N)),
        (X, Y, np.where(row % 6, 1, 1e6)),
    ):
        fit, slow = (library.fit(design, y, weights=weights, absorb=BOTH) for library in (rx, reference))
        assert fit.status == 0
        assert_close(rx.deleted_sigma(fit), reference.deleted_sigma(slow), 1e-7)
        assert_close(rx.studentized_residuals(fit)[3], reference.studentized_residuals(slow)[3], 1e-7)


def workers():
    """A chain of firms that single workers join, a second set apart from it, and an age that year and cohort decide."""
    rng, worker = np.random.default_rng(1), np.repeat(np.arange(40), 3)
    firm = worker // 2 + (np.arange(120) % 6 == 5) * (worker != 19) * (worker != 39)
    year = np.tile(np.arange(3), 40) + worker % 2
    labels = {"worker": worker, "firm": firm, "year": year, "age": year + worker % 3}
    return rng.normal(size=(120, 2)), rng.normal(size=120), rng.uniform(0.1, 10, 120), labels


def test_many_levels_in_blocks(monkeypatch):
    monkeypatch.setattr(absorbed, "_ENTRIES_AT_ONCE", 120 * 7)
    monkeypatch.setattr(absorption, "_LARGEST_SWEEP", 9)
    design, y, weights, labels = workers()
    fit, slow = (library.fit(design, y, weights=weights, absorb=labels) for library in (rx, reference))
    assert_close(fit, slow, atol=1e-12)
    assert_close(rx.leverage(fit), reference.leverage(slow))
    assert np.array_equal(rx.leverage(fit) == 1, reference.leverage(slow) == 1) and np.sum(rx.leverage(fit) == 1) > 9
    uneven = np.repeat(np.arange(29), [1] * 20 + [7] * 8 + [44])
    whole = np.c_[design, dummies(*labels.values()), y] * np.sqrt(weights)[:, None]
    refits = [np.linalg.lstsq(whole[uneven != g, :-1], whole[uneven != g, -1], 1e-10)[0][:2] for g in range(29)]
    assert_close(rx.group_influence(fit, uneven).dfbeta, slow.coef - np.array(refits), atol=1e-12)


@pytest.mark.slow
def test_deleting_groups_is_refused_where_it_would_take_too_long(monkeypatch):
    monkeypatch.setattr(clustered, "QUICK_WORK", 0)
    monkeypatch.setattr(clustered, "MOST_WORK", 0)
    design, y, weights, labels = workers()
    state = labels["worker"] // 8
    design = np.c_[design, (state == 2) * np.sin(np.arange(120))]
    fit, slow = (library.fit(design, y, weights=weights, absorb=labels) for library in (rx, reference))
    with pytest.raises(ValueError, match='Use "CR1"'):
        rx.coefficient_table(fit, covariance="CR3", groups=state)
    errors = rx.coefficient_table(fit, covariance="CR0", groups=state).stderr
    assert_close(errors, reference.coefficient_table(slow, covariance="CR0", groups=state).stderr)
    assert np.isnan(errors).tolist() == [False, False, True]


def test_many_dummies_with_groups_of_every_size():
    groups = np.repeat(np.arange(22), [1, 1, 2, 2, 2] + [3] * 14 + [8, 9, 33])
    rng, n = np.random.default_rng(2), len(groups)
    design, y = np.c_[rng.normal(size=(n, 2)), dummies(groups)[:, 3:]], rng.normal(size=n)
    fit, slow = rx.fit(design, y), reference.fit(design, y)
    expected = reference.group_influence(slow, groups)
    assert_close(rx.group_influence(fit, groups), expected, atol=1e-12)
    assert_close(jax.jit(lambda g: rx.group_influence(fit, g, n_groups=22))(groups), expected, atol=1e-12)


@pytest.mark.slow
def test_screens_and_resamples():
    def statistic(fit):
        return fit.coef[-1], fit.status, fit.df_resid, fit.r_squared, rx.cooks_distance(fit)

    def agree(results, fits):
        for place, fit in enumerate(fits):
            for actual, expected in zip(results, statistic(fit), strict=True):
                assert_close(actual[place], expected, atol=1e-12)

    stack = np.array([Y**2, np.where(FIRM == 2, np.nan, Y**3), np.sin(FIRM) + YEAR, np.cos(Y)])
    options = {"absorb": BOTH, "statistic": statistic}
    agree(rx.screen(X, stack, **options), (rx.fit(X, y, absorb=BOTH) for y in stack))
    agree(
        rx.screen_candidates(X[:, :2], Y, stack, **options), (rx.fit(np.c_[X[:, :2], z], Y, absorb=BOTH) for z in stack)
    )
    subsets = rx.all_subsets(3)
    agree(rx.screen_subsets(X, Y, subsets, **options), (rx.fit(X, Y, columns=c, absorb=BOTH) for c in subsets))

    fits = rx.fit(X, Y, absorb=BOTH), rx.fit(np.c_[X, dummies(FIRM, YEAR)[:, :-1]], Y)
    for method in ("case", "wild"):
        options = {"statistic": lambda fit: fit.coef[:3], "n_resamples": 9, "method": method, "groups": FIRM}
        ours = rx.bootstrap(jax.random.key(0), fits[0], **options)
        with pytest.warns(UserWarning, match="rest on one group|lost rank"):
            theirs = rx.bootstrap(jax.random.key(0), fits[1], **options)
        assert_close(ours.replicates, theirs.replicates)
        assert_close(ours.acceleration, theirs.acceleration)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rx.fit(X, Y, absorb=[FIRM, YEAR]), TypeError, "several factors"),
        (lambda: rx.fit(X, Y, absorb={}), ValueError, "empty"),
        (lambda: rx.fit(X, Y, absorb={"firm": FIRM[1:]}), ValueError, r"absorb\['firm'\]"),
        (lambda: rx.fit(X, pd.Series(Y), absorb={"firm": pd.Series(FIRM)[::-1]}), ValueError, "other row labels"),
        (lambda: rx.screen(X, [Y > 3], absorb=FIRM, family="binomial"), ValueError, "least-squares"),
        (lambda: rx.screen(X, [Y, Y], absorb=np.array([FIRM, YEAR])), ValueError, "share one"),
        (lambda: wide(np.arange(6000), np.arange(6000) % 5001), ValueError, "5,001 levels, and 5,000 is the limit"),
        (lambda: jax.jit(wide)(np.arange(6000), np.arange(6000) % 9), TypeError, "Close over"),
    ],
)
def test_mistakes_say_what_to_do(call, error, message):
    with pytest.raises(error, match=message):
        call()


def wide(first, second):
    return rx.fit(np.ones((6000, 1)), np.ones(6000), absorb={"a": first, "b": second})
