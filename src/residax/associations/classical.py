"""The test of a model's last columns, and whether it survives the loss of any one case."""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.associations.moderation import Prior
from residax.core.cases import prediction_errors, variance
from residax.core.clusters import Groups
from residax.core.extension import resolution, without_noise
from residax.core.fitting import data_of
from residax.core.generalized import AnyFit, GLMFit, working
from residax.core.model import Fit, used
from residax.core.shapes import Flag, Scalar
from residax.core.span import sweep
from residax.diagnostics.anova import likelihood_ratio
from residax.inference.clustered import Clustered, Jackknife
from residax.inference.hypothesis import FTest
from residax.inference.restrictions import Restrictions
from residax.models.estimators import dispersion_df, estimator_of, glm_estimator, is_linear, refit
from residax.models.families import Family, alpha_of
from residax.models.responses import unit_deviances
from residax.numerics.distributions import f_log_sf
from residax.numerics.guards import argmax, count, first, norm, only, positive, sqrt, sum_squares

_REFITS = 4


def association(
    fit: AnyFit,
    k: int,
    *,
    likelihood: bool = False,
    prior: Prior | None = None,
    groups: tuple[Groups, ...] | None = None,
) -> dict[str, Array]:
    """For the last `k` columns: the t test of one, or the F test of several.

    A GLM may have its `likelihood` ratio instead, and least squares a `prior` for its variance.
    """
    stderr = fit.stderr[-1]
    if is_linear(fit, "`scan`"):
        f, log_pvalue, cases, others = _of_least_squares(fit, k, prior)
        if prior is not None:
            sigma = sqrt(prior.squeeze(fit._sse, fit.df_resid))
            stderr = only(fit._span.kept[-1] & _is_in_range(fit), sigma * norm(fit._span.inverse[-1]))
    elif likelihood:
        return row_of(fit, k, stderr, _of_likelihoods(fit, k), groups)
    else:
        f, log_pvalue, cases, others = _of_glm(fit, k)
    f = only(~jnp.isnan(f), fit.coef[-1] / positive(stderr)) if k == 1 else f
    return row_of(fit, k, stderr, (f, log_pvalue, cases, others), groups)


# The statistic, its log p-value, some cases, and the p-value without each, which is -1 where there is none.
Tested = tuple[Scalar, Scalar, Array, Array]


def row_of(fit: AnyFit, k: int, stderr: Scalar, tested: Tested, groups: tuple[Groups, ...] | None) -> dict[str, Array]:
    """The numbers that a scan keeps of a model. `left` is the share of the last column that the others leave."""
    (f, log_pvalue, cases, others), span = tested, working(fit)._span
    worst = jnp.max(others)
    known = ~jnp.isnan(log_pvalue) & (worst >= 0)
    return {
        "coef": only(k == 1, fit.coef[-1]),
        "stderr": only(k == 1, stderr),
        "statistic": f,
        "pvalue": jnp.exp(log_pvalue),
        "robust_pvalue": robust_pvalue(fit, k, groups),
        "deleted_pvalue": only(known, worst),
        "deleted_case": jnp.where(known, cases[first(others == worst)], -1),
        "nobs": fit.nobs,
        "status": fit.status,
        "log_pvalue": log_pvalue,
        "df": fit.df_resid,
        "left": only(~jnp.isnan(stderr) & (k == 1), 1 / positive(norm(span.inverse[-1]) * span.norms[-1])),
        "pearson": sum_squares(working(fit)._pearson),
    }


def last_columns(fit: AnyFit, k: int) -> Restrictions:
    """That they add nothing to the others, which can be tested however they depend on each other."""
    hypothesis = jnp.eye(len(fit.coef), dtype=fit.y.dtype)[-k:]
    return Restrictions.of_kept(fit, hypothesis, jnp.zeros(k, fit.y.dtype), True)


