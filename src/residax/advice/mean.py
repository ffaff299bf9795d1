"""Question 3. Is the mean right? A logarithm comes before a square or an interaction, and a spline comes last.

Where time is known, a break competes with them (breaks.py).
"""

import math
from collections.abc import Iterator

import numpy as np

from residax.advice import additions, breaks, dependence, outliers
from residax.advice.additions import SPLINE_DF, Addition, Test
from residax.advice.family import is_whole
from residax.advice.findings import Fault, Step
from residax.advice.influence import without_the_loudest
from residax.advice.scale import is_logarithm
from residax.advice.shared import residuals
from residax.advice.shared.estimates import main_effects
from residax.advice.shared.fitting import is_large, sample, without
from residax.advice.shared.focus import Focus
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model
from residax.advice.shared.plans import Plan, unless_it_fails
from residax.advice.shared.thresholds import DECISIVE, LEVEL, NO_HINT, SIGNIFICANT, STRICT
from residax.frames.problem import Problem
from residax.frames.wording import listing, number, percent, pvalue

_LINKS = {"binomial": ("logit", "cloglog"), "gamma": ("log", "inverse", "identity")}
_MOST_STEPS = 8
_MOST_TERMS = 2  # in one remedy, besides logarithms. A mean that needs more needs a theory, and not a search
# Shares of the residual variance: Cohen's small effect, and one that is worth a model that is hard to explain.
_SMALL_SHARE, _LARGE_SHARE = 0.02, 0.05
_LAST_RESORTS = {"spline": 1, "reset": 2}  # in the order in which they are tried


def lacking(model: Model) -> Iterator[Addition]:
    """The additions that have both evidence and size: splines and RESET last, and otherwise the best first."""
    tests = _tests(model)
    for addition in sorted(tests, key=lambda a: (_LAST_RESORTS.get(a.form, 0), -additions.merit(model, a, tests[a]))):
        share, level = (_LARGE_SHARE, STRICT) if addition.form in _LAST_RESORTS else (_worthwhile(model), LEVEL)
        level /= addition.rivals
        width = math.prod(len(model.problem.names.columns_of(k)) for k in addition.terms)
        if addition.form == "interaction" and tests[addition].df < width:
            continue  # some of its coefficients could not be estimated
        if tests[addition].share > share and tests[addition].pvalue < level:
            yield from [addition] if unless_it_fails(_holds, model, addition, level) else []


def _tests(model: Model) -> dict[Addition, Test]:
    return additions.tests(model) | (unless_it_fails(breaks.strongest, model) or {})


@remembered
def _holds(model: Model, addition: Addition, level: float) -> bool:
    if addition.form in _LAST_RESORTS and dependence.serial_correlation(model):  # it would follow any wandering series
        return False
    found = additions.test(model, addition)
    assert found is not None
    return bool(
        (breaks.holds(model) if addition.form == "break" else _is_robust(model, found, level))
        and _outlasts_odd_cases(model, addition)
        and ((refit := additions.refit_test(model, addition, found.df)) is None or refit.pvalue < level)
    )


def _is_robust(model: Model, found: Test, level: float) -> bool:
    """Unequal or dependent errors look like curves. If there is a hint of them, the robust test must do as well."""
    uneven = model.offers("linear") and residuals.tests(model).variances[0].corrected < NO_HINT
    hint = uneven or model.problem.covariance or dependence.groups(model) or dependence.serial_correlation(model)
    return bool(additions.robust_test(model, found).pvalue < (level if hint else SIGNIFICANT))


def _outlasts_odd_cases(model: Model, addition: Addition) -> bool:
    """A term that serves only the most influential case, or gross ones, is their deletion in disguise."""
    if (rest := without(without_the_loudest(model), outliers.far_out(model))) is model:
        return True
    found = additions.test(rest, addition)
    return found is not None and found.pvalue < SIGNIFICANT and found.share > _worthwhile(model)


def _worthwhile(model: Model) -> float:
    """A 0/1 response keeps only about half of the information in the scale behind it."""
    return _SMALL_SHARE / 2 if model.problem.is_binary else _SMALL_SHARE


@remembered
def fault(model: Model) -> Fault | None:
    """The strongest alone, since one missing term shows in many others. A link is at fault only if another helps."""
    tried = sample(model)
    for addition in lacking(tried):
        found = additions.test(model, addition) if is_large(model) else _tests(model)[addition]
        if found and addition.form == "break":
            return breaks.describe(model, addition, found._replace(pvalue=_tests(tried)[addition].pvalue))
        if found and (addition.form != "link" or _best(Plan(tried), list(_links(tried)))):
            return _describe(model, addition, found)
    return None


