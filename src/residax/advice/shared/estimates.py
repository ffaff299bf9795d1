"""A model's coefficients, under the standard errors that were asked for."""

import numpy as np

from residax.advice.shared.memory import remembered
from residax.advice.shared.models import Model
from residax.advice.shared.thresholds import MOST_LEVELS
from residax.core.padding import pad
from residax.frames.naming import Names
from residax.frames.problem import Problem
from residax.inference.coefficients import CoefficientTable, t_table, table_under
from residax.inference.sandwich import Covariance
from residax.runtime.running.programs import for_numpy

_COVERAGE = 0.95


def padded_groups(problem: Problem) -> list[np.ndarray]:
    return [np.ma.masked_less(pad(codes, -1), 0) for codes, _ in problem.groupings]


def errors_of(problem: Problem) -> Covariance:
    """For a padded fit."""
    return problem.errors(dict(enumerate(padded_groups(problem) if problem.is_clustered else ())), pad)


def stated_df(model: Model) -> np.float64 | None:
    """The df of another library's tests, if they are not as we would have them."""
    return None if model.problem.use_t is None else np.float64(model.fit.df_resid if model.problem.use_t else np.inf)


@remembered
def coefficients(model: Model) -> CoefficientTable:
    table = table_under(model.padded, _COVERAGE, errors_of(model.problem))
    if (df := stated_df(model)) is None:
        return table
    return for_numpy(t_table, table.coef, table.stderr, df, np.float64(_COVERAGE))


def stderr(model: Model) -> np.ndarray:
    """The commonest kinds need no other program."""
    at_hand = {None: model.fit.stderr, "HC3": model.columns.robust_stderr}
    kind = model.problem.covariance
    return np.asarray(at_hand[kind] if kind in at_hand else coefficients(model).stderr)


def pvalues(model: Model) -> np.ndarray:
    classical = model.problem.covariance is None and model.problem.use_t is None
    return np.asarray(model.columns.pvalues if classical else coefficients(model).pvalue)


def lost(model: Model, before: Model | None) -> np.ndarray:
    """The columns that `before` could estimate and `model` cannot. Any coefficient left there is another contrast."""
    before = before or model
    old, new, known = before.problem.names, model.problem.names, before.fit.estimable
    if old.columns != new.columns:
        known = np.isin(new.columns, old.columns_where(known))
    return np.asarray(known & ~model.fit.estimable)


def fixed_effects(names: Names) -> list[int]:
    """The terms that have so many dummies that they are a nuisance."""
    wide = np.flatnonzero(np.bincount(names.terms)[1:] >= MOST_LEVELS) + 1
    return [k for k in wide.tolist() if names.term(k).levels or len(names.term(k).parts) > 1]


def are_nuisance(names: Names) -> np.ndarray:
    """The columns of fixed effects, with the intercept, which is then only the effect of their first level."""
    return np.isin(names.terms, [0, *terms] if (terms := fixed_effects(names)) else [])


def slopes(names: Names) -> np.ndarray:
    """The columns of interest: not the intercept, nor fixed effects if there are others."""
    others = ~np.isin(names.terms, [0, *fixed_effects(names)])
    return others if others.any() else np.array(names.terms) > 0


def in_curves(problem: Problem) -> np.ndarray:
    """The columns of splines and polynomials, whose single coefficients mean little."""
    terms = problem.names.by_number
    bent = {
        term.variables[0]
        for number, term in terms.items()
        if len(term.variables) == 1 and not term.levels and (term.values is not None or number in problem.derived)
    }
    return np.isin(problem.names.terms, [number for number, term in terms.items() if bent & set(term.variables)])


def main_effects(problem: Problem) -> dict[int, list[int]]:
    """The columns of each term that is neither a nuisance nor made of earlier ones."""
    names, others = problem.names, {*problem.derived, *fixed_effects(problem.names)}
    return {k: names.columns_of(k) for k in names.numbers if k not in others and len(names.term(k).parts) == 1}
