"""Labels that put rows into groups: numbers, text or categories, coded as integers."""

import contextlib
import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from residax.core.absorbed import Factor, Factors
from residax.core.clusters import Groups, size_classes
from residax.core.model import Fit
from residax.numerics.internals import is_tracer
from residax.numerics.ordering import group_numbers
from residax.runtime.arrays import accept
from residax.runtime.meshes import on_any_mesh
from residax.runtime.reading import labels
from residax.runtime.reading.arguments import Numbers, Sizes, whole

MOST_LEVELS = 5_000  # of all absorbed factors but the largest, for which one matrix takes 200 MB


def _codes(array: Any) -> np.ndarray:
    """Each label's place among the sorted labels, or -1 if it is missing."""
    absent, array = np.ma.getmaskarray(array) if np.ma.isMaskedArray(array) else False, np.asarray(array)
    absent = absent | (array != array) | (np.equal(array, np.array(None)) if array.dtype == object else False)
    codes = np.full(array.shape, -1, np.int32)
    codes[~absent] = places_among_sorted(array[~absent])[1]
    return codes


def places_among_sorted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, which would take longer to sort a panel's labels than we take to fit it."""
    if values.dtype == object:
        seen: dict[Any, int] = {}
        places = np.fromiter((seen.setdefault(value, len(seen)) for value in values.tolist()), np.intp, len(values))
        distinct = np.fromiter(seen, object, len(seen))
        try:
            distinct, ranks = np.unique(distinct, return_inverse=True)
        except TypeError:  # numbers beside text have no order
            distinct, ranks = np.unique(np.array(one_spelling(distinct.tolist()), str), return_inverse=True)
        return distinct, ranks[places]
    if values.dtype.kind == "i" and len(values) and int(values.max()) - (low := int(values.min())) < 4 * len(values):
        offsets = values.astype(np.int64) - low
        present = np.bincount(offsets) > 0
        return np.flatnonzero(present) + low, np.cumsum(present)[offsets] - 1
    return np.unique(values, return_inverse=True)


def as_text(label: Any) -> Any:
    """A number as a file would have it, so that 7, 7.0 and "7" are one label. Anything else stays as it is."""
    if not isinstance(label, numbers.Real) or isinstance(label, bool):
        return label
    return str(int(label)) if label % 1 == 0 else str(label)  # type: ignore[call-overload]


def one_spelling(distinct: list[Any]) -> list[str]:
    """Labels of mixed types, as after joining two files, as text. A number takes the spelling that text gives it."""
    texts, spellings = {label for label in distinct if isinstance(label, str)}, dict[float, list[str]]()
    for text in texts:
        with contextlib.suppress(ValueError):
            spellings.setdefault(int(text) if text.strip().isdecimal() else float(text), []).append(text)

    def spelled(label: Any) -> str:
        own, others = str(as_text(label)), spellings.get(label, [])
        return others[0] if own not in texts and len(others) == 1 else own

    return list(map(spelled, distinct))


def _traced_codes(array: jax.Array) -> jax.Array:
    return jnp.where(array != array, -1, jnp.vectorize(group_numbers, signature="(n)->(n)")(array))


def _accept(value: Any, name: str) -> Any:
    """NumPy would turn a NaN among text into the label "nan", and long integers beside a None into rounded floats."""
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

    def dtype(self, working: np.dtype) -> np.dtype | None:
        return None

    def convert(self, value: Any, name: str) -> Any:
        array = _accept(value, name)
        if isinstance(array, jax.Array):
            return array
        codes = _codes(array)
        return np.where(codes < 0, -1 - np.arange(codes.size).reshape(codes.shape), codes).astype(np.int32)


class _Factors(Numbers):
    """Labels, or a dict or frame of them. Each becomes a `Factor`, whose codes are in sorted order of label."""

    def dtype(self, working: np.dtype) -> np.dtype | None:
        return None

    def batch_of(self, array: Factors) -> tuple[int, ...]:
        return super().batch_of(array[0].codes)

    def parts(self, value: Any, name: str) -> dict[str, Any]:
        """A frame that is wider than it is long has a row for each model."""
        tall = hasattr(value, "columns") and value.shape[0] > value.shape[1]
        keys = labels.column_names(value) if tall else value if isinstance(value, Mapping) else None
        return {name: value} if keys is None else {f"{name}[{key!r}]": value[key] for key in keys}

    def convert(self, value: Any, name: str) -> Any:
        if isinstance(value, str):
            raise TypeError(f"`{name}` takes the labels themselves, such as `data[{value!r}]`, and not their name.")
        array = _accept(value, name)
        if not is_tracer(array):
            return _codes(array)
        return on_any_mesh(_traced_codes, array, models=array, batch_axes=array.ndim - 1)

    def read(self, value: Any, name: str, sizes: Sizes, batch: tuple[int, ...]) -> Factors:
        """Traced labels cannot be counted, but are no more than the rows."""
        if not (parts := self.parts(value, name)):
            raise ValueError(f"`{name}` is empty. Pass a label for each row, or None.")
        arrays = [Numbers.read(self, part, called, sizes, batch) for called, part in parts.items()]
        shape = jnp.broadcast_shapes(*(codes.shape for codes in arrays))
        return tuple(
            Factor(np.broadcast_to(codes, shape), max(int(codes.max()) + 1, 1))
            if isinstance(codes, np.ndarray)
            else Factor(jnp.broadcast_to(codes, shape), shape[-1])
            for codes in arrays
        )


