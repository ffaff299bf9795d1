"""Cluster-robust covariances, their small-sample factors, and what they cannot estimate."""

import jax.numpy as jnp
from jax import Array, lax

from residax.core.absorbed import Factor, labelled
from residax.core.clusters import Groups, deletions, is_nested, splits_a_level, width_of, work_of
from residax.core.fitting import data_of, solve
from residax.core.generalized import absorbed_factors
from residax.core.model import Fit
from residax.core.shapes import CaseFlags, Count, Flag, Scalar
from residax.inference.sandwich import Common, Covariance, Terms, directions_of
from residax.numerics.control import rarely
from residax.numerics.guards import count, positive, sqrt
from residax.numerics.ordering import pair_numbers

# In the units of `work_of`: a few seconds, for what the user did not ask for, and a few minutes.
QUICK_WORK, MOST_WORK = 2**31, 2**36


def informative(fit: Fit, groups: Factor) -> Array:
    """The groups that have a residual. One that the model fits exactly, such as a firm of one row, says nothing."""
    return groups.counts(fit.mask & (fit._slack > 0)) > 0


def _work(fit: Fit, groups: Groups) -> int:
    return work_of(len(fit.y), width_of(fit) - len(fit.coef), groups)


def is_quick_to_delete(fit: Fit, groups: Groups) -> bool:
    return _work(fit, groups) <= QUICK_WORK


def require_deletable(fit: Fit, groups: Groups, what: str) -> None:
    if _work(fit, groups) > MOST_WORK:
        raise ValueError(
            f"{what} deletes each group in turn. With groups this large, and this many levels in the smaller absorbed "
            'factors, that would take too long. Use "CR1" errors.'
        )


def of_groups(fit: Fit, ways: tuple[Groups, ...]) -> Common:
    """One df less than the fewest groups."""
    df = jnp.maximum(jnp.min(jnp.stack([count(informative(fit, groups)) for groups in ways])) - 1, 0)
    return Common(df, limits=True)


def with_variance(fit: Fit, ways: tuple[Groups, ...], contrasts: Array | None) -> Array:
    """The contrasts that rest on no single group; none if a row has no label."""
    contrasts = jnp.eye(len(fit.coef), dtype=fit.y.dtype) if contrasts is None else contrasts
    lost = jnp.any(jnp.stack([resting_on_a_group(fit, groups, contrasts) for groups in ways]), axis=0)
    return _all_labelled(fit, ways) & ~lost


def _all_labelled(fit: Fit, ways: tuple[Groups, ...]) -> Flag:
    return jnp.all(~fit.mask | labelled(ways))


class Clustered(Covariance):
    """CR0 and CR1."""

    takes, ways = "groups", 2

    def terms(self, fit: Fit, contrasts: Array | None) -> Terms:
        ways, directions, scores = self.groups, directions_of(fit, contrasts), fit._span.basis.T * fit._pearson[:, None]
        inflation = _inflation(fit, ways) if self.name == "CR1" else None

        def terms(groups: Factor) -> Array:
            totals, G = groups.totals(scores) @ directions.T, count(informative(fit, groups)).astype(scores.dtype)
            return totals if inflation is None else totals * sqrt(inflation * G / positive(G - 1))

        both = terms(Factor(pair_numbers(ways[0].codes, ways[1].codes), len(fit.y))) if len(ways) == 2 else None
        added = jnp.concatenate([terms(groups) for groups in ways])
        return Terms(added, with_variance(fit, ways, contrasts), of_groups(fit, ways), both)


class Jackknife(Covariance):
    """CR3."""

    takes = "groups"

    def terms(self, fit: Fit, contrasts: Array | None) -> Terms:
        (groups,), directions, freedom = self.groups, directions_of(fit, contrasts), of_groups(fit, self.groups)
        require_deletable(fit, groups, '"CR3"')
        found, share = deletions(fit, groups, directions), freedom.df.astype(directions.dtype) / (freedom.df + 1)
        known = _all_labelled(fit, self.groups) & ~found.lost.any(axis=0)
        return Terms(found.changes @ directions.T * sqrt(share), known, freedom)


def _inflation(fit: Fit, ways: tuple[Groups, ...]) -> Scalar:
    """CR1's (n - 1) / (n - p), on the rows that say something. Effects nested in the groups count as one."""
    rows = fit.mask & (fit._span.fixed.slack > 0)
    for groups in ways:
        rows &= informative(fit, groups)[groups.codes]
    df = fit.df_resid + _nested_effects(fit, ways, rows)
    return (count(rows) - 1).astype(fit.y.dtype) / positive(df)


def _nested_effects(fit: Fit, ways: tuple[Groups, ...], rows: CaseFlags) -> Count:
    """Their rank less one: at least that of any nested factor, and all that the other factors cannot account for."""
    if not (absorbed := fit._span.absorbed):
        return jnp.int32(0)
    levels = jnp.stack([count(factor.counts(rows) > 0) - 1 for factor in absorbed.factors])
    nested = jnp.stack([jnp.stack([is_nested(f, groups, rows) for groups in ways]).any() for f in absorbed.factors])
    rank = absorbed.rank - count(fit.mask & ~rows)
    least = jnp.maximum(jnp.max(levels * nested), rank - 1 - jnp.sum(levels * ~nested, dtype=jnp.int32))
    return jnp.where(nested.any(), least, 0)


def resting_on_a_group(fit: Fit, groups: Groups, contrasts: Array) -> Array:
    """The contrasts that cannot be estimated without some one group, whose residuals say nothing of their variance."""
    fit, contrasts = lax.stop_gradient((fit, contrasts))
    own, split = fit._leverage - fit._span.fixed.first_leverage, splits_a_level(fit, groups)

    def lost() -> Array:
        checked = fit
        if not is_quick_to_delete(fit, groups):
            # What rests on one group without the smaller factors does so with them too, and is nearly all that does.
            checked = solve(data_of(fit)._replace(columns=fit._span.kept, absorb=absorbed_factors(fit)[:1]))
        return deletions(checked, groups, contrasts @ checked._span.inverse).lost.any(axis=0)

    # A group holds a whole direction only if its leverages, beyond those of its own levels, add up to 1.
    return rarely(split | jnp.any(groups.totals(own) > 0.5), lost, jnp.zeros(len(contrasts), bool))
