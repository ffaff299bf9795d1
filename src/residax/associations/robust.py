"""Wald's test of a model's last columns under a sandwich covariance, and whether it survives the loss of a unit.

A unit is a case, or under clustered errors a group. Deleting one changes every other term of the sandwich, so the exact
changes of the estimates only rank the units, and the worst are refitted.
"""

import jax.numpy as jnp
from jax import Array

from residax.associations.classical import classical_f, last_columns, refitted, row_of, term_of
from residax.core.cases import prediction_errors
from residax.core.clusters import Groups, deletions
from residax.core.generalized import AnyFit, working
from residax.core.model import Fit
from residax.core.shapes import Scalar
from residax.core.span import sweep
from residax.inference.clustered import is_quick_to_delete
from residax.inference.hypothesis import FTest
from residax.inference.sandwich import Covariance
from residax.models.estimators import refit
from residax.numerics.guards import first, only, positive, sum_squares

_REFITS, _FEW_GROUPS = 8, 32  # up to that many groups are all refitted


def robust_association(
    fit: AnyFit, k: int, covariance: Covariance, groups: tuple[Groups, ...] | None
) -> dict[str, Array]:
    """As `association`. A group is known by its first row, plus n if it is of the second way of clustering."""
    ways, n = covariance.groups, len(fit.y)

    def test(model: AnyFit) -> FTest:
        found, defined = (
            last_columns(model, k).test(model, covariance),
            ~jnp.isnan(classical_f(working(model), k)),
        )
        return found.replace(statistic=only(defined, found.statistic), log_pvalue=only(defined, found.log_pvalue))

    # For each way, each row's unit, with the units of all the ways numbered in turn.
    units = jnp.arange(n)[None] if ways is None else jnp.stack([way.codes for way in ways])
    units += jnp.array([0, ways[0].size if ways else 0])[: len(units), None]
    units = jnp.where(fit.mask, units, -1)

    def pvalue_without(unit: Array) -> Scalar:
        return jnp.exp(test(refit(fit, mask=fit.mask & ~jnp.any(units == unit, axis=0))).log_pvalue)

    last, whole = working(fit), test(fit)
    rankings = [_of_groups(last, k, way) for way in ways] if ways else [_of_cases(last, k, covariance)]
    present = jnp.concatenate([way.counts(fit.mask) > 0 for way in ways]) if ways else fit.mask
    most = len(present) if ways and len(present) <= _FEW_GROUPS else _REFITS
    worst, others = refitted(pvalue_without, jnp.concatenate(rankings), present, most)
    cases = jnp.stack([first(units.ravel() == unit) for unit in worst])
    stderr = covariance.of(fit, jnp.eye(len(fit.coef), dtype=fit.y.dtype)[-1:]).stderr[0]
    statistic = only(~jnp.isnan(whole.statistic), fit.coef[-1] / positive(stderr)) if k == 1 else whole.statistic
    return row_of(fit, k, stderr, (statistic, whole.log_pvalue, cases, others), groups)


def _of_cases(fit: Fit, k: int, covariance: Covariance) -> Array:
    """About Wald's statistic without each case: the estimates move, and the variance loses the case's own terms."""
    q, effects, _ = term_of(fit, k)
    changes = (q * prediction_errors(fit)).T
    own = changes if covariance.deletes_cases else (q * fit._pearson).T
    information = sum_squares(q) / positive(fit._slack + sum_squares(q))
    return _distances(effects - changes, information, own, covariance.nearby(fit, own))


def _of_groups(fit: Fit, k: int, groups: Groups) -> Array:
    """The same with the jackknife's variance; -1 for a group that the term needs."""
    q, effects, _ = term_of(fit, k)
    if is_quick_to_delete(fit, groups):
        found = deletions(fit, groups, jnp.eye(len(fit.coef), dtype=q.dtype)[-k:] * fit._span.kept)
        changes, needed = found.changes[:, -k:], found.lost.any(axis=1)
    else:
        changes, needed = groups.totals((q * fit._pearson).T), jnp.zeros(groups.size, bool)
    information = groups.totals(sum_squares(q)) / k
    return jnp.where(needed, -1, _distances(effects - changes, information, changes, changes))


def _distances(estimates: Array, information: Array, own: Array, near: Array) -> Array:
    """Each has a row for each unit, and the variance is own' near.

    Along the unit's `own` term it loses that term, and the rest grows as the unit's share of the `information` goes.
    """
    whitening = sweep(own.T @ near, jnp.zeros_like(own[0])).inverse
    estimates, own, near = (rows @ whitening for rows in (estimates, own, near))
    share = jnp.sum(own * (2 * near - own), axis=1)
    along = jnp.sum(own * estimates, axis=1) ** 2 / positive(sum_squares(own, 1))
    return sum_squares(estimates, 1) + along * ((1 - information) ** 2 / positive(1 - share) - 1)
