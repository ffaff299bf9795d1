"""The same data under a changed model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from residax.core.padding import pad
from residax.diagnostics.transforms import empirical_weights
from residax.frames.formulas import from_formula
from residax.frames.problem import Problem, read_groups, read_weights
from residax.report.analysis import FITTED, Analysis
from residax.report.model_findings import variance_direction

_CLEARLY_BETTER = 6  # in twice the log-likelihood


def revise(analysis: Analysis, changes: Mapping[str, Any], scope: Mapping[str, Any]) -> Problem:
    """`changes` has some of the arguments of `Report.refit`."""
    problem = old = analysis.problem
    source, n = old.origin, len(old.y)
    family = changes.get("family", old.family)
    weights = changes.get("weights", source.weights)
    estimated = isinstance(weights, str) and weights == "empirical"
    if "weights" in changes:
        weights = source.weights if estimated else read_weights(weights, n, source.frame, old.index)
    reweighted = "weights" in changes and not estimated
    # A formula has no values in rows of weight 0, and may bring the trials of a proportion.
    if "formula" in changes or (
        reweighted and old.source and not (source.weights.all() and weights.all() and old.family is None)
    ):
        problem = _from_formula(old, changes.get("formula") or old.formula(), weights, family, scope)
    elif reweighted:
        problem = _weighted(old, weights)
    problem = problem.with_family(family, changes.get("link", old.link if family == old.family else None))

    groups, covariance = old.groups, old.covariance or "classical"
    if "groups" in changes:
        groups = None if changes["groups"] is None else read_groups(changes["groups"], n, source.frame, old.index)
    problem = problem.with_errors(groups, changes.get("covariance", None if "groups" in changes else covariance))
    problem = dataclasses.replace(problem, notes=problem.notes if "formula" in changes or not changes else ())
    problem.check()
    if estimated:
        if family is not None:
            raise ValueError('A GLM has its variance from its family, so weights="empirical" does not apply.')
        return _with_empirical_weights(analysis if len(changes) == 1 else Analysis(problem, analysis.mask, analysis))
    return problem


def _from_formula(old: Problem, formula: Any, weights: np.ndarray, family: Any, scope: Mapping[str, Any]) -> Problem:
    if not isinstance(formula, str):
        raise TypeError(f"`formula` must be text, such as {old.formula()!r}; got {type(formula).__name__}.")
    source = old.origin
    new = from_formula(
        formula, source.frame, {**scope, **source.scope}, weights=weights, family=family, reserved=source.reserved
    )
    return dataclasses.replace(
        new,
        names=dataclasses.replace(new.names, cases=old.names.cases),
        library=old.library,
        index=old.index,
        lags=old.lags,
        offset=source.offset if new.offset is None else new.offset,
        source=new.origin._replace(offset=source.offset),
    )


def _weighted(problem: Problem, weights: np.ndarray) -> Problem:
    return dataclasses.replace(
        problem, weights=weights, source=problem.source and problem.source._replace(weights=weights)
    )


def _with_empirical_weights(analysis: Analysis) -> Problem:
    """The variance follows the fitted values, unless the term that it follows most, or a logarithm, does clearly better."""
    problem, fit, names = analysis.problem, analysis.fit, analysis.names
    directions = [fit.fitted[:, None]]
    if (column := analysis.sample.checks["tested"][variance_direction(analysis.sample)[1]]) != FITTED:
        directions.append(fit.X[:, names.columns_of(names.terms[column]) if analysis.slopes[column] else [column]])
    directions += [np.log(np.where(z > 0, z, np.nan)) for z in directions if np.all(z[fit.mask] > 0)]
    choices = []
    for place, z in enumerate(directions):
        weights = np.asarray(empirical_weights(analysis.padded, pad(z)))[: len(fit.y)]
        if np.all(weights[fit.mask] > 0) and np.isfinite(weights[fit.mask]).all():
            changed = _weighted(problem, np.where(fit.mask, weights, problem.weights))
            charge = _CLEARLY_BETTER * (place > 0) + 2 * z.shape[1]
            choices.append((Analysis(changed, analysis.mask, analysis).likelihood - charge, changed))
    if not choices:
        raise ValueError("The residuals are too few, or all zero, so no weights can be estimated from them.")
    return max(choices, key=lambda choice: choice[0])[1]
