"""The `Report` of one model."""

import functools
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from types import EllipsisType
from typing import Any

import numpy as np

from residax.advice.findings import Finding, Remedy
from residax.advice.remedies import Advice, advise
from residax.advice.sensitivity import Estimate, estimates
from residax.advice.shared.fitting import fit_model
from residax.advice.shared.focus import Focus
from residax.advice.shared.models import Model
from residax.advice.shared.revision import revise
from residax.advice.shared.structure import sequence
from residax.core.records import FORMAT, check_format
from residax.diagnostics.cutoffs import Cutoffs
from residax.diagnostics.evidence import Evidence
from residax.formulas.building import callers_names
from residax.frames.columns import library_table
from residax.frames.ids import require_one_order
from residax.frames.problem import named_ways
from residax.frames.selection import select
from residax.frames.wording import case_list, listing
from residax.inference.hypothesis import FTest
from residax.inference.sandwich import Covariance
from residax.report import inference, page, remarks, storage, tables, text, verdicts
from residax.runtime.reading.labels import Labelled, remember
from residax.runtime.reading.reports import Analysis
from residax.runtime.running.programs import briefly


class Report(Analysis):
    """What `diagnose` found. Print it, or show it in a notebook.

    The tables are in the data's own library, or dicts of NumPy columns for arrays and dicts. In pandas the row labels
    are the index, and elsewhere the first column. Each table is computed when it is first read.

    Any diagnostic takes a report in place of its fit. Those that take `covariance` or clusters as `groups` then default
    to the report's own. Those that read the rows as a series refuse a report whose `time` or `unit` says otherwise.

    Attributes:
        fit: the `Fit` or `GLMFit`, in NumPy arrays. Its `stderr` is always the classical one,
            and its rows are in the order of the data, whatever `time` is.
        findings: a list of `Finding`, in the order in which a consultant would ask.
        remedies: a list of `Remedy`: the changes that were tried and helped, best first.
    """

    def __init__(
        self,
        model: Model,
        rules: str | Cutoffs,
        before: Model | None = None,
        said: tuple[list[Finding], list[Advice]] | None = None,
        focus: Focus | None = None,
        scope: Mapping[str, Any] | None = None,
    ) -> None:
        self._model, self._rules, self._before, self._focus = model, rules, before, focus
        self._names = names = model.problem.names
        with briefly():
            self._said = said or advise(model, before, focus, scope or {})
        self.fit: Any = model.fit  # as a union, a type checker would refuse it to `tukey_test`, and `link_test` too
        self.findings: list[Finding] = list(self._said[0])
        self.remedies: list[Remedy] = [Remedy(a.kind, a.description, a.code, self, a.clears) for a in self._said[1]]
        axes = {"n": model.problem.index, "p": names.columns}
        remember(self.fit, [Labelled("data", *axis) for axis in axes.items() if axis[1] is not None])

    @functools.cached_property
    def cases(self) -> Any:
        """A row for each input row, in order: `fitted`, `residuals`, the statistics of `influence`, and `flagged`."""
        return self._table(tables.case_table, self._model, self._statistics, self._rules)

    @functools.cached_property
    def coefficients(self) -> Any:
        """The fields of `coefficient_table` at 95%, and `robust_stderr`, for each column. Only CR2 shows `df`.

        `robust_stderr` is HC3, unless the report has cluster-robust or HAC errors, which it then repeats.
        """
        return self._table(tables.coefficient_table, self._model, self._before)

    @functools.cached_property
    def terms(self) -> Any:
        """`statistic`, `df` and `pvalue` of each term's type II test, with the report's own errors. R: `car::Anova`.

        A term is tested after all those that do not contain it, so a main effect is not tested at one level of its
        interaction. The statistic is Wald's F, also for a GLM. A term that the others determine has 0 df.
        """
        return self._table(inference.terms, self._model)

    @functools.cached_property
    def tests(self) -> Any:
        """`statistic`, `df` and `pvalue` of the tests of the assumptions, not corrected for their number.

        The findings quote the rows marked "for this design". Those named after a function hold that function's result.
        """
        return self._table(tables.test_table, self._model)

    @functools.cached_property
    def collinearity(self) -> Any:
        """The fields of `gvif` for each term. With one column, `gvif` is its VIF."""
        return self._table(tables.collinearity_table, self._model)

    @functools.cached_property
    def comparison(self) -> Any:
        """After `without`: `coef`, `stderr` and `pvalue` for each column, as `_with` and `_without`. Otherwise None."""
        return self._before and self._table(tables.comparison_table, self._before, self._model)

    @functools.cached_property
    def sensitivity(self) -> Any:
        """With a `focus`, its effect under each reasonable change. Otherwise None.

        The changes are other standard errors, each remedy that keeps its meaning, and leaving out cases: those of
        a finding, and those that support a significant effect best. The columns are `code`, `coef`, `stderr`, `lower`,
        `upper`, `pvalue` and `nobs`, and also `column` for a term that has several. The first row is the model as it
        is. If a finding rejects its standard errors, the next has those that it calls for, and so do the deletions.
        """
        return self._focus and self._table(tables.sensitivity_table, self._estimates)

    def without(self, cases: Hashable | Iterable[Hashable]) -> "Report":
        """The report of the model without these cases, which shows both fits side by side.

        `cases` is a row label or several, as in a finding; a repeated label means all its rows. A boolean for each row
        picks them by position. A coefficient that needs these cases is NaN in the tables.
        """
        mask = self._model.mask & ~select(self._names, cases)
        if not np.any(mask & self.fit.mask):
            raise ValueError("That would leave no cases to fit.")
        model = fit_model(self._model.problem, mask, self._model)
        return Report(model, self._rules, self._before or self._model, focus=self._focus, scope=callers_names())

    def refit(
        self,
        formula: str | None = None,
        *,
        weights: Any = ...,
        family: str | EllipsisType | None = ...,
        link: str | EllipsisType | None = ...,
        penalty: str | EllipsisType | None = ...,
        groups: Any = ...,
        covariance: str | EllipsisType | None = ...,
        time: Any = ...,
        unit: Any = ...,
    ) -> "Report":
        """The report of a changed model on the same data. What is not given stays as it is, and None takes it away.

        The arguments are those of `diagnose`. A report of arrays takes a formula in the names that it prints.
        As in R's `update`, ". ~ . + z" adds a term and "log(.) ~ ." changes the response. The dot on the right brings
        the offsets and absorbed effects too. Beside a response that is written out, it means all the other columns.
        `weights="empirical"` uses `empirical_weights`, along the fitted values or else the term that clearly does
        better. Such weights are estimated again at each refit. Cases that `without` left out stay out, and
        the focus stays while the model has it. A new family gets its own link, and no penalty.
        """
        given = {"family": family, "link": link, "penalty": penalty, "groups": groups, "covariance": covariance}
        given |= {"weights": weights, "time": time, "unit": unit}
        changes = {name: value for name, value in given.items() if value is not ...}
        scope, old = callers_names(), self._model.problem
        if old.index is None:
            require_one_order(old.names.cases, old.source and old.source.frame, weights, named_ways(groups))
        with briefly():
            problem = revise(self._model, changes | ({} if formula is None else {"formula": formula}), scope)
        model, focus = fit_model(problem, self._model.mask, self._model), self._focus
        before = self._before and fit_model(problem, like=model)
        focus = focus and Focus.find(focus.name, problem.names)
        return Report(model, self._rules, before, focus=focus, scope=scope)

    def test(self, hypothesis: str) -> FTest:
        """`wald_test` by name, with the report's own standard errors.

        `hypothesis` has equations in the names of `coefficients`, with commas between them: "a = b, c + 2 * d = 1".
        A name alone is tested against 0, and a term of several columns, such as a factor, stands for each of them.
        Terms may also be spelled as in a formula. Beside aliased columns, an equation that is not estimable is an
        error, and a whole term is tested as far as it can be.

        >>> report = rx.diagnose("sr ~ pop15 + pop75 + ddpi", rx.datasets.load("savings"), covariance="HC3")
        >>> print(report.test("pop15 = 0, pop75 = 0").pvalue.round(3))
        0.001
        """
        with briefly():
            return inference.test(self._model, hypothesis)

    def estimate(self, combinations: str, level: float = 0.95) -> Any:
        """A row for each linear combination of the coefficients (a contrast), with the columns of `coefficients`.

        They are written as for `test`, with commas between them: "a - b, 10 * c". An equation stands for its left side
        less its right. In a GLM they are on the scale of the link. The p-values are not corrected for their number.

        >>> report = rx.diagnose("sr ~ pop15 + pop75 + ddpi", rx.datasets.load("savings"))
        >>> report.estimate("pop15 - pop75")["coef"].round(2)
        array([1.38])
        """
        return self._table(inference.estimates, self._model, combinations, level)

    def predict(self, data: Any, level: float = 0.95) -> Any:
        """The fields of `predict` for each row of a new frame, as a table in that frame's library.

        The formula keeps the levels, knots and centres that it was fitted with, and the results are on the scale of its
        response. An incomplete row has NaN, and a level that the model has not seen is an error. The limits use
        the report's own standard errors; with absorbed effects, only classical errors give limits. Those for a new
        response take its weight to be 1, times the weight that `weights="empirical"` estimates for it.

        >>> report = rx.diagnose("sr ~ poly(pop15, 2)", rx.datasets.load("savings"))
        >>> report.predict({"pop15": [25, 45]})["mean"].round(1)
        array([12. ,  7.5])
        """
        with briefly():
            library, table = inference.predictions(self._model, data, level)
        return library_table(library, *table)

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

    @functools.cached_property
    def _contents(self) -> text.Contents:
        title, rows = self._model.problem.title, np.flatnonzero(~self._model.mask)
        title = f"{title}, without {case_list(self._names, rows, 'case')}" if len(rows) else title
        with briefly():
            limits = "" if self.remedies else remarks.limits(self._model, self.findings)
            cautions = remarks.cautions(self._model, self.findings, bool(self.remedies or self._focus))
            opening = verdicts.opening(self._model, self._focus, self.findings, self._estimates) if self._focus else ""
        said = self.findings, self.remedies, limits, cautions, opening
        return text.Contents(title, self._model, self._before, *said, self._focus.columns if self._focus else ())

    @functools.cached_property
    def _estimates(self) -> list[Estimate]:
        with briefly():
            return estimates(self._model, self._focus, *self._said) if self._focus else []

    @functools.cached_property
    def _statistics(self) -> tables.CaseStatistics:
        return tables.CaseStatistics(self._model)

    @functools.cached_property
    def _curvature(self) -> Evidence | None:
        return tables.squares(self._model)

    def _groups(self) -> Any:
        groups = self._model.problem.groups
        return groups if groups is None or groups.ndim == 1 else dict(enumerate(groups.T))

    def _errors(self) -> Covariance:
        return self._model.problem.errors(self._groups(), np.asarray)

    def _restrictions(self, hypothesis: str) -> tuple[np.ndarray, np.ndarray]:
        return inference.restrictions(self._model, hypothesis)

    def _require_one_series(self, what: str) -> None:
        if (timeline := self._model.problem.timeline) is None:
            return
        rows, follows = sequence(self._model.problem, self.fit.mask)
        if np.any(np.diff(rows) < 0) or not follows[1:].all():
            raise ValueError(
                f"{what} reads the rows in turn, but by {listing(timeline.names)} they are not one unbroken series in "
                "that order. `report.tests` follows the times. To go by the rows all the same, pass `report.fit`."
            )

    def _page(self, *, whole_page: bool) -> str:
        with briefly():
            return page.render(self, self._contents, whole_page=whole_page)

    def _table(self, make: Callable[..., tables.Table], *arguments: Any) -> Any:
        with briefly():
            table = make(*arguments)
        columns = {name: np.array(values) for name, values in table.columns.items()}
        return library_table(self._model.problem.library, table.title, table.rows, columns)

    def __repr__(self) -> str:
        return text.render(self._contents)

    def _repr_html_(self) -> str | None:
        try:
            return self._page(whole_page=False)
        except ImportError:  # without the extra, a notebook shows the text
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        mask = None if self._before is None else self._model.mask
        said = self._said[0], [tuple(advice) for advice in self._said[1]]
        focus = self._focus and self._focus.name
        return restore, (FORMAT, storage.stored(self._model.problem), self._rules, mask, said, focus)

    def _renewed(self, code: str) -> dict[str, Any]:
        """The `code` and `clears` of a remedy of this report that was stored before format 5."""
        with briefly():
            return storage.renewed(self, code)


def restore(
    version: int,
    problem: dict[str, Any],
    rules: str | Cutoffs,
    mask: np.ndarray | None,
    said: Any = None,
    focus: str | None = None,
) -> Report:
    """Rebuild a pickled report. Pickles name this function, so it must never move."""
    check_format(version)
    whole = fit_model(storage.restored(problem))
    model, before = (whole, None) if mask is None else (fit_model(whole.problem, mask), whole)
    said = said and (said[0], [storage.advice(*fields) for fields in said[1]])
    return Report(model, rules, before, said, None if focus is None else Focus.find(focus, whole.problem.names))
