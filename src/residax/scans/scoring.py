"""The score test of a GLM's candidates. Each takes the cheapest route that is right for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.associations import scores
from residax.associations.classical import robust_pvalue
from residax.associations.scores import Null, Products, Row
from residax.core.fitting import as_data
from residax.core.generalized import GLMFit
from residax.core.model import Data
from residax.core.status import Status, as_status
from residax.engines.mapping import launch
from residax.engines.routes import routes
from residax.engines.screening import mostly_complete, screen
from residax.models.estimator import Estimator
from residax.models.estimators import read_estimator
from residax.models.families import Family
from residax.runtime import placing
from residax.runtime.arrays import cast, is_narrow, to_numpy
from residax.runtime.precision import arithmetic
from residax.runtime.running.chunks import Route, Schedule
from residax.runtime.running.programs import once
from residax.scans.designs import Design
from residax.scans.following import DELETIONS, followed_up
from residax.scans.results import Columns, joined
from residax.scans.stacks import on_host

FOLLOW_UP = 0.001
_ESTIMATES = "coef", "stderr", "robust_pvalue"
_ONLY_FOR_HITS = *_ESTIMATES, "deleted_pvalue", "skewness"

# A `candidate`, and the number of its `response` if the nulls have a first axis of those.
Own = dict[str, Any]


class Shared(NamedTuple):
    X: Any
    offset: Any
    groups: Any
    null: Null
    products: Products


class Scoring(NamedTuple):
    shared: Shared
    estimator: Estimator[Any]  # of the null model, which has no penalty
    follower: Estimator[Any]  # of a hit's own fit
    schedule: Schedule

    @staticmethod
    def of(design: Design, y: Any, schedule: Schedule, dtype: np.dtype) -> "Scoring":
        """For one response, or a stack of them."""
        problem, X = design.problem, design.X
        options: dict[str, Any] = design.options | schedule._asdict() | {"penalty": None, "dtype": dtype}
        fitted = screen(X, np.atleast_2d(y), statistic=functools.partial(once, _null_of, None), **options)
        null, products = jax.tree.map(lambda part: to_numpy(part)[0 if y.ndim == 1 else ...], fitted)
        estimator = read_estimator(problem.family, problem.link, None)
        penalty = "firth" if estimator.family == Family("binomial", "logit") else problem.penalty
        offset = None if design.offset is None else cast(design.offset, dtype)
        shared = Shared(cast(X, dtype), offset, design.groups(X.shape[1] + 1), null, products)
        return Scoring(shared, estimator, read_estimator(problem.family, problem.link, penalty), schedule)

    def tests(self, own: Own) -> Columns:
        """With what is left to a follow-up still blank."""
        candidates = own["candidate"]
        steps = candidates.dtype.kind == "f" and self._can_step  # only floats can have missing values
        ways: list[Callable[..., Any]] = []
        if not steps or mostly_complete(candidates):
            ways += [_with_its_tail] if "response" in own else [_by_products, _with_its_tail]
        elif self.estimator.family.name == "binomial":
            ways.append(_on_own_rows)
        found = self._run(self._routes(ways + [_on_own_rows_with_its_tail] * steps, _refitted), own)
        found |= {name: np.full_like(found["statistic"], np.nan) for name in _ONLY_FOR_HITS}
        cases = np.full(len(candidates), DELETIONS["deleted_case"])
        return found | {"pvalue": np.exp(found["log_pvalue"]), "deleted_case": cases}

    def follow_up(self, own: Own, status: np.ndarray) -> Columns:
        """The estimates and the deletion check. The `status` gains what the estimates' own fit has to say."""
        found = self._run(routes(_as_it_is, _estimated, static=(self.follower,)), own)
        found |= self._run(self._routes([_deleted_by_steps] * self._can_step, _deleted_by_refits), own)
        return found | {"status": status | found["status"]}

    def scan(self, slab: Any, level: float) -> Columns:
        found = self.tests({"candidate": slab})

        def of_hits(hits: np.ndarray) -> Columns:
            return self.follow_up({"candidate": on_host(slab, hits)}, found["status"][hits])

        return followed_up(found, level, slab.shape[1], of_hits)

    def run(self, ways: list[Route], shared: Any, own: Own) -> Any:
        """A table of small whole numbers stays so until a chunk of it is in its program."""
        dtype, schedule = self.shared.X.dtype, self.schedule
        dtypes = {name: stack.dtype if name == "response" or is_narrow(stack) else dtype for name, stack in own.items()}
        with arithmetic(dtype):
            return placing.apart(schedule.devices, lambda own: launch(ways, shared, own, schedule, dtypes), own)

    @property
    def _can_step(self) -> bool:
        return self.estimator.family.kind != "negative_binomial"

    def _routes(self, shortcuts: list[Any], general: Callable[..., Any]) -> list[Route]:
        entries = {_by_products: len(self.shared.X)}
        return routes(_as_it_is, general, *((way, entries.get(way)) for way in shortcuts), static=(self.estimator,))

    def _run(self, ways: list[Route], own: Own) -> Columns:
        return joined([self.run(ways, self.shared, own)])


