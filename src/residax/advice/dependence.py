"""Question 5. Are the errors independent?"""

from typing import NamedTuple

import numpy as np
from scipy import special

from residax.advice.family import is_two_valued
from residax.advice.findings import Fault, Step
from residax.advice.shared import residuals
from residax.advice.shared.estimates import slopes
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model, of_squares
from residax.advice.shared.structure import Labels, is_sorted, label_columns, neighbours, time_index
from residax.advice.shared.thresholds import (
    BULK,
    FEWEST_GROUPS,
    LEVEL,
    MOST_LEVELS,
    NEAR_UNIT_ROOT,
    SERIAL,
    SMALL_SHARE,
    STRICT,
    TENTH,
)
from residax.frames.naming import Term
from residax.frames.wording import listing, number, percent, pvalue

_HAC = Step(
    "errors", "use standard errors that allow for correlated neighbours", {"covariance": "HAC"}, ("autocorrelation",)
)


class Groups(NamedTuple):
    labels: Labels
    number: int
    share: float  # of the residual variance that lies between them
    inflation: float  # of the variance of a mean
    pvalue: float
    gain: float  # in twice the log-likelihood
    within: str = ""  # the factor, such as years, in each of whose levels the groups share their errors


def lag_correlation(e: np.ndarray, pairs: tuple[np.ndarray, np.ndarray] | None = None) -> float:
    """Of these `pairs` of neighbours, or else of successive entries."""
    return _correlation(e[1:], e[:-1]) if pairs is None else _correlation(e[pairs[0]], e[pairs[1]])


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if len(a) > 2 and np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0


@remembered
def groups(model: Model) -> Groups | None:
    """The column outside the model, in any order of the rows, whose labels best explain the residuals."""
    rows, r = residuals.standardized(model)
    columns = [] if model.problem.counts_cases else label_columns(model.problem)
    r = np.clip(r, -BULK, BULK)  # two gross errors in one group are no sign that groups differ
    tested = [found for labels in columns if (found := _in_cells(model, labels, rows, r))]
    strong = [
        found
        for found in tested
        if found.pvalue * len(tested) < LEVEL and found.share > SMALL_SHARE and found.inflation > (1 + TENTH) ** 2
    ]
    return max(strong, key=lambda found: found.gain, default=None)


def _in_cells(model: Model, labels: Labels, rows: np.ndarray, r: np.ndarray) -> Groups | None:
    """With an effect for each firm, a state's residuals add up to 0. But its firms may still share each year's luck."""
    factors, codes = _plain_factors(model), labels.codes[rows]
    if len(factors) < 2 or not units(model) or not len(codes) or codes.min() < 0:
        return _one_way(model, labels, rows, r)
    (unit, time), count = factors[:2], len(np.unique(codes))
    if len(np.unique(unit.values[rows] * (codes.max() + 1) + codes)) > len(np.unique(unit.values[rows])):
        return _one_way(model, labels, rows, r)
    cells = np.where(time.codes < 0, -1, labels.codes * time.size + time.codes)
    found = _one_way(model, Labels(labels.name, cells, False, False), rows, r)
    if not found or count < FEWEST_GROUPS:
        return None
    return found._replace(labels=labels, number=count, within=time.variables[0])


