"""The columns of the design, which formulaic makes from the factors' values."""

import math
from collections.abc import Iterator
from typing import Any

import formulaic
import pandas as pd
from formulaic.parser.types import Factor, Term

from residax.formulas import rows
from residax.formulas.algebra import Product
from residax.formulas.expressions import SHOWN
from residax.formulas.factors import is_categorical
from residax.formulas.limits import MOST_COLUMNS, MOST_CROSSED_FACTORS
from residax.formulas.parsing import Parsed
from residax.frames.naming import shorten


def encode(parsed: Parsed, terms: list[Product], values: dict[str, Any], n: int) -> formulaic.ModelMatrix:
    """`values` has the `n` rows that are used, under the keys of the factors."""
    _check_size(parsed, terms, values)
    try:
        return _matrix(parsed.intercept, terms, values, n)
    except Exception as error:
        reason = parsed.spelled(str(error)).partition("\n")[0]
        at_fault = (f.typed for key, f in parsed.factors.items() if not _is_encodable(key, values, n))
        raise ValueError(f"{next(at_fault, 'The formula')} cannot be made into columns: {reason}") from error


def departures(parsed: Parsed, terms: list[Product], values: dict[str, Any]) -> Iterator[str]:
    """Notes on terms of which R keeps less: it takes the x of x:g to be in the model already, if x:z is."""
    factors = {key for key in parsed.factors if is_categorical(values[key])}
    sets = list(map(frozenset, terms))
    present = set(sets)
    for place, term in enumerate(terms):
        for key in (key for key in term if key in factors and len(term) > 1):
            rest = sets[place] - {key}
            holders = [] if rest in present else [other for other in sets[:place] if rest < other]
            if holders and not any(other - rest <= factors for other in holders):
                name, factor = parsed.spelled(":".join(term)), parsed.factors[key].label
                yield f"The term {name} covers every level of {factor}. In this formula, R would leave out the first."


def _matrix(intercept: bool, terms: list[Product], values: dict[str, Any], n: int) -> formulaic.ModelMatrix:
    constant = [Term([Factor("1", eval_method="literal")])] if intercept else []
    others = [Term([Factor(key, eval_method="lookup") for key in term]) for term in terms]
    formula = formulaic.Formula([*constant, *others])
    return formula.get_model_matrix(pd.DataFrame(index=range(n)), context=values, na_action="ignore")


def _is_encodable(key: str, values: dict[str, Any], n: int) -> bool:
    try:
        _matrix(True, [(key,)], values, n)
    except Exception:
        return False
    return True


def _check_size(parsed: Parsed, terms: list[Product], values: dict[str, Any]) -> None:
    """Counts the columns before any is made. A factor has a column less only if the term without it is there."""
    keys = {key for term in terms for key in term}
    levels = {key: len(set(rows.table(values[key]).ravel().tolist())) for key in keys if is_categorical(values[key])}
    widths = {key: levels.get(key) or rows.table(values[key]).shape[1] for key in keys}
    present, total = {frozenset(term) for term in (*terms, ())}, 0

    def shown(term: Product) -> str:
        return shorten(parsed.spelled(":".join(term)), SHOWN)

    for term in terms:
        reduced = {key for key in term if key in levels and frozenset(term) - {key} in present}
        if len(levels.keys() & set(term) - reduced) > MOST_CROSSED_FACTORS:
            raise ValueError(
                f"The term {shown(term)} crosses more than {MOST_CROSSED_FACTORS} factors without their lower terms, "
                "which is the limit. Join them into one factor."
            )
        total += math.prod(widths[key] - (key in reduced) for key in term)
        if total > MOST_COLUMNS:
            raise ValueError(
                f"With {shown(term)}, the formula has more than {MOST_COLUMNS:,} columns, which is the limit. "
                "A factor of many levels can be absorbed: y ~ x | firm."
            )
