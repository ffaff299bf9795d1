"""Covariances of the coefficients for errors that are unequal, come in groups, or follow each other."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from residax.core.cases import pulls, resting_on_a_case, variance
from residax.core.clusters import Groups
from residax.core.extension import size_of_response
from residax.core.generalized import AnyFit, working
from residax.core.model import Fit
from residax.core.shapes import Scalar, Square
from residax.diagnostics.clustered import clustered_terms
from residax.models.estimators import dispersion_df
from residax.numerics.guards import norm, only, positive, sqrt, tolerances
from residax.numerics.ordering import rows_in_use
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import choose, integer, one_of
from residax.runtime.reading.groups import Clustering

CLUSTERED = ("CR0", "CR1", "CR3")
KINDS = ("HC0", "HC1", "HC2", "HC3", "HC4", *CLUSTERED, "HAC")
SPECS: dict[str, Any] = {"kind": one_of(*KINDS), "groups": Clustering("n", ways=2), "lags": integer(0, below="n")}


class Sandwich(NamedTuple):
    """The covariance of k estimates: the products of the columns of `terms`, less those of `overlap`."""

    terms: Array
    overlap: Array | None  # what two-way clusters count twice
    stderr: Array  # NaN where the data give no variance
    df: Array  # of a t

    @property
    def products(self) -> Array:
        products = self.terms.T @ self.terms
        return products if self.overlap is None else products - self.overlap.T @ self.overlap

    @property
    def covariance(self) -> Array:
        defined = ~jnp.isnan(self.stderr)
        return only(defined[:, None] & defined, self.products)


def read_kind(kind: str | None, name: str, groups: Any, lags: int | None) -> dict[str, Any]:
    """The arguments of `sandwich`, for a kernel that has `SPECS`. Raises unless they go together."""
    kind = None if kind is None else choose(kind, name, KINDS)
    if (groups is None) == (kind in CLUSTERED):
        raise ValueError(
            f'`groups` and {name}="CR0", "CR1" or "CR3" go together; got {name}={kind!r}. "CR3" is safest.'
        )
    if (lags is None) == (kind == "HAC"):
        raise ValueError(f'`lags` and {name}="HAC" go together; got {name}={kind!r}. Reports take the cube root of n.')
    return {"kind": kind, "groups": groups, "lags": lags}


def sandwich(
    fit: AnyFit, kind: str | None, groups: tuple[Groups, ...] | None, lags: int | None, contrasts: Array | None = None
) -> Sandwich:
    """Of the coefficients, or of `contrasts` (k, p) of them. With no `kind`, it is the classical covariance."""
    last, df, overlap = working(fit), dispersion_df(fit), None
    directions = last._span.inverse if contrasts is None else contrasts @ last._span.inverse
    defined = jnp.any(directions != 0, axis=1) & (last._sse > 0)
    if kind is None:
        terms = directions.T * sqrt(variance(last))
    elif groups and kind in CLUSTERED:
        if kind == "CR3" and len(groups) > 1:
            raise ValueError('Two-way clusters take "CR1" or "CR0". "CR3" deletes the groups of one set of labels.')
        contrasts = jnp.eye(len(directions), dtype=directions.dtype) if contrasts is None else contrasts
        terms, overlap, known, df = clustered_terms(last, contrasts, kind, groups)
        defined &= known
    else:
        following = pulls(last) if contrasts is None else (directions @ last._span.basis).T
        terms = _terms_of_cases(last, following * last._pearson[:, None], kind, lags or 0)
        defined &= kind in ("HC0", "HC1") or ~resting_on_a_case(last, following, directions)

    stderr = norm(terms)
    if overlap is not None:
        left = 1 - (norm(overlap) / positive(stderr)) ** 2
        stderr, defined = stderr * sqrt(left), defined & (left > tolerances(left).eps ** 0.75)
    return Sandwich(terms, overlap, only(defined & (stderr > _rounding(last) * norm(directions, 1)), stderr), df)


def _rounding(fit: Fit) -> Scalar:
    """The sigma that rounding alone would give, as when the groups are copies of each other."""
    tol, rows = tolerances(fit.y), positive(fit.nobs).astype(fit.y.dtype)
    errors = tol.noise * (4 * size_of_response(fit) / jnp.sqrt(rows) + fit._span.condition * sqrt(fit._sse))
    return jnp.minimum(errors, tol.eps**0.25 * sqrt(variance(fit)))


def _terms_of_cases(fit: Fit, scores: Array, kind: str, lags: int) -> Array:
    n, slack = fit.nobs.astype(fit.y.dtype), positive(fit._slack)
    if kind == "HAC":
        # Bartlett's weights are the overlaps of moving windows, so the sum of the windows' squares has them all.
        scores = jnp.where((jnp.arange(len(slack)) < fit.nobs)[:, None], scores[rows_in_use(fit.mask)], 0)
        windows = lax.reduce_window(scores, 0.0, lax.add, (lags + 1, 1), (1, 1), ((lags, lags), (0, 0)))
        return jnp.asarray(windows * (lags + 1) ** -0.5)
    inflation = {
        "HC0": jnp.ones_like(slack),
        "HC1": jnp.full_like(slack, n / positive(fit.df_resid)),
        "HC2": 1 / slack,
        "HC3": 1 / slack**2,
        "HC4": slack ** -jnp.minimum(4, n * fit._leverage / positive(fit.rank)),
    }[kind]
    return scores * sqrt(inflation)[:, None]


def robust_covariance(fit: AnyFit, kind: str = "HC3", *, groups: Any = None, lags: int | None = None) -> Square:
    """(p, p) a sandwich covariance of the coefficients. `coefficient_table` turns it into tests and intervals.

    It is NaN for dropped columns and in a perfect fit. The data say nothing of the variance of a coefficient that
    rests on one group, or on a case of leverage 1, so that is NaN too, except under "HC0" and "HC1".
    So is a variance that comes out negative, as a two-way one can, or that is only rounding error.
    For a GLM, the deletions of "HC3" and "CR3" are one Newton step each.

    Args:
        kind: "HC0" to "HC4" allow for unequal variances (R: `sandwich::vcovHC`). "CR0", "CR1" and "CR3" also allow for
            any dependence within `groups` (`vcovCL`). "CR1" is Stata's for least squares; a GLM gets the same factor,
            as from `vcovCL(type = "HC1")`, where Stata has only G / (G - 1). "CR3", which deletes each group in turn,
            is the safest with few groups. "HAC" is Newey and West's, for rows in order of time
            (`NeweyWest(prewhite = FALSE)`).
        groups: (n) a label for each row: numbers, text or categories. A missing label in a row in use is an error.
            A dict of two sets of labels gives two-way "CR0" or "CR1". A group that the model fits exactly does not
            count. As in fixest, "CR1" counts absorbed effects that are nested in the groups as one coefficient.
        lags: how many rows apart errors may be correlated. Rows not in use are closed up, as if deleted.

    >>> np.sqrt(np.diag(rx.robust_covariance(savings))).round(3)
    array([8.240e+00, 1.590e-01, 1.249e+00, 1.000e-03, 2.570e-01])
    """
    return _covariance(fit, **read_kind(choose(kind, "kind", KINDS), "kind", groups, lags))


@kernel(**SPECS)
def _covariance(fit: AnyFit, kind: str, groups: tuple[Groups, ...] | None = None, lags: int | None = None) -> Square:
    return sandwich(fit, kind, groups, lags).covariance
