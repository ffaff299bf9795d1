"""How often each count occurs, against how often the model expects it."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from residax.plots import style
from residax.plots.subject import Subject

FAMILIES = "poisson", "negative_binomial"
_MOST_BARS = 40


class Frequencies(NamedTuple):
    edges: np.ndarray  # a bin holds the counts from its edge to just below the next
    observed: np.ndarray
    expected: np.ndarray


def frequencies(subject: Subject) -> Frequencies:
    """Zero has a bin of its own. The bins stop where one case in a hundred is left."""
    fit = subject.fit
    rows = np.arange(len(fit.y))[subject.sample][fit.mask[subject.sample]]
    weights = fit.weights[rows]
    counts, means = np.round(fit.y[rows] * weights), fit.fitted[rows] * weights
    top = max(np.quantile(counts, 0.99, method="higher"), 2)
    width = math.ceil(top / _MOST_BARS)
    edges = np.append(0, np.arange(1, top + width + 1, width))
    upper = edges[1:, None]
    if np.isfinite(fit.theta):
        below = special.betaincc(upper, fit.theta * weights, means / (means + fit.theta * weights))
    else:
        below = special.gammaincc(upper, means)
    return Frequencies(edges, np.histogram(counts, edges - 0.5)[0], np.diff(below.sum(axis=1), prepend=0))


def rootogram(model: Any, *, ax: Axes | None = None) -> Figure:
    """For a Poisson or negative binomial model: the root of each count's frequency, hung from the root expected.

    If the model is right, nearly every bar ends in the band about 0. A bar that reaches below it is a count that occurs
    too often, as zero does when some cases have no chance of an event. A wave means the wrong dispersion.

    Reference: Kleiber and Zeileis (2016), The American Statistician 70.
    """
    subject = Subject.of(model)
    if subject.family not in FAMILIES:
        raise TypeError('A rootogram needs a distribution of counts: family="poisson" or "negative_binomial".')
    (edges, observed, expected), ax = frequencies(subject), style.panel(ax)
    x, tops, lengths = (edges[:-1] + edges[1:] - 1) / 2, np.sqrt(expected), np.sqrt(observed)
    colours = np.where(np.abs(tops - lengths) > 1, style.VERMILION, style.SKY).tolist()
    ax.use_sticky_edges = False  # the bars hang, so their base is the top
    ax.axhspan(-1, 1, color=style.PALE, linewidth=0, zorder=0)  # the root of a frequency has a standard error of 1/2
    ax.bar(x, -lengths, 0.8 * np.maximum(np.diff(edges), (edges[-1] - edges[-2]) / 2), tops, color=colours)
    ax.plot(x, tops, "o-", color=style.INK, linewidth=1, markersize=2.5, label="expected")
    style.baseline(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"Rootogram: {observed[0]:,} zeros, {expected[0]:,.0f} expected"
    return style.finish(ax, title, subject.names.response, "\u221afrequency")
