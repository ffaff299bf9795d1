"""The functions that a formula may call without defining them: formulaic's, and R's."""

import ast
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from scipy import special

from residax.frames.expressions import Expression


def factor(x: Any, levels: Any = None) -> pd.Series:
    """A value that is not among the `levels` is a gap, as in R."""
    x = pd.Series(getattr(x, "__wrapped__", x))
    if x.dtype.kind == "f" and (x.dropna() % 1 == 0).all():
        x = x.astype("Int64")
    if levels is None:
        return x.astype("category")
    codes = {str(level): code for code, level in enumerate(levels)} | {level: code for code, level in enumerate(levels)}
    return pd.Series(pd.Categorical.from_codes([codes.get(v, codes.get(str(v), -1)) for v in x], list(levels)), x.index)


def relevel(x: Any, ref: Any) -> pd.Series:
    x = factor(x)
    levels = list(x.cat.categories)
    first = [level for level in levels if level == ref or str(level) == str(ref)]
    if not first:
        raise ValueError(f"{ref!r} is not one of the levels, which start with {levels[:8]}")
    return x.cat.reorder_categories([*first, *(level for level in levels if level not in first)])


def ns(x: Any, df: int | None = None, knots: Any = None, intercept: bool = False, Boundary_knots: Any = None) -> Any:
    """Cubic splines that are straight beyond the boundary knots, in the basis of R's `splines::ns`."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
    if knots is None:
        shares = np.linspace(0, 1, max((df or 1) - intercept, 1) + 1)[1:-1]
        knots = np.quantile(x[(low <= x) & (x <= high)], shares)
    knots = np.r_[[low] * 4, np.sort(np.ravel(knots)), [high] * 4]
    splines, nearest = BSpline(knots, np.eye(len(knots) - 4)[:, int(not intercept) :], 3), np.clip(x, low, high)
    straight = np.linalg.qr(splines([low, high], 2).T, "complete")[0][:, 2:]
    basis = (splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)) @ straight
    return FactorValues(basis, column_names=tuple(str(k + 1) for k in range(basis.shape[1])))


def as_numeric(x: Any) -> pd.Series:
    x = pd.Series(x)
    if x.dtype.kind in "mM":  # in days
        return (x - pd.Timestamp(0, tz=x.dt.tz) if x.dtype.kind == "M" else x) / pd.Timedelta(days=1)
    return (x.cat.codes + 1.0).where(x.notna()) if x.dtype == "category" else pd.to_numeric(x).astype(float)


def offset(x: Any) -> Any:
    return x


def is_in(x: Any, values: Any) -> Any:
    found = pd.Series(x).isin(np.ravel(np.array(values, object)))
    return found if np.ndim(x) else found.item()


_NUMPYS = """sqrt log1p expm1 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor trunc sign
mean median cumsum pi"""

VOCABULARY: dict[str, Any] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in _NUMPYS.split()},
    **{function.__name__: function for function in (factor, relevel, ns, as_numeric, offset)},
    **dict.fromkeys(("TRUE", "T"), True),
    **dict.fromkeys(("FALSE", "F"), False),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "sd": functools.partial(np.std, ddof=1),
    "ceiling": np.ceil,
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "qlogis": special.logit,
    "ifelse": np.where,
    "is_na": pd.isna,
    "as_factor": factor,
    "c": lambda *values: [item for value in values for item in np.ravel(value).tolist()],
    "cbind": lambda *columns: np.column_stack(columns),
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
