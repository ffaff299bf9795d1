"""The faults of a model as it was given, in the light of what would mend it."""

from collections.abc import Iterator

import numpy as np

from residax.advice import collinearity, data, dependence, family, influence, mean, outliers, panels, variance
from residax.advice.consultation import Consultation, consult
from residax.advice.findings import Fault
from residax.advice.shared.fitting import is_checkable, is_large, without
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model
from residax.advice.shared.plans import Plan, as_a_cause, rows_of
from residax.advice.shared.thresholds import ONE_CASE


@remembered
def faults(model: Model) -> list[Fault]:
    found = [*data.faults(model), collinearity.nearly_absorbed(model) or collinearity.inflated(model)]
    found += [family.separation(model), family.unvarying(model), family.two_values(model)]
    found += [*panels.faults(model), *influence.of_design(model)]
    if is_checkable(model) and not family.is_linear_probability(model):
        found += _of_cases_and_assumptions(model, consult(model))
    elif is_checkable(model) and (answer := dependence.ask(model)):
        found.append(answer[0])
    # A case may meet two rules of leverage, of which the first says more, and one of influence, which says most.
    cases = {frozenset(f.rows): f for f in reversed(found) if f and f.kind == "leverage"}
    cases |= {frozenset(f.rows): f for f in found if f and f.kind == "influence"}
    return [f for f in found if f and (f.kind != "leverage" or cases[frozenset(f.rows)] is f)]


def _of_cases_and_assumptions(model: Model, answers: Consultation) -> Iterator[Fault | None]:
    """An outlier is one that outlasts the changes of the model. Other cases are far out only because it is wrong."""
    shaped, mended, lasting = answers.shaped, answers.cleaned.model, outliers.outliers(answers.shaped.model).rows
    if is_large(model) and shaped.steps:  # a search for masked groups in a model that is wrong is not worth the wait
        suspects = suspected = np.flatnonzero(outliers.judge(model).cases.outlier_pvalues < ONE_CASE)
    else:
        suspects, suspected = outliers.suspects(model).rows, outliers.outliers(model).rows
    far = np.append(lasting, np.setdiff1d(outliers.far_out(shaped.model), lasting))
    rows = far[np.isin(far, np.append(suspects, rows_of(answers.cleaned.steps)))]
    excused = suspected[~np.isin(suspected, far) & ~(model.distances()[suspected] > influence.HUGE)]
    own = None if (dispersed := family.dispersion(model)) else influence.of_cases(model, rows, excused)
    later = _look_again(mended, np.append(rows, own.rows).astype(int) if own else rows)
    excused = excused[~np.isin(excused, later.rows if later else ()) & (np.abs(model.cases.studentized[excused]) > 2)]
    yield from (outliers.describe(model, rows) if len(rows) else None, own)
    yield later if mended is model else _within(f"Once you {as_a_cause(answers.cleaned.steps)}", later, later=True)
    yield outliers.excused(model, excused) if len(excused) and not dispersed else None
    yield from _of_assumptions(model, answers, rows)


def _look_again(mended: Model, named: np.ndarray) -> Fault | None:
    """After a change of the model or a deletion, the estimates may rest on other cases than those that were `named`."""
    if not is_checkable(mended):
        return None
    left = outliers.outliers(mended).rows
    return influence.of_cases(mended, left, named) or (None if len(left) or len(named) else influence.of_a_pair(mended))


def _within(setting: str, fault: Fault | None, *, later: bool = False) -> Fault | None:
    return fault and fault._replace(evidence=f"{setting}, {fault.evidence[0].lower()}{fault.evidence[1:]}", later=later)


def _of_assumptions(model: Model, answers: Consultation, rows: np.ndarray) -> Iterator[Fault | None]:
    rest, mended = without(model, rows), outliers.set_aside(answers.cleaned.model)
    if not is_checkable(rest):
        return
    # Zeros and dependence that a better model explains are no faults of their own.
    lasting_zeros = any(step.mends[:1] == ("zeros",) for step in answers.shaped.steps) or family.zeros(mended)
    dependent, lasting = dependence.ask(model), dependence.ask(mended) if is_checkable(mended) else None
    dependent = dependent and lasting and (dependent if dependent[1].words == lasting[1].words else lasting)
    yield family.zeros(model) if lasting_zeros else None
    yield dependent[0] if dependent else None
    yield dependence.wandering(mended) if is_checkable(mended) and dependence.wandering(model) else None
    # Dependent errors are fewer than they seem, so their shape is judged as it will be once that is allowed for.
    allowed = (dependent and Plan(rest).then(dependent[1])) or Plan(rest)
    shape = variance.not_normal(allowed.model) and variance.not_normal(rest)
    for fault in (family.dispersion(rest), mean.fault(rest), variance.heteroscedastic(rest), shape):
        yield _within("Without the outliers", fault) if len(rows) else fault
