"""Checks of a model's errors: their spread, their shape and their order."""

import numpy as np

from residax.diagnostics.normality import SHAPIRO_WILK_LIMIT
from residax.diagnostics.sandwich import CLUSTERED
from residax.frames.wording import number, percent, pvalue
from residax.report.analysis import FITTED, Analysis
from residax.report.findings import SUSPECT, Ranked, Verdict
from residax.report.outliers import is_two_valued

_HARMLESS_DISPERSION = 1.1  # it harms only the standard errors, and below this by less than 5%


def variance_direction(analysis: Analysis) -> tuple[float, int]:
    """The corrected p-value of the test of the variance, and its place among the directions tested."""
    (z, _, pvalues), tested, fit = analysis.checks["variance"], analysis.checks["tested"], analysis.fit
    columns = max(fit.rank - fit.has_intercept, 1)
    corrected = np.nan_to_num(pvalues * (1 if columns == 1 else np.where(tested == FITTED, 2, 2 * columns)), nan=1)
    place = min(range(len(z)), key=lambda i: (float(f"{corrected[i]:.6g}"), -round(np.nan_to_num(abs(z[i])), 6)))
    return corrected[place], place


def variance(analysis: Analysis) -> Verdict | None:
    if analysis.problem.covariance or analysis.problem.family not in (None, "gaussian", "gamma"):
        return None
    p, place = variance_direction(analysis)

    def describe() -> Ranked:
        fit, slack, column = analysis.fit, analysis.per_case("slack"), analysis.checks["tested"][place]
        rows = fit.mask & (slack > 0)
        squares, X = analysis.per_case("pearson")[rows] ** 2 / slack[rows], np.where(fit.aliased, 0, fit.X[rows])
        # Summed row by row, so that equal rows tie.
        along = np.sum(X * np.nan_to_num(fit.coef), axis=1) if column == FITTED else X[:, column]
        low, high = np.quantile(along, [1 / 3, 2 / 3], method="nearest")
        if low == high:  # one value fills the middle third
            low = high = along.mean()
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.sqrt(squares[along >= high].mean() / squares[along <= low].mean())
            robust = np.sqrt(analysis.per_column("robust_variance")) / fit.stderr
        robust = robust[np.isfinite(robust) & (robust > 0)]
        gap = abs(robust[np.argmax(np.abs(np.log(robust)))] - 1) if len(robust) else 0
        effect = f" Robust standard errors differ from the classical ones by up to {percent(gap)}." * (len(robust) > 0)
        size, more, less = (ratio, "high", "low") if ratio >= 1 else (1 / max(ratio, 1e-16), "low", "high")
        return Ranked(
            0 if size < 1.15 and gap < 0.1 else 55,
            "variance",
            f"The variance is not constant: the residuals spread {number(size)} times as widely at {more} as at {less} "
            f"values of {analysis.name_of(column)} ({pvalue(analysis.checks['variance'].pvalue[place])}).{effect}",
            'Use covariance="HC3", which is rx.robust_covariance, or weights.',
        )

    return Verdict(p, describe)


def normality(analysis: Analysis) -> Verdict | None:
    if analysis.problem.family not in (None, "gaussian"):
        return None
    fit, p, (skewness, kurtosis) = analysis.fit, analysis.checks["normality"].pvalue, analysis.checks["shape"]

    def describe() -> Ranked:
        if abs(skewness) > max(0.1, abs(kurtosis) / 6):
            shape = f"skewed to the {'right' if skewness > 0 else 'left'}"
        else:
            shape = "heavy-tailed" if kurtosis > 0 else "light-tailed"
        name, many = "Shapiro-Wilk" if fit.nobs <= SHAPIRO_WILK_LIMIT else "Anderson-Darling", fit.df_resid > 200
        harm = "prediction intervals, but hardly the coefficients' tests" if many else "intervals and tests"
        return Ranked(
            0 if abs(skewness) < 0.2 and abs(kurtosis) < 0.5 else 30 if many else 40,
            "normality",
            f"The standardized residuals are not normal but {shape}: skewness {skewness:.2f}, excess kurtosis "
            f"{kurtosis:.2f} ({name}, {pvalue(p)}). That affects {harm}.",
            "See rx.plots.qq, and use rx.bootstrap for intervals.",
        )

    # Light tails do little harm, so they need more evidence.
    return Verdict(p * (10 if kurtosis < 0 and abs(skewness) < 0.3 else 1), describe)


def autocorrelation(analysis: Analysis) -> Verdict | None:
    problem = analysis.problem
    if problem.covariance in ("HAC", *CLUSTERED) or problem.tabulated or problem.counts_cases:
        return None
    p, correlation = analysis.checks["lag"].pvalue, analysis.checks["correlation"]
    if p < SUSPECT and _is_sorted_by_response(analysis):
        return None
    return Verdict(
        p,
        lambda: Ranked(
            0 if abs(correlation) < 0.05 else 50,
            "autocorrelation",
            f"The residuals of neighbouring rows are correlated: r = {number(correlation, 2)} ({pvalue(p)}). "
            "If the rows are in order of time or place, the standard errors are probably too "
            f"{'small' if correlation > 0 else 'large'}.",
            'Add the missing trend, group or lagged term, or use covariance="HAC".',
        ),
    )


def _is_sorted_by_response(analysis: Analysis) -> bool:
    """Throughout, or within levels of the factors. If a predictor is in order too, it may be time that sorts both."""
    rows, names = analysis.fit.mask, analysis.names

    def in_order(steps: np.ndarray, share: float) -> bool:
        return bool(max(np.sum(steps > 0), np.sum(steps < 0)) >= share * np.count_nonzero(steps))

    steps, columns = np.diff(analysis.problem.y[rows]), np.diff(analysis.problem.X[rows], axis=0).T
    if is_two_valued(analysis) and 4 * np.count_nonzero(steps) < len(steps) ** 0.5:  # a few long runs of each value
        return True
    same = [np.diff(term.values[rows]) == 0 for term in names.described if term.levels]
    for within, share in (
        (np.ones(len(steps), bool), 1),
        *((s, 0.88) for s in [*same, *[np.all(same, axis=0)] * bool(same)]),
    ):
        if 3 * within.sum() > 2 * len(steps) and in_order(steps[within], share):
            return not any(
                in_order(c[within], share) and 2 * np.count_nonzero(c[within]) > within.sum() for c in columns
            )
    return False


def overdispersion(analysis: Analysis) -> Verdict | None:
    if "overdispersion" not in analysis.numbers or analysis.problem.covariance:
        return None
    (z, _, p), ratio = analysis.numbers["overdispersion"], analysis.numbers["dispersion"]
    if ratio < _HARMLESS_DISPERSION:
        return None
    wider = '"negative_binomial" or "quasipoisson"' if analysis.problem.family == "poisson" else '"quasibinomial"'
    return Verdict(
        p,
        lambda: Ranked(
            72,
            "overdispersion",
            f"The responses vary {number(ratio)} times as much as a {analysis.problem.family} model allows (z = "
            f"{number(z)}, {pvalue(p)}), so the standard errors should be about "
            f"{number(ratio**0.5)} times as large.",
            f"Look for a missing term, or use the family {wider}.",
        ),
    )
