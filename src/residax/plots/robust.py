"""What a robust fit sees."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from residax.diagnostics.distances import robust_distances
from residax.diagnostics.robust import robust_fit
from residax.models.estimators import Needs
from residax.plots import style
from residax.plots.labels import label_cases, largest
from residax.plots.subject import Subject

_BAND = 2.5
_MOST_LABELS = 16
_NEEDS = Needs(linear="`plots.influence`", columns="its robust fit needs the dummies. Use `plots.influence`")


def outlier_map(model: Any, *, ax: Axes | None = None) -> Figure:
    """The residuals of `rx.robust_fit`, over its scale, against `rx.robust_distances`.

    Cases to the right of the upright line are remote in their predictors. Within the band they are good leverage
    points, which sharpen the fit; outside it they are bad ones, which pull least squares towards them. Up to 16 cases
    are named: the outliers first, and then the most remote.
    """
    subject = Subject.of(model).needing(_NEEDS, "outlier_map")
    robust, remote = robust_fit(subject.fit), robust_distances(subject.fit)
    if not robust.scale > 0:
        raise ValueError("The robust fit has no scale: most cases fit exactly. See `rx.robust_fit(fit).status`.")
    if np.isnan(remote.cutoff):
        raise ValueError("These predictors have no robust distances. `rx.robust_distances` lists the causes.")
    ax, x = style.panel(ax, (6.2, 4.6)), remote.distances
    y = robust.residuals * np.sqrt(np.where(subject.fit.mask, subject.fit.weights, np.nan)) / robust.scale
    far, good = x > remote.cutoff, (x > remote.cutoff) & (np.abs(y) <= _BAND)
    kinds = {
        "outlier, and remote: bad leverage": (robust.outliers & far, "s", style.VERMILION),
        "outlier": (robust.outliers & ~far, "o", style.VERMILION),
        "good leverage": (good, "^", style.CYCLE[2]),
    }
    style.points(ax, np.where(robust.outliers | good, np.nan, x), y)
    handles = {}
    for name, (cases, marker, colour) in kinds.items():
        if len(rows := style.visible(np.where(cases, x, np.nan), y)[0]):
            handles[name] = ax.scatter(x[rows], y[rows], 24, colour, marker=marker, linewidths=0, label=name)
    style.baseline(ax)
    style.threshold(ax, remote.cutoff, vertical=True)
    for side in (-_BAND, _BAND):
        style.threshold(ax, side)

    named = largest(np.where(robust.outliers, np.abs(y), np.nan), _MOST_LABELS - min(4, int(good.sum())))
    named = np.append(named, largest(np.where(good, x, np.nan), min(6, _MOST_LABELS - len(named))))
    label_cases(ax, subject.names, named, x, y, np.full(len(x), 24.0))
    ax.margins(0.12)
    ax.set_xlim(left=0)
    if handles:
        style.legend(
            ax, list(handles.values()), list(handles), loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3
        )
    return style.finish(ax, "Outlier map", "robust distance of the predictors", "robust residual over its scale")
