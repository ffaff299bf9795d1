"""Warn of failed replicates that could mislead a reader of the table."""

import numpy as np

from residax.frames.wording import counted, listing, percent
from residax.runtime.tracing.randomness import warn_caller
from residax.studies.grids import Grid
from residax.studies.scoreboards import Scores
from residax.studies.summaries import Summary

# Failures are seldom a random sample. Past this share, leaving them out can move a rate by as much as a test's level.
_MANY = 0.05
_MOST_NAMED = 5
# A spread with this relative error rests on four replicates. Of so many normal estimates it has 7%.
_UNSURE, _ENOUGH = 0.25, 100

Counts = list[dict[str, int]]  # for each condition and measure


def warn_of_failures(grid: Grid, outcomes: list[Summary], total: int) -> None:
    failed = [dict(zip(o.columns, (total - o.figures["n_valid"]).tolist(), strict=True)) for o in outcomes]
    if places := _worst(grid, failed, total, _MANY * total):
        warn_caller(
            f"Many replicates failed, giving NaN or infinity: {places}. A mean describes only the other replicates, "
            "which may not be typical."
        )
    # These are the most extreme values, so leaving out even one moves a mean by any amount.
    if places := _worst(grid, [outcome.infinite for outcome in outcomes], total, 0):
        warn_caller(
            f"Some replicates are infinite, and count as failed: {places}. A mean leaves them out, although they are "
            "the most extreme. Return a bounded measure, or take a median of the table that summary=False gives."
        )


def warn_of_failed_methods(grid: Grid, outcomes: list[Scores], total: int) -> None:
    if places := _worst(grid, [outcome.failed if outcome.unequal else {} for outcome in outcomes], total, 0):
        warn_caller(
            f"Methods are compared on different replicates, since some failed: {places}. A method can look better for "
            "failing in the hard ones. Pass common=True to count only those in which every method succeeded."
        )
    if places := _worst(
        grid, [{} if outcome.unequal else outcome.failed for outcome in outcomes], total, _MANY * total
    ):
        warn_caller(
            f"Many replicates failed: {places}. The measures describe only the others, which may not be typical."
        )
    if places := _worst(grid, [outcome.impossible for outcome in outcomes], total, 0):
        warn_caller(
            f"Some replicates have an impossible number, and count as failed: {places}. That is an infinite estimate "
            "or truth, a negative `stderr`, a `df` of 0 or less, `lower` above `upper`, or a `pvalue` outside 0 to 1."
        )


def warn_of_wild_estimates(grid: Grid, outcomes: list[Scores]) -> None:
    places = []
    for row, table in enumerate(outcome.figures for outcome in outcomes):
        is_sharded = np.strings.startswith(table["measure"], "empirical_se") & (table["n_valid"] >= _ENOUGH)
        methods = dict.fromkeys(table["method"][is_sharded & (table["mcse"] > _UNSURE * table["value"])].tolist())
        places += [f"{listing(list(map(repr, methods)))} at {grid.describe(row)}"] if methods else []
    if places:
        warn_caller(
            f"A few wild estimates make up most of the spread: {'; '.join(places[:_MOST_NAMED])}. It may be infinite, "
            "and its Monte Carlo error is too small. Compare coverage, or quantiles from `study` with summary=False."
        )


def warn_of_comparisons(grid: Grid, compared_nan: Counts, total: int) -> None:
    """The table does not show these at all, so any number is worth a word."""
    if places := _worst(grid, compared_nan, total, 0):
        warn_caller(
            f"Some replicates failed unseen, since a comparison with NaN is False: {places}. To count them as failed, "
            "return NaN for them, as in `jnp.where(jnp.isnan(p), jnp.nan, p < 0.05)`."
        )


def _worst(grid: Grid, counts: Counts, total: int, allowed: float) -> str:
    """The conditions and measures with more than is `allowed`, the worst first."""
    rows = [row for row, found in enumerate(counts) if max(found.values(), default=0) > allowed]
    places = []
    for row in sorted(rows, key=lambda row: -max(counts[row].values()))[:_MOST_NAMED]:
        worst = sorted(counts[row].items(), key=lambda item: -item[1])
        shares = [f"{percent(count / total)} for {name!r}" for name, count in worst if count > allowed]
        places.append(f"{listing(shares, most=_MOST_NAMED)} at {grid.describe(row)}")
    rest = len(rows) - len(places)
    return "; ".join([*places, f"and {counted(rest, 'more condition')}"] if rest else places)
