"""Check what the trial of `performance` gives for each method, and lay it out as a study's measures."""

import collections
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.frames.naming import suggestion
from residax.frames.wording import listing
from residax.studies.trials import called, read_measure

# Each field, with those that it needs.
FIELDS = {
    "estimate": ("truth",),
    "truth": (),
    "stderr": ("estimate",),
    "df": ("stderr",),
    "lower": ("upper", "truth"),
    "upper": ("lower",),
    "pvalue": (),
}
_EXAMPLE = '{"OLS": {"estimate": fit.coef[1], "stderr": fit.stderr[1], "truth": effect}}'


def read_methods(result: Any) -> collections.OrderedDict[str, Array]:
    """Each field under a name such as "OLS.estimate". Those of one method have one shape."""
    if not isinstance(result, Mapping) or not result:
        found = "an empty one" if isinstance(result, Mapping) else called(result)
        raise TypeError(f"`trial` must return a dict with a dict for each method, such as {_EXAMPLE}; got {found}.")
    measures = collections.OrderedDict[str, Array]()
    for method, fields in result.items():
        if not isinstance(method, str) or not isinstance(fields, Mapping):
            raise TypeError(
                f"`trial` must give each method a name and a dict, as in {_EXAMPLE}; got {method!r}: {called(fields)}."
            )
        _check_names(method, fields)
        arrays = {name: _read_field(fields[name], f"{method}.{name}") for name in FIELDS if name in fields}
        shape = _shape(method, arrays)
        measures.update((f"{method}.{name}", jnp.broadcast_to(array, shape)) for name, array in arrays.items())
    return measures


def by_method(measures: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The other way: from names such as "OLS.estimate" to a dict for each method."""
    methods = collections.defaultdict[str, dict[str, Any]](dict)
    for name, value in measures.items():
        method, _, field = name.rpartition(".")
        methods[method][field] = value
    return dict(methods)


def _check_names(method: str, names: Collection[Any]) -> None:
    if unknown := [name for name in names if name not in FIELDS]:
        name = unknown[0]
        known = f"The fields are {listing(list(map(repr, FIELDS)), most=len(FIELDS))}; `study` takes any measure."
        raise ValueError(f"The method {method!r} gives the unknown field {name!r}.{suggestion(name, FIELDS)} {known}")
    if lacking := [(name, needed) for name in names for needed in FIELDS[name] if needed not in names]:
        name, needed = lacking[0]
        hint = " A one-sided interval has an infinite limit." if needed in ("lower", "upper") else ""
        raise ValueError(f"The method {method!r} gives {name!r}, so it must also give {needed!r}.{hint}")
    if not set(names) - {"truth"}:
        raise ValueError(f"The method {method!r} must give an 'estimate', a 'lower' and an 'upper', or a 'pvalue'.")


def _read_field(value: Any, name: str) -> Array:
    array = read_measure(value, name)
    if array.dtype == bool and not name.endswith(("estimate", "truth")):
        raise TypeError(f"{name!r} is True or False. Give the number itself, since a comparison would hide a NaN.")
    return array


def _shape(method: str, arrays: dict[str, Array]) -> tuple[int, ...]:
    """That of the estimate, or else of the interval or the p-value."""
    own = [name for name in ("estimate", "lower", "upper", "pvalue") if name in arrays]
    leading = "estimate" if "estimate" in own else max(own, key=lambda name: arrays[name].size)
    shape = arrays[leading].shape
    for name, array in arrays.items():
        if array.ndim > len(shape) or np.any(
            [a not in (1, b) for a, b in zip(array.shape[::-1], shape[::-1], strict=False)]
        ):
            raise ValueError(
                f"The method {method!r} gives {leading!r} in the shape {shape}, and {name!r} in {array.shape}. "
                "Pick the same entries of each."
            )
    return shape


def check_reference(methods: dict[str, dict[str, Any]], reference: str) -> None:
    if reference not in methods:
        known = f" The trial gives {listing(list(map(repr, methods)), most=12)}."
        raise ValueError(f"`reference` must be a method; got {reference!r}.{suggestion(reference, methods) or known}")
    if "estimate" not in methods[reference]:
        raise ValueError(f"`reference` is the method {reference!r}, which gives no 'estimate' to compare others with.")
    shape = methods[reference]["estimate"].shape
    for method, fields in methods.items():
        if "estimate" in fields and fields["estimate"].shape != shape:
            raise ValueError(
                f"The estimate of {method!r} has the shape {fields['estimate'].shape}, and that of the `reference` "
                f"has {shape}. Efficiency compares them entry by entry."
            )
