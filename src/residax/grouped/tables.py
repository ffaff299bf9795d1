"""The results of a long table's models, as columns and as tables in the user's library."""

import dataclasses
from typing import Any

import numpy as np

from residax.core.padding import pad
from residax.engines.runs import Runs
from residax.frames.columns import Frame, is_pandas, library_table, plain_table
from residax.frames.problem import Problem
from residax.grouped import statistics
from residax.grouped.rows import LongTable
from residax.grouped.statistics import CASES, COEFFICIENTS, PER_COLUMN
from residax.models.least_squares import fit
from residax.numerics.distributions import t_critical
from residax.runtime import hardware
from residax.runtime.running.programs import for_numpy

Columns = dict[str, np.ndarray]

_ENTRIES_AT_ONCE = 2**24  # of the padded results for each case
_COVERAGE = 0.95
_COPIES = 3  # of a table's numbers, while it is made


def require_room(table: LongTable) -> None:
    """Before the models are numbered, which itself takes memory."""
    count, width = int(table.counts.sum()), len(COEFFICIENTS) + 1 + len(table.keys.names)
    advice = "Use fewer columns, or " + ("fewer groups at a time." if table.window is None else "a larger `step`.")
    size = 8 * _COPIES * count * width * table.problem.X.shape[1]
    hardware.require_memory(size, f"The coefficients of {count:,} models", advice)


def require_free_names(names: list[str], linear: bool, *, has_cases: bool) -> None:
    taken = {*statistics.summary_keys(linear), "column", *COEFFICIENTS, *(("case", *CASES) if has_cases else ())}
    for name in names:
        if name in taken or (has_cases and name.startswith(tuple(f"{kind}[" for kind in PER_COLUMN))):
            raise ValueError(f"The key {name!r} is also the name of a column of the results. Rename it in the data.")


def coefficients(problem: Problem, runs: Runs) -> Columns:
    """(models, p) each. A column that is aliased in the whole table is dropped alike in all, and so blanks no other."""
    statistic = statistics.kept(statistics.coefficients, problem.covariance)
    found: Columns = runs.each(statistic)
    if found["dropped"].all(axis=0).any():
        rows = problem.complete & np.isfinite(problem.X).all(axis=1)
        aliased, X = (
            fit(problem.X, np.zeros(len(rows)), mask=rows, dtype=runs.table["X"].dtype).aliased,
            runs.table["X"],
        )
        if aliased.any():
            table = runs.table | {"X": np.where(aliased & np.isfinite(X), 0, X)}
            found = dataclasses.replace(runs, table=table).each(statistic)
    # The models have few different df, and a quantile takes as long as a small fit.
    df, places = np.unique(found["df"], return_inverse=True)
    critical = for_numpy(t_critical, np.float64(1 - _COVERAGE), pad(df.astype(float), 1)).astype(found["coef"].dtype)
    margin = np.where(np.isnan(found["statistic"]), np.nan, critical[places, None] * found["stderr"])
    found |= {"lower": found["coef"] - margin, "upper": found["coef"] + margin}
    return {name: found[name] for name in COEFFICIENTS}


def coefficient_table(table: LongTable, found: Columns) -> Any:
    library, (count, p) = table.problem.library, found["coef"].shape
    numbers = plain_table(library, {name: values.flatten() for name, values in found.items()})
    names = Frame(plain_table(library, {"column": np.array(table.problem.names.columns, object)}))
    return table.keys.beside(np.repeat(table.last, p), names.beside(np.tile(np.arange(p), count), numbers))


def summary_table(table: LongTable, runs: Runs) -> Any:
    found, linear = runs.each(statistics.kept(statistics.summary)), "linear" in table.problem.estimator.offers
    columns = {name: found[name] for name in statistics.summary_keys(linear)}
    columns["max_cooks_case"] = _labels_of(table.problem.names.cases, table.rows_at(found["max_cooks_case"]))
    return table.keys.beside(table.last, plain_table(table.problem.library, columns))


def _labels_of(cases: Any, rows: np.ndarray) -> np.ndarray:
    """With None for -1."""
    picked = rows if isinstance(cases, range) else cases[rows]
    if rows.min() >= 0 and isinstance(picked.dtype, np.dtype) and picked.dtype != object:
        return np.asarray(picked)
    return np.where(rows < 0, np.array(None), np.fromiter(picked.tolist(), object, len(rows)))


def case_table(table: LongTable, runs: Runs) -> Any:
    problem, (n, p), dtype = table.problem, table.problem.X.shape, runs.table["X"].dtype
    width = len(CASES) + len(PER_COLUMN) * p
    hardware.require_memory(8 * _COPIES * n * width, "`cases`", "Use `map` for a few numbers of each model.")
    found = {name: np.full((n, p) if name in PER_COLUMN else n, np.nan, dtype) for name in (*CASES, *PER_COLUMN)}
    found["flagged"] = np.zeros(n, bool)
    for models, part in runs.in_parts(statistics.kept(statistics.cases), _ENTRIES_AT_ONCE // width):
        model, place = np.nonzero(np.arange(part["fitted"].shape[1]) < table.sizes[models, None])
        rows = table.order[table.starts[models][model] + place]
        for name, values in found.items():
            values[rows] = part[name][model, place]
    if problem.offset is not None and "linear" in problem.estimator.offers:
        found["fitted"] += problem.offset
    columns = {name: found[name] for name in CASES}
    for kind in PER_COLUMN:
        columns |= {f"{kind}[{name}]": found[kind][:, j] for j, name in enumerate(problem.names.columns)}
    numbers = library_table(problem.library, "case", problem.names.cases, columns)
    if is_pandas(numbers):
        return table.keys.beside(np.arange(n), numbers.reset_index(drop=True)).set_axis(numbers.index)
    return table.keys.beside(np.arange(n), numbers)
