"""A problem, fitted, in programs whose shapes depend on the size of the data only in coarse steps."""

from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np

from residax.advice.shared import splits
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import GeneralizedModel, LinearModel, M, Model, PanelModel, factor_order
from residax.advice.shared.structure import sequence
from residax.core.absorbed import Factor, Factors
from residax.core.fitting import as_data
from residax.core.generalized import AnyFit, working
from residax.core.padding import pad, pad_columns, padded_length, padded_width, take_columns, take_rows
from residax.core.status import Status
from residax.diagnostics.evidence import Cases, Columns, fit_evidence
from residax.frames.problem import Problem
from residax.models.estimator import Estimator
from residax.runtime.running.programs import Bound, for_numpy

_SAMPLE = 16_384  # rows, which detect a term that explains 0.1% of the residual variance
_RUN = 128


def fit_model(problem: Problem, mask: np.ndarray | None = None, like: Model | None = None) -> Model:
    """Without the rows where `mask` is false. It shares the programs of a model that it is `like`."""
    n, p = problem.X.shape
    mask = np.ones(n, bool) if mask is None else mask
    width = len(like.wide.coef) if like and p <= len(like.wide.coef) <= p + 10 else padded_width(n, p)
    X = pad(pad_columns(problem.X, width))
    data = X, pad(problem.y), pad(problem.weights), pad(mask), np.arange(width) < p, _factors(problem)
    offset = None if problem.offset is None else pad(problem.offset)
    wide, (cases, columns, glm) = for_numpy(Bound(_fit, (problem.estimator,)), data, offset)
    wide = jax.tree.map(np.array, wide).replace(X=X)  # the caller's own, to change if they like
    padded = take_columns(wide, p)
    cases = Cases(*(values[:n] for values in cases))._replace(dfbetas=cases.dfbetas[:n, :p])
    parts = problem, mask, take_rows(padded, slice(n)), padded, wide, cases, Columns(*(a[:p] for a in columns))
    if glm:
        return GeneralizedModel(
            *parts, glm._replace(linked=glm.linked[:n], surprise=glm.surprise[:n], unvarying=glm.unvarying[:n])
        )
    return (PanelModel if problem.names.absorbed else LinearModel)(*parts)


def _factors(problem: Problem) -> Factors:
    terms = [problem.names.absorbed[k] for k in factor_order(problem)]
    sizes = [term.size for term in terms]
    sizes = [*map(padded_length, sizes[:1]), *(-(-size // 4) * 4 for size in sizes[1:])]
    codes = (pad(term.codes.astype(np.int32), -1) for term in terms)
    return tuple(map(Factor, codes, sizes))


def without(model: M, rows: Sequence[int | np.integer] | np.ndarray) -> M:
    return cast(M, _without(model, frozenset(np.asarray(rows).tolist()))) if len(rows) else model


@remembered
def _without(model: Model, rows: frozenset[int]) -> Model:
    mask = model.mask.copy()
    mask[list(rows)] = False
    return fit_model(model.problem, mask, model)


def is_checkable(model: Model) -> bool:
    settled = Status.NOT_CONVERGED | Status.BOUNDARY | Status.PERFECT_FIT
    return working(model.fit).df_resid >= 2 and not model.fit.status & settled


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
    A series keeps the rows around any break, to date it by.
    """
    problem, rows = model.problem, sequence(model.problem, model.problem.complete)[0]
    if (units := model.units) is not None:
        rows = rows[np.argsort(units[rows], kind="stable")]
    used = np.flatnonzero(model.fit.mask)
    columns = (column[used] for column in (problem.y, *problem.X.T))
    ends = used[np.unique([(column.argmin(), column.argmax()) for column in columns])]
    if problem.timeline and problem.timeline.number_of_units == 1:
        places = (np.searchsorted(problem.timeline.ranks[rows], split.rank) for split in splits.best(model))
        ends = np.concatenate([ends, *(rows[max(place - _RUN, 0) : place + _RUN] for place in places)])
    starts = np.random.default_rng(0).choice(len(rows) // _RUN, (_SAMPLE - len(ends)) // _RUN, replace=False) * _RUN
    chosen = np.union1d(rows[(starts[:, None] + np.arange(_RUN)).ravel()], ends)
    return fit_model(problem.take(chosen), model.mask[chosen])


def _fit(arrays: tuple[Any, ...], offset: jax.Array | None, estimator: Estimator[Any]) -> tuple[AnyFit, Any]:
    fit = estimator.fit(as_data(*arrays), offset)
    return fit.replace(X=None), fit_evidence(fit)
