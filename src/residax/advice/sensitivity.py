"""The effect in focus, under each reasonable change of the analysis."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from residax.advice import dependence, influence
from residax.advice.findings import Finding, Step
from residax.advice.remedies import OF_THE_ERRORS, Advice
from residax.advice.shared.changes import code, most_moving
from residax.advice.shared.estimates import coefficients, padded_groups, pvalues
from residax.advice.shared.focus import Focus
from residax.advice.shared.models import Model
from residax.advice.shared.plans import Plan, changes_of
from residax.advice.shared.thresholds import FEWEST_GROUPS, SIGNIFICANT
from residax.diagnostics.groups import group_influence
from residax.frames.naming import shorten
from residax.frames.wording import case_list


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
    accepted: bool  # false for the model as it is, if a finding rejects its standard errors


def estimates(model: Model, focus: Focus, findings: list[Finding], advice: list[Advice]) -> list[Estimate]:
    """For each column in focus: the model as it is, with the errors that findings call for, and with each change."""
    wanted, names = np.isin(model.problem.names.columns, focus.columns), model.problem.names
    judged = Plan(model).then(*_accepted(model, focus, findings, advice)) or Plan(model)
    errors, models = changes_of(judged.steps), {"report": ("as it is", model)}
    others = (step._replace(changes=errors | step.changes) for step in _other_errors(judged.model, focus))
    steps = [(code(names, step.rows, step.changes), step) for step in (*judged.steps, *others)]
    kept = (remedy for remedy in advice if remedy.keeps_focus)
    steps += [(a.code, Step(a.kind, a.words, dict(a.changes), rows=np.array(a.rows, int))) for a in kept]
    for words, rows in _deletions(judged.model, wanted, findings):
        steps.append((code(names, rows, errors), Step("cases", f"leave out {words}", errors, rows=rows)))
    for text, step in steps:
        if text not in models and (plan := Plan(model).then(step)):
            models[text] = step.words, plan.model
    found = []
    for column in focus.columns:
        for text, (words, changed) in models.items():
            j, table = changed.problem.names.columns.index(column), coefficients(changed)
            fields = table.coef, table.stderr, table.lower, table.upper, table.pvalue
            coef, stderr, lower, upper, p = (float(f[j]) if changed.fit.estimable[j] else np.nan for f in fields)
            accepted = text != "report" or not errors
            found.append(Estimate(words, column, text, coef, stderr, lower, upper, p, int(changed.fit.nobs), accepted))
    return found


def _accepted(model: Model, focus: Focus, findings: list[Finding], advice: list[Advice]) -> Iterator[Step]:
    kinds = {finding.kind for finding in findings}
    if advice and (name := dict(advice[0].changes).get("groups")):
        yield dependence.clustered(name)
    elif kinds & {"dependence", "autocorrelation"} and (answer := dependence.ask(model)):
        yield answer[1]
    elif kinds & {*OF_THE_ERRORS, "family"} and not model.problem.covariance:
        yield dependence.robust_errors(model, focus)


def _other_errors(model: Model, focus: Focus) -> Iterator[Step]:
    """Never those that allow for less, which the user or a finding has rejected."""
    problem = model.problem
    if model.columns.separated[np.isin(problem.names.columns, focus.columns)].any() or problem.is_frequency_table:
        return  # no robust errors can test those
    if not problem.covariance:
        yield from (dependence.HC3, dependence.robust_errors(model, focus))
    elif problem.is_clustered and problem.can_delete_groups and len(problem.groupings) == 1:
        other = "CR1" if problem.covariance == "CR3" else "CR3"
        yield Step("errors", f"use {other} standard errors", {"covariance": other})


def _deletions(model: Model, wanted: np.ndarray, findings: list[Finding]) -> Iterator[tuple[str, np.ndarray]]:
    """A significant effect must do without its best cases. To seek those that hide a null one would be fishing."""
    problem, p = model.problem, np.where(wanted, np.nan_to_num(pvalues(model), nan=1), 2)
    clearest, clear = np.arange(len(p)) == p.argmin(), p.min() < SIGNIFICANT / wanted.sum()
    named = next((f.positions for f in findings if f.kind == "outlier"), ())
    if not named and (fault := influence.of_cases(model) or influence.of_a_pair(model)):
        named = fault.rows
    picked = np.array(named, int), most_moving(model, clearest, supporting=True) if clear else np.empty(0, int)
    yield from ((case_list(problem.names, rows, "case"), rows) for rows in picked if len(rows))
    if clear and problem.is_clustered and len(problem.groupings[0][1]) > FEWEST_GROUPS and problem.can_delete_groups:
        codes, labels = problem.groupings[0]
        pulls = np.abs(np.asarray(group_influence(model.padded, padded_groups(problem)[0]).dfbeta)[:, clearest])
        group = int(np.nan_to_num(pulls).argmax())
        yield f"group {shorten(str(labels[group]), 40)}", np.flatnonzero(model.fit.mask & (codes == group))
