"""`diagnose`, and the `Report` that it returns."""

import functools
import inspect
import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from residax.core.model import Fit
from residax.core.records import FORMAT, check_format
from residax.diagnostics.cutoffs import RULES, Cutoffs
from residax.frames.columns import is_pandas, library_table
from residax.frames.estimators import from_estimator, is_estimator
from residax.frames.formulas import from_formula
from residax.frames.naming import Names, suggestion
from residax.frames.problem import Problem, from_arrays
from residax.frames.wording import case_list
from residax.report import page, tables, text
from residax.report.analysis import Analysis
from residax.report.case_findings import case_findings, find_outliers
from residax.report.data_findings import data_findings
from residax.report.findings import Finding
from residax.report.model_findings import model_findings
from residax.runtime.arguments import choose
from residax.runtime.arrays import to_numpy
from residax.runtime.precision import tracing


def diagnose(
    model: Any,
    data: Any = None,
    y: Any = None,
    *,
    weights: Any = None,
    rules: str | Cutoffs = "kutner",
    labels: Any = None,
) -> "Report":
    """Check one model, and say what is wrong, in which rows, how much it matters and what to try. Always in float64.

        diagnose("y ~ x + group", data)      # pandas, polars, pyarrow or a dict of columns
        diagnose(X, y)                       # X is taken as it is: see `add_intercept`
        diagnose(statsmodels_result)         # OLS or WLS
        diagnose(linear_regression, X, y)    # scikit-learn

    A formula is evaluated as Python, so do not take one from someone you do not trust.

    Args:
        weights: precision weights, or the name of their column.
        rules: the cut-offs that plots draw and that `cases["flagged"]` uses; see `cutoffs`. Findings do not use them.
        labels: a label for each row, or the name of their column. By default a pandas index, or else positions.

    >>> report = rx.diagnose("y3 ~ x3", rx.datasets.load("anscombe"))
    >>> report.findings[0].kind, report.findings[0].cases
    ('outlier', (2,))
    """
    if tracing():
        raise TypeError("`diagnose` writes text, so it cannot be traced. For many models, use `screen` or `summarize`.")
    rules = jax.tree.map(to_numpy, rules) if isinstance(rules, Cutoffs) else choose(rules, "rules", RULES)
    given = tuple(value for value in (data, y) if value is not None)
    if is_estimator(model):
        problem = from_estimator(model, given, weights, labels)
    elif len(given) != 1:
        raise TypeError(
            "Call `diagnose(formula, data)`, `diagnose(X, y)`, or pass a statsmodels or scikit-learn model."
        )
    elif isinstance(model, str):
        caller = getattr(inspect.currentframe(), "f_back", None)
        scope = {**caller.f_globals, **caller.f_locals} if caller else {}
        problem = from_formula(model, given[0], weights, labels, scope)
    else:
        problem = from_arrays(model, given[0], weights, labels)
    problem.check()
    return Report(Analysis(problem, np.ones(len(problem.y), bool)), rules)


