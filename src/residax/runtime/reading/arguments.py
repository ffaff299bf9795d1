"""Descriptions of a kernel's arguments, which check what a user passed and say what to pass instead."""

import dataclasses
import operator
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from residax.numerics.internals import is_tracer
from residax.runtime.arrays import accept, finished, fresh, is_committed, numeric
from residax.runtime.meshes import gather
from residax.runtime.precision import tracing

Sizes = dict[str, tuple[int, str]]  # an axis's name -> its length, and the argument that set it

_AXES = {"n": "rows", "p": "columns"}


@dataclasses.dataclass(frozen=True)
class Numbers:
    """An array of real numbers whose last axes are named by `axes`. Any earlier axes are batch axes."""

    axes: str
    vector: bool = False  # a matrix may be given as its one column
    kept: bool = False  # the result has a field of the same name, which is this array
    by_name: bool = False  # if its columns have names, they must be those of the fit's

    @property
    def ndim(self) -> int:
        return len(self.axes.split())

    def dtype(self, working: np.dtype) -> np.dtype | None:
        return working

    def convert(self, value: Any, name: str) -> Any:
        return numeric(value, name)

    def parts(self, value: Any, name: str) -> dict[str, Any]:
        """The user's arrays in `value`, by what a message calls them."""
        return {name: value}

    def check(self, array: Any, name: str, fit: Any) -> None:
        """Raise if `array` does not suit the fit that it came with."""

    def batch_of(self, array: Any) -> tuple[int, ...]:
        return tuple(array.shape[: array.ndim - self.ndim])

    def read(self, value: Any, name: str, sizes: Sizes, batch: tuple[int, ...]) -> Any:
        """`value` as an array, checked against the axes seen so far."""
        array = self.convert(value, name)
        if self.vector and _is_vector(array.shape, sizes, batch):
            array = array[..., None]
        axes = self.axes.split()
        if array.ndim < len(axes):
            hint = " For one predictor, pass `rx.add_intercept(x)` or `x[:, None]`." if name == "X" else ""
            raise ValueError(f"`{name}` must have shape (..., {', '.join(axes)}), but has shape {array.shape}.{hint}")
        for axis, length in zip(axes, array.shape[array.ndim - len(axes) :], strict=True):
            expected, source = sizes.setdefault(axis, (length, name))
            if length != expected:
                raise ValueError(
                    f"`{source}` has {expected} {_AXES.get(axis, 'entries')}, so `{name}` must have shape "
                    f"(..., {', '.join(str(sizes.get(a, (a,))[0]) for a in axes)}), but it has shape {array.shape}. "
                    + _advice(name, array.shape, axes == ["n"] and array.shape[-2:-1] == (expected,))
                )
            if length == 0 and not (self.vector and axis == "p"):
                raise ValueError(f"`{name}` has no {_AXES.get(axis, 'entries')}: its shape is {array.shape}.")
        return array


def _advice(name: str, shape: tuple[int, ...], rows_first: bool) -> str:
    if rows_first and shape[-1] == 1:
        return f"Pass `{name}[..., 0]`."
    return "Axes that count models come first" + (f": pass `{name}.T`." if rows_first and len(shape) == 2 else ".")


def _is_vector(shape: tuple[int, ...], sizes: Sizes, batch: tuple[int, ...]) -> bool:
    if len(shape) < 2 or "n" not in sizes:
        return len(shape) == 1
    n = sizes["n"][0]
    return shape == (*batch, n) or (shape[-1] == n and shape[-2] != n)


class Flags(Numbers):
    """An array of booleans."""

    def dtype(self, working: np.dtype) -> np.dtype | None:
        return np.dtype(bool)

    def convert(self, value: Any, name: str) -> Any:
        array = accept(value, name)
        if array.dtype != bool:
            raise TypeError(
                f"`{name}` must hold booleans, true for what to use, but has dtype {array.dtype}. "
                f"Pass `{name} != 0` for zeros and ones, or `np.isin(np.arange(size), {name})` for positions."
            )
        return array


