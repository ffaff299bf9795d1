"""Part of question 3. Did the model break at some time? A series that bends or wanders also looks as if it had."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from residax.advice import additions
from residax.advice.additions import SPLINE_DF, Addition, Test
from residax.advice.break_pvalues import after_the_search, timeline_of, under_dependence
from residax.advice.findings import Fault, Step
from residax.advice.shared import splits
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model
from residax.advice.shared.plans import Plan
from residax.advice.shared.splits import Split
from residax.advice.shared.thresholds import LEVEL, SIGNIFICANT
from residax.core.generalized import working
from residax.frames import keys
from residax.frames.naming import quoted
from residax.frames.splines import bends
from residax.frames.wording import agree, listing, percent, pvalue

_MOST_BREAKS = 4  # that are weighed together
_COST_OF_A_DATE = 6  # in Akaike's criterion: Ninomiya (2005), Statistics and Probability Letters 72


class _Break(NamedTuple):
    split: Split
    addition: Addition
    test: Test


@remembered
def strongest(model: Model) -> dict[Addition, Test]:
    """The best break, if time is known. Its p-value allows for the search, and for dependent errors."""
    if (first := _likeliest(model)) is None:
        return {}
    split, addition, test = first
    p = after_the_search(max(test.pvalue, *under_dependence(model, test, not split.terms)), test.df, split)
    chain = [found for _, found in _chain(model)]
    p = min([p, *(_together(model, chain[:count]) for count in range(2, len(chain) + 1) if p >= LEVEL)])
    if len(chain) > 1 and p < LEVEL:
        addition = _dated_again(model, chain)
    return {addition: (additions.test(model, addition) or test)._replace(pvalue=p)}


def _dated_again(model: Model, chain: list[_Break]) -> Addition:
    """The first break, given the later ones, which pull at its date (Bai, 1997)."""
    first, *others = (found.addition for found in chain)
    best = first
    for other in others:
        if other.at == best.at:  # it only made up for the first one's date
            break
        model = _with_step(model, other) or model
        again = found.addition if (found := _likeliest(model)) else first
        if 2 * abs(again.at - first.at) < abs(other.at - first.at):  # or else it is yet another break
            best = again
    return best


def holds(model: Model) -> bool:
    """Whether the strongest does better than any smooth curve, and unequal variances or groups do not explain it."""
    if (first := _likeliest(model)) is None:
        return False
    curves = [found for other, found in additions.tests(model).items() if other.form not in ("interaction", "reset")]
    # Schwarz's criterion would charge a spline so much that a step could pass for a wave.
    best = max((found.gain(model, 2) for found in (*curves, *_trends(model)) if found), default=0)
    gains = itertools.accumulate(found.test.gain(before, 2) - _COST_OF_A_DATE for before, found in _chain(model))
    robust = additions.robust_test(model, first.test, in_sequence=False)
    is_robust = after_the_search(robust.pvalue, first.test.df, first.split) < SIGNIFICANT
    return is_robust and any(gain > best for gain in gains)


@remembered
def _likeliest(model: Model) -> _Break | None:
    found = []
    for split in splits.best(model) if working(model.fit).df_resid >= 2 else ():
        addition = Addition("break", split.terms, at=split.rank)
        test, width = additions.test(model, addition), 1 + sum(map(model.problem.names.terms.count, split.terms))
        found += [_Break(split, addition, test)] if test and test.df == width else []
    exact = (one for one in found if one.test.is_exact)  # the first is the simplest
    return next(exact, None) or max(found, key=lambda one: one.test.gain(model, math.log(model.fit.nobs)), default=None)


def _chain(model: Model) -> Iterator[tuple[Model, _Break]]:
    """The likeliest break and each further one that is clear, with the model that has those before it.

    Beside a single step, regimes that end again look like a curve, or like serial correlation.
    """
    for _ in range(_MOST_BREAKS):
        found = _likeliest(model)
        if found is None or after_the_search(found.test.pvalue, found.test.df, found.split) >= LEVEL:
            return
        yield model, found
        if (later := _with_step(model, found.addition)) is None:
            return
        model = later


@remembered
def _with_step(model: Model, addition: Addition) -> Model | None:
    plan = Plan(model).then(step(model, addition))
    return plan.model if plan and np.array_equal(working(plan.model.fit).mask, working(model.fit).mask) else None


def _together(model: Model, breaks: list[_Break]) -> float:
    """The p-value of them all, after a search for each."""
    directions = np.vstack([found.test.directions for found in breaks])
    effects, k = directions @ model.cases.pearson[working(model.fit).mask], len(directions)
    joint = breaks[-1].test._replace(df=k, effects=effects, directions=directions)
    p = max(under_dependence(model, joint, not any(found.split.terms for found in breaks)))
    return functools.reduce(lambda p, found: after_the_search(p, k, found.split), breaks, p)


def _trends(model: Model) -> Iterator[Test | None]:
    """A line, a parabola and a spline in time, which need not be in the model."""
    rows, ranks = working(model.fit).mask, timeline_of(model).ranks
    t = (ranks - ranks[rows].mean()) / np.ptp(ranks[rows])
    for columns in ([t], [t, t * t], [t, *bends(t, t[rows], SPLINE_DF)]):
        yield additions.of_columns(model, np.array(columns))


def _when(model: Model, addition: Addition) -> tuple[str, object]:
    """The column of times, and the first after the break."""
    timeline = timeline_of(model)
    ranks = np.where(timeline.ranks >= addition.at, timeline.ranks, np.inf)
    return str(timeline.time), keys.value_at(model.problem.origin.frame, str(timeline.time), int(ranks.argmin()))


def name(model: Model, addition: Addition) -> str:
    """As a formula has it."""
    time, first = _when(model, addition)
    return f"{quoted(time)} >= {keys.as_text(first) if isinstance(first, int | float) else repr(keys.as_text(first))}"


def describe(model: Model, addition: Addition, found: Test) -> Fault:
    (time, first), terms = _when(model, addition), [model.problem.names.term(k).name for k in addition.terms]
    change = "the level differs"
    if terms:
        change = f"the {agree(terms, 'effect', 'effects')} of {listing(terms)} {agree(terms, 'differs', 'differ')}"
    evidence = (
        f"There is a structural break: from {time} {keys.as_text(first)} on, {change}. "
        f"A step there would explain {percent(found.share)} of the residual variance, and fits better than a smooth "
        f"curve ({pvalue(found.pvalue)}, allowing for the search and for serial correlation)."
    )
    return Fault(
        "break", evidence, "Find out what changed then, or fit the two parts apart.", subject=name(model, addition)
    )


def step(model: Model, addition: Addition) -> Step:
    problem, (time, first), new = model.problem, _when(model, addition), f"I({name(model, addition)})"
    terms = [problem.names.term(k) for k in addition.terms]
    texts = [*(term.text for term in problem.names.by_number.values()), new, *(f"{term.text}:{new}" for term in terms)]
    words = f"add a step at {time} {keys.as_text(first)}"
    words += f", which also changes the effect of {listing([term.name for term in terms])}" if terms else ""
    changes = {"formula": problem.formula(terms=texts)}
    return Step("term", words, changes, ("break",), name(model, addition), tuple(t.name for t in terms), "break")