class Report:
    """What `diagnose` found. Print it, or show it in a notebook.

    The tables are in the data's own library, or dicts of NumPy columns for arrays and dicts. In pandas the row labels
    are the index, and elsewhere the first column. Each table is computed when it is first read.

    Attributes:
        fit: the `Fit`, in NumPy arrays, for any other diagnostic.
        findings: a list of `Finding`, most serious first. At most 15% of correct models get any.
    """

    def __init__(self, analysis: Analysis, rules: str | Cutoffs, before: Analysis | None = None) -> None:
        self._analysis, self._rules, self._before, self._names = analysis, rules, before, analysis.names
        outliers, rest = find_outliers(analysis)
        found = [
            *data_findings(analysis, before),
            *case_findings(analysis, outliers, rest),
            *model_findings(analysis, rest),
        ]
        self._ranked = sorted(found, key=lambda finding: -finding.severity)
        self.fit: Fit = analysis.fit
        self.findings: list[Finding] = [finding.finding(self._names) for finding in self._ranked]

    @functools.cached_property
    def cases(self) -> Any:
        """A row for each input row, in order: `fitted`, `residuals`, the statistics of `influence`, and `flagged`."""
        return self._table(tables.case_table(self._analysis, self._rules))

    @functools.cached_property
    def coefficients(self) -> Any:
        """The fields of `coefficient_table` at 95% but `df`, and HC3 `robust_stderr`, for each column."""
        return self._table(tables.coefficient_table(self._analysis, self._before))

    @functools.cached_property
    def tests(self) -> Any:
        """`statistic`, `df` and `pvalue` of the tests of the assumptions, not corrected for their number."""
        return self._table(tables.test_table(self._analysis))

    @functools.cached_property
    def collinearity(self) -> Any:
        """The fields of `gvif` for each term. With one column, `gvif` is its VIF."""
        return self._table(tables.collinearity_table(self._analysis))

    @functools.cached_property
    def comparison(self) -> Any:
        """After `without`: `coef`, `stderr` and `pvalue` for each column, as `_with` and `_without`. Otherwise None."""
        return self._before and self._table(tables.comparison_table(self._before, self._analysis))

    def without(self, cases: Hashable | Iterable[Hashable]) -> "Report":
        """The report of the model without these cases, which shows both fits side by side.

        `cases` is a row label or several, as in a finding; a repeated label means all its rows. A boolean for each row
        picks them by position. A coefficient that needs these cases is NaN in the tables.
        """
        mask = self._analysis.mask & ~_select(self._names, cases)
        if not np.any(mask & self.fit.mask):
            raise ValueError("That would leave no cases to fit.")
        return Report(Analysis(self._analysis.problem, mask), self._rules, self._before or self._analysis)

    def plot(self) -> Any:
        """The four standard panels, as a matplotlib figure. `rx.plots` has many more."""
        from residax import plots

        return plots.panels(self)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """One self-contained page with the findings, plots and tables. It is also written to `path`, if given."""
        html = self._page(whole_page=True)
        if path is not None:
            Path(path).write_text(html, encoding="utf-8", errors="replace")
        return html

    @property
    def _title(self) -> str:
        title, rows = self._analysis.problem.title, np.flatnonzero(~self._analysis.mask)
        return f"{title}, without {case_list(self._names, rows, 'case')}" if len(rows) else title

    def _page(self, *, whole_page: bool) -> str:
        return page.render(self, self._analysis, self._before, self._ranked, self._title, whole_page=whole_page)

    def _table(self, table: tables.Table) -> Any:
        columns = {name: np.array(values) for name, values in table.columns.items()}
        return library_table(self._analysis.problem.library, table.title, table.rows, columns)

    def __repr__(self) -> str:
        return text.render(self._analysis, self.findings, self._before, self._title)

    def _repr_html_(self) -> str | None:
        try:
            return self._page(whole_page=False)
        except ImportError:  # without the extra, a notebook shows the text
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        problem = self._analysis.problem
        names = {name: value for name, value in vars(problem.names).items() if not name.startswith("_")}
        fields = {name: value for name, value in vars(problem).items() if name != "index"}
        mask = None if self._before is None else self._analysis.mask
        return restore, (FORMAT, {**fields, "names": names}, self._rules, mask)


def restore(version: int, problem: dict[str, Any], rules: str | Cutoffs, mask: np.ndarray | None) -> Report:
    """Rebuild a pickled report from its inputs. Pickles name this function, so it must never move."""
    check_format(version)
    whole = Analysis(Problem(**{**problem, "names": Names(**problem["names"])}), np.ones(len(problem["y"]), bool))
    return Report(whole, rules) if mask is None else Report(Analysis(whole.problem, mask), rules, whole)


def _select(names: Names, cases: Any) -> np.ndarray:
    """Which rows have these labels."""
    labels = [names.label(row) for row in range(len(names.cases))]
    known = set(labels)
    single = isinstance(cases, str) or not isinstance(cases, Iterable) or getattr(cases, "ndim", 1) == 0
    wanted = [cases] if single or (isinstance(cases, tuple) and cases in known) else list(cases)
    wanted = [
        label.item() if getattr(label, "ndim", 1) == 0 and not isinstance(label, np.datetime64) else label
        for label in wanted
    ]
    if wanted and all(isinstance(label, bool) for label in wanted):
        if len(wanted) != len(labels):
            raise ValueError(f"Booleans need one entry for each of the {len(labels)} rows; got {len(wanted)}.")
        index = names.cases if is_pandas(names.cases, "Index") else np.arange(len(labels))
        if is_pandas(cases, "Series") and not np.array_equal(cases.index, index):
            raise ValueError(
                "The booleans are not in the order of the data's rows. Pass the labels of those that are true."
            )
        return np.array(wanted)
    for label in wanted:
        if label not in known:
            close = suggestion(label, labels[:10_000]) if isinstance(label, str) else ""
            raise ValueError(f"No row is labelled {label!r}.{close or f' The labels are like {labels[0]!r}.'}")
    chosen = set(wanted)
    return np.fromiter((label in chosen for label in labels), bool, len(labels))
