"""Polynomials, splines and contrasts. formulaic's are checked first, since they build whatever they are asked for."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import ContrastsRegistry, TreatmentContrasts

from residax.formulas.limits import HIGHEST_DEGREE, MOST_BASIS_COLUMNS, MOST_COLUMNS

_SIZES = {"degree": HIGHEST_DEGREE, "df": MOST_BASIS_COLUMNS, "levels": MOST_COLUMNS}


def _checked(function: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        for name, most in _SIZES.items():
            size = call.arguments.get(name)
            if size is not None and not (isinstance(size, numbers.Real) and 0 <= float(size) <= most):
                raise ValueError(f"its {name} must be one number, and {most:,} at most")
        if (knots := call.arguments.get("knots")) is not None:
            if np.size(knots) > MOST_BASIS_COLUMNS:
                raise ValueError(f"it may have {MOST_BASIS_COLUMNS:,} knots at most")
            call.arguments["knots"] = np.sort(np.ravel(knots)).tolist()
        return function(*call.args, **call.kwargs)

    return checked


def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: Any = None) -> Any:
    x = np.asarray(x, float)
    if degree < 1 or raw not in (True, False):
        raise ValueError("it takes one variable, a degree of 1 or more, and `raw`")
    if not raw and degree >= (distinct := len(np.unique(x[~np.isnan(x)]))) > 0:
        raise ValueError(f"its degree must be less than the number of different values, which is {distinct}")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: Any = None,
) -> Any:
    """Cubic splines that are straight beyond the boundary knots, in the basis of R's `splines::ns`."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
    if knots is None:
        shares = np.linspace(0, 1, max((df or 1) - intercept, 1) + 1)[1:-1]
        knots = np.quantile(x[(low <= x) & (x <= high)], shares)
    low, high, knots = ({} if _state is None else _state).setdefault("knots", (low, high, knots))
    knots = np.r_[[low] * 4, np.sort(np.ravel(knots)), [high] * 4]
    splines, nearest = BSpline(knots, np.eye(len(knots) - 4)[:, int(not intercept) :], 3), np.clip(x, low, high)
    straight = np.linalg.qr(splines([low, high], 2).T, "complete")[0][:, 2:]
    basis = (splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)) @ straight
    return FactorValues(basis, column_names=tuple(str(k + 1) for k in range(basis.shape[1])))


class CenteredContrasts(TreatmentContrasts):
    """Dummies less their shares of the rows. Whatever the factor multiplies then has its average effect."""

    first: ClassVar[int] = 0  # of the rows that count

    @TreatmentContrasts.override
    def _apply(self, dummies: Any, levels: Any, reduced_rank: bool = True, sparse: bool = False) -> Any:
        columns = super()._apply(dummies, levels, reduced_rank, sparse)
        return columns - columns[self.first :].mean(axis=0) if reduced_rank else columns


class Contrasts(ContrastsRegistry):
    centered = CenteredContrasts


def contrasts_from(first: int) -> type[Contrasts]:
    """For a table that has new rows before this one."""
    return type("contr", (Contrasts,), {"centered": type("centered", (CenteredContrasts,), {"first": first})})


BASES: dict[str, Any] = {
    "contr": Contrasts,
    "poly": _checked(poly),
    "ns": _checked(ns),
    **{name: _checked(TRANSFORMS[name]) for name in ("bs", "cc", "cr", "cs", "hashed")},
}
# These learn from the data, and keep what they learnt in the dict `_state`.
LEARNING = [BASES[name] for name in ("poly", "ns", "bs", "cc", "cr", "cs")]
LEARNING += [TRANSFORMS[name] for name in ("center", "scale", "standardize")]
