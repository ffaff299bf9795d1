"""The numbers behind a report, from programs whose shapes depend on the size of the data only in coarse steps."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from residax.core.fitting import as_data, solve
from residax.core.generalized import AnyFit, GLMFit, working
from residax.core.padding import pad, pad_columns, padded_width, take_columns, take_rows
from residax.diagnostics import inference, likelihoods
from residax.diagnostics.cases import Influence, influence
from residax.diagnostics.collinearity import GVIF, inflation_of_terms
from residax.diagnostics.evidence import Evidence, case_evidence, model_evidence, product_by_refit
from residax.diagnostics.sandwich import CLUSTERED
from residax.frames.problem import Problem
from residax.models.families import Family
from residax.models.generalized import solve_glm
from residax.runtime import labels
from residax.runtime.precision import FLOAT64, arithmetic
from residax.runtime.programs import Bound, once
from residax.runtime.tuning import SMALL_ENTRIES
from residax.runtime.workers import compile_ahead

FITTED = -1  # in place of a column
MOST_COLUMNS = 6  # of a term whose coefficients interest anyone, and whose interactions are tried
_MOST_PRODUCTS = 36
_SAMPLE = 16_384  # rows, which detect a term that explains 0.1% of the residual variance
_RUN = 128
_LEVEL = 0.95


class Analysis:
    """One fit of a problem, without the rows where `mask` is false. It shares the programs of one that it is `like`."""

    def __init__(self, problem: Problem, mask: np.ndarray | None = None, like: "Analysis | None" = None) -> None:
        n, p = problem.X.shape
        self.problem, self.names, self.mask = problem, problem.names, np.ones(n, bool) if mask is None else mask
        self._width: int = like._width if like and p <= like._width <= p + 10 else padded_width(n, p)
        family = problem.family and Family.read(problem.family, problem.link)
        offset = np.zeros(n) if problem.offset is None else problem.offset
        X, y = pad_columns(problem.X, self._width), problem.y if family else problem.y - offset
        data = pad(X), pad(y), pad(problem.weights), pad(self.mask), np.arange(self._width) < p
        if data[0].size <= SMALL_ENTRIES and problem.covariance is None:
            compile_ahead(("checks", data[0].shape), functools.partial(self._blank_checks, *data[0].shape))
        wide, self.numbers = _run(Bound(_fit, (family,)), data, None if problem.offset is None else pad(offset))
        self._wide = jax.tree.map(np.array, wide).replace(X=data[0])  # the caller's own, to change if they like
        self.padded: AnyFit = take_columns(self._wide, p)
        self.fit: Any = take_rows(self.padded, slice(n))
        self.is_glm = isinstance(self.fit, GLMFit)
        axes = {"n": problem.index, "p": problem.names.columns}
        labels.remember(self.fit, [labels.Labelled("data", *axis) for axis in axes.items() if axis[1] is not None])

    def without(self, rows: Any) -> "Analysis":
        mask = self.mask.copy()
        mask[rows] = False
        return Analysis(self.problem, mask, self) if len(rows) else self

    @functools.cached_property
    def sampled_rows(self) -> np.ndarray | None:
        """In large data, the rows for the tests and remedies. They come in runs, to keep their neighbours."""
        rows = np.flatnonzero(self.problem.complete)
        if len(rows) <= 2 * _SAMPLE or 2 * self.fit.nobs < len(rows):
            return None
        starts = np.sort(np.random.default_rng(0).choice(len(rows) // _RUN, _SAMPLE // _RUN, replace=False)) * _RUN
        return rows[(starts[:, None] + np.arange(_RUN)).ravel()]

    @property
    def sample(self) -> "Analysis":
        """The analysis of those rows, or else this one."""
        return self if self.sampled_rows is None else self._sample

    @functools.cached_property
    def _sample(self) -> "Analysis":
        rows: Any = self.sampled_rows
        return Analysis(self.problem.take(rows), self.mask[rows])

    def lost_from(self, before: "Analysis | None") -> np.ndarray:
        """The columns that `before` could estimate and this cannot. Any coefficient left there is another contrast."""
        return np.asarray((before or self).fit.estimable & ~self.fit.estimable)

    def name_of(self, column: int) -> str:
        if column == FITTED:
            return "the linear predictor" if self.is_glm else "the fitted values"
        return self.names.columns[column]

    def per_case(self, name: str) -> np.ndarray:
        return self.numbers[name][: len(self.mask)]

    def per_column(self, name: str) -> np.ndarray:
        return self.numbers[name][..., : len(self.fit.coef)]

    @functools.cached_property
    def cases(self) -> "_Cases":
        numbers, last = self.numbers, working(self.padded)
        known = {
            "leverage": np.where(last.mask, numbers["leverage"], np.nan),
            "studentized_residuals": numbers["studentized"],
            "standardized_residuals": numbers["standardized"],
            "cooks_distance": numbers["cooks"],
            "dfbetas": self.per_column("dfbetas"),
        }
        pearson = {} if self.is_glm else {"pearson_residuals": np.where(last.mask, numbers["pearson"], np.nan)}
        return _Cases(self.padded, known | pearson)

    @property
    def slopes(self) -> np.ndarray:
        """The columns of interest: not the intercept, nor those of a factor with many levels if there are others."""
        terms = np.array(self.names.terms)
        small = (terms > 0) & (np.bincount(terms)[terms] <= MOST_COLUMNS)
        return small if small.any() else terms > 0

    @property
    def in_curves(self) -> np.ndarray:
        """The columns of splines and polynomials, whose single coefficients mean little."""
        names = self.names
        terms = {number: names.term(number) for number in names.numbers}
        bent = {
            term.variables
            for number, term in terms.items()
            if len(term.variables) == 1
            and not term.levels
            and (term.values is not None or number in self.problem.derived)
        }
        return np.isin(names.terms, [number for number, term in terms.items() if bent & {(v,) for v in term.variables}])

    @property
    def groups(self) -> np.ndarray:
        """For the padded rows."""
        codes = self.problem.grouping[0]
        return pad(np.where(codes < 0, np.nan, codes), np.nan)

    @functools.cached_property
    def coefficients(self) -> inference.CoefficientTable:
        kind = self.problem.covariance
        groups = self.groups if kind in CLUSTERED else None
        table = inference.coefficient_table(self.padded, _LEVEL, covariance=kind, groups=groups, lags=self.problem.lags)
        if self.problem.use_t is None:
            return table
        df = np.float64(self.fit.df_resid if self.problem.use_t else np.inf)
        return _run(inference.t_table, table.coef, table.stderr, df, np.float64(_LEVEL))

    @property
    def stderr(self) -> np.ndarray:
        """Of the kind that was asked for. The classical ones need no other program."""
        return np.asarray(self.coefficients.stderr if self.problem.covariance else self.fit.stderr)

    @property
    def pvalues(self) -> np.ndarray:
        classical = self.problem.covariance is None and self.problem.use_t is None
        return np.asarray(self.per_column("pvalues") if classical else self.coefficients.pvalue)

    @functools.cached_property
    def inflation(self) -> GVIF:
        return inflation_of_terms(self.padded, self.names.terms, self.per_column("vif"))

    @functools.cached_property
    def likelihood(self) -> float:
        """Twice its logarithm."""
        return likelihoods.of_fit(self.fit, self.numbers.get("log_likelihood", np.nan))

    @functools.cached_property
    def pairs(self) -> np.ndarray:
        """The products to try in the model: each square, and the interactions of the clearest effects."""
        names, p = self.names, len(self.fit.coef)
        plain = [j for j in np.flatnonzero(self.slopes) if names.terms[j] not in self.problem.derived]
        with np.errstate(divide="ignore", invalid="ignore"):
            clearest = sorted(plain, key=lambda j: -np.nan_to_num(abs(self.fit.coef[j] / self.fit.stderr[j])))
        variables = [set(names.term(names.terms[j]).variables) for j in clearest]
        crossed = (
            sorted((clearest[a], clearest[b]))
            for b in range(len(clearest))
            for a in range(b)
            if not variables[a] & variables[b]
        )
        return np.array([*((j, j) for j in (*range(p), FITTED)), *itertools.islice(crossed, self._products)], np.int32)

    @property
    def _products(self) -> int:
        return min(self._width * (self._width - 1) // 2, _MOST_PRODUCTS)

    @functools.cached_property
    def checks(self) -> dict[str, Any]:
        """`products` has an entry for each of `pairs`, and `variance` one for each of `tested`."""
        last, kind, k = working(self._wide), self.problem.covariance, len(self.pairs)
        pairs = np.pad(self.pairs, ((0, self._width + 1 + self._products - k), (0, 0)))
        blocks, worth = None, last.df_resid + 1
        if kind is not None:
            blocks = (np.cumsum(last.mask) - 1) // ((self.problem.lags or 0) + 1)
            blocks = (pad(self.problem.grouping[0]) if kind in CLUSTERED else blocks).clip(0).astype(np.int32)
            worth = min(worth, len(np.unique(blocks[last.mask])))
        order = np.argsort(~last.mask, kind="stable").astype(np.int32)
        found: dict[str, Any] = _run(model_evidence, last, pairs, order, blocks, np.int32(worth))
        t, df, pvalues = found["products"]
        tested = np.where(found["tested"] == self._width, FITTED, found["tested"])
        return found | {"products": Evidence(t[:k], df, pvalues[:k]), "tested": tested}

    @functools.cached_property
    def squares(self) -> Evidence:
        """The test of each column's square, and last that of the fitted values."""
        count = len(self.fit.coef) + 1
        if self.is_glm:
            return Evidence(*map(np.array, zip(*map(self.by_refit, self.pairs[:count]), strict=True)))
        t, df, pvalues = self.checks["products"]
        return Evidence(t[:count], np.full(count, df), pvalues[:count])

    def _blank_checks(self, n: int, p: int) -> None:
        """`checks` on zeros, which needs only the shapes of the fit."""
        with arithmetic(FLOAT64):
            shapes = jax.eval_shape(lambda X, y: solve(as_data(X, y, None, None, None)), np.zeros((n, p)), np.zeros(n))
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        _run(
            model_evidence,
            blank,
            np.zeros((p + 1 + self._products, 2), np.int32),
            np.zeros(n, np.int32),
            None,
            np.int32(0),
        )

    def by_refit(self, pair: np.ndarray) -> Evidence:
        """A GLM's test of one of `pairs`."""
        test: Evidence = _run(product_by_refit, self._wide, pair)
        return test


class _Cases:
    """The fields of `influence`, which is compiled only if one that is not `known` is read."""

    def __init__(self, fit: AnyFit, known: dict[str, Any]) -> None:
        vars(self).update(known, _fit=fit)

    def __getattr__(self, name: str) -> Any:
        if name not in Influence.__annotations__:
            raise AttributeError(name)
        vars(self).update(vars(influence(self._fit)) | vars(self))
        return vars(self)[name]


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    with arithmetic(FLOAT64):
        return jax.tree.map(np.asarray, once(function, *arguments, brief=True))


def _fit(arrays: Any, offset: Any, family: Family | None) -> tuple[AnyFit, dict[str, Any]]:
    fit = solve_glm(family, as_data(*arrays), offset) if family else solve(as_data(*arrays))
    return fit.replace(X=None), case_evidence(fit)
