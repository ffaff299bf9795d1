"""The object that `fit_by` and `fit_rolling` return."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from residax.core.records import FORMAT, check_format
from residax.engines.routes import read_function
from residax.engines.runs import Fitted, Runs, own_rows
from residax.formulas.building import callers_names
from residax.frames.columns import Frame
from residax.grouped import overview, statistics, tables
from residax.grouped.rows import LongTable
from residax.runtime.running.chunks import Schedule
from residax.runtime.running.programs import briefly

if TYPE_CHECKING:
    from residax.report.report import Report


class Fits:
    """The models of `fit_by` or `fit_rolling`. Print it for an overview, and for the models that most need a look.

    The tables are in the data's own library, and begin with the keys as plain columns. Each is computed when it is
    first read. The models are in sorted order of their keys. A pickle holds the data, and no results.
    """

    def __init__(self, table: LongTable, dtype: np.dtype, schedule: Schedule) -> None:
        self._table, self._dtype, self._schedule = table, dtype, schedule

    @functools.cached_property
    def summary(self) -> Any:
        """A row for each model, with the keys of `summarize`. `max_cooks_case` is that row's label."""
        return tables.summary_table(self._table, self._runs)

    @functools.cached_property
    def coefficients(self) -> Any:
        """A row for each model and `column`: `coef`, `stderr`, `statistic`, `pvalue`, and the 95% `lower` and `upper`.

        They are NaN where the model's rows cannot estimate the coefficient. So a group that lacks a factor's first
        level has no intercept and no contrasts with that level, since any number there would mean something else.
        """
        return tables.coefficient_table(self._table, self._coefficients)

    @functools.cached_property
    def cases(self) -> Any:
        """For `fit_by`, a row for each row of the data, as in `Report.cases`. A row with no key has NaN."""
        if self._table.window is not None:
            raise AttributeError(
                "A row is in many windows, so they have no `cases`. Use `map`, or `report(key).cases`."
            )
        return tables.case_table(self._table, self._runs)

    def map(self, statistic: Callable[[Any], Any]) -> Any:
        """Any JAX function of a fit that gives a few numbers, as NumPy arrays with a first axis of models.

        Each fit has its rows in order of time. A group's rows are followed by some that are not in use, and hold NaN,
        so count with `fit.nobs` and pick with `fit.mask`.

        >>> fits = rx.fit_by("weight ~ day", rx.datasets.load("chicks"), "diet")
        >>> fits.map(lambda fit: fit.coef[1]).round(1)
        array([ 6.8,  8.6, 11.4,  9.7])
        """
        of_fitted = functools.partial(_of_own_rows, read_function(statistic, "statistic"))
        self._runs.require_few_numbers(of_fitted)
        return self._runs.each(of_fitted)

    def report(self, key: Any) -> "Report":
        """`diagnose` of the model that has this key, or this tuple of keys.

        It has the columns of all the models. Its remedies, like its `refit`, evaluate the formula on its own rows, but
        for the lags that it has already.
        """
        from residax.advice.shared.fitting import fit_model
        from residax.report.report import Report

        problem = self._table.problem_of(self._table.find(key))
        problem.check()
        with briefly():
            model = fit_model(problem)
        return Report(model, "kutner", scope=callers_names())

    @functools.cached_property
    def _runs(self) -> Runs:
        return self._table.runs(self._dtype, self._schedule)

    @functools.cached_property
    def _overview(self) -> str:
        return overview.render(self._table, self._runs.each(statistics.kept(statistics.checks)))

    @functools.cached_property
    def _coefficients(self) -> tables.Columns:
        return tables.coefficients(self._table.problem, self._runs)

    @functools.cached_property
    def _fragile(self) -> np.ndarray:
        return np.asarray(self._runs.each(statistics.kept(statistics.rests_on_a_case)))

    def __len__(self) -> int:
        return len(self._table.starts)

    def __repr__(self) -> str:
        return self._overview

    def __reduce__(self) -> tuple[Any, ...]:
        from residax.report import storage

        table = self._table
        fields = {"order": table.order, "sizes": table.sizes, "window": table.window, "step": table.step}
        options = self._dtype.name, self._schedule.chunk_size, self._schedule.progress
        return restore, (FORMAT, storage.stored(table.problem), table.keys.packed(), fields, options)


def _of_own_rows(statistic: Callable[[Any], Any], fitted: Fitted) -> Any:
    return statistic(own_rows(fitted))


def restore(version: int, problem: dict[str, Any], keys: Any, fields: dict[str, Any], options: tuple[Any, ...]) -> Fits:
    """Rebuild pickled fits, for the default devices. Pickles name this function, so it must never move."""
    from residax.report import storage

    check_format(version)
    dtype, chunk_size, progress = options
    table = LongTable(storage.restored(problem), Frame.unpacked(keys), **fields)
    return Fits(table, np.dtype(dtype), Schedule(chunk_size, None, progress))
