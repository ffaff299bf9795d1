"""Cases and groups that an estimate rests on. They need not be wrong, so no remedy leaves them out."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from residax.advice import panels
from residax.advice.findings import Fault
from residax.advice.shared.changes import largest_change, most_moving, overturned
from residax.advice.shared.estimates import in_curves, padded_groups, slopes
from residax.advice.shared.fitting import without
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model
from residax.advice.shared.thresholds import FEWEST_GROUPS, LEVEL, NO_HINT, ONE_CASE, STRICT
from residax.diagnostics.evidence import basis
from residax.diagnostics.groups import group_influence
from residax.frames.naming import shorten
from residax.frames.wording import agree, case_list, counted, number

_NOTABLE, HUGE = 0.5, 2  # Cook's distances: the textbooks' mark for a look, and one that always needs saying
_HIGH_LEVERAGE = 0.5  # Huber's mark for a leverage to avoid
_ALONE = 0.01  # with less than this left of 1 - h, the other cases have no say in a fitted value
_GROUP_SHIFT = 1.5  # standard errors, which leave an estimate only three fifths of its interval
_FIRST_ORDER = 0.1  # the leverage of a group, and its effect in standard errors, below which no refit is needed
_MOST_TRIED = 3
_LARGEST_GROUP = 20
_NONE = np.empty(0, int)
_BOTH_WAYS = "Check the values, and report the fit both ways."


def without_the_loudest(model: Model) -> Model:
    """Without the most influential case or pair, if that stands out. What it alone shows is no fault of the model."""
    if (cooks := np.nan_to_num(model.distances())).max() > _NOTABLE and not model.problem.counts_cases:
        return without(model, [cooks.argmax()])
    return without(model, pair.rows) if (pair := of_a_pair(model)) else model


def of_design(model: Model) -> Iterator[Fault | None]:
    if model.fit.df_resid >= 2:
        yield from _of_groups(model)
        if not model.problem.counts_cases:
            yield from (_remote_cases(model), _leverage(model))


def _leverage(model: Model) -> Fault | None:
    fit, h, slack = model.fit, model.cases.leverage, model.cases.slack
    rows = np.flatnonzero(fit.mask & ~panels.idle(model) & ((slack == 0) | ((slack < _ALONE) & _remote(model))))
    if in_curves(model.problem).any():  # the last case under a curve has that much leverage without being remote
        rows = np.array([row for row in rows if slack[row] == 0 or _far_in(model, np.array([row]))], int)
    if not len(rows):
        return None
    rows = rows[np.argsort(slack[rows], kind="stable")]
    worst = "1" if slack[rows[0]] == 0 else f"{min(h[rows[0]], 0.9999):.4f}"
    return Fault(
        "leverage",
        f"{case_list(model.problem.names, rows)} {agree(rows, 'has leverage', 'have leverage up to')} {worst}, where "
        f"the average is {number(fit.rank / fit.nobs, 2)}. The fit follows such a case whatever its response, so no "
        "residual can reveal an error.",
        "Look for a mistyped predictor or a level with one case.",
        rows,
    )


def _remote_cases(model: Model) -> Fault | None:
    """A mistyped value can hold a slope in place and fit well. Several at one place share their leverage, and hide."""
    fit, slack, most = model.fit, model.cases.slack, max(min(_LARGEST_GROUP, int(model.fit.nobs) // 10), 1)
    if fit.df_resid <= most or not fit.rank:
        return None
    rows = np.argpartition(-np.where(slack > _ALONE, model.cases.leverage, 0), range(most))[:most]
    _, values, vectors = np.linalg.svd(basis(fit)[:, rows], full_matrices=False)  # of their block of the hat matrix
    group = np.sort(rows[vectors[0] ** 2 > _ALONE])
    if len(group) > 1 and 1 - values[0] ** 2 < _ALONE and (name := _far_in(model, group)):
        rows, said = group, f"and mask each other: together they have leverage above {1 - _ALONE}"
    elif _remote(model)[rows[0]] and (name := _far_in(model, rows := rows[:1], logged=True)):
        said = f"and has leverage {number(model.cases.leverage[rows[0]], 2)}"
    else:
        return None
    evidence = (
        f"{case_list(model.problem.names, rows)} {agree(rows, 'is', 'are')} far from all the others in {name}, {said}. "
        f"Without {agree(rows, 'it', 'them')}, {largest_change(model, without(model, rows))[1]}."
    )
    advice = "Look for a typing error, or a code such as -999 that stands for a missing value."
    return Fault("leverage", evidence, advice, rows) if np.all(slack[rows] > _ALONE) else None


def _far_in(model: Model, rows: np.ndarray, *, logged: bool = False) -> str:
    """A variable in which these cases lie far outside the others. A small level or the end of a spline has none."""
    names, others = model.problem.names, model.fit.mask.copy()
    others[rows] = False
    for k, term in names.by_number.items():
        columns = names.columns_of(k)
        if term.levels is None and len(term.parts) == 1 and (term.values is not None or len(columns) == 1):
            values = model.problem.X[:, columns[0]] if term.values is None else term.values
            if logged and (least := np.nanmin(values)) >= 0:  # nor has the long tail of a skewed variable
                values = np.log(values + (least == 0)) if values[rows[0]] > np.nanmedian(values) else values
            low, high = values[others].min(), values[others].max()
            if low < high and np.all(np.abs(values[rows] - (low + high) / 2) > 2 * (high - low)):
                return term.variables[0]
    return ""


def of_cases(model: Model, outliers: np.ndarray = _NONE, excused: np.ndarray = _NONE) -> Fault | None:
    """A large Cook's distance counts if this design rarely gives one, or if a remote case decides a conclusion.

    A huge one always counts. If the case's residual is ordinary, it is a matter of leverage.
    """
    if model.problem.counts_cases:  # deleting a row takes many cases of one outcome, which always matters
        return None
    cooks, remote, found, unusual = model.distances(), _remote(model), {}, False
    # A good case has a large distance too, if bad ones have pulled the fit away from it.
    large = (cooks > _NOTABLE) & ~(without(model, outliers).distances() <= _NOTABLE)
    large[excused] = False
    for row in sorted(np.flatnonzero(large), key=lambda row: -cooks[row])[:_MOST_TRIED]:
        huge, surprising = cooks[row] > HUGE, _chance_of_cook(model, cooks[row]) < LEVEL / 2
        if huge or surprising or remote[row]:
            rest = without(model, [row])
            (shift, effect), reversal = largest_change(model, rest), overturned(model, rest)
            # A GLM's distances are one-step ones, and their chance is rough, so the refit must bear them out.
            borne_out = surprising and (1 < shift < np.inf or model.offers("linear"))
            odd = borne_out or (reversal and (surprising or remote[row]))
            if odd or huge:
                found[row], unusual = effect + reversal, unusual or odd or model.cases.outlier_pvalues[row] < ONE_CASE
    if not (rows := list(found)):
        return None
    names, worst = model.problem.names, rows[0]
    return Fault(
        "influence" if unusual else "leverage",
        f"{case_list(names, rows)} {agree(rows, 'is influential (', 'are influential (worst: ')}Cook's distance "
        f"{number(cooks[worst], 2)}{model.scope}, leverage {number(model.cases.leverage[worst], 2)}). "
        f"Without {agree(rows, 'it', names.case(worst))}, {found[worst]}.",
        _BOTH_WAYS,
        rows,
    )


@remembered
def of_a_pair(model: Model) -> Fault | None:
    """Two that disagree with the others and take an estimate out of its interval, or that make a clear effect."""
    if model.problem.counts_cases or model.fit.df_resid < 4:
        return None
    names, h = model.problem.names, np.where(model.cases.slack > 0, model.cases.leverage, 0)
    telling = slopes(names) & ~in_curves(model.problem)
    for rows in (most_moving(model, telling)[:2], np.argpartition(-h, 2)[:2]):  # remote twins hide each other's pull
        pull = np.abs(np.nan_to_num(model.cases.dfbetas[rows]).sum(axis=0)).max()
        if len(rows) == 2 and (pull > 1 or h[rows].sum() > _HIGH_LEVERAGE) and (rest := without(model, rows)).scale > 0:
            misfit = np.sum(model.cases.pearson**2 - rest.cases.pearson**2) / rest.scale**2 / 2
            moved = np.abs(rest.fit.coef - model.fit.coef) > 2 * np.maximum(model.fit.stderr, rest.fit.stderr)
            faded = (model.columns.pvalues < STRICT) & (rest.columns.pvalues > NO_HINT)
            if np.any(telling & (faded | (moved & (special.fdtrc(2, rest.fit.df_resid, misfit) < STRICT)))):
                effect = f"Without them, {largest_change(model, rest)[1]}{overturned(model, rest, gains=False)}."
                return Fault(
                    "influence", f"{case_list(names, rows)} are influential together. {effect}", _BOTH_WAYS, rows
                )
    return None


def _remote(model: Model) -> np.ndarray:
    """High leverage, and beyond any that normally distributed predictors would give."""
    fit, high = model.fit, model.cases.leverage > _HIGH_LEVERAGE
    share = np.minimum(model.cases.slack[high] / (1 - fit.has_intercept / max(fit.nobs, 2)), 1)
    high[high] = fit.nobs * special.betainc(fit.df_resid / 2, max(fit.rank - fit.has_intercept, 1) / 2, share) < STRICT
    return np.asarray(high)


def _chance_of_cook(model: Model, distance: float) -> float:
    """A Bonferroni bound on the chance that any case of this design has so large a Cook's distance."""
    fit, (h, rank), slack = model.fit, model.of_the_columns(), model.cases.slack
    rows = (h > 0) & (slack > 0)
    needed = distance * rank * slack[rows] / h[rows]  # the squared standardized residual
    needed = needed[needed < fit.df_resid]
    return float(special.betainc((fit.df_resid - 1) / 2, 0.5, 1 - needed / fit.df_resid).sum())


