"""Labels that put rows into groups: numbers, text or categories, coded as integers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from residax.core.model import Fit
from residax.numerics.ordering import group_numbers
from residax.runtime.arguments import Numbers, Option, Sizes, whole
from residax.runtime.arrays import accept
from residax.runtime.meshes import on_any_mesh


def _codes(array: Any) -> np.ndarray:
    """Each label's place among the sorted labels, or -1 if it is missing."""
    absent, array = np.ma.getmaskarray(array) if np.ma.isMaskedArray(array) else False, np.asarray(array)
    absent = absent | (array != array) | (np.equal(array, np.array(None)) if array.dtype == object else False)
    codes = np.full(array.shape, -1, np.int32)
    try:
        codes[~absent] = np.unique(array[~absent], return_inverse=True)[1]
    except TypeError:  # numbers beside text have no order
        codes[~absent] = np.unique(array[~absent].astype(str), return_inverse=True)[1]
    return codes


def _traced_codes(array: jax.Array) -> jax.Array:
    return jnp.where(array != array, -1, jnp.vectorize(group_numbers, signature="(n)->(n)")(array))


def _accept(value: Any, name: str) -> Any:
    """NumPy would turn a NaN among text into the label "nan", and long integers beside a gap into rounded floats."""
    if isinstance(value, list | tuple) and any(isinstance(label, str) for label in value):
        return np.array(value, object)
    array = accept(value, name)
    if isinstance(value, np.ndarray) or not isinstance(array, np.ndarray) or array.dtype.kind != "f":
        return array
    rounded = np.abs(array) >= 2 ** (np.finfo(array.dtype).nmant + 1)
    return np.where(rounded, _as_objects(value, array), array) if rounded.any() else array


def _as_objects(value: Any, otherwise: np.ndarray) -> np.ndarray:
    """The Python values of a list, or of a column or table of pandas, polars or pyarrow."""
    if hasattr(value, "isna"):
        return np.asarray(value.astype(object))
    for method in ("to_pylist", "to_list", "rows"):
        if hasattr(value, method):
            return np.array(getattr(value, method)(), object)
    return np.array(value, object) if isinstance(value, list | tuple) else otherwise


class Labels(Numbers):
    """Replicates. Each missing label is a group of its own."""

    def dtype(self, working: np.dtype) -> Any:
        return None

    def convert(self, value: Any, name: str) -> Any:
        array = _accept(value, name)
        if isinstance(array, jax.Array):
            return array
        codes = _codes(array)
        return np.where(codes < 0, -1 - np.arange(codes.size).reshape(codes.shape), codes).astype(np.int32)


class Groups(Numbers):
    """Clusters, as codes from 0 in sorted order of label, and -1 for a missing label. Their number is `sizes["G"]`."""

    def dtype(self, working: np.dtype) -> Any:
        return np.dtype(np.int32)

    def convert(self, value: Any, name: str) -> Any:
        array = _accept(value, name)
        if not isinstance(array, jax.core.Tracer):
            return _codes(array)
        return on_any_mesh(_traced_codes, array, models=array, batch_axes=array.ndim - 1)

    def read(self, value: Any, name: str, sizes: Sizes, batch: tuple[int, ...]) -> Any:
        codes = super().read(value, name, sizes, batch)
        if isinstance(codes, np.ndarray):
            if codes.max() < 1:
                raise ValueError(f"`{name}` must have at least two different labels, and better dozens.")
            sizes["G"] = int(codes.max()) + 1, name
        return codes

    def check(self, array: Any, name: str, fit: Fit) -> None:
        # In a batch, or when traced, a missing label is one model's trouble and gives NaN.
        known = isinstance(array, np.ndarray) and not isinstance(fit.mask, jax.core.Tracer)
        if (
            known
            and array.ndim == fit.mask.ndim == 1
            and len(rows := np.flatnonzero((array < 0) & np.asarray(fit.mask)))
        ):
            raise ValueError(
                f"`{name}` has no label for {len(rows)} of the rows in use, first at position {rows[0]}. "
                "Give them one, or leave them out of the fit with `mask`."
            )


def group_count(*, required: bool) -> Option:
    """The number of groups, or "labels" to count them. Traced labels cannot be counted, but are no more than n."""

    def read(value: Any, name: str, sizes: Sizes) -> int:
        if value != "labels":
            return whole(value, name, sizes["G"][0] if "G" in sizes else 2)
        if required and "G" not in sizes:
            raise TypeError(f"The labels are traced, so they cannot be counted. Pass `{name}=`, or close over them.")
        return sizes.get("G", sizes["n"])[0]

    return Option(read)
