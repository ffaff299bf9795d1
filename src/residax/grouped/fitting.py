"""`fit_by` and `fit_rolling`: from a formula and a long table to its models."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from residax.engines.mapping import Devices, read_schedule
from residax.formulas.building import callers_names, from_formula
from residax.formulas.parsing import parse
from residax.frames import keys
from residax.frames.columns import Frame
from residax.frames.ids import require_one_order
from residax.frames.problem import read_labels
from residax.frames.timeline import Timeline
from residax.frames.wording import listing
from residax.grouped import tables
from residax.grouped.fits import Fits
from residax.grouped.rows import LongTable
from residax.inference.covariances import kind_of
from residax.models.estimators import read_estimator
from residax.runtime.precision import tracing, working_dtype
from residax.runtime.reading.arguments import whole


def fit_by(
    formula: str,
    data: Any,
    by: Any,
    *,
    time: Any = None,
    weights: Any = None,
    family: str | None = None,
    link: str | None = None,
    penalty: str | None = None,
    covariance: str | None = None,
    labels: Any = None,
    dtype: DTypeLike | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Fits:
    """A model for each group of rows. Each gets what a separate fit of its rows would give, with its own status.

    The formula is evaluated once, so all the models have the same levels, knots and centres. Lags stay within a group.
    R: `nlme::lmList`.

    Args:
        by: the name of a column or of a level of the index, or a list of names. A row with no key is in no model.
        time: as in `diagnose`. Without it, a group's rows are taken to be in order.
        covariance: "classical", "HC0" to "HC4", or "HAC" with the cube root of each model's cases as its lags.
        weights, family, link, penalty, labels: as in `diagnose`. The other options are those of `screen`, but the
            default `dtype` is float64.

    >>> fits = rx.fit_by("weight ~ day", rx.datasets.load("chicks"), "chick")
    >>> fits.summary["nobs"][15:19]
    array([ 7, 12,  2, 12], dtype=int32)
    """
    if by is None:
        raise TypeError("`by` must name a column. For one model of all the rows, use `diagnose`.")
    return _read(locals() | {"window": None, "step": 1}, callers_names())


def fit_rolling(
    formula: str,
    data: Any,
    window: int,
    *,
    time: Any = None,
    by: Any = None,
    step: int = 1,
    weights: Any = None,
    family: str | None = None,
    link: str | None = None,
    penalty: str | None = None,
    covariance: str | None = None,
    labels: Any = None,
    dtype: DTypeLike | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Fits:
    """A model for each run of `window` rows, in order of `time` and within each group. See `fit_by` for the rest.

    A window is labelled by its last row's time, or else by that row's label. It counts rows, whether or not they are
    complete, and whatever periods they skip. Each is fitted from its own rows, so a gross value leaves no trace in the
    later ones.

    Args:
        step: the rows from one window to the next. The first starts at a group's first row.

    >>> table = rx.fit_rolling("flow ~ 1", rx.datasets.load("nile"), 25, time="year", step=25).coefficients
    >>> print(table["year"], table["coef"].round())
    [1895. 1920. 1945. 1970.] [1095.  873.  827.  882.]
    """
    window, step = whole(window, "window"), whole(step, "step")
    return _read(locals(), callers_names())


def _read(given: dict[str, Any], scope: Mapping[str, Any]) -> Fits:
    """`given` has the arguments of `fit_rolling`. What can be refused without the formula is refused first."""
    if tracing():
        raise TypeError("A long table cannot be traced. Use `screen` on arrays.")
    schedule = read_schedule(given["chunk_size"], given["devices"], given["progress"])
    dtype = working_dtype([], given["dtype"] or "float64", for_jax=False)
    model, window = {name: given[name] for name in ("family", "link", "penalty")}, given["window"]
    linear = "linear" in read_estimator(**model).offers
    if kind_of(covariance := given["covariance"]).takes == "groups":
        raise ValueError(f'covariance="{covariance}" needs clusters within each model. Use "HC3", or "HAC" for series.')

    frame = Frame(given["data"])
    frame, by = (frame, ()) if given["by"] is None else keys.as_columns(frame, given["by"], "by", frame.index)
    frame, time = (frame, None) if given["time"] is None else keys.as_column(frame, given["time"], "time", frame.index)
    labels = read_labels(given["labels"], frame.length(list(by)), frame, frame.index)
    named = frame.select(list(by)) if window is None else _with_label(frame, by, time, labels, given["labels"])
    tables.require_free_names(named.names, linear, has_cases=window is None)
    _refuse_absorbing(given["formula"], frame)

    timeline = Timeline.read(frame, time, by, labels, "by")
    order, sizes = _groups(frame, timeline, in_time=window is not None)
    if window is not None:
        timeline.require_order("Windows need")
        if window > sizes.max():
            raise ValueError(f"`window` is {window:,} rows, but the longest series has only {sizes.max():,}.")
    usable = np.bincount(order, minlength=len(labels)) > 0 if len(order) < len(labels) else True
    options = {"weights": given["weights"], "labels": given["labels"], "usable": usable, "timeline": timeline}
    problem = from_formula(given["formula"], frame, scope, family=given["family"], **options)
    problem = problem.with_family(**model).with_errors(None, covariance)
    if not problem.X.shape[1]:
        problem.check()
    if frame.index is None:
        require_one_order(labels, frame, given["weights"], [])
    for note in (*problem.notes, *problem.untidy):
        warnings.warn(note, stacklevel=3)
    table = LongTable(dataclasses.replace(problem, notes=()), named, order, sizes, window, given["step"])
    tables.require_room(table)
    return Fits(table, dtype, schedule)


def _with_label(frame: Frame, by: tuple[str, ...], time: str | None, labels: Any, given: Any) -> Frame:
    """The keys of windows."""
    name = time or (given if isinstance(given, str) else None)
    if name in by:
        raise ValueError(f"{name!r} tells the groups apart, so it cannot also order or label their windows.")
    if name is not None:
        return frame.select([*by, name])
    name = own if isinstance(own := getattr(labels, "name", None), str) and own not in by else "case"
    values = labels.to_flat_index() if hasattr(labels, "to_flat_index") else np.asarray(labels)
    return frame.with_column(name, values).select([*by, name])


def _refuse_absorbing(formula: Any, frame: Frame) -> None:
    if not isinstance(formula, str):
        raise TypeError(f'`formula` must be text, such as "y ~ x"; got {type(formula).__name__}.')
    with contextlib.suppress(SyntaxError, NameError, RecursionError):  # `from_formula` explains those
        if "|" in formula and parse(formula, frame.names, (), response=True).absorbed:
            raise ValueError(
                "The models of a long table cannot absorb effects with '|'. Make them a factor of the formula, as in "
                "+ C(firm); or add them to `by`, for a model of each."
            )


def _groups(frame: Frame, timeline: Timeline, *, in_time: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each group in turn, and their numbers. A row with no time is in no window, but last in its group."""
    order, codes = timeline.order, timeline.units
    if not in_time and timeline.ranks.min(initial=0) < 0:
        codes = keys.joint_codes(frame, timeline.unit)
        order = order[np.argsort(np.where(codes < 0, len(codes), codes)[order], kind="stable")]
    sizes = np.bincount(codes + 1)[1:]
    if not sizes.any():
        raise ValueError(f"None of the {len(codes):,} rows has a value in {listing(timeline.names or ['any column'])}.")
    return order[: sizes.sum()], sizes[sizes > 0]
