"""A report as HTML that needs no other file."""

import base64
import io
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

import numpy as np

from residax.report import tables, text
from residax.runtime.extras import require

_MOST_ROWS = 15
_MOST_PANELS = 6
_SIZE = 4.2, 3.15  # inches, which is the width of a phone

Draw = Callable[[Any], Any]  # on a figure


def render(report: Any, contents: text.Contents, *, whole_page: bool) -> str:
    model, before = contents.model, contents.before
    jinja2 = require("jinja2", "An HTML report")
    named = [row for finding in contents.findings if finding.kind != "data" for row in finding.positions[:_MOST_ROWS]]
    figures = [(heading, caption, list(map(_picture, draws))) for heading, caption, draws in _figures(report, contents)]
    shown = {
        "Noteworthy cases": tables.noteworthy_cases(model, _MOST_ROWS, named),
        "Tests": tables.check_table(model),
        "Collinearity": tables.collinearity_table(model),
    }
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        **contents._asdict(),
        whole_page=whole_page,
        headline=text.headline(model),
        comparison=before and (text.headline(before), text.by_column(tables.comparison_table(before, model), contents)),
        figures=figures,
        tables={"Coefficients": text.by_column(tables.shown_coefficients(model, before), contents)}
        | {heading: text.cells(table) for heading, table in shown.items() if len(table.rows)},
    )


def _figures(report: Any, contents: text.Contents) -> Iterator[tuple[str, str, list[Draw]]]:
    """The plots that this model can have, with what to look for in each. Each panel is a picture, so that they wrap."""
    from residax import plots
    from residax.plots import counts, residuals, views
    from residax.plots.subject import Subject

    if report.fit.df_resid < 2 or not np.any(report.fit.stderr > 0):
        return
    subject = Subject.of(report)

    def on_axes(draw: Callable[..., Any], *arguments: Any) -> Draw:
        return lambda figure: draw(subject, *arguments, ax=figure.subplots())

    if contents.focus:
        yield (
            "The effect in focus",
            "An orange interval leads to another conclusion than the shaded one. report.sensitivity has each code.",
            [lambda f, c=c: plots.sensitivity(report, c, ax=f.subplots()) for c in contents.focus[:_MOST_PANELS]],  # type: ignore[misc]
        )
    yield (
        "Residuals",
        "Look for a smooth whose band leaves the baseline, a funnel, points outside the band of the normal plot, and "
        "cases beyond the contours of Cook's distance.",
        [on_axes(draw) for draw in residuals.standard(subject)],
    )
    if subject.family in counts.FAMILIES:
        yield "Counts", "A bar that ends below the band is a count that occurs too often.", [on_axes(plots.rootogram)]
    yield (
        "Cases",
        "Dashed lines are rules of thumb, which a few good cases always cross.",
        [on_axes(plots.index, name) for name in ("cooks_distance", "leverage")],
    )
    terms = views.terms(subject)
    for heading, caption, draw, scores, adjective in (
        (
            "Residuals against the terms",
            "A smooth that bends by more than its band suggests a missing square or transformation.",
            plots.residuals_vs_predictors,
            subject.curvedness,
            "most curved",
        ),
        (
            "Added-variable plots",
            "Each slope is a term's effect, given the others. Check that no single case decides it.",
            plots.added_variable,
            subject.strength,
            "clearest",
        ),
    ):
        if shown := views.leading(terms, scores, _MOST_PANELS):
            if len(shown) < len(terms):
                caption += f" These are the {len(shown)} {adjective} of {len(terms)} terms."
            yield heading, caption, [lambda f, draw=draw, view=view: draw(subject, [view], figure=f) for view in shown]  # type: ignore[misc]


def _picture(draw: Draw) -> tuple[str, str]:
    """A PNG in base64, and what it shows. The figure never enters pyplot, so no window or notebook shows it."""
    figure, file = require("matplotlib.figure", "An HTML report").Figure(_SIZE), io.BytesIO()
    draw(figure)
    (ax,) = figure.axes
    figure.set_size_inches(_SIZE)
    # Fixed margins take half the time of measured ones, and do unless a label is turned or has two lines.
    labels = ax.get_title("left") + ax.get_xlabel() + ax.get_ylabel()
    turned = isinstance(ax.xaxis.get_major_locator(), require("matplotlib.ticker", "An HTML report").FixedLocator)
    plain = "\n" not in labels and not turned
    figure.set_layout_engine(None if plain else "constrained")
    if plain:
        figure.subplots_adjust(0.165, 0.15, 0.97, 0.9)
    figure.savefig(file, format="png", dpi=150, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    shows = f"{ax.get_ylabel() or ax.get_title('left')} against {ax.get_xlabel()}"
    return base64.b64encode(file.getvalue()).decode("ascii"), shows
