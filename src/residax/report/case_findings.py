"""Findings about particular cases: outliers, leverage and influence."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from residax.diagnostics.evidence import joint_leverage
from residax.frames.wording import agree, case_list, listing, number, pvalue
from residax.report.analysis import Analysis, two_sided
from residax.report.findings import Ranked

# False-alarm rates
_OUTLIER = 0.025
_INFLUENCE = 0.01
_REMOTE = 0.001

_UNMASKING_ROUNDS = 3
_LARGE_COOK = 0.5
_MOST_CANDIDATES = 3
_ALONE = 0.01  # with less than this left of 1 - h, the other cases have no say
_LARGEST_GROUP = 20


def find_outliers(analysis: Analysis) -> tuple[np.ndarray, Analysis]:
    """The outliers, and the analysis without them. A gross one hides the next, so the search repeats."""
    found, rest = np.empty(0, int), analysis
    for _ in range(_UNMASKING_ROUNDS):
        rows = np.flatnonzero(rest.outlier_pvalues < _OUTLIER)
        if not len(rows) or rest.fit.df_resid - len(rows) < 1:
            break
        found = np.append(found, rows[np.argsort(-np.abs(rest.per_case("studentized")[rows]))])
        rest = analysis.without(found)
    return found, rest


def case_findings(analysis: Analysis, outliers: np.ndarray, rest: Analysis) -> Iterator[Ranked]:
    influential = list(_influence(analysis))
    if len(outliers):
        explained = any(list(outliers) == finding.rows for finding in influential)
        yield _outliers(analysis, outliers, rest, explained)
    yield from influential
    yield from _leverage(analysis)
    yield from _remote_group(analysis)


def _outliers(analysis: Analysis, rows: np.ndarray, rest: Analysis, explained: bool) -> Ranked:
    """`explained` says that a finding of influence gives the effect on the coefficients."""
    t, (shift, effect) = analysis.per_case("studentized")[rows[0]], _largest_change(analysis, rest)
    size = f"studentized residual {number(t)}" if np.isfinite(t) else "the other cases fit exactly"
    before, after = number(analysis.fit.sigma), number(rest.fit.sigma)
    sigma = "hardly changes" if before == after else f"goes from {before} to {after}"
    return Ranked(
        83 if shift > 1 or rest.fit.sigma < 0.8 * analysis.fit.sigma else 35 if before == after else 52,
        "outlier",
        f"{case_list(analysis.names, rows)} {agree(rows, 'is an outlier', 'are outliers')} "
        f"({agree(rows, '', 'worst: ')}{size}, Bonferroni {pvalue(analysis.outlier_pvalues[rows[0]])}). "
        f"Without {agree(rows, 'it', 'them')}, sigma {sigma}{'' if explained else f' and {effect}'}. "
        f"Check the data, and compare with {_without(analysis, rows)}.",
        rows,
    )


def _leverage(analysis: Analysis) -> Iterator[Ranked]:
    fit, h, slack = analysis.fit, analysis.per_case("leverage"), analysis.per_case("slack")
    if fit.df_resid < 2:
        return
    rows = np.flatnonzero(fit.mask & ((slack == 0) | ((slack < _ALONE) & _remote(analysis))))
    if len(rows):
        rows = rows[np.argsort(slack[rows], kind="stable")]
        worst = "1" if slack[rows[0]] == 0 else f"{min(h[rows[0]], 0.9999):.4f}"
        yield Ranked(
            75,
            "leverage",
            f"{case_list(analysis.names, rows)} {agree(rows, 'has leverage', 'have leverage up to')} {worst}, where "
            f"the average is {number(fit.rank / fit.nobs, 2)}. The fit follows such a case whatever its response, so "
            "part of the model rests on it alone and no residual can reveal an error. Look for a mistyped predictor "
            f"or a level with one case, and see what is left with {_without(analysis, rows)}.",
            rows,
        )


def _remote_group(analysis: Analysis) -> Iterator[Ranked]:
    """A few cases at one remote place, such as a code for missing, share their leverage and so mask each other."""
    fit, most = analysis.fit, min(_LARGEST_GROUP, int(analysis.fit.nobs) // 10)
    h, slack = analysis.per_case("leverage"), analysis.per_case("slack")
    rows = np.argsort(-np.where(slack > _ALONE, h, 0))[:most]
    if most < 2 or fit.df_resid <= most or not fit.rank:
        return
    together, shares = joint_leverage(fit, rows)
    rows = rows[shares > _ALONE]
    # A share of exactly 1 is a small level of a factor, which its own cases can check.
    if len(rows) > 1 and 1e-13 < 1 - together < _ALONE and np.all(slack[rows] > _ALONE):
        rest = analysis.without(rows)
        yield Ranked(
            86,
            "leverage",
            f"{case_list(analysis.names, rows)} are far from all the others in their predictors, and mask each other: "
            f"together they have leverage above {1 - _ALONE}. Without them, {_largest_change(analysis, rest)[1]}. "
            f"Look for a code such as -999 that stands for a gap, and compare with {_without(analysis, rows)}.",
            rows,
        )


def _influence(analysis: Analysis) -> Iterator[Ranked]:
    """A large Cook's distance counts if this design rarely gives one, or if a remote case decides a conclusion."""
    cooks = analysis.per_case("cooks")
    rows = np.flatnonzero((cooks > _LARGE_COOK) & (analysis.fit.df_resid > 1))
    for row in rows[np.argsort(-cooks[rows])][:_MOST_CANDIDATES]:
        surprising, remote = _chance_of_cook(analysis, cooks[row]) < _INFLUENCE, _remote(analysis)[row]
        if not (surprising or remote):
            continue
        rest = analysis.without([row])
        overturned = _overturned(analysis, rest)
        if surprising or overturned:
            yield Ranked(
                82 if overturned else 65,
                "influence",
                f"{case_list(analysis.names, [row])} is influential (Cook's distance {number(cooks[row], 2)}, leverage "
                f"{number(analysis.per_case('leverage')[row], 2)}). Without it, {_largest_change(analysis, rest)[1]}"
                f"{overturned}. Check its values, and report both fits: {_without(analysis, [row])}.",
                [row],
            )


