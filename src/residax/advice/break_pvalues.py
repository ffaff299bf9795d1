"""The p-value of a break, once its time was searched for and the errors may depend on each other."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from residax.advice import additions
from residax.advice.additions import Test
from residax.advice.shared.models import Model
from residax.advice.shared.splits import Split
from residax.advice.shared.structure import neighbours
from residax.advice.shared.thresholds import MOST_LEVELS
from residax.core.generalized import working
from residax.diagnostics.evidence import basis
from residax.frames.timeline import Timeline
from residax.numerics.suprema import sup_chi2_log_sf
from residax.runtime.running.programs import for_numpy

_CORRELATIONS = 1 - np.geomspace(1, 1e-3, 50)  # of neighbours, that are tried. Negative ones only hide a break


def timeline_of(model: Model) -> Timeline:
    assert model.problem.timeline is not None
    return model.problem.timeline


def after_the_search(p: float, df: int, split: Split) -> float:
    """Andrews's tail is for infinitely many splits. With few, Bonferroni's is the smaller."""
    level = np.float64(special.chdtri(df, np.clip(p, 1e-300, 1)))
    largest = math.exp(for_numpy(sup_chi2_log_sf, level, np.int32(df), np.float64(split.length)))
    return min(split.rivals * min(largest, p * split.choices), 1)


def under_dependence(model: Model, test: Test, of_the_level: bool) -> Iterator[float]:
    """The p-value if neighbours are correlated; and in a panel, if the rows of a unit or of a period are."""
    timeline, rows = timeline_of(model), working(model.fit).mask
    table = np.vstack([basis(model.fit)[:, rows], test.directions, model.cases.pearson[rows]]).T
    yield _autoregressive(table, neighbours(model.problem, rows), test.df, test.df_resid)
    if timeline.number_of_units > MOST_LEVELS:
        yield additions.robust_test(model, test, timeline.units).pvalue
    _, periods, sizes = np.unique(timeline.ranks[rows], return_inverse=True, return_counts=True)
    if 2 * len(sizes) > len(periods):
        return
    yield additions.robust_test(model, test, timeline.ranks).pvalue
    if of_the_level and len(sizes) > test.df + 1:
        means = [np.ones(len(sizes)), *(np.bincount(periods, column) / sizes for column in table.T[-1 - test.df :])]
        earlier = np.arange(len(sizes) - 1)
        yield _autoregressive(np.column_stack(means), (earlier, earlier + 1), test.df, len(sizes) - 1 - test.df)


def _autoregressive(table: np.ndarray, pairs: tuple[np.ndarray, np.ndarray], k: int, df: float) -> float:
    """The likelihood ratio of the `k` columns before the last, which is the response, under AR(1) errors.

    Each model has its own best correlation. One taken from the larger model's residuals would be far too small.
    """
    table = table / np.linalg.norm(table, axis=0).clip(np.finfo(float).tiny)
    earlier, later, first = table[pairs[0]], table[pairs[1]], np.delete(table, pairs[1], axis=0)
    r, crossed = _CORRELATIONS[:, None, None], earlier.T @ later
    gram = (1 - r * r) * (first.T @ first) + later.T @ later - r * (crossed + crossed.T) + r * r * (earlier.T @ earlier)

    def deviance(width: int) -> float:
        scores = gram[:, :width, -1:]
        solved = np.linalg.solve(gram[:, :width, :width] + 1e-12 * np.eye(width), scores)
        left = (gram[:, -1, -1] - np.sum(solved * scores, axis=(1, 2))).clip(1e-30)
        return float(np.min(np.log(left) - len(first) / len(table) * np.log1p(-(_CORRELATIONS**2))))

    f = math.expm1(max(deviance(table.shape[1] - 1 - k) - deviance(table.shape[1] - 1), 0)) * df / k
    return float(special.fdtrc(k, df, f))
