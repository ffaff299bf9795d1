"""A report's problem as plain values, so that a pickle names none of our classes."""

import contextlib
import dataclasses
import numbers
import re
from typing import Any

import numpy as np

from residax.advice import outliers
from residax.advice.examination import faults
from residax.advice.findings import Fault, RemedyKind
from residax.advice.remedies import Advice, is_gone
from residax.advice.shared import changes
from residax.advice.shared.structure import label_columns, time_index
from residax.frames.columns import Frame
from residax.frames.naming import Names, Term
from residax.frames.problem import Problem, Source
from residax.frames.timeline import Timeline

_TERMS = "described", "absorbed"


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, numbers.Number | str | np.ndarray | np.generic) or value is np


def stored(problem: Problem) -> dict[str, Any]:
    """Of the frame it keeps the model's columns and those that may be ids or times; of the caller's names, values."""
    names = _fields(problem.names) | {key: tuple(t._asdict() for t in getattr(problem.names, key)) for key in _TERMS}
    fields = _fields(problem) | {
        "names": names,
        "index": None,
        "timeline": problem.timeline and _fields(problem.timeline),
    }
    if source := problem.source:
        scope = {name: value for name, value in source.scope.items() if _is_plain(value) and value is not np}
        telling = {time_index(problem), *(labels.name for labels in label_columns(problem))}
        telling |= set(problem.timeline.names if problem.timeline else ())
        columns = source.frame.stored([name for name in source.frame.names if name in {*source.columns, *telling}])
        fields["source"] = source._asdict() | {"frame": columns, "scope": scope}
    return fields


def restored(fields: dict[str, Any]) -> Problem:
    """Earlier formats lack the later fields, whose defaults describe them."""
    names = fields["names"] | {key: tuple(Term(**term) for term in fields["names"].get(key, ())) for key in _TERMS}
    if source := fields.get("source"):
        source = Source(**source | {"frame": Frame.restored(source["frame"], fields["library"])})
    timeline = fields.get("timeline") and Timeline(**fields["timeline"])
    fields = fields | {"names": Names(**names), "source": source, "timeline": timeline}
    return Problem(**fields)


def advice(kind: RemedyKind, description: str, code: str, *others: Any) -> Advice:
    """Before format 5, only the description said which findings a remedy clears."""
    said = re.search(r"That clears findings? ((?:\d+(?:, | and )?)+)", description)
    clears = tuple(int(place) - 1 for place in re.findall(r"\d+", said[1])) if said else ()
    return Advice(kind, description, code, *others or [clears])


def renewed(report: Any, code: str) -> dict[str, Any]:
    """Such a report was examined again as it opened, so its old remedy must not point at a finding by its place."""
    for remedy in report.remedies:
        if remedy.code == code and ("report.findings[" not in code or not report._said[1][0].words):
            return {"clears": remedy.clears}
    if "report.findings[" in code:
        code = changes.code(report._names, outliers.suspects(report._model).rows, {})
    with contextlib.suppress(ImportError, ValueError):
        changed = eval(code, {"report": report})._model
        found = [Fault(finding.kind, "", rows=finding.positions) for finding in report.findings]
        gone = [k for k, fault in enumerate(found) if fault.kind != "data" and is_gone(fault, faults(changed), changed)]
        return {"code": code, "clears": tuple(gone)}
    return {"code": code, "clears": ()}
