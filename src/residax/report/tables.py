"""The columns of a report's tables, as NumPy arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from residax.advice import additions, breaks, family, panels
from residax.advice import variance as heteroscedasticity
from residax.advice.sensitivity import Estimate
from residax.advice.shared import estimates, residuals
from residax.advice.shared.fitting import is_large, sample
from residax.advice.shared.models import GeneralizedModel, Model, needs
from residax.advice.shared.structure import sequence
from residax.core.generalized import absorbed_factors, working
from residax.core.model import Fit
from residax.core.padding import pad, take_rows
from residax.diagnostics import curvature, normality, serial, variance
from residax.diagnostics.cases import Influence, influence
from residax.diagnostics.collinearity import inflation_of_terms
from residax.diagnostics.cutoffs import Cutoffs, flag
from residax.diagnostics.evidence import Evidence
from residax.diagnostics.generalized import link_test
from residax.inference.coefficients import CoefficientTable
from residax.runtime.running.programs import for_numpy

_RATIOS = {"binomial": "risk", "poisson": "rate", "negative_binomial": "rate"}  # under the log link
_TESTS = {"square": "curvature", "link": "curvature", "reset": "RESET"}


class Table(NamedTuple):
    title: str  # of the row labels
    rows: Any
    columns: dict[str, np.ndarray]


class CaseStatistics:
    """The fields of `influence` for the padded rows. It is compiled only if one that the model lacks is read."""

    def __init__(self, model: Model) -> None:
        cases, used = model.cases, working(model.fit).mask
        known = {
            "leverage": np.where(used, cases.leverage, np.nan),
            "studentized_residuals": cases.studentized,
            "standardized_residuals": cases.standardized,
            "cooks_distance": cases.cooks,
            "dfbetas": cases.dfbetas,
            "pearson_residuals": cases.pearson_residuals,
        }
        vars(self).update({name: pad(values, np.nan) for name, values in known.items()}, _fit=model.padded)

    def __getattr__(self, name: str) -> Any:
        if name not in Influence.__annotations__:
            raise AttributeError(name)
        vars(self).update(vars(influence(self._fit)) | vars(self))
        return vars(self)[name]


def case_table(model: Model, known: CaseStatistics, rules: str | Cutoffs) -> Table:
    n, fit, names = len(model.mask), model.fit, model.problem.names
    shift = 0 if model.problem.offset is None or model.offers("family") else model.problem.offset
    columns = {"fitted": fit.fitted + shift, "residuals": fit.residuals}
    statistics = {name: getattr(known, name)[:n] for name in Influence.__annotations__}
    columns |= {name: values for name, values in statistics.items() if values.ndim == 1}
    columns["flagged"] = flag(model.padded if isinstance(rules, str) else fit, rules).any[:n]
    for statistic in ("dfbeta", "dfbetas"):
        columns |= {f"{statistic}[{name}]": statistics[statistic][:, j] for j, name in enumerate(names.columns)}
    return Table("case", names.cases, columns)


def inference_columns(model: Model, table: CoefficientTable, hc3: Callable[[], np.ndarray]) -> dict[str, np.ndarray]:
    """HC3 errors ignore dependence, so beside errors that allow for it they would be the less robust."""
    robust_stderr = table.stderr if model.problem.allows_dependence else hc3()
    shown = ["coef", "stderr", "statistic", "pvalue", "lower", "upper", *["df"] * model.problem.has_own_df]
    return {name: getattr(table, name) for name in shown} | {"robust_stderr": robust_stderr}


def coefficient_table(model: Model, before: Model | None) -> Table:
    columns = inference_columns(model, estimates.coefficients(model), lambda: model.columns.robust_stderr)
    return Table("column", model.problem.names.columns, _blanked(columns, estimates.lost(model, before)))


def shown_coefficients(model: Model, before: Model | None) -> Table:
    """For the page."""
    table = coefficient_table(model, before)
    columns = {
        name: values
        for name, values in table.columns.items()
        if name != "robust_stderr" or not model.problem.covariance
    }
    return table._replace(columns=columns | _blanked(ratios(model), estimates.lost(model, before)))


def ratios(model: Model) -> dict[str, np.ndarray]:
    """The exponentials of the coefficients and of their limits, where those are what a reader expects."""
    if model.problem.link not in ("logit", "log"):
        return {}
    kind = "odds" if model.problem.link == "logit" else _RATIOS.get(model.problem.estimator.family.kind, "mean")
    table = estimates.coefficients(model)
    logs = {f"{kind}_ratio": table.coef, "ratio_lower": table.lower, "ratio_upper": table.upper}
    with np.errstate(over="ignore"):  # the intercept is a baseline, and no ratio
        return {name: np.where(model.problem.names.terms, np.exp(values), np.nan) for name, values in logs.items()}


def _blanked(columns: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.where(rows, np.nan, column) for name, column in columns.items()}


def tests_table(rows: dict[str, Any], title: str = "test") -> Table:
    columns = (np.array([test[i] for test in rows.values()], float) for i in range(3))
    return Table(title, tuple(rows), dict(zip(("statistic", "df", "pvalue"), columns, strict=True)))


@needs("linear")
def squares(model: Model) -> Evidence | None:
    """The test of each column's square and last the fitted values', for least squares, where they need no program."""
    if is_large(model):
        return None
    tests = (additions.of_square(model, column) for column in (*range(len(model.fit.coef)), residuals.FITTED))
    return Evidence(*np.array([test.evidence if test else [np.nan] * 3 for test in tests]).T)


def _strongest(model: Model) -> dict[str, additions.Addition]:
    tests = additions.tests(model)
    return {a.form: a for a in sorted(tests, key=lambda a: (-tests[a].pvalue, tests[a].f))}


def _of_the_mean(model: Model) -> dict[str, Evidence]:
    """Each square and the link, and the strongest of each other form."""
    rows, tests, strongest = dict[str, Evidence](), additions.tests(model), _strongest(model)
    under = model.test_name and f", {model.test_name}test"
    for addition in (a for a in tests if a.form == "square" or a is strongest[a.form]):
        name = _TESTS.get(addition.form, f"strongest {addition.form}")
        rows[f"{name}[{addition.name(model)}]{under}"] = tests[addition].evidence
    for addition, found in breaks.strongest(model).items():
        rows[f"break[{breaks.name(model, addition)}], after the search"] = found.evidence
    return rows


def _of_the_errors(model: Model) -> dict[str, Evidence]:
    problem, rows, tests = model.problem, dict[str, Evidence](), residuals.tests(model)
    if heteroscedasticity.is_free(model) and not np.isnan((found := tests.variances[0]).test.pvalue):
        name = [*problem.names.columns, "fitted"][found.column] + (" squared" if found.bent else "")
        rows[f"variance[{name}], for this design"] = found.test
    if problem.is_normal:
        rows["normality, for this design"] = tests.normality
    if not problem.tabulated and (problem.timeline is None or problem.timeline.is_ordered):
        rows["lag correlation, for this design"] = tests.lag
    return rows


@needs("family")
def dispersion_tests(model: GeneralizedModel) -> dict[str, Evidence]:
    rows: dict[str, Evidence] = {}
    if model.glm.overdispersion:
        # That function cannot tell trials that all end alike from weights, and has no test of either.
        found, fit = model.glm.overdispersion, model.fit
        two_valued = fit.family == "binomial" and np.isin(fit.y[fit.mask], (0, 1)).all()
        rows["dispersion_test"] = Evidence(np.nan, found.df, np.nan) if two_valued else found
        if two_valued and model.problem.trials:
            rows["overdispersion"] = found
        if not model.problem.is_binary:
            rows["underdispersion"] = family.underdispersion_test(model)
    return rows


def _checks(model: Model) -> dict[str, Any]:
    suffix = ", on a sample" if is_large(model) else ""
    rows = {name + suffix: row for name, row in (_of_the_mean(sample(model)) | _of_the_errors(sample(model))).items()}
    rows |= dispersion_tests(model) or {}
    worst = np.argmax(np.nan_to_num(np.abs(t := model.cases.studentized), nan=-1))
    df = np.inf if model.problem.estimator.family.knows_dispersion else working(model.fit).df_resid - 1
    return rows | {"outlier_test (Bonferroni)": (t[worst], df, model.cases.outlier_pvalues[worst])}


def check_table(model: Model) -> Table:
    """The tests behind the findings."""
    return tests_table(_checks(model))


def test_table(model: Model) -> Table:
    """Those, after the results of the library's own functions."""
    fit: Any = model.padded
    named = _classical(fit) | _serial(model) if model.offers("linear") else {"link_test": link_test(fit)}
    bends = curvature.curvature_test(fit)
    curved = zip(model.problem.names.columns, zip(bends.statistic, bends.df, bends.pvalue, strict=True), strict=True)
    rows = {f"curvature[{name}]": row for name, row in curved if not np.isnan(row[0])}
    rows |= {name: (test.statistic, test.df, test.pvalue) for name, test in named.items()}
    if (known := squares(model)) is not None and not np.isnan(known.statistic[-1]):
        rows["curvature[fitted]"] = tuple(values[-1] for values in known)
    rows |= {name: row for name, row in _checks(model).items() if name not in rows}
    return tests_table(rows if is_large(model) else rows | _confirmations(model))