def _may_matter(model: Model, codes: np.ndarray) -> bool:
    """To first order, which holds while no group has much leverage. The exact changes take long in a large panel."""
    rows, unit = codes >= 0, model.scale
    Q = basis(model.fit)[:, rows]
    moves = np.sum([np.bincount(codes[rows], q * model.cases.pearson[rows]) ** 2 for q in Q], axis=0)
    return bool(
        np.bincount(codes[rows], np.sum(Q**2, axis=0)).max() > _FIRST_ORDER or moves.max() > (_FIRST_ORDER * unit) ** 2
    )


def _of_groups(model: Model) -> Iterator[Fault]:
    """A declared group counts if it moves a coefficient by well over its error, and far more than the others do."""
    problem, wanted = model.problem, slopes(model.problem.names)
    if not problem.groupings or not wanted.any() or not problem.can_delete_groups:
        return
    (codes, labels), present = problem.groupings[0], panels.numbers_of_groups(model)[0]
    if present < FEWEST_GROUPS or not _may_matter(model, codes):
        return
    influence = group_influence(model.padded, padded_groups(problem)[0])
    squares = np.nan_to_num(np.asarray(influence.dfbeta)[:, wanted]) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(np.sqrt(squares * (present - 1) / (squares.sum(axis=0) - squares))).max(axis=1)
    group = int(ratios.argmax())
    if ratios[group] > -special.stdtrit(present - 1, STRICT / (2 * present * squares.shape[1])):
        rows = np.flatnonzero(model.fit.mask & (codes == group))
        rest = without(model, rows)
        if _GROUP_SHIFT < (change := largest_change(model, rest))[0] < np.inf:
            yield Fault(
                "influence",
                f"Group {shorten(str(labels[group]), 40)} is influential ({counted(len(rows), 'case')}). "
                f"Without it, {change[1]}{overturned(model, rest)}.",
                "Check what sets it apart, and report the fit both ways.",
                rows,
            )
