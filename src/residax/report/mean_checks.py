"""Checks of a model's mean: a missing square or interaction, or a wrong link."""

import numpy as np

from residax.core.generalized import KNOWN_DISPERSION
from residax.frames.naming import quoted
from residax.frames.wording import listing, number, percent, pvalue
from residax.report.analysis import FITTED, Analysis
from residax.report.findings import SUSPECT, Ranked, Verdict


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
    # In a frequency table it has no power, since the outcomes of each pattern differ as widely as they can.
    table = analysis.problem.is_frequency_table and not robust
    if table or (analysis.is_glm and tried * p < SUSPECT and not (robust or analysis.numbers["dispersion"] > 1.5)):
        test = analysis.by_refit(analysis.pairs[best])
        name = "drop in deviance" if analysis.problem.family in KNOWN_DISPERSION else "F ="
        p = test.pvalue if table else max(p, test.pvalue)
        return tried * p, best, f"{name} {number(test.statistic)}, {pvalue(test.pvalue)}"
    size = f"{'score ' * analysis.is_glm}t = {number(t)}, " * bool(np.isfinite(t))
    return tried * p, best, f"{size}{'allowing for the errors ' * robust}{pvalue(p)}"


def _share(analysis: Analysis, place: int) -> tuple[float, str]:
    """The severity that a product's share of the residual variance gives, and that share."""
    t, df, _ = analysis.checks["products"]
    share = 1 / (1 + df / t[place] ** 2)
    return 0 if share < (0.002 if analysis.is_glm else 0.01) else 70 if share < 0.3 else 84, percent(share)


def curvature(analysis: Analysis) -> Verdict | None:
    if (found := _best_product(analysis, squares=True)) is None:
        return None
    p, place, evidence = found

    def describe() -> Ranked:
        (a, b), (severity, share), names = analysis.pairs.T, _share(analysis, place), analysis.names
        others = (a == b) & (analysis.checks["products"].pvalue < 0.01) & (a != a[place])
        others &= (a != FITTED) | (analysis.fit.rank - analysis.fit.has_intercept > 1)
        also = (
            f" It also shows against {listing([analysis.name_of(j) for j in a[others]], most=3)}."
            if others.any()
            else ""
        )
        size = "matters" if analysis.is_glm else f"would explain {share} of the residual variance"
        text = f"The residuals curve against {analysis.name_of(a[place])}: its square {size} ({evidence}).{also}"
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


def interaction(analysis: Analysis) -> Verdict | None:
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
