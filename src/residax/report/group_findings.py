"""A declared group that decides a coefficient."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from residax.diagnostics.groups import group_influence
from residax.frames.naming import shorten
from residax.frames.wording import agree, counted, listing, number
from residax.report.analysis import Analysis
from residax.report.changes import code_without, largest_change, overturned
from residax.report.findings import Ranked

_ALPHA = 0.002  # the changes have longer tails than a t, so the real rate is several times this
_FEWEST = 5


def group_findings(analysis: Analysis) -> Iterator[Ranked]:
    """It counts if it moves a coefficient by over a standard error, and far more than the other groups do."""
    codes, labels = analysis.problem.grouping
    if not labels or not analysis.slopes.any() or analysis.fit.df_resid < 2:
        return
    present = len(np.unique(codes[analysis.fit.mask]))
    if (
        analysis.problem.covariance
        and (blank := analysis.slopes & np.isnan(analysis.stderr) & (analysis.fit.stderr > 0)).any()
    ):
        columns = np.array(analysis.names.columns)[blank].tolist()
        yield Ranked(
            56,
            "data",
            f"{listing(columns)} {agree(columns, 'rests', 'rest')} on a single group, and so "
            f"{agree(columns, 'has', 'have')} no clustered standard error.",
        )
    if present < _FEWEST:
        yield Ranked(
            57,
            "data",
            f"With {counted(present, 'group')}, clustered standard errors are themselves very uncertain.",
            "For effects within the groups, make the groups a factor of the model instead.",
        )
        return
    influence = group_influence(analysis.padded, analysis.groups)
    squares = np.nan_to_num(np.asarray(influence.dfbeta)[:, analysis.slopes]) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(np.sqrt(squares * (present - 1) / (squares.sum(axis=0) - squares))).max(axis=1)
    group = int(ratios.argmax())
    if ratios[group] > -special.stdtrit(present - 1, _ALPHA / (2 * present * squares.shape[1])):
        rows = np.flatnonzero(analysis.fit.mask & (codes == group))
        rest, distance = analysis.without(rows), influence.cooks_distance[group]
        shift, effect = largest_change(analysis, rest)
        size = f", Cook's distance {number(distance, 2)}" * bool(distance > 0)
        if 1.5 < shift < np.inf:
            yield Ranked(
                80,
                "influence",
                f"Group {shorten(str(labels[group]), 40)} is influential ({counted(len(rows), 'case')}{size}). "
                f"Without it, {effect}{overturned(analysis, rest)}.",
                f"Check what sets it apart, and report both fits: {code_without(analysis, rows)}.",
                rows,
            )
