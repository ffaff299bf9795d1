"""The columns of a report's tables, as NumPy arrays."""

from typing import Any, NamedTuple

import numpy as np

from residax.diagnostics import cases, collinearity, curvature, inference, normality, serial, variance
from residax.diagnostics.cutoffs import Cutoffs, flag
from residax.report.analysis import Analysis


class Table(NamedTuple):
    title: str  # of the row labels
    rows: Any
    columns: dict[str, np.ndarray]


def case_table(analysis: Analysis, rules: str | Cutoffs) -> Table:
    n, fit, names = len(analysis.mask), analysis.fit, analysis.names
    columns = {"fitted": fit.fitted, "residuals": fit.residuals}
    statistics = {name: values[:n] for name, values in vars(cases.influence(analysis.padded)).items()}
    columns |= {name: values for name, values in statistics.items() if values.ndim == 1}
    columns["flagged"] = flag(analysis.padded if isinstance(rules, str) else fit, rules).any[:n]
    for statistic in ("dfbeta", "dfbetas"):
        columns |= {f"{statistic}[{name}]": statistics[statistic][:, j] for j, name in enumerate(names.columns)}
    return Table("case", names.cases, columns)


def coefficient_table(analysis: Analysis, before: Analysis | None) -> Table:
    tests = vars(inference.coefficient_table(analysis.padded))
    columns = {name: tests[name] for name in ("coef", "stderr", "statistic", "pvalue", "lower", "upper")}
    columns["robust_stderr"] = np.sqrt(analysis.numbers["robust_variance"])
    return Table("column", analysis.names.columns, _blanked(columns, analysis.lost_from(before)))


def _blanked(columns: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.where(rows, np.nan, column) for name, column in columns.items()}


def test_table(analysis: Analysis) -> Table:
    fit, squares = analysis.padded, curvature.curvature_test(analysis.padded)
    rows = {
        f"curvature[{name}]": (squares.statistic[j], squares.df[j], squares.pvalue[j])
        for j, name in enumerate(analysis.names.columns)
        if not np.isnan(squares.statistic[j])
    }
    tests = {
        "tukey_test": curvature.tukey_test(fit),
        "reset_test": curvature.reset_test(fit),
        "breusch_pagan": variance.breusch_pagan(fit),
        "breusch_pagan (studentized)": variance.breusch_pagan(fit, studentize=True),
        "shapiro_wilk": normality.shapiro_wilk(fit),
        "anderson_darling": normality.anderson_darling(fit),
        "durbin_watson": serial.durbin_watson(fit),
        "breusch_godfrey": serial.breusch_godfrey(fit),
    }
    rows |= {name: (test.statistic, test.df, test.pvalue) for name, test in tests.items()}
    worst = np.argmax(np.nan_to_num(np.abs(t := analysis.per_case("studentized")), nan=-1))
    rows["outlier_test (Bonferroni)"] = t[worst], fit.df_resid - 1, analysis.outlier_pvalues[worst]
    columns = (np.array(column) for column in zip(*rows.values(), strict=True))
    return Table("test", tuple(rows), dict(zip(("statistic", "df", "pvalue"), columns, strict=True)))


def collinearity_table(analysis: Analysis) -> Table:
    names = analysis.names
    if not names.term_names:
        return Table("term", (), {name: np.empty(0) for name in ("gvif", "df", "adjusted")})
    return Table("term", names.term_names, vars(collinearity.gvif(analysis.padded, names.terms)))


def _estimates(analysis: Analysis) -> dict[str, np.ndarray]:
    return {"coef": analysis.fit.coef, "stderr": analysis.fit.stderr, "pvalue": analysis.coefficient_pvalues}


def comparison_table(before: Analysis, after: Analysis) -> Table:
    columns: dict[str, np.ndarray] = {}
    for suffix, analysis in (("with", before), ("without", after)):
        estimates = _blanked(_estimates(analysis), analysis.lost_from(before))
        columns |= {f"{name}_{suffix}": column for name, column in estimates.items()}
    return Table("column", before.names.columns, columns)


def brief_coefficients(analysis: Analysis) -> Table:
    """For the printed summary, which should not wait for another program to compile."""
    return Table("", analysis.names.columns, _estimates(analysis) | {"vif": analysis.numbers["vif"]})


def noteworthy_cases(analysis: Analysis, most: int, named: Any = ()) -> Table:
    """The rows that findings name, then those of largest Cook's distance. Leverage 1 outranks any distance."""
    fit, cooks = analysis.fit, analysis.per_case("cooks")
    score = np.where(fit.mask & (analysis.per_case("slack") == 0), np.inf, np.nan_to_num(cooks, nan=-1))
    top = np.argpartition(-score, min(most, len(score)) - 1)[:most]
    rows = [
        row
        for row in dict.fromkeys([*named[:most], *top[np.argsort(-score[top])]])
        if fit.mask[row] and score[row] >= 0
    ]
    rows = sorted(rows[:most], key=lambda row: -score[row])
    columns = {"cooks_distance": cooks} | {name: analysis.per_case(name) for name in ("leverage", "studentized")}
    return Table(
        "", [analysis.names.case(row) for row in rows], {name: values[rows] for name, values in columns.items()}
    )
