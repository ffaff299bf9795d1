"""Weights from a model of the variance, for the rows that were fitted and for new ones."""

import dataclasses
from typing import NamedTuple

import numpy as np

from residax.advice.shared import residuals
from residax.advice.shared.estimates import slopes
from residax.advice.shared.fitting import fit_model
from residax.advice.shared.models import Model
from residax.advice.shared.thresholds import DECISIVE
from residax.core.padding import pad
from residax.diagnostics.transforms import empirical_weights
from residax.frames.problem import Problem


class _Variance(NamedTuple):
    """A weight's logarithm is linear in some `directions` of the design, or in their logarithms."""

    directions: np.ndarray  # (p, k)
    logged: bool
    centre: np.ndarray = np.zeros(1)
    rates: np.ndarray = np.zeros(1)
    level: float = 0

    def along(self, X: np.ndarray) -> np.ndarray:
        needed = self.directions.any(axis=1)
        z = X[:, needed] @ self.directions[needed]
        return np.log(np.where(z > 0, z, np.nan)) if self.logged else z

    def through(self, z: np.ndarray, logs: np.ndarray) -> "_Variance":
        centre = z.mean(axis=0)
        return self._replace(centre=centre, rates=np.linalg.lstsq(z - centre, logs - logs.mean())[0], level=logs.mean())

    def log_factors(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self.level + (self.along(X) - self.centre) @ self.rates)


def with_empirical_weights(model: Model) -> Problem:
    """The variance follows the fitted values, unless one term, or a logarithm, does clearly better."""
    problem, fit, names = model.problem, model.fit, model.problem.names
    forms, rows = [_Variance(np.nan_to_num(fit.coef)[:, None], False)], fit.mask
    straight = (spread.column for spread in residuals.tests(model).variances if not spread.bent)
    if (column := next((j for j in straight if j != residuals.FITTED), None)) is not None:
        columns = names.columns_of(names.terms[column]) if slopes(names)[column] else [column]
        forms.append(_Variance(np.eye(len(fit.coef))[:, columns], False))
    forms += [form._replace(logged=True) for form in forms if np.all(form.along(fit.X)[rows] > 0)]
    choices = []
    for place, form in enumerate(forms):
        z = form.along(fit.X)
        weights = np.array(empirical_weights(model.padded, pad(z)))[: len(fit.y)]
        if np.all(weights[rows] > 0) and np.isfinite(weights[rows]).all():
            logs = np.log(weights[rows] / problem.weights[rows])
            found = form.through(z[rows], logs)
            # For the fit that has the cases left out, which must not get a weight beyond all the others'.
            carried = np.nan_to_num(found.log_factors(fit.X[~rows]), nan=found.level).clip(logs.min(), logs.max())
            weights[~rows] = problem.weights[~rows] * np.exp(carried)
            changed = dataclasses.replace(
                problem, weights=weights, source=problem.origin, estimated=True, variance=tuple(found)
            )
            charge = DECISIVE * (place > 0) + 2 * z.shape[1]
            choices.append((fit_model(changed, model.mask, model).fitness() - charge, changed))
    if not choices:
        raise ValueError("The residuals are too few, or all zero, so no weights can be estimated from them.")
    return max(choices, key=lambda choice: choice[0])[1]


def weights_at(model: Model, X: np.ndarray) -> np.ndarray:
    """Of new rows whose own weight is 1. NaN where the model of the variance has no value."""
    problem = model.problem
    if not problem.estimated:
        return np.ones(len(X))
    if problem.variance is None:  # a report that was stored before format 7
        plain = dataclasses.replace(problem, weights=problem.origin.weights, estimated=False)
        problem = with_empirical_weights(fit_model(plain, model.mask, model))
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(_Variance(*problem.variance or ()).log_factors(X)))
