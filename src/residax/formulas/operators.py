"""R's arithmetic, comparisons and logic on plain vectors. Each says exactly which of its rows are missing values."""

import ast
import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from residax.formulas import rows
from residax.formulas.limits import LONGEST_RANGE
from residax.frames.integers import is_long, packed

_Binary = Callable[[Any, Any], Any]
_SAFE, _BEYOND = 2.0**62, 2.0**65  # a float's estimate below the first fits 64 bits, and above the second does not
_RANGE_FUZZ = 1e-10  # so that 0.1:3.1 reaches its end in spite of rounding


class Vector(list[Any]):
    """What `c(1, 2)` and `1:2` give: a list to a function, and an array to an operator."""


class Operand(NamedTuple):
    values: np.ndarray  # booleans, numbers or objects. In a missing value there is NaN, or else any harmless value
    missing: np.ndarray

    @staticmethod
    def of(value: Any) -> "Operand":
        value = rows.bare(value)
        if isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype):
            if (kind := value.dtype.kind) in "biu":
                return Operand(np.asarray(value.fillna(kind == "b" or 1)), value.isna().to_numpy())
            value = value.to_numpy(float, na_value=np.nan) if kind == "f" else value.astype(object)
        values = np.array(value, object) if isinstance(value, list | tuple | str) else np.asarray(value)
        missing = np.asarray(pd.isna(values))
        if values.dtype.kind in "UT":
            return Operand(values.astype(object), missing)
        return Operand(_narrowed(values, missing) if values.dtype == object else values, missing)

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object and pd.api.types.infer_dtype(self.values[~self.missing]) == "string"

    @property
    def is_number(self) -> bool:
        return self.values.dtype.kind in "biuf"

    @property
    def floats(self) -> np.ndarray:
        return np.where(self.missing, np.nan, self.values.astype(float))

    @property
    def is_whole(self) -> bool:
        known = self.values[~self.missing]
        return self.is_number and (known.dtype.kind != "f" or bool(np.all((known % 1 == 0) & (abs(known) < _BEYOND))))

    @property
    def integers(self) -> np.ndarray:
        """Python's own, which neither round nor overflow."""
        return np.asarray(np.frompyfunc(int, 1, 1)(np.where(self.missing, 1, self.values)), object)

    @property
    def texts(self) -> np.ndarray:
        if self.is_text:
            return np.where(self.missing, "", self.values)
        return np.asarray(np.frompyfunc(as_text, 1, 1)(self.values), object)

    @property
    def truth(self) -> np.ndarray:
        if not self.is_number:
            raise TypeError("logic needs conditions or numbers, and not text or factors")
        return np.asarray(self.values != 0)

    def joined(self) -> Any:
        """As one value, with its missing values in it."""
        values, missing = np.broadcast_arrays(self.values, self.missing)
        if not values.ndim:
            return np.nan if missing else values.item()
        if not missing.any():
            return values.copy()
        if values.ndim == 1 and values.dtype == bool:
            return pd.arrays.BooleanArray(values.copy(), missing.copy())
        if values.ndim == 1 and is_long(values[~missing]):
            return pd.arrays.IntegerArray(values.copy(), missing.copy())
        return np.where(missing, np.array(None) if values.dtype == object else np.nan, values)


