"""A consultation, told as findings and remedies. What a remedy clears is found by examining its model afresh."""

import dataclasses
import itertools
import typing
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from residax.advice import collinearity, family, scale
from residax.advice.consultation import consult, endings
from residax.advice.data import NO_INTERCEPT
from residax.advice.examination import faults
from residax.advice.findings import Fault, Finding, Kind, RemedyKind
from residax.advice.shared.changes import code, effect, shielded
from residax.advice.shared.fitting import is_large
from residax.advice.shared.focus import Focus
from residax.advice.shared.models import Model
from residax.advice.shared.plans import Plan, as_a_cause, changes_of, in_words, rows_of, unless_it_fails
from residax.frames.naming import Names
from residax.frames.wording import agree, case_list, listing

_ORDER = typing.get_args(Kind)
_OF_CASES = "outlier", "influence"
OF_THE_ERRORS = "variance", "dependence", "autocorrelation", "overdispersion", "underdispersion"
_PLACES = "first", "second", "third"
_MOST_FINDINGS = 5


class Advice(NamedTuple):
    """A remedy in plain values, which can be stored."""

    kind: RemedyKind
    description: str
    code: str
    clears: tuple[int, ...] = ()
    words: str = ""
    changes: tuple[tuple[str, str], ...] = ()
    rows: tuple[int, ...] = ()
    keeps_focus: bool = False


class _Trial(NamedTuple):
    plan: Plan
    after: list[Fault]
    keeps_focus: bool


def advise(
    model: Model, before: Model | None, focus: Focus | None, scope: Mapping[str, Any]
) -> tuple[list[Finding], list[Advice]]:
    """`before` has the cases that `model` leaves out, and `scope` the names of the caller who may run a remedy."""
    model = dataclasses.replace(model)  # what is remembered on the way goes with this copy
    found = _examine(model, before)
    trials = list(itertools.islice(_helpful(model, before, focus, found), 1 if is_large(model) else len(_PLACES)))
    if focus and trials and not trials[0].keeps_focus:
        advice = f"What clears this changes the meaning of {focus.name}'s coefficient: see the report with no focus."
        cleared = (fault._replace(advice=advice) if _clears(trials[0], fault) else fault for fault in found)
        found, trials = list(cleared), []
    shown = _shown(found, trials)
    findings = [_told(fault, trials).finding(model.problem.names) for fault in shown]
    remedies, own = (_advice(model, trial, shown, focus) for trial in trials), model.problem.origin.scope
    return findings, [remedy._replace(code=shielded(remedy.code, scope, own)) for remedy in remedies]


def _examine(model: Model, before: Model | None) -> list[Fault]:
    found = [*faults(model), *collinearity.aliased(model, before)]
    return sorted(found, key=lambda fault: (not fault.urgent, fault.later, _ORDER.index(fault.kind)))


def _helpful(model: Model, before: Model | None, focus: Focus | None, found: list[Fault]) -> Iterator[_Trial]:
    """The plans that clear something, best first. With a focus, those that keep its meaning lead."""
    worth = [fault for fault in found if fault.kind not in ("data", "collinearity") or fault.subject == NO_INTERCEPT]
    seen: set[tuple[str, ...]] = {()}
    for heeded in dict.fromkeys([focus, None]) if worth else ():
        for plan in _plans(model, heeded):
            # A term that was centred for the focus gives the same fit as one that was not.
            if (key := tuple(step.subject if step.kind == "term" else step.words for step in plan.steps)) not in seen:
                seen.add(key)
                keeps = bool(focus and (heeded or focus.is_kept(model.problem, plan.model.problem)))
                whole = before or (model if len(rows_of(plan.steps)) else None)
                if (after := unless_it_fails(_examine, plan.model, whole)) is None:
                    continue
                trial = _Trial(plan, after, keeps)
                if any(_clears(trial, fault) for fault in worth):
                    yield trial


def _plans(model: Model, focus: Focus | None) -> Iterator[Plan]:
    answers, start = consult(model, focus), Plan(model)
    # The penalty comes last, since each other step may add or remove separation.
    yield from (_penalised(plan) or plan for plan in answers.endings)
    yield from filter(None, [_penalised(start)])
    if answers.shaped.has(scale.SUBJECT) or (answers.shaped.has(family.SUBJECT) and model.offers("linear")):
        yield consult(model, focus, rescale=False).endings[0]
    elif answers.shaped.has(family.SUBJECT) and (fault := family.dispersion(model)):
        others = filter(None, map(start.then, family.other_variances(model, fault)))
        yield from (endings(model, plan, focus)[0] for plan in others)


def _penalised(plan: Plan) -> Plan | None:
    return family.separation(plan.model) and plan.then(family.FIRTH)


