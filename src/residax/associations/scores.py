"""Rao's score test of one more column in a GLM, which needs only the fit without that column."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from residax.core.extension import resolution
from residax.core.fitting import as_data
from residax.core.generalized import GLMFit, working
from residax.core.model import root_weights, used, weighted
from residax.core.projection import split
from residax.core.reweighting import weighted_step
from residax.core.shapes import CaseFlags, Count, Flag, PerCase, Scalar
from residax.core.span import orthonormalize
from residax.core.status import Status, as_status
from residax.models.families import Family
from residax.models.objective import Problem
from residax.numerics.control import repeat
from residax.numerics.distributions import t_log_two_sided
from residax.numerics.guards import (
    count,
    first,
    inverse_sqrt,
    nonzero,
    only,
    positive,
    sqrt,
    sum_squares,
    tolerances,
    unit_range,
)
from residax.numerics.saddlepoint import BinomialSum

NORMAL_UP_TO = 1.959963984540054  # standard deviations, so that no binomial p-value under 0.05 is from a normal tail
_NEWTON_STEPS, _REFITS = 4, 4

Row = dict[str, Array]


class Null(NamedTuple):
    """The fit without the candidate. The cases that it separates have no weight, as in its working fit."""

    basis: Array  # (p, n) of the weighted design
    roots: PerCase  # of the working weights
    residuals: PerCase  # Pearson's
    resolution: Scalar
    eta: PerCase
    y: PerCase
    weights: PerCase
    mask: CaseFlags
    df: Count  # of the working fit
    status: Array

    @staticmethod
    def of(fit: GLMFit) -> "Null":
        last, status = working(fit), fit.status & ~int(Status.UNIT_LEVERAGE)  # which no test here is troubled by
        eta = Family.of(fit).or_harmless(last.mask, fit.linear_predictor)
        parts = last._span.basis, root_weights(last), last._pearson, resolution(last)
        return Null(*parts, eta, fit.y, fit.weights, fit.mask, last.df_resid, status)

    def without(self, family: Family, rows: CaseFlags) -> tuple["Null", Flag]:
        """By a fixed number of Newton's steps from here; and whether those were enough. Theta must be known."""
        live, plain, zero = (self.roots > 0) & ~rows, self.basis / nonzero(self.roots), jnp.zeros_like(self.resolution)
        problem = Problem.of(as_data(plain.T, self.y, self.weights, live, None), jnp.zeros_like(self.eta))

        def step(_: Array, eta: PerCase) -> PerCase:
            data = problem.linearised(family, eta, zero, jnp.zeros_like(eta))
            return eta + weighted_step(plain, root_weights(data), used(data, data.y)).fitted

        eta = problem.settled(family, repeat(_NEWTON_STEPS, step, self.eta))
        last = problem._replace(offset=eta).linearised(family, eta, zero)
        span, roots = orthonormalize(weighted(last, plain.T), jnp.zeros_like(plain[:, 0])), root_weights(last)
        _, move, residuals = split(span.basis, weighted(last, last.y), False)

        mask, df, eps = self.mask & ~rows, count(live) - span.rank, tolerances(eta).eps
        unit = jnp.abs(eta) + (family.link_name not in ("identity", "inverse"))
        sound = jnp.all((jnp.abs(move) <= eps**0.55 * roots * unit) & family.allows(eta))
        # Whatever would change the status is left to a real fit.
        sound &= (span.rank == count(self.basis.any(axis=1))) & (df > 2)
        sound &= jnp.any(mask & ~live) == jnp.any(self.mask & (self.roots == 0))
        sound &= sum_squares(residuals) > eps * sum_squares(self.residuals)
        return self._replace(basis=span.basis, roots=roots, residuals=residuals, eta=eta, mask=mask, df=df), sound


class Products(NamedTuple):
    """What makes the test of a complete column three matrix products."""

    vectors: Array  # (p + 1, n), for the column's coordinates in the basis, and for its score
    information: PerCase

    @staticmethod
    def of(null: Null) -> "Products":
        return Products(jnp.concatenate([null.basis, null.residuals[None]]) * null.roots, null.roots**2)

    def effect(self, column: PerCase) -> tuple[Scalar, Flag]:
        """The score over its standard deviation at dispersion 1, and whether nothing cancelled in that."""
        products, whole = column @ self.vectors.T, (column * column) @ self.information
        left = whole - sum_squares(products[:-1])
        least = jnp.maximum(tolerances(left).cancellation * whole, jnp.finfo(left.dtype).tiny ** 0.5)
        return products[-1] * inverse_sqrt(left), left > least


