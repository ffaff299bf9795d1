"""An axis for any kind of time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from residax.frames import keys
from residax.frames.columns import Frame
from residax.frames.naming import shorten
from residax.plots import style


def time_axis(frame: Frame, name: str, rows: np.ndarray) -> tuple[np.ndarray, list[str] | None]:
    """These rows' times if they can be drawn; or else their ranks, and a label for each rank."""
    distinct, codes = keys.coded(frame, name)
    if distinct.dtype.kind in "iufM":
        return distinct[codes[rows]], None
    return codes[rows], [keys.as_text(time) for time in distinct]


def label_times(ax: Axes, labels: list[str] | None) -> None:
    if labels:
        low, high = np.clip(ax.get_xlim(), 0, len(labels) - 1)
        ticks = np.unique(np.linspace(low, high, 4).round().astype(int))
        ax.set_xticks(ticks, [shorten(labels[tick], 19) for tick in ticks], **style.PLAIN)
    elif isinstance(locator := ax.xaxis.get_major_locator(), AutoDateLocator):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
