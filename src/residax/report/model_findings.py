"""Findings about the model's assumptions. Each gives the size of the departure beside its p-value."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from residax.core.generalized import KNOWN_DISPERSION
from residax.diagnostics.normality import SHAPIRO_WILK_LIMIT
from residax.diagnostics.sandwich import CLUSTERED
from residax.frames.naming import quoted
from residax.frames.wording import listing, number, percent, pvalue
from residax.report.analysis import FITTED, Analysis
from residax.report.findings import Ranked
from residax.report.outliers import Outliers, is_two_valued

_STILL_SUSPECT = 0.1
_NEGLIGIBLE = " With this many cases even a slight departure is detected, and this one is too small to matter much."


class Verdict(NamedTuple):
    pvalue: float  # allowing for the number of tests behind it
    describe: Callable[[], Ranked]  # its severity is 0 if it is negligible


Check = Callable[[Analysis], Verdict | None]


def model_findings(analysis: Analysis, outliers: Outliers) -> Iterator[Ranked]:
    """What the outliers alone cause is theirs, and what they hide is reported."""
    if analysis.fit.df_resid < 2 or (is_two_valued(analysis) and not analysis.is_glm):
        return
    apart, where = len(outliers.rows), ""
    if analysis.sampled_rows is not None:
        where = f" This is from a sample of {len(analysis.sampled_rows):,} rows."
    for check, alpha in _CHECKS:
        if (without := check(outliers.rest.sample)) is None:
            continue
        if without.pvalue < alpha:
            found = without.describe()
            lead = "With the outliers left out, " + found.evidence[0].lower() if apart else found.evidence[0]
            found = found._replace(evidence=lead + found.evidence[1:])
        # Several outliers may be the fault itself, such as a heavy tail, and taking them out then weakens its test.
        elif apart > 1 and without.pvalue < _STILL_SUSPECT and not (outliers.masked and outliers.masked.apart):
            if (with_all := check(analysis.sample)) is None or not with_all.pvalue < alpha:
                continue
            found = with_all.describe()
        else:
            continue
        yield found._replace(evidence=found.evidence + where + _NEGLIGIBLE * (not found.severity))


def _name(analysis: Analysis, column: int) -> str:
    if column == FITTED:
        return "the linear predictor" if analysis.is_glm else "the fitted values"
    return analysis.names.columns[column]


def strongest(analysis: Analysis, squares: bool) -> tuple[int, int]:
    """Among the squares or the interactions: the place of the strongest in `pairs`, and how many were tried."""
    (t, _, pvalues), (a, b), fit = analysis.checks["products"], analysis.pairs.T, analysis.fit
    lone = fit.rank - fit.has_intercept == 1 and not analysis.is_glm  # the fitted values are the one predictor again
    tried = np.flatnonzero(~np.isnan(pvalues) & ((a == b) == squares) & ~((a == FITTED) & lone)).tolist()
    return min(tried, key=lambda i: (pvalues[i], -round(min(abs(t[i]), 1e12), 6)), default=0), len(tried)


def _best_product(analysis: Analysis, squares: bool) -> tuple[float, int, str] | None:
    """The corrected p-value of the strongest, its place, and its evidence."""
    best, tried = strongest(analysis, squares)
    if not tried:
        return None
    t, p = analysis.checks["products"].statistic[best], analysis.checks["products"].pvalue[best]
    robust = analysis.problem.covariance is not None
    # A drop in deviance can be trusted only if the model's variance can. The score test needs no such trust.
    if analysis.is_glm and tried * p < _STILL_SUSPECT and not (robust or analysis.numbers["dispersion"] > 1.5):
        test = analysis.by_refit(analysis.pairs[best])
        name = "drop in deviance" if analysis.problem.family in KNOWN_DISPERSION else "F ="
        return tried * max(p, test.pvalue), best, f"{name} {number(test.statistic)}, {pvalue(test.pvalue)}"
    size = f"{'score ' * analysis.is_glm}t = {number(t)}, " * bool(np.isfinite(t))
    return tried * p, best, f"{size}{'allowing for the errors ' * robust}{pvalue(p)}"


def _share(analysis: Analysis, place: int) -> tuple[float, str]:
    """The severity that a product's share of the residual variance gives, and that share."""
    t, df, _ = analysis.checks["products"]
    share = 1 / (1 + df / t[place] ** 2)
    return 0 if share < (0.002 if analysis.is_glm else 0.01) else 70 if share < 0.3 else 84, percent(share)


