"""Fits that a group of bad cases cannot pull, and the cases that they leave far out."""

import jax.numpy as jnp
from jax import Array, lax

from residax.core import resistant
from residax.core.cases import resting_on_a_case
from residax.core.extension import kept_columns
from residax.core.model import Fit, root_weights, weighted
from residax.core.records import Record
from residax.core.search import Rows, converge
from residax.core.shapes import AnyArray, CaseFlags, Flag
from residax.core.status import Status, as_status
from residax.models.estimators import Needs
from residax.numerics.distributions import t_critical
from residax.numerics.guards import count, nonzero, norm, only, positive
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Key, as_key, one_of

_METHODS = {"mm": resistant.mm, "lts": resistant.least_trimmed_squares, "huber": resistant.huber}
_SUSPECT = 2.5  # scales
_FALSE_ALARMS = 0.025  # for an exact test. The search raises the rate: see docs/validation.md


class RobustFit(Record):
    """A robust regression. Rows and columns that are not in use have NaN, and are not outliers.

    Attributes:
        coef, stderr: (p). The standard errors are large-sample ones, and NaN where they rest on a single case.
        scale: the errors' standard deviation at weight 1, if they are normal. It runs low in small samples.
        fitted, residuals: (n), on the scale of `y`.
        robustness: (n) each case's final weight, from 0 to 1.
        outliers: (n) the cases that are too far out to be chance among n. Each lies over 2.5 scales from the robust
            fit, and a least-squares fit to the other cases cannot predict it by a Bonferroni t test.
        status: the fit's `Status` flags. `PERFECT_FIT` now says that most cases fit exactly, so that `scale` is 0
            and all the others are outliers. With `NOT_CONVERGED`, the numbers are NaN.
    """

    coef: AnyArray
    stderr: AnyArray
    scale: AnyArray
    fitted: AnyArray
    residuals: AnyArray
    robustness: AnyArray
    outliers: AnyArray
    status: AnyArray


@kernel(
    Needs(
        linear="`cooks_distance` and `outlier_test`",
        columns="its search needs the dummies. Use `outlier_test`, or fit them as columns",
    ),
    method=one_of(*_METHODS),
    key=Key(),
)
def robust_fit(fit: Fit, method: str = "mm", *, key: Array | None = None) -> RobustFit:
    """Fit the same model so that outliers cannot hide each other. With weights, it fits the rows times sqrt(w).

    Args:
        method: "mm" survives nearly half the cases being wrong, and is 95% efficient if none is
            (R: `robustbase::lmrob`). "lts" survives as many, but is far less precise: it minimises the sum of the
            smaller half of the squares (the raw estimate of `robustbase::ltsReg`). "huber" is quick, but resists only
            bad responses and not bad predictors (`MASS::rlm`).
        key: a `jax.random.key` for the 500 starts of "mm" and "lts". Without one, the starts are always the same.
            Beyond 2,000 cases they are tried on a sample, and the best is finished on all.

    >>> data = rx.datasets.load("anscombe")
    >>> robust = rx.robust_fit(rx.fit(rx.add_intercept(data["x3"]), data["y3"]))
    >>> print(robust.coef.round(2), np.flatnonzero(robust.outliers))
    [4.01 0.35] [2]
    """
    rows = Rows(weighted(fit, kept_columns(fit)), weighted(fit, fit.y), fit.mask, fit._span.kept)
    estimate = _METHODS[method](rows, fit._span, as_key(key))
    exact, e = estimate.scale == 0, rows.residuals(estimate.coef)
    on_plane = jnp.abs(e) <= resistant.rounding(rows, estimate.coef)
    e, root = jnp.where(exact & on_plane, 0, e), nonzero(root_weights(fit))
    known = (fit.nobs > 0) & estimate.converged
    cases, columns, scaled = known & fit.mask, known & rows.columns, known & (fit.df_resid > 0)
    flags = {Status.PERFECT_FIT: known & exact, Status.NOT_CONVERGED: (fit.nobs > 0) & ~known}
    status = fit.status & ~int(Status.PERFECT_FIT) | as_status(flags)
    # The sandwich knows nothing of the variance of a case that is alone in its level once the outliers are out.
    last = lax.stop_gradient(rows).fit(lax.stop_gradient(estimate.weights)) if method == "mm" else fit
    lone = resting_on_a_case(last)
    return RobustFit(
        coef=only(columns, estimate.coef),
        stderr=only(scaled & columns & (exact | ~lone), jnp.where(exact, 0, estimate.stderr)),
        scale=only(scaled, estimate.scale),
        fitted=only(cases, rows.X @ estimate.coef / root),
        residuals=only(cases, e / root),
        robustness=only(cases, jnp.where(exact, on_plane, estimate.weights)),
        outliers=cases & jnp.where(exact, ~on_plane, _outliers(*lax.stop_gradient((rows, estimate)))),
        status=status,
    )


def _outliers(rows: Rows, estimate: resistant.Estimate) -> CaseFlags:
    """Set the suspects aside, then take back whichever the rest can predict, until none is left to take."""
    e, n = rows.residuals(estimate.coef), positive(count(rows.mask)).astype(rows.y.dtype)

    def take_back(suspects: CaseFlags) -> tuple[CaseFlags, Flag]:
        rest = rows.fit((~suspects).astype(e.dtype), e)
        pulls = rows.X @ rest._span.inverse
        errors, spread = e - pulls @ rest._effects, rest.sigma * jnp.hypot(1, norm(pulls, 1))
        remaining = suspects & (jnp.abs(errors) > t_critical(_FALSE_ALARMS / n, rest.df_resid) * spread)
        return remaining, jnp.all(remaining == suspects)

    return converge(take_back, rows.mask & (jnp.abs(e) > _SUSPECT * estimate.scale))[0]