def _narrowed(objects: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Objects as booleans or numbers, if that is what they all are."""
    types = set(map(type, objects[~missing]))
    if not all(issubclass(t, numbers.Real | np.bool_) for t in types):
        return objects
    filled = np.where(missing, 1, objects)
    if types and types <= {bool, np.bool_}:
        return filled.astype(bool)
    whole = all(issubclass(t, numbers.Integral | np.bool_) for t in types)
    exact = packed(list(map(int, filled.ravel()))) if whole else None
    return np.where(missing, np.nan, filled.astype(float)) if exact is None else exact.reshape(objects.shape)


def as_text(value: object) -> str:
    """As R writes a value when it compares it with text."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


def _are_long(left: Operand, right: Operand) -> bool:
    """Whether both are whole numbers, and floats would not keep them apart."""
    return (is_long(left.values) or is_long(right.values)) and left.is_whole and right.is_whole


def _arithmetic(function: _Binary, left: Operand, right: Operand) -> Operand | None:
    if not (left.is_number and right.is_number):
        return None
    estimate = np.asarray(function(left.floats, right.floats))
    missing, size = np.isnan(estimate), np.abs(estimate)
    integers = all(side.values.dtype.kind in "iu" for side in (left, right))
    fractions = function is operator.truediv or (function is operator.pow and np.any(right.values < 0))
    undefined = np.any(missing & ~left.missing & ~right.missing) or np.any(size >= _BEYOND)
    if fractions or undefined or not (integers or _are_long(left, right)):
        return Operand(estimate, missing)
    # A missing value's row still holds values, which must not divide by 0 or overflow.
    sides = [Operand(np.where(missing, 1, side.values), side.missing) for side in (left, right)]
    if integers and not np.any(size >= _SAFE) and not any(is_long(side.values) for side in sides):
        return Operand(np.asarray(function(*(side.values.astype(np.int64) for side in sides))), missing)
    return Operand(_narrowed(np.asarray(function(*(side.integers for side in sides)), object), missing), missing)


def _comparison(function: _Binary, left: Operand, right: Operand) -> Operand | None:
    missing = left.missing | right.missing
    if left.is_number and right.is_number:
        sides = (left.integers, right.integers) if _are_long(left, right) else (left.values, right.values)
        return Operand(np.asarray(function(*sides), bool), missing)
    if not all(side.is_number or side.is_text for side in (left, right)):
        return None
    flags = [side for side in (left, right) if side.values.dtype == bool]
    texts = {text for side in (left, right) if flags and side.is_text for text in side.values[~side.missing]}
    if not texts <= {"TRUE", "FALSE"}:
        raise TypeError("text is neither true nor false")
    if (left.is_number or right.is_number) and function not in (operator.eq, operator.ne):
        raise TypeError("text and numbers have no order between them")
    return Operand(np.asarray(function(left.texts, right.texts), bool), missing)


def _logic(function: _Binary, left: Operand, right: Operand) -> Operand:
    """One side can decide alone, so that FALSE & NA is FALSE, and TRUE | NA is TRUE."""
    masks = any(not side.values.ndim and side.values.dtype.kind in "iu" for side in (left, right))
    if masks and all(side.is_number and side.values.dtype != bool for side in (left, right)):
        if not (left.is_whole and right.is_whole):
            raise TypeError("a test of bits needs whole numbers. For logic, write comparisons, such as x != 0")
        missing = left.missing | right.missing
        return Operand(_narrowed(np.asarray(function(left.integers, right.integers), object), missing), missing)
    decisive = function is operator.or_
    decided = ((left.truth == decisive) & ~left.missing) | ((right.truth == decisive) & ~right.missing)
    return Operand(decided == decisive, (left.missing | right.missing) & ~decided)


_RULES: dict[type[ast.AST], tuple[Callable[[_Binary, Operand, Operand], Operand | None], _Binary]] = {
    ast.Add: (_arithmetic, operator.add),
    ast.Sub: (_arithmetic, operator.sub),
    ast.Mult: (_arithmetic, operator.mul),
    ast.Div: (_arithmetic, operator.truediv),
    ast.FloorDiv: (_arithmetic, operator.floordiv),
    ast.Mod: (_arithmetic, operator.mod),
    ast.Pow: (_arithmetic, operator.pow),
    ast.Eq: (_comparison, operator.eq),
    ast.NotEq: (_comparison, operator.ne),
    ast.Lt: (_comparison, operator.lt),
    ast.LtE: (_comparison, operator.le),
    ast.Gt: (_comparison, operator.gt),
    ast.GtE: (_comparison, operator.ge),
    ast.BitAnd: (_logic, operator.and_),
    ast.BitOr: (_logic, operator.or_),
}
_SIGNS: dict[type[ast.AST], int] = {ast.UAdd: 1, ast.USub: -1}


def operate(sign: ast.AST, values: list[Any]) -> Any:
    """The operator's value, or None if it is left to Python, as it is for dates, tables and the order of levels."""
    if type(sign) in _SIGNS:
        sign, values = ast.Mult(), [*values, _SIGNS[type(sign)]]
    if type(sign) not in _RULES or not all(_is_plain(value, sign) for value in values):
        return None
    rule, function = _RULES[type(sign)]
    result = rule(function, *map(Operand.of, values))
    if result is None:
        return None
    constants = rule is _arithmetic and all(type(value) is int for value in values)
    # Python keeps every digit of 2**64 - 1, but would never finish 9**9**9.
    return function(*values) if constants and np.isfinite(result.values) else result.joined()


def _is_plain(value: Any, sign: ast.AST) -> bool:
    if type(value) is pd.Series and value.dtype == "category":
        return isinstance(sign, ast.Eq | ast.NotEq)
    if type(value) in (pd.Series, np.ndarray):
        return value.dtype.kind not in "mM"
    return isinstance(value, int | float | str | np.integer | np.floating | np.bool_ | Vector)


def sequence(start: Any, end: Any) -> Vector:
    """R's `start:end`, which counts down as well as up."""
    if not all(isinstance(value, numbers.Real | np.bool_) and np.isfinite(float(value)) for value in (start, end)):
        raise TypeError("a range needs one number on each side of its colon. For a product, use *")
    start, end = (int(value) if value % 1 == 0 else float(value) for value in (start, end))
    length, step = int(abs(end - start) + _RANGE_FUZZ) + 1, 1 if start <= end else -1
    if length > LONGEST_RANGE:
        raise ValueError(f"a range may have {LONGEST_RANGE:,} numbers at most")
    counts = range(0, step * length, step)
    return Vector(map(start.__add__, counts))


def is_in(x: Any, values: Any) -> Any:
    """As in R, it has no missing values: a missing value is among the values only if NA is."""
    left = Operand.of(x)
    items = np.ravel(np.array(list(values) if isinstance(values, set | frozenset | dict) else values, object))
    known = items[~pd.isna(items)].tolist()
    if getattr(getattr(x, "dtype", None), "kind", "") in ("m", "M"):
        found = pd.Series(x).isin(known).to_numpy()
    elif left.is_text or any(isinstance(item, str) for item in known):
        found = _among(left.texts, set(map(as_text, known)))
    else:
        found = _among(left.values, set(known))
    return Operand(np.where(left.missing, len(known) < len(items), found), np.array(False)).joined()


def _among(values: np.ndarray, others: set[Any]) -> np.ndarray:
    """Python compares integers and floats of any size exactly, which NumPy and pandas do not."""
    return np.asarray(np.frompyfunc(others.__contains__, 1, 1)(values), bool)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """A missing value in the branch that a row does not take costs nothing."""
    condition, first, second = map(Operand.of, (test, yes, no))
    missing = condition.missing | np.where(condition.truth, first.missing, second.missing)
    if first.is_text or second.is_text:
        return Operand(np.where(condition.truth, first.texts, second.texts), missing).joined()
    return _chosen(condition.truth, first, second, missing).joined()


def _chosen(first_wins: np.ndarray, first: Operand, second: Operand, missing: np.ndarray) -> Operand:
    if _are_long(first, second):
        return Operand(_narrowed(np.where(first_wins, first.integers, second.integers), missing), missing)
    return Operand(np.where(first_wins, first.values, second.values), missing)


def _extreme(beats: _Binary, values: tuple[Any, ...], skip_missing: bool) -> Any:
    def of_two(left: Operand, right: Operand) -> Operand:
        compared = _comparison(beats, left, right)
        wins = beats(left.values, right.values) if compared is None else compared.values
        missing = left.missing & right.missing if skip_missing else left.missing | right.missing
        return _chosen((wins & ~left.missing) | right.missing, left, right, missing)

    if not values:
        raise TypeError("it needs at least one argument")
    operands = list(map(Operand.of, values))
    if not skip_missing and not all(operand.is_number or operand.is_text for operand in operands):  # such as dates
        return functools.reduce(np.maximum if beats is operator.gt else np.minimum, values)
    return functools.reduce(of_two, operands).joined()


def pmin(*values: Any, na__rm: bool = False) -> Any:
    return _extreme(operator.lt, values, na__rm)


def pmax(*values: Any, na__rm: bool = False) -> Any:
    return _extreme(operator.gt, values, na__rm)


EXACT_ON_MISSING = is_in, ifelse, pmin, pmax
