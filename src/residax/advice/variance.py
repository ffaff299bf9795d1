"""Question 6. Is the variance constant (homoscedastic)? And last, though it seldom matters: are the errors normal?"""

import numpy as np

from residax.advice.findings import Fault, Step
from residax.advice.shared import residuals
from residax.advice.shared.estimates import slopes
from residax.advice.shared.models import Model, needs
from residax.advice.shared.thresholds import LEVEL, STRICT
from residax.diagnostics.evidence import basis
from residax.diagnostics.normality import SHAPIRO_WILK_LIMIT
from residax.frames.naming import shorten
from residax.frames.wording import number, percent
from residax.models.families import KNOWN_DISPERSION

WEIGHTS = Step("weights", "weight the cases by their estimated variances", {"weights": "empirical"}, ("variance",))
_ROUNDS = 25
_UNEQUAL, _WRONG_ERRORS = 2, 0.1  # a ratio of variances, and a share of a standard error, below which it does no harm
_WEIGHTS_PAY = 2  # times the data
_SHAPE = 0.5  # the skewness, or half the excess kurtosis, at which a normal plot bends to the eye


def is_free(model: Model) -> bool:
    """Whether the family leaves the size of the variance to the data. The others are asked about their dispersion."""
    problem = model.problem
    return problem.family not in KNOWN_DISPERSION and not problem.is_binary


def heteroscedastic(model: Model) -> Fault | None:
    if model.problem.covariance or not is_free(model):
        return None
    # Estimated weights have errors of their own, which the test does not allow for.
    if (spread := residuals.tests(model).variances[0]).corrected >= (STRICT if model.problem.estimated else LEVEL):
        return None
    rows, r = residuals.standardized(model)
    z = residuals.along(model, spread.column)[rows]
    low, high = np.quantile(z, [1 / 3, 2 / 3], method="nearest")
    if low == high:  # one value fills the middle third
        low = high = z.mean()
    parts = {"low": z <= low, "middling": (low < z) & (z < high), "high": z >= high}
    sizes = {name: np.sqrt(np.mean(r[part] ** 2)) for name, part in parts.items() if part.sum() > 1}
    less, more = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
    ratio = sizes[more] / max(sizes[less], 1e-16)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = (model.columns.robust_stderr / model.fit.stderr)[slopes(model.problem.names)]
    gap = np.max(np.abs(errors - 1), where=np.isfinite(errors) & (errors > 0), initial=0)
    if ratio**2 < _UNEQUAL and gap < _WRONG_ERRORS:
        return None
    effect = f" Robust standard errors differ from the classical ones by up to {percent(gap)}." if gap else ""
    names = model.problem.names
    name = model.predictor_name if spread.column == residuals.FITTED else names.columns[spread.column]
    where = f"at {more} as at {less} values of {name}"
    if spread.column != residuals.FITTED and (k := names.terms[spread.column]) and (term := names.term(k)).levels:
        inside = np.unique(term.values[rows][z == z.max()])
        if len(inside) == 1 and len(np.unique(z)) == 2:
            level = f"where {term.variables[0]} is {shorten(term.levels[int(inside[0])], 40)}"
            where = f"{level} as elsewhere" if more == "high" else f"elsewhere as {level}"
    return Fault(
        "variance",
        f"The variance is not constant (heteroscedasticity): the residuals spread {number(ratio)} times as widely "
        f"{where} ({residuals.quoted(model, spread.test)}).{effect}",
    )


def modelled(model: Model, z: np.ndarray) -> np.ndarray:
    """Each row's variance over sigma's square, if its logarithm is linear in `z` as far as the cases in use reach."""
    rows, r = residuals.standardized(model)
    slope = _log_slope(z[rows], r)
    # The wide cases' errors spill into the narrow ones' residuals, which hides the slope. A weighted fit undoes that.
    e, Q, weights = model.cases.pearson[rows], basis(model.fit)[:, rows], np.exp(-slope * z[rows])
    e = e - np.linalg.lstsq((Q * weights) @ Q.T, Q @ (weights * e))[0] @ Q
    relative = np.exp(_log_slope(z[rows], e) * np.clip(z, z[rows].min(), z[rows].max()))
    return np.asarray(relative * np.mean(r**2 / relative[rows]))


def _log_slope(z: np.ndarray, e: np.ndarray) -> float:
    """By Fisher's scoring of the normal likelihood."""
    centred, slope = z - z.mean(), 0.0
    for _ in range(_ROUNDS):
        squares = e**2 * np.exp(-slope * centred)
        slope += np.clip(centred @ (squares / squares.mean() - 1) / (centred @ centred), -1, 1)
    return slope


@needs("linear")
def weights_pay(model: Model) -> bool:
    """Whether weights would be worth as much as twice the data. Estimating them has risks that HC3 errors have not."""
    spread = next(spread for spread in residuals.tests(model).variances if not spread.bent)
    if model.problem.estimated or spread.corrected >= LEVEL:
        return False
    variances = modelled(model, residuals.along(model, spread.column))[model.fit.mask]
    return bool(variances.mean() * np.mean(1 / variances) > _WEIGHTS_PAY)


def not_normal(model: Model) -> Fault | None:
    """Light tails do no harm."""
    if not model.problem.is_normal or not (test := residuals.tests(model).normality).pvalue < LEVEL:
        return None
    r = residuals.standardized(model)[1]
    z = (r - r.mean()) / r.std()
    skewness, kurtosis = np.mean(z * z * z), np.mean((z * z) ** 2) - 3
    if max(abs(skewness), kurtosis / 2) < _SHAPE:
        return None
    shape = f"skewed to the {'right' if skewness > 0 else 'left'}" if abs(skewness) >= _SHAPE else "heavy-tailed"
    name = "Shapiro-Wilk" if model.fit.nobs <= SHAPIRO_WILK_LIMIT else "Anderson-Darling"
    return Fault(
        "normality",
        f"The standardized residuals are not normal but {shape}: skewness {skewness:.2f}, excess kurtosis "
        f"{kurtosis:.2f} ({name}, {residuals.quoted(model, test)}).",
        "That harms prediction intervals, and the coefficients' tests only if cases are few.",
    )
