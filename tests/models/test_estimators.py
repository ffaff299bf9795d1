"""A new kind of fit goes through its own estimator, or is refused by name."""

import dataclasses

import jax
import numpy as np
import pytest
from support import regression

import residax as rx
from residax.models import estimators
from residax.models.least_squares import LeastSquares

KEY = jax.random.key(0)


class HalvedFit(rx.Fit):
    pass


@dataclasses.dataclass(frozen=True)
class Halving(LeastSquares):
    name, offers = "a halved fit", frozenset(["columns"])

    def fit(self, *args, **options):
        fit = super().fit(*args, **options)
        return HalvedFit(**vars(fit) | {"coef": fit.coef / 2})


def halved():
    fit = rx.fit(*regression())
    return fit, HalvedFit(**vars(fit) | {"coef": fit.coef / 2})


def resampled(fit, **options):
    return rx.bootstrap(KEY, fit, lambda fit: fit.coef, n_resamples=5, **options).replicates


def test_a_fit_with_no_estimator_does_not_pass_for_least_squares():
    for call in (resampled, rx.tukey_test, rx.summarize, rx.coefficient_table, rx.plots.panels):
        with pytest.raises(TypeError, match="HalvedFit has no estimator"):
            call(halved()[1])


def test_with_one_it_is_refitted_in_its_own_way_and_gets_only_what_it_offers(monkeypatch):
    monkeypatch.setitem(estimators.ESTIMATORS, HalvedFit, lambda _: Halving())
    plain, fit = halved()
    np.testing.assert_allclose(resampled(fit), resampled(plain) / 2)
    for call, name in [
        (lambda fit: resampled(fit, method="residual"), "`bootstrap`"),
        (lambda fit: resampled(fit, method="parametric"), "`bootstrap`"),
        (lambda fit: rx.envelope(KEY, fit), "`envelope`"),
        (rx.tukey_test, "`tukey_test`"),
        (rx.link_test, "`link_test`"),
        (rx.goodness_of_fit, "`goodness_of_fit`"),
        (rx.plots.panels, "A plot"),
    ]:
        with pytest.raises(TypeError, match=f"{name}.*a halved fit"):
            call(fit)
