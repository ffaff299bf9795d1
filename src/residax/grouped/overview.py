"""A long table's models in a few lines: how many, their statuses, and those that most need a look."""

import textwrap
from collections.abc import Callable, Iterator

import numpy as np

from residax.advice.shared.thresholds import LEVEL
from residax.core.status import Status
from residax.frames.wording import counted, listing, number, pvalue
from residax.grouped.rows import LongTable
from residax.grouped.statistics import TESTS
from residax.grouped.tables import Columns

_WIDTH, _NAMED = 100, 3
_STATUSES = {
    Status.INVALID_INPUT: "an infinite value, a negative weight or an impossible response, so no results",
    Status.NOT_CONVERGED: "no convergence, so no results",
    Status.TOO_FEW_CASES: "too few cases to be checked",
    Status.SEPARATION: 'separation, so an infinite coefficient (try penalty="firth")',
    Status.BOUNDARY: "a fit on the boundary, so no standard errors",
    Status.ILL_CONDITIONED: "so much rounding that fewer than three digits may be right",
    Status.PERFECT_FIT: "a perfect fit",
    Status.ALIASED: "an aliased column, so some coefficients have no estimate",
    Status.UNIT_LEVERAGE: "a case of leverage 1",
    Status.MISSING_ROWS: "rows left out for a missing value",
}
_FAULTS = "An outlier", "Curvature", "A link that does not suit", "Overdispersion", "Heteroscedasticity"
_FEWEST_DF = 5  # with fewer, the ties of a rounded response pass for an exact fit with an outlier


def render(table: LongTable, found: Columns) -> str:
    checked = found["nobs"] - found["rank"] >= _FEWEST_DF
    statuses, looks = list(_statuses(table, found["status"])), list(_looks(table, found, checked))
    if checked.any():
        looks.insert(0, "Most in need of a look, with report(key):" if looks else "No model stands out.")
    if small := np.count_nonzero(~checked & (found["nobs"] - found["rank"] >= 2)):
        looks.append(f"Too small to be checked here: {counted(small, 'model')}. See `summary` for their statistics.")
    statuses = ["Statuses:", *statuses] if statuses else ["Every model has status 0."]
    parts = filter(None, [[table.problem.title, *_headline(table)], statuses, looks])
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
    return "\n\n".join("\n".join(map(wrapper.fill, part)) for part in parts)


def _headline(table: LongTable) -> Iterator[str]:
    problem, names, sizes = table.problem, table.keys.names, table.sizes
    if table.window is None:
        rows = f"{sizes.min():,} to {sizes.max():,} rows" if np.ptp(sizes) else counted(sizes[0], "row")
        what = f"one for each {listing(names)}, of {rows}"
    else:
        what = f"one for each window of {counted(table.window, 'row')}"
        what += f" within each {listing(names[:-1])}" if names[:-1] else ""
    estimator = problem.estimator
    kind = f"; {estimator.describe(estimator.family.name)}" if problem.family else ""
    errors = f"; {problem.covariance} errors" if problem.covariance else ""
    yield f"{counted(len(table.starts), 'model')}, {what}{kind}{errors}"
    if strays := len(problem.y) - len(table.order):
        yield f"In no model: {counted(strays, 'row')} with a missing key."
    if short := np.count_nonzero(table.counts == 0):
        yield f"With no window: {counted(short, 'group')} of fewer rows."


def _statuses(table: LongTable, status: np.ndarray) -> Iterator[str]:
    """So few cases are aliased or fitted perfectly as a matter of course."""
    status = np.where(status & Status.TOO_FEW_CASES, status & (Status.TOO_FEW_CASES | Status.MISSING_ROWS), status)
    if status.any() and (sound := np.count_nonzero(status == 0)):
        yield f"  {sound:,} with nothing to report"
    for flag, words in _STATUSES.items():
        if len(models := np.flatnonzero(status & flag)):
            yield f"  {len(models):,} with {words}: {_some(table, models, lambda _: '')}"


def _looks(table: LongTable, found: Columns, checked: np.ndarray) -> Iterator[str]:
    """A test must be significant after Bonferroni's correction. One fault sets off the later tests too."""
    names, cooks = table.problem.names, found["max_cooks_distance"]
    worst, unnamed = table.rows_at(found["max_cooks_case"]), checked.copy()
    for key, words in zip(TESTS, _FAULTS, strict=True):
        p = found.get(key, np.ones(len(worst)))
        if len(models := np.flatnonzero(unnamed & (p < LEVEL / len(p)))):
            unnamed[models], models = False, models[np.argsort(p[models], kind="stable")]
            yield f"  {words}, in {len(models):,}: {_some(table, models, lambda m, p=p: f' ({pvalue(p[m])})')}"
    # With few cases for each coefficient, some distance is nearly always large.
    if len(models := np.flatnonzero(unnamed & (cooks > 1) & (found["nobs"] >= 5 * found["rank"]))):
        models = models[np.argsort(-cooks[models], kind="stable")]
        named = _some(table, models, lambda m: f" ({number(cooks[m], 2)} for case {names.case(int(worst[m]))})")
        yield f"  A Cook's distance over 1, in {len(models):,}: {named}"


def _some(table: LongTable, models: np.ndarray, remark: Callable[..., str]) -> str:
    """The first few. Windows that overlap would all tell of the same rows."""
    shown, left = list[str](), models
    while len(left) and len(shown) < _NAMED:
        shown.append(f"{table.name(left[0])}{remark(left[0])}")
        left = left[np.abs(table.starts[left] - table.starts[left[0]]) >= (table.window or 1)]
    return "; ".join(shown) + (f"; and {len(models) - len(shown):,} more" if len(models) > len(shown) else "")
