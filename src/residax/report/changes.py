"""How one fit differs from another, in words."""

import numpy as np

from residax.frames.wording import agree, case_list, listing, number
from residax.report.analysis import Analysis
from residax.report.findings import THIS_FINDING


def _shifts(before: Analysis, after: Analysis) -> np.ndarray:
    """How far each coefficient moves, in the smaller of its two standard errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        unit = np.where(after.stderr > 0, np.fmin(after.stderr, before.stderr), before.stderr)
        return np.nan_to_num(np.abs(after.fit.coef - before.fit.coef) / unit)


def _movement(before: Analysis, after: Analysis, j: int, shift: float) -> str:
    size = "over 10" if shift > 10 else f"{shift:.1f}" if shift > 0.095 else number(shift, 1)
    return (
        f"the coefficient of {before.names.columns[j]} goes from {number(before.fit.coef[j])} to "
        f"{number(after.fit.coef[j])} ({size} standard errors)"
    )


def largest_change(before: Analysis, after: Analysis) -> tuple[float, str]:
    """The most that a coefficient moves between two fits with the same columns, and that as a clause."""
    if (lost := after.lost_from(before)).any():  # the others may now stand for different contrasts
        columns = np.array(before.names.columns)[lost].tolist()
        noun = agree(columns, "coefficient", "coefficients")
        return np.inf, f"the {noun} of {listing(columns)} can no longer be estimated"
    shifts = _shifts(before, after)
    slopes = np.where(before.slopes, shifts, 0)
    j = int(np.argmax(slopes if slopes.max() > min(shifts.max() / 2, 1) else shifts))
    if shifts[j] < 0.5:
        return shifts[j], "no coefficient moves by more than half a standard error"
    return shifts[j], _movement(before, after, j, shifts[j])


def overturned(before: Analysis, after: Analysis, *, clearly: bool = True) -> str:
    """The effects that are significant in only one fit, as a clause. `clearly` asks for more than crossing 5%."""
    columns, absent = np.array(before.names.columns), 0.3 if clearly else 0.05
    telling = before.slopes & ~before.in_curves
    if lost := columns[telling & (before.pvalues < 0.05) & (after.pvalues > absent)].tolist():
        return f", and {listing(lost)} {agree(lost, 'is', 'are')} no longer significant"
    gained = columns[telling & (before.pvalues > absent) & (after.pvalues < (0.01 if clearly else 0.05))].tolist()
    return f", and {listing(gained)} {agree(gained, 'becomes', 'become')} significant" if gained else ""


def effect(before: Analysis, after: Analysis) -> str:
    """What a remedy does to the coefficients, as a sentence."""
    old, new = before.problem, after.problem
    same_scale = (old.names.response, old.link) == (new.names.response, new.link)
    if not (same_scale and old.names.columns == new.names.columns):
        changed = (
            after.slopes & ~np.isnan(after.fit.coef) & ~(same_scale & np.isin(new.names.columns, old.names.columns))
        )
        clearest = sorted(np.flatnonzero(changed), key=lambda j: after.pvalues[j])[:3]
        shown = [
            f"{number(after.fit.coef[j])} \u00b1 {number(after.stderr[j], 2)} for {new.names.columns[j]}"
            for j in sorted(clearest)
        ]
        lead = (
            agree(shown, "The new term has", "The new terms have") if same_scale else "On the new scale, the model has"
        )
        return (
            f"{lead} {'coefficients of' if len(shown) > 1 else 'a coefficient of'} {listing(shown)}." if shown else ""
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(before.slopes | ~before.slopes.any(), after.stderr / before.stderr, np.nan)
        j = np.argmax(np.nan_to_num(np.abs(np.log(ratios)), nan=-1))
    shift, text = largest_change(before, after)
    if shift < 1 and np.isfinite(ratios[j]):
        ends = f"{number(before.stderr[j])} to {number(after.stderr[j])}"
        errors = f"standard error of {old.names.columns[j]} goes from {ends}"
        text = f"the {errors}" if shift < 1e-6 else f"{text}; the {errors}"
    return f"{text[0].upper()}{text[1:]}{overturned(before, after, clearly=False)}."


def sensitivity(analysis: Analysis) -> str:
    """The few cases that move a coefficient most, and what leaving them out does."""
    fit = analysis.fit
    most, pulls = min(3, int(fit.nobs) // 10 + 1, int(fit.df_resid) - 2), analysis.per_column("dfbetas")
    best, rows = 0.0, np.empty(0, int)
    for j in np.flatnonzero(analysis.slopes | ~analysis.slopes.any()) if most > 0 else ():
        for pull in (np.nan_to_num(pulls[:, j]), -np.nan_to_num(pulls[:, j])):
            top = np.argpartition(-pull, most)[:most]
            top = top[np.argsort(-pull[top], kind="stable")]
            top = top[pull[top] > pull[top[0]] / 3]
            if pull[top].sum() > best:
                best, rows = pull[top].sum(), top
    if not len(rows) or analysis.problem.is_frequency_table:
        return ""
    rest, cases = analysis.without(rows), case_list(analysis.names, rows)
    shift, text = largest_change(analysis, rest)
    shifts = np.where(analysis.slopes, _shifts(analysis, rest), 0)
    first, *others = np.argsort(-shifts, kind="stable")[:2]
    if shift < np.inf and shifts[first] > 0:
        text = " and ".join(
            _movement(analysis, rest, j, shifts[j]) for j in [first, *(j for j in others if shifts[j] > 1)]
        )
    return (
        f"{cases} {agree(rows, 'moves', 'move')} the estimates most. Without {agree(rows, 'it', 'them')}, {text}"
        f"{overturned(analysis, rest, clearly=False)}."
    )


def code_without(analysis: Analysis, rows: np.ndarray | list[int], finding: str = THIS_FINDING) -> str:
    """The call that leaves these rows out. `finding` is an expression for the one that lists them."""
    names = analysis.names
    # A repeated label would take its namesakes too, and a missing one equals nothing.
    if any(names.is_repeated(row) or str(names.label(row)) in ("nan", "NaT", "<NA>") for row in rows):
        places = str([int(row) for row in rows]) if len(rows) <= 10 else f"{finding}.positions"
        return f"report.without([row in {places} for row in range({len(analysis.mask)})])"
    labels = [names.label(row) for row in sorted(rows[:13])]
    plain = len(labels) <= 12 and len(repr(labels)) <= 70 and all(type(label) in (int, str) for label in labels)
    return f"report.without({labels if plain else f'{finding}.cases'})"
