"""Which cases are outliers."""

from typing import NamedTuple

import numpy as np

from residax.diagnostics.masking import Masked, masked_group
from residax.report.analysis import Analysis

# False-alarm rates
ONE_CASE = 0.025
_GROUP = 0.04  # for each size. The bound is far from reached, unless cases are few
_GROUP_OF_FEW = 0.008

_ROUNDS = 3


class Outliers(NamedTuple):
    rows: np.ndarray  # worst first
    rest: Analysis
    masked: Masked | None = None  # if the test of one case misses some of them
    lasting: bool = False  # they are those that the first remedy leaves
    remote: np.ndarray = np.empty(0, int)  # the remote cases, if the outliers are among them

    @staticmethod
    def none(analysis: Analysis) -> "Outliers":
        return Outliers(np.empty(0, int), analysis)


def is_two_valued(analysis: Analysis) -> bool:
    """Such a response has events, and no outliers."""
    fit = analysis.fit
    y = analysis.problem.y[fit.mask]
    if analysis.problem.counts_cases:
        return True
    if len(y) < 8:
        return False
    low, high = np.sum(y == y.min()), np.sum(y == y.max())
    return bool(low + high == len(y) and (min(low, high) >= 3 or (y.min(), y.max()) == (0, 1)))


def find_outliers(analysis: Analysis, *, independent: bool = True) -> Outliers:
    """A masked group goes first, since it can pull the fit away from good cases. A gross case then hides the next."""
    if is_two_valued(analysis):
        return Outliers.none(analysis)
    alpha = _GROUP if analysis.fit.nobs >= max(20, 5 * analysis.fit.rank) else _GROUP_OF_FEW
    group = Masked() if analysis.is_glm else masked_group(analysis.fit, alpha, ONE_CASE)
    # Errors that go together make groups of their own.
    if not (group.apart or (independent and analysis.problem.covariance is None)):
        group = Masked()
    found, rest = group.rows, analysis.without(group.rows)
    for _ in range(1 if analysis.sampled_rows is not None else 2 * _ROUNDS if analysis.is_glm else _ROUNDS):
        rows = np.flatnonzero(rest.per_case("outlier_pvalues") < ONE_CASE)
        sizes = np.abs(rest.per_case("studentized")[rows])
        if analysis.is_glm and len(rows):  # with a known dispersion, a gross case makes others look far out too
            rows, sizes = rows[sizes >= 0.8 * sizes.max()], sizes[sizes >= 0.8 * sizes.max()]
        if not len(rows) or rest.fit.df_resid - len(rows) < 1:
            break
        found = np.append(found, rows[np.argsort(-sizes)])
        rest = analysis.without(found)
    if analysis.is_glm and 1 < len(found) <= 4 * _ROUNDS:
        for row in found:
            if not (back := analysis.without(found[found != row])).per_case("outlier_pvalues")[row] < ONE_CASE:
                found, rest = found[found != row], back
    hidden = len(group.rows) > 1 and not np.all(analysis.per_case("outlier_pvalues")[group.rows] < ONE_CASE)
    # A curve can bend to meet cases that lie on their own, so only the others can show that it is real.
    lone = len(group.rows) > 1 and bool(np.isin(group.rows, group.remote).all())
    lone = lone or group.apart or bool(np.any(analysis.per_case("leverage")[found] > 0.5))
    return Outliers(found, rest, group if hidden else None, remote=group.remote if lone else found[:0])
