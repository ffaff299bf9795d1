"""A user's function is compiled once, and again only when what it reads has changed."""

import functools

import numpy as np
import pytest

import residax as rx
from residax.engines.functions import reusable

ROWS = np.arange(3.0)
SHIFT = 0


def shifted(row):
    return row + SHIFT


def scaled(row, factor):
    return row * factor


class Study:
    def __init__(self):
        self.effect = 0

    def shifted(self, row):
        return row + self.effect


def test_a_loop_over_a_global_that_a_helper_reads(monkeypatch):
    def outer(row):
        return sum(shifted(row) for _ in range(2))

    for shift in (1, 5, np.array(7.0), np.array(9.0)):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        np.testing.assert_array_equal(rx.map_models(outer, ROWS), 2 * (ROWS + shift))


def test_a_loop_over_an_enclosing_variable_or_an_attribute():
    def enclosed(row):
        return row + effect

    study = Study()
    for effect in (1.0, 2.0):
        study.effect = effect
        for function in (enclosed, study.shifted):
            np.testing.assert_array_equal(rx.map_models(function, ROWS), ROWS + effect)


def test_a_function_that_counts_its_own_calls_is_traced_once():
    calls = 0

    def counting(row):
        nonlocal calls
        calls += 1
        return row

    for _ in range(2):
        rx.map_models(counting, ROWS)
    assert calls == 1


@pytest.mark.parametrize(("factor", "same"), [(2, True), (3, False), (2.0, False)])
def test_partials_are_the_same_if_their_arguments_are(factor, same):
    one, other = (reusable(functools.partial(scaled, factor=value), "function") for value in (2, factor))
    assert (one == other) is same
