"""A report as plain text."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from residax.advice import panels
from residax.advice.findings import Finding, Remedy
from residax.advice.shared.estimates import fixed_effects
from residax.advice.shared.models import Model
from residax.frames.naming import shorten
from residax.frames.problem import BINOMIAL
from residax.frames.wording import counted, listing, number
from residax.report.tables import Table, brief_coefficients, comparison_table, noteworthy_cases

_WIDTH, _MOST_LINES = 100, 60


class Contents(NamedTuple):
    """What the text and the page show."""

    title: str
    model: Model
    before: Model | None  # with the cases that `model` leaves out
    findings: Sequence[Finding]
    remedies: Sequence[Remedy]
    limits: str  # of what few findings or none show
    fragility: str  # and any other caution about the estimates
    verdict: str  # on the effect in focus
    focus: tuple[str, ...]  # its columns


def headline(model: Model) -> str:
    fit, problem = model.fit, model.problem
    unused = f" ({len(fit.y) - fit.nobs:,} of {len(fit.y):,} rows left out)" if len(fit.y) > fit.nobs else ""
    parts = [f"{counted(fit.nobs, 'case')}{unused}", *model.measures()]
    if problem.family not in BINOMIAL and (fit.weights[fit.mask] != 1).any():
        parts.append("weighted")
    if problem.is_clustered:
        *others, last = panels.numbers_of_groups(model)
        parts.append(f"{problem.covariance} errors in {''.join(f'{n:,} by ' for n in others)}{counted(last, 'group')}")
    elif problem.covariance:
        lags = "" if problem.lags is None else f" with {counted(problem.lags, 'lag')}"
        parts.append(f"{problem.covariance} errors{lags}")
    if timeline := problem.timeline:
        within = f"within each {listing(timeline.unit)}" if timeline.unit else ""
        parts.append(f"in order of {timeline.time or 'the rows'} {within}".strip())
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
        [shorten(str(row), 60), *(_cell(name, values[i]) for name, values in table.columns.items())]
        for i, row in enumerate(table.rows)
    )
    return [[table.title, *table.columns], *body]


def _cell(column: str, value: float) -> str:
    if column.startswith("pvalue"):
        return "<1e-16" if value < 1e-16 else number(value, 2)
    return number(value, 4)


def by_column(table: Table, contents: Contents, most: int | None = None) -> list[list[str]]:
    """The cells of a table of coefficients. Fixed effects get one row each, and so do any rows beyond `most`."""
    names, (header, *body) = contents.model.problem.names, cells(table)
    blank, in_focus = [""] * (len(header) - 1), np.isin(names.columns, contents.focus)
    folded = {k: [j for j in names.columns_of(k) if not in_focus[j]] for k in fixed_effects(names)}
    places = [j for j, term in enumerate(names.terms) if in_focus[j] or term not in folded]
    lines = [[f"{shorten(names.term(k).name, 40)}: {len(js):,} more", *blank] for k, js in folded.items() if js]
    if most is not None and len(places) + len(lines) > most:
        places = sorted(sorted(places, key=lambda j: not in_focus[j])[: max(most - 1, 0)])
        lines = [[f"and {len(body) - len(places):,} more", *blank]]
    return [header, *(body[j] for j in places), *lines]


def _aligned(rows: list[list[str]], title: str) -> str:
    rows = [[title, *rows[0][1:]], *rows[1:]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def _wrapped(text: str, indent: str = "   ") -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def render(contents: Contents) -> str:
    """The words come first, and the tables have the lines that they leave."""
    title, model, before, findings, remedies, limits, fragility, verdict, focus = contents
    lines = f"with:    {headline(before)}\nwithout: {headline(model)}" if before else headline(model)
    opening = [_wrapped(verdict, ""), f"{title}\n{lines}"]
    paragraphs = (_wrapped(f"{place}. [{finding.kind}] {finding.message}") for place, finding in enumerate(findings, 1))
    parts = ["\n".join(paragraphs), _wrapped(limits, "")]
    for place, remedy in enumerate(remedies if focus else remedies[:1]):  # each description quotes the focus
        described = _wrapped(f"{'Other' if place else 'First'} remedy: {remedy.description}", "")
        parts.append(f"{described}\n    {remedy.code}")
    if len(remedies) > 1 and not focus:
        parts.append("\n    ".join(["Other remedies:", *(remedy.code for remedy in remedies[1:])]))
    parts.append(_wrapped(fragility, ""))

    def joined(*texts: str) -> str:
        return "\n\n".join(filter(None, texts))

    room = _MOST_LINES - len(joined(*opening, *parts).splitlines()) - 2
    if before:
        table = _aligned(by_column(comparison_table(before, model), contents, room), "Side by side")
        text = joined(*opening, table, *parts)
    else:
        text = joined(*opening, *parts, _aligned(by_column(brief_coefficients(model), contents, room), "Coefficients"))
    influential = noteworthy_cases(model, 5)
    longer = joined(text, _aligned(cells(influential), "Most influential cases") if influential.rows else "")
    return longer if len(longer.splitlines()) <= _MOST_LINES else text
