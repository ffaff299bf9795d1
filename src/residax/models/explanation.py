"""A fit's status in words."""

from typing import Any

import numpy as np

from residax.core.status import Status
from residax.runtime.arrays import to_numpy

_ADVICE = {
    Status.MISSING_ROWS: "Rows with NaN, or with a weight too near 0 for the dtype, were left out, and their case "
    "statistics are NaN. `fit.mask` shows the rows in use.",
    Status.ALIASED: "A column is a combination of earlier ones and was dropped. "
    "`fit.estimable` is false for every column involved: remove or merge one of them.",
    Status.UNIT_LEVERAGE: "A case has leverage 1, so the fit passes through it whatever its response, and its deletion "
    "statistics are NaN. Look for a level with one case, or a lone extreme predictor. "
    "In float32, confirm it in float64.",
    Status.PERFECT_FIT: "The residuals are zero to rounding, so whatever is scaled by sigma is NaN. "
    "In a robust fit, that holds for most cases. "
    "Check that the response varies and was not computed from the predictors. In float32, confirm it in float64.",
    Status.TOO_FEW_CASES: "There are fewer than rank + 2 cases, so statistics that delete one are NaN. "
    "Use fewer columns or more cases.",
    Status.ILL_CONDITIONED: "Rounding may have left fewer than three correct digits. "
    "Use float64, centre the predictors and the response, or drop a nearly dependent column.",
    Status.INVALID_INPUT: "A row in use holds an infinite value, a negative weight, or a response outside its GLM "
    "family's range, so every result is NaN. Correct the row, or leave it out with `mask`.",
    Status.NOT_CONVERGED: "The iterations did not settle, so the results are NaN. Use float64 or fewer columns. "
    "For a robust fit, try another `method` or `key`. In a GLM, perhaps no coefficients keep every mean in the "
    "family's range: add an intercept, or try the default link.",
    Status.SEPARATION: "Some cases can be predicted exactly, as in a level with no events, so a coefficient would be "
    "infinite. It is NaN, and the others have their limits. `fit.linear_predictor` is infinite for those cases. "
    "Test the term with `compare`, merge the level with another, "
    'or use penalty="firth".',
    Status.BOUNDARY: "The best fit puts some means on the boundary of their range, as a rate of 0 or a probability of "
    "1 is. The coefficients and deviance are those of that fit, but its standard errors and influence statistics do "
    "not exist, and are NaN. `compare` gives a rough test. The link may not suit, so try the family's default. For "
    'risk ratios, fit "poisson" with HC0 errors; for differences, least squares with HC3 errors.',
}


def explain(status: Any) -> str:
    """A status in words, with advice: a line for each flag that is set.

    For a batch of statuses, each line also counts the models that have the flag.

    >>> print(rx.explain(0))
    All is well.
    """
    codes = to_numpy(status)
    if codes.dtype.kind not in "iu":
        raise TypeError(f"explain takes a status, such as `fit.status`; got {type(status).__name__} of {codes.dtype}.")
    lines = []
    for flag, advice in _ADVICE.items():
        if count := np.count_nonzero(codes & flag.value):
            share = f" ({count} of {codes.size} models)" if codes.ndim else ""
            lines.append(f"{flag.name}{share}: {advice}")
    return "\n".join(lines) or "All is well."
