"""A report as plain text."""

import textwrap
from collections.abc import Sequence

from residax.frames.naming import shorten
from residax.frames.wording import counted, number
from residax.report.analysis import Analysis
from residax.report.findings import Finding
from residax.report.tables import Table, brief_coefficients, comparison_table, noteworthy_cases

_WIDTH = 100
NO_FINDINGS = "No findings: nothing here is more than a correct model would show by chance."


def headline(analysis: Analysis) -> str:
    fit = analysis.fit
    unused = f" ({len(fit.y) - fit.nobs:,} of {len(fit.y):,} rows left out)" if len(fit.y) > fit.nobs else ""
    return (
        f"{counted(fit.nobs, 'case')}{unused}, {counted(fit.rank, 'coefficient')}, sigma {number(fit.sigma)}, "
        f"R-squared {number(fit.r_squared)}"
    )


def cells(table: Table) -> list[list[str]]:
    """The header and the rows, as text."""
    body = (
        [
            shorten(str(row), 40),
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


def render(analysis: Analysis, findings: Sequence[Finding], before: Analysis | None, title: str) -> str:
    parts = [f"{title}\n{headline(analysis)}"]
    if before is not None:
        parts[0] = f"{title}\nwith:    {headline(before)}\nwithout: {headline(analysis)}"
        parts.append(_aligned(comparison_table(before, analysis), "Side by side"))
    paragraphs = (
        textwrap.fill(
            f"{place}. [{finding.kind}] {finding.message}",
            _WIDTH,
            subsequent_indent="   ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        for place, finding in enumerate(findings, 1)
    )
    parts.append("\n".join(paragraphs) or NO_FINDINGS)
    if before is None:
        parts.append(_aligned(brief_coefficients(analysis), "Coefficients"))
    if (influential := noteworthy_cases(analysis, 5)).rows:
        parts.append(_aligned(influential, "Most influential cases"))
    return "\n\n".join(parts)
