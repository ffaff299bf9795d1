"""Robust fits see what deleting one case at a time cannot, on any design."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, regression

import residax as rx
from residax import reference
from residax.core import search

METHODS, ROW = ("mm", "lts", "huber"), np.arange(60)
X, Y = regression(n=60)


def masked(shift=10.0):
    """Twelve bad leverage points, and four good ones."""
    design = X + np.outer(ROW < 12, [0, shift, 0, 0]) + np.outer(ROW > 55, [0, 0, 9, 0])
    return design, Y + 9 * (5 / 3) * (ROW > 55) - 15 * (ROW < 12)


@pytest.mark.parametrize("shift", [10, 1e4, 1e8])
@pytest.mark.parametrize("method", ["mm", "lts"])
def test_a_remote_group_is_found_and_good_leverage_points_are_spared(method, shift):
    fit = rx.fit(*masked(shift))
    assert (rx.outlier_test(fit).pvalue_bonferroni[:12] > 0.05).all()
    robust, remote = rx.robust_fit(fit, method), rx.robust_distances(fit)
    np.testing.assert_array_equal(robust.outliers, ROW < 12)
    assert np.all(np.abs(robust.coef - np.linspace(1, 2, 4)) < 4 * robust.stderr) and not robust.robustness[:12].any()
    assert np.all(remote.distances[(ROW < 12) | (ROW > 55)] > remote.cutoff)


def test_a_start_whose_scale_is_far_too_large_does_not_pass_for_an_exact_fit():
    fit = rx.fit(*masked(1e8))
    for seed in range(6):
        np.testing.assert_array_equal(rx.robust_fit(fit, key=jax.random.key(seed)).outliers, ROW < 12)


@pytest.mark.parametrize("method", METHODS)
def test_the_size_of_a_gross_response_and_the_origin_of_a_predictor_do_not_matter(method):
    usual = rx.robust_fit(rx.fit(X, Y + 1e3 * (ROW == 3)), method)
    for design, size, digits in ((X, 1e30, 1e-8), (X + np.array([0, 1e7, 0, 0]), 1e3, 1e-5)):
        robust = rx.robust_fit(rx.fit(design, Y + size * (ROW == 3)), method)
        assert not robust.status & rx.Status.NOT_CONVERGED
        assert_close(np.r_[robust.coef[1:], robust.stderr[1:]], np.r_[usual.coef[1:], usual.stderr[1:]], digits)
        np.testing.assert_array_equal(robust.outliers, ROW == 3)


@pytest.mark.parametrize("method", METHODS)
def test_weights_units_and_a_shift_of_the_plane(method):
    weights, plane = np.linspace(0.2, 5, 60), np.array([3, -40, 0, 7])
    plain = rx.robust_fit(rx.fit(X * weights[:, None] ** 0.5, Y * weights**0.5), method)
    moved = rx.robust_fit(rx.fit(X, -1e-5 * (Y + X @ plane), weights=weights), method)
    assert_close(np.r_[moved.coef, moved.scale], 1e-5 * np.r_[-plain.coef - plane, plain.scale], 1e-8)
    assert_close(moved.robustness, plain.robustness, 1e-8)


def test_every_case_of_a_level_can_be_an_outlier():
    design, y = np.c_[X[:, :3], ROW < 2], Y + 40 * (ROW == 0) - 40 * (ROW == 1)
    for library in (rx, reference):
        np.testing.assert_array_equal(library.robust_fit(library.fit(design, y), "huber").outliers[:2], True)


def test_least_trimmed_squares_equals_the_reference_and_has_its_gradient():
    design, y = masked()
    assert_close(rx.robust_fit(rx.fit(design, y), "lts"), reference.robust_fit(reference.fit(design, y), "lts"))

    def slopes(y):
        return jnp.stack([rx.robust_fit(rx.fit(design, y), method).coef[1] for method in ("lts", "huber")])

    step, both = 1e-6 * np.cos(ROW), jax.jit(jax.vmap(jax.jacrev(slopes)))(y[None])[0]
    assert_close(both @ step, (slopes(y + step) - slopes(y - step)) / 2, 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_an_exact_fit_of_most_cases(method):
    robust = rx.robust_fit(rx.fit(X, X @ [0.1, 0.2, 0.3, 0.7] + np.where(ROW % 6, 0, Y)), method)
    assert (robust.scale, robust.status) == (0, rx.Status.PERFECT_FIT)
    assert_close(robust.coef, np.array([0.1, 0.2, 0.3, 0.7]))
    np.testing.assert_array_equal(robust.outliers, ROW % 6 == 0)
    np.testing.assert_array_equal(robust.robustness, ROW % 6 > 0)


def test_a_failure_to_converge_is_a_status_of_that_model_alone(monkeypatch):
    monkeypatch.setattr(search, "_MOST_STEPS", 2)
    robust = rx.robust_fit(rx.fit(X[:17], np.stack([Y[:17], X[:17, 1]])), "huber")
    assert robust.status.tolist() == [rx.Status.NOT_CONVERGED, rx.Status.PERFECT_FIT]
    assert np.isnan(robust.coef[0]).all() and robust.coef[1, 1] == pytest.approx(1)
    assert "NOT_CONVERGED" in rx.explain(robust.status)


def test_a_large_model_with_rare_levels():
    design, y = regression(n=12_000, p=3)
    row = np.arange(12_000)
    design = np.c_[design, row < 3, (row >= 3) & (row < 9)]
    y += 50 * (row < 3) - 30 * design[:, 4]
    design[9000:, 1] += 12
    robust = rx.robust_fit(rx.fit(design, y))
    np.testing.assert_array_equal(robust.outliers, row >= 9000)
    assert np.all(np.abs(robust.coef - [1, 1.5, 2, 50, -30]) < [0.05, 0.05, 0.05, 2, 2])


def test_keys():
    fit = rx.fit(*masked())
    keyed = rx.robust_fit(fit, key=jax.random.key(5))
    assert isinstance(keyed.coef, np.ndarray)
    assert_close(keyed, rx.robust_fit(fit), 1e-8)
    with pytest.raises(TypeError, match="`key` must be one random key"):
        rx.robust_distances(fit, key=0)


def test_distances_ignore_dummies_and_follow_no_affine_map():
    expected = rx.robust_distances(rx.fit(X, Y))
    mixed = np.c_[X[:, 1:] @ [[1, 2, 0], [0, 1, 5], [3, 0, 1]] + 1000, ROW % 2, np.where(ROW % 3, -1, 1)]
    assert_close(rx.robust_distances(rx.fit(mixed, Y, weights=1 + ROW)), expected)
    for design in (mixed[:, 3:], np.c_[X[:, :3], np.where(ROW % 4, 0, ROW)]):  # no such column; a hyperplane
        assert np.isnan(rx.robust_distances(rx.fit(design, Y)).distances).all()


def test_correct_models_seldom_have_outliers():
    designs, responses = regression(n=20, p=3, batch=(300,))
    assert rx.screen(designs, responses, statistic=lambda fit: rx.robust_fit(fit).outliers.any()).mean() < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_a_response_that_is_mostly_zero(method):
    robust = rx.robust_fit(rx.fit(X, ROW % 6 == 0), method)
    assert (robust.scale, robust.status) == (0, rx.Status.PERFECT_FIT)
    np.testing.assert_allclose(robust.coef, 0, atol=1e-12)
    np.testing.assert_array_equal(robust.outliers, ROW % 6 == 0)


def test_a_sample_that_fits_exactly_does_not_decide_for_the_whole(optimised):
    y = np.where(np.arange(10_000) % 1000 < 490, 0, np.random.default_rng(0).normal(size=10_000))
    fit = rx.fit(np.ones((10_000, 1)), y)
    assert all(rx.robust_fit(fit, key=jax.random.key(seed)).scale > 0.04 for seed in range(12))


def test_a_level_that_is_left_with_one_case_has_no_standard_error():
    robust = rx.robust_fit(rx.fit(np.c_[X[:, :3], ROW < 2], Y + 60 * (ROW == 0)))
    assert np.isnan(robust.stderr).tolist() == [False, False, False, True]