def _remote(analysis: Analysis) -> np.ndarray:
    """Leverage above 1/2, and beyond any that normally distributed predictors would give."""
    fit, h, slack = analysis.fit, analysis.per_case("leverage"), analysis.per_case("slack")
    high, predictors = h > 0.5, max(fit.rank - fit.has_intercept, 1)
    share = np.minimum(slack[high] / (1 - fit.has_intercept / fit.nobs), 1)
    high[high] = fit.nobs * special.betainc(fit.df_resid / 2, predictors / 2, share) < _REMOTE
    return high


def _chance_of_cook(analysis: Analysis, distance: float) -> float:
    """A Bonferroni bound on the chance that any case of this design has so large a Cook's distance."""
    fit, h, slack = analysis.fit, analysis.per_case("leverage"), analysis.per_case("slack")
    rows = (h > 0) & (slack > 0)
    needed = distance * fit.rank * slack[rows] / h[rows]  # the squared standardized residual
    needed = needed[needed < fit.df_resid]
    return float(two_sided(np.sqrt(needed * (fit.df_resid - 1) / (fit.df_resid - needed)), fit.df_resid - 1).sum())


def _largest_change(analysis: Analysis, rest: Analysis) -> tuple[float, str]:
    """The most that a coefficient moves, in standard errors of the fit without the cases, and that in words."""
    before, after = analysis.fit, rest.fit
    lost = rest.lost_from(analysis)
    if lost.any():  # the others may now stand for different contrasts
        columns = np.array(analysis.names.columns)[lost].tolist()
        return (
            np.inf,
            f"the {agree(columns, 'coefficient', 'coefficients')} of {listing(columns)} can no longer be estimated",
        )
    unit = after.stderr if after.sigma > 0 else before.stderr
    shifts = np.nan_to_num(np.abs(after.coef - before.coef) / unit)
    slopes = np.where(analysis.names.terms, shifts, 0)
    j = np.argmax(slopes if slopes.max() > shifts.max() / 2 else shifts)
    if shifts[j] < 0.5:
        return shifts[j], "no coefficient moves by more than half a standard error"
    return shifts[j], (
        f"the coefficient of {analysis.names.columns[j]} goes from {number(before.coef[j])} to {number(after.coef[j])} "
        f"({'over 10' if shifts[j] > 10 else number(shifts[j], 2)} standard errors)"
    )


def _overturned(analysis: Analysis, rest: Analysis) -> str:
    """The effects that are clear in one fit and absent from the other, as a clause."""
    slopes, columns = np.array(analysis.names.terms) > 0, np.array(analysis.names.columns)
    before, after = analysis.coefficient_pvalues, rest.coefficient_pvalues
    lost = columns[slopes & (before < 0.05) & (after > 0.3)].tolist()
    if lost:
        return f", and {listing(lost)} {agree(lost, 'is', 'are')} no longer significant"
    gained = columns[slopes & (before > 0.3) & (after < 0.01)].tolist()
    return f", and {listing(gained)} {agree(gained, 'becomes', 'become')} significant" if gained else ""


def _without(analysis: Analysis, rows: np.ndarray | list[int]) -> str:
    if any(analysis.names.is_repeated(row) for row in rows):  # a label would take its namesakes too
        places = [int(row) for row in rows] if len(rows) <= 10 else "finding.positions"
        return f"report.without(np.isin(np.arange({len(analysis.mask)}), {places}))"
    labels = repr([analysis.names.label(row) for row in rows[:6]])
    return f"report.without({labels if len(rows) <= 5 and len(labels) <= 60 else 'finding.cases'})"
