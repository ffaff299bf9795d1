"""Tests of linear restrictions on the coefficients, under any kind of errors."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from residax.core.estimability import are_estimable
from residax.core.generalized import AnyFit, working
from residax.core.shapes import Count, Flag, Scalar
from residax.core.span import orthonormalize, sweep
from residax.inference.coefficients import CoefficientTable, t_table
from residax.inference.covariances import Errors, errors_for
from residax.inference.hypothesis import FTest, f_test
from residax.inference.sandwich import Covariance
from residax.numerics.guards import norm, only, positive, sum_squares, tolerances
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Numbers, Share, Sizes
from residax.runtime.reading.reports import Analysis, fit_of, hypothesis_of


@dataclasses.dataclass(frozen=True)
class _Hypothesis(Numbers):
    """A vector is one restriction."""

    def convert(self, value: Any, name: str) -> Any:
        if isinstance(value, str):
            raise TypeError(f"`{name}` must be a matrix, unless you pass a report, as in `report.test({value!r})`.")
        array = super().convert(value, name)
        if not array.size or (isinstance(array, np.ndarray) and array.ndim <= 2 and not array.any()):
            raise ValueError(f"`{name}` is empty. It needs a row for each restriction, such as [0, 1, -1] for b1 = b2.")
        return array[None] if array.ndim == 1 else array


class _Values(Numbers):
    """A number serves every restriction."""

    def read(self, value: Any, name: str, sizes: Sizes, batch: tuple[int, ...]) -> Any:
        array = self.convert(value, name)
        return super().read(array if array.ndim else array[None].repeat(sizes["k"][0]), name, sizes, batch)


HYPOTHESIS: dict[str, Any] = {"hypothesis": _Hypothesis("k p", by_name=True), "value": _Values("k")}


class Restrictions(NamedTuple):
    """The same hypothesis in rows whose estimates are uncorrelated, each of variance sigma^2. A repeat is all zeros."""

    contrasts: Float[Array, "k p"]
    gaps: Float[Array, " k"]  # their estimates less their values
    kept: Array
    number: Count
    testable: Flag

    @staticmethod
    def of(fit: AnyFit, hypothesis: Float[Array, "k p"], value: Float[Array, " k"]) -> "Restrictions":
        """It is testable only if the data can estimate each row."""
        finite = jnp.isfinite(hypothesis)
        estimable = are_estimable(fit, lax.stop_gradient(jnp.where(finite, hypothesis, 0)))
        return Restrictions.of_kept(fit, hypothesis, value, finite.all() & estimable.all())

    @staticmethod
    def of_kept(fit: AnyFit, hypothesis: Float[Array, "k p"], value: Float[Array, " k"], sound: Any) -> "Restrictions":
        """In the model without its dropped columns. It is not testable unless it is `sound`."""
        design, tol, testable = working(fit)._span, tolerances(value), jnp.isfinite(value).all() & sound
        R, value = jnp.where(testable & design.kept, hypothesis, 0), jnp.where(testable, value, 0)
        directions = (R @ design.inverse).T
        span = orthonormalize(directions, lax.stop_gradient(tol.noise * norm(jnp.abs(R) @ jnp.abs(design.inverse), 1)))
        # A restriction that follows from the earlier ones must agree with them.
        along, parts = value @ span.inverse, span.basis @ directions
        slack = tol.eps**0.5 * (jnp.abs(value) + norm(along) * norm(parts))
        testable &= jnp.all(span.kept | (jnp.abs(value - along @ parts) <= slack)) & (span.rank > 0)
        gaps = (R @ jnp.where(design.kept, jnp.nan_to_num(fit.coef), 0) - value) @ span.inverse
        return Restrictions(span.inverse.T @ R, gaps, span.kept, span.rank, testable)

    def distance(self, gaps: Array, covariance: Array) -> Scalar:
        """gaps' covariance^-1 gaps; NaN unless that is positive definite."""
        if len(gaps) == 1:
            return only(covariance[0, 0] > 0, gaps[0] ** 2 / positive(covariance[0, 0]))
        swept = sweep(covariance, jnp.zeros_like(gaps))
        return only(jnp.all(swept.kept == self.kept), sum_squares(gaps @ swept.inverse))

    def test(self, fit: AnyFit, covariance: Covariance) -> FTest:
        errors = covariance.of(fit, self.contrasts)
        defined = self.testable & ~jnp.any(self.kept & jnp.isnan(errors.stderr))
        factor, df = errors.freedom.together(self.number, defined)
        distance = self.distance(self.gaps, jnp.where(defined & self.kept[:, None] & self.kept, errors.matrix, 0))
        statistic = jnp.nan_to_num(distance, posinf=jnp.inf) / positive(self.number) * positive(factor)
        return f_test(only((factor > 0) & ~jnp.isnan(distance), statistic), self.number, df)


def wald_test(
    fit: AnyFit | Analysis,
    hypothesis: Any,
    *,
    value: Any = 0,
    covariance: str | None = None,
    groups: Any = None,
    lags: int | None = None,
) -> FTest:
    """The F test that `hypothesis @ coef` equals `value`. R: `car::linearHypothesis`, `fixest::wald`.

    `covariance`, `groups` and `lags` are those of `coefficient_table`, and `df_denominator` is the df of its t. So
    if a GLM's dispersion is known and there are no groups, `df` times the statistic is a chi-square. With "CR2" it is
    the HTZ test, which shrinks the F and has its own df (`clubSandwich::Wald_test`).

    A restriction that follows from the others counts once. The test is NaN if they contradict each other, if one has no
    standard error, and if there are as many as there are groups. So it is if one is not estimable: it would change with
    the choice of the aliased column that was dropped, or has a coefficient that is infinite or switched off.

    Args:
        hypothesis: (k, p) a row for each restriction, or (p) for one. A report also reads text, as its `test` does.
        value: (k), or one number for all.

    >>> both = [[0, 1, 0, 0, 0], [0, 0, 1, 0, 0]]
    >>> print(rx.wald_test(savings, both, covariance="HC3").pvalue.round(3))
    0.001
    """
    return test_under(fit_of(fit), *hypothesis_of(fit, hypothesis, value), errors_for(fit, covariance, groups, lags))


@kernel(**HYPOTHESIS, covariance=Errors())
def test_under(fit: AnyFit, hypothesis: Any, value: Any, covariance: Covariance) -> FTest:
    return Restrictions.of(fit, hypothesis, value).test(fit, covariance)


@kernel(**HYPOTHESIS, level=Share(), covariance=Errors())
def estimates_under(fit: AnyFit, hypothesis: Any, value: Any, level: Any, covariance: Covariance) -> CoefficientTable:
    """Of each row of `hypothesis @ coef - value`, which must be estimable."""
    kept = working(fit)._span.kept
    errors = covariance.of(fit, jnp.where(kept, hypothesis, 0))
    estimates = hypothesis @ jnp.where(kept, jnp.nan_to_num(fit.coef), 0) - value
    return t_table(estimates, errors.stderr, errors.df, level)
