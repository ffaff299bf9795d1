"""Linear predictors that must stay within limits, by SciPy's constrained optimisers."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from residax.reference._algebra import Array

TOUCHING = 1e-7  # of the largest linear predictor


def limits(kind: str, link: str) -> tuple[float, float]:
    """Of the linear predictor, for the mean to be in the family's range."""
    if kind == "binomial":
        return {"log": (-np.inf, 0), "identity": (0, 1), "inverse": (1, np.inf)}.get(link, (-np.inf, np.inf))
    return (-np.inf if kind == "gaussian" or link == "log" else 0), np.inf


def least_within(
    loss: Callable[[Array], tuple[float, Array]], X: Array, offset: Array, ends: tuple[float, float], near: float
) -> Array:
    """The linear predictor of least `loss`, which also gives its slope; NaN if none is within the `ends`.

    The search starts as close to the constant `near` as the ends allow.
    """
    unit, (low, high), n = abs(near), ends, len(X)
    basis = linalg.orth(X / np.maximum(np.abs(X).max(axis=0), 1e-300)) * unit * np.sqrt(n)
    basis[~X.any(axis=1)] = 0
    sides = [(sign * basis / unit, sign * (end - offset) / unit) for sign, end in ((1, low), (-1, high))]
    A, b = (np.concatenate([side[k] for side in sides if np.isfinite(side[1]).all()]) for k in (0, 1))
    start = np.linalg.lstsq(basis, near - offset)[0]
    if np.any(A @ start <= b):  # then from where the tightest case has the most room
        goal, free = np.append(0 * start, -1), [(None, None)] * len(start)
        program = optimize.linprog(goal, np.c_[-A, np.any(A, axis=1)], -b, bounds=[*free, (0, 0.5)])
        if not program.success:
            return np.full(n, np.nan)
        start = program.x[:-1]

    def objective(coef: Array) -> tuple[float, Array]:
        value, slope = loss(np.clip(basis @ coef + offset, low + 1e-14 * unit, high - 1e-14 * unit))
        return value, slope @ basis

    if len(start):
        rules = optimize.LinearConstraint(A, b)
        options = {"maxiter": 1000, "ftol": 1e-15}
        start = optimize.minimize(objective, start, jac=True, method="SLSQP", constraints=rules, options=options).x
    return basis @ start + offset
