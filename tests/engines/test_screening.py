"""Each screen gives what a loop over the reference gives, whichever route a model takes."""

from unittest import mock

import jax
import numpy as np
import pytest
from support import assert_close, regression

import residax as rx
from residax import reference
from residax.runtime.running import chunks

X, y = regression()
DRAWS = np.random.default_rng(5).normal(size=(7, 30))
ROWS = np.arange(30)
WEIGHTS = np.linspace(0.5, 3, 30)
FIELDS = "coef stderr fitted residuals sigma r_squared rank nobs df_resid aliased estimable has_intercept status mask"


def measure(library, fit):
    """Between them, these read every part of a Fit that a shortcut fills in."""
    numbers = {name: getattr(fit, name) for name in FIELDS.split()}
    return numbers | {name: getattr(library, name)(fit) for name in ("leverage", "dfbetas", "covratio", "vif")}


def statistic(fit):
    return measure(rx, fit)


def assert_loop(result, fits, rtol=1e-8):
    assert len(result["status"]) == len(fits)
    for i, fit in enumerate(fits):
        assert_close(
            {name: values[i] for name, values in result.items()}, measure(reference, fit), rtol, 1e-11, label=i
        )


def test_responses_ordinary_and_hard():
    Y = y + DRAWS
    Y[1, [3, 9]], Y[2], Y[3, 4], Y[4, 0], Y[5] = np.nan, X @ [1, 2, 3, 4], np.inf, 1e5, np.nan
    result = rx.screen(X, Y, weights=WEIGHTS, statistic=statistic, chunk_size=3)
    S = rx.Status
    assert list(result["status"]) == [0, S.MISSING_ROWS, S.PERFECT_FIT, S.INVALID_INPUT, 0, 17, 0]
    sound = [0, 1, 4, 6]
    assert_loop({k: v[sound] for k, v in result.items()}, [reference.fit(X, Y[i], weights=WEIGHTS) for i in sound])
    assert np.isnan(result["dfbetas"][[2, 3, 5]]).all()


def test_masks_and_weights_of_their_own():
    design = np.c_[X[:, :3], ROWS < 2]  # without rows 0 and 1, a column is zero; without one, leverage is 1
    design[7, 1] = np.nan
    masks, weights = np.array([ROWS >= 0, ROWS % 4 != 3, ROWS > 0, ROWS > 1]), np.exp(DRAWS[:4] / 2)
    result = rx.screen(design, y, mask=masks, weights=weights, statistic=statistic)
    assert_loop(result, [reference.fit(design, y, mask=m, weights=w) for m, w in zip(masks, weights, strict=True)])


def test_candidates_ordinary_and_hard():
    Z = DRAWS.copy()
    Z[1], Z[2, 5], Z[3], Z[4], Z[5] = 2.0, np.nan, X[:, 1] - X[:, 2], ROWS == 8, X[:, 1] + 1e-5 * DRAWS[5]
    result = rx.screen_candidates(X, y, Z, weights=WEIGHTS, statistic=statistic, chunk_size=4)
    assert_loop(result, [reference.fit(np.c_[X, z], y, weights=WEIGHTS) for z in Z], rtol=1e-7)


@pytest.mark.parametrize("complete", [0, 3])
def test_candidates_with_gaps_cost_no_refit(complete, monkeypatch):
    from residax.engines import screening

    monkeypatch.setattr(screening, "_separate", lambda *_: pytest.fail("took the general route"))
    design, Z = np.c_[X, X[:, 1] - X[:, 2]], np.where(DRAWS > 1, np.nan, DRAWS + 3)
    design[6, 1], Z[:complete] = np.nan, DRAWS[:complete]
    result = rx.screen_candidates(design, y, Z, weights=WEIGHTS, statistic=statistic)
    assert_loop(result, [reference.fit(np.c_[design, z], y, weights=WEIGHTS) for z in Z])