def robust_pvalue(fit: AnyFit, k: int, groups: tuple[Groups, ...] | None) -> Scalar:
    """Wald's, with HC3 errors; or with CR3 errors for one set of `groups`, and CR1 for two."""
    last = working(fit)
    (q, effects, rank), defined = term_of(last, k), ~jnp.isnan(classical_f(last, k))
    if groups is not None:
        covariance = Jackknife("CR3", groups) if len(groups) == 1 else Clustered("CR1", groups)
        return only(defined, last_columns(fit, k).test(fit, covariance).pvalue)
    scores = q * prediction_errors(last)
    if k == 1:
        f = effects[0] ** 2 / positive(sum_squares(scores[0]))
    else:
        f = sum_squares(effects @ sweep(scores @ scores.T, jnp.zeros_like(effects)).inverse) / positive(rank)
    varies = jnp.all(estimator_of(fit).varies(fit, jnp.eye(len(fit.coef), dtype=fit.y.dtype)[-k:]))
    f = only(defined & varies & ~_decisive(last, q).any(), f)
    return jnp.exp(f_log_sf(f, rank, dispersion_df(fit)))


def _is_in_range(fit: Fit) -> Flag:
    """A fit whose squares overflow has 0 for their sum, which a prior would take for a perfect fit."""
    return ((fit.df_resid == 0) | ~jnp.isnan(fit.sigma)) & jnp.isfinite(sum_squares(fit._effects))


def _of_least_squares(fit: Fit, k: int, prior: Prior | None) -> Tested:
    """Deleting a case costs the residuals a degree of freedom, or the term one, or else takes another column along."""
    (q, effects, rank), df = term_of(fit, k), fit.df_resid
    decisive, explained = _decisive(fit, q), sum_squares(effects)
    if prior is None:
        f, dispersion, deleted, dfs = (
            classical_f(fit, k),
            variance(fit),
            _deleted_f(fit, q, effects, rank),
            [df, df - 1],
        )
    else:
        dispersion, dfs = prior.squeeze(fit._sse, df), [prior.df_of(df), prior.df_of(df - 1)]
        testable = (rank > 0) & _is_in_range(fit) & ((fit._sse > 0) | (without_noise(fit, explained) > 0))
        f = only(testable, explained / positive(rank) / dispersion)
        left = prior.squeeze(jnp.maximum(fit._deleted_sse, 0), jnp.maximum(df - 1, 0))
        deleted = _deleted_squares(fit, q, effects) / positive(rank) / left
    along = jnp.sum(q * effects[:, None], axis=0) ** 2 / positive(sum_squares(q))
    reduced = jnp.where(rank > 1, (explained - along) / positive(rank - 1) / dispersion, 0)
    ordinary, idle = fit.mask & (fit._slack > 0), (fit._slack == 0) & ~decisive
    kinds = jnp.where(ordinary, deleted, jnp.inf), jnp.where(decisive, reduced, jnp.inf)
    least = [jnp.min(values) for values in kinds]
    cases = jnp.stack([*(first(values == low) for values, low in zip(kinds, least, strict=True)), first(idle)])
    numerators = jnp.stack([rank, rank, jnp.maximum(rank - 1, 1)])
    tails = f_log_sf(jnp.stack([f, *least]), numerators, jnp.stack([*dfs, dfs[0]]))
    others = jnp.append(jnp.exp(tails[1:]), jnp.where(idle.any(), jnp.exp(tails[0]), -1))
    return f, tails[0], cases, jnp.where(dfs[1] > 0, others, -1)


def _of_glm(fit: GLMFit, k: int) -> Tested:
    last = working(fit)
    (q, effects, rank), f = term_of(last, k), classical_f(last, k)

    def pvalue_without(case: Array) -> Scalar:
        rest = refit(fit, mask=_without(fit, case))
        return jnp.exp(f_log_sf(classical_f(working(rest), k), term_of(working(rest), k)[2], dispersion_df(rest)))

    ranking = jnp.where(_decisive(last, q), -1, _deleted_f(last, q, effects, rank))
    cases, others = refitted(pvalue_without, ranking, last.mask)
    return f, f_log_sf(f, rank, dispersion_df(fit)), cases, jnp.where(last.df_resid > 1, others, -1)


