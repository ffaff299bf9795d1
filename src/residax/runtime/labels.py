"""Arrays are matched by position, so pandas objects whose labels say otherwise are refused."""

import weakref
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from residax.core.generalized import AnyFit

_NOUNS = {"n": "row", "p": "column", "models": "model", "any": "column"}
_DATA = ("X", "y", "weights", "offset", "mask")


class Labelled(NamedTuple):
    """One axis of one argument."""

    argument: str
    axis: str  # "n", "p", "models", or "any" if we do not know what it counts
    labels: Any  # a pandas index
    exact: bool = False  # beside another such axis, even the default labels must match


# Labels cannot be fields: they are no arrays, and as static data each new index would compile a new program.
_of_fits: weakref.WeakKeyDictionary[AnyFit, list[Labelled]] = weakref.WeakKeyDictionary()


def labels_of(value: Any, argument: str, axes: Iterable[str], batch_axes: int) -> Iterator[Labelled]:
    """The labelled axes of a pandas object, given the names of one model's axes."""
    if hasattr(value, "iloc"):
        for axis, labels in zip(["models"] * batch_axes + list(axes), value.axes, strict=False):
            if axis in _NOUNS:
                yield Labelled(argument, axis, labels, axis == "n" and argument in _DATA and not batch_axes)


def remember(fit: AnyFit, found: list[Labelled]) -> None:
    """Keep the labels of a fit's data, to hold a later `z`, `u` or `groups` against them."""
    if found:
        _of_fits[fit] = found


def recall(fit: AnyFit, argument: str) -> list[Labelled]:
    return [entry._replace(argument=argument, exact=False) for entry in _of_fits.get(fit, ())]


def check(found: list[Labelled], remembered: Iterable[Labelled] = ()) -> None:
    """Raise unless each of `found` agrees with the others, and with the labels `remembered` for the fits."""
    earlier = list(remembered)
    for entry in found:
        for other in earlier:
            if entry.axis == other.axis and _conflict(entry, other):
                raise ValueError(_complaint(entry, other, found))
        earlier.append(entry)


def _conflict(one: Labelled, other: Labelled) -> bool:
    if len(one.labels) != len(other.labels) or one.labels.equals(other.labels):
        return False
    if one.axis == "n" and ((one.exact and other.exact) or not (_is_default(one.labels) or _is_default(other.labels))):
        return True
    return set(one.labels) == set(other.labels)  # the same things in another order


def _is_default(labels: Any) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _complaint(entry: Labelled, other: Labelled, found: list[Labelled]) -> str:
    name, noun = entry.argument, _NOUNS[entry.axis]
    turned = any(e.argument == name and e.axis == "models" and e.labels.equals(other.labels) for e in found)
    advice = f"Pass `{name}.T`." if turned else "Align them with `.loc`, or pass `.to_numpy()` to go by position."
    return f"`{name}` has other {noun} labels than `{other.argument}`, or the same in another order. {advice}"
