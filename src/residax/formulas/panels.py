"""The factors that a formula absorbs: what stands after its bar."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from residax.core.absorbed import Factor
from residax.formulas import factors, rows
from residax.formulas.expressions import Expression
from residax.frames.columns import Frame, NotUsable
from residax.frames.naming import Term
from residax.frames.problem import read_groups
from residax.frames.timeline import Timeline
from residax.runtime.reading.groups import largest_first, places_among_sorted


class Labels(NamedTuple):
    values: np.ndarray
    missing: np.ndarray


def labels_of(
    expression: Expression, frame: Frame, scope: Mapping[str, Any], index: pd.Index, timeline: Timeline | None
) -> Labels:
    """Whatever the values are, each different one is a level."""
    if not expression.is_column:
        value = factors.value_of(expression, frame, scope, index, timeline)
        if rows.table(value).shape[1] != 1:
            raise ValueError(f"{expression.typed} must give one label in each row, to be absorbed.")
        return Labels(rows.table(value)[:, 0], rows.missing(value))
    (name,) = expression.columns.values()
    try:
        return Labels(*frame.column(name)[:2])
    except NotUsable:
        labels = read_groups(name, len(index), frame, None)
        return Labels(labels, np.equal(labels, np.array(None)))


def absorbed_terms(products: list[list[tuple[Expression, Labels]]], used: np.ndarray) -> tuple[Term, ...]:
    """With the levels of the rows that are `used`, in the formula's order. Raises if there are too many."""
    terms = tuple(_term(product, used) for product in products)
    if terms:
        largest_first(tuple(Factor(None, term.size) for term in terms))
    return terms


def _term(product: list[tuple[Expression, Labels]], used: np.ndarray) -> Term:
    codes, levels = np.zeros(used.sum(), np.int64), np.array([""], object)
    for place, (_, labels) in enumerate(product):
        distinct, own = places_among_sorted(labels.values[used])
        pairs, codes = places_among_sorted(codes * len(distinct) + own)
        shown = np.array([str(label).removesuffix(".0") for label in distinct.tolist()], object)
        levels = levels[pairs // len(distinct)] + (":" if place else "") + shown[pairs % len(distinct)]
    values = np.full(len(used), np.nan)
    values[used] = codes
    variables = tuple(dict.fromkeys(name for expression, _ in product for name in expression.columns.values()))
    name = ":".join(expression.label for expression, _ in product)
    return Term(name, tuple(e.text for e, _ in product), variables or (name,), values, tuple(levels))
