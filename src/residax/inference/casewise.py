"""Covariances from each case's own residual, for errors that are unequal or follow each other."""

import jax.numpy as jnp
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


class NeweyWest(Covariance):
    takes = "lags"

    def terms(self, fit: Fit, contrasts: Array | None) -> Terms:
        """Bartlett's weights are the overlaps of moving windows, so the sum of the windows' squares has them all."""
        (scores, known), lags = _scores(fit, contrasts), self.lags or 0
        scores = jnp.where((jnp.arange(len(scores)) < fit.nobs)[:, None], scores[rows_in_use(fit.mask)], 0)
        windows = lax.reduce_window(scores, 0.0, lax.add, (lags + 1, 1), (1, 1), ((lags, lags), (0, 0)))
        return Terms(windows * (lags + 1) ** -0.5, known)


def _scores(fit: Fit, contrasts: Array | None) -> tuple[Array, Array]:
    """(n, k) each case's part in each estimate; and the estimates that rest on no single case."""
    directions = directions_of(fit, contrasts)
    following = pulls(fit) if contrasts is None else (directions @ fit._span.basis).T
    return following * fit._pearson[:, None], ~resting_on_a_case(fit, following, directions)
