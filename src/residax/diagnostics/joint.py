"""The influence of cases together, which deleting one at a time can miss."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from residax.core.cases import prediction_errors, scalable, variance
from residax.core.extension import kept_coefficients, resolution
from residax.core.fitting import on_rows
from residax.core.model import Fit, used, weighted
from residax.core.records import Record
from residax.core.shapes import AnyArray, AnyPerCase, CaseFlags
from residax.core.span import orthonormalize
from residax.inference.hypothesis import f_ratio, f_test
from residax.models.estimators import Needs
from residax.numerics.control import unfold
from residax.numerics.guards import argmax, only, positive, sum_squares
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Positions, integer, one_of


class JointInfluence(Record):
    """The effect of deleting a set of cases.

    Attributes:
        dfbeta: (p) b - b(I), which is not the sum of the cases' own DFBETA.
        cooks_distance, covratio: as for one case.
        sigma: of the fit without the set.
        statistic, pvalue: the F test of a separate shift in mean for each case. The p-value is for a set that was
            chosen without looking at the residuals.
    """

    dfbeta: AnyArray
    cooks_distance: AnyArray
    sigma: AnyArray
    covratio: AnyArray
    statistic: AnyArray
    pvalue: AnyArray


def _through_dummies(fit: Fit, cases: Array) -> tuple[Array, Array]:
    """The squared move of the fitted values, and the logs whose sum widens the root of the covariance's determinant.

    Absorbed effects have no coefficients to compare. But a deletion is the same as a dummy for each case.
    """
    dummies = used(fit, (jnp.arange(len(fit.y))[:, None] == cases).astype(fit.y.dtype))
    new = jax.vmap(lambda dummy: fit._span.regress(dummy).residuals, 1, 1)(dummies)
    span = orthonormalize(new, jnp.full(len(cases), resolution(fit)))
    shifts = span.inverse @ (span.basis @ fit._pearson)
    return sum_squares((dummies - new) @ shifts), jnp.log(positive(jnp.diagonal(span.inverse)))


@kernel(Needs(linear="`group_influence`, or `screen` with a stack of masks for exact refits"), cases=Positions("k"))
def joint_influence(fit: Fit, cases: Int[AnyArray, " k"]) -> JointInfluence:
    """The exact effect of deleting `cases` together. Repeats, and cases not in use, make no difference.

    If the deletion lowers the rank, `dfbeta`, `cooks_distance` and `covratio` are NaN. A position out of range raises,
    or gives NaN when it is traced or in a batch.

    >>> print(rx.joint_influence(savings, [22, 48]).cooks_distance.round(3))
    0.293
    """
    valid = jnp.all((cases >= 0) & (cases < len(fit.y)))
    rest = on_rows(fit, fit.mask.at[cases].set(False, mode="drop") & valid)
    same_rank, kept = (rest.rank == fit.rank) & (fit.rank > 0), fit._span.kept
    change = kept_coefficients(fit) - kept_coefficients(rest)
    if fit._span.absorbed:
        movement, widening = _through_dummies(fit, cases)
    else:
        movement = sum_squares(weighted(fit, jnp.where(kept, fit.X, 0)) @ change)
        widening = jnp.log(positive(jnp.diagonal(rest._span.inverse)) / positive(jnp.diagonal(fit._span.inverse)))
    log_ratio = fit.rank * jnp.log(variance(rest) / variance(fit)) + 2 * jnp.sum(widening)
    scaled = same_rank & (fit._sse > 0)
    df = fit.df_resid - rest.df_resid
    gain = sum_squares(fit._pearson - used(rest, rest._pearson))
    test = f_test(f_ratio(valid & (fit._sse > 0), gain, df, rest._sse, rest.df_resid), df, rest.df_resid)
    return JointInfluence(
        dfbeta=only(same_rank & kept, change),
        cooks_distance=only(scaled, movement / (positive(fit.rank) * variance(fit))),
        sigma=rest.sigma,
        covratio=only(scaled & (rest.df_resid > 0), jnp.where(rest._sse > 0, jnp.exp(log_ratio), 0)),
        statistic=test.statistic,
        pvalue=test.pvalue,
    )


class InfluentialSet(Record):
    """`cases` in the order of their deletion, and the coefficient's `coef` and `stderr` after each; (size) each."""

    cases: AnyArray
    coef: AnyArray
    stderr: AnyArray


@kernel(
    Needs(linear="`group_influence`, or `screen` with a stack of masks for exact refits"),
    column=integer(0, below="p"),
    size=integer(1, below="n"),
    direction=one_of(1, -1),
)
def influential_set(fit: Fit, column: int, size: int, direction: int) -> InfluentialSet:
    """The `size` cases whose deletion moves a coefficient most, up (`direction` +1) or down (-1).

    The search is greedy, and refits after each deletion, so cases that mask each other come out one after another.
    It never deletes a case of leverage 1. If the column was dropped, or once the cases that are left fit exactly,
    the entries are -1 and NaN.

    >>> rx.influential_set(savings, 4, 2, +1).cases
    array([48, 46], dtype=int32)
    """

    def step(mask: CaseFlags) -> tuple[CaseFlags, tuple[Array, ...]]:
        current = on_rows(fit, mask)
        change = -(current._span.inverse[column] @ current._span.basis) * prediction_errors(current)
        case = argmax(only(scalable(current) & current._span.kept[column], direction * change))
        return mask & (jnp.arange(len(mask)) != case), (case, current.coef[column], current.stderr[column])

    cases, coef, stderr = unfold(size + 1, step, fit.mask)
    found = cases[:-1] >= 0
    return InfluentialSet(cases[:-1], only(found, coef[1:]), only(found, stderr[1:]))


@kernel(Needs(linear="`cooks_distance` and `outlier_test`"))
def hadi(fit: Fit) -> AnyPerCase:
    """Hadi's measure, h / (1 - h) + p d^2 / ((1 - h) (1 - d^2)) with d^2 = e^2 / SSE.

    It is large for a remote predictor, a large residual, or both. NaN at leverage 1 and in a perfect fit.

    Reference: Hadi (1992), Computational Statistics and Data Analysis 14.
    """
    potential = fit._leverage / positive(fit._slack)
    rest = fit._deleted_sse + fit._pearson**2 * potential  # SSE - e^2, without the subtraction
    residual = jnp.where(rest > 0, fit.rank * fit._pearson * prediction_errors(fit) / positive(rest), jnp.inf)
    return only(scalable(fit), potential + residual)


@kernel(
    Needs(
        linear="`cooks_distance` and `outlier_test`",
        columns="it needs the dummies. Use `cooks_distance` and `group_influence`",
    )
)
def pena(fit: Fit) -> AnyPerCase:
    """Pena's measure: how far each case's fitted value moves as every case in turn is deleted.

    It is sum_j (h_ij e_j / (1 - h_j))^2 / (p s^2 h_i), and shows groups of remote outliers that mask each other.
    NaN at leverage 0 or 1 and in a perfect fit.

    Reference: Pena (2005), Technometrics 47.
    """
    basis = fit._span.basis
    spread = (basis * prediction_errors(fit) ** 2) @ basis.T
    # As a plain sum XLA fuses both products into it, and redoes the first for every tile of cases.
    moved = jnp.ones_like(fit.coef) @ (basis * (spread @ basis))
    return only(scalable(fit) & (fit._leverage > 0), moved / positive(fit.rank * variance(fit) * fit._leverage))
