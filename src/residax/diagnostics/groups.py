"""The influence of whole groups of cases."""

from typing import Any

from jax import Array

from residax.core.clusters import clusters
from residax.core.generalized import AnyFit, on_working_fit
from residax.core.model import Fit
from residax.core.records import Record
from residax.diagnostics.cases import variance
from residax.numerics.guards import only, positive, sum_squares
from residax.runtime.groups import Groups, group_count
from residax.runtime.kernel import kernel


class GroupInfluence(Record):
    """The exact effect of deleting each of G groups, in sorted order of label. A group with no row in use has NaN.

    Attributes:
        leverage: (G) the sum of its cases' leverages. They add up to the rank.
        dfbeta: (G, p) b - b(g); NaN for a coefficient that the other groups cannot estimate.
        cooks_distance: (G) as for one case; NaN if the other groups cannot estimate every coefficient.
    """

    leverage: Array
    dfbeta: Array
    cooks_distance: Array


def group_influence(fit: AnyFit, groups: Any, *, n_groups: int | None = None) -> GroupInfluence:
    """How much each group of cases, such as a school or a patient, moves the fit.

    For a GLM each deletion is one Newton step, and not a refit.

    Args:
        groups: (n) a label for each row: numbers, text or categories. A missing label in a row in use is an error.
        n_groups: the number of groups. It is needed only when the labels are traced, since it decides the shape.

    >>> rx.group_influence(savings, np.arange(50) // 10).cooks_distance.round(2)
    array([0.05, 0.1 , 0.16, 0.1 , 0.99])
    """
    result: GroupInfluence = _group_influence(fit, groups, n_groups or "labels")
    return result


@kernel(groups=Groups("n"), n_groups=group_count(required=True))
@on_working_fit
def _group_influence(fit: Fit, groups: Array, n_groups: int) -> GroupInfluence:
    found = clusters(fit, groups, n_groups)
    present, scaled = found.present & found.labelled, (fit._sse > 0) & (fit.rank > 0)
    distances = sum_squares(found.changes, 1) / (positive(fit.rank) * variance(fit))
    return GroupInfluence(
        leverage=only(present, found.leverage),
        dfbeta=only(present[:, None] & fit._span.kept & ~found.lost, found.changes @ fit._span.inverse.T),
        cooks_distance=only(present & scaled & ~found.lost.any(axis=1), distances),
    )
