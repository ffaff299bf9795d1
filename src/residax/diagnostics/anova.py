"""Analysis of variance: terms added in sequence, and one model against a larger one."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.extension import resolution, without_noise
from residax.core.fitting import data_of, solve
from residax.core.model import Fit, used
from residax.core.records import Record
from residax.diagnostics.hypothesis import FTest, f_ratio, f_test
from residax.numerics.guards import count, only, positive, sum_squares
from residax.runtime.arguments import TERMS
from residax.runtime.kernel import kernel


class Anova(Record):
    """A sequential table, with an entry for each term from 1 on. The residual row is `fit.df_resid` and `fit.sigma`."""

    df: Array
    sum_sq: Array
    mean_sq: Array
    statistic: Array
    pvalue: Array


def membership(terms: tuple[int, ...]) -> np.ndarray:
    """(terms, p) which columns belong to each term from 1 on."""
    return np.arange(1, max(terms) + 1)[:, None] == np.array(terms)


@kernel(terms=TERMS)
def anova(fit: Fit, terms: tuple[int, ...]) -> Anova:
    """What each term adds to those numbered before it (type I sums of squares). R: `anova`.

    `terms` gives each column's term: 0 for the intercept, then 1, 2, ..., as R's `assign`. A wholly aliased term has
    0 df and a NaN test, and so has every term in a perfect fit.

    >>> rx.anova(savings, (0, 1, 1, 2, 3)).df
    array([2, 1, 1], dtype=int32)
    """
    if list(terms) != sorted(terms):
        order, data = np.argsort(terms, kind="stable"), data_of(fit)
        fit, terms = solve(data._replace(X=data.X[:, order], columns=data.columns[order])), tuple(sorted(terms))
    members = membership(terms) & fit._span.kept
    df, sum_sq = count(members, 1), without_noise(fit, sum_squares(jnp.where(members, fit._effects, 0), 1))
    test = f_test(f_ratio(fit._sse > 0, sum_sq, df, fit._sse, fit.df_resid), df, fit.df_resid)
    return Anova(df, only(fit.nobs > 0, sum_sq), only(df > 0, sum_sq / positive(df)), test.statistic, test.pvalue)


@kernel()
def compare(reduced: Fit, full: Fit) -> FTest:
    """The F test of a model against a larger one that contains it. R: `anova(reduced, full)`.

    NaN if `reduced` is not nested in `full`, if both have the same rank, or if they differ in their responses,
    weights or rows in use. With missing values, fit the reduced model with `mask=full.mask`.
    """
    same = (reduced.mask == full.mask) & (used(full, reduced.y) == used(full, full.y))
    same &= used(full, reduced.weights) == used(full, full.weights)
    outside = reduced._span.basis - (reduced._span.basis @ full._span.basis.T) @ full._span.basis
    lengths = outside**2 @ jnp.ones_like(full.y)  # a plain sum would fuse with the products, and repeat the first
    nested = jnp.all(lengths <= (16 * (resolution(reduced) + resolution(full))) ** 2)
    df, gain = full.rank - reduced.rank, sum_squares(reduced._pearson - full._pearson)
    return f_test(
        f_ratio(same.all() & nested & (reduced._sse > 0), gain, df, full._sse, full.df_resid), df, full.df_resid
    )