def test_gaps_that_take_a_level_or_nearly_every_row_with_them():
    design, Z = np.c_[X[:, :3], ROWS < 2], DRAWS.copy()
    Z[0, :2], Z[1, 0], Z[2, 6:], Z[3], Z[4, [3, 4]], Z[5, 9] = np.nan, np.nan, np.nan, np.nan, (np.nan, np.inf), np.nan
    Z[6] = np.where(ROWS == 8, np.nan, X[:, 1])
    result = rx.screen_candidates(design, y, Z, statistic=statistic)
    assert_close(result, statistic(rx.fit(np.stack([np.c_[design, z] for z in Z]), y)), 1e-8, 1e-11)


def test_subsets_of_a_singular_design_with_gaps():
    design = np.c_[X[:, :3] + np.array([0, 20, 0]), X[:, 1] - X[:, 2], np.where(ROWS == 4, np.nan, DRAWS[0])]
    columns = rx.all_subsets(5)
    result = rx.screen_subsets(design, y, columns, statistic=statistic)
    assert set(result["status"]) == {0, 1, 2, 3}
    assert_loop(result, [reference.fit(design, y, columns=c) for c in columns], rtol=1e-7)


def test_an_ill_conditioned_subset_keeps_the_digits_of_a_separate_fit():
    design = np.c_[X[:, :2], 1.7e9 + ROWS, X[:, 1] + 1e-9 * DRAWS[0], DRAWS[1]]
    columns = rx.all_subsets(5)
    result = rx.screen_subsets(design, y, columns, statistic=statistic)
    separate = rx.fit(design, y, columns=columns)
    np.testing.assert_array_equal(result["status"], separate.status)
    both = columns[:, 1] & columns[:, 3]  # the data themselves fix these to six digits only
    np.testing.assert_allclose(result["leverage"][~both], rx.leverage(separate)[~both], rtol=1e-10)
    np.testing.assert_allclose(result["leverage"][both], rx.leverage(separate)[both], rtol=1e-4)


def test_stacked_designs_summarized_into_a_frame():
    import pandas as pd

    designs, responses = regression(batch=(5,))
    table = pd.DataFrame(rx.screen(designs, responses, chunk_size=2))
    assert list(table.columns[:3]) == ["status", "nobs", "rank"]
    for i in range(5):
        assert_close(dict(table.iloc[i]), reference.summarize(reference.fit(designs[i], responses[i])), 1e-7)


def test_an_ordinary_shared_design_is_never_refitted(monkeypatch):
    from residax.engines import screening

    def sigma(fit):
        return fit.sigma

    monkeypatch.setattr(screening, "_separate", lambda *_: pytest.fail("took the general route"))
    gappy = np.where(DRAWS > 1.5, np.nan, DRAWS)
    assert np.isfinite(rx.screen(X, gappy, statistic=sigma)).all()
    assert np.isfinite(rx.screen_candidates(X, y, DRAWS, statistic=sigma)).all()
    assert np.isfinite(rx.screen_subsets(X, y, rx.all_subsets(4), statistic=sigma)).all()


def test_a_level_with_one_case_costs_no_refit(monkeypatch):
    from residax.engines import screening

    monkeypatch.setattr(screening, "_separate", lambda *_: pytest.fail("took the general route"))
    design, Y = np.c_[X[:, :3], ROWS == 5], y + DRAWS
    result = rx.screen(design, Y, weights=WEIGHTS, statistic=statistic)
    assert_loop(result, [reference.fit(design, response, weights=WEIGHTS) for response in Y])
    assert set(result["status"]) == {rx.Status.UNIT_LEVERAGE}
    result = rx.screen_candidates(design, y, DRAWS, weights=WEIGHTS, statistic=statistic)
    assert_loop(result, [reference.fit(np.c_[design, z], y, weights=WEIGHTS) for z in DRAWS])


def test_a_design_too_large_for_the_table_of_products(monkeypatch):
    from residax.engines import shortcuts

    monkeypatch.setattr(shortcuts, "_MAX_PAIR_ENTRIES", 0)
    masks = DRAWS[:, :29] < 1
    result = rx.screen(X[:29], y[:29], mask=masks, statistic=rx.leverage)
    assert_close(result, np.array([reference.leverage(reference.fit(X[:29], y[:29], mask=m)) for m in masks]))


