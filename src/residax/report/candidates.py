"""The changes that are worth a refit, given a model's findings."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from residax.diagnostics import likelihoods
from residax.frames.columns import NotUsable
from residax.frames.problem import Problem
from residax.report.analysis import Analysis
from residax.report.error_checks import variance_direction
from residax.report.examination import Examination
from residax.report.findings import Kind, RemedyKind
from residax.report.outliers import is_two_valued
from residax.report.reshaping import Reshaping, Shape

_MOST_SHAPES = 3
_SEARCHED = 4096  # rows
_MOST_SEARCHED_COLUMNS = 400
_LINKS = {
    "binomial": ("logit", "cloglog", "probit"),
    "poisson": ("log", "identity"),
    "gamma": ("log", "inverse", "identity"),
}


class Candidate(NamedTuple):
    kind: RemedyKind
    description: str
    changes: dict[str, Any]  # the arguments of `Report.refit`
    bonus: float  # to add to twice its log-likelihood: less its charges, and plus what the refit does not show
    support: float = np.inf  # its gain on the cases that are not outliers
    simplicity: float = 1  # the share of its gain that counts


def candidates(found: Examination) -> Iterator[Candidate]:
    """All but leaving cases out."""
    rows = np.flatnonzero(found.analysis.fit.mask)
    analysis, kinds = found.analysis, {finding.kind for finding in found.findings if finding.is_mendable}
    if "family" in kinds:
        yield from _for_two_values(analysis)
        return
    if not analysis.fit.has_intercept:
        yield Candidate("term", "Add an intercept", {"formula": analysis.problem.formula(constant=True)}, -2)
    yield from _shapes(found, rows)
    yield from _glm_families(analysis, kinds) if analysis.is_glm else _families(analysis, rows)
    doubt = 0.5 if len(found.outliers.rows) else 0.05  # a wide spread can pass for outliers, which blunt its test
    if not (analysis.is_glm or analysis.problem.estimated) and variance_direction(analysis)[0] < doubt:
        support = 0.25 - variance_direction(found.outliers.rest)[0]
        text = "Weight the cases by their estimated variances"
        yield Candidate("weights", text, {"weights": "empirical"}, -math.log(len(rows)) - 2, support, 0.9)
    yield from _errors(analysis, kinds, rows)


def _shapes(found: Examination, rows: np.ndarray) -> Iterator[Candidate]:
    if len(found.analysis.fit.coef) > _MOST_SEARCHED_COLUMNS:
        return
    outliers = found.outliers
    searched = rows if len(rows) <= _SEARCHED else np.sort(np.random.default_rng(0).choice(rows, _SEARCHED, False))
    search = Reshaping(
        found.analysis, searched, np.append(outliers.remote, outliers.rows if len(outliers.remote) else [])
    )
    for shape in search.best()[:_MOST_SHAPES]:
        support = np.inf
        if len(found.outliers.rows):
            base, changed = search.fitness([Shape(), shape], np.setdiff1d(searched, found.outliers.rows))
            support = float(changed) - float(base) - search.charge(shape) / 2
        kind: RemedyKind = "transform" if shape.response or len(shape.powers) >= max(len(shape.products), 1) else "term"
        bonus = 2 * search.log_slopes(shape, rows) - search.charge(shape)
        yield Candidate(
            kind, search.description(shape), {"formula": search.formula(shape)}, bonus, support, shape.simplicity
        )


def _for_two_values(analysis: Analysis) -> Iterator[Candidate]:
    problem, values = analysis.problem, np.unique(analysis.problem.y[analysis.fit.mask])
    changes: dict[str, Any] = {"family": "binomial"}
    if list(values) != [0, 1]:
        changes = {"formula": problem.formula(f"I({problem.origin.response} > {values.mean():.12g})")} | changes
    yield Candidate("family", "Fit a logistic model", changes, np.inf)
    yield Candidate("errors", "Keep the linear model, with robust standard errors", {"covariance": "HC3"}, 0)


def _families(analysis: Analysis, rows: np.ndarray) -> Iterator[Candidate]:
    """For a least-squares fit of counts or proportions."""
    fit = analysis.fit
    y, weights = fit.y[fit.mask], fit.weights[fit.mask]
    if y.min() < 0 or analysis.problem.offset is not None or is_two_valued(analysis):
        return
    if y.max() <= 1:
        if weights.max() > 1 and _whole(weights) and _whole(weights * y, 0.01):
            bonus = 2 * np.log(fit.weights[rows]).sum()  # its likelihood is of the counts
            yield Candidate("family", "Fit a logistic model of the proportions", {"family": "binomial"}, bonus)
        yield Candidate("family", "Fit a logistic model with a free variance", {"family": "quasibinomial"}, -3)
    elif _whole(y) and np.all(weights == 1) and y.min() <= 20 and np.median(y) <= 100:
        share = 1 if y.min() == 0 else 0.8  # whole numbers that never reach 0 may be rounded measurements
        yield Candidate("family", "Fit a Poisson model of the counts", {"family": "poisson"}, -2, simplicity=share)
        text = "Fit a negative binomial model of the counts"
        yield Candidate("family", text, {"family": "negative_binomial"}, -6, simplicity=share)


def _whole(values: np.ndarray, tolerance: float = 0) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) <= tolerance))


def _glm_families(analysis: Analysis, kinds: set[Kind]) -> Iterator[Candidate]:
    family, link, fit = str(analysis.problem.family), analysis.problem.link, analysis.fit
    own = {} if link == _LINKS.get(family, [link])[0] else {"link": link}
    if kinds & {"overdispersion", "outlier"} and family == "poisson":
        changes = {"family": "negative_binomial", **own}
        yield Candidate(
            "family", "Fit a negative binomial model", changes, -4, np.inf if "overdispersion" in kinds else 0
        )
    if "overdispersion" in kinds:
        # The quasi-likelihood of a proportion is a density, where the binomial's is of the counts. That of counts is
        # too high where they are small, which must not put it ahead of the negative binomial.
        bonus = -2 * np.log(fit.weights[fit.mask]).sum() if family == "binomial" else -8 - 0.02 * fit.nobs
        yield Candidate(
            "family", "Let the variance be larger by a free factor", {"family": f"quasi{family}", **own}, bonus - 4
        )
    if kinds & {"link", "curvature"}:
        for other in _LINKS.get(family.removeprefix("quasi"), ("log", "identity")):
            if other != link:
                yield Candidate("family", f"Use the {other} link", {"link": other}, -4)


def _errors(analysis: Analysis, kinds: set[Kind], rows: np.ndarray) -> Iterator[Candidate]:
    """They change no fit, so each is credited with what a model of such errors would gain."""
    charge = math.log(len(rows)) + 2
    if "autocorrelation" in kinds:
        gain = likelihoods.gain_from_lag(analysis.checks["correlation"], len(rows)) - charge
        text = "If the rows are in order of time, use standard errors that allow for it"
        yield Candidate("errors", text, {"covariance": "HAC"}, gain)
        e = analysis.per_case("pearson")[rows]
        gains = {name: likelihoods.gain_from_groups(e, codes[rows]) for name, codes in runs(analysis.problem).items()}
        if gains and gains[name := max(gains, key=gains.__getitem__)] > 2 * charge:
            text = f"The rows come in groups of {name}: use standard errors that allow for it"
            yield Candidate("errors", text, {"groups": name}, max(gains[name] - charge, gain + 1))
    elif "variance" in kinds:
        yield Candidate("errors", "Use standard errors that allow for unequal variances", {"covariance": "HC3"}, 0)


def runs(problem: Problem) -> dict[str, np.ndarray]:
    """The columns outside the model that look like labels of groups of neighbouring rows, as codes."""
    found, source = {}, problem.origin
    for name in [name for name in source.frame.names if name not in source.columns][:50]:
        try:
            column = source.frame.column(name)
        except (NotUsable, ValueError, TypeError):
            continue
        if (
            len(column.values) == len(problem.y)
            and not column.missing.any()
            and (column.is_text or _whole(column.values))
        ):
            codes = np.cumsum(np.append(False, column.values[1:] != column.values[:-1]))
            if (
                8 <= codes[-1] + 1 <= len(codes) / 2
                and len(set(column.values[np.diff(codes, prepend=-1) > 0])) == codes[-1] + 1
            ):
                found[name] = codes
    return found
