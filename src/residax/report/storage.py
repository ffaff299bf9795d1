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


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, numbers.Number | str | np.ndarray | np.generic) or value is np


def is_whole(problem: Problem) -> bool:
    """Whether its formula can be evaluated again from what is stored. The caller's functions and objects are not."""
    return all(map(_is_plain, problem.source.scope.values())) if problem.source else True


def stored(problem: Problem) -> dict[str, Any]:
    """Of the frame it keeps the columns that the model or a remedy uses, and of the caller's names the plain values."""
    names = _fields(problem.names) | {"described": tuple(term._asdict() for term in problem.names.described)}
    fields = _fields(problem) | {"names": names, "index": None}
    if source := problem.source:
        scope = {name: value for name, value in source.scope.items() if _is_plain(value) and value is not np}
        columns = source.frame.stored([*source.columns, *runs(problem)])
        fields["source"] = source._asdict() | {"frame": columns, "scope": scope}
    return fields


def restored(fields: dict[str, Any]) -> Problem:
    """Earlier formats lack the later fields, whose defaults describe them."""
    names = fields["names"] | {"described": tuple(Term(**term) for term in fields["names"].get("described", ()))}
    if source := fields.get("source"):
        source = Source(**source | {"frame": Frame.restored(source["frame"], fields["library"])})
    fields = fields | {"names": Names(**names), "source": source}
    return Problem(**fields)
