"""Question 5. Are the errors independent?"""

from typing import NamedTuple

import numpy as np
from scipy import special

from residax.advice.findings import Fault, Step
from residax.advice.shared import residuals
from residax.advice.shared.estimates import fixed_effects, slopes
from residax.advice.shared.focus import Focus
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model, of_squares
from residax.advice.shared.structure import Labels, correlation, is_sorted, label_columns, neighbours, time_index
from residax.advice.shared.thresholds import FEWEST_GROUPS, LEVEL, MOST_LEVELS, STRICT
from residax.frames.naming import Term
from residax.frames.wording import listing, number, percent, pvalue

SERIAL = 0.3  # below this correlation no error is wrong by over a third, and rows that are only sorted often reach it
_RANDOM_WALK = 0.9  # beyond this, twenty rows are worth about one
_BIAS = 9  # if one random walk is fitted to another, n residuals have a correlation of only about 1 - 9 / n
_SHARED, _INFLATED = 0.02, 1.1  # the least share of the residual variance in groups, and factor on a standard error
_ALIKE = 0.3  # Cohen's medium correlation, between the counts of neighbouring values
_BULK = 3  # standard deviations. Two gross errors in one group are no sign that groups differ
_HAC = Step("errors", "use autocorrelation-robust (HAC) standard errors", {"covariance": "HAC"}, ("autocorrelation",))
HC3 = Step("errors", "use heteroscedasticity-robust (HC3) standard errors", {"covariance": "HC3"}, ("variance",))


class Groups(NamedTuple):
    labels: Labels
    number: int
    share: float  # of the residual variance that lies between them
    inflation: float  # of the variance of a mean
    pvalue: float
    gain: float  # in twice the log-likelihood
    within: str = ""  # the factor, such as years, in each of whose levels the groups share their errors


@remembered
def groups(model: Model) -> Groups | None:
    """The column outside the model, in any order of the rows, whose labels best explain the residuals."""
    rows, r = residuals.standardized(model)
    columns = [] if model.problem.counts_cases else label_columns(model.problem)
    r = np.clip(r, -_BULK, _BULK)
    tested = [found for labels in columns if (found := _in_cells(model, labels, rows, r))]
    strong = (g for g in tested if g.pvalue * len(tested) < LEVEL and g.share > _SHARED and g.inflation > _INFLATED**2)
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
    found = _one_way(model, Labels(labels.name, cells, False, False), rows, r) if count >= FEWEST_GROUPS else None
    return found and found._replace(labels=labels, number=count, within=time.variables[0])


