"""How one fit differs from another, in words and in code."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from residax.advice.shared.estimates import in_curves, lost, pvalues, slopes, stderr
from residax.advice.shared.models import Model
from residax.advice.shared.thresholds import LEVEL, NO_HINT, SIGNIFICANT
from residax.frames.naming import Names
from residax.frames.wording import agree, listing, number

_ARGUMENTS = "formula", "family", "link", "penalty", "weights", "groups", "covariance"
_SPELLED = "log", "sqrt", "I", "ns", "center", "C", "contr"  # the names that the formulas of remedies use


def shifts_between(before: Model, after: Model) -> np.ndarray:
    """How far each coefficient moves, in the smaller of its two standard errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        unit = np.where(stderr(after) > 0, np.fmin(stderr(after), stderr(before)), stderr(before))
        return np.nan_to_num(np.abs(after.fit.coef - before.fit.coef) / np.where(unit > 0, unit, before.fit.stderr))


def movement(before: Model, after: Model, j: int, shift: float) -> str:
    size = "over 10" if shift > 10 else f"{shift:.1f}" if shift > 0.095 else number(shift, 1)
    return (
        f"the coefficient of {before.problem.names.columns[j]} goes from {number(before.fit.coef[j])} to "
        f"{number(after.fit.coef[j])} ({size} standard errors)"
    )


def largest_change(before: Model, after: Model) -> tuple[float, str]:
    """The most that a coefficient moves between two fits with the same columns, and that as a clause."""
    if (gone := lost(after, before)).any():  # the others may now stand for different contrasts
        columns = before.problem.names.columns_where(gone)
        noun = agree(columns, "coefficient", "coefficients")
        return np.inf, f"the {noun} of {listing(columns)} can no longer be estimated"
    shifts = shifts_between(before, after)
    own = np.where(slopes(before.problem.names), shifts, 0)
    j = int(np.argmax(own if own.max() > min(shifts.max() / 2, 1) else shifts))
    if shifts[j] < 0.5:
        return shifts[j], "no coefficient moves by more than half a standard error"
    return shifts[j], movement(before, after, j, shifts[j])


def overturned(before: Model, after: Model, *, clearly: bool = True, gains: bool = True) -> str:
    """The effects that are significant in only one fit, as a clause. `clearly` asks for more than crossing 5%."""
    names, (absent, present) = before.problem.names, (NO_HINT, LEVEL) if clearly else (SIGNIFICANT, SIGNIFICANT)
    telling, old, new = slopes(names) & ~in_curves(before.problem), pvalues(before), pvalues(after)
    if faded := names.columns_where(telling & (old < SIGNIFICANT) & (new > absent)):
        return f", and {listing(faded)} {agree(faded, 'is', 'are')} no longer significant"
    gained = names.columns_where(telling & (old > absent) & (new < present))
    return f", and {listing(gained)} {agree(gained, 'becomes', 'become')} significant" if gained and gains else ""


def effect(before: Model, after: Model, focus: tuple[str, ...] = ()) -> str:
    """What a remedy does to the coefficients, or to those in `focus`, as a sentence."""
    old, new = before.problem, after.problem
    same_scale = (old.names.response, old.link or "identity") == (new.names.response, new.link or "identity")
    columns = np.array(new.names.columns)
    finite = np.isin(columns, old.names.columns_where(np.isnan(before.fit.coef) & ~before.fit.aliased))
    finite &= ~np.isnan(after.fit.coef)
    if focus or finite.any() or not (same_scale and old.names.columns == new.names.columns):
        if same_scale:
            fresh = ~np.isin(columns, old.names.columns) & (np.bincount(new.names.terms)[list(new.names.terms)] == 1)
            fresh |= finite
        else:
            fresh = slopes(new.names) & ~in_curves(new)
        wanted = np.flatnonzero((np.isin(columns, focus) if focus else fresh) & ~np.isnan(after.fit.coef))
        with np.errstate(divide="ignore", invalid="ignore"):
            clearest = sorted(sorted(wanted, key=lambda j: -abs(after.fit.coef[j] / stderr(after)[j]))[:3])
        margins = {j: "" if np.isnan(error := stderr(after)[j]) else f" \u00b1 {number(error, 2)}" for j in clearest}
        shown = [f"{number(after.fit.coef[j])}{margins[j]} for {columns[j]}" for j in clearest]
        lead = "The model then has" if same_scale else "On the new scale, the model has"
        return f"{lead} {agree(shown, 'a coefficient', 'coefficients')} of {listing(shown)}." if shown else ""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(slopes(old.names) | (len(columns) == 1), stderr(after) / stderr(before), np.nan)
        j = np.argmax(np.nan_to_num(np.abs(np.log(ratios)), nan=-1))
    shift, text = largest_change(before, after)
    if shift < 1 and np.isfinite(ratios[j]):
        errors = f"standard error of {columns[j]} goes from {number(stderr(before)[j])} to {number(stderr(after)[j])}"
        text = f"the {errors}" if shift < 1e-6 else f"{text}; the {errors}"
    return f"{text[0].upper()}{text[1:]}{overturned(before, after, clearly=False)}."


