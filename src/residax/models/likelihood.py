"""The maximum-likelihood estimator of a generalized linear model."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from residax.core.cases import prediction_errors
from residax.core.fitting import data_of, factorise, solve
from residax.core.generalized import GLMFit, on_boundary, working
from residax.core.model import Data, Fit, Solution, assemble
from residax.core.shapes import AnyArray, ColumnFlags, Count, Flag, PerCase, Scalar
from residax.core.span import Span
from residax.core.status import Status, as_status
from residax.models.estimator import Estimator, Need
from residax.models.families import Family, alpha_of
from residax.models.objective import Optimum, Problem, Search, Start, cold_start
from residax.models.optimum import can_hurry, optimum
from residax.models.responses import unit_deviances, variances
from residax.numerics.control import rarely
from residax.numerics.guards import inverse_sqrt, largest, norm, only, positive, sqrt, tolerances


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(Estimator[GLMFit]):
    family: Family

    interpolates: ClassVar[bool] = True  # a case of leverage 1 is fitted exactly

    @property
    def name(self) -> str:
        return self.describe(f"a {self.family.name} model")

    def describe(self, noun: str) -> str:
        return f"{noun} with the {self.family.link_name} link"

    @property
    def offers(self) -> frozenset[Need]:
        quasi = self.family.name != self.family.kind
        return frozenset(("family", "columns") if quasi else ("family", "columns", "distribution"))

    @property
    def can_hurry(self) -> bool:
        return can_hurry(self.family)

    def fit(
        self, data: Data, offset: PerCase | None = None, start: Start | None = None, *, hasty: bool = False
    ) -> GLMFit:
        return _solve(self, data, offset, start, hasty)

    def optimum(self, search: Search, problem: Problem, span: Span, start: Start) -> Optimum:
        return optimum(self.family, search, problem, span, start)

    def ratio(self, drop: Scalar, smaller: Problem, larger: Problem, eta: PerCase) -> Scalar:
        """The likelihood ratio statistic, given the `drop` in deviance, and the larger model's optimum."""
        return drop

    def working_parts(self, problem: Problem, best: Optimum) -> tuple[Data, Solution]:
        return factorise(problem.linearised(self.family, best.eta, best.alpha), hopeful=True)

    def last_fit(self, problem: Problem, best: Optimum) -> Fit:
        data, solution = self.working_parts(problem, best)
        if self.family.knows_dispersion:
            df = (data.mask.sum() - solution.span.rank).astype(data.y.dtype)
            deletion = solution.deletion._replace(deleted_sse=jnp.where(solution.deletion.slack > 0, df - 1, df))
            totals = solution.totalled().replace(least_left=jnp.min(deletion.deleted_sse))
            solution = solution._replace(sse=jnp.maximum(df, 1), deletion=deletion, totals=totals)
        return assemble(data, solution)

    def null_deviance(self, problem: Problem, alpha: Scalar, constant: Flag, shifted: bool) -> Scalar:
        family, data = self.family, problem.data
        if shifted:
            problem = problem.null(constant)
            start = lax.stop_gradient(cold_start(family, problem))._replace(alpha=alpha)
            best = self.optimum(Search(), problem, problem.plain()._span, start)
            gaps = jnp.abs(family.link.mean(best.eta) - data.y) > 4 * tolerances(data.y).noise * jnp.abs(data.y)
            deviance = problem.on(best.rows).deviance(family, best.eta, alpha)
            return only(best.converged, jnp.where(jnp.any(best.rows & gaps), deviance, 0))
        mean = data.y @ data.weights / positive(data.weights.sum())
        exact = constant & jnp.all(~data.mask | (data.y == data.y[jnp.argmax(data.mask)]))
        eta = jnp.where(constant, family.link.of(jnp.where(exact | ~constant, 0.5, mean)), 0)
        valid = family.allows(lax.stop_gradient(eta))
        deviance = problem.on(data.mask & valid).deviance(family, jnp.full_like(data.y, eta), alpha)
        return jnp.where(exact, 0, only(valid, deviance))

    def offset(self, fit: GLMFit) -> PerCase:
        return fit.offset

    def start(self, fit: GLMFit) -> Start | None:
        """It is not inside if a case is at the end of its range."""
        last = working(fit)
        moderate = last.mask & (last.weights > tolerances(last.y).eps * largest(last.weights))
        return Start(fit.linear_predictor, alpha_of(fit), (fit.nobs > 0) & jnp.all(~fit.mask | moderate))

    def predicting(self, fit: GLMFit) -> Fit:
        """On the boundary there is no working fit."""
        if not self.family.reaches_bounds:
            return working(fit)
        problem = Problem.of(data_of(fit)._replace(mask=jnp.isfinite(fit.linear_predictor)), fit.offset)
        return rarely(on_boundary(fit), lambda: _through(problem, fit.linear_predictor), working(fit))

    def dispersion_df(self, fit: GLMFit) -> AnyArray:
        if self.family.knows_dispersion:
            return jnp.full_like(fit.y, jnp.inf, shape=())
        return jnp.where(on_boundary(fit), fit.df_resid, fit._working.df_resid)

    def pearson_residuals(self, fit: GLMFit) -> PerCase:
        last, direct = fit._working, jnp.nan_to_num(fit.residuals) * inverse_sqrt(variances(fit))
        values = jnp.where(on_boundary(fit) | (last._slack == 0), direct, self.family.as_response(last._pearson))
        return only(~jnp.isnan(fit.fitted), values)

    def deviance_residuals(self, fit: GLMFit) -> PerCase:
        return _signed_root(fit, unit_deviances(fit))

    def deletion_residuals(self, fit: GLMFit) -> PerCase:
        last = fit._working
        return _signed_root(fit, unit_deviances(fit) + last._leverage * last._pearson * prediction_errors(last))


