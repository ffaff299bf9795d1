"""A consultant's questions, in order. Each is asked of the model as the earlier answers have mended it.

1. Is it the right kind of model? (family.py)
2. Is the response on a sensible scale? (scale.py)
3. Are some cases gross errors? (outliers.py)
4. Is the mean right? (mean.py, breaks.py)
5. Are the errors independent? (dependence.py)
6. Is the variance constant? (variance.py)
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from residax.advice import collinearity, data, dependence, family, influence, mean, outliers, panels, scale, variance
from residax.advice.findings import Fault
from residax.advice.shared.fitting import is_large, sample, without
from residax.advice.shared.focus import Focus
from residax.advice.shared.likelihoods import DECISIVE
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model
from residax.advice.shared.plans import Plan, changes_of, rows_of, unless_it_fails
from residax.advice.shared.thresholds import DOUBLE, LARGE_SHARE, ONE_CASE
from residax.core.generalized import working
from residax.core.status import Status

_SETTLED = Status.NOT_CONVERGED | Status.BOUNDARY | Status.PERFECT_FIT


class Consultation(NamedTuple):
    shaped: Plan  # by questions 1, 2 and 4, on all the cases
    cleaned: Plan  # and by question 3
    endings: list[Plan]  # and by questions 5 and 6: the best way, and perhaps a plainer one


def is_checkable(model: Model) -> bool:
    return working(model.fit).df_resid >= 2 and not model.fit.status & _SETTLED


def consult(model: Model, focus: Focus | None = None, *, rescale: bool = True) -> Consultation:
    """With a `focus`, only changes that keep its meaning are made."""
    return _consult(model, focus, rescale and not focus)


@remembered
def _consult(model: Model, focus: Focus | None, rescale: bool) -> Consultation:
    shaped = Plan(model)
    if model.fit.df_resid >= 3 and is_checkable(model):
        tried = unless_it_fails(_reshape_or_leave_out, sample(model), focus, rescale) or Plan(sample(model))
        shaped = tried if sample(model) is model else shaped.then(*tried.steps) or shaped
    errors = unless_it_fails(outliers.errors, shaped.model, added=bool(shaped.steps))
    if errors and not rescale:  # a case that a better model fits is no error in a worse one
        errors = errors if np.isin(errors.rows, outliers.outliers(consult(model).shaped.model).rows).all() else None
    if errors and outliers.judge(model) is not model:  # nor is one within the overdispersion that robust errors excuse
        errors = errors if np.isin(errors.rows, outliers.suspects(model).rows).all() else None
    cleaned = (errors and shaped.then(errors)) or shaped
    if shaped.steps and (first := unless_it_fails(_errors_first, model, shaped)):
        return Consultation(Plan(model), first, [first, endings(model, cleaned)[0]])
    return Consultation(shaped, cleaned, endings(model, cleaned))


def _errors_first(model: Model, shaped: Plan) -> Plan | None:
    """Errors that outlast a change of the model, and double the spread, must be checked before anything else."""
    lasting = outliers.outliers(shaped.model).rows
    errors = outliers.errors(model) if len(lasting) and not is_large(model) else None
    if errors is None or np.mean(np.isin(errors.rows, lasting)) <= 0.5:
        return None
    cleaned = Plan(model).then(errors)
    if cleaned is None or model.spread[0] <= DOUBLE * cleaned.model.spread[0]:
        return None
    # If others take their place, they were only the end of a long tail.
    return None if np.isin(outliers.outliers(cleaned.model).rows, outliers.outliers(model).rows).any() else cleaned


def _reshape_or_leave_out(model: Model, focus: Focus | None, rescale: bool) -> Plan:
    """The one contest. Either the other cases say what the model should be, or a simple change absorbs the suspects."""
    found = outliers.outliers(model)
    rest = without(model, found.rows)
    # A new term can bend to meet remote cases, so only the others can show that it is real.
    with_them = _reshape(model, focus, rescale, new_terms=not (len(found.rows) and outliers.suspects(model).remote))
    if not len(found.rows) or rest.fit.df_resid < 3 or not is_checkable(rest):
        return with_them
    steps = (unless_it_fails(_reshape, rest, focus, rescale) or with_them).steps
    if changes_of(steps) == changes_of(with_them.steps):
        return with_them
    if (by_the_rest := Plan(model).then(*steps)) is None:
        return with_them
    absorbs = not np.isin(found.rows, outliers.suspects(with_them.model).rows).all()
    return with_them if absorbs and robust_score(with_them) > robust_score(by_the_rest) else by_the_rest


def robust_score(plan: Plan) -> float:
    """With its outliers left out, if that does better."""
    found = outliers.suspects(plan.model)
    return max(plan.score(), plan.score(without(plan.model, found.rows), found.apart))


def _reshape(model: Model, focus: Focus | None, rescale: bool, *, new_terms: bool = True) -> Plan:
    """Questions 1, 2 and 4. Another family or scale must beat this one, each with the mean that suits it."""

    def mended(plan: Plan) -> Plan:
        """A missing term also widens the spread, so the family's variance is blamed only if that fault outlasts it."""
        best = mean.mend(plan, focus, new_terms=new_terms)
        for ask in (family.dispersion, family.zeros):
            if fault := ask(best.model):
                start = plan if ask is family.dispersion else best
                tried = filter(None, map(start.then, family.other_variances(best.model, fault)))
                best = mean.mend(changed, focus, new_terms=new_terms) if (changed := next(tried, None)) else best
        return best

    plan = mean.with_intercept(Plan(model))
    if family.is_linear_probability(model):
        changed = rescale and family.two_values(model) and plan.then(family.logistic(plan.model))
        return mended(changed) if changed else plan
    as_it_is = mended(plan)
    steps = list(filter(None, (family.for_response(plan.model), scale.other_scale(plan.model)))) if rescale else []
    if not steps or not (as_it_is.steps or _has_symptoms(model)):
        return as_it_is

    # A change that spares the mean some other change need only do as well.
    needed = 0 if len(as_it_is.steps) > len(plan.steps) else max(DECISIVE, LARGE_SHARE * model.fit.nobs)
    for step in steps:
        if changed := plan.then(step):
            # Whole numbers that never reach 0 may be measurements, unless they vary just as counts do.
            measured = step is family.POISSON and model.fit.y[model.fit.mask].min() > 0
            changed = mean.mend(changed, focus, new_terms=new_terms) if measured else mended(changed)
            if changed.score() > as_it_is.score() + needed and not (measured and family.dispersion(changed.model)):
                return changed
    return as_it_is