def _clears(trial: _Trial, fault: Fault) -> bool:
    """Standard errors and a penalty leave the model as it is, so they clear no fault by blunting the test of it."""
    if all(step.kind == "errors" for step in trial.plan.steps) and fault.kind not in (*OF_THE_ERRORS, "family"):
        return False
    if all("penalty" in step.changes for step in trial.plan.steps) and fault.kind != "separation":
        return False
    # The mean may have more faults than one remedy takes on. A step that answers this one still clears it.
    answered = fault.kind in ("curvature", "break") and _answers(trial, fault)
    after = [other for other in trial.after if not answered or other.subject == fault.subject]
    return is_gone(fault, after, trial.plan.model)


def _answers(trial: _Trial, fault: Fault) -> bool:
    return any({*step.terms, step.subject} & {fault.subject, *fault.subject.split(":")} for step in trial.plan.steps)


def is_gone(fault: Fault, after: list[Fault], model: Model) -> bool:
    """Whether the faults of a changed `model` have none like this one."""
    rows = np.asarray(fault.rows, int)
    if fault.kind in ("data", "leverage"):
        return not any(other.kind == fault.kind and other.subject == fault.subject for other in after)
    if fault.kind in _OF_CASES:
        named = (other.rows for other in after if other.kind in _OF_CASES)
        return not (any(np.isin(some, rows).any() for some in named) or np.any(model.cases.cooks[rows] > 1))
    alike = ("curvature", "link") if fault.kind in ("curvature", "link") else (fault.kind,)
    return not any(other.kind in alike for other in after)


def _is_symptom(fault: Fault, trials: list[_Trial]) -> bool:
    first = next(iter(trials), None)
    if first is None or not _clears(first, fault):
        return False
    if fault.kind == "curvature" and not _answers(first, fault):
        return True
    mended = [kind for step in first.plan.steps for kind in (OF_THE_ERRORS if step.kind == "errors" else step.mends)]
    return fault.kind not in mended and any(step.kind != "errors" for step in first.plan.steps)


def _shown(found: list[Fault], trials: list[_Trial]) -> list[Fault]:
    """Of too many, the last symptoms go first; but each remedy keeps a finding to clear."""
    needed = [next(i for i, fault in enumerate(found) if _clears(trial, fault)) for trial in trials]
    places = [i for i, fault in enumerate(found) if fault.kind != "data"]
    places.sort(key=lambda i: (i not in needed, not len(found[i].rows) and _is_symptom(found[i], trials)))
    return [fault for i, fault in enumerate(found) if i not in places[_MOST_FINDINGS:]]


def _told(fault: Fault, trials: list[_Trial]) -> Fault:
    place = next((place for place, trial in enumerate(trials) if _clears(trial, fault)), None)
    if place is None or fault.kind == "data":
        return fault
    if not _is_symptom(fault, trials):
        return fault._replace(advice=f"The {_PLACES[place]} remedy clears this.")
    return fault._replace(advice=f"That is a symptom: it goes once you {as_a_cause(trials[0].plan.steps)}.")


def _in_brief(names: Names, fault: Fault) -> str:
    return fault.kind + (f" ({case_list(names, fault.rows, 'case')})" if 0 < len(fault.rows) <= 3 else "")


def _advice(model: Model, trial: _Trial, shown: list[Fault], focus: Focus | None) -> Advice:
    steps = tuple(sorted(trial.plan.steps, key=lambda step: step.kind == "errors"))
    rows, words, names = rows_of(steps), in_words(steps), trial.plan.model.problem.names
    clears = tuple(place for place, fault in enumerate(shown) if _clears(trial, fault))
    left = list(dict.fromkeys(_in_brief(names, fault) for fault in trial.after if fault.kind != "data"))
    result = f"That clears {agree(clears, 'finding', 'findings')} {listing([str(k + 1) for k in clears], most=12)}"
    result += f", and leaves {agree(left, 'a finding', 'findings')} of {listing(left)}." if left else "."
    sentences = [f"{words[0].upper()}{words[1:]}.", result]
    if focus and not trial.keeps_focus:
        sentences.append(f"It changes what the coefficient of {focus.name} means.")
    sentences.append(effect(model, trial.plan.model, focus.columns_in(names) if focus else ()))
    sentences += [fault.evidence for fault in trial.after if fault.subject == "lone" and not model.problem.covariance]
    if not find_spec("formulaic"):
        sentences.append("Logarithms and new terms may do better, but need residax[report] to be tried.")
    listed = next((place for place, fault in enumerate(shown) if len(rows) and set(fault.rows) == set(rows)), None)
    changes = changes_of(steps)
    text = code(model.problem.names, rows, changes, listed)
    description = " ".join(filter(None, sentences))
    parts = words, tuple(changes.items()), tuple(rows.tolist()), trial.keeps_focus
    return Advice(steps[0].kind, description, text, clears, *parts)
