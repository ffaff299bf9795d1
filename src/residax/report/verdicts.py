"""The sentences with which a report opens: whether the effect in focus survives, and what it does not show."""

import re
from collections.abc import Iterator

import numpy as np

from residax.advice import dependence, mean
from residax.advice.findings import Finding
from residax.advice.sensitivity import Estimate
from residax.advice.shared.fitting import is_checkable
from residax.advice.shared.focus import Focus
from residax.advice.shared.models import Model
from residax.advice.shared.thresholds import SIGNIFICANT
from residax.diagnostics.confounding import robustness_value
from residax.frames.naming import Names
from residax.frames.wording import listing, number, percent, pvalue

_CENTRED = re.compile(r"\b(center|scale|standardize|poly)\(|contr\.(centered|sum|helmert|diff|poly)")


def opening(model: Model, focus: Focus, findings: list[Finding], found: list[Estimate]) -> str:
    """Of several columns it speaks of the clearest, at a level that allows for picking it."""
    analyses = [[e for e in found if e.column == column and e.accepted] for column in focus.columns]
    first, *others = min(analyses, key=lambda own: np.nan_to_num(own[0].pvalue, nan=2))
    verdict = _verdict(first, others, len(analyses))
    return " ".join([verdict, *_provisos(model, focus, findings), *_confounding(model, first)])


def _verdict(first: Estimate, others: list[Estimate], columns: int) -> str:
    lead, level = f"The coefficient of {first.column}", SIGNIFICANT / columns
    if columns > 1:
        lead += f", the clearest of {columns} and so held to p < {number(level, 2)},"
    if np.isnan(first.pvalue):
        return f"{lead} cannot be {'estimated' if np.isnan(first.coef) else 'tested'}."
    errors = "" if first.code == "report" else f" if you {first.change}, since a finding rejects the model's own"
    lead += f" is {number(first.coef)} (95% interval {number(first.lower)} to {number(first.upper)}{errors})"
    if clear := first.pvalue < level:
        differing = [e for e in others if not (e.pvalue < level and e.coef * first.coef > 0)]
    else:
        others = [e for e in others if not np.isnan(e.pvalue)]  # one with no test does not agree
        differing = [e for e in others if e.pvalue < level]
    if not others:
        return f"{lead}{'' if clear else ', which is not significant'}."
    if not differing:
        low, high = (number(end([e.coef for e in (first, *others)])) for end in (np.nanmin, np.nanmax))
        state = "survives" if clear else "is not significant here or in"
        every = f"{'all' if clear else 'any of the'} {len(others)} other analyses"
        tried = {1: "the one other analysis", 2: "the two other analyses"}.get(len(others), every)
        estimates = "" if low == high else f", with estimates from {low} to {high}"
        return f"{lead}, and {state} {tried} that we tried{estimates}."
    worst = differing[0]
    outcome = f"it is {number(worst.coef)} ({pvalue(worst.pvalue)})" if worst.pvalue >= 0 else "it cannot be tested"
    state = "but does not survive" if clear else "which is not significant, but becomes so in"
    return f"{lead}, {state} {len(differing)} of {len(others)} other analyses: if you {worst.change}, {outcome}."


def _provisos(model: Model, focus: Focus, findings: list[Finding]) -> Iterator[str]:
    """What a reader must know before taking the coefficient for the effect."""
    if conditions := _conditions(focus, model.problem.names):
        yield f"It is also part of other terms, so that is its effect only where {listing(conditions)}."
    kinds = {finding.kind for finding in findings}
    if "curvature" in kinds and (fault := mean.fault(model)) and fault.subject in focus.variables:
        yield f"But the mean bends along {fault.subject}, so no one slope describes it."
    if "data" in kinds and is_checkable(model) and dependence.wandering(model):
        yield "But the residuals drift, so it may be spurious."


def _conditions(focus: Focus, names: Names) -> list[str]:
    """Where the larger terms that hold the focus vanish, as clauses. Centring leaves an average effect."""
    if not (number := names.terms[names.columns.index(focus.columns[0])]):
        return []
    own, terms, found = set(names.term(number).parts), names.by_number.values(), {}
    main = {term.text: term for term in terms if len(term.parts) == 1}
    for term in terms:
        if own < set(term.parts):
            for part in (part for part in term.parts if part not in own):
                levels = part in main and main[part].levels
                found[part] = f"{main[part].variables[0]} is at its baseline" if levels else f"{part} is 0"
        elif any(term.text.replace(" ", "").startswith((f"I({part}**", f"I({part}^")) for part in own):
            found[term.text] = f"{term.variables[0]} is 0"
    return list(dict.fromkeys(clause for part, clause in found.items() if not _CENTRED.search(part)))


def _confounding(model: Model, judged: Estimate) -> Iterator[str]:
    j = model.problem.names.columns.index(judged.column)
    if np.isnan(judged.coef) or not model.problem.names.terms[j]:
        return
    if model.offers("linear") and (share := robustness_value(model.padded)[j]) > 0:
        yield (
            f"None of this allows for an omitted variable: one that explained {percent(share)} of the residual "
            f"variance of both {judged.column} and the response could bring it to 0."
        )
    else:
        yield "None of this allows for an omitted variable."