def _confirmations(model: Model) -> dict[str, Evidence]:
    """Each square under the model's robust errors, and the refit of a GLM with its strongest interaction."""
    rows, tests = dict[str, Evidence](), additions.tests(model)
    for square in (a for a in tests if a.form == "square" and model.problem.covariance):
        if found := additions.test(model, square):
            rows[f"curvature[{square.name(model)}], for these errors"] = additions.robust_test(model, found)
    if (pair := _strongest(model).get("interaction")) and (refit := additions.refit_test(model, pair, tests[pair].df)):
        rows[f"strongest interaction[{pair.name(model)}]"] = refit
    return rows


def _classical(fit: Fit) -> dict[str, Any]:
    return {
        "tukey_test": curvature.tukey_test(fit),
        "reset_test": curvature.reset_test(fit),
        "breusch_pagan": variance.breusch_pagan(fit),
        "breusch_pagan (studentized)": variance.breusch_pagan(fit, studentize=True),
        "shapiro_wilk": normality.shapiro_wilk(fit),
        "anderson_darling": normality.anderson_darling(fit),
    }


def _serial(model: Model) -> dict[str, Any]:
    """In order of time. Durbin and Watson's p-value is for one unbroken series."""
    fit, timeline = model.padded, model.problem.timeline
    rows, follows = sequence(model.problem, model.fit.mask)
    if timeline and not follows[1:].all():
        earlier = pad(timeline.earlier().astype(np.int32), -1)[:, None]
        return {"breusch_godfrey": for_numpy(serial.against_earlier, fit, earlier)} if follows.any() else {}
    fit = take_rows(fit, np.append(rows, np.flatnonzero(~fit.mask))) if timeline else fit
    tests = {} if absorbed_factors(fit) else {"durbin_watson": serial.durbin_watson(fit)}
    return tests | {"breusch_godfrey": serial.breusch_godfrey(fit)}