def _one_way(model: Model, labels: Labels, rows: np.ndarray, r: np.ndarray) -> Groups | None:
    """The analysis of variance of the residuals by these labels, unless they are too few or are measurements."""
    if not len(codes := labels.codes[rows]) or codes.min() < 0:
        return None
    sizes, r = np.bincount(codes), r - r.mean()
    means, sizes = np.bincount(codes, r)[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]
    n, count, between = len(r), len(sizes), float(sizes @ means**2)
    enough = count > MOST_LEVELS or (count >= FEWEST_GROUPS and (labels.in_runs or _assigns(model, codes, rows)))
    if not enough or 2 * np.sum(sizes == 1) > n or n <= count or not 0 < between < r @ r:
        return None
    # The fit may have used its degrees of freedom within the groups.
    df = max(n - count - int(model.fit.rank) + 1, (n - count) // 2, 1)
    within, size = (r @ r - between) / df, (n - sizes @ sizes / n) / (count - 1)
    f = between / (count - 1) / within
    # Labels have no order. If neighbouring numbers have like means, they measure something, as ages do,
    # unless each has as many rows as the others.
    if labels.are_numbers and f > 1 and np.ptp(sizes) > 1:
        place = np.arange(count) - np.average(np.arange(count), weights=sizes)
        flat = means - place * ((sizes * place) @ means) / (sizes @ place**2)
        rough = np.mean(np.diff(flat) ** 2 / (1 / sizes[1:] + 1 / sizes[:-1])) / within
        f = f if 2 * (rough - 1) > f - 1 else 1
    share = max(f - 1, 0) / (f - 1 + size)
    gain = of_squares(between, count) + of_squares(r @ r - between, n - count) - of_squares(r @ r, n)
    return Groups(labels, count, share, 1 + (sizes @ sizes / n - 1) * share, special.fdtrc(count - 1, df, f), gain)


def _assigns(model: Model, codes: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a predictor was given to whole groups, as a treatment is to schools. They cannot then be a factor too."""
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)
    columns = (model.fit.X[rows, j] for j in np.flatnonzero(slopes(model.problem.names)))
    return any(np.ptp(x[first]) > 0 and np.array_equal(x, x[first][group]) for x in columns)


@remembered
def may_be_time(model: Model) -> bool:
    """Whether the order of the rows can say anything about the errors."""
    problem = model.problem
    if problem.tabulated or problem.counts_cases:
        return False
    if problem.timeline:
        return problem.timeline.is_ordered
    return bool(time_index(problem)) or not is_sorted(problem, model.fit.mask, is_two_valued(model))


@remembered
def serial_correlation(model: Model) -> float:
    """That of neighbouring rows if it is large, beyond chance, and more than their coming in blocks; or else 0."""
    problem, used = model.problem, model.fit.mask & (model.cases.leverage > 0)
    e = model.cases.pearson[used]
    r = lag_correlation(e, pairs := neighbours(problem, used))
    if problem.timeline and len(pairs[0]) and _has_unit_effects(model):
        r -= _of_independent_errors(problem.timeline.units[used] + 1, pairs[0])
    if abs(r) < SERIAL or not may_be_time(model):
        return 0
    p = residuals.tests(model).lag.pvalue
    if problem.timeline or time_index(problem):
        return r if p < LEVEL else 0
    alike = np.cumsum(np.append(False, np.any(np.diff(problem.X[used], axis=0) != 0, axis=1)))
    blocks = [alike, *(labels.codes[used] for labels in label_columns(problem) if labels.in_runs)]
    return r if p < STRICT and r > 0 and not any(_stops_at_edges(e, codes, r) for codes in blocks) else 0


def _has_unit_effects(model: Model) -> bool:
    names, timeline = model.problem.names, model.problem.timeline
    factors = (term for term in (*names.absorbed, *names.described) if term.levels)
    return any(timeline and set(term.variables) == set(timeline.unit) for term in factors)


def _of_independent_errors(codes: np.ndarray, earlier: np.ndarray) -> float:
    """With an effect of its own, a unit's T residuals add up to 0. That gives them a correlation of -1 / (T - 1)."""
    return float(-np.mean(1 / (np.bincount(codes)[codes[earlier]] - 1)))


def _stops_at_edges(e: np.ndarray, codes: np.ndarray, r: float) -> bool:
    """A series carries on from one block of rows to the next, as from December to January. Groups do not."""
    edges = np.flatnonzero(np.diff(codes))
    if not len(edges) or 2 * len(edges) > len(e):
        return False
    if len(edges) + 1 < FEWEST_GROUPS:  # too few to tell, so ask what their means leave
        return lag_correlation(np.concatenate([part - part.mean() for part in np.split(e, edges + 1)])) < SERIAL
    across = _correlation(e[edges], e[edges + 1])
    return across < max(r / 2, -special.ndtri(LEVEL) / np.sqrt(len(edges)))


def ask(model: Model) -> tuple[Fault, Step] | None:
    problem = model.problem
    if problem.is_clustered:
        return None
    if (r := serial_correlation(model)) and not _is_only_the_units(model):
        return None if problem.is_serial else _in_time(model, r) or _in_sequence(model, r)
    if (found := groups(model)) is None:
        return _within_units(model)
    name, within = found.labels.name, found.within and f" in each {found.within}"
    evidence = (
        f"The rows come in {found.number:,} groups of {name}, which share {percent(found.share)} of the residual "
        f"variance{within} ({pvalue(found.pvalue)}). Standard errors that take the rows to be independent can be "
        f"{'' if within else 'up to '}{number(found.inflation**0.5, 2)} times too small{within and ', or more'}."
    )
    return Fault("dependence", evidence), clustered(name)


def _is_only_the_units(model: Model) -> bool:
    """Units that differ in their levels make neighbours alike too, however far apart they lie."""
    timeline = model.problem.timeline
    return bool(timeline and (found := groups(model)) and (found.labels.name,) == timeline.unit)


def _in_time(model: Model, r: float) -> tuple[Fault, Step] | None:
    if (timeline := model.problem.timeline) is None:
        return None
    within = f"Within each {listing(timeline.unit)}, the" if timeline.unit else "The"
    fault = Fault(
        "autocorrelation",
        f"{within} residuals of successive {f'periods of {timeline.time}' if timeline.time else 'rows'} are "
        f"correlated: r = {number(r, 2)} ({residuals.quoted(model, residuals.tests(model).lag)}). The standard errors "
        f"are probably too {'small' if r > 0 else 'large'}.",
    )
    many = len(timeline.unit) == 1 and timeline.number_of_units > MOST_LEVELS
    return fault, clustered(timeline.unit[0]) if many else _HAC


def clustered(name: str) -> Step:
    return Step("errors", f"cluster the standard errors by {name}", {"groups": name}, ("dependence", "autocorrelation"))


def _in_sequence(model: Model, r: float) -> tuple[Fault, Step]:
    index = time_index(model.problem)
    named = index in model.problem.origin.frame.names
    order = f"The rows are in order of {index}, so" if index else "If the rows are in order of time or place,"
    fault = Fault(
        "autocorrelation",
        f"The residuals of neighbouring rows are correlated: r = {number(r, 2)} "
        f"({residuals.quoted(model, residuals.tests(model).lag)}). {order} the standard errors are probably too "
        f"{'small' if r > 0 else 'large'}."
        + ("" if index else " If they come in groups, such as subjects, pass those as `groups` instead.")
        + (f' With time="{index}", a report also looks for a break.' if named else ""),
    )
    for unit in () if index else units(model):  # in a panel, each has a series of its own
        if np.count_nonzero(np.diff(unit.values[model.fit.mask])) < unit.size:
            return fault, clustered(unit.variables[0])
    return fault, _HAC


def units(model: Model) -> list[Term]:
    """The fixed effects that are a column of the data, such as firms, with the most levels first."""
    return [term for term in _plain_factors(model) if term.size > MOST_LEVELS]


def _plain_factors(model: Model) -> list[Term]:
    names, columns = model.problem.names, model.problem.origin.frame.names
    plain = (t for t in (*names.absorbed, *names.described) if len(t.variables) == 1 and t.variables[0] in columns)
    return sorted((term for term in plain if term.levels), key=lambda term: -term.size)


def _in_order_of_time(model: Model, unit: Term, rows: np.ndarray) -> np.ndarray | None:
    """Each unit's rows in turn: by a factor of numbers that each has once, such as years, or else as they stand."""
    frame, codes = model.problem.origin.frame, unit.values[rows]
    for time in (term for term in _plain_factors(model) if term is not unit and frame.is_numeric(term.variables[0])):
        order = np.lexsort((time.values[rows], codes))
        if np.all((np.diff(codes[order]) != 0) | (np.diff(time.values[rows][order]) != 0)):
            return order
    return np.argsort(codes, kind="stable") if may_be_time(model) else None


def _within_units(model: Model) -> tuple[Fault, Step] | None:
    """Each unit's series may be spread over the table."""
    if model.problem.is_serial or model.problem.tabulated or model.problem.timeline:
        return None
    rows, r = residuals.standardized(model)
    for unit in units(model):
        if (order := _in_order_of_time(model, unit, rows)) is None:
            continue
        codes = unit.codes[rows][order]
        pairs, e = np.flatnonzero(np.diff(codes) == 0), np.clip(r[order], -BULK, BULK)
        if len(pairs) <= 2:
            continue
        lag = _correlation(e[pairs], e[pairs + 1]) - _of_independent_errors(codes, pairs)
        if lag >= SERIAL and (p := special.ndtr(-lag * np.sqrt(len(pairs)))) < STRICT:
            evidence = (
                f"Within each {unit.variables[0]}, the residuals of successive rows are correlated: r is "
                f"{number(lag, 2)} above what independent errors give ({pvalue(p)}). A fixed effect does not remove "
                "that, so the standard errors are probably too small."
            )
            return Fault("dependence", evidence), clustered(unit.variables[0])
    return None


def wandering(model: Model) -> Fault | None:
    """Granger and Newbold's spurious regression. Clusters allow for it, since each has its own drift."""
    in_panel = units(model) or ((timeline := model.problem.timeline) and timeline.number_of_units > MOST_LEVELS)
    if model.problem.is_clustered or in_panel or (r := serial_correlation(model)) < NEAR_UNIT_ROOT:
        return None
    return Fault(
        "data",
        f"The residuals drift like a random walk (r = {number(r, 2)} between neighbours). Unrelated series that drift "
        "often look related, and no kind of standard errors mends that.",
        "If the rows are times, fit the changes too, as in I(y.diff()) ~ I(x.diff()).",
        urgent=True,
        subject="drift",
    )
