"""The result of a test, and the tests that follow from adding columns to a fit."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from residax.core.extension import Extension
from residax.core.records import Record
from residax.core.shapes import AnyArray
from residax.numerics.distributions import chi2_log_sf, f_log_sf
from residax.numerics.guards import inverse_sqrt, only, positive


class HypothesisTest(Record):
    """The result of a test. Where the test is undefined, every field but `df` is NaN.

    Attributes:
        statistic: the test statistic.
        df: its degrees of freedom; the numerator's for an F, and the number of cases if it has none.
        pvalue, log_pvalue: the p-value, and its natural logarithm, which stays finite when `pvalue` underflows.
    """

    statistic: AnyArray
    df: AnyArray
    pvalue: AnyArray
    log_pvalue: AnyArray


class FTest(HypothesisTest):
    """A `HypothesisTest` that also has `df_denominator`."""

    df_denominator: AnyArray


def result(statistic: Array, df: ArrayLike, log_pvalue: Array) -> HypothesisTest:
    known = ~jnp.isnan(statistic) & ~jnp.isnan(log_pvalue)
    log_pvalue = jnp.where(known, jnp.minimum(log_pvalue, 0), 0)
    df = jnp.broadcast_to(df, statistic.shape).astype(jnp.int32)
    return HypothesisTest(statistic, df, only(known, jnp.exp(log_pvalue)), only(known, log_pvalue))


def chi2_test(statistic: Array, df: ArrayLike) -> HypothesisTest:
    return result(statistic, df, chi2_log_sf(statistic, df))


def f_ratio(defined: Array, top: Array, df_top: Array, bottom: Array, df_bottom: Array) -> Array:
    """The ratio of two mean squares; infinite if only the lower one is zero."""
    ratio = top / positive(bottom) * (positive(df_bottom) / positive(df_top).astype(top.dtype))
    ratio = jnp.where(bottom > 0, ratio, jnp.inf)
    return only(defined & (df_top > 0) & (df_bottom > 0) & ((top > 0) | (bottom > 0)), ratio)


def f_test(statistic: Array, df: Array, df_denominator: Array) -> FTest:
    return FTest(**vars(result(statistic, df, f_log_sf(statistic, df, df_denominator))), df_denominator=df_denominator)


def added_f_test(added: Extension) -> FTest:
    """Whether the added columns explain anything."""
    f = f_ratio(added.defined, added.explained, added.rank, added.sse, added.df_resid)
    return f_test(f, added.rank, added.df_resid)


def added_t(added: Extension) -> Array:
    """The t statistic of a single added column; infinite if it leaves an exact fit."""
    effect = added.effects[0]
    t = effect * inverse_sqrt(added.sse / positive(added.df_resid))
    exact = jnp.where(effect > 0, jnp.inf, -jnp.inf)
    return only(added.defined & (added.df_resid > 0), jnp.where(added.sse > 0, t, exact))