def _describe(model: Model, addition: Addition, found: Test) -> Fault:
    names = [model.problem.names.term(k).name for k in addition.terms]
    statistic = f"{model.test_name}{'t' if found.df == 1 else 'F'} = {number(found.evidence.statistic)}"
    evidence = "an exact fit" if found.is_exact else f"{statistic}, {pvalue(found.pvalue)}"
    size = f"would explain {percent(found.share)} of the residual variance ({evidence})."
    if addition.form == "link":
        return Fault("link", f"The {model.problem.link} link does not suit: a bend in the linear predictor {size}")
    if addition.form == "reset":
        text = f"The mean is wrong as a whole (RESET): a bend in {model.predictor_name} {size}"
    elif addition.form == "interaction":
        text = f"The effect of {names[0]} depends on {names[1]}: their interaction {size}"
    else:
        text = f"The residuals curve against {names[0]}: a bend {size}"
    return Fault("curvature", text, "rx.plots.partial_residuals shows the shape.", subject=addition.name(model))


def mend(plan: Plan, focus: Focus | None, *, new_terms: bool = True) -> Plan:
    """One change at a time, while something that matters is lacking and some change answers it."""
    start = plan
    for _ in range(_MOST_STEPS):
        answers = (unless_it_fails(_answer, plan, addition, focus, new_terms) for addition in lacking(plan.model))
        if (better := next(filter(None, answers), None)) is None:
            break
        plan = better
    unsolved = new_terms and not start.intricacy and any(lacking(plan.model))
    return (unsolved and _surface(start, focus)) or plan


def _answer(plan: Plan, addition: Addition, focus: Focus | None, new_terms: bool) -> Plan | None:
    model, problem = plan.model, plan.model.problem
    if addition.form == "link":
        return None if focus or plan.has("link") else _best(plan, list(_links(model)))
    touches = {k for k in problem.names.numbers if focus and focus.involves(problem, k)}
    if addition.form == "break":
        # Their number is not limited, since a regime that got no step would pass for a group of outliers.
        allowed = new_terms and touches.isdisjoint(addition.terms)
        return _best(plan, [breaks.step(model, addition)]) if allowed else None
    free = [k for k in main_effects(problem) if k not in touches and additions.may_be_logged(model, k)]
    subject = addition.name(model)
    forms = [step.form for step in plan.steps if step.form and step.subject != subject]
    if addition.form == "reset":
        return _best(plan, [_logarithms(problem, free)]) if free else None
    steps, own = [_logarithms(problem, [k]) for k in addition.terms if k in free], touches.intersection(addition.terms)
    if len(forms) < _MOST_TERMS and len(addition.terms) == 1 and not own:
        steps += _levelling_off(model, addition.terms[0])
    # A spline is hard to read, so it comes only alone. So does an interaction beside another.
    forms.append(addition.form)
    room = len(forms) <= (1 if "spline" in forms else _MOST_TERMS) and forms.count("interaction") <= 1
    strong = not plan.steps or _tests(model)[addition].pvalue * addition.rivals < STRICT
    if new_terms and room and strong and (not own or (focus and len(touches) == 1 and addition.form != "spline")):
        steps.append(_new_term(problem, addition, subject, own))
    best = _best(plan, steps)

    # Logarithms on both sides are one familiar idea, a power law, so they need only do about as well.
    if is_logarithm(problem.origin.response) and len(free) > 1 and set(free) & set(addition.terms):
        everywhere = _best(plan, [_logarithms(problem, free)])
        if everywhere and (best is None or everywhere.score() > best.score() - DECISIVE):
            return everywhere
    return best


def _best(plan: Plan, steps: list[Step]) -> Plan | None:
    """Of those that clearly help. Each coefficient costs what Schwarz's criterion charges."""
    gains = {}
    for place, step in enumerate(steps):
        if (changed := plan.then(step)) and changed.model.fit.status == plan.model.fit.status:
            gain, size = changed.model.gain_over(plan.model), changed.model.fit.rank - plan.model.fit.rank
            if gain > DECISIVE and not (step.form == "level" and _still_curves(plan.model, changed.model, step)):
                doubt = step.doubt + DECISIVE * (step.form == "square" and _turns(plan.model, changed.model, step))
                gains[gain - size * np.log(plan.model.fit.nobs) - doubt, -place] = changed
    return gains[max(gains)] if gains else None


def _still_curves(model: Model, changed: Model, step: Step) -> bool:
    return any(model.problem.names.find(step.terms[0]) in other.terms for other in lacking(changed))


def _turns(model: Model, changed: Model, square: Step) -> bool:
    """Whether the parabola turns inside the data, which a curve that only levels off makes it do."""
    old, fit, names = model.problem.names, changed.fit, changed.problem.names
    line = old.columns[old.terms.index(old.find(square.terms[0]))]
    both = [j for j, name in enumerate(names.columns) if name == line or name not in old.columns]
    X = fit.X[fit.mask][:, both]
    steps = np.diff(X[np.argsort(X[:, 0])] @ fit.coef[both])
    return bool(steps.min() < 0 < steps.max())


def _links(model: Model) -> Iterator[Step]:
    """An offset has its meaning, such as an exposure, only under the link that it was written for."""
    for link in _LINKS.get(str(model.problem.family).removeprefix("quasi"), ("log", "identity")):
        if link != model.problem.link and model.problem.offset is None:
            yield Step("family", f"use the {link} link", {"link": link}, ("link",), "link")


