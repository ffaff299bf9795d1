"""Which rows of a long table each model has, and what it is called."""

import dataclasses
import datetime
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from residax.engines.runs import Runs, padded_lengths
from residax.formulas.series import lags_of
from residax.frames import keys
from residax.frames.columns import Frame
from residax.frames.naming import shorten
from residax.frames.problem import Problem
from residax.frames.wording import listing
from residax.inference.casewise import usual_lags
from residax.runtime.arrays import cast
from residax.runtime.running.chunks import Schedule


@dataclasses.dataclass(frozen=True, eq=False)
class LongTable:
    problem: Problem  # of all the rows. Its timeline's units are the groups
    keys: Frame  # for each row: its group, and then what labels a window that ends there
    order: np.ndarray  # the rows of each group in turn
    sizes: np.ndarray  # of the groups
    window: int | None = None
    step: int = 1

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """Of each group's models."""
        return (
            np.ones_like(self.sizes) if self.window is None else ((self.sizes - self.window) // self.step + 1).clip(0)
        )

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """Each model's."""
        return np.repeat(np.arange(len(self.sizes)), self.counts)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Each model's first place in `order`."""
        within = np.arange(len(self.groups)) - (np.cumsum(self.counts) - self.counts)[self.groups]
        return np.asarray((np.cumsum(self.sizes) - self.sizes)[self.groups] + self.step * within)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """How many each model has."""
        return self.sizes if self.window is None else np.full(len(self.groups), self.window)

    @functools.cached_property
    def last(self) -> np.ndarray:
        """Each model's last row, which has its keys."""
        return np.asarray(self.order[self.starts + self.rows - 1])

    def rows_at(self, places: np.ndarray) -> np.ndarray:
        """The rows of the data, given a place in each model. -1 stays as it is."""
        return np.where(places < 0, -1, self.order[self.starts + places])

    def runs(self, dtype: np.dtype, schedule: Schedule) -> Runs:
        problem, timeline, linear = self.problem, self.problem.timeline, "linear" in self.problem.estimator.offers
        columns = {"X": problem.X, "y": problem.y}
        if problem.offset is not None:
            columns |= {"y": problem.y - problem.offset} if linear else {"offset": problem.offset}
        if np.any(problem.weights != 1):
            columns["weights"] = problem.weights
        lengths = padded_lengths(self.sizes) if self.window is None else self.rows
        order = np.pad(self.order, (0, max((self.starts + lengths).max() - len(self.order), 0)))
        table = {name: cast(values.take(order, axis=0), dtype) for name, values in columns.items()}
        if problem.is_serial and timeline and timeline.time:
            table["times"] = timeline.positions(int(usual_lags(self.rows.max())))[order].astype(np.int32)
        return Runs(table, self.starts, self.rows, lengths, problem.estimator, schedule)

    def name(self, model: int) -> str:
        return shorten(keys.shown(self.keys, tuple(self.keys.names), self.last[model]), 60)

    def find(self, key: Any) -> int:
        """The number of the model that has this key, or this tuple of keys."""
        import pandas as pd

        from residax.formulas.factors import as_series

        names, frame = self.keys.names, self.keys
        parts = [key] if len(names) == 1 and not isinstance(key, list) else key
        if not isinstance(parts, list | tuple) or len(parts) != len(names):
            raise ValueError(f"`key` must have a value for {listing(names)}, in that order; got {key!r}.")
        found, index = np.ones(len(self.last), bool), pd.RangeIndex(len(self.problem.y))
        for name, part in zip(names, parts, strict=True):
            values = as_series(frame, name, index).iloc[self.last]
            if values.dtype.kind == "M" and isinstance(part, datetime.date):
                part = pd.Timestamp(part)
            elif values.dtype == object and isinstance(values.iloc[0], str):
                part = keys.as_text(part)
            elif isinstance(part, float) and str(frame.raw(name).dtype).lower() == "float32":
                part = float(np.float32(part))
            same = values.isin([part]) if isinstance(part, tuple) else values == part
            found &= same.to_numpy(bool, na_value=False)
        if found.sum() != 1:
            fault = "Several models have" if found.any() else "No model has"
            raise ValueError(f"{fault} the key {key!r}. The first is that of {self.name(0)}, and `summary` lists all.")
        return int(found.argmax())

    @functools.cached_property
    def _lags(self) -> dict[str, np.ndarray]:
        return lags_of(self.problem)

    def problem_of(self, model: int) -> Problem:
        """With the whole table's columns. Its lags keep their values through a refit, since they read other rows."""
        whole, rows = self.problem, np.sort(self.order[self.starts[model] :][: self.rows[model]])
        problem, cases = whole.take(rows), whole.names.cases
        names = dataclasses.replace(problem.names, cases=rows if isinstance(cases, range) else cases[rows])
        timeline, source = problem.timeline if whole.timeline and whole.timeline.time else None, problem.origin
        problem = dataclasses.replace(
            problem,
            names=names,
            title=f"{whole.title}, for {self.name(model)}",
            notes=tuple(_absent_baselines(problem)),
            index=None if whole.index is None else whole.index[rows],
            source=source._replace(scope=source.scope | {term: v[rows] for term, v in self._lags.items()}),
            timeline=timeline and timeline.alone(source.frame, names.cases),
            lags=None,
        )
        return problem.with_errors(None, whole.covariance)


def _absent_baselines(problem: Problem) -> Iterator[str]:
    for term in problem.names.described if 0 in problem.names.terms and problem.complete.any() else ():
        if term.levels and 0 not in term.codes:
            yield (
                f"These rows lack {term.levels[0]!r}, the first level of {term.name}. So the intercept and the "
                f"coefficients of {term.name} do not mean what they do in the other models."
            )
