"""The same data under a changed model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from residax.advice.shared.fitting import fit_model
from residax.advice.shared.models import Model
from residax.advice.shared.weighting import with_empirical_weights
from residax.formulas.building import from_formula
from residax.formulas.updating import updated
from residax.frames.problem import Problem, named_ways, read_clusters, read_weights


def revise(model: Model, changes: Mapping[str, Any], scope: Mapping[str, Any]) -> Problem:
    """`changes` has some of the arguments of `Report.refit`."""
    old, retimed = model.problem, not changes.keys().isdisjoint(("time", "unit"))
    if retimed:
        time, unit = (old.timeline.time, old.timeline.unit or None) if old.timeline else (None, None)
        old = old.with_time(changes.get("time", time), changes.get("unit", unit))
    source, n, family = old.origin, len(old.y), changes.get("family", old.family)
    given = changes.get("weights", "empirical" if old.estimated and family is None else source.weights)
    estimated = isinstance(given, str) and given == "empirical"
    if estimated and family is not None:
        raise ValueError('A GLM has its variance from its family, so weights="empirical" does not apply.')
    unchanged = estimated or "weights" not in changes
    weights = source.weights if unchanged else read_weights(given, n, source.frame, old.index)

    # A formula has no values in rows of weight 0, and may bring the trials of a proportion.
    trials = not old.estimated and not np.array_equal(old.weights, source.weights, equal_nan=True)
    opened = np.any((weights > 0) & ~(source.weights > 0))
    if "formula" in changes or (
        old.source and (opened or retimed or (trials and changes.keys() & {"weights", "family"}))
    ):
        named = tuple(n for n in (changes.get("weights"), *named_ways(changes.get("groups"))) if isinstance(n, str))
        problem = _from_formula(old, changes.get("formula", old.formula()), weights, family, scope, named)
    else:
        own = old.source and source._replace(weights=weights)
        notes = () if changes else old.notes
        problem = dataclasses.replace(
            old, weights=old.weights if trials else weights, source=own, notes=notes, estimated=False, variance=None
        )
    link, penalty = (old.link, old.penalty) if family == old.family else (None, None)
    problem = problem.with_family(family, changes.get("link", link), changes.get("penalty", penalty))

    groups, covariance = old.groups, old.covariance or "classical"
    if "groups" in changes:
        groups = None if changes["groups"] is None else read_clusters(changes["groups"], n, source.frame, old.index)
    # New groups get their own usual errors in place of CR3, which not all can have.
    suits = "groups" not in changes or ((groups is None) != old.is_clustered and covariance != "CR3")
    problem = problem.with_errors(groups, changes.get("covariance", covariance if suits else None))
    problem = problem.forgiving(model.mask)
    problem.check()
    if (problem.family, problem.covariance) == (old.family, old.covariance):
        problem = dataclasses.replace(problem, use_t=old.use_t)
    return with_empirical_weights(fit_model(problem, model.mask, model)) if estimated else problem


def with_formula(old: Problem, scope: Mapping[str, Any]) -> Problem:
    """The same model and errors, with its formula evaluated again."""
    new = _from_formula(old, old.formula(), old.origin.weights, old.family, scope, ())
    new = new.with_family(old.family, old.link, old.penalty)
    return dataclasses.replace(new, groups=old.groups, covariance=old.covariance, use_t=old.use_t)


def _from_formula(
    old: Problem,
    formula: str,
    weights: np.ndarray,
    family: str | None,
    scope: Mapping[str, Any],
    named: tuple[str, ...],
) -> Problem:
    if not isinstance(formula, str):
        raise TypeError(f"`formula` must be text, such as {old.formula()!r}; got {type(formula).__name__}.")
    source = old.origin
    whole = updated(formula, old)
    formula = whole or formula
    options: dict[str, Any] = {"family": family, "reserved": (*source.reserved, *named), "timeline": old.timeline}
    new = from_formula(formula, source.frame, {**scope, **source.scope}, weights=weights, **options)
    if np.any(weights > 1) and np.array_equal(new.weights[new.complete], weights[new.complete] ** 2):
        # The weights were the trials, which the response now brings itself.
        new = from_formula(formula, source.frame, {**scope, **source.scope}, **options)
    return dataclasses.replace(
        new,
        title=new.formula() if whole else new.title,
        names=dataclasses.replace(new.names, cases=old.names.cases),
        library=old.library,
        index=old.index,
        lags=old.lags,
        tabulated=old.tabulated,
        offset=source.offset if new.offset is None else new.offset,
        source=new.origin._replace(offset=source.offset),
    )