def _texts(problem: Problem, renamed: dict[str, str]) -> dict[int, str]:
    terms = problem.names.by_number
    return {k: ":".join(renamed.get(part, part) for part in term.parts) for k, term in terms.items()}


def _logarithms(problem: Problem, numbers: list[int]) -> Step:
    terms = [problem.names.term(k) for k in numbers]
    formula = problem.formula(terms=list(_texts(problem, {t.text: f"log({t.text})" for t in terms}).values()))
    names = tuple(term.name for term in terms)
    words = f"take the logarithm of {listing(names, most=8)}"
    return Step("transform", words, {"formula": formula}, ("curvature", "link"), terms=names)


def _levelling_off(model: Model, number: int) -> Iterator[Step]:
    """The reciprocal, or the logarithm of one more than a whole number. They are rarer, so must leave no curve."""
    term = model.problem.names.term(number)
    x = model.fit.X[model.fit.mask, model.problem.names.columns_of(number)[0]]
    if additions.may_be_logged(model, number):
        words, text, doubt = f"take the reciprocal of {term.name}", f"I(1 / {term.text})", DECISIVE
    elif additions.is_free(model, number) and x.min() == 0 and is_whole(x):  # the 1 costs as a coefficient does
        words, text = f"take the logarithm of ({term.name} + 1)", f"log({term.text} + 1)"
        doubt = DECISIVE + np.log(len(x))
    else:
        return
    changes = {"formula": model.problem.formula(terms=list(_texts(model.problem, {term.text: text}).values()))}
    yield Step("transform", words, changes, ("curvature", "link"), terms=(term.name,), form="level", doubt=doubt)


def _surface(plan: Plan, focus: Focus | None) -> Plan | None:
    """The second-order model of the two clearest variables, if it beats any one term and leaves nothing lacking."""
    model, problem, tests = plan.model, plan.model.problem, additions.tests(plan.model)
    lines = [a.terms[0] for a in tests if a.form == "square" and not (focus and focus.involves(problem, a.terms[0]))]
    if len(clearest := sorted(lines, key=lambda k: model.columns.pvalues[problem.names.columns_of(k)[0]])[:2]) < 2:
        return None
    a, b = map(problem.names.term, sorted(clearest))
    others = [text for k, text in _texts(problem, {}).items() if k not in clearest]
    formula = problem.formula(terms=[*others, f"{a.text} * {b.text}", f"I({a.text}**2)", f"I({b.text}**2)"])
    words = f"fit a response surface in {a.name} and {b.name}, with their squares and interaction"
    step = Step("term", words, {"formula": formula}, ("curvature", "link"), "", (a.name, b.name, "fitted"), "surface")
    needed = 2 * DECISIVE + max(tests[one].gain(model) for one in tests if one.form in ("square", "interaction"))
    whole = _best(plan, [step])
    return whole if whole and whole.model.gain_over(model) > needed and not any(lacking(whole.model)) else None


def _new_term(problem: Problem, addition: Addition, subject: str, in_focus: set[int]) -> Step:
    """A term that involves the focus is centred, so that its coefficient stays the effect in a typical case."""
    terms = {k: problem.names.term(k) for k in addition.terms}
    first = terms[addition.terms[0]]
    if addition.form == "interaction":
        others = [term for k, term in terms.items() if in_focus and k not in in_focus]
        renamed = {t.text: f"C({t.text}, contr.centered)" if t.levels else f"center({t.text})" for t in others}
        texts = _texts(problem, renamed)
        words = f"add the interaction of {listing([term.name for term in terms.values()])}"
        new = [*texts.values(), ":".join(texts[k] for k in terms)]
    elif addition.form == "spline":
        words, texts = f"fit a spline in {first.name}", _texts(problem, {})
        texts[addition.terms[0]] = f"ns({first.text}, df={SPLINE_DF})"
        powers = [k for k in problem.derived if problem.names.term(k).variables == first.variables]
        new = [text for k, text in texts.items() if k not in powers]
    else:
        words = f"add the square of {first.name}"
        new = [*_texts(problem, {}).values(), f"I({f'center({first.text})' if in_focus else first.text}**2)"]
    words += f" (centred, so {problem.names.term(min(in_focus)).name} has its average effect)" if in_focus else ""
    changes, names = {"formula": problem.formula(terms=new)}, tuple(term.name for term in terms.values())
    return Step("term", words, changes, ("curvature", "link"), subject, names, addition.form)


def with_intercept(plan: Plan) -> Plan:
    """If its absence looks like an oversight, and the data want one."""
    problem = plan.model.problem
    if plan.model.fit.has_intercept or not problem.expects_constant:
        return plan
    step = Step("term", "add an intercept", {"formula": problem.formula(constant=True)}, ("data",))
    return _best(plan, [step]) or plan
