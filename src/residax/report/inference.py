"""Tests and predictions under a report's own standard errors."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from residax.advice.shared.estimates import errors_of, stated_df
from residax.advice.shared.models import Model, factor_order
from residax.advice.shared.weighting import weights_at
from residax.core.estimability import are_estimable, dependencies
from residax.core.padding import pad
from residax.formulas.hypotheses import read_hypothesis
from residax.frames.columns import Frame
from residax.frames.wording import agree, listing
from residax.inference import hypothesis, prediction
from residax.inference.restrictions import test_under
from residax.report.tables import Table
from residax.runtime.running.programs import for_numpy

_ROUNDING = 1e-7


def test(model: Model, text: str) -> hypothesis.FTest:
    problem, fit, names = model.problem, model.fit, model.problem.names
    R, value = read_hypothesis(text, names, problem.origin.frame.names, functools.partial(_estimable_part, model))
    if blank := names.columns_where(R.any(axis=0) & np.isnan(fit.coef) & ~fit.aliased):
        raise ValueError(
            f"{listing(blank)} {agree(blank, 'has', 'have')} no estimate, and so cannot be tested. The report says why."
        )
    if R[:, ~fit.estimable].any() and not (known := for_numpy(are_estimable, model.padded, R)).all():
        involved = names.columns_where(R[~known].any(axis=0) & ~fit.estimable)
        dropped = names.columns_where(fit.aliased)
        raise ValueError(
            f"{listing(involved)} {agree(involved, 'has', 'have')} no estimate of {agree(involved, 'its', 'their')} "
            f"own, so {text!r} cannot be tested: it is not estimable. Its value would change if another column than "
            f"{listing(dropped)} had been dropped as aliased. A difference of two levels or cells may be estimable."
        )
    if np.linalg.matrix_rank(np.column_stack([R, value / (np.abs(value).max() or 1)])) > np.linalg.matrix_rank(R):
        raise ValueError(f"The equations of {text!r} contradict each other.")
    found = test_under(model.padded, R, value, errors_of(problem))
    if (df := stated_df(model)) is not None:
        found = for_numpy(hypothesis.f_test, found.statistic, found.df, df)
    return found


def _estimable_part(model: Model, rows: np.ndarray) -> np.ndarray:
    """The combinations of these rows that the data can estimate, as when a cell is empty. The rows, if all or none."""
    if not rows[:, ~model.fit.estimable].any():
        return rows
    null, lengths = for_numpy(dependencies, model.padded)
    lengths = np.where(lengths > 0, lengths, 1)
    unit = rows / np.linalg.norm(rows / lengths, axis=1)[:, None].clip(np.finfo(float).tiny)
    vectors, sizes, _ = np.linalg.svd((unit @ null / lengths)[:, model.fit.aliased])
    free = vectors[:, np.count_nonzero(sizes > _ROUNDING * sizes.max(initial=1)) :].T
    return np.where(np.abs(free) > _ROUNDING**2, free, 0) @ unit if 0 < len(free) < len(rows) else rows


def _in_every_row(columns: Mapping[str, Any]) -> dict[str, Any]:
    """A single value stands for every row. The other columns stay as they are, with their labels."""
    m = max((len(column) for column in columns.values() if np.ndim(column)), default=1)
    single = (name for name, column in columns.items() if np.size(column) == 1 and (m > 1 or not np.ndim(column)))
    return {**columns, **{name: np.broadcast_to(columns[name], m) for name in single}}


def predictions(model: Model, data: Any, level: float) -> tuple[str, Table]:
    """The library of the new rows, and their table."""
    from residax.formulas.newrows import new_rows

    if isinstance(data, Mapping) and not all(map(np.ndim, data.values())):
        data = _in_every_row(data)
    frame, problem = Frame(data), model.problem
    (X, offset, levels), m = new_rows(problem, frame), frame.length([])
    at = np.column_stack([pad(levels[k], -1) for k in factor_order(problem)]) if levels else None
    rows = pad(X, np.nan), pad(offset), pad(weights_at(model, X))
    found = prediction.under_errors(model.padded, *rows, level, errors_of(problem), at, stated_df(model))
    columns = {name: values[:m] for name, values in vars(found).items()}
    return frame.library, Table("row", range(m) if frame.index is None else frame.index, columns)