def _curvature(analysis: Analysis) -> Verdict | None:
    if (found := _best_product(analysis, squares=True)) is None:
        return None
    p, place, evidence = found

    def describe() -> Ranked:
        (a, b), (severity, share), names = analysis.pairs.T, _share(analysis, place), analysis.names
        others = (a == b) & (analysis.checks["products"].pvalue < 0.01) & (a != a[place])
        others &= (a != FITTED) | (analysis.fit.rank - analysis.fit.has_intercept > 1)
        also = (
            f" It also shows against {listing([_name(analysis, j) for j in a[others]], most=3)}."
            if others.any()
            else ""
        )
        size = "matters" if analysis.is_glm else f"would explain {share} of the residual variance"
        text = f"The residuals curve against {_name(analysis, a[place])}: its square {size} ({evidence}).{also}"
        if a[place] == FITTED:
            if analysis.is_glm:
                return Ranked(
                    severity,
                    "link",
                    f"The {analysis.problem.link} link may not suit. {text}",
                    "Try another `link`, or add a term.",
                )
            return Ranked(
                severity, "curvature", text, "Add an interaction, or try a power of the response from rx.boxcox."
            )
        term = names.term(names.terms[a[place]]) if names.terms[a[place]] else None
        spelling = f", as I({quoted(term.variables[0])}**2) in a formula," if term and term.is_variable else ""
        advice = f"Add its square{spelling} or transform it; rx.plots.partial_residuals shows the shape."
        return Ranked(severity, "curvature", text, advice)

    return Verdict(p, describe)


def _interaction(analysis: Analysis) -> Verdict | None:
    if (found := _best_product(analysis, squares=False)) is None:
        return None
    p, place, evidence = found

    def describe() -> Ranked:
        (severity, share), names = _share(analysis, place), analysis.names
        (a, b), terms = analysis.pairs[place], (names.term(names.terms[j]) for j in analysis.pairs[place])
        size = "matters" if analysis.is_glm else f"would explain {share} of the residual variance"
        text = (
            f"An interaction is missing: the product of {names.columns[a]} and {names.columns[b]} {size} ({evidence})."
        )
        return Ranked(
            severity and severity - 1,
            "curvature",
            text,
            f"Add {':'.join(t.text for t in terms)} to the model.",
            topic="interaction",
        )

    return Verdict(p, describe)


def variance_direction(analysis: Analysis) -> tuple[float, int]:
    """The corrected p-value of the test of the variance, and its place among the directions tested."""
    (z, _, pvalues), tested, fit = analysis.checks["variance"], analysis.checks["tested"], analysis.fit
    columns = max(fit.rank - fit.has_intercept, 1)
    corrected = np.nan_to_num(pvalues * (1 if columns == 1 else np.where(tested == FITTED, 2, 2 * columns)), nan=1)
    place = min(range(len(z)), key=lambda i: (float(f"{corrected[i]:.6g}"), -round(np.nan_to_num(abs(z[i])), 6)))
    return corrected[place], place


def _variance(analysis: Analysis) -> Verdict | None:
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
            f"values of {_name(analysis, column)} ({pvalue(analysis.checks['variance'].pvalue[place])}).{effect}",
            'Use covariance="HC3", which is rx.robust_covariance, or weights.',
        )

    return Verdict(p, describe)


def _normality(analysis: Analysis) -> Verdict | None:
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


def _autocorrelation(analysis: Analysis) -> Verdict | None:
    if analysis.problem.covariance in ("HAC", *CLUSTERED):
        return None
    p, correlation = analysis.checks["lag"].pvalue, analysis.checks["correlation"]
    if p < _STILL_SUSPECT and _is_sorted_by_response(analysis):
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


def _overdispersion(analysis: Analysis) -> Verdict | None:
    if "overdispersion" not in analysis.numbers or analysis.problem.covariance:
        return None
    (z, _, p), ratio = analysis.numbers["overdispersion"], analysis.numbers["dispersion"]
    wider = '"negative_binomial" or "quasipoisson"' if analysis.problem.family == "poisson" else '"quasibinomial"'
    return Verdict(
        p,
        lambda: Ranked(
            0 if ratio < 1.1 else 72,
            "overdispersion",
            f"The responses vary {number(ratio)} times as much as a {analysis.problem.family} model allows (z = "
            f"{number(z)}, {pvalue(p)}), so the standard errors should be about "
            f"{number(ratio**0.5, 2)} times as large.",
            f"Look for a missing term, or use the family {wider}.",
        ),
    )


# Each with its share of the false-alarm rate.
_CHECKS: tuple[tuple[Check, float], ...] = (
    (_curvature, 0.02),
    (_interaction, 0.01),
    (_variance, 0.02),
    (_normality, 0.015),
    (_autocorrelation, 0.01),
    (_overdispersion, 0.02),
)