class Absorbing(_Factors):
    """The factors whose effects a fit takes out, with the largest first."""

    def read(self, value: Any, name: str, sizes: Sizes, batch: tuple[int, ...]) -> Factors:
        if isinstance(value, list | tuple) and any(map(np.ndim, value[:1])):
            raise TypeError(
                f'`{name}` takes a label for each row, or for several factors {{"firm": ..., "year": ...}}.'
            )
        return largest_first(super().read(value, name, sizes, batch))


def largest_first(factors: Factors) -> Factors:
    """Raises if the others have too many levels."""
    first, *others = sorted(factors, key=lambda factor: -factor.size)
    if (levels := sum(factor.size for factor in others)) > MOST_LEVELS:
        if any(is_tracer(factor.codes) for factor in others):
            raise TypeError(
                f"Traced labels cannot be counted, so the smaller factors to absorb might have {levels:,} levels, and "
                f"{MOST_LEVELS:,} is the limit. Close over them, in place of passing them through the transformation."
            )
        raise ValueError(
            f"Besides the largest, the factors to absorb have {levels:,} levels, and {MOST_LEVELS:,} is the limit. "
            "Exact ranks and leverages need a matrix with a row and a column for each. Leave out a factor that is "
            "nested in another, or join two into one."
        )
    return first, *others


@dataclasses.dataclass(frozen=True)
class Clustering(_Factors):
    """One set of clusters, or two if `ways` allows."""

    ways: int = 1

    def read(self, value: Any, name: str, sizes: Sizes, batch: tuple[int, ...]) -> tuple[Groups, ...]:
        factors = super().read(value, name, sizes, batch)
        if len(factors) > self.ways:
            allowed = "one set of labels here" if self.ways == 1 else "one set of labels, or two for two-way clusters"
            raise ValueError(f"`{name}` takes {allowed}; got {len(factors)}.")
        if any(factor.size < 2 and isinstance(factor.codes, np.ndarray) for factor in factors):
            raise ValueError(f"`{name}` must have at least two different labels, and better dozens.")
        return tuple(self._classed(factor, sizes["width"][0]) for factor in factors)

    def _classed(self, factor: Factor, width: int) -> Groups:
        codes = factor.codes
        if isinstance(codes, np.ndarray) and codes.ndim == 1:
            sizes = np.bincount(codes[codes >= 0], minlength=factor.size)
        elif any(map(jax.export.is_symbolic_dim, (factor.size, codes.shape[-1]))):
            return Groups(codes, factor.size)
        else:
            sizes = codes.shape[-1] // np.arange(1, factor.size + 1)  # the most that the k-th largest can have
        return Groups(codes, factor.size, size_classes(sizes, width))

    def check(self, array: Factors, name: str, fit: Fit) -> None:
        # In a batch, or when traced, a missing label is one model's trouble and gives NaN.
        for codes in (factor.codes for factor in array):
            known = isinstance(codes, np.ndarray) and not is_tracer(fit.mask)
            single = known and codes.ndim == fit.mask.ndim == 1
            if single and len(rows := np.flatnonzero((codes < 0) & np.asarray(fit.mask))):
                raise ValueError(
                    f"`{name}` has no label for {len(rows)} of the rows in use, first at position {rows[0]}. "
                    "Give them one, or leave them out of the fit with `mask`."
                )


@dataclasses.dataclass(frozen=True)
class CountedClustering(Clustering):
    """For a result with a row for each group. `value` is the labels, and their number if the user gave it."""

    def parts(self, value: Any, name: str) -> dict[str, Any]:
        return super().parts(value[0], name)

    def read(self, value: Any, name: str, sizes: Sizes, batch: tuple[int, ...]) -> tuple[Groups, ...]:
        (groups,), number = super().read(value, name, sizes, batch), value[1]
        traced = is_tracer(groups.codes)
        if number is None and traced:
            raise TypeError("The labels are traced, so they cannot be counted. Pass `n_groups=`, or close over them.")
        size = groups.size if number is None else whole(number, "n_groups", 2 if traced else groups.size)
        return (self._classed(groups.replace(size=size), sizes["width"][0]),)
