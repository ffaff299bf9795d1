"""The columns of a report's tables, as NumPy arrays."""

from typing import Any, NamedTuple

import numpy as np

from residax.core.generalized import knows_dispersion, working
from residax.diagnostics import curvature, normality, serial, variance
from residax.diagnostics.cases import Influence
from residax.diagnostics.cutoffs import Cutoffs, flag
from residax.report.analysis import Analysis
from residax.report.error_checks import variance_direction
from residax.report.mean_checks import strongest


class Table(NamedTuple):
    title: str  # of the row labels
    rows: Any
    columns: dict[str, np.ndarray]


def case_table(analysis: Analysis, rules: str | Cutoffs) -> Table:
    n, fit, names = len(analysis.mask), analysis.fit, analysis.names
    shift = 0 if analysis.is_glm or analysis.problem.offset is None else analysis.problem.offset
    columns = {"fitted": fit.fitted + shift, "residuals": fit.residuals}
    statistics = {name: getattr(analysis.cases, name)[:n] for name in Influence.__annotations__}
    columns |= {name: values for name, values in statistics.items() if values.ndim == 1}
    columns["flagged"] = flag(analysis.padded if isinstance(rules, str) else fit, rules).any[:n]
    for statistic in ("dfbeta", "dfbetas"):
        columns |= {f"{statistic}[{name}]": statistics[statistic][:, j] for j, name in enumerate(names.columns)}
    return Table("case", names.cases, columns)


def coefficient_table(analysis: Analysis, before: Analysis | None) -> Table:
    tests = vars(analysis.coefficients)
    columns = {name: tests[name] for name in ("coef", "stderr", "statistic", "pvalue", "lower", "upper")}
    columns["robust_stderr"] = np.sqrt(analysis.per_column("robust_variance"))
    return Table("column", analysis.names.columns, _blanked(columns, analysis.lost_from(before)))


def _blanked(columns: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.where(rows, np.nan, column) for name, column in columns.items()}


def _tests(rows: dict[str, Any]) -> Table:
    columns = (np.array([test[i] for test in rows.values()], float) for i in range(3))
    return Table("test", tuple(rows), dict(zip(("statistic", "df", "pvalue"), columns, strict=True)))


def _own_tests(analysis: Analysis) -> dict[str, Any]:
    """Those that the findings quote, other than the squares."""
    checks, names, family = analysis.checks, [*analysis.names.columns, "fitted"], analysis.problem.family
    rows, (t, df, pvalues) = dict[str, Any](), checks["products"]
    for squares in (True, False):
        i, tried = strongest(analysis, squares)
        a, b = (names[j] for j in analysis.pairs[i])
        name = f"curvature[{a}]" if squares else f"strongest interaction[{a}:{b}]"
        if tried and not squares:
            rows[name] = analysis.by_refit(analysis.pairs[i]) if family else (t[i], df, pvalues[i])
        if tried and family:
            rows[f"{name}, score test"] = t[i], df, pvalues[i]
    if family in (None, "gaussian", "gamma"):
        (z, df, pvalues), i = checks["variance"], variance_direction(analysis)[1]
        if not np.isnan(z[i]):
            rows[f"variance[{names[checks['tested'][i]]}], for this design"] = z[i], df, pvalues[i]
    if family in (None, "gaussian"):
        rows["normality, for this design"] = checks["normality"]
    if not analysis.problem.tabulated:
        rows["lag correlation, for this design"] = checks["lag"]
    if "overdispersion" in analysis.numbers:
        rows["dispersion_test"] = analysis.numbers["overdispersion"]
    return rows


def _squares(analysis: Analysis) -> dict[str, Any]:
    names = [f"curvature[{name}]" for name in analysis.names.columns]
    names.append("link_test" if analysis.is_glm else "curvature[fitted]")
    rows = zip(names, zip(*analysis.squares, strict=True), strict=True)
    return {name: row for name, row in rows if not np.isnan(row[0])}


