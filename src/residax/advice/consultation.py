"""A consultant's six questions, in order. Each is asked of the model as the earlier answers have mended it."""

import functools
from typing import NamedTuple

from residax.advice import dependence, family, influence, mean, outliers, scale, variance
from residax.advice.shared.fitting import is_checkable, sample
from residax.advice.shared.focus import Focus
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model
from residax.advice.shared.plans import Plan, unless_it_fails
from residax.advice.shared.thresholds import DECISIVE

_WORTH_RESCALING = 0.05  # in twice the log-likelihood of a case, which is about a twentieth of the residual variance


class Consultation(NamedTuple):
    shaped: Plan  # by questions 1 to 3
    cleaned: Plan  # and by question 4
    endings: list[Plan]  # and by questions 5 and 6: the best way, and perhaps a plainer one


def consult(model: Model, focus: Focus | None = None, *, rescale: bool = True) -> Consultation:
    """With a `focus`, only changes that keep its meaning are made."""
    return _consult(model, focus, rescale and not focus)


@remembered
def _consult(model: Model, focus: Focus | None, rescale: bool) -> Consultation:
    # 1. Is it the right kind of model? 2. Is the response on a sensible scale? 3. Is the mean right?
    shaped = _shaped(model, focus, rescale)
    # 4. Are some cases gross errors? One that the best model fits is no error in a worse one.
    suspects = outliers.outliers(_shaped(model, None, True).model).rows
    kept = endings(model, shaped, focus)
    errors = unless_it_fails(outliers.errors, shaped.model, suspects, alone=not kept[0].steps)
    cleaned = (errors and shaped.then(errors)) or shaped
    # 5. Are the errors independent? 6. Is their variance constant?
    ended = kept if cleaned is shaped else endings(model, cleaned, focus)
    if shaped.steps and (blunders := unless_it_fails(outliers.blunders, model, suspects)):
        return Consultation(Plan(model), blunders, [blunders, ended[0]])
    return Consultation(shaped, cleaned, ended)


@remembered
def _shaped(model: Model, focus: Focus | None, rescale: bool) -> Plan:
    """Questions 1 to 3, in such a way that no outlier decides them. Large data are searched on a sample."""
    if model.fit.df_resid < 3 or not is_checkable(model):
        return Plan(model)
    shape = functools.partial(_shape, focus=focus, rescale=rescale)
    tried = unless_it_fails(outliers.with_or_without, sample(model), shape) or Plan(sample(model))
    return tried if sample(model) is model else Plan(model).then(*tried.steps) or Plan(model)


def _shape(model: Model, new_terms: bool, focus: Focus | None, rescale: bool) -> Plan:
    """Another family or scale must spare the mean a term, or cure a fault. Each gets the mean that suits it."""
    mend_mean = functools.partial(mean.mend, focus=focus, new_terms=new_terms)
    plan = mean.with_intercept(Plan(model))
    if family.is_linear_probability(model):
        changed = rescale and family.two_values(model) and plan.then(family.logistic(plan.model))
        return mend_mean(changed) if changed else plan
    as_it_is = family.mend(plan, mend_mean)
    rivals = list(filter(None, (family.for_response(plan.model), scale.other_scale(plan.model)))) if rescale else []
    faulty = bool(rivals) and _has_symptoms(as_it_is.model)
    for changed in filter(None, map(plan.then, rivals if faulty or as_it_is.intricacy else ())):
        changed = family.mend(changed, mend_mean)
        gain = changed.score() - as_it_is.score()
        spares = gain > 0 and changed.intricacy < as_it_is.intricacy
        cures = faulty and gain > max(DECISIVE, _WORTH_RESCALING * model.fit.nobs)
        if (spares or cures) and family.is_plausible(changed):
            return changed
    return as_it_is


def _has_symptoms(model: Model) -> bool:
    rest = influence.without_the_loudest(model)
    of_the_errors = variance.heteroscedastic(rest) or variance.not_normal(rest)
    return bool(len(outliers.suspects(model).rows) or of_the_errors or mean.fault(model))


def endings(given: Model, plan: Plan, focus: Focus | None) -> list[Plan]:
    return unless_it_fails(_endings, given, plan, focus) or [plan]


def _endings(given: Model, plan: Plan, focus: Focus | None) -> list[Plan]:
    """Questions 5 and 6. Weights are estimated from the residuals, so they wait until the mean is right."""
    if not is_checkable(model := outliers.set_aside(plan.model)):
        return [plan]
    # The order of the rows is weak evidence, so it counts only if the model as given shows it too.
    if (answer := dependence.ask(model)) and (answer[0].kind == "dependence" or dependence.ask(given)):
        return [plan.then(answer[1]) or plan]
    if not (family.two_values(model) or variance.heteroscedastic(model)):
        return [plan]
    robust = plan.then(step := dependence.robust_errors(model, focus)) or plan
    if "groups" in step.changes or family.two_values(model) or mean.fault(model) or not variance.weights_pay(model):
        return [robust]
    weighted = plan.then(variance.WEIGHTS)
    if weighted is None or mean.fault(rest := outliers.set_aside(weighted.model)):
        return [robust]
    return [(variance.heteroscedastic(rest) and weighted.then(step)) or weighted, robust]
