"""Findings about particular cases: outliers, leverage and influence."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from residax.core.generalized import working
from residax.diagnostics.masking import joint_leverage
from residax.frames.wording import agree, case_list, number, pvalue
from residax.report.analysis import Analysis
from residax.report.changes import code_without, largest_change, overturned
from residax.report.findings import Ranked
from residax.report.outliers import Outliers, is_two_valued

# False-alarm rates
_INFLUENCE = 0.01
_REMOTE = 0.001

_LARGE_COOK = 0.5
_MOST_CANDIDATES = 3
_ALONE = 0.01  # with less than this left of 1 - h, the other cases have no say
_LARGEST_GROUP = 20


def case_findings(analysis: Analysis, outliers: Outliers, excused: np.ndarray) -> Iterator[Ranked]:
    """The `excused` cases would be outliers, but a better model fits them."""
    if analysis.problem.counts_cases:  # deleting a row takes many cases of one outcome, which always matters
        return
    influential = (
        [] if is_two_valued(analysis) and not analysis.is_glm else list(_influence(analysis, outliers, excused))
    )
    if len(outliers.rows):
        yield _outliers(analysis, outliers, any(list(outliers.rows) == finding.rows for finding in influential))
    if len(excused):
        yield Ranked(
            60,
            "influence",
            f"{case_list(analysis.names, excused)} {agree(excused, 'lies', 'lie')} far from this fit, but not "
            "from that of the first remedy.",
            f"The fault is probably the model's, so keep {agree(excused, 'the case', 'them')}.",
            excused,
            settled=True,
        )
    yield from influential
    yield from _leverage(analysis)
    yield from _remote_group(analysis, outliers.rows)


def _outliers(analysis: Analysis, outliers: Outliers, explained: bool) -> Ranked:
    """`explained` says that a finding of influence gives the effect on the coefficients."""
    (rows, rest, masked, lasting, _), (shift, effect) = outliers, largest_change(analysis, outliers.rest)
    if lasting:
        evidence = f"{agree(rows, 'an outlier', 'outliers')}, even after the first remedy"
    elif masked:
        evidence = (
            f"outliers that mask each other (F test of the group, allowing for the search, {pvalue(masked.pvalue)})"
        )
    else:
        worst = rows[np.nanargmax(np.abs(analysis.per_case("studentized")[rows]))]
        t, p = (analysis.per_case(name)[worst] for name in ("studentized", "outlier_pvalues"))
        size = f"studentized residual {number(t)}" if np.isfinite(t) else "the other cases fit exactly"
        evidence = f"{agree(rows, 'an outlier (', 'outliers (worst: ')}{size}, Bonferroni {pvalue(p)})"
    name = "deviance" if analysis.is_glm else "sigma"
    before, after = getattr(analysis.fit, name), getattr(rest.fit, name)
    slight = number(before) == number(after)
    change = "hardly changes" if slight else f"goes from {number(before)} to {number(after)}"
    return Ranked(
        87 if masked else 83 if shift > 1 or after < 0.8 * before else 35 if slight else 52,
        "outlier",
        f"{case_list(analysis.names, rows)} {agree(rows, 'is', 'are')} {evidence}. "
        f"Without {agree(rows, 'it', 'them')}, "
        f"{'the ' * analysis.is_glm}{name} {change}{'' if explained else f' and {effect}'}.",
        f"Check the data, and compare with {code_without(analysis, rows)}.",
        rows,
    )


def _leverage(analysis: Analysis) -> Iterator[Ranked]:
    fit, h, slack = analysis.fit, analysis.per_case("leverage"), analysis.per_case("slack")
    if fit.df_resid < 2:
        return
    rows = np.flatnonzero(fit.mask & ((slack == 0) | ((slack < _ALONE) & _remote(analysis))))
    if analysis.in_curves.any():  # the last case under a curve has that much leverage without being remote
        rows = np.array([row for row in rows if slack[row] == 0 or _far_in(analysis, np.array([row]))], int)
    if len(rows):
        rows = rows[np.argsort(slack[rows], kind="stable")]
        worst = "1" if slack[rows[0]] == 0 else f"{min(h[rows[0]], 0.9999):.4f}"
        yield Ranked(
            75,
            "leverage",
            f"{case_list(analysis.names, rows)} {agree(rows, 'has leverage', 'have leverage up to')} {worst}, where "
            f"the average is {number(fit.rank / fit.nobs, 2)}. The fit follows such a case whatever its response, so "
            "part of the model rests on it alone and no residual can reveal an error.",
            "Look for a mistyped predictor or a level with one case, and see what is left with "
            f"{code_without(analysis, rows)}.",
            rows,
        )


def _remote_group(analysis: Analysis, outliers: np.ndarray) -> Iterator[Ranked]:
    """A few cases at one remote place, such as a code for missing, share their leverage and so mask each other."""
    fit, most = analysis.fit, min(_LARGEST_GROUP, int(analysis.fit.nobs) // 10)
    h, slack = analysis.per_case("leverage"), analysis.per_case("slack")
    if most < 2 or fit.df_resid <= most or not fit.rank:
        return
    rows = np.argpartition(-np.where(slack > _ALONE, h, 0), most)[:most]
    together, shares = joint_leverage(working(fit), rows)
    rows = np.sort(rows[shares > _ALONE])
    if len(rows) > 1 and 1 - together < _ALONE and np.all(slack[rows] > _ALONE) and (name := _far_in(analysis, rows)):
        effect = f" Without them, {largest_change(analysis, analysis.without(rows))[1]}."
        yield Ranked(
            86,
            "leverage",
            f"{case_list(analysis.names, rows)} are far from all the others in {name}, and mask each other: together "
            f"they have leverage above {1 - _ALONE}.{effect * (set(rows) != set(outliers))}",
            f"Look for a code such as -999 that stands for a gap, and compare with {code_without(analysis, rows)}.",
            rows,
        )


def _far_in(analysis: Analysis, rows: np.ndarray) -> str:
    """A variable in which these cases lie far outside the others. A small level or the end of a spline has none."""
    names, others = analysis.names, analysis.fit.mask.copy()
    others[rows] = False
    for term, columns in zip(map(names.term, names.numbers), map(names.columns_of, names.numbers), strict=True):
        if term.levels is None and len(term.parts) == 1 and (term.values is not None or len(columns) == 1):
            values = analysis.problem.X[:, columns[0]] if term.values is None else term.values
            low, high = values[others].min(), values[others].max()
            if low < high and np.all(np.abs(values[rows] - (low + high) / 2) > 2 * (high - low)):
                return term.variables[0]
    return ""


def _influence(analysis: Analysis, outliers: Outliers, excused: np.ndarray) -> Iterator[Ranked]:
    """A large Cook's distance counts if this design rarely gives one, or if a remote case decides a conclusion."""
    cooks, own = analysis.per_case("cooks").copy(), np.zeros(len(analysis.mask), bool)
    own[outliers.rows], cooks[excused] = len(outliers.rows) == 1 or not outliers.masked, 0
    # A good case has a large distance too, if bad ones have pulled the fit away from it.
    large = (cooks > _LARGE_COOK) & (own | (outliers.rest.per_case("cooks") > _LARGE_COOK))
    rows = np.flatnonzero(large & (analysis.fit.df_resid > 1))
    for row in rows[np.argsort(-cooks[rows])][:_MOST_CANDIDATES]:
        surprising, remote = _chance_of_cook(analysis, cooks[row]) < _INFLUENCE, _remote(analysis)[row]
        if not (surprising or remote):
            continue
        rest = analysis.without([row])
        (shift, effect), reversal = largest_change(analysis, rest), overturned(analysis, rest)
        # A GLM's distances are one-step ones, and their chance is rough, so the refit must bear them out.
        if reversal or (surprising and (1 < shift < np.inf or not analysis.is_glm)):
            yield Ranked(
                82 if reversal else 65,
                "influence",
                f"{case_list(analysis.names, [row])} is influential (Cook's distance {number(cooks[row], 2)}, leverage "
                f"{number(analysis.per_case('leverage')[row], 2)}). Without it, {effect}{reversal}.",
                f"Check its values, and report both fits: {code_without(analysis, [row])}.",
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
    return float(special.betainc((fit.df_resid - 1) / 2, 0.5, 1 - needed / fit.df_resid).sum())