def _signed_root(fit: GLMFit, squares: PerCase) -> PerCase:
    return jnp.where(fit.residuals < 0, -1, 1) * sqrt(squares)


def _solve(estimator: MaximumLikelihood, data: Data, offset: PerCase | None, warm: Start | None, hasty: bool) -> GLMFit:
    family, shift = estimator.family, jnp.zeros_like(data.y) if offset is None else offset
    checked = jnp.where(family.admits(data.y) | jnp.isnan(data.y), jnp.abs(data.y), jnp.inf) + jnp.abs(shift)
    design = solve(lax.stop_gradient(data._replace(y=checked, weights=_as_switches(data.weights))), hopeful=True)
    data = data_of(design)._replace(X=data.X, y=data.y, weights=data.weights, columns=data.columns)
    problem = Problem.of(data, shift)
    start = cold_start(family, problem)
    if warm is not None:
        start = jax.tree.map(functools.partial(jnp.where, warm.inside), warm, start)
    search = Search(family.kind == "negative_binomial", hasty)
    best = estimator.optimum(search, problem, design._span, lax.stop_gradient(start))
    # On a bound the information is infinite, so there is no weighted fit to give errors and case statistics.
    finite, boundary = best.rows | best.pinned, best.pinned.any()
    last = located = estimator.last_fit(problem.on(best.rows & ~boundary), best)
    if family.reaches_bounds:
        located = rarely(boundary, lambda: _through(problem.on(finite), best.eta), last)
    parted = data.mask & ~finite & best.converged

    rank, aliased = design.rank, design.aliased
    lost = _lost(located, design._span.kept, located.rank < rank)
    kept, nobs, known = last._span.kept & ~lost, design.nobs, best.converged & data.mask.any()

    fixed = family.knows_dispersion
    dispersion = only(known, jnp.ones_like(last.sigma)) if fixed else last.sigma**2
    if family.reaches_bounds and not fixed:
        dispersion = jnp.where(boundary, _pearsons_dispersion(family, problem, best, located.df_resid), dispersion)
    stderr = only(kept, norm(last._span.inverse, 1) if fixed else last.stderr)
    exact = ((last._slack == 0) | (last._sse == 0)) & ~boundary & estimator.interpolates
    mean = jnp.where(parted, problem.data.y > 0, jnp.where(exact, problem.data.y, family.link.mean(best.eta)))
    limit = jnp.where(family.sides(data.y) > 0, jnp.inf, -jnp.inf)
    flags = {
        Status.ALIASED: aliased.any(),
        Status.TOO_FEW_CASES: (nobs - rank < 2) & ~data.invalid,
        Status.ILL_CONDITIONED: lost.any() & known & ~parted.any(),
        Status.NOT_CONVERGED: ~best.converged,
        Status.SEPARATION: parted.any(),
        Status.BOUNDARY: boundary,
    }
    last = last.replace(coef=only(kept, last.coef), stderr=stderr, aliased=aliased, _span=last._span.replace(kept=kept))
    null_deviance = estimator.null_deviance(problem, best.alpha, design.has_intercept, offset is not None)
    return GLMFit(
        family=family.name,
        link=family.link_name,
        penalty=estimator.penalty,
        X=data.X,
        y=data.y,
        weights=data.weights,
        offset=shift,
        mask=data.mask,
        coef=only(located._span.kept & ~lost, located.coef),
        stderr=stderr,
        linear_predictor=jnp.where(finite, best.eta, only(parted, limit)),
        fitted=only(data.mask & known, mean),
        residuals=only(data.mask & known, problem.data.y - mean),
        deviance=only(known, _deviance(family, problem, best, last)),
        null_deviance=only(known, null_deviance),
        dispersion=dispersion,
        theta=only(known & search.free_alpha, jnp.where(best.alpha > 0, 1 / positive(best.alpha), jnp.inf)),
        rank=rank,
        nobs=nobs,
        df_resid=nobs - rank,
        aliased=aliased,
        estimable=design.estimable & ~lost,
        has_intercept=design.has_intercept,
        status=last.status & ~int(Status.ALIASED | Status.TOO_FEW_CASES) | as_status(flags),
        _columns=data.columns,
        _working=last.replace(X=None),
    )


