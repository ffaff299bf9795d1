"""A report's problem as plain values, so that a pickle names none of our classes."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from residax.frames.columns import Frame
from residax.frames.naming import Names, Term
from residax.frames.problem import Problem, Source
from residax.report.candidates import runs


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def stored(problem: Problem) -> dict[str, Any]:
    """Of the frame it keeps the columns that the model or a remedy uses, and of the caller's names the plain values."""
    names = _fields(problem.names) | {"described": tuple(term._asdict() for term in problem.names.described)}
    fields = _fields(problem) | {"names": names, "index": None}
    if source := problem.source:
        scope = {k: v for k, v in source.scope.items() if isinstance(v, numbers.Number | str | np.ndarray)}
        columns = source.frame.stored([*source.columns, *runs(problem)])
        fields["source"] = source._asdict() | {"frame": columns, "scope": scope}
    return fields


def restored(fields: dict[str, Any]) -> Problem:
    """Formats 1 and 2 lack the later fields, whose defaults describe them."""
    names = fields["names"] | {"described": tuple(Term(**term) for term in fields["names"].get("described", ()))}
    if source := fields.get("source"):
        source = Source(**source | {"frame": Frame.restored(source["frame"], fields["library"])})
    return Problem(**fields | {"names": Names(**names), "source": source})
