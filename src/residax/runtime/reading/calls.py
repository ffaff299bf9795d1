"""All of a call's arguments, checked against each other, with the dtype and the kind of array that they ask for."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from residax.core.clusters import width_of
from residax.core.generalized import AnyFit
from residax.runtime.arrays import Kind, accept
from residax.runtime.foreign import is_foreign
from residax.runtime.precision import FLOAT32, confined, warn_float32, working_dtype
from residax.runtime.reading import labels
from residax.runtime.reading.arguments import Key, Numbers, Option, Sizes
from residax.runtime.reading.reports import fit_of

Shape = tuple[int, ...]


class Call(NamedTuple):
    """A call's checked arguments."""

    arrays: dict[str, Any]
    batches: dict[str, Shape]  # each array's batch axes
    options: dict[str, Any]
    kind: Kind
    dtype: np.dtype
    entries: int  # of one model: the product of the lengths of its axes
    labels: list[labels.Labelled]
    foreign: set[str]  # the arguments that came from an array library other than NumPy or JAX


def read_call(values: dict[str, Any], specs: Mapping[str, Numbers | Option]) -> Call:
    """Check arguments against their descriptions and each other. One without a description must be a `Fit`."""
    unstated, requested = "dtype" in values and values["dtype"] is None, values.pop("dtype", None)
    arrays, batches, options, originals, fits = {}, {}, {}, [], []
    sizes: Sizes = {}
    labelled: list[labels.Labelled] = []
    remembered: list[labels.Labelled] = []
    for name, value in sorted(values.items(), key=lambda item: isinstance(specs.get(item[0]), Key)):  # data first
        spec = specs.get(name)
        if isinstance(spec, Option):
            options[name] = spec.read(value, name, sizes)
        elif spec is None:
            arrays[name] = _read_fit(value := fit_of(value), name, sizes)
            batches[name] = arrays[name].status.shape
            originals.append(value.y)
            fits.append(arrays[name].y)
            remembered += labels.recall(value, name)
        else:
            array = arrays[name] = spec.read(value, name, sizes, next(iter(batches.values()), ()))
            batches[name] = spec.batch_of(array)
            parts = spec.parts(value, name)
            originals += () if isinstance(spec, Key) else parts.values()  # a key is JAX's, whatever the data are
            if "fit" in arrays:
                spec.check(array, name, arrays["fit"])
            for called, part in parts.items():
                labelled += labels.labels_of(part, called, spec.axes.split(), len(batches[name]), by_name=spec.by_name)
    labels.check(labelled, remembered)
    kind, data = Kind.of(originals), fits or (a for name, a in arrays.items() if type(specs[name]) is Numbers)
    dtype = working_dtype(data, requested, for_jax=kind.namespace is jnp)
    if confined() and (unstated or any(y.dtype != FLOAT32 for y in fits)):
        warn_float32()
    entries = math.prod(n for axis, (n, _) in sizes.items() if axis != "width")
    foreign = set() if kind.namespace is np else {name for name in arrays if is_foreign(values[name])}
    return Call(arrays, batches, options, kind, dtype, entries, labelled, foreign)


def _read_fit(fit: object, name: str, sizes: Sizes) -> AnyFit:
    if not isinstance(fit, AnyFit):
        raise TypeError(f"`{name}` must be a Fit, as `rx.fit(X, y)` gives, or a report; got {type(fit).__name__}.")
    if not isinstance(fit.y, np.ndarray | jax.Array):
        fit = jax.tree.map(lambda leaf: accept(leaf, name), fit)
    n, source = sizes.setdefault("n", (fit.y.shape[-1], name))
    if n != fit.y.shape[-1]:
        raise ValueError(f"`{source}` has {n} rows and `{name}` has {fit.y.shape[-1]}. Leave rows out with `mask`.")
    sizes["p"], sizes["width"] = (fit.coef.shape[-1], name), (width_of(fit), name)
    return fit


def batch_shape(batches: dict[str, Shape]) -> Shape:
    if not any(batches.values()):
        return ()
    try:
        return jnp.broadcast_shapes(*batches.values())  # NumPy's refuses a symbolic length
    except ValueError:
        shapes = ", ".join(f"`{name}` {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"The axes that count models must have equal lengths, or length 1. Got {shapes}.") from None
