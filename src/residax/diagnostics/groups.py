"""The influence of whole groups of cases."""

from typing import Any

import jax.numpy as jnp

from residax.core.absorbed import labelled
from residax.core.cases import variance
from residax.core.clusters import deletions
from residax.core.generalized import AnyFit, working
from residax.core.records import Record
from residax.core.shapes import AnyArray
from residax.inference.clustered import require_deletable
from residax.numerics.guards import only, positive, sum_squares
from residax.runtime.kernel import kernel
from residax.runtime.reading.groups import CountedClustering
from residax.runtime.reading.reports import Analysis, fit_of, groups_of


class GroupInfluence(Record):
    """The exact effect of deleting each of G groups, in sorted order of label. A group with no row in use has NaN.

    Attributes:
        leverage: (G) the sum of its cases' leverages. They add up to the rank.
        dfbeta: (G, p) b - b(g); NaN for a coefficient that the other groups cannot estimate.
        cooks_distance: (G) as for one case; NaN if the other groups cannot estimate every coefficient. That includes
            absorbed effects, so use `dfbeta` for a firm that has its own.
    """

    leverage: AnyArray
    dfbeta: AnyArray
    cooks_distance: AnyArray


def group_influence(fit: AnyFit | Analysis, groups: Any = None, *, n_groups: int | None = None) -> GroupInfluence:
    """How much each group of cases, such as a school or a patient, moves the fit.

    For a GLM each deletion is one Newton step, and not a refit.

    Args:
        groups: (n) a label for each row: numbers, text or categories. A missing label in a row in use is an error.
            A report has its own.
        n_groups: the number of groups. It is needed only when the labels are traced, since it decides the shape.

    >>> rx.group_influence(savings, np.arange(50) // 10).cooks_distance.round(2)
    array([0.05, 0.1 , 0.16, 0.1 , 0.99])
    """
    if (groups := groups_of(fit, groups, "`group_influence`")) is None:
        raise TypeError("`group_influence` needs `groups`, a label for each row.")
    return _group_influence(fit_of(fit), (groups, n_groups))


@kernel(groups=CountedClustering("n"))
def _group_influence(fit: AnyFit, groups: Any) -> GroupInfluence:
    fit = working(fit)
    require_deletable(fit, groups[0], "`group_influence`")
    found, totals = deletions(fit, groups[0], fit._span.inverse), groups[0].totals
    present = (groups[0].counts(fit.mask) > 0) & jnp.all(~fit.mask | labelled(groups))
    # Deleting a group moves its own fitted values by its errors less its residuals.
    if fit._span.absorbed:
        moved, whole = totals(found.errors * (found.errors - fit._pearson)), ~found.singular
    else:
        moved, whole = sum_squares(found.changes, 1), ~found.lost.any(axis=1)
    scaled = present & whole & (fit._sse > 0) & (fit.rank > 0)
    return GroupInfluence(
        leverage=only(present, totals(fit._leverage)),
        dfbeta=only(present[:, None] & fit._span.kept & ~found.lost, found.changes @ fit._span.inverse.T),
        cooks_distance=only(scaled, moved / (positive(fit.rank) * variance(fit))),
    )
