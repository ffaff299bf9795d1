"""One model along time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from residax.advice.shared.fitting import without
from residax.core.padding import take_rows
from residax.diagnostics.stability import NEEDS_SERIES, break_path
from residax.frames import keys
from residax.frames.wording import pvalue
from residax.plots import style
from residax.plots.subject import Subject
from residax.plots.times import label_times, time_axis


def stability(model: Any, trim: float = 0.15, *, figure: Figure | None = None) -> Figure:
    """The recursive residuals, and the Chow statistic of each split with the level that `break_test` needs at 5%.

    A report's rows are put in order of its `time`, without any that have none.
    After a break, the residuals lie to one side for a while.
    """
    subject = Subject.of(model).needing(NEEDS_SERIES, "stability")
    fit, problem = subject.fit, subject.report and subject.report._model.problem
    x, name, labels = np.arange(len(subject.names.cases)), "row", None
    if subject.report and problem and (timeline := problem.timeline):
        timeline.require_order("`plots.stability` needs")
        if timeline.number_of_units > 1:
            raise ValueError(
                "`plots.stability` shows one series. For a panel, use `fit_by`, and its `report` of a unit."
            )
        fit = without(subject.report._model, np.flatnonzero(timeline.units < 0)).padded
        fit = take_rows(fit, np.append(timeline.order, np.arange(len(x), len(fit.y))))
        if timeline.time:
            (x, labels), name = time_axis(problem.origin.frame, timeline.time, timeline.order), timeline.time
    residuals, chow, test, critical = break_path(fit, trim)
    first, second = style.grid(figure, 2, across=1, size=(6, 2.5))
    style.points(first, x, residuals[: len(x)] / (fit.sigma or np.nan))
    style.baseline(first)
    for level in (-2, 2):
        style.threshold(first, level)
    tried = ~np.isnan(chow[: len(x)])
    second.sharex(first)
    second.plot(x[tried], chow[: len(x)][tried], color=style.BLUE, linewidth=1.3, label="Chow statistic")
    style.threshold(second, critical)
    second.set_ylim(bottom=0)
    title = "No split can be tested"
    if (case := int(test.case)) >= 0:
        start = labels[x[case]] if labels else keys.as_text(x[case])
        title = f"Likeliest break: from {name} {start} on ({pvalue(test.pvalue)}, if the errors are independent)"
        for ax in (first, second):
            ax.axvline(x[case], color=style.VERMILION if test.pvalue < 0.05 else style.GREY, linewidth=1, label="break")
    style.finish(first, "Recursive residuals", "", "in units of sigma")
    style.finish(second, title, name, "Chow statistic")
    label_times(second, labels)
    return style.whole(second.figure)
