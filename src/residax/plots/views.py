"""What one panel is about: a term of the model, or one of its columns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from residax.core.padding import pad
from residax.core.shapes import AnyArray
from residax.diagnostics import partial
from residax.frames.naming import shorten, suggestion
from residax.plots import style
from residax.plots.subject import Subject
from residax.runtime.reading.arguments import whole

Columns = Sequence[int | str] | int | str | None

_MOST_PANELS = 36
_TELLING = 12
_MOST_NAMED_LEVELS = 24


class View(NamedTuple):
    name: str
    columns: list[int]
    values: Any = None  # each row's level, or the one variable behind several columns
    levels: tuple[str, ...] | None = None
    variable: str = ""

    def flags(self, subject: Subject) -> np.ndarray:
        return np.isin(np.arange(len(subject.fit.coef)), self.columns)

    def along(self, subject: Subject) -> tuple[str, AnyArray]:
        """Its axis: the levels, a variable or a column; or else what the term adds to the fit."""
        x: AnyArray
        if self.values is not None:
            name, x = self.name if self.levels else self.variable, pad(self.values, np.nan)
        elif len(self.columns) == 1:
            name, x = self.name, subject.fit.X[:, self.columns[0]]
        else:
            name, x = f"effect of {self.name}", partial.component(subject.fit, self.flags(subject))
        return name, np.where(subject.fit.mask, x, np.nan)

    def spread(self, x: AnyArray) -> AnyArray:
        """The cases of a level, moved a little apart so that all can be seen."""
        return x + 0.44 * (np.arange(len(x)) * 0.618 % 1 - 0.5) if self.levels else x

    def name_levels(self, ax: Axes, *, vertical: bool = False) -> None:
        if self.levels:
            places = range(0, len(self.levels), -(-len(self.levels) // _MOST_NAMED_LEVELS))
            texts = [shorten(self.levels[place], 20) for place in places]
            crowded = not vertical and len(texts) * (max(map(len, texts)) + 1) > 11 * style.inches(ax)[0]
            turned: dict[str, Any] = {
                "rotation": 90 if len(texts) > 12 else 40,
                "ha": "center" if len(texts) > 12 else "right",
            }
            (ax.yaxis if vertical else ax.xaxis).set_ticks(places, texts, **style.PLAIN, **turned if crowded else {})
            (ax.set_ylim if vertical else ax.set_xlim)(-0.6, len(self.levels) - 0.4)


def _of_term(subject: Subject, number: int) -> View:
    term = subject.names.term(number)
    return View(term.name, subject.names.columns_of(number), term.values, term.levels, term.variables[0])


def _of_column(subject: Subject, column: int) -> View:
    return View(subject.names.columns[column], [column])


def find(subject: Subject, choice: int | str | View) -> View:
    names = subject.names
    if isinstance(choice, View):
        return choice
    if not isinstance(choice, str):
        return _of_column(subject, whole(choice, "columns", 0, len(names.columns) - 1))
    if choice in names.columns and choice not in names.term_names:
        return _of_column(subject, names.columns.index(choice))
    if number := names.find(choice):
        return _of_term(subject, number)
    raise ValueError(
        f"The model has no term or column {choice!r}.{suggestion(choice, (*names.term_names, *names.columns))}"
    )


def terms(subject: Subject) -> list[View]:
    """Those that were fitted."""
    views = (_of_term(subject, number) for number in subject.names.numbers)
    return [view for view in views if subject.fitted_columns[view.columns].any()]


def coefficients(subject: Subject, views: list[View] | None = None) -> list[View]:
    """The columns of these views, or all that were fitted."""
    if views is None:
        return [_of_column(subject, j) for j in np.flatnonzero(subject.fitted_columns).tolist()]
    return [_of_column(subject, j) for view in views for j in view.columns]


def chosen(subject: Subject, columns: Columns) -> list[View]:
    """A user's choice, or by default every term."""
    choices: Any = [columns] if isinstance(columns, int | np.integer | str) else columns
    views = terms(subject) if columns is None else [find(subject, choice) for choice in choices]
    if not views:
        raise ValueError("There is no predictor to plot.")
    return views


def leading(views: list[View], scores: AnyArray, most: int) -> list[View]:
    """Those whose columns score highest, in their own order."""
    best = [np.nan_to_num(scores[view.columns], nan=-1).max() for view in views]
    return [views[i] for i in sorted(np.argsort(-np.array(best), kind="stable")[:most])]


def telling(views: list[View], columns: Columns, scores: Callable[[], AnyArray], what: str) -> tuple[list[View], str]:
    """If nothing was chosen and they are too many for one figure: the most telling, and a line that says so."""
    if columns is not None or len(views) <= _MOST_PANELS:
        return views, ""
    return leading(views, scores(), _TELLING), f"The {_TELLING} {what} of {len(views)}. Choose others with columns=."
