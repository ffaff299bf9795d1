"""A report as plain text."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from residax.core.generalized import KNOWN_DISPERSION
from residax.diagnostics.sandwich import CLUSTERED
from residax.frames.naming import shorten
from residax.frames.wording import counted, number
from residax.report.analysis import Analysis
from residax.report.findings import Finding, Remedy
from residax.report.tables import Table, brief_coefficients, comparison_table, noteworthy_cases

_WIDTH = 100
NO_FINDINGS = "No findings: no check rejects the model, which does not show that it is right."


class Contents(NamedTuple):
    """What the text and the page show."""

    title: str
    analysis: Analysis
    before: Analysis | None  # with the cases that `analysis` leaves out
    findings: Sequence[Finding]
    remedies: Sequence[Remedy]
    sensitivity: str


def headline(analysis: Analysis) -> str:
    fit, problem = analysis.fit, analysis.problem
    unused = f" ({len(fit.y) - fit.nobs:,} of {len(fit.y):,} rows left out)" if len(fit.y) > fit.nobs else ""
    parts = [f"{counted(fit.nobs, 'case')}{unused}", counted(fit.rank, "coefficient")]
    if analysis.is_glm:
        parts.append(f"{fit.family} with the {fit.link} link, deviance {number(fit.deviance)} on {fit.df_resid:,} df")
        parts += [f"theta {number(fit.theta)}"] * (fit.family == "negative_binomial")
        parts += [f"dispersion {number(fit.dispersion)}"] * (fit.family not in KNOWN_DISPERSION)
    else:
        parts += [f"sigma {number(fit.sigma)}", f"R-squared {number(fit.r_squared)}"]
    parts += ["weighted"] * bool(
        problem.family not in ("binomial", "quasibinomial") and (fit.weights[fit.mask] != 1).any()
    )
    if problem.covariance in CLUSTERED:
        parts.append(f"{problem.covariance} errors in {counted(len(set(problem.grouping[0][fit.mask])), 'group')}")
    elif problem.covariance:
        parts.append(
            f"{problem.covariance} errors" + f" with {counted(problem.lags or 0, 'lag')}" * (problem.lags is not None)
        )
    if problem.use_t is not None:
        parts.append(f"{'t' if problem.use_t else 'z'} tests as in the result (use_t={problem.use_t})")
    if problem.counts_cases:
        parts.append("weights read as numbers of like cases")
    if problem.tabulated:
        parts.append("a row for each case that freq_weights count")
    return ", ".join(parts)


def cells(table: Table) -> list[list[str]]:
    """The header and the rows, as text."""
    body = (
        [
            shorten(str(row), 60),
            *(_cell(name, values[i]) for name, values in table.columns.items()),
        ]
        for i, row in enumerate(table.rows)
    )
    return [[table.title, *table.columns], *body]


def _cell(column: str, value: float) -> str:
    if column.startswith("pvalue"):
        return "<1e-16" if value < 1e-16 else number(value, 2)
    return number(value, 4)


def _aligned(table: Table, title: str) -> str:
    rows = cells(table._replace(title=title))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def _wrapped(text: str, indent: str = "   ") -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def render(contents: Contents) -> str:
    title, analysis, before, findings, remedies, sensitivity = contents
    parts = [f"{title}\n{headline(analysis)}"]
    if before is not None:
        parts[0] = f"{title}\nwith:    {headline(before)}\nwithout: {headline(analysis)}"
        parts.append(_aligned(comparison_table(before, analysis), "Side by side"))
    paragraphs = (_wrapped(f"{place}. [{finding.kind}] {finding.message}") for place, finding in enumerate(findings, 1))
    parts.append("\n".join(paragraphs) or NO_FINDINGS)
    if remedies:
        best, *others = remedies
        parts.append(f"{_wrapped(f'First remedy: {best.description}', '')}\n    {best.code}")
        parts += ["\n    ".join(["These helped too:", *(other.code for other in others)])] * bool(others)
    parts += [_wrapped(sensitivity, "")] * bool(sensitivity)
    if before is None:
        parts.append(_aligned(brief_coefficients(analysis), "Coefficients"))
    if (influential := noteworthy_cases(analysis, 5)).rows:
        parts.append(_aligned(influential, "Most influential cases"))
    return "\n\n".join(parts)