def _as_it_is(row: Row) -> Row:
    return row


def _null_of(_: None, fit: GLMFit) -> tuple[Null, Products]:
    return (null := Null.of(fit)), Products.of(null)


def _read(shared: Shared, own: Own) -> tuple[Null, Array, Array]:
    """The null fit, the candidate, and the rows that only the candidate lacks."""
    null = jax.tree.map(lambda part: part[own["response"]], shared.null) if "response" in own else shared.null
    candidate = own["candidate"].astype(shared.X.dtype)
    return null, candidate, null.mask & jnp.isnan(candidate)


def _data(shared: Shared, null: Null) -> Data:
    missing, invalid = (null.status & int(flag) > 0 for flag in (Status.MISSING_ROWS, Status.INVALID_INPUT))
    return as_data(shared.X, null.y, null.weights, null.mask, None)._replace(missing=missing, invalid=invalid)


def _afresh(shared: Shared, null: Null, estimator: Estimator[Any], rows: Array) -> tuple[Null, Array]:
    return Null.of(estimator.fit(_data(shared, null)._replace(mask=null.mask & ~rows), shared.offset)), jnp.array(True)


def _with_missing(row: Row, missing: Array) -> Row:
    return row | {"status": row["status"] | as_status({Status.MISSING_ROWS: missing.any()})}


def _by_products(shared: Shared, own: Own, estimator: Estimator[Any]) -> tuple[Row, Array]:
    null, candidate, _ = _read(shared, own)
    return scores.quick_test(estimator.family, null, shared.products, candidate)


def _with_its_tail(shared: Shared, own: Own, estimator: Estimator[Any]) -> tuple[Row, Array]:
    null, candidate, missing = _read(shared, own)
    return scores.score_test(estimator.family, null, candidate), ~missing.any()


def _on_own_rows(shared: Shared, own: Own, estimator: Estimator[Any], saddlepoint: bool = False) -> tuple[Row, Array]:
    null, candidate, missing = _read(shared, own)
    null, sound = null.without(estimator.family, missing)
    row = scores.score_test(estimator.family, null, candidate, saddlepoint=saddlepoint)
    return _with_missing(row, missing), sound & (saddlepoint | scores.has_safe_tail(estimator.family, row))


def _on_own_rows_with_its_tail(shared: Shared, own: Own, estimator: Estimator[Any]) -> tuple[Row, Array]:
    return _on_own_rows(shared, own, estimator, saddlepoint=True)


def _refitted(shared: Shared, own: Own, estimator: Estimator[Any]) -> Row:
    null, candidate, missing = _read(shared, own)
    return _with_missing(
        scores.score_test(estimator.family, _afresh(shared, null, estimator, missing)[0], candidate), missing
    )


def _estimated(shared: Shared, own: Own, estimator: Estimator[Any]) -> Row:
    null, candidate, _ = _read(shared, own)
    fit = estimator.fit(_data(shared, null).widened(candidate), shared.offset)
    values = fit.coef[-1], fit.stderr[-1], robust_pvalue(fit, 1, shared.groups)
    return dict(zip(_ESTIMATES, values, strict=True)) | {"status": fit.status}


def _deleted_by_steps(shared: Shared, own: Own, estimator: Estimator[Any]) -> tuple[Row, Array]:
    null, candidate, missing = _read(shared, own)
    return scores.worst_deletion(
        estimator.family, functools.partial(null.without, estimator.family), missing, candidate
    )


def _deleted_by_refits(shared: Shared, own: Own, estimator: Estimator[Any]) -> Row:
    null, candidate, missing = _read(shared, own)
    without = functools.partial(_afresh, shared, null, estimator)
    return scores.worst_deletion(estimator.family, without, missing, candidate)[0]