def _of_likelihoods(fit: GLMFit, k: int) -> Tested:
    """The statistic is the drop in deviance over the dispersion for each df, or for one column its signed root."""
    estimator, family, data = glm_estimator(fit), Family.of(fit), data_of(fit)
    columns = data.columns & (jnp.arange(len(data.columns)) < len(data.columns) - k)
    reduced = estimator.fit(data._replace(columns=columns), fit.offset)
    test = likelihood_ratio(reduced, fit)

    def pvalue_without(case: Array) -> Scalar:
        def one(columns: Array) -> GLMFit:
            return estimator.fit(data._replace(mask=_without(fit, case), columns=columns), fit.offset)

        both = lax.map(one, jnp.stack([columns, data.columns]))
        return likelihood_ratio(*(jax.tree.map(operator.itemgetter(place), both) for place in range(2))).pvalue

    last = working(fit)
    ranking = jnp.where(_decisive(last, term_of(last, k)[0]), -jnp.inf, _own_deviances(fit) - _own_deviances(reduced))
    if family.link_name == "log":  # a lone huge response is far beyond first order
        ranking = ranking.at[argmax(only(fit.mask, fit.y * jnp.exp(-fit.offset)))].set(-jnp.inf)
    cases, others = refitted(pvalue_without, ranking, fit.mask)
    f = test.statistic if isinstance(test, FTest) else test.statistic / positive(test.df)
    if k == 1:  # the score has the sign of an estimate that is infinite
        eta = family.or_harmless(working(reduced).mask, reduced.linear_predictor)
        scores = used(working(reduced), fit.weights * family.score(eta, fit.y, alpha_of(reduced))[0] * fit.X[:, -1])
        f = only(~jnp.isnan(f), jnp.sign(jnp.where(jnp.isnan(fit.coef[-1]), scores.sum(), fit.coef[-1])) * sqrt(f))
    return f, test.log_pvalue, cases, others


def _own_deviances(fit: GLMFit) -> Array:
    """About how much deleting each case lowers the deviance."""
    last = working(fit)
    return jnp.nan_to_num(unit_deviances(fit)) + last._leverage * last._pearson * prediction_errors(last)


def _without(fit: GLMFit, case: Array) -> Array:
    return jnp.asarray(fit.mask & (jnp.arange(len(fit.y)) != case))


def refitted(
    pvalue_without: Callable[[Array], Scalar], ranking: Array, rows: Array, most: int = _REFITS
) -> tuple[Array, Array]:
    """The few cases that rank lowest, and the p-value without each. It is 1 if the term can no longer be tested."""
    cases = lax.top_k(-jnp.where(rows, ranking, jnp.inf), min(most, len(ranking)))[1]
    return cases, jnp.where(rows[cases], jnp.nan_to_num(lax.map(pvalue_without, cases), nan=1), -1)


def term_of(fit: Fit, k: int) -> tuple[Array, Array, Array]:
    """The basis of what the last columns add, the response in it, and its rank."""
    kept = fit._span.kept[-k:]
    return fit._span.basis[-k:], jnp.where(kept, fit._effects[-k:], 0), count(kept)


def _decisive(fit: Fit, q: Array) -> Array:
    """A case of leverage 1 that the term follows decides part of it alone."""
    return (fit._slack == 0) & (sum_squares(q) > resolution(fit) ** 2)


def classical_f(fit: Fit, k: int) -> Scalar:
    """NaN also if a GLM's term has a coefficient with no finite estimate."""
    _, effects, rank = term_of(fit, k)
    whole = jnp.all(fit._span.kept[-k:] | fit.aliased[-k:])
    defined = whole & (rank > 0) & (fit._sse > 0) & (fit.df_resid > 0)
    return only(defined, sum_squares(effects) / positive(rank) / variance(fit))


def _deleted_squares(fit: Fit, q: Array, effects: Array) -> Array:
    """Without a case the effects are b - q e / (1 - h), and their covariance is I + q q' / (1 - h)."""
    moved, length = effects[:, None] - q * prediction_errors(fit), sum_squares(q)
    if len(q) == 1:
        return moved[0] ** 2 * fit._slack / positive(fit._slack + length)
    return sum_squares(moved) - jnp.sum(q * moved, axis=0) ** 2 / positive(fit._slack + length)


def _deleted_f(fit: Fit, q: Array, effects: Array, rank: Array) -> Array:
    """If the others fit exactly there is no test, and so no evidence."""
    ratio = jnp.where(fit._deleted_sse > 0, _deleted_squares(fit, q, effects) / positive(fit._deleted_sse), 0)
    return ratio * (fit.df_resid - 1) / positive(rank)