def _checks(analysis: Analysis) -> dict[str, Any]:
    suffix = "" if analysis.sampled_rows is None else ", on a sample"
    rows = {name + suffix: row for name, row in (_squares(analysis.sample) | _own_tests(analysis.sample)).items()}
    worst = np.argmax(np.nan_to_num(np.abs(t := analysis.per_case("studentized")), nan=-1))
    df = np.inf if knows_dispersion(analysis.fit) else working(analysis.fit).df_resid - 1
    outlier = t[worst], df, analysis.per_case("outlier_pvalues")[worst]
    return rows | {"outlier_test (Bonferroni)": outlier}


def check_table(analysis: Analysis) -> Table:
    """The tests behind the findings."""
    return _tests(_checks(analysis))


def test_table(analysis: Analysis) -> Table:
    fit: Any = analysis.padded
    if analysis.is_glm:
        return check_table(analysis)
    classical = {
        "tukey_test": curvature.tukey_test(fit),
        "reset_test": curvature.reset_test(fit),
        "breusch_pagan": variance.breusch_pagan(fit),
        "breusch_pagan (studentized)": variance.breusch_pagan(fit, studentize=True),
        "shapiro_wilk": normality.shapiro_wilk(fit),
        "anderson_darling": normality.anderson_darling(fit),
        "durbin_watson": serial.durbin_watson(fit),
        "breusch_godfrey": serial.breusch_godfrey(fit),
    }
    rows = {name: (test.statistic, test.df, test.pvalue) for name, test in classical.items()}
    squares = curvature.curvature_test(fit)
    curved = zip(analysis.names.columns, zip(squares.statistic, squares.df, squares.pvalue, strict=True), strict=True)
    rows = {f"curvature[{name}]": row for name, row in curved if not np.isnan(row[0])} | rows
    # With robust errors, the squares that the findings quote allow for them.
    own = {
        f"{name}, for these errors" if name in rows else name: row
        for name, row in _checks(analysis).items()
        if analysis.problem.covariance or name not in rows
    }
    return _tests(rows | own)


def collinearity_table(analysis: Analysis) -> Table:
    return Table("term", analysis.names.term_names, vars(analysis.inflation))


def _estimates(analysis: Analysis) -> dict[str, np.ndarray]:
    return {"coef": analysis.fit.coef, "stderr": analysis.stderr, "pvalue": analysis.pvalues}


def comparison_table(before: Analysis, after: Analysis) -> Table:
    columns: dict[str, np.ndarray] = {}
    for suffix, analysis in (("with", before), ("without", after)):
        estimates = _blanked(_estimates(analysis), analysis.lost_from(before))
        columns |= {f"{name}_{suffix}": column for name, column in estimates.items()}
    return Table("column", before.names.columns, columns)


def brief_coefficients(analysis: Analysis) -> Table:
    """For the printed summary, which should not wait for another program to compile."""
    return Table("", analysis.names.columns, _estimates(analysis) | {"vif": analysis.per_column("vif")})


def noteworthy_cases(analysis: Analysis, most: int, named: Any = ()) -> Table:
    """The rows that findings name, then those of largest Cook's distance. Leverage 1 outranks any distance."""
    fit, cooks = analysis.fit, analysis.per_case("cooks")
    score = np.where(fit.mask & (analysis.per_case("slack") == 0), np.inf, np.nan_to_num(cooks, nan=-1))
    top = np.argpartition(-score, min(most, len(score)) - 1)[:most]
    alone, top = top[score[top] == np.inf][: most // 3 + 1], top[np.argsort(-score[top], kind="stable")]
    rows = [row for row in dict.fromkeys([*alone, *named[:most], *top]) if fit.mask[row] and score[row] >= 0]
    rows = [] if analysis.problem.counts_cases else rows
    rows = sorted(rows[:most], key=lambda row: -score[row])
    columns = {"cooks_distance": cooks} | {name: analysis.per_case(name) for name in ("leverage", "studentized")}
    return Table(
        "", [analysis.names.case(row) for row in rows], {name: values[rows] for name, values in columns.items()}
    )
