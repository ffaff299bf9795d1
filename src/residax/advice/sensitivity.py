"""Whether the effect in focus survives each reasonable change of the analysis."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from residax.advice import dependence, mean
from residax.advice.consultation import is_checkable
from residax.advice.findings import Finding, Step
from residax.advice.remedies import Advice
from residax.advice.shared.changes import code, most_moving
from residax.advice.shared.estimates import coefficients, padded_groups, pvalues
from residax.advice.shared.focus import Focus
from residax.advice.shared.models import Model
from residax.advice.shared.plans import Plan
from residax.advice.shared.thresholds import FEWEST_GROUPS, SIGNIFICANT
from residax.diagnostics.groups import group_influence
from residax.frames.naming import shorten
from residax.frames.wording import case_list, listing, number, pvalue


class Estimate(NamedTuple):
    change: str
    column: str
    code: str
    coef: float
    stderr: float
    lower: float
    upper: float
    pvalue: float
    nobs: int


def estimates(model: Model, focus: Focus, advice: list[Advice]) -> list[Estimate]:
    """For each column in focus, the model as it is and then under each change."""
    models = {"report": ("as it is", model)}
    for text, step in _changes(model, focus, advice):
        if text not in models and (plan := Plan(model).then(step)):
            models[text] = step.words, plan.model
    found = []
    for column in focus.columns:
        for text, (words, changed) in models.items():
            j, table = changed.problem.names.columns.index(column), coefficients(changed)
            fields = table.coef, table.stderr, table.lower, table.upper, table.pvalue
            coef, stderr, lower, upper, p = (float(f[j]) if changed.fit.estimable[j] else np.nan for f in fields)
            found.append(Estimate(words, column, text, coef, stderr, lower, upper, p, int(changed.fit.nobs)))
    return found


def _changes(model: Model, focus: Focus, advice: list[Advice]) -> Iterator[tuple[str, Step]]:
    problem, names = model.problem, model.problem.names
    wanted, steps = np.isin(names.columns, focus.columns), []
    # Errors that ignore a dependence that the user declared are no reasonable change.
    usual = "CR3" if problem.is_clustered else "classical"
    other = {None: "HC3", "HAC": None, "CR3": "CR1"}.get(problem.covariance, usual)
    other = None if model.columns.separated[wanted].any() else other  # no robust errors can test those
    if other and not problem.is_frequency_table and (other != "CR3" or problem.can_delete_groups):
        steps.append(Step("errors", f"use {other} standard errors", {"covariance": other}))
    if model.fit.df_resid >= 2 and (answer := dependence.ask(model)):
        steps.append(answer[1])
    elif not problem.covariance:  # a panel's reader expects to see it
        others = (unit.variables[0] for unit in dependence.units(model) if unit.variables[0] not in focus.variables)
        steps += map(dependence.clustered, itertools.islice(others, 1))
    yield from ((code(names, step.rows, step.changes), step) for step in steps)
    for remedy in advice:
        if remedy.keeps_focus:
            yield remedy.code, Step(remedy.kind, remedy.words, dict(remedy.changes), rows=np.array(remedy.rows, int))

    # The verdict is on the clearest column. If that is significant, it must also do without its best cases.
    p = np.where(wanted, np.nan_to_num(pvalues(model), nan=1), 2)
    wanted = np.arange(len(p)) == p.argmin()
    picked = (most_moving(model, wanted, supporting=only) for only in (False, p.min() < SIGNIFICANT))
    deletions = {f"leave out {case_list(names, rows, 'case')}": rows for rows in picked if len(rows)}
    if problem.is_clustered and len(problem.groupings[0][1]) > FEWEST_GROUPS and problem.can_delete_groups:
        codes, labels = problem.groupings[0]
        pulls = np.abs(np.asarray(group_influence(model.padded, padded_groups(problem)[0]).dfbeta)[:, wanted])
        group = int(np.nan_to_num(pulls).max(axis=1).argmax())
        label = shorten(str(labels[group]), 40)
        deletions[f"leave out group {label}"] = np.flatnonzero(model.fit.mask & (codes == group))
    yield from ((code(names, rows, {}), Step("cases", words, {}, rows=rows)) for words, rows in deletions.items())


def verdict(found: list[Estimate]) -> str:
    """The answer in a sentence. Of several columns it speaks of the clearest, at a level that allows for picking it."""
    given = [estimate for estimate in found if estimate.code == "report"]
    column = min(given, key=lambda estimate: np.nan_to_num(estimate.pvalue, nan=2)).column
    first, *others = (estimate for estimate in found if estimate.column == column)
    lead, level = f"The coefficient of {column}", SIGNIFICANT / len(given)
    if len(given) > 1:
        lead += f", the clearest of {len(given)} and so held to p < {number(level, 2)},"
    if np.isnan(first.pvalue):
        return f"{lead} cannot be {'estimated' if np.isnan(first.coef) else 'tested'}."
    lead += f" is {number(first.coef)} (95% interval {number(first.lower)} to {number(first.upper)})"
    if not others:
        return f"{lead}."
    if clear := first.pvalue < level:
        differing = [e for e in others if not (e.pvalue < level and e.coef * first.coef > 0)]
    else:
        differing = [e for e in others if e.pvalue < level]
    if not differing:
        low, high = (number(end([e.coef for e in (first, *others)])) for end in (np.nanmin, np.nanmax))
        state = "survives" if clear else "is not significant here or in"
        every = f"{'all' if clear else 'any of the'} {len(others)} other analyses"
        tried = {1: "the one other analysis", 2: "the two other analyses"}.get(len(others), every)
        return f"{lead}, and {state} {tried} that we tried{'' if low == high else f', which give {low} to {high}'}."
    worst = min(differing, key=lambda e: len(e.change))
    outcome = f"it is {number(worst.coef)} ({pvalue(worst.pvalue)})" if worst.pvalue >= 0 else "it cannot be tested"
    state = "but does not survive" if clear else "which is not significant, but becomes so in"
    return f"{lead}, {state} {len(differing)} of {len(others)} other analyses: if you {worst.change}, {outcome}."


def provisos(model: Model, focus: Focus, findings: list[Finding]) -> Iterator[str]:
    """What a reader must know before taking the coefficient for the effect."""
    if conditions := focus.conditions(model.problem.names):
        yield f"It is also part of other terms, so that is its effect only where {listing(conditions)}."
    kinds = {finding.kind for finding in findings}
    if "curvature" in kinds and (fault := mean.fault(model)) and fault.subject in focus.variables:
        yield f"But the mean bends along {fault.subject}, so no one slope describes it."
    if "data" in kinds and is_checkable(model) and dependence.wandering(model):
        yield "But the residuals drift, so it may be spurious."