class Positions(Numbers):
    """An array of case numbers, from 0."""

    def dtype(self, working: np.dtype) -> np.dtype | None:
        return np.dtype(np.int32)

    def read(self, value: Any, name: str, sizes: Sizes, batch: tuple[int, ...]) -> Any:
        array = super().read([value] if isinstance(value, int | np.integer) else value, name, sizes, batch)
        if not jax.dtypes.issubdtype(array.dtype, np.integer):
            raise TypeError(
                f"`{name}` must hold integer positions, not {array.dtype}. For flags, use `np.flatnonzero`."
            )
        n = sizes["n"][0]
        # In a batch, a bad position is one model's trouble and gives NaN.
        if array.ndim == 1 and not is_tracer(array) and not 0 <= array.min() <= array.max() < n:
            raise ValueError(f"`{name}` must be positions from 0 to {n - 1}; got {array.min()} to {array.max()}.")
        return array


def any_key(key: Any, name: str = "The first argument") -> jax.Array:
    """One typed key, of any generator."""
    key = gather(key)
    if getattr(key, "dtype", None) == "uint32":
        key = jax.random.wrap_key_data(fresh(key))
    if not isinstance(key, jax.Array) or not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"{name} must be one random key, such as `jax.random.key(0)`; got {key!r:.80}.")
    return key


def read_key(key: Any, name: str = "The first argument") -> jax.Array:
    """A typed Threefry key. JAX's other generators give a key different numbers in different batches."""
    key = any_key(key, name)
    if is_committed(key) and not tracing():  # it goes wherever the data are
        words = jax.device_put(np.array(jax.random.key_data(key)))
        key = jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
    if "threefry" in str(jax.random.key_impl(key)):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl="threefry2x32")


@dataclasses.dataclass(frozen=True)
class Key(Numbers):
    """A random key. The kernel gets its two words, which `as_key` makes a key again."""

    axes: str = "words"

    def dtype(self, working: np.dtype) -> np.dtype | None:
        return None

    def convert(self, value: Any, name: str) -> Any:
        words = jax.random.key_data(read_key(value, f"`{name}`"))
        return words if is_tracer(words) else finished(words)


def as_key(words: jax.Array | None) -> jax.Array:
    """Without one, the key of seed 0."""
    return jax.random.wrap_key_data(jax.numpy.zeros(2, "uint32") if words is None else words, impl="threefry2x32")


@dataclasses.dataclass(frozen=True)
class Share(Numbers):
    """A number between 0 and 1, such as a level. It is traced, so a new value compiles nothing."""

    axes: str = ""
    one_allowed: bool = False

    def convert(self, value: Any, name: str) -> Any:
        array = numeric(value, name)
        if not is_tracer(array):
            host = np.asarray(array)
            if not np.all((host > 0) & ((host <= 1) if self.one_allowed else (host < 1))):
                raise ValueError(f"`{name}` must lie between 0 and 1, such as 0.05 or 0.95; got {value}.")
        return array


@dataclasses.dataclass(frozen=True)
class Option:
    """A static argument. `read` returns it in hashable form, or raises."""

    read: Callable[[Any, str, Sizes], Hashable]


def choose(value: Any, name: str, allowed: tuple[Any, ...]) -> Any:
    if not isinstance(value, Hashable) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return allowed[allowed.index(value)]


def whole(value: Any, name: str, low: int = 1, high: int | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a Python integer; got {value!r}.") from None
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"`{name}` must be {allowed}; got {value}.")
    return number


def one_of(*allowed: Any) -> Option:
    return Option(lambda value, name, _: choose(value, name, allowed))


def integer(low: int, below: str | None = None) -> Option:
    """An integer from `low`, and less than the length of the axis `below`."""
    return Option(lambda value, name, sizes: whole(value, name, low, sizes[below][0] - 1 if below else None))


def _read_terms(value: Any, name: str, sizes: Sizes) -> tuple[int, ...]:
    terms, p = tuple(whole(term, name, 0) for term in value), sizes["p"][0]
    if len(terms) != p or max(terms) == 0 or not set(terms) >= set(range(1, max(terms))):
        raise ValueError(
            f"`{name}` must give the term of each of the {p} columns: 0 for the intercept, then 1, 2, ... "
            f"with none skipped, such as (0, 1, 1, 2). Got {terms}."
        )
    return terms


TERMS = Option(_read_terms)
