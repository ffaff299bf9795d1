"""The `GLMFit`, and the weighted least-squares fit that it ends in."""

import dataclasses
from typing import TypeAlias

from residax.core.absorbed import Factors
from residax.core.model import Fit
from residax.core.records import Record
from residax.core.shapes import AnyArray
from residax.core.status import Status


class GLMFit(Record):
    """A generalized linear model. In a batch, each field but the names has the leading axes.

    Under `SEPARATION`, some cases are fitted exactly in the limit. Their residuals are 0, their linear predictor is
    infinite, and their other case statistics are NaN. Everything else comes from the remaining cases.

    Under `BOUNDARY`, the best fit has some means at the very end of their range. It has its coefficients, fitted
    values, residuals and deviance, but its standard errors and deletion statistics do not exist, and are NaN.

    Attributes:
        family, link, penalty: their names. By default there is no penalty, and it is None.
        X, y, weights, offset: the data as given. By default `weights` is all ones, and `offset` all zeros.
        coef, stderr: (p); NaN for a column that is aliased or switched off, or that has no finite estimate.
        linear_predictor, fitted, residuals: (n) X coef + offset, the mean, and y less the mean.
        deviance, null_deviance: of the model, and of the offset with a constant if `has_intercept`.
        dispersion: 1 for the binomial, Poisson and negative binomial, and otherwise Pearson's estimate.
        theta: of the negative binomial, whose variance is mean + mean^2 / theta. NaN in other families.
        mask, rank, nobs, df_resid, aliased, estimable, has_intercept, status: as in `Fit`.
    """

    X: AnyArray
    y: AnyArray
    weights: AnyArray
    offset: AnyArray
    mask: AnyArray
    coef: AnyArray
    stderr: AnyArray
    linear_predictor: AnyArray
    fitted: AnyArray
    residuals: AnyArray
    deviance: AnyArray
    null_deviance: AnyArray
    dispersion: AnyArray
    theta: AnyArray
    rank: AnyArray
    nobs: AnyArray
    df_resid: AnyArray
    aliased: AnyArray
    estimable: AnyArray
    has_intercept: AnyArray
    status: AnyArray
    _columns: AnyArray  # that are switched on
    _working: Fit  # without its `X`
    family: str = dataclasses.field(metadata={"static": True})
    link: str = dataclasses.field(metadata={"static": True})
    penalty: str | None = dataclasses.field(default=None, metadata={"static": True})


AnyFit: TypeAlias = Fit | GLMFit


def working(fit: AnyFit) -> Fit:
    """A GLM's last weighted fit, or a least-squares fit itself.

    Its sums of squares are those that the dispersion implies, it has no separated row, and a column with no finite
    estimate counts as switched off. So the least-squares formulas give the one-step diagnostics as they stand.
    On the boundary it has no rows at all.
    """
    return fit._working.replace(X=fit.X)


def absorbed_factors(fit: AnyFit) -> Factors:
    """With the largest first; none in a fit that absorbs nothing."""
    return fit._working._span.fixed.factors


def on_boundary(fit: AnyFit) -> AnyArray:
    return fit.status & int(Status.BOUNDARY) > 0
