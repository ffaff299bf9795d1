"""The fit of a generalized linear model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from residax.core.fitting import as_data, data_of, factorise, solve
from residax.core.generalized import KNOWN_DISPERSION, AnyFit, GLMFit, absorbed_factors, on_boundary, working
from residax.core.model import Data, Fit, assemble
from residax.core.shapes import CaseFlags, ColumnFlags, Count, Design, Flag, PerCase, Scalar
from residax.core.status import Status, as_status
from residax.models.families import DEFAULT_LINKS, Family, spread_of
from residax.models.links import LINKS
from residax.models.objective import Optimum, Problem, Search, Start, cold_start
from residax.models.optimum import optimum
from residax.numerics.control import rarely
from residax.numerics.guards import largest, norm, only, positive, tolerances
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Flags, Numbers, one_of

_ROW = Numbers("n")


@kernel(
    X=Numbers("n p", kept=True),
    y=_ROW,
    family=one_of(*DEFAULT_LINKS),
    link=one_of(*LINKS),
    weights=_ROW,
    offset=_ROW,
    mask=Flags("n"),
    columns=Flags("p"),
)
def glm(
    X: Design,
    y: PerCase,
    family: str,
    *,
    link: str | None = None,
    weights: PerCase | None = None,
    offset: PerCase | None = None,
    mask: CaseFlags | None = None,
    columns: ColumnFlags | None = None,
    dtype: DTypeLike | None = None,
) -> GLMFit:
    """Fit a generalized linear model by maximum likelihood. R: `glm`, and `MASS::glm.nb`.

    `X`, `mask`, `columns`, `dtype` and gaps are as in `fit`, and trouble in the values likewise sets a status.
    A response outside the family's range is `INVALID_INPUT`. A coefficient that would be infinite is `SEPARATION`.
    Every fitted mean stays in the family's range, whatever the link, and an optimum at its very edge is `BOUNDARY`.

    Args:
        family: "binomial", "poisson", "negative_binomial", "gamma", "gaussian", "quasibinomial" or "quasipoisson".
            A binomial `y` is 0 or 1, or a proportion with the numbers of trials as `weights`.
        link: "log", "inverse" or "identity", and for proportions also "logit", "probit" or "cloglog". The default is
            "logit" for proportions, "log" for counts, "inverse" for "gamma" and "identity" for "gaussian".
        weights: (n) a case of weight w counts as the mean of w responses.
        offset: (n) a term with a coefficient of 1, such as the logarithm of an exposure.

    >>> fit = rx.glm(rx.add_intercept([0, 1, 2, 3]), [1, 3, 4, 9], "poisson")
    >>> fit.coef.round(2)
    array([0.21, 0.66])
    """
    return solve_glm(Family.read(family, link), as_data(X, y, weights, mask, columns), offset)


def solve_glm(
    family: Family, data: Data, offset: PerCase | None, warm: Start | None = None, *, hasty: bool = False
) -> GLMFit:
    """The general route to a `GLMFit`. It reads the rows itself, and starts from `warm` if that is inside."""
    shift = jnp.zeros_like(data.y) if offset is None else offset
    checked = jnp.where(family.admits(data.y) | jnp.isnan(data.y), jnp.abs(data.y), jnp.inf) + jnp.abs(shift)
    design = solve(lax.stop_gradient(data._replace(y=checked, weights=_as_switches(data.weights))), hopeful=True)
    data = data_of(design)._replace(X=data.X, y=data.y, weights=data.weights, columns=data.columns)
    problem = Problem.of(data, shift)
    start = cold_start(family, problem)
    if warm is not None:
        start = jax.tree.map(functools.partial(jnp.where, warm.inside), warm, start)
    search = Search(family.kind == "negative_binomial", hasty)
    best = optimum(family, search, problem, design._span, lax.stop_gradient(start))
    # On a bound the information is infinite, so there is no weighted fit to give errors and case statistics.
    finite, boundary = best.rows | best.pinned, best.pinned.any()
    last = located = _last_fit(family, problem.on(best.rows & ~boundary), best)
    if family.reaches_bounds:
        located = rarely(boundary, lambda: _through(problem.on(finite), best.eta), last)
    parted = data.mask & ~finite & best.converged

    rank, aliased = design.rank, design.aliased
    lost = _lost(located, design._span.kept, located.rank < rank)
    kept, nobs, known = last._span.kept & ~lost, design.nobs, best.converged & data.mask.any()

    fixed = family.name in KNOWN_DISPERSION
    dispersion = only(known, jnp.ones_like(last.sigma)) if fixed else last.sigma**2
    if family.reaches_bounds and not fixed:
        dispersion = jnp.where(boundary, _pearsons_dispersion(family, problem, best, located.df_resid), dispersion)
    stderr = only(kept, norm(last._span.inverse, 1) if fixed else last.stderr)
    exact = ((last._slack == 0) | (last._sse == 0)) & ~boundary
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
    null_deviance = _null_deviance(family, problem, best.spread, design.has_intercept, offset is not None)
    return GLMFit(
        family=family.name,
        link=family.link_name,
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
        theta=only(known & search.free_spread, jnp.where(best.spread > 0, 1 / positive(best.spread), jnp.inf)),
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


def _last_fit(family: Family, problem: Problem, best: Optimum) -> Fit:
    data, solution = factorise(problem.linearised(family, best.eta, best.spread), hopeful=True)
    if family.name in KNOWN_DISPERSION:
        df = (data.mask.sum() - solution.span.rank).astype(data.y.dtype)
        deletion = solution.deletion._replace(deleted_sse=jnp.where(solution.deletion.slack > 0, df - 1, df))
        totals = solution.totalled().replace(least_left=jnp.min(deletion.deleted_sse))
        solution = solution._replace(sse=jnp.maximum(df, 1), deletion=deletion, totals=totals)
    return assemble(data, solution)


def _through(problem: Problem, eta: PerCase) -> Fit:
    """The least-squares fit whose coefficients give this linear predictor."""
    return solve(problem.data._replace(y=eta - problem.offset, weights=jnp.ones_like(eta)))


def _pearsons_dispersion(family: Family, problem: Problem, best: Optimum, df: Count) -> Scalar:
    inner = problem.on(best.rows)
    eta, data = inner.settled(family, best.eta), inner.data
    squares = (data.y - family.link.mean(eta)) ** 2 / family.variance(eta, best.spread)
    return only(df > 0, data.weights @ squares / positive(df))


def _lost(last: Fit, columns: ColumnFlags, rank_fell: Flag) -> ColumnFlags:
    """The design's independent `columns` whose coefficients the rows of the last fit leave open."""

    def without_aliased() -> ColumnFlags:
        return columns & ~solve(lax.stop_gradient(data_of(last))._replace(columns=columns)).estimable

    return rarely(rank_fell, without_aliased, jnp.zeros_like(columns))


