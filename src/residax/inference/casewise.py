"""Covariances from each case's own residual, for heteroscedastic or autocorrelated errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from residax.core.cases import pulls, resting_on_a_case
from residax.core.model import Fit
from residax.inference.sandwich import Covariance, Terms, directions_of
from residax.numerics.guards import positive, sqrt
from residax.numerics.ordering import rows_in_use


class Heteroscedastic(Covariance):
    @property
    def deletes_cases(self) -> bool:
        return self.name in ("HC3", "HC4")

    def terms(self, fit: Fit, contrasts: Array | None) -> Terms:
        (scores, known), n, slack = _scores(fit, contrasts), fit.nobs.astype(fit.y.dtype), positive(fit._slack)
        inflation = {
            "HC0": jnp.ones_like(slack),
            "HC1": jnp.full_like(slack, n / positive(fit.df_resid)),
            "HC2": 1 / slack,
            "HC3": 1 / slack**2,
            "HC4": slack ** -jnp.minimum(4, n * fit._leverage / positive(fit.rank)),
        }[str(self.name)]
        return Terms(scores * sqrt(inflation)[:, None], self.name in ("HC0", "HC1") or known)


def usual_lags(n: Any) -> Any:
    """The cube root, rounded down. The half keeps that of 1,000 from being 9.99."""
    return (n + 0.5) ** (1 / 3) // 1


class NeweyWest(Covariance):
    """Bartlett's weights are the overlaps of moving windows, so the sum of the windows' squares has them all.

    With `times` and no `lags`, each model takes the usual number for its own cases.
    """

    takes = "lags"

    def terms(self, fit: Fit, contrasts: Array | None) -> Terms:
        (scores, known), lags = _scores(fit, contrasts), self.lags or 0
        if self.times is not None:
            _, sums, shares = self._stretches(fit, scores)
            return Terms(sums * sqrt(shares)[:, None], known)
        scores = jnp.where((jnp.arange(len(scores)) < fit.nobs)[:, None], scores[rows_in_use(fit.mask)], 0)
        windows = lax.reduce_window(scores, 0.0, lax.add, (lags + 1, 1), (1, 1), ((lags, lags), (0, 0)))
        return Terms(windows * (lags + 1) ** -0.5, known)

    def nearby(self, fit: Fit, scores: Array) -> Array:
        if self.times is not None:
            events, sums, shares = self._stretches(fit, scores)
            areas = jnp.cumsum(sums * shares[:, None], axis=0) - sums * shares[:, None]
            entering, leaving = jnp.split(jnp.zeros_like(areas).at[events].set(areas), 2)
            return leaving - entering
        if not (lags := self.lags):
            return scores
        order, weights = rows_in_use(fit.mask), 1 - np.abs(np.arange(-lags, lags + 1)) / (lags + 1)
        near = jax.vmap(lambda v: jnp.convolve(v[order], weights.astype(v.dtype))[lags:-lags], 1, 1)(scores)
        return jnp.zeros_like(scores).at[order].set(near)

    def _stretches(self, fit: Fit, scores: Array) -> tuple[Array, Array, Array]:
        """A window's sum changes only as a case enters or leaves.

        Those events in order, the sum after each, and for what share of a window's width it lasts.
        """
        width = 1 + (usual_lags(fit.nobs.astype(scores.dtype)).astype(jnp.int32) if self.lags is None else self.lags)
        times = jnp.concatenate([self.times, self.times + width])
        events = jnp.argsort(times)
        lengths = jnp.diff(times[events], append=times.max()).astype(scores.dtype)
        return events, jnp.cumsum(jnp.concatenate([scores, -scores])[events], axis=0), lengths / width


def _scores(fit: Fit, contrasts: Array | None) -> tuple[Array, Array]:
    """(n, k) each case's part in each estimate; and the estimates that rest on no single case."""
    directions = directions_of(fit, contrasts)
    following = pulls(fit) if contrasts is None else (directions @ fit._span.basis).T
    return following * fit._pearson[:, None], ~resting_on_a_case(fit, following, directions)
