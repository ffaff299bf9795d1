"""Question 2. Is the response on a sensible scale?

Only a scale that a reader can interpret is tried: the logarithm, or the square root if there are zeros.
"""

import functools

import numpy as np

from residax.advice.findings import Step
from residax.advice.shared.models import Model, needs

SUBJECT = "response"
_CURVED = 2  # over a narrower ratio, the logarithm is nearly a straight line
_RESCALED = "log", "np.log", "sqrt", "np.sqrt", "qlogis", "I(1 /"


def suits_logarithm(values: np.ndarray) -> bool:
    return bool(0 < _CURVED * values.min() <= values.max())


def is_logarithm(text: str) -> bool:
    return text.partition("(")[0].removeprefix("np.") in ("log", "log2", "log10", "log1p") and "(" in text


@needs("linear")
def other_scale(model: Model) -> Step | None:
    problem, used = model.problem, model.fit.mask
    response, name = problem.origin.response, problem.names.response
    rescaled = response.startswith(_RESCALED) and "(" in response
    if rescaled or problem.offset is not None or not model.fit.has_intercept:
        return None
    if suits_logarithm(y := problem.y[used]):
        words, changes = f"take the logarithm of {name}", {"formula": problem.formula(f"log({response})")}
        return Step("transform", words, changes, subject=SUBJECT, slope=lambda logs: np.exp(-logs))
    if y.min() == 0 < y.max():
        words, changes = f"take the square root of {name}", {"formula": problem.formula(f"sqrt({response})")}
        slope = functools.partial(_slope_of_root, y[y > 0].min())
        return Step("transform", words, changes, subject=SUBJECT, form="root", slope=slope)
    return None


def _slope_of_root(unit: float, roots: np.ndarray) -> np.ndarray:
    """It is infinite at 0, so a value stands for those that round to it."""
    upper, lower = np.sqrt(roots**2 + unit / 2), np.sqrt(np.maximum(roots**2 - unit / 2, 0))
    return np.asarray(np.where(roots, 1, 0.5) / (upper + lower))