def _deviance(family: Family, problem: Problem, best: Optimum, last: Fit) -> Scalar:
    exact = (last._sse == 0) & ~best.pinned.any()
    return jnp.where(exact, 0, problem.on(best.rows).deviance(family, best.eta, best.spread))


def _null_deviance(family: Family, problem: Problem, spread: Scalar, constant: Flag, shifted: bool) -> Scalar:
    data = problem.data
    if shifted:
        problem = problem._replace(data=data._replace(X=jnp.ones_like(data.y)[:, None], columns=constant[None]))
        start = lax.stop_gradient(cold_start(family, problem))._replace(spread=spread)
        best = optimum(family, Search(), problem, problem.plain()._span, start)
        gaps = jnp.abs(family.link.mean(best.eta) - data.y) > 4 * tolerances(data.y).noise * jnp.abs(data.y)
        deviance = problem.on(best.rows).deviance(family, best.eta, spread)
        return only(best.converged, jnp.where(jnp.any(best.rows & gaps), deviance, 0))
    mean = data.y @ data.weights / positive(data.weights.sum())
    exact = constant & jnp.all(~data.mask | (data.y == data.y[jnp.argmax(data.mask)]))
    eta = jnp.where(constant, family.link.of(jnp.where(exact | ~constant, 0.5, mean)), 0)
    valid = family.allows(lax.stop_gradient(eta))
    deviance = problem.on(data.mask & valid).deviance(family, jnp.full_like(data.y, eta), spread)
    return jnp.where(exact, 0, only(valid, deviance))


def inner_rows(fit: GLMFit) -> CaseFlags:
    """The cases whose mean is inside its range: not separated, and not on a bound."""
    rows = jnp.isfinite(fit.linear_predictor)
    for bound in Family.of(fit).bounds:
        rows &= fit.linear_predictor != bound.eta
    return rows


def problem_of(fit: GLMFit) -> Problem:
    """The fit's data in its `inner_rows`."""
    return Problem.of(data_of(fit)._replace(mask=inner_rows(fit)), fit.offset)


def predicting_fit(fit: AnyFit) -> Fit:
    """The working fit; or on the boundary, where there is none, a fit that has the same coefficients."""
    if not isinstance(fit, GLMFit) or not Family.of(fit).reaches_bounds:
        return working(fit)
    problem = Problem.of(data_of(fit)._replace(mask=jnp.isfinite(fit.linear_predictor)), fit.offset)
    return rarely(on_boundary(fit), lambda: _through(problem, fit.linear_predictor), working(fit))


def warm_start(fit: GLMFit) -> Start:
    """The fit as a start for a model that contains it. It is not inside if a case is at the end of its range."""
    last = working(fit)
    moderate = last.weights > tolerances(last.y).eps * largest(last.weights)
    return Start(fit.linear_predictor, spread_of(fit), (fit.nobs > 0) & jnp.all(~fit.mask | (last.mask & moderate)))


def refit(fit: AnyFit, rows: Array | np.ndarray | slice = slice(None), **changes: Any) -> AnyFit:
    """The same model on these `rows` of its data, and then with `changes` to its `y` or `mask`."""
    absorb = tuple(factor.take(rows) for factor in absorbed_factors(fit))
    data = data_of(fit)._replace(X=fit.X[rows], y=fit.y[rows], weights=fit.weights[rows], absorb=absorb)
    data = data._replace(**changes)
    if not isinstance(fit, GLMFit):
        return solve(data)
    start = warm_start(fit)
    return solve_glm(Family.of(fit), data, fit.offset[rows], start._replace(eta=start.eta[rows]))
