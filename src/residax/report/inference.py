"""Tests and predictions under a report's own standard errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from residax.advice.estimates import error_options, stated_df
from residax.advice.models import Model, factor_order
from residax.core.padding import pad
from residax.diagnostics import hypothesis, prediction
from residax.diagnostics.restrictions import wald_test
from residax.frames.columns import Frame
from residax.frames.hypotheses import read_hypothesis
from residax.frames.wording import agree, listing
from residax.report.tables import Table
from residax.runtime.running.programs import for_numpy


def test(model: Model, text: str, lost: np.ndarray) -> hypothesis.FTest:
    """`lost` are the columns whose meaning changed when cases were left out."""
    problem, (R, value) = model.problem, read_hypothesis(text, model.problem.names, ~model.fit.aliased)
    if blank := problem.names.columns_where(R.any(axis=0) & (np.isnan(model.fit.coef) | lost)):
        raise ValueError(
            f"{listing(blank)} {agree(blank, 'has', 'have')} no estimate, and so cannot be tested. The report says why."
        )
    if np.linalg.matrix_rank(np.column_stack([R, value / (np.abs(value).max() or 1)])) > np.linalg.matrix_rank(R):
        raise ValueError(f"The equations of {text!r} contradict each other.")
    found = wald_test(model.padded, R, value=value, **error_options(problem))
    if (df := stated_df(model)) is not None:
        found = for_numpy(hypothesis.f_test, found.statistic, found.df, df)
    return found


def predictions(model: Model, data: Any, level: float) -> tuple[str, Table]:
    """The library of the new rows, and their table."""
    from residax.frames.newrows import new_rows

    if isinstance(data, Mapping) and not all(map(np.ndim, data.values())):  # a number stands for every row
        data = dict(zip(data, np.broadcast_arrays(*map(np.atleast_1d, data.values())), strict=True))
    frame, problem = Frame(data), model.problem
    (X, offset, levels), m = new_rows(problem, frame), frame.length([])
    at = np.column_stack([pad(levels[k], -1) for k in factor_order(problem)]) if levels else None
    found = prediction.under_errors(
        model.padded, pad(X, np.nan), level, pad(offset), at, stated_df(model), **error_options(problem)
    )
    columns = {name: values[:m] for name, values in vars(found).items()}
    return frame.library, Table("row", range(m) if frame.index is None else frame.index, columns)
