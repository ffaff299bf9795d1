"""Findings about the data and the design, which involve no chance."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import special

from residax.core.status import Status
from residax.frames.naming import Names
from residax.frames.wording import agree, case_list, counted, listing, number, percent
from residax.models.families import Family
from residax.report.analysis import Analysis
from residax.report.findings import Ranked
from residax.report.outliers import is_two_valued

_VIF_LIMIT = 10
_CHANCE_COLLINEARITY = 0.005  # with few cases, unrelated predictors reach a VIF of 10 by chance


def data_findings(analysis: Analysis, before: Analysis | None) -> Iterator[Ranked]:
    fit, problem, status = analysis.fit, analysis.problem, Status(int(analysis.fit.status))
    yield from (Ranked(88, "data", note) for note in problem.notes)
    yield from _response(analysis)
    if problem.counts_cases and not problem.covariance and np.any(fit.weights[fit.mask] % 1):
        yield Ranked(
            60,
            "data",
            "The weights of this 0/1 response are not whole numbers, as in a survey, but the classical standard errors "
            f"take them to count {number(fit.weights[fit.mask].sum())} independent cases.",
            'For sampling weights, use report.refit(covariance="HC3").',
        )
    if Status.NOT_CONVERGED in status:
        yield Ranked(
            100,
            "data",
            "The fit did not converge, so it has no estimates. Perhaps no coefficients keep every mean in its range.",
            "Add an intercept or try the family's default link, and look for a gross value.",
        )
    elif Status.BOUNDARY in status:
        yield _boundary(analysis)
    elif Status.TOO_FEW_CASES in status:
        yield Ranked(
            100,
            "data",
            f"There are too few cases to check the model: {fit.nobs} for {counted(fit.rank, 'coefficient')}, "
            f"where the diagnostics need {fit.rank + 2}. Use fewer terms or more cases.",
        )
    elif Status.PERFECT_FIT in status and Status.SEPARATION not in status:
        reason = "is constant" if np.ptp(fit.y[fit.mask]) == 0 else "is fitted exactly"
        yield Ranked(
            100,
            "data",
            f"The response {analysis.names.response} {reason}, so there are no residuals to check. "
            "Make sure that it varies and was not computed from the predictors.",
        )
    if Status.ILL_CONDITIONED in status:
        yield Ranked(
            95,
            "data",
            "Rounding may have left fewer than three correct digits in these results. Centre the predictors and the "
            "response, or drop a nearly dependent column; rx.condition_indices(report.fit) shows which.",
        )
    if problem.expects_constant and not fit.has_intercept:
        yield Ranked(
            85,
            "data",
            "The design has no constant (intercept), so the fit is forced through the origin and R-squared is measured "
            "about zero. If that is not what you meant, pass rx.add_intercept(X).",
        )
    if Status.MISSING_ROWS in status:
        rows = np.flatnonzero(analysis.mask & (problem.weights != 0) & ~fit.mask)
        share = len(rows) / len(fit.y)
        yield Ranked(
            20 if share < 0.1 else 58,
            "data",
            f"{len(rows):,} of {len(fit.y):,} rows ({percent(share)}) {agree(rows, 'was', 'were')} left out because a "
            f"value is missing, or undefined after a transformation: {case_list(analysis.names, rows, 'case')}. "
            "The results describe the complete rows; check that those are typical.",
            rows=rows,
        )
    yield from _dependencies(analysis, analysis.lost_from(before))
    yield from _collinearity(analysis)


def _boundary(analysis: Analysis) -> Ranked:
    fit = analysis.fit
    rows = np.flatnonzero(np.isin(fit.linear_predictor, [bound.eta for bound in Family.of(fit).bounds]))
    ends = " or ".join(f"{end:g}" for end in np.unique(fit.y[rows]))
    robust = 'family="poisson", covariance="HC0"' if fit.link == "log" else 'family=None, covariance="HC3"'
    other = "" if fit.link == "inverse" else f"report.refit({robust}) estimates the same effects with standard errors; "
    return Ranked(
        97,
        "data",
        f"The best fit with the {fit.link} link lies on the boundary: {case_list(analysis.names, rows, 'case')} "
        f"{agree(rows, 'has', 'have')} a fitted mean of exactly {ends}. The coefficients are the best that keep every "
        "mean in its range, but they have no standard errors, and the model cannot be checked.",
        f"The link may not suit the data. {other}report.refit(link=None) uses the default link.",
        rows,
    )


def _response(analysis: Analysis) -> Iterator[Ranked]:
    fit, names = analysis.fit, analysis.names
    if not (analysis.is_glm or analysis.problem.covariance) and is_two_valued(analysis) and fit.sigma > 0:
        outside = np.count_nonzero((fit.fitted < fit.y[fit.mask].min()) | (fit.fitted > fit.y[fit.mask].max()))
        yield Ranked(
            92,
            "family",
            f"The response {names.response} takes only two values, so its errors cannot be normal or of equal "
            "variance, and its rarer value is no outlier."
            + f" {outside:,} fitted values lie outside its range."
            * bool(outside > 1),
            'Fit it with family="binomial"; or to keep a linear probability model, use covariance="HC3".',
        )
    if analysis.is_glm and not fit.status & Status.PERFECT_FIT and fit.nobs > 2 and np.ptp(fit.y[fit.mask]) == 0:
        yield Ranked(100, "data", f"The response {names.response} is constant, so there is nothing to explain.")
    elif fit.status & Status.SEPARATION:
        rows = np.flatnonzero(fit.mask & np.isinf(fit.linear_predictor))
        lost = np.array(names.columns)[np.isnan(fit.coef) & ~fit.aliased].tolist()
        yield Ranked(
            96,
            "separation",
            f"The model predicts {case_list(names, rows, 'case')} exactly (separation), as when a level has no events. "
            f"The {agree(lost, 'coefficient', 'coefficients')} of {listing(lost or ['some columns'])} would be "
            f"infinite, and {agree(lost, 'is', 'are')} not given."
            + " The others come from the remaining cases."
            * bool(len(rows) < fit.nobs),
            "Test the term with rx.compare, which still holds; or merge levels, or drop the term.",
            rows,
        )


def _dependencies(analysis: Analysis, lost: np.ndarray) -> Iterator[Ranked]:
    """`lost` marks the columns whose dependency comes only from leaving cases out."""
    fit, columns = analysis.fit, np.array(analysis.names.columns)
    if (gone := columns[lost].tolist()) and not fit.status & (Status.SEPARATION | Status.NOT_CONVERGED):
        baseline = " If that was a factor's baseline, drop the rows from the data to get a new one." * (len(gone) > 1)
        yield Ranked(
            90 if baseline else 25,
            "data",
            f"The {agree(gone, 'coefficient', 'coefficients')} of {listing(gone)} cannot be estimated without the "
            f"cases left out, as when they were all of a level.{baseline}",
        )
    if dropped := columns[fit.aliased & ~lost].tolist():
        others = columns[~fit.estimable & ~fit.aliased].tolist()
        cause = f"an exact combination of {listing(others)}" if others else "zero in every row that is used"
        yield Ranked(
            90,
            "collinearity",
            f"{listing(dropped)} {agree(dropped, 'is', 'are each')} {cause}, and {agree(dropped, 'was', 'were')} "
            "dropped (aliased). The fitted values are unaffected, but the columns involved have no separate effects. "
            "Remove or merge one of them.",
        )


def _collinearity(analysis: Analysis) -> Iterator[Ranked]:
    fit, names, vif = analysis.fit, analysis.names, analysis.per_column("vif")
    if not np.any(np.isfinite(vif) & (vif > _VIF_LIMIT)) or fit.df_resid < 1:
        return
    aside = ""
    if derived := analysis.problem.derived:
        aside = ", once squares and interactions are set aside"
        # A variable and its own square or interaction are collinear by construction, and centring would undo that.
        X = np.where(np.isin(names.terms, derived), 0 * analysis.problem.X, analysis.problem.X)
        analysis = Analysis(dataclasses.replace(analysis.problem, X=X), analysis.mask, analysis)
    fit, inflation = analysis.fit, np.asarray(analysis.inflation.adjusted) ** 2
    others = max(fit.rank - fit.has_intercept - 1, 1)
    chance = len(inflation) * special.betainc((fit.df_resid + 1) / 2, others / 2, 1 / np.maximum(inflation, 1))
    serious = np.isfinite(inflation) & (inflation > _VIF_LIMIT) & (chance < _CHANCE_COLLINEARITY)
    terms = [j for j in np.argsort(-inflation) if serious[j]]
    if terms:
        shown = listing([f"{names.term_names[j]} ({_measure(names, j)} {number(inflation[j])})" for j in terms])
        yield Ranked(
            45,
            "collinearity",
            f"{shown} {agree(terms, 'is', 'are')} nearly determined by the other predictors{aside}, which makes "
            f"standard errors up to {number(np.sqrt(inflation[terms[0]]), 2)} times as large. "
            "Predictions are unharmed, but the separate effects are poorly known.",
            "Test them together with rx.compare, on the same rows, or combine or drop some.",
        )


def _measure(names: Names, term: int) -> str:
    return "VIF" if len(names.columns_of(term + 1)) == 1 else "adjusted GVIF squared"
