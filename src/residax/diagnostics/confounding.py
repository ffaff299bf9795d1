"""How far an estimate is from being explained away by a variable that the model lacks."""

import jax.numpy as jnp

from residax.core.model import Fit
from residax.core.shapes import AnyPerColumn
from residax.models.estimators import Needs
from residax.numerics.guards import only, positive
from residax.runtime.kernel import kernel


@kernel(Needs(linear="`fit`, for a linear model of the same response"))
def robustness_value(fit: Fit) -> AnyPerColumn:
    """(p) how strong an omitted variable (a confounder) must be to bring each coefficient to 0.

    It is the share of the residual variance, both of the response and of that column, that the variable must explain:
    (sqrt(f^4 + 4 f^2) - f^2) / 2, where f^2 is the classical t^2 over the residual df. One that explains less of both
    cannot do it. This is algebra and no test, so it holds under any errors. R: `sensemakr::robustness_value`.

    Reference: Cinelli and Hazlett (2020), Journal of the Royal Statistical Society B 82, 39-67.

    >>> rx.robustness_value(savings).round(2)
    array([0.44, 0.38, 0.21, 0.05, 0.27])
    """
    known = fit.stderr > 0
    t = jnp.abs(jnp.where(known, fit.coef, 0)) / positive(fit.stderr)
    return only(known, 2 * t / (t + jnp.hypot(t, 2 * jnp.sqrt(positive(fit.df_resid).astype(t.dtype)))))
