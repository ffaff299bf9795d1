"""A problem, fitted, in programs whose shapes depend on the size of the data only in coarse steps."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from residax.advice.memory import remembered
from residax.core.absorbed import Factor, Factors
from residax.core.fitting import as_data, solve
from residax.core.generalized import AnyFit
from residax.core.padding import pad, pad_columns, padded_length, padded_width, take_columns, take_rows
from residax.diagnostics.evidence import (
    Cases,
    Columns,
    Generalized,
    absorbed_effects,
    fit_evidence,
    leverage_of_effects,
)
from residax.frames.problem import Problem
from residax.models.families import Family
from residax.models.generalized import solve_glm
from residax.runtime.running.programs import Bound, for_numpy

_SAMPLE = 16_384  # rows, which detect a term that explains 0.1% of the residual variance
_RUN = 128


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A fit and its statistics, in NumPy arrays. It is a plain value: each question works out what else it needs."""

    problem: Problem
    mask: np.ndarray  # false for the cases that were left out on purpose
    fit: Any  # a `Fit` or `GLMFit`
    padded: AnyFit  # the same with unused rows, for the kernels
    wide: AnyFit  # and with unused columns too
    cases: Cases
    columns: Columns
    glm: Generalized | None

    @property
    def settled(self) -> np.ndarray | None:
        """The rows that absorbed effects alone fit, if the model has any such effects."""
        leverage = leverage_of_effects(self.fit)
        return None if leverage is None else np.asarray(leverage == 1)


def fit_model(problem: Problem, mask: np.ndarray | None = None, like: Model | None = None) -> Model:
    """Without the rows where `mask` is false. It shares the programs of a model that it is `like`."""
    n, p = problem.X.shape
    mask = np.ones(n, bool) if mask is None else mask
    width = len(like.wide.coef) if like and p <= len(like.wide.coef) <= p + 10 else padded_width(n, p)
    family = problem.family and Family.read(problem.family, problem.link)
    y = problem.y if family or problem.offset is None else problem.y - problem.offset
    X = pad(pad_columns(problem.X, width))
    data = X, pad(y), pad(problem.weights), pad(mask), np.arange(width) < p, _factors(problem)
    offset = None if problem.offset is None else pad(problem.offset)
    wide, (cases, columns, glm) = for_numpy(Bound(_fit, (family,)), data, offset)
    wide = jax.tree.map(np.array, wide).replace(X=X)  # the caller's own, to change if they like
    padded = take_columns(wide, p)
    return Model(
        problem,
        mask,
        take_rows(padded, slice(n)),
        padded,
        wide,
        Cases(*(values[:n] for values in cases))._replace(dfbetas=cases.dfbetas[:n, :p]),
        Columns(*(values[:p] for values in columns)),
        glm and glm._replace(linked=glm.linked[:n], surprise=glm.surprise[:n]),
    )


def factor_order(problem: Problem) -> list[int]:
    """The places of the absorbed factors in the formula, with the largest first, as a fit has them."""
    return sorted(range(len(terms := problem.names.absorbed)), key=lambda k: -terms[k].size)


def _factors(problem: Problem) -> Factors:
    terms = [problem.names.absorbed[k] for k in factor_order(problem)]
    sizes = [term.size for term in terms]
    sizes = [*map(padded_length, sizes[:1]), *(-(-size // 4) * 4 for size in sizes[1:])]
    codes = (pad(term.codes.astype(np.int32), -1) for term in terms)
    return tuple(map(Factor, codes, sizes))


def units_of(problem: Problem) -> np.ndarray | None:
    """Each row's level of the largest absorbed factor, or -1."""
    terms, order = problem.names.absorbed, factor_order(problem)
    return terms[order[0]].codes if order else None


def without(model: Model, rows: Sequence[int | np.integer] | np.ndarray) -> Model:
    return _without(model, frozenset(np.asarray(rows).tolist())) if len(rows) else model


@remembered
def _without(model: Model, rows: frozenset[int]) -> Model:
    mask = model.mask.copy()
    mask[list(rows)] = False
    return fit_model(model.problem, mask, model)


def errors_from(model: Model, rows: np.ndarray) -> np.ndarray:
    """Of a least-squares fit's predictions for any rows, in use or not."""
    fit = model.fit
    errors = fit.y[rows] - np.where(np.isnan(fit.coef), 0, fit.X[rows]) @ np.nan_to_num(fit.coef)
    if (units := units_of(model.problem)) is None:
        return np.asarray(errors)
    errors, own = errors - _absorbed_effects(model)[rows], np.unique(units[rows], return_inverse=True)[1]
    means = np.bincount(own, errors) / np.bincount(own)  # for a firm that was left out whole, and so has no effect
    return np.where(np.isin(units[rows], units[fit.mask]), errors, errors - means[own])


@remembered
def _absorbed_effects(model: Model) -> np.ndarray:
    return np.asarray(for_numpy(absorbed_effects, model.wide))


def is_large(model: Model) -> bool:
    rows = np.count_nonzero(model.problem.complete)
    return bool(2 * _SAMPLE < rows <= 2 * model.fit.nobs)


def sample(model: Model) -> Model:
    """What tests and searches run on: the model itself, unless it is large."""
    return _sample(model) if is_large(model) else model


@remembered
def _sample(model: Model) -> Model:
    """Runs of rows, which keep their neighbours; and each column's ends, so that a logarithm suits all rows or none.

    In a panel they are runs of its firms' rows, since scattered rows would each have an effect to themselves.
    """
    problem, rows = model.problem, np.flatnonzero(model.problem.complete)
    if (units := units_of(problem)) is not None:
        rows = rows[np.argsort(units[rows], kind="stable")]
    used = np.flatnonzero(model.fit.mask)
    columns = (column[used] for column in (problem.y, *problem.X.T))
    ends = used[np.unique([(column.argmin(), column.argmax()) for column in columns])]
    starts = np.random.default_rng(0).choice(len(rows) // _RUN, (_SAMPLE - len(ends)) // _RUN, replace=False) * _RUN
    chosen = np.union1d(rows[(starts[:, None] + np.arange(_RUN)).ravel()], ends)
    return fit_model(problem.take(chosen), model.mask[chosen])


def _fit(arrays: tuple[Any, ...], offset: jax.Array | None, family: Family | None) -> tuple[AnyFit, Any]:
    fit = solve_glm(family, as_data(*arrays), offset) if family else solve(as_data(*arrays))
    return fit.replace(X=None), fit_evidence(fit)