def _has_symptoms(model: Model) -> bool:
    rest = influence.without_the_loudest(model)
    return bool(len(outliers.suspects(model).rows) or variance.unequal(rest) or variance.not_normal(rest))


def endings(given: Model, plan: Plan) -> list[Plan]:
    return unless_it_fails(_endings, given, plan) or [plan]


def _endings(given: Model, plan: Plan) -> list[Plan]:
    """Questions 5 and 6. Weights are estimated from the residuals, so they wait until the mean is right."""
    model = _ordinary(plan.model)
    if not is_checkable(model):
        return [plan]
    # The order of the rows is weak evidence, so it counts only if the model as given shows it too.
    if (answer := dependence.ask(model)) and (answer[0].kind == "dependence" or dependence.ask(given)):
        return [plan.then(answer[1]) or plan]
    if not (family.two_values(model) or variance.unequal(model)):
        return [plan]
    robust = plan.then(variance.ROBUST) or plan
    if family.two_values(model) or mean.fault(model) or not variance.weights_pay(model):
        return [robust]
    weighted = plan.then(variance.WEIGHTS)
    if weighted is None or mean.fault(rest := _ordinary(weighted.model)):
        return [robust]
    return [(variance.unequal(rest) and weighted.then(variance.ROBUST)) or weighted, robust]


def _ordinary(model: Model) -> Model:
    """What the outliers alone cause is theirs, and what they hide should be seen."""
    return without(model, outliers.outliers(model).rows)


@remembered
def faults(model: Model) -> list[Fault]:
    """Of the model as it was given, in the light of what would mend it."""
    found = [*data.faults(model), collinearity.nearly_absorbed(model) or collinearity.inflated(model)]
    found += [family.separation(model), family.unvarying(model), family.two_values(model)]
    found += [*panels.faults(model), *influence.of_design(model)]
    if is_checkable(model) and not family.is_linear_probability(model):
        found += _of_cases_and_assumptions(model, consult(model))
    return [fault for fault in found if fault]


def _of_cases_and_assumptions(model: Model, answers: Consultation) -> Iterator[Fault | None]:
    shaped, lasting = answers.shaped, outliers.outliers(answers.shaped.model).rows
    if is_large(model) and shaped.steps:  # a search for masked groups in a model that is wrong is not worth the wait
        suspects = suspected = np.flatnonzero(outliers.judge(model).cases.outlier_pvalues < ONE_CASE)
    else:
        suspects, suspected = outliers.suspects(model).rows, outliers.outliers(model).rows
    lasting = np.append(lasting, np.setdiff1d(outliers.far_out(shaped.model), lasting))
    rows = lasting[np.isin(lasting, np.append(suspects, rows_of(answers.cleaned.steps)))]
    excused = suspected[~np.isin(suspected, lasting)]
    yield outliers.describe(model, rows, bool(shaped.steps)) if len(rows) else None
    yield outliers.excused(model, excused) if len(excused) and not family.dispersion(model) else None
    yield influence.of_cases(model, rows, excused)

    rest, mended = without(model, rows), _ordinary(answers.cleaned.model)
    if not is_checkable(rest):
        return
    # Zeros and dependence that a better model explains are no news of their own.
    lasting_zeros = any(step.mends[:1] == ("zeros",) for step in shaped.steps) or family.zeros(mended)
    dependent, still = dependence.ask(model), is_checkable(mended) and dependence.ask(mended)
    yield family.zeros(model) if lasting_zeros else None
    yield dependent[0] if dependent and still else None
    yield dependence.wandering(mended) if is_checkable(mended) and dependence.wandering(model) else None
    # Dependent errors are fewer than they seem, so their shape is judged as it will be once that is allowed for.
    allowed = (dependent and still and Plan(rest).then(dependent[1])) or Plan(rest)
    shape = variance.not_normal(allowed.model) and variance.not_normal(rest)
    for fault in (family.dispersion(rest), mean.fault(rest), variance.unequal(rest), shape):
        if fault and len(rows):
            fault = fault._replace(evidence=f"Without the outliers, {fault.evidence[0].lower()}{fault.evidence[1:]}")
        yield fault
