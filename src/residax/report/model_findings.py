"""Findings about the model's assumptions. Each gives the size of the departure beside its p-value."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from residax.diagnostics.normality import SHAPIRO_WILK_LIMIT
from residax.frames.wording import listing, number, percent, pvalue
from residax.report.analysis import Analysis
from residax.report.findings import Kind, Ranked

_STILL_SUSPECT = 0.1
_NEGLIGIBLE = " With this many cases even a slight departure is detected, and this one is too small to matter much."


class Check(NamedTuple):
    kind: Kind
    alpha: float  # its share of the false-alarm rate
    pvalue: Callable[[Analysis], float]
    describe: Callable[[Analysis], tuple[float, str, str]]  # severity (0 if negligible), what is wrong, and a remedy


def model_findings(analysis: Analysis, rest: Analysis) -> Iterator[Ranked]:
    """`rest` is the analysis without the outliers. What they alone cause is theirs, and what they hide is reported."""
    outliers = analysis.fit.nobs - rest.fit.nobs
    for check in _CHECKS:
        with_all, without = check.pvalue(analysis), check.pvalue(rest)
        # Several outliers may be the fault itself, such as a heavy tail, and taking them out then weakens its test.
        if without < check.alpha or (outliers > 1 and with_all < check.alpha and without < _STILL_SUSPECT):
            apart = bool(outliers > 0 and without < check.alpha)
            severity, fault, remedy = check.describe(rest if apart else analysis)
            fault = f"With the outliers left out, {fault}" if apart else fault[0].upper() + fault[1:]
            remedy += " Start from the fit without the outliers." * apart
            yield Ranked(severity, check.kind, f"{fault}{'' if severity else _NEGLIGIBLE} {remedy}")


def _smallest(pvalues: np.ndarray) -> float:
    """Bonferroni-corrected, and 1 if no test is defined."""
    defined = np.atleast_1d(pvalues)[~np.isnan(np.atleast_1d(pvalues))]
    return float(min(1, len(defined) * defined.min())) if len(defined) else 1.0


def _square_pvalues(analysis: Analysis) -> np.ndarray:
    pvalues, fit = analysis.tests["squares"].pvalue.copy(), analysis.fit
    if fit.rank - fit.has_intercept == 1:  # the fitted values are the one predictor again
        pvalues[-1] = np.nan
    return pvalues


def _curvature(analysis: Analysis) -> tuple[float, str, str]:
    test, pvalues = analysis.tests["squares"], _square_pvalues(analysis)
    order = np.argsort(-np.abs(np.where(np.isnan(pvalues), 0, test.statistic)))
    curved = [j for j in order[1:] if pvalues[j] < 0.01]
    names, t = [*analysis.names.columns, "the fitted values"], test.statistic[order[0]]
    share = 1 / (1 + test.df / t**2)
    also = f" It also shows against {listing([names[j] for j in curved], most=3)}." if curved else ""
    columns = [names[j] for j in [order[0], *curved] if j < len(names) - 1]
    remedy = "Add an interaction"
    if columns:
        spelling = f", as I({columns[0]}**2) in a formula," if columns[0].isidentifier() else ""
        remedy = f"Add the square of {columns[0]}{spelling} or transform it"
    return (
        0 if share < 0.01 else 70 if share < 0.3 else 84,
        f"the residuals curve against {names[order[0]]}: its square would explain {percent(share)} of the residual "
        f"variance ({f't = {number(t)}, ' if np.isfinite(t) else ''}{pvalue(pvalues[order[0]])}).{also}",
        f"{remedy} (rx.plots.partial_residuals shows the shape){_boxcox(analysis, ', or try')}.",
    )


def _boxcox(analysis: Analysis, lead: str) -> str:
    return f"{lead} a power of the response from rx.boxcox" if np.all(analysis.fit.y[analysis.fit.mask] > 0) else ""


def _variance_pvalues(analysis: Analysis) -> np.ndarray:
    by_fitted, by_columns = analysis.tests["fitted"], analysis.tests["columns"]
    return np.array([by_fitted.pvalue, by_columns.pvalue if by_columns.df > 1 else np.nan])


def _variance(analysis: Analysis) -> tuple[float, str, str]:
    fit, pvalues = analysis.fit, _variance_pvalues(analysis)
    squares = analysis.per_case("pearson")[fit.mask] ** 2
    X = np.where(fit.aliased, 0, fit.X[fit.mask])
    name, along = "the fitted values", np.sum(X * np.nan_to_num(fit.coef), axis=1)  # row by row, so that equal rows tie
    if np.nanargmin(pvalues) == 1:
        lengths = np.linalg.norm(X, axis=0)
        X -= X.mean(axis=0)
        spread = np.linalg.norm(X, axis=0)
        j = np.argmax(np.abs((squares - squares.mean()) @ X) / np.where(spread > 1e-10 * lengths, spread, np.inf))
        name, along = analysis.names.columns[j], X[:, j]
    low, high = np.quantile(along, [1 / 3, 2 / 3], method="nearest")
    if low == high:  # one value fills the middle third
        low = high = along.mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sqrt(squares[along >= high].mean() / squares[along <= low].mean())
        robust = np.sqrt(analysis.numbers["robust_variance"]) / fit.stderr
    robust = robust[np.isfinite(robust) & (robust > 0)]
    gap = abs(robust[np.argmax(np.abs(np.log(robust)))] - 1) if len(robust) else 0
    effect = f" Robust standard errors differ from the classical ones by up to {percent(gap)}." if len(robust) else ""
    size, more, less = (ratio, "high", "low") if ratio >= 1 else (1 / max(ratio, 1e-16), "low", "high")
    return (
        0 if size < 1.15 and gap < 0.1 else 55,
        f"the variance is not constant: the residuals spread {number(size)} times as widely at {more} as at {less} "
        f"values of {name} (Koenker's test, {pvalue(np.nanmin(pvalues))}).{effect}",
        f"Use rx.robust_covariance, or refit with rx.empirical_weights{_boxcox(analysis, ' or')}.",
    )


def _normality(analysis: Analysis) -> tuple[float, str, str]:
    fit, test = analysis.fit, analysis.tests["normality"]
    e = analysis.per_case("pearson")[fit.mask]
    z = (e - e.mean()) / e.std()
    skewness, kurtosis = np.mean(z * z * z), np.mean((z * z) ** 2) - 3
    if abs(skewness) > max(0.1, abs(kurtosis) / 6):
        shape = f"skewed to the {'right' if skewness > 0 else 'left'}"
    else:
        shape = "heavy-tailed" if kurtosis > 0 else "light-tailed"
    name = "Shapiro-Wilk" if fit.nobs <= SHAPIRO_WILK_LIMIT else "Anderson-Darling"
    harm = "prediction intervals, but hardly the coefficients' tests" if fit.df_resid > 200 else "intervals and tests"
    return (
        0 if abs(skewness) < 0.2 and abs(kurtosis) < 0.5 else 30 if fit.df_resid > 200 else 40,
        f"the residuals are not normal but {shape}: skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f} "
        f"({name}, {pvalue(test.pvalue)}). That affects {harm}.",
        f"See rx.plots.qq; use rx.bootstrap for intervals{_boxcox(analysis, ', or try')}.",
    )


def _autocorrelation(analysis: Analysis) -> tuple[float, str, str]:
    e = analysis.per_case("pearson")[analysis.fit.mask]
    correlation = e[1:] @ e[:-1] / (e @ e)
    return (
        0 if abs(correlation) < 0.05 else 50,
        f"the residuals of neighbouring rows are correlated: r = {number(correlation, 2)} (Breusch-Godfrey, "
        f"{pvalue(analysis.tests['lag'].pvalue)}). If the rows are in order of time or place, the standard errors are "
        f"probably too {'small' if correlation > 0 else 'large'}.",
        "Add the missing trend, group or lagged term, and test again with rx.durbin_watson. "
        "In rows sorted by a predictor, curvature has the same effect.",
    )


_CHECKS = (
    Check("curvature", 0.02, lambda analysis: _smallest(_square_pvalues(analysis)), _curvature),
    Check("variance", 0.02, lambda analysis: _smallest(_variance_pvalues(analysis)), _variance),
    Check("normality", 0.015, lambda analysis: _smallest(analysis.tests["normality"].pvalue), _normality),
    Check("autocorrelation", 0.01, lambda analysis: _smallest(analysis.tests["lag"].pvalue), _autocorrelation),
)