def quick_test(family: Family, null: Null, products: Products, candidate: PerCase) -> tuple[Row, Flag]:
    """With the normal tail. It is not to be trusted where that is unsafe, or for a column with missing values."""
    effect, sound = products.effect(jnp.where(null.mask, candidate, 0))
    row = _row(family, null, effect, sound)
    return row, sound & has_safe_tail(family, row)


def has_safe_tail(family: Family, row: Row) -> Flag:
    return ~(jnp.abs(row["statistic"]) > NORMAL_UP_TO) | (family.name != "binomial")


def score_test(family: Family, null: Null, candidate: PerCase, *, saddlepoint: bool = True) -> Row:
    """`null` must have no row that the candidate lacks."""
    direction, invalid = _direction(null, candidate), jnp.any(null.mask & jnp.isinf(candidate))
    effect, is_new = direction @ null.residuals, direction.any()
    row = _row(family, null, effect, is_new & ~invalid)
    if saddlepoint and family.name == "binomial":
        chances, safe = family.link.chances(null.eta), has_safe_tail(family, row)
        multipliers = direction / nonzero(null.roots) * (chances.rise + chances.fall)
        # A sum of nothing needs no search, and so keeps none of its chunk waiting.
        trials = jnp.where(~safe & (null.roots > 0), null.weights, 0)
        total = BinomialSum(multipliers, chances.log_success - chances.log_failure, trials)
        row["log_pvalue"] = jnp.where(safe, row["log_pvalue"], total.log_two_sided(jnp.abs(effect)))
    status = row["status"] | as_status({Status.ALIASED: ~is_new & null.roots.any()})
    return row | {"status": jnp.where(invalid, int(Status.INVALID_INPUT), status), "nobs": row["nobs"] * ~invalid}


def _direction(null: Null, candidate: PerCase) -> PerCase:
    """What is new in the weighted column, at unit length; or zeros."""
    column = jnp.where((null.roots > 0) & jnp.isfinite(candidate), candidate, 0)
    column = unit_range(column) * null.roots
    new = split(null.basis, column, True).residuals
    left = sum_squares(new)
    return new * jnp.where(left > null.resolution**2 * sum_squares(column), inverse_sqrt(left), 0)


def _row(family: Family, null: Null, effect: Scalar, defined: Flag) -> Row:
    """An estimated dispersion is the null model's. The tail then is the one that is exact for least squares."""
    pearson, df, status = sum_squares(null.residuals), null.df, null.status
    if family.knows_dispersion:
        statistic = only(defined, effect)
        log_pvalue = t_log_two_sided(statistic, jnp.inf)
    else:
        left = pearson - effect**2
        perfect = defined & (left <= tolerances(left).alias * pearson)
        defined, status = defined & (df > 1) & ~perfect, status | as_status({Status.PERFECT_FIT: perfect})
        statistic = only(defined, effect * sqrt(df / positive(pearson)))
        log_pvalue = t_log_two_sided(only(defined, effect * sqrt((df - 1) / positive(left))), df - 1)
    numbers = {"nobs": count(null.mask), "status": status, "df": df, "pearson": pearson}
    return {"statistic": statistic, "log_pvalue": log_pvalue} | numbers


def worst_deletion(
    family: Family, without: Callable[[CaseFlags], tuple[Null, Flag]], missing: CaseFlags, candidate: PerCase
) -> tuple[Row, Flag]:
    """Of the cases that one step finds worst, each of which gets a null fit and a test of its own.

    `without` fits the null model without some rows, and says whether to trust that. The result also has the
    score's skewness, as it would be if the residuals were exchangeable.
    """
    null, sound = without(missing)
    q, e = _direction(null, candidate), null.residuals
    slack = positive(1 - sum_squares(null.basis))
    effect, left = q @ e, 1 - q * q / slack
    squares = (effect - q * e / slack) ** 2 / positive(left)
    if not family.knows_dispersion:
        squares /= positive(sum_squares(e) - e * e / slack)
    ranking = jnp.where(null.roots > 0, jnp.where(left > tolerances(q).eps ** 0.5, squares, -1), jnp.inf)
    cases = lax.top_k(-ranking, min(_REFITS, len(q)))[1]

    def test(case: Array) -> tuple[Scalar, Flag]:
        rest, sound = without(missing | (jnp.arange(len(q)) == case))
        return jnp.nan_to_num(jnp.exp(score_test(family, rest, candidate)["log_pvalue"]), nan=1), sound

    others, each = lax.map(test, cases)
    others = jnp.where(ranking[cases] < jnp.inf, others, -1)
    found = {"deleted_pvalue": others.max(), "deleted_case": cases[first(others == others.max())]}
    skewness = jnp.sum(q**3) * jnp.sum((e * inverse_sqrt(sum_squares(e))) ** 3) * sqrt(1.0 * null.df)
    return found | {"skewness": skewness.astype(q.dtype)}, sound & each.all()
