"""Covariances of the coefficients for errors that are unequal, come in groups, or follow each other."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from residax.core.clusters import clusters
from residax.core.generalized import AnyFit, on_working_fit
from residax.core.model import Fit
from residax.core.shapes import ColumnFlags, Count, Square
from residax.diagnostics.cases import pulls, resting_on_a_case
from residax.numerics.guards import count, only, positive, sqrt
from residax.numerics.ordering import rows_in_use
from residax.runtime.arguments import choose, integer, one_of
from residax.runtime.groups import Groups, group_count
from residax.runtime.kernel import kernel

CLUSTERED = ("CR0", "CR1", "CR3")
KINDS = ("HC0", "HC1", "HC2", "HC3", "HC4", *CLUSTERED, "HAC")
SPECS: dict[str, Any] = {"groups": Groups("n"), "lags": integer(0, below="n"), "n_groups": group_count(required=False)}


class Sandwich(NamedTuple):
    """The covariance is `terms.T @ terms`."""

    terms: Array
    defined: ColumnFlags
    df: Count


def read_kind(kind: Any, name: str, groups: Any, lags: Any) -> dict[str, Any]:
    """The arguments of `sandwich`, for a kernel that has `SPECS`. Raises unless they go together."""
    kind = None if kind is None else choose(kind, name, KINDS)
    if (groups is None) == (kind in CLUSTERED):
        raise ValueError(
            f'`groups` and {name}="CR0", "CR1" or "CR3" go together; got {name}={kind!r}. "CR3" is safest.'
        )
    if (lags is None) == (kind == "HAC"):
        raise ValueError(f'`lags` and {name}="HAC" go together; got {name}={kind!r}. A usual choice is the root of n.')
    return {"kind": kind, "groups": groups, "lags": lags, "n_groups": None if groups is None else "labels"}


def sandwich(fit: Fit, kind: str, groups: Any = None, lags: Any = None, n_groups: Any = None) -> Sandwich:
    n, defined = fit.nobs.astype(fit.y.dtype), fit._span.kept & (fit._sse > 0)
    if kind in CLUSTERED:
        found = clusters(fit, groups, n_groups)
        G = count(found.present)
        share = (G - 1).astype(n.dtype) / positive(G)
        factor = {"CR0": jnp.ones_like(n), "CR1": (n - 1) / positive(fit.df_resid * share), "CR3": share}[kind]
        terms = (found.changes if kind == "CR3" else found.scores) @ fit._span.inverse.T * sqrt(factor)
        return Sandwich(terms, defined & found.labelled & ~found.lost.any(axis=0), jnp.maximum(G - 1, 0))

    if kind not in ("HC0", "HC1"):
        defined &= ~resting_on_a_case(fit)
    scores, slack = pulls(fit) * fit._pearson[:, None], positive(fit._slack)
    if kind == "HAC":
        # Bartlett's weights are the overlaps of moving windows, so the sum of the windows' squares has them all.
        scores = jnp.where((jnp.arange(len(slack)) < fit.nobs)[:, None], scores[rows_in_use(fit.mask)], 0)
        windows = lax.reduce_window(scores, 0.0, lax.add, (lags + 1, 1), (1, 1), ((lags, lags), (0, 0)))
        return Sandwich(windows * (lags + 1) ** -0.5, defined, fit.df_resid)
    inflation = {
        "HC0": jnp.ones_like(slack),
        "HC1": jnp.full_like(slack, n / positive(fit.df_resid)),
        "HC2": 1 / slack,
        "HC3": 1 / slack**2,
        "HC4": slack ** -jnp.minimum(4, n * fit._leverage / positive(fit.rank)),
    }[kind]
    return Sandwich(scores * sqrt(inflation)[:, None], defined, fit.df_resid)


def robust_covariance(fit: AnyFit, kind: str = "HC3", *, groups: Any = None, lags: int | None = None) -> Square:
    """(p, p) a sandwich covariance of the coefficients. `coefficient_table` turns it into tests and intervals.

    It is NaN for dropped columns and in a perfect fit. The data say nothing of the variance of a coefficient that
    rests on one group, or on a case of leverage 1, so that is NaN too, except under "HC0" and "HC1".
    For a GLM, the deletions of "HC3" and "CR3" are one Newton step each.

    Args:
        kind: "HC0" to "HC4" allow for unequal variances (R: `sandwich::vcovHC`). "CR0", "CR1" and "CR3" also allow for
            any dependence within `groups` (`vcovCL`). "CR1" is Stata's, and "CR3", which deletes each group in turn,
            is the safest with few groups. "HAC" is Newey and West's, for rows in order of time
            (`NeweyWest(prewhite = FALSE)`).
        groups: (n) a label for each row: numbers, text or categories. A missing label in a row in use is an error.
        lags: how many rows apart errors may be correlated. Rows not in use are closed up, as if deleted.

    >>> np.sqrt(np.diag(rx.robust_covariance(savings))).round(3)
    array([8.240e+00, 1.590e-01, 1.249e+00, 1.000e-03, 2.570e-01])
    """
    return _covariance(fit, **read_kind(choose(kind, "kind", KINDS), "kind", groups, lags))


@kernel(kind=one_of(*KINDS), **SPECS)
@on_working_fit
def _covariance(fit: Fit, kind: str, groups: Any = None, lags: Any = None, n_groups: Any = None) -> Square:
    terms, defined, _ = sandwich(fit, kind, groups, lags, n_groups)
    return only(defined[:, None] & defined, terms.T @ terms)
