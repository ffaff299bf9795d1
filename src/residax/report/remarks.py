"""What a report says besides its findings, so that a reader takes no more from it than was checked."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from residax.advice import additions, breaks, dependence, family, panels, variance
from residax.advice.findings import Finding, Kind
from residax.advice.shared import residuals
from residax.advice.shared.changes import largest_change, most_moving, movement, overturned, shifts_between
from residax.advice.shared.estimates import coefficients, slopes
from residax.advice.shared.fitting import is_checkable, sample, without
from residax.advice.shared.models import Model
from residax.advice.shared.thresholds import SIGNIFICANT, STRICT
from residax.core.generalized import working
from residax.frames.wording import agree, case_list, counted, listing, number, percent, pvalue
from residax.report.tables import dispersion_tests

_NEEDED = 10  # the squared t at which a test at 2% has a power of 80%
_HIDDEN = 0.1  # a share of the residual variance that a reader would not expect a check to miss
_FEW_GROUPS = 30  # with fewer, a cluster-robust test can be off by half its level
_FEW_TREATED = 3  # groups, with which no such test works (MacKinnon and Webb, 2018)
_FEWEST_DF = 4  # with fewer, Satterthwaite's approximation is itself rough (Tipton, 2015)
_FORMS = {"interaction": "an interaction of {}", "link": "the link", "reset": "the mean as a whole, by RESET"}


def limits(model: Model, findings: list[Finding]) -> str:
    """For a model with no remedy: the departures that fell short of a finding, and what no test could see."""
    said = [] if findings else ["No findings, which does not show that the model is right."]
    if not is_checkable(model):
        return " ".join(said)
    kinds = {finding.kind for finding in findings}
    fresh = ((words, p) for kind, words, p in _departures(sample(model)) if p < SIGNIFICANT and kind not in kinds)
    if found := [f"{words} ({pvalue(p)})" for words, p in fresh]:
        one, several = "One departure is significant, but is", "Some departures are significant, but are"
        lead = agree(found, f"{one} slight or fails", f"{several} slight or fail")
        said.append(f"{lead} a further check: {listing(found, most=8)}.")
    if (hidden := _NEEDED / (_NEEDED + working(model.fit).df_resid)) > _HIDDEN and not model.problem.counts_cases:
        said.append(
            f"A small sample hides much: among {counted(model.fit.nobs, 'case')}, a missing term can explain "
            f"{percent(hidden)} of the residual variance and go unseen."
        )
    return " ".join(said)


def _departures(model: Model) -> Iterator[tuple[Kind, str, float]]:
    """Under the report's own errors. The best of several tests must stand out among them."""
    problem, tests, errors = model.problem, additions.tests(model), residuals.tests(model)
    rivals, said = Counter(addition.form for addition in tests), set()
    for addition in sorted(tests, key=lambda addition: tests[addition].pvalue):
        form = _FORMS.get(addition.form, "a curve in {}")
        if (p := tests[addition].pvalue) * rivals[addition.form] >= SIGNIFICANT or form in said:
            continue
        if problem.covariance and (whole := additions.test(model, addition)):
            p = max(p, additions.robust_test(model, whole).pvalue)
        if p * rivals[addition.form] < SIGNIFICANT:
            said.add(form)
            yield "curvature", form.format(addition.name(model).replace(":", " and ")), p
    for addition, test in breaks.strongest(model).items():
        yield "break", f"a structural break at {breaks.name(model, addition)}", test.pvalue
    if not problem.covariance:
        for name, found in (dispersion_tests(model) or {}).items():
            kind: Kind = "underdispersion" if name == "underdispersion" else "overdispersion"
            yield kind, kind, found.pvalue
        if variance.is_free(model) and errors.variances[0].corrected < SIGNIFICANT:
            yield "variance", "heteroscedasticity", errors.variances[0].test.pvalue
    if problem.is_normal and not family.is_two_valued(model):
        yield "normality", "errors that are not normal", errors.normality.pvalue
    if not problem.allows_dependence and dependence.may_be_time(model):
        yield "autocorrelation", "a correlation of neighbouring rows", errors.lag.pvalue


def cautions(model: Model, findings: list[Finding], advised: bool) -> str:
    """About the estimates and their p-values."""
    named = advised or any(finding.kind in ("outlier", "influence") for finding in findings)
    separated = "" if model.problem.covariance else family.penalty_alone(model)  # or else it is a finding
    said = "" if named else _fragility(model), _of_the_order(model, findings), *_of_clusters(model), separated
    return " ".join(filter(None, said))


def _fragility(model: Model) -> str:
    """Those cases, and what leaving them out does. An effect that it would make significant is no result."""
    names = model.problem.names
    if not len(rows := most_moving(model, slopes(names) | (len(names.columns) == 1))):
        return ""
    rest = without(model, rows)
    (shift, text), shifts = largest_change(model, rest), np.where(slopes(names), shifts_between(model, rest), 0)
    if shift < np.inf and shifts.any():
        text = movement(model, rest, int(shifts.argmax()), shifts.max())
    return (
        f"{case_list(names, rows)} {agree(rows, 'moves', 'move')} the estimates most. Without "
        f"{agree(rows, 'it', 'them')}, {text}{overturned(model, rest, clearly=False, gains=False)}."
    )


def _of_the_order(model: Model, findings: list[Finding]) -> str:
    """A series that only rises cannot be told from a file that was sorted."""
    problem = model.problem
    allowed = problem.allows_dependence or any(finding.kind == "dependence" for finding in findings)
    if allowed or problem.timeline or problem.tabulated or problem.counts_cases or not is_checkable(model):
        return ""
    if dependence.may_be_time(model) or not (test := residuals.tests(model).lag).pvalue < STRICT:
        return ""
    return (
        f"Neighbouring rows have like residuals ({pvalue(test.pvalue)}), but the rows look sorted. "
        "If they are a series instead, pass `time`."
    )


def _of_clusters(model: Model) -> Iterator[str]:
    problem, wanted = model.problem, slopes(model.problem.names)
    if not problem.is_clustered:
        return
    if scarce := problem.names.columns_where(rare := wanted & _in_few_groups(model)):
        yield (
            f"At most {_FEW_TREATED} groups differ from the rest in {listing(scarce)}, so neither a cluster-robust "
            "p-value nor a wild bootstrap test can be trusted there."
        )
    if not (wanted := wanted & ~rare).any() and scarce:
        return
    if problem.has_own_df:
        if (least := np.fmin.reduce(coefficients(model).df[wanted], initial=np.inf)) < _FEWEST_DF:
            yield f"A {problem.covariance} test here has only {number(least, 2)} df, so its p-value is rough."
    elif (few := min(panels.numbers_of_groups(model))) < _FEW_GROUPS:
        yield f"With {counted(few, 'group')}, the p-values are rough."
        if (one_way := len(problem.groupings) == 1) and problem.can_delete_groups:
            yield 'report.refit(covariance="CR2") allows for that.'
        if model.offers("linear"):
            which = ")" if one_way else ", groups=...), on those groups alone"
            yield f"Confirm one that matters with rx.wild_test(key, report, hypothesis{which}."


def _in_few_groups(model: Model) -> np.ndarray:
    """The columns that have one value in all but a few of the groups."""
    X, codes = model.fit.X[model.fit.mask], model.problem.groupings[0][0][model.fit.mask]
    found = np.zeros(X.shape[1], bool)
    for j in np.flatnonzero(slopes(model.problem.names)):
        found[j] = 0 < len(np.unique(codes[X[:, j] != np.median(X[:, j])])) <= _FEW_TREATED < len(np.unique(codes))
    return found
