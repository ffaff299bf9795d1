"""Question 2. Is the response on a sensible scale?

Only a scale that a reader can interpret is tried: the logarithm, or the root of a count that has zeros.
"""

import numpy as np

from residax.advice.family import is_whole
from residax.advice.findings import Step
from residax.advice.shared.models import Model, needs
from residax.advice.shared.thresholds import DOUBLE

SUBJECT = "response"
_RESCALED = "log", "np.log", "sqrt", "np.sqrt", "qlogis", "I(1 /"


def suits_logarithm(values: np.ndarray) -> bool:
    return bool(0 < DOUBLE * values.min() <= values.max())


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
    if y.min() == 0 and is_whole(y):
        words, changes = f"take the square root of {name}", {"formula": problem.formula(f"sqrt({response})")}
        return Step("transform", words, changes, subject=SUBJECT, slope=_slope_of_root)
    return None


def _slope_of_root(roots: np.ndarray) -> np.ndarray:
    """A count stands for the values that round to it."""
    return np.asarray(np.sqrt(roots**2 + 0.5) - np.sqrt(np.maximum(roots**2 - 0.5, 0)))
