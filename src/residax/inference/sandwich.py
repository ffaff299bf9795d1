"""What every covariance of the coefficients has in common. As it stands, it is the classical one."""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from residax.core.cases import variance
from residax.core.extension import size_of_response
from residax.core.generalized import AnyFit, working
from residax.core.model import Fit
from residax.core.records import Record
from residax.core.shapes import Count, Flag, Scalar
from residax.models.estimators import dispersion_df, estimator_of
from residax.numerics.guards import norm, only, positive, sqrt, tolerances


class Freedom(Protocol):
    """The degrees of freedom of a covariance's estimates."""

    def of(self, combinations: Array) -> Array:
        """Of the t of (m, k) combinations of the estimates. One number may serve all."""

    def together(self, number: Count, defined: Flag) -> tuple[Any, Array]:
        """The factor and df of the F of `number` orthonormal estimates; the rest are 0. A factor of 0 means no test."""


class Common(NamedTuple):
    """One df for any contrast."""

    df: Array
    limits: bool = False  # no more restrictions than that can be tested together

    def of(self, combinations: Array) -> Array:
        return self.df

    def together(self, number: Count, defined: Flag) -> tuple[Any, Array]:
        return jnp.where(~defined | (self.limits & (number > self.df)), 0, 1), self.df


class Terms(NamedTuple):
    """The covariance of k estimates: the products of the columns of `added`, less those of `overlap`."""

    added: Array
    known: Any = True  # (k) the data say something of its variance
    freedom: Freedom | None = None  # if not that of the dispersion
    overlap: Array | None = None  # what two-way clusters count twice


class Sandwich(NamedTuple):
    products: Array
    stderr: Array  # NaN where the data give no variance
    freedom: Freedom

    @property
    def df(self) -> Array:
        return self.freedom.of(jnp.diag(only(~jnp.isnan(self.stderr), 1).astype(self.stderr.dtype)))

    @property
    def matrix(self) -> Array:
        defined = ~jnp.isnan(self.stderr)
        return only(defined[:, None] & defined, self.products)


class Covariance(Record):
    """A kind of standard errors, with what it takes. A kind gives its `terms`, and all else follows from them."""

    name: str | None = dataclasses.field(default=None, metadata={"static": True})
    groups: Any = None  # a user's labels, until a kernel has read them as a tuple of `Groups`
    lags: int | None = dataclasses.field(default=None, metadata={"static": True})
    times: Any = None  # (n) each row's period, for `lags`. Without them, the rows in use follow each other

    takes: ClassVar[Literal["groups", "lags", None]] = None
    ways: ClassVar[int] = 1  # the most sets of groups
    has_own_df: ClassVar[bool] = False  # for each contrast

    @property
    def deletes_cases(self) -> bool:
        """Whether a case's term is about the change that its deletion makes."""
        return False

    def check(self, fit: AnyFit) -> None:
        """Raise if it is beyond reach for this fit."""

    def terms(self, fit: Fit, contrasts: Array | None) -> Terms:
        return Terms(directions_of(fit, contrasts).T * sqrt(variance(fit)))

    def nearby(self, fit: Fit, scores: Array) -> Array:
        """For each case, the sum of the (n, k) scores that its own is multiplied by."""
        return scores

    def of(self, fit: AnyFit, contrasts: Array | None = None) -> Sandwich:
        """Of the coefficients, or of `contrasts` (k, p) of them."""
        last = working(fit)
        (added, known, freedom, overlap), directions = self.terms(last, contrasts), directions_of(last, contrasts)
        products, stderr = added.T @ added, norm(added)
        if overlap is not None:
            products, left = products - overlap.T @ overlap, 1 - (norm(overlap) / positive(stderr)) ** 2
            stderr, known = stderr * sqrt(left), known & (left > tolerances(left).eps ** 0.75)
        known &= jnp.any(directions != 0, axis=1) & (last._sse > 0) & (stderr > _rounding(last) * norm(directions, 1))
        known &= estimator_of(fit).varies(fit, contrasts) if self.name else True
        return Sandwich(products, only(known, stderr), freedom or Common(dispersion_df(fit)))


def directions_of(fit: Fit, contrasts: Array | None) -> Array:
    """In the basis."""
    return fit._span.inverse if contrasts is None else contrasts @ fit._span.inverse


def _rounding(fit: Fit) -> Scalar:
    """The sigma that rounding alone would give, as when the groups are copies of each other."""
    tol, rows = tolerances(fit.y), positive(fit.nobs).astype(fit.y.dtype)
    errors = tol.noise * (4 * size_of_response(fit) / jnp.sqrt(rows) + fit._span.condition * sqrt(fit._sse))
    return jnp.minimum(errors, tol.eps**0.25 * sqrt(variance(fit)))