def most_moving(model: Model, columns: np.ndarray, *, supporting: bool = False) -> np.ndarray:
    """The few cases that together move one of these coefficients most: up to three, and a tenth of all.

    With `supporting`, only those that pull it away from 0.
    """
    fit, best, rows = model.fit, 0.0, np.empty(0, int)
    most = 0 if model.problem.is_frequency_table else min(3, int(fit.nobs) // 10 + 1, int(fit.df_resid) - 2)
    for j in np.flatnonzero(columns) if most > 0 else ():
        pulls = np.nan_to_num(model.cases.dfbetas[:, j])
        for pull in [pulls * np.sign(fit.coef[j])] if supporting else [pulls, -pulls]:
            top = np.argpartition(-pull, most)[:most]
            top = top[np.argsort(-pull[top], kind="stable")]
            top = top[pull[top] > pull[top[0]] / 3]
            if pull[top].sum() > best:
                best, rows = pull[top].sum(), top
    return rows


def code(names: Names, rows: np.ndarray, changes: dict[str, str], finding: int | None = None) -> str:
    """The expression that leaves these rows out and makes these changes. A `finding` may list the same rows."""
    arguments = (f"{name}={_literal(changes[name])}".removeprefix("formula=") for name in _ARGUMENTS if name in changes)
    refit = f".refit({', '.join(arguments)})" if changes else ""
    if not len(rows):
        return f"report{refit}"
    places, labels = np.sort(rows).tolist(), [names.label(row) for row in np.sort(rows)]
    # A repeated label would take its namesakes too, and a missing one equals nothing.
    safe = not any(names.is_repeated(row) or str(names.label(row)) in ("nan", "NaT", "<NA>") for row in places)
    plain = safe and all(type(label) in (int, str) for label in labels)
    if finding is not None and (len(places) > 12 or len(repr(labels)) > 70 or not plain) and safe:
        cases = f"report.findings[{finding}].cases"
    elif plain:
        cases = repr(labels)
    else:
        listed = f"report.findings[{finding}].positions" if finding is not None and len(places) > 12 else places
        cases = f"[row in {listed} for row in range({len(names.cases)})]"
    return f"report.without({cases}){refit}"


def shielded(code: str, scope: Mapping[str, Any], own: Collection[str]) -> str:
    """`refit` reads the caller's names first, so code that means ours must not see theirs. The model's `own` stay."""
    for name in (name for name in _SPELLED if name in scope and name not in own):
        theirs, used = scope[name], re.search(rf"(?<![\w.]){name}{'[.]' if name == 'contr' else '[(]'}", code)
        passed_over = name != "contr" and (not callable(theirs) or getattr(theirs, "__module__", None) == "math")
        if used and not passed_over and theirs is not getattr(np, name, None):
            return f'eval({code!r}, {{"report": report}})'
    return code


def _literal(text: str) -> str:
    """In double quotes where that needs no escapes."""
    return f'"{text}"' if text.isprintable() and not set(text) & set('"\\') else repr(text)
