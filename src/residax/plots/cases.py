"""Case statistics, case by case."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from residax.core.shapes import AnyArray
from residax.diagnostics.cutoffs import Cutoffs
from residax.plots import style, views
from residax.plots.labels import label_cases, largest, note_hidden
from residax.plots.subject import Subject
from residax.plots.views import Columns
from residax.runtime.reading.arguments import choose

Rules = str | Cutoffs | None

_TITLES = {
    "leverage": "Leverage",
    "studentized_residuals": "Studentized residual",
    "cooks_distance": "Cook's distance",
    "dffits": "DFFITS",
    "deleted_sigma": "Sigma without the case",
    "covratio": "COVRATIO",
    "pearson_residuals": "Pearson residual",
    "semistudentized_residuals": "Semistudentized residual",
    "standardized_residuals": "Standardized residual",
    "deleted_residuals": "Deleted residual",
}
_MOST_LABELS = 4
_MOST_STEMS = 300
_OFF_SCALE = 4  # a cut-off this many times the largest value would flatten the plot


def _index(
    subject: Subject, ax: Axes, title: str, values: AnyArray, centre: float, limit: Any, sides: tuple[int, ...]
) -> Figure:
    """Stems from `centre`. The worst cases past the cut-off are labelled, or else the worst one."""
    x, size = np.arange(len(values)), np.abs(values - centre)
    if subject.fit.nobs <= _MOST_STEMS:
        rows = np.flatnonzero(np.isfinite(values))
        ax.vlines(rows, centre, values[rows], color=style.SKY, linewidth=0.7, zorder=0.8)
    style.points(ax, x, values, 0.6)
    style.baseline(ax, centre)
    if np.ndim(limit) == 0 and _OFF_SCALE * np.fmax.reduce(size) < limit < np.inf:
        title += f" (far below the cut-off, {centre + limit:.2g})"
    else:
        for side in sides:
            style.threshold(ax, centre + side * limit)
    beyond = largest(np.where(size > limit, size, np.nan), _MOST_LABELS)
    label_cases(ax, subject.names, beyond if len(beyond) else largest(size, 1), x, values)
    ax.margins(y=0.15)
    note_hidden(ax, subject, values)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return style.finish(ax, title, "row", "")


def index(model: Any, statistic: str = "cooks_distance", *, rules: Rules = None, ax: Axes | None = None) -> Figure:
    """One field of `rx.influence` by row, with the cut-offs of `rules`: by default the report's, or "kutner"."""
    subject, statistic = Subject.of(model), choose(statistic, "statistic", tuple(_TITLES))
    limit = getattr(subject.cutoffs(rules), statistic, np.inf)
    centre = {"covratio": 1, "deleted_sigma": float(subject.working.sigma)}.get(statistic, 0)
    sides = (1,) if statistic in ("leverage", "cooks_distance") else (1, -1)
    limit = limit * centre if statistic == "deleted_sigma" and centre > 0 else limit
    values = getattr(subject.cases, statistic)
    return _index(subject, style.panel(ax, (6, 3.2)), _TITLES[statistic], values, centre, limit, sides)


def case_statistics(model: Any, *, rules: Rules = None, figure: Figure | None = None) -> Figure:
    """The index plots of leverage, studentized residuals, Cook's distance, DFFITS, deleted sigma and COVRATIO."""
    subject, axes = Subject.of(model), style.grid(figure, 6, 2, (4.6, 2.2))
    return [index(subject, name, rules=rules, ax=ax) for name, ax in zip(_TITLES, axes, strict=False)][-1]


def dfbetas(model: Any, columns: Columns = None, *, rules: Rules = None, figure: Figure | None = None) -> Figure:
    """An index plot of DFBETAS for each coefficient. A term stands for all of its own."""
    subject = Subject.of(model)
    values, limit = subject.cases.dfbetas, subject.cutoffs(rules).dfbetas
    shown = views.coefficients(subject, None if columns is None else views.chosen(subject, columns))
    shown, note = views.telling(
        shown, columns, lambda: np.fmax.reduce(np.abs(values)), "coefficients that a case moves most,"
    )
    if not shown:
        raise ValueError("There is no coefficient to plot.")
    for view, ax in zip(shown, style.grid(figure, len(shown), size=(3.6, 2.3)), strict=True):
        _index(subject, ax, f"DFBETAS: {view.name}", values[:, view.columns[0]], 0, limit, (1, -1))
    return style.caption(ax, note)


def influence(model: Any, *, rules: Rules = None, ax: Axes | None = None) -> Figure:
    """Studentized residuals against leverage, in bubbles whose area is Cook's distance."""
    subject, ax = Subject.of(model), style.panel(ax, (5.8, 4.3))
    h, t, cooks = subject.cases.leverage, subject.cases.studentized_residuals, subject.cases.cooks_distance
    along = style.leverage_axis(ax, h)
    rows, counts = style.visible(h, t)
    if counts is not None:
        style.points(ax, h, t)
        rows = largest(cooks, 50)
    most = np.max(cooks, where=np.isfinite(cooks), initial=0)
    areas = 2 + (500 if counts is None else 200) * cooks / (most or 1)
    ax.scatter(
        h[rows], t[rows], s=areas[rows], facecolor=(style.SKY, 0.3), edgecolor=style.BLUE, linewidths=0.7, label="cases"
    )

    limits = subject.cutoffs(rules)
    style.baseline(ax)
    for level, vertical in (
        (limits.leverage, True),
        (limits.studentized_residuals, False),
        (-limits.studentized_residuals, False),
    ):
        if not level.ndim:
            style.threshold(ax, level, vertical=vertical)
    label_cases(ax, subject.names, np.concatenate([largest(cooks), largest(np.abs(t), 2), largest(h, 2)]), h, t, areas)
    ax.margins(0.1)
    note_hidden(ax, subject, t)
    return style.finish(ax, f"Influence: area is Cook's distance, up to {most:.2g}", along, "studentized residual")
