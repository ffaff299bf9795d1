"""Analysis of variance: terms added in sequence, and one model against a larger one."""

import warnings
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from residax.core.extension import resolution, without_noise
from residax.core.fitting import data_of, solve
from residax.core.generalized import AnyFit, GLMFit
from residax.core.model import Fit, used
from residax.core.records import Record
from residax.core.shapes import AnyArray, Flag
from residax.core.status import Status
from residax.diagnostics.deviance import deviance_test
from residax.inference.hypothesis import FTest, HypothesisTest, f_ratio, f_test
from residax.models.estimators import Needs, dispersion_df, estimator_of, glm_estimator, is_linear
from residax.models.families import Family
from residax.models.responses import log_likelihood, problem_of
from residax.numerics.guards import count, only, positive, sum_squares
from residax.runtime.arrays import to_numpy
from residax.runtime.kernel import kernel
from residax.runtime.precision import tracing
from residax.runtime.reading.arguments import TERMS
from residax.runtime.reading.reports import Analysis, fit_of


class Anova(Record):
    """A sequential table, with an entry for each term from 1 on. The residual row is `fit.df_resid` and `fit.sigma`."""

    df: AnyArray
    sum_sq: AnyArray
    mean_sq: AnyArray
    statistic: AnyArray
    pvalue: AnyArray


def membership(terms: tuple[int, ...]) -> np.ndarray:
    """(terms, p) which columns belong to each term from 1 on."""
    return np.arange(1, max(terms) + 1)[:, None] == np.array(terms)


