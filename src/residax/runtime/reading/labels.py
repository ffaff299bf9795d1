"""Arrays are matched by position, so frames and series whose labels say otherwise are refused."""

import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from residax.core.generalized import AnyFit

_NOUNS = {"n": "row", "m": "row", "p": "column", "models": "model", "any": "column"}
_DATA = ("X", "y", "weights", "offset", "mask", "absorb")


class Labelled(NamedTuple):
    """One axis of one argument."""

    argument: str
    axis: str  # "n", "m" for new rows, "p", "models", or "any" if we do not know what it counts
    labels: Any  # a pandas index, or a tuple of names with None for a column that has none
    exact: bool = False  # beside another such axis, default labels of rows and any names of columns must match too


# Labels cannot be fields: they are no arrays, and as static data each new index would compile a new program.
_of_fits: weakref.WeakKeyDictionary[AnyFit, list[Labelled]] = weakref.WeakKeyDictionary()
_of_designs: dict[int, tuple[Any, ...]] = {}  # by identity, since an array has no hash


def labels_of(
    value: Any, argument: str, axes: Sequence[str], batch_axes: int, *, by_name: bool = False
) -> Iterator[Labelled]:
    """The labelled axes of a frame or series, given the names of one model's axes."""
    if axes and axes[-1] == "p" and (names := column_names(value)):
        yield Labelled(argument, "p", names, by_name or argument == "X")
    if hasattr(value, "iloc"):
        for axis, labels in zip(["models"] * batch_axes + list(axes), value.axes, strict=False):
            if axis in _NOUNS and axis != "p":
                exact = axis == "n" and argument.partition("[")[0] in _DATA and not batch_axes
                yield Labelled(argument, axis, labels, exact)


def column_names(value: Any) -> tuple[Any, ...]:
    """Of a frame of pandas, polars or pyarrow, or a design that one has lent them to. Of a pandas series, its index."""
    if hasattr(value, "iloc"):
        return tuple(value.axes[-1])
    if isinstance(value, np.ndarray):
        return _of_designs.get(id(value), ())
    return tuple(getattr(value, "column_names", None) or getattr(value, "columns", ()))


def lend(design: np.ndarray, names: tuple[Any, ...]) -> None:
    """Name the columns of an array that we made of a frame, for as long as it lives."""
    _of_designs[id(design)] = names
    weakref.finalize(design, _of_designs.pop, id(design))


def remember(fit: AnyFit, found: list[Labelled]) -> None:
    """Keep the labels of a fit's data, to hold a later `z`, `u` or `groups` against them."""
    if found:
        _of_fits[fit] = found


def recall(fit: AnyFit, argument: str) -> list[Labelled]:
    return [e._replace(argument=argument, exact=e.exact and e.axis == "p") for e in _of_fits.get(fit, ())]


def check(found: list[Labelled], remembered: Iterable[Labelled] = ()) -> None:
    """Raise unless each of `found` agrees with the others, and with the labels `remembered` for the fits."""
    earlier = list(remembered)
    for entry in found:
        for other in earlier:
            if entry.axis == other.axis and _conflict(entry, other):
                raise ValueError(_complaint(entry, other, found))
        earlier.append(entry)


def _conflict(one: Labelled, other: Labelled) -> bool:
    if len(one.labels) != len(other.labels):
        return False
    if one.axis == "p":
        return _differing_names(one, other) is not None
    if one.labels.equals(other.labels):
        return False
    named = not (_is_default(one.labels) or _is_default(other.labels))
    if _NOUNS[one.axis] == "row" and (named or (one.exact and other.exact)):
        return True
    return set(one.labels) == set(other.labels)  # the same things in another order


def _differing_names(one: Labelled, other: Labelled) -> tuple[Any, Any] | None:
    """The first two that share a place and should not. Unless both axes are exact, one must have moved."""
    exact = one.exact and other.exact and not (_are_numbered(one.labels) or _are_numbered(other.labels))
    here, there = set(one.labels) - {None}, set(other.labels) - {None}
    for name, expected in zip(one.labels, other.labels, strict=True):
        if name != expected and (name in there or expected in here or (exact and None not in (name, expected))):
            return name, expected
    return None


def _are_numbered(names: tuple[Any, ...]) -> bool:
    """As pandas and polars do when they are given no names."""
    return all(name in (j, f"column_{j}") for j, name in enumerate(name for name in names if name is not None))


def _is_default(labels: Any) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _complaint(entry: Labelled, other: Labelled, found: list[Labelled]) -> str:
    name, noun = entry.argument, _NOUNS[entry.axis]
    if entry.axis == "p" and (pair := _differing_names(entry, other)):
        given, expected = ("the constant" if label is None else repr(label) for label in pair)
        return (
            f"`{name}` has other column labels than `{other.argument}`: {given} stands in the place of {expected}. "
            f"Select the same columns in the same order, or pass `np.array({name})` to go by position."
        )
    turned = any(e.argument == name and e.axis == "models" and e.labels.equals(other.labels) for e in found)
    advice = f"Pass `{name}.T`." if turned else "Align them with `.loc`, or pass `.to_numpy()` to go by position."
    return f"`{name}` has other {noun} labels than `{other.argument}`, or the same in another order. {advice}"
