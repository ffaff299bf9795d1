"""A report as HTML that needs no other file."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from typing import Any

import numpy as np

from residax.report import tables, text
from residax.report.analysis import Analysis
from residax.report.findings import Ranked
from residax.runtime.extras import require

_MOST_ROWS = 15
_MOST_PANELS = 8


def render(
    subject: Any, analysis: Analysis, before: Analysis | None, ranked: Sequence[Ranked], title: str, *, whole_page: bool
) -> str:
    """`subject` is what the plots are given, and `before` the analysis with the cases that this one leaves out."""
    jinja2 = require("jinja2", "An HTML report")
    named = [row for finding in ranked if finding.kind != "data" for row in finding.rows[:_MOST_ROWS]]
    shown = {
        "Coefficients": tables.coefficient_table(analysis, before),
        "Noteworthy cases": tables.noteworthy_cases(analysis, _MOST_ROWS, named),
        "Tests": tables.test_table(analysis),
        "Collinearity": tables.collinearity_table(analysis),
    }
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page: str = jinja2.Template(template, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        whole_page=whole_page,
        title=title,
        headline=text.headline(analysis),
        comparison=before and (text.headline(before), text.cells(tables.comparison_table(before, analysis))),
        findings=ranked,
        no_findings=text.NO_FINDINGS,
        figures=[(heading, caption, _picture(draw)) for heading, caption, draw in _figures(subject, analysis)],
        tables={heading: text.cells(table) for heading, table in shown.items() if len(table.rows)},
    )
    return page


def _figures(subject: Any, analysis: Analysis) -> Iterator[tuple[str, str, Callable[[Any], Any]]]:
    """The plots that this model can have, with what to look for in each."""
    from residax import plots

    fit = analysis.fit
    if fit.df_resid < 2 or not fit.sigma > 0:
        return
    yield (
        "Residuals",
        "Look for a curve or a funnel on the left, points outside the band of the normal plot, and cases beyond the "
        "contours of Cook's distance.",
        lambda figure: plots.panels(subject, figure=figure),
    )
    yield (
        "Cases",
        "Dashed lines are rules of thumb, which a few good cases always cross.",
        lambda figure: plots.case_statistics(subject, figure=figure),
    )
    slopes = np.flatnonzero((np.array(analysis.names.terms) > 0) & ~fit.aliased)
    curvature = np.abs(analysis.numbers["squares"][slopes])
    with np.errstate(invalid="ignore"):
        strength = np.abs(fit.coef / fit.stderr)[slopes]
    if curved := _leading(slopes, curvature):
        yield (
            "Residuals against the predictors",
            "A smooth that bends suggests a missing square or transformation." + _cut(curved, curvature, "most curved"),
            lambda figure: plots.residuals_vs_predictors(subject, curved, figure=figure),
        )
    if strong := _leading(slopes, strength):
        yield (
            "Added-variable plots",
            "Each slope is a coefficient. Check that no single case decides it." + _cut(strong, strength, "clearest"),
            lambda figure: plots.added_variable(subject, strong, figure=figure),
        )


def _leading(columns: np.ndarray, scores: np.ndarray) -> list[int]:
    return sorted(int(columns[j]) for j in np.argsort(-scores)[:_MOST_PANELS] if not np.isnan(scores[j]))


def _cut(shown: list[int], scores: np.ndarray, adjective: str) -> str:
    total = np.count_nonzero(~np.isnan(scores))
    return f" These are the {len(shown)} {adjective} of {total} columns." if total > len(shown) else ""


def _picture(draw: Callable[[Any], Any]) -> tuple[str, int]:
    """A PNG in base64, and its width on the page. The figure never enters pyplot, so no window or notebook shows it."""
    figure, file = require("matplotlib.figure", "An HTML report").Figure(), io.BytesIO()
    draw(figure)
    figure.savefig(file, format="png", dpi=120, metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode("ascii"), round(96 * figure.get_figwidth())