def test_inside_jit_and_grad():
    def total(y):
        return rx.screen_candidates(X, y, DRAWS, statistic=lambda fit: fit.coef[-1]).sum()

    expected = sum(np.linalg.pinv(np.c_[X, z])[-1] for z in DRAWS)
    assert_close(jax.jit(jax.grad(total))(y), expected)


def test_all_subsets():
    assert rx.all_subsets(4).shape == (15, 4) and len(np.unique(rx.all_subsets(4), axis=0)) == 15
    capped = rx.all_subsets(40, forced=[0, 7], max_size=2)
    assert len(capped) == 1 + 38 + 703 and capped[:, [0, 7]].all() and capped.sum(1).max() == 4
    by_term = rx.all_subsets(5, terms=(0, 1, 1, 2, 3), forced=[4])
    assert by_term.astype(int).tolist() == [[1, 0, 0, 0, 1], [1, 1, 1, 0, 1], [1, 0, 0, 1, 1], [1, 1, 1, 1, 1]]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rx.all_subsets(40), MemoryError, "max_size"),
        (lambda: rx.all_subsets(3000), MemoryError, "max_size"),
        (lambda: rx.all_subsets(3, forced=[3]), ValueError, "from 0 to 2"),
        (lambda: rx.screen(X, y), ValueError, "rx.fit"),
        (lambda: rx.screen(X, DRAWS.T), ValueError, "models come first"),
        (lambda: rx.screen(X, DRAWS[:0]), ValueError, "empty"),
        (lambda: rx.screen(X, DRAWS, weights=np.ones((3, 30))), ValueError, r"\(7, 30\).*\(3, 30\)"),
        (lambda: rx.screen(X, DRAWS, statistic="aic"), TypeError, "must be a function"),
        (lambda: rx.screen(X, DRAWS, statistic=lambda fit: np.median(fit.y)), TypeError, "jax.numpy"),
        (lambda: rx.screen(X, DRAWS, statistic=lambda fit: fit.y[fit.mask]), TypeError, "jnp.where"),
        (lambda: rx.screen(X, DRAWS, chunk_size=0), ValueError, "at least 1"),
        (lambda: rx.screen(X, DRAWS, devices=2), TypeError, "jax.devices"),
        (lambda: rx.screen_candidates(X, DRAWS, DRAWS), ValueError, "Only `candidates`"),
        (lambda: rx.screen_subsets(X, y, [[0, 1, 2, 3]]), TypeError, "booleans"),
        (lambda: rx.screen(X, np.broadcast_to(y, (10**9, 30)), statistic=rx.hat_matrix), MemoryError, "Return less"),
    ],
)
def test_mistakes_say_what_to_do(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_boolean_stacks_are_numbers():
    result = rx.screen_candidates(X, y, DRAWS > 0, weights=WEIGHTS, statistic=statistic, chunk_size=4)
    assert_loop(result, [reference.fit(np.c_[X, z > 0], y, weights=WEIGHTS) for z in DRAWS])


def test_slow_glms_are_left_for_a_run_of_their_own():
    rng = np.random.default_rng(0)
    X = rx.add_intercept(rng.normal(size=(40, 1)))
    Y = (X[:, 1] + rng.logistic(size=(20, 40)) > 0).astype(float)
    Y[3] = X[:, 1] > 0
    with mock.patch.object(chunks._Job, "take", autospec=True, side_effect=chunks._Job.take) as take:
        status, coef = rx.screen(X, Y, family="binomial", statistic=lambda fit: (fit.status, fit.coef))
    assert [call.args[2] if call.args[2] is None else list(call.args[2]) for call in take.call_args_list] == [None, [3]]
    assert status[3] & rx.Status.SEPARATION and not np.delete(status, 3).any()
    assert_close(
        np.delete(coef, 3, 0), np.array([reference.glm(X, y, "binomial").coef for y in np.delete(Y, 3, 0)]), 1e-8
    )