def _as_switches(weights: PerCase) -> PerCase:
    """1 for an ordinary weight. Any other stays, to be read as `fit` reads it."""
    return jnp.where((weights >= jnp.finfo(weights.dtype).tiny) & (weights < jnp.inf), 1, weights)


def _through(problem: Problem, eta: PerCase) -> Fit:
    """The least-squares fit whose coefficients give this linear predictor."""
    return solve(problem.data._replace(y=eta - problem.offset, weights=jnp.ones_like(eta)))


def _pearsons_dispersion(family: Family, problem: Problem, best: Optimum, df: Count) -> Scalar:
    inner = problem.on(best.rows)
    eta, data = inner.settled(family, best.eta), inner.data
    squares = (data.y - family.link.mean(eta)) ** 2 / family.variance(eta, best.alpha)
    return only(df > 0, data.weights @ squares / positive(df))


def _lost(last: Fit, columns: ColumnFlags, rank_fell: Flag) -> ColumnFlags:
    """The design's independent `columns` whose coefficients the rows of the last fit leave open."""

    def without_aliased() -> ColumnFlags:
        return columns & ~solve(lax.stop_gradient(data_of(last))._replace(columns=columns)).estimable

    return rarely(rank_fell, without_aliased, jnp.zeros_like(columns))


def _deviance(family: Family, problem: Problem, best: Optimum, last: Fit) -> Scalar:
    exact = (last._sse == 0) & ~best.pinned.any()
    return jnp.where(exact, 0, problem.on(best.rows).deviance(family, best.eta, best.alpha))
