"""The results of many models."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from residax.core.shapes import AnyArray
from residax.core.status import Status
from residax.engines.bootstrapping import Bootstrap
from residax.frames.columns import Frame, is_frame
from residax.plots import style
from residax.plots.scans import draw_cases, draw_quantiles, draw_scan
from residax.runtime.arrays import to_numpy
from residax.runtime.reading.arguments import choose, whole

_OVERVIEW = (
    "r_squared", "max_leverage", "max_cooks_distance", "max_abs_studentized",
    "outlier_pvalue", "variance_pvalue", "tukey_pvalue", "normality_pvalue", "dispersion_pvalue", "link_pvalue",
)  # fmt: skip


def screen(results: Any, *, kind: str | None = None, figure: Figure | None = None) -> Figure:
    """The distribution of each number in a dict of results, such as `summarize` gives, and the models' statuses.

    P-values of correct models lie flat, at the dashed line; the Bonferroni one piles up at 1.

    For the table of `rx.scan`, it draws each p-value with and without its worst case, and names the fragile hits.
    So it does for `rx.scan_pairs`. For `rx.scan_cases`, it draws each sample's spread, and names the flagged ones.

    With `kind="qq"` it draws a scan's p-values against uniform ones, in the 95% band of independent tests. The title
    has the genomic inflation factor: their median chi-square, over the one that no effects would give.
    """
    if choose(kind, "kind", (None, "qq")):
        if not is_frame(results) or "pvalue" not in (frame := Frame(results)).names or "candidate" in frame.names:
            raise TypeError('kind="qq" needs a table with a `pvalue` for each test, such as that of `rx.scan`.')
        return draw_quantiles(frame, figure)
    if is_frame(results):
        frame = Frame(results)
        if {"pvalue", "qvalue", "deleted_pvalue"} <= set(frame.names):
            return draw_scan(frame, figure)
        if {"leverage", "spread", "flagged"} <= set(frame.names):
            return draw_cases(frame, figure)
    if not hasattr(results, "keys"):
        raise TypeError(
            f"`results` must be a `scan` table, or a dict with a number for each model; got {type(results).__name__}."
        )
    columns = {name: array for name in results.keys() if (array := to_numpy(results[name])).ndim == 1}  # noqa: SIM118
    status = columns.pop("status", None)
    summary = columns.keys() >= set(_OVERVIEW[:5])
    names = [name for name in _OVERVIEW if name in columns] if summary else list(columns)
    if not names and status is None:
        raise ValueError("`results` has no entry with one number for each model.")
    axes = style.grid(figure, len(names) + (status is not None), size=(3.3, 2.4))
    for name, ax in zip(names, axes, strict=False):
        figure = _histogram(ax, str(name), columns[name].astype(float))
    if status is not None:
        counts = {"all is well": np.count_nonzero(status == 0)}
        counts |= {str(flag.name): number for flag in Status if (number := np.count_nonzero(status & flag.value))}
        colours = [style.BLUE] + [style.VERMILION] * len(Status)
        bars = axes[-1].barh(list(counts), list(counts.values()), 0.6, color=colours)
        axes[-1].bar_label(bars, [f"{number:,}" for number in counts.values()], padding=3, fontsize=8)
        axes[-1].set(xlim=(0, 1.35 * len(status)), ylim=(max(len(counts), 4) - 0.4, -0.6), xticks=[])
        figure = style.finish(axes[-1], "status", "models", "")
    return style.whole(figure)


def _steadied(values: AnyArray) -> np.ndarray:
    """Values that differ only by rounding, made equal: that is not a distribution."""
    return np.full_like(values, values[0]) if len(values) and np.ptp(values) <= 1e-12 * abs(values[0]) else values


def _histogram(ax: Axes, name: str, values: AnyArray) -> Figure:
    finite, bins = values[np.isfinite(values)], np.array(40)
    remarks = [f"{len(values) - len(finite):,} undefined or infinite"] if len(finite) < len(values) else []
    if name.endswith("pvalue") and len(finite):
        bins = np.linspace(0, 1, 21)
        remarks.insert(0, f"{np.mean(finite < 0.05):.1%} below 0.05")
        style.threshold(ax, len(finite) / 20)
    elif len(finite) and 0 < 20 * np.median(finite) < finite.max() and finite.min() > 0:
        bins = np.geomspace(finite.min(), finite.max(), 41)
        ax.set_xscale("log")
    ax.hist(_steadied(finite), bins.tolist(), color=style.BLUE)
    return style.finish(ax, name, ", ".join(remarks), "models")


def bootstrap(
    result: Bootstrap,
    entry: int = 0,
    *,
    level: float = 0.95,
    method: str = "bca",
    name: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The bootstrap distribution of one number, with its estimate and interval.

    `entry` counts through the statistic's numbers in the order of `jax.tree.leaves`: for `fit.coef`, it is the column.
    The axis has its key and position there, unless you give it a `name`.
    """
    if not isinstance(result, Bootstrap) or result.status.ndim != 1:
        raise TypeError(f"`result` must come from `rx.bootstrap` of one model; got {type(result).__name__}.")

    def pick(tree: Any, *shape: int) -> AnyArray:
        table = np.concatenate([to_numpy(leaf).reshape(*shape, -1) for leaf in jax.tree.leaves(tree)], axis=-1)
        return table[..., whole(entry, "entry", 0, table.shape[-1] - 1)].astype(float)

    values, estimate = pick(result.replicates, len(result.status)), pick(result.estimate)
    (lower, upper), finite = map(pick, result.interval(level, method)), values[np.isfinite(values)]
    ax = style.panel(ax)
    ax.hist(_steadied(finite), 50, color=style.SKY)
    ax.axvline(estimate, color=style.INK, linewidth=1.2, label="estimate")
    for limit in (lower, upper):
        ax.axvline(limit, color=style.VERMILION, linewidth=1.2, linestyle="--", label="limit")
    undefined = f" ({len(values) - len(finite):,} undefined)" if len(finite) < len(values) else ""
    kind = "BCa" if method == "bca" else method
    title = f"Estimate {estimate:.3g}, {100 * level:g}% {kind} interval {lower:.3g} to {upper:.3g}"
    style.legend(ax, ax.lines[:2], ["estimate", "interval"], loc="upper right")
    name = name or _entry_names(result.estimate)[entry]
    return style.finish(ax, title, f"{name} in {len(values):,} resamples{undefined}", "resamples")


def _entry_names(estimate: Any) -> list[str]:
    """Such as "slope", or "statistic[1][2]"."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(estimate):
        keys = [getattr(step, "key", getattr(step, "name", None)) for step in path]
        stem = ".".join(map(str, keys)) if keys and None not in keys else f"statistic{jax.tree_util.keystr(path)}"
        names += [stem + "".join(f"[{i}]" for i in index) for index in np.ndindex(np.shape(leaf))]
    return names
