"""The test of a model's last columns, and whether it survives the loss of any one case."""

import jax.numpy as jnp
from jax import Array, lax

from residax.core.extension import resolution
from residax.core.generalized import AnyFit, GLMFit, dispersion_df, working
from residax.core.model import Fit
from residax.core.shapes import Scalar
from residax.core.span import sweep
from residax.diagnostics.cases import prediction_errors, variance
from residax.models.generalized import refit
from residax.numerics.distributions import f_log_sf
from residax.numerics.guards import count, first, only, positive, sum_squares

_REFITS = 4


def association(fit: AnyFit, k: int) -> dict[str, Array]:
    """For the last `k` columns: the t test of one, or the F test of several. The robust test has HC3 errors."""
    last, df = working(fit), dispersion_df(fit)
    q, effects, rank = _term(last, k)
    f, errors = _f(last, k), prediction_errors(last)
    # A case of leverage 1 that the term follows decides part of it alone.
    decisive = (last._slack == 0) & (sum_squares(q) > resolution(last) ** 2)
    scores = q * errors
    if k == 1:
        robust = effects[0] ** 2 / positive(sum_squares(scores[0]))
    else:
        robust = sum_squares(effects @ sweep(scores @ scores.T, jnp.zeros_like(effects)).inverse) / positive(rank)
    robust = only(~jnp.isnan(f) & ~decisive.any(), robust)

    deleted = _deleted_f(last, q, effects, errors, rank)
    if isinstance(fit, GLMFit):
        ranking = jnp.where(decisive, -1, jnp.where(last.mask, deleted, jnp.inf))
        cases = lax.top_k(-ranking, min(_REFITS, len(ranking)))[1]
        others = lax.map(lambda case: _pvalue_without(fit, case, k), cases)
        others = jnp.where(last.mask[cases], others, -1)
        pvalue, robust_pvalue = jnp.exp(f_log_sf(jnp.stack([f, robust]), rank, df))
    else:
        # Deleting a case costs the residuals a degree of freedom, or the term one, or else takes another column along.
        along = jnp.sum(q * effects[:, None], axis=0) ** 2 / positive(sum_squares(q))
        reduced = jnp.where(rank > 1, (sum_squares(effects) - along) / positive(rank - 1) / variance(last), 0)
        ordinary, idle = last.mask & (last._slack > 0), (last._slack == 0) & ~decisive
        kinds = jnp.where(ordinary, deleted, jnp.inf), jnp.where(decisive, reduced, jnp.inf)
        least = [jnp.min(values) for values in kinds]
        cases = jnp.stack([*(first(values == low) for values, low in zip(kinds, least, strict=True)), first(idle)])
        numerators = jnp.stack([rank, rank, rank, jnp.maximum(rank - 1, 1)])
        tails = jnp.exp(f_log_sf(jnp.stack([f, robust, *least]), numerators, jnp.stack([df, df, df - 1, df])))
        pvalue, robust_pvalue = tails[:2]
        others = jnp.append(tails[2:], jnp.where(idle.any(), pvalue, -1))
    known, worst = ~jnp.isnan(f) & (last.df_resid > 1), jnp.max(others)
    return {
        "coef": only(k == 1, fit.coef[-1]),
        "stderr": only(k == 1, fit.stderr[-1]),
        "statistic": only(~jnp.isnan(f), fit.coef[-1] / positive(fit.stderr[-1])) if k == 1 else f,
        "pvalue": pvalue,
        "robust_pvalue": robust_pvalue,
        "deleted_pvalue": only(known, worst),
        "deleted_case": jnp.where(known, cases[first(others == worst)], -1),
        "nobs": fit.nobs,
        "status": fit.status,
    }


def _term(fit: Fit, k: int) -> tuple[Array, Array, Array]:
    """The basis of what the last columns add, the response in it, and its rank."""
    kept = fit._span.kept[-k:]
    return fit._span.basis[-k:], jnp.where(kept, fit._effects[-k:], 0), count(kept)


def _f(fit: Fit, k: int) -> Scalar:
    """NaN also if a GLM's term has a coefficient with no finite estimate."""
    _, effects, rank = _term(fit, k)
    whole = jnp.all(fit._span.kept[-k:] | fit.aliased[-k:])
    return only(
        whole & (rank > 0) & (fit._sse > 0) & (fit.df_resid > 0), sum_squares(effects) / positive(rank) / variance(fit)
    )


def _deleted_f(fit: Fit, q: Array, effects: Array, errors: Array, rank: Array) -> Array:
    """Without a case the effects are b - q e / (1 - h), and their covariance is I + q q' / (1 - h)."""
    moved, length = effects[:, None] - q * errors, sum_squares(q)
    if len(q) == 1:
        explained = moved[0] ** 2 * fit._slack / positive(fit._slack + length)
    else:
        explained = sum_squares(moved) - jnp.sum(q * moved, axis=0) ** 2 / positive(fit._slack + length)
    # If the others fit exactly there is no test, and so no evidence.
    return (
        jnp.where(fit._deleted_sse > 0, explained / positive(fit._deleted_sse), 0) * (fit.df_resid - 1) / positive(rank)
    )


def _pvalue_without(fit: GLMFit, case: Array, k: int) -> Scalar:
    """1 if the term can no longer be tested."""
    rest = refit(fit, mask=fit.mask & (jnp.arange(len(fit.y)) != case))
    last = working(rest)
    return jnp.nan_to_num(jnp.exp(f_log_sf(_f(last, k), _term(last, k)[2], dispersion_df(rest))), nan=1)
