"""The numbers behind a report, from programs whose shapes depend on the number of rows only in coarse steps."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from residax.core.model import Fit
from residax.core.padding import pad, take_rows
from residax.diagnostics.evidence import evidence
from residax.frames.problem import Problem
from residax.models import least_squares
from residax.runtime import labels
from residax.runtime.precision import FLOAT64, arithmetic
from residax.runtime.programs import once


class Evidence(NamedTuple):
    """A test's statistic, its degrees of freedom and its p-value."""

    statistic: Any
    df: Any
    pvalue: Any


class Analysis:
    """One fit of a problem, without the rows where `mask` is false."""

    def __init__(self, problem: Problem, mask: np.ndarray) -> None:
        self.problem, self.mask, self.names = problem, mask, problem.names
        data = pad(problem.X), pad(problem.y), pad(problem.weights), pad(mask)
        with arithmetic(FLOAT64):
            self.padded: Fit = jax.tree.map(np.array, once(_fit, *data, brief=True))
        self.fit = take_rows(self.padded, slice(len(mask)))
        if problem.index is not None:
            labels.remember(self.fit, [labels.Labelled("data", "n", problem.index)])

    def without(self, rows: Any) -> "Analysis":
        mask = self.mask.copy()
        mask[rows] = False
        return Analysis(self.problem, mask)

    def lost_from(self, before: "Analysis | None") -> np.ndarray:
        """The columns that `before` could estimate and this cannot. Any coefficient left there is another contrast."""
        return (before or self).fit.estimable & ~self.fit.estimable

    @functools.cached_property
    def numbers(self) -> dict[str, Any]:
        with arithmetic(FLOAT64):
            return jax.tree.map(np.asarray, once(evidence, self.padded, brief=True))

    def per_case(self, name: str) -> np.ndarray:
        return self.numbers[name][: len(self.mask)]

    # Each tail compiled into the program would add to the wait for a first report, so the host computes them.

    @property
    def coefficient_pvalues(self) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            t = np.where(self.fit.stderr > 0, self.fit.coef / self.fit.stderr, np.nan)
        return two_sided(t, self.fit.df_resid)

    @functools.cached_property
    def outlier_pvalues(self) -> np.ndarray:
        return np.minimum(1, self.fit.nobs * two_sided(self.per_case("studentized"), self.fit.df_resid - 1))

    @functools.cached_property
    def tests(self) -> dict[str, Evidence]:
        """`squares` has an entry for each column and a last for the fitted values."""
        numbers, df = self.numbers, self.fit.df_resid - 1
        share = numbers["lag"] / self.fit.nobs  # as a t test, Breusch-Godfrey holds its level in small samples
        with np.errstate(invalid="ignore", divide="ignore"):
            lag = np.sqrt(df * share / (1 - share))
        return {
            "squares": Evidence(numbers["squares"], df, two_sided(numbers["squares"], df)),
            "lag": Evidence(numbers["lag"], 1, two_sided(lag, df)),
            "normality": Evidence(*numbers["normality"]),
            **{name: Evidence(x, k, special.chdtrc(k, x)) for name, (x, k) in numbers["variance"].items()},
        }


def two_sided(t: Any, df: Any) -> Any:
    return 2 * special.stdtr(df, -np.abs(t))


def _fit(X: Array, y: Array, weights: Array, mask: Array) -> Fit:
    return least_squares.fit(X, y, weights=weights, mask=mask)
