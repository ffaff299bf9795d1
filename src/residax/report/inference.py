"""Tests, estimates and predictions under a report's own standard errors."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from residax.advice.shared.estimates import errors_of, stated_df
from residax.advice.shared.models import Model, factor_order
from residax.advice.shared.weighting import weights_at
from residax.core.estimability import are_estimable, dependencies
from residax.core.padding import pad
from residax.formulas.hypotheses import Hypothesis, read_hypothesis
from residax.frames.columns import Frame
from residax.frames.wording import agree, listing
from residax.inference import hypothesis, prediction
from residax.inference.coefficients import t_table
from residax.inference.covariances import matrix_under, read_covariance
from residax.inference.restrictions import estimates_under, test_under
from residax.report.tables import Table, inference_columns, tests_table
from residax.runtime.running.programs import for_numpy

_ROUNDING = 1e-7
_HC3 = read_covariance("HC3")


def test(model: Model, text: str) -> hypothesis.FTest:
    return _test(model, *restrictions(model, text))


def restrictions(model: Model, text: str) -> tuple[np.ndarray, np.ndarray]:
    R, value, _ = _read(model, text, functools.partial(_testable_part, model))
    if np.linalg.matrix_rank(np.column_stack([R, value / (np.abs(value).max() or 1)])) > np.linalg.matrix_rank(R):
        raise ValueError(f"The equations of {text!r} contradict each other.")
    return R, value


def _test(model: Model, R: np.ndarray, value: Any) -> hypothesis.FTest:
    found = test_under(model.padded, R, value, errors_of(model.problem))
    df = stated_df(model)
    return found if df is None else for_numpy(hypothesis.f_test, found.statistic, found.df, df)


def estimates(model: Model, text: str, level: float) -> Table:
    R, value, labels = _read(model, text, np.asarray)
    table = estimates_under(model.padded, R, value, level, errors_of(model.problem))
    if (df := stated_df(model)) is not None:
        table = for_numpy(t_table, table.coef, table.stderr, df, np.float64(level))
    columns = inference_columns(model, table, lambda: estimates_under(model.padded, R, value, level, _HC3).stderr)
    return Table("combination", labels, columns)


def terms(model: Model) -> Table:
    """Type II. As in car, a term is the part of its columns that is uncorrelated with the terms that contain it."""
    names, identity = model.problem.names, np.eye(len(model.fit.coef))
    parts, found = {k: set(term.parts) for k, term in names.by_number.items()}, {}
    covariance = functools.cache(lambda: np.asarray(matrix_under(model.padded, errors_of(model.problem))))
    for k, name in enumerate(names.term_names, 1):
        larger = np.isin(names.terms, [other for other in parts if parts[k] < parts[other]])
        both = larger | np.equal(names.terms, k)
        own, others = (_estimable_part(model, identity[columns]) for columns in (both, larger))
        found[name] = np.nan, len(own) - len(others), np.nan
        if len(own) > len(others) and not np.any(both & np.isnan(model.fit.coef) & ~model.fit.aliased):
            R = _uncorrelated(model, covariance(), own, others) if len(others) else own
            if np.isfinite(R).all():  # rows of zeros let terms of like widths share a program
                test = _test(model, np.pad(R, ((0, -len(R) % 4), (0, 0))), 0)
                found[name] = test.statistic, len(R), test.pvalue
    return tests_table(found, "term")


def _uncorrelated(model: Model, covariance: np.ndarray, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The combinations of `rows` whose estimates are uncorrelated with those of `others`, which are among them."""
    used = rows.any(axis=0) & ~model.fit.aliased
    V = covariance[np.ix_(used, used)]
    if not np.isfinite(V).all():
        return rows * np.nan
    rows, others = (R / np.sqrt(np.sum(R[:, used] @ V * R[:, used], axis=1))[:, None] for R in (rows, others))
    return np.asarray(np.linalg.svd(others[:, used] @ V @ rows[:, used].T)[2][len(others) :] @ rows)


def _read(model: Model, text: str, testable: Callable[[np.ndarray], np.ndarray]) -> Hypothesis:
    """Raises unless the data can estimate each row."""
    fit, names = model.fit, model.problem.names
    R, _, _ = found = read_hypothesis(text, names, model.problem.origin.frame.names, testable)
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
    return found


def _testable_part(model: Model, rows: np.ndarray) -> np.ndarray:
    """If there is none, the rows themselves, for an error to name."""
    return part if len(part := _estimable_part(model, rows)) else rows


def _estimable_part(model: Model, rows: np.ndarray) -> np.ndarray:
    """The combinations of these rows that the data can estimate, as when a cell is empty."""
    if not rows[:, ~model.fit.estimable].any():
        return rows
    null, lengths = for_numpy(dependencies, model.padded)
    lengths = np.where(lengths > 0, lengths, 1)
    unit = rows / np.linalg.norm(rows / lengths, axis=1)[:, None].clip(np.finfo(float).tiny)
    vectors, sizes, _ = np.linalg.svd((unit @ null / lengths)[:, model.fit.aliased])
    free = vectors[:, np.count_nonzero(sizes > _ROUNDING * sizes.max(initial=1)) :].T
    return np.where(np.abs(free) > _ROUNDING**2, free, 0) @ unit if len(free) < len(rows) else rows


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