def sensitivity_table(found: list[Estimate]) -> Table:
    names = ["code", "coef", "stderr", "lower", "upper", "pvalue", "nobs"]
    names += ["column"] if len({estimate.column for estimate in found}) > 1 else []
    columns = {name: np.array([getattr(estimate, name) for estimate in found]) for name in names}
    return Table("change", [estimate.change for estimate in found], columns)


def collinearity_table(model: Model) -> Table:
    names = model.problem.names
    return Table("term", names.term_names, vars(inflation_of_terms(model.padded, names.terms, model.columns.vif)))


def _estimates(model: Model) -> dict[str, np.ndarray]:
    return {"coef": model.fit.coef, "stderr": estimates.stderr(model), "pvalue": estimates.pvalues(model)}


def comparison_table(before: Model, after: Model) -> Table:
    columns: dict[str, np.ndarray] = {}
    for suffix, model in (("with", before), ("without", after)):
        blanked = _blanked(_estimates(model), estimates.lost(model, before))
        columns |= {f"{name}_{suffix}": column for name, column in blanked.items()}
    return Table("column", before.problem.names.columns, columns)


def brief_coefficients(model: Model) -> Table:
    """For the printed summary. Only the limits of ratios may have to wait for another program to compile."""
    return Table("", model.problem.names.columns, _estimates(model) | ratios(model) | {"vif": model.columns.vif})


def noteworthy_cases(model: Model, most: int, named: Sequence[int] = ()) -> Table:
    """The rows that findings name, then those of largest Cook's distance. Leverage 1 outranks any distance."""
    fit, cooks = model.fit, model.distances()
    score = np.where(fit.mask & (model.cases.slack == 0) & ~panels.idle(model), np.inf, np.nan_to_num(cooks, nan=-1))
    top = np.argpartition(-score, min(most, len(score)) - 1)[:most]
    alone, top = top[score[top] == np.inf][: most // 3 + 1], top[np.argsort(-score[top], kind="stable")]
    rows = [row for row in dict.fromkeys([*alone, *named[:most], *top]) if fit.mask[row] and score[row] >= 0]
    rows = [] if model.problem.counts_cases else rows
    rows = sorted(rows[:most], key=lambda row: -score[row])
    columns = {model.distance_name: cooks} | {name: getattr(model.cases, name) for name in ("leverage", "studentized")}
    labels = [model.problem.names.case(row) for row in rows]
    return Table("", labels, {name: values[rows] for name, values in columns.items()})