def _one_way(model: Model, labels: Labels, rows: np.ndarray, r: np.ndarray) -> Groups | None:
    """The analysis of variance of the residuals by these labels, unless they are too few or are measurements."""
    if not len(codes := labels.codes[rows]) or codes.min() < 0:
        return None
    sizes, r = np.bincount(codes), r - r.mean()
    means, sizes = np.bincount(codes, r)[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]
    n, count, between = len(r), len(sizes), float(sizes @ means**2)
    enough = count > MOST_LEVELS or (count >= FEWEST_GROUPS and (labels.in_runs or _assigns(model, codes, rows)))
    if not enough or 2 * max(np.sum(sizes == 1), sizes.max()) > n or n <= count or not 0 < between < r @ r:
        return None
    # The fit may have used its degrees of freedom within the groups.
    df = max(n - count - int(model.fit.rank) + 1, (n - count) // 2, 1)
    within, size = (r @ r - between) / df, (n - sizes @ sizes / n) / (count - 1)
    f = between / (count - 1) / within
    if labels.are_numbers and special.fdtrc(count - 1, df, f) < LEVEL:
        f = 1 if _is_measurement(model, labels, rows, sizes, means / np.sqrt(within)) else f
    share = max(f - 1, 0) / (f - 1 + size)
    gain = of_squares(between, count) + of_squares(r @ r - between, n - count) - of_squares(r @ r, n)
    return Groups(labels, count, share, 1 + (sizes @ sizes / n - 1) * share, special.fdtrc(count - 1, df, f), gain)


def _assigns(model: Model, codes: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a predictor was given to whole groups, as a treatment is to schools. They cannot then be a factor too."""
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)
    columns = (model.fit.X[rows, j] for j in np.flatnonzero(slopes(model.problem.names)))
    return any(np.ptp(x[first]) > 0 and np.array_equal(x, x[first][group]) for x in columns)


def _is_measurement(model: Model, labels: Labels, rows: np.ndarray, sizes: np.ndarray, means: np.ndarray) -> bool:
    """An id's order means nothing. A measurement's, such as age, shows in the `means`, the `sizes` or a predictor."""
    place = np.arange(len(sizes)) - np.average(np.arange(len(sizes)), weights=sizes)
    flat = means - place * ((sizes * place) @ means) / (sizes @ place**2)
    rough, f = np.mean(np.diff(flat) ** 2 / (1 / sizes[1:] + 1 / sizes[:-1])), sizes @ means**2 / (len(sizes) - 1)
    smooth = 2 * (rough - 1) <= f - 1 and np.ptp(sizes) > 1  # groups of one size were designed
    rare = np.median(sizes) <= 2 and correlation(sizes[1:], sizes[:-1]) > _ALIKE
    order, changes = rows[np.argsort(codes := labels.codes[rows], kind="stable")], np.diff(np.sort(codes)) > 0
    steps = (np.sign(np.diff(model.fit.X[order, j])) for j in np.flatnonzero(slopes(model.problem.names)))
    follows = any(np.array_equal(step, changes) or np.array_equal(-step, changes) for step in steps)
    return bool(smooth or (not labels.in_runs and (rare or follows)))


@remembered
def may_be_time(model: Model) -> bool:
    """Whether the order of the rows can say anything about the errors."""
    problem = model.problem
    if problem.tabulated or problem.counts_cases:
        return False
    if problem.timeline:
        return problem.timeline.is_ordered
    return bool(time_index(problem)) or not is_sorted(problem, model.fit.mask, model.fit.fitted)


@remembered
def serial_correlation(model: Model) -> float:
    """That of neighbouring rows if it is large, beyond chance, and more than their coming in blocks; or else 0."""
    problem, used = model.problem, model.fit.mask & (model.cases.leverage > 0)
    e, (earlier, later) = model.cases.pearson[used], neighbours(problem, used)
    r = correlation(e[earlier], e[later])
    if problem.timeline and len(earlier) and _has_unit_effects(model):
        r -= _of_independent_errors(problem.timeline.units[used] + 1, earlier)
    if abs(r) < SERIAL or not may_be_time(model):
        return 0
    p = residuals.tests(model).lag.pvalue
    if problem.timeline or time_index(problem):
        return r if p < LEVEL else 0
    alike = np.cumsum(np.append(False, np.any(np.diff(problem.X[used], axis=0) != 0, axis=1)))
    blocks = [alike, *(labels.codes[used] for labels in label_columns(problem) if labels.in_runs)]
    return r if p < STRICT and r > 0 and not any(_is_of_blocks(e, codes, r) for codes in blocks) else 0


def _has_unit_effects(model: Model) -> bool:
    names, timeline = model.problem.names, model.problem.timeline
    factors = (term for term in (*names.absorbed, *names.described) if term.levels)
    return any(timeline and set(term.variables) == set(timeline.unit) for term in factors)


def _of_independent_errors(codes: np.ndarray, earlier: np.ndarray) -> float:
    """With an effect of its own, a unit's T residuals add up to 0. That gives them a correlation of -1 / (T - 1)."""
    return float(-np.mean(1 / (np.bincount(codes)[codes[earlier]] - 1)))


def _within(e: np.ndarray, codes: np.ndarray) -> float:
    """The correlation of neighbours in each block about its mean, above what independent errors give."""
    codes = np.cumsum(np.append(0, np.diff(codes) != 0))
    e, pairs = e - (np.bincount(codes, e) / np.bincount(codes))[codes], np.flatnonzero(np.diff(codes) == 0)
    return correlation(e[pairs], e[pairs + 1]) - _of_independent_errors(codes, pairs) if len(pairs) > 2 else 0


def _is_of_blocks(e: np.ndarray, codes: np.ndarray, r: float) -> bool:
    """A series goes on within each block of rows, and from one to the next, as from December to January."""
    edges = np.flatnonzero(np.diff(codes))
    if not len(edges) or 2 * len(edges) > len(e):
        return False
    if len(edges) + 1 < FEWEST_GROUPS:  # too few to tell by their edges
        return _within(e, codes) < SERIAL
    stops = correlation(e[edges], e[edges + 1]) < max(r / 2, -special.ndtri(LEVEL) / np.sqrt(len(edges)))
    return stops or (3 * len(edges) < len(e) and _within(e, codes) < SERIAL / 2)  # a pair shows nothing within it


def ask(model: Model) -> tuple[Fault, Step] | None:
    problem = model.problem
    if problem.is_clustered:
        return None
    if (r := serial_correlation(model)) and not _is_only_the_units(model):
        return None if problem.is_serial else _in_sequence(model, r)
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


def _in_sequence(model: Model, r: float) -> tuple[Fault, Step]:
    timeline, index = model.problem.timeline, "" if model.problem.timeline else time_index(model.problem)
    lead = f"Within each {listing(timeline.unit)}, the" if timeline and timeline.unit else "The"
    rows = f"successive periods of {timeline.time}" if timeline and timeline.time else "neighbouring rows"
    order = f"The rows are in order of {index}, so" if index else "If the rows are in order of time or place,"
    evidence = (
        f"{lead} residuals of {rows} are correlated (autocorrelation): r = {number(r, 2)} "
        f"({residuals.quoted(model, residuals.tests(model).lag)}). {'So' if timeline else order} the standard errors "
        f"are probably too {'small' if r > 0 else 'large'}."
        + " If they come in groups, such as subjects, pass those as `groups` instead." * (not index and not timeline)
        + f' With time="{index}", a report also looks for a break.' * (index in model.problem.origin.frame.names)
    )
    in_runs = any(np.count_nonzero(np.diff(unit.values[model.fit.mask])) < unit.size for unit in units(model)[:1])
    is_panel = bool(timeline.unit) if timeline else in_runs and not index
    return Fault("autocorrelation", evidence), clustered(unit) if is_panel and (unit := panel_unit(model)) else _HAC


def clustered(name: str) -> Step:
    return Step("errors", f"use cluster-robust standard errors by {name}", {"groups": name}, ("dependence",))


def robust_errors(model: Model, focus: Focus | None) -> Step:
    """In a panel, clusters also allow for dependence that a test has missed. In a two-way table there is no panel."""
    names, unit = model.problem.names, panel_unit(model)
    is_table = not names.absorbed and len(names.described) == 2 and all(term.levels for term in names.described)
    return clustered(unit) if unit and not is_table and not (focus and unit in focus.variables) else HC3


def panel_unit(model: Model) -> str:
    """The column that tells the series of a panel apart, if they are enough to cluster by."""
    if (timeline := model.problem.timeline) and len(timeline.unit) == 1 and timeline.number_of_units > MOST_LEVELS:
        return timeline.unit[0]
    return next((unit.variables[0] for unit in units(model)), "")


def units(model: Model) -> list[Term]:
    """The fixed effects that are a column of the data, such as firms, beside other terms. The largest is first."""
    names = model.problem.names
    alone = not names.absorbed and len(fixed_effects(names)) == len(names.numbers)
    return [] if alone else [term for term in _plain_factors(model) if term.size > MOST_LEVELS]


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
        lag = _within(np.clip(r[order], -_BULK, _BULK), codes := unit.codes[rows][order])
        if lag >= SERIAL and (p := special.ndtr(-lag * np.sqrt(np.sum(np.diff(codes) == 0)))) < STRICT:
            evidence = (
                f"Within each {unit.variables[0]}, the residuals of successive rows are correlated: r is "
                f"{number(lag, 2)} above what independent errors give ({pvalue(p)}). A fixed effect does not remove "
                "that, so the standard errors are probably too small."
            )
            return Fault("dependence", evidence), clustered(unit.variables[0])
    return None


def wandering(model: Model) -> Fault | None:
    """Granger and Newbold's spurious regression. Clusters allow for it, since each has its own drift."""
    if model.problem.is_clustered or panel_unit(model) or (r := serial_correlation(model)) <= 0:
        return None
    fitted, (earlier, later) = model.fit.fitted[model.fit.mask], neighbours(model.problem, model.fit.mask)
    if r < _RANDOM_WALK and min(r, correlation(fitted[earlier], fitted[later])) < _RANDOM_WALK - _BIAS / len(fitted):
        return None
    return Fault(
        "data",
        f"The residuals cannot be told from a random walk of this length (r = {number(r, 2)} between neighbours). "
        "Unrelated series that drift often look related, and no kind of standard errors mends that.",
        "If the rows are times, fit the changes too, as in I(y.diff()) ~ I(x.diff()).",
        urgent=True,
        subject="drift",
    )
