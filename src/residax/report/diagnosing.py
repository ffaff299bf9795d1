"""`diagnose`: from whatever the user has of a model, to its report."""

import dataclasses
import functools
from typing import Any

import jax

from residax.advice.shared.estimates import stderr
from residax.advice.shared.fitting import fit_model
from residax.advice.shared.focus import Focus
from residax.advice.shared.revision import with_formula
from residax.diagnostics.cutoffs import RULES, Cutoffs
from residax.formulas.building import callers_names, from_formula, with_timeline
from residax.formulas.series import lagged
from residax.frames.ids import require_one_order
from residax.frames.libraries import from_estimator, is_estimator
from residax.frames.problem import from_arrays, named_ways, read_clusters
from residax.report.report import Report
from residax.runtime.arrays import to_numpy
from residax.runtime.precision import tracing
from residax.runtime.reading.arguments import choose
from residax.runtime.running.programs import briefly


def diagnose(
    model: Any,
    data: Any = None,
    y: Any = None,
    *,
    weights: Any = None,
    rules: str | Cutoffs = "kutner",
    labels: Any = None,
    family: str | None = None,
    link: str | None = None,
    penalty: str | None = None,
    groups: Any = None,
    covariance: str | None = None,
    focus: str | None = None,
    time: Any = None,
    unit: Any = None,
) -> Report:
    """Check one model, and say what is wrong, in which rows, how much it matters and what mends it. Always in float64.

        diagnose("y ~ x + group", data)      # pandas, polars, pyarrow or a dict of columns
        diagnose("y ~ x | firm + year", data)  # with an effect for each firm and each year
        diagnose(X, y)                       # X is taken as it is: see `add_intercept`
        diagnose(statsmodels_result)         # OLS, WLS or GLM, with its kind of standard errors and tests
        diagnose(estimator, X, y)            # scikit-learn, alone or at the end of a pipeline

    A formula is evaluated as Python, so do not take one from someone you do not trust. A function of yours in it
    may also be called on trial values, to learn how it treats missing values and whether it reads other rows.

    Args:
        weights: precision weights, or the name of their column.
        rules: the cut-offs that plots draw and that `cases["flagged"]` uses; see `cutoffs`. Findings do not use them.
        labels: a label for each row, or the name of their column. By default a pandas index, or else positions.
        family, link, penalty: for a generalized linear model, as in `glm`. By default the fit is by least squares.
        groups: a label for each row, or the name of their column, for cluster-robust standard errors. A list of
            two names, or a dict of two sets of labels, gives two-way clusters.
        covariance: the kind of standard errors: "classical", or a kind of `robust_covariance`. With `groups` the
            default is "CR3", or "CR1" if they are two-way or too large to delete in turn.
            "HAC" takes the cube root of the number of cases as its lags.
        focus: the term or column that you care about. The report then opens by saying whether its effect survives,
            and the first remedy keeps its meaning.
        time: the name of a column or of a level of the index, with numbers or dates. Lags, differences, HAC errors and
            the serial tests then follow it, in any order of the rows, and a missing period is no neighbour. The report
            also looks for a structural break.
        unit: the name of the column that tells the series of a panel apart, or a list of names. All of those then stay
            within each unit. With no `time`, a unit's rows are taken to be in order.

    >>> report = rx.diagnose("y3 ~ x3", rx.datasets.load("anscombe"))
    >>> report.findings[0].kind, report.findings[0].cases
    ('outlier', (2,))
    """
    if tracing():
        raise TypeError("`diagnose` writes text, so it cannot be traced. For many models, use `screen` or `summarize`.")
    rules = jax.tree.map(to_numpy, rules) if isinstance(rules, Cutoffs) else choose(rules, "rules", RULES)
    given = tuple(value for value in (data, y) if value is not None)
    claim = None
    if is_estimator(model):
        if family or link or penalty:
            raise TypeError("A fitted model has its own family, link and penalty. Change them with `report.refit`.")
        read = functools.partial(from_formula, scope=callers_names())
        problem, claim = from_estimator(model, given, weights, labels, read)
        problem = problem.with_time(time, unit)
        if problem.timeline and lagged(problem):  # the result's own lags followed the rows
            problem, claim = with_formula(problem, callers_names()), None
        if problem.timeline and problem.is_serial:  # and so did its errors
            problem, claim = problem.with_errors(problem.groups, "HAC"), claim and claim._replace(stderr=None)
    elif len(given) != 1:
        raise TypeError(
            "Call `diagnose(formula, data)`, `diagnose(X, y)`, or pass a statsmodels or scikit-learn model."
        )
    elif isinstance(model, str):
        options = {"weights": weights, "labels": labels, "family": family, "reserved": tuple(named_ways(groups))}
        frame, options["timeline"] = with_timeline(given[0], time, unit, labels)
        problem = from_formula(model, frame, callers_names(), **options).with_family(family, link, penalty)
    else:
        problem = from_arrays(model, given[0], weights, labels).with_family(family, link, penalty).with_time(time, unit)
    if problem.index is None:
        require_one_order(problem.names.cases, problem.source and problem.source.frame, weights, named_ways(groups))
    if groups is not None or covariance is not None:
        labelled = problem.groups
        if groups is not None:
            labelled = read_clusters(groups, len(problem.y), problem.origin.frame, problem.index)
        problem, claim = problem.with_errors(labelled, covariance), claim and claim._replace(stderr=None)
    if problem.names.absorbed and not problem.names.term_names:
        raise ValueError("The model has nothing but absorbed effects. Add a predictor before the '|'.")
    problem.check()
    problem = problem.expanded()
    heeded = None if focus is None else Focus.read(focus, problem.names)
    with briefly():
        fitted = fit_model(problem)
        if claim and (notes := claim.check(fitted.fit, stderr(fitted))):
            fitted = dataclasses.replace(fitted, problem=dataclasses.replace(problem, notes=problem.notes + notes))
    return Report(fitted, rules, focus=heeded, scope=callers_names())