@kernel(Needs(linear="`compare` on two nested fits"), terms=TERMS)
def anova(fit: Fit, terms: tuple[int, ...]) -> Anova:
    """What each term adds to those numbered before it (type I sums of squares). R: `anova`.

    `terms` gives each column's term: 0 for the intercept, then 1, 2, ..., as R's `assign`. A wholly aliased term has
    0 df and a NaN test, and so has every term in a perfect fit. Absorbed effects come before all terms.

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


def same_data(reduced: AnyFit, full: AnyFit) -> Flag:
    """Whether two fits have the same rows in use, with the same responses and weights."""
    pairs = (reduced.y, full.y), (reduced.weights, full.weights)
    return jnp.all((reduced.mask == full.mask) & jnp.stack([~full.mask | (a == b) for a, b in pairs]))


def _spans(full: Fit, reduced: Fit) -> Flag:
    basis = jnp.vstack([reduced._span.basis, *reduced._span.fixed.vectors()])
    basis = jax.vmap(full._span.fixed.residuals)(basis)
    outside = basis - (basis @ full._span.basis.T) @ full._span.basis
    lengths = outside**2 @ jnp.ones_like(full.y)  # a plain sum would fuse with the products, and repeat the first
    return jnp.all(lengths <= (16 * (resolution(reduced) + resolution(full))) ** 2)


@overload
def compare(reduced: Fit, full: Fit) -> FTest: ...
@overload
def compare(reduced: GLMFit, full: GLMFit) -> HypothesisTest: ...
@overload
def compare(reduced: Analysis, full: Analysis) -> HypothesisTest: ...
def compare(reduced: AnyFit | Analysis, full: AnyFit | Analysis) -> HypothesisTest:
    """The F test of a model against a larger one that contains it. R: `anova(reduced, full)`.

    NaN if `reduced` is not nested in `full`, if both have the same rank, or if they differ in their responses,
    weights or rows in use. Outside JAX's transformations, a warning says which. With missing values, fit the reduced
    model with `mask=full.mask`.

    The test takes the errors to be independent and of equal variance. For any others, use `wald_test`.

    Two GLMs must have the same family, link and penalty. With a known dispersion the test is the likelihood-ratio
    chi-square, which still holds under separation. For Firth's fits, the reduced model is fitted again under the full
    one's penalty (R: `logistf::logistftest`). An F test also has the field `df_denominator`.
    """
    if isinstance(full, Analysis) and (kind := full._errors().name):
        raise ValueError(
            f"`compare` would ignore the report's {kind} errors. Use `report.test` or `report.terms`, "
            "or pass `report.fit` for the classical test."
        )
    reduced, full = fit_of(reduced), fit_of(full)
    test: HypothesisTest = _compare(reduced, full)
    if not tracing() and (undefined := np.isnan(to_numpy(test.statistic))).any():
        for reason, models in _obstacles(*jax.tree.map(to_numpy, (reduced, full))).items():
            if found := np.count_nonzero(undefined & models):
                where = f" for {found:,} of {undefined.size:,} models" if undefined.size > 1 else ""
                warnings.warn(f"`compare` gives NaN{where}: {reason}", stacklevel=2)
            undefined = undefined & ~models
    return test


def _obstacles(reduced: AnyFit, full: AnyFit) -> dict[str, Any]:
    """Mistakes in the call, and the models that they affect. A model whose status explains its NaN has none."""
    sound = (reduced.status | full.status) & ~int(Status.MISSING_ROWS | Status.ALIASED | Status.UNIT_LEVERAGE) == 0
    moved, changed = reduced.mask != full.mask, full.mask & ((reduced.y != full.y) | (reduced.weights != full.weights))
    found = {
        "the fits use different rows. Fit the reduced model with `mask=full.mask`.": moved.any(-1),
        "the fits have different responses or weights.": changed.any(-1),
        "the first fit is the larger. Call `compare(reduced, full)`.": reduced.rank > full.rank,
        "the first model is not contained in the second, or the second adds nothing to it.": True,
    }
    return {reason: sound & models for reason, models in found.items()}


@kernel()
def _compare(reduced: AnyFit, full: AnyFit) -> HypothesisTest:
    names = [estimator_of(fit).name for fit in (reduced, full)]
    if names[0] != names[1]:
        raise TypeError(
            f"Nested models must be of one kind; got {names[0]} and {names[1]}. See `goodness_of_fit`'s AIC."
        )
    return (_compare_squares if is_linear(full, "`compare`") else _compare_deviances)(reduced, full)  # type: ignore[arg-type]


def _compare_squares(reduced: Fit, full: Fit) -> HypothesisTest:
    nested = same_data(reduced, full) & _spans(full, reduced)
    df, gain = full.rank - reduced.rank, sum_squares(reduced._pearson - full._pearson)
    return f_test(f_ratio(nested & (reduced._sse > 0), gain, df, full._sse, full.df_resid), df, full.df_resid)


def _compare_deviances(reduced: GLMFit, full: GLMFit) -> HypothesisTest:
    """The working weights differ, so the designs are compared as they were given. The offsets may differ by a term."""
    gap = jax.lax.stop_gradient(used(data_of(full), reduced.offset - full.offset))
    small, large = (solve(jax.lax.stop_gradient(data_of(fit))._replace(y=gap)) for fit in (reduced, full))
    nested = same_data(reduced, full) & _spans(large, small) & (large._sse == 0)
    return likelihood_ratio(reduced, full, nested)


def likelihood_ratio(reduced: GLMFit, full: GLMFit, nested: Flag | bool = True) -> HypothesisTest:
    drop = reduced.deviance - full.deviance
    if full.family == "negative_binomial":  # each has its own theta
        drop = 2 * (log_likelihood(full) - log_likelihood(reduced))
    drop = glm_estimator(full).ratio(drop, problem_of(reduced), problem_of(full), full.linear_predictor)
    defined = nested & ~jnp.isnan(drop) & (reduced.dispersion > 0)
    df = full.df_resid if Family.of(full).knows_dispersion else dispersion_df(full)
    return deviance_test(full, defined, drop, full.rank - reduced.rank, jnp.nan_to_num(full.dispersion) * df, df)
