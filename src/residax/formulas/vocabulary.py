"""The functions that a formula may call without defining them: formulaic's, and R's."""

import ast
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from residax.formulas import rows
from residax.formulas.bases import BASES
from residax.formulas.expressions import Expression
from residax.formulas.limits import LONGEST_RANGE
from residax.formulas.operators import Operand, Vector, ifelse, pmax, pmin

_LEVELS_SHOWN = 8


def as_factor(x: Any) -> pd.Series:
    x = pd.Series(rows.bare(x))
    if x.dtype.kind == "f" and rows.fits_integers(x.dropna()):
        x = x.astype("Int64")
    return x.astype("category")


def factor(x: Any, levels: Any = None) -> pd.Series:
    """A value that is not among the `levels` is a missing value, as in R."""
    x = as_factor(x).cat.remove_unused_categories()
    if levels is None:
        return x
    levels = [levels] if np.isscalar(levels) else list(levels)
    codes = {str(level): code for code, level in enumerate(levels)} | {level: code for code, level in enumerate(levels)}
    renumbered = np.array([*(codes.get(v, codes.get(str(v), -1)) for v in x.cat.categories.tolist()), -1])
    return pd.Series(pd.Categorical.from_codes(renumbered[x.cat.codes], levels), x.index)


def relevel(x: Any, ref: Any) -> pd.Series:
    """R reads a number as a position among a factor's levels, and anyone else as a level."""
    declared, x = getattr(x, "dtype", None) == "category", as_factor(x)
    levels = x.cat.categories.tolist()
    first = [level for level in levels if level == ref or str(level) == str(ref)]
    if (declared or not first) and not isinstance(ref, str | bool) and ref in range(1, len(levels) + 1):
        counted = levels[int(ref) - 1]
        if first and first != [counted]:
            raise ValueError(f'R reads ref={ref} as a position. Write ref="{counted}" for that, or else ref="{ref}"')
        first = first or ([counted] if declared or isinstance(counted, str) else [])
    if not first:
        raise ValueError(f"{ref!r} is not one of the levels, which start with {levels[:_LEVELS_SHOWN]}")
    return x.cat.reorder_categories([*first, *(level for level in levels if level not in first)])


def as_numeric(x: Any) -> pd.Series | float:
    if isinstance(x, int | float | str | np.number | np.bool_):
        return float(x)
    x = pd.Series(x)
    if x.dtype.kind in "mM":  # in days
        return (x - pd.Timestamp(0, tz=x.dt.tz) if x.dtype.kind == "M" else x) / pd.Timedelta(days=1)
    return (x.cat.codes + 1.0).where(x.notna()) if x.dtype == "category" else pd.to_numeric(x).astype(float)


def offset(x: Any) -> Any:
    return x


def diff(x: Any, periods: int = 1) -> pd.Series:
    """Unlike R's, it keeps the first rows, as missing values."""
    return as_number(pd.Series(rows.bare(x))).diff(periods)


def c(*values: Any) -> Vector:
    if any(isinstance(value, range) and value[LONGEST_RANGE:] for value in values):
        raise ValueError(f"a range may have {LONGEST_RANGE:,} numbers at most")
    parts = (value if isinstance(value, Vector) else np.ravel(value).tolist() for value in values)
    return Vector(item for part in parts for item in part)


def cbind(*columns: Any) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(*columns) if any(map(np.isscalar, columns)) else columns)


def log(x: Any, base: Any = None) -> Any:
    natural = np.log(as_number(x))
    return natural if base is None else natural / np.log(as_number(base))


def _round(x: Any, digits: int | None = None, *, ndigits: int | None = None) -> Any:
    """To the nearer neighbour. NumPy multiplies by 10 first, which makes a tie of 0.15, although it is stored lower."""
    x, digits = as_number(x), ndigits if digits is None else digits
    if not digits or np.asarray(x).dtype.kind != "f":
        return round(x, digits) if isinstance(x, int | float) else np.round(x, digits or 0)
    scale = 10.0**digits
    below, above = np.floor(x * scale), np.ceil(x * scale)
    down, up = x - below / scale, above / scale - x
    return (below + (above - below) * ((up < down) | ((up == down) & (below % 2 == 1)))) / scale


def _sum(first: Any, *others: Any) -> Any:
    """Python's would take a second vector for the start, and give a vector."""
    if not isinstance(first, pd.Series | np.ndarray | Vector | int | float) or np.ndim(first) > 1:
        return sum(first, *others)
    return sum(np.nansum(Operand.of(value).floats) for value in (first, *others))


def as_number(x: Any) -> Any:
    """NumPy computes with booleans in 16 bits."""
    flags = isinstance(x, bool) or getattr(getattr(x, "dtype", None), "kind", "") == "b"
    return (float(x) if isinstance(x, bool) else x.astype(float)) if flags else x


def _of_one(name: str, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """NumPy would write the result into a second argument, and say nothing."""

    def of_one(x: Any) -> Any:
        return function(as_number(x))

    of_one.__qualname__ = name
    return of_one


_NUMPYS = "sqrt exp exp2 log2 log10 log1p expm1 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor trunc"
_OF_ONE: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in (*_NUMPYS.split(), "sign", "abs")},
    "ceiling": np.ceil,
    "exp10": functools.partial(np.power, 10.0),
    "qlogis": lambda p: np.log(np.divide(p, 1 - p)),
}
_FUNCTIONS = as_factor, factor, relevel, as_numeric, offset, diff, c, cbind, log, _round, _sum, ifelse, pmin, pmax

VOCABULARY: dict[str, Any] = {
    **TRANSFORMS,
    **BASES,
    **{name: _of_one(name, function) for name, function in _OF_ONE.items()},
    **{name: getattr(np, name) for name in ("mean", "median", "cumsum", "pi")},
    **{function.__name__.lstrip("_"): function for function in _FUNCTIONS},
    **dict.fromkeys(("TRUE", "T"), True),
    **dict.fromkeys(("FALSE", "F"), False),
    **dict.fromkeys(("NA", "NaN"), np.nan),
    "Inf": np.inf,
    "sd": functools.partial(np.std, ddof=1),
    "is_na": pd.isna,
}


def resolve(expression: Expression, scope: Mapping[str, Any]) -> dict[str, Any]:
    """What its names mean. The caller's come first, but a call passes over a number or a function of one number."""
    nodes = list(ast.walk(expression.tree))
    called = {node.func.id for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)}
    meanings = {}
    for name in {node.id for node in nodes if isinstance(node, ast.Name)}:
        own = scope.get(name)
        usable = name not in called or (callable(own) and getattr(own, "__module__", None) != "math")
        if name in scope and (usable or name not in VOCABULARY):
            meanings[name] = own
        elif name in VOCABULARY and not isinstance(expression.tree, ast.Name):
            meanings[name] = VOCABULARY[name]
    return meanings
