"""The sums and extremes over a model's cases that summaries read.

They are part of a fit so that the CPU kernel can take them while the cases are in cache. A statistic that reads only
these then costs no array as long as the data.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from array_api_compat import array_namespace
from jax import Array

from residax.core.deletion import downdate
from residax.core.projection import Regression, split_once
from residax.core.records import Record
from residax.core.shapes import AnyArray, PerCase, Scalar
from residax.numerics.guards import sum_squares, tolerances
from residax.numerics.native import with_twin


class Totals(Record):
    """With e the residual and d = e / (1 - h). A row not in use has e = h = 0, and a case of leverage 1 has d = 0."""

    press: AnyArray  # the sum of d^2
    most_movement: AnyArray  # the largest d^2 h, by which a deletion moves the fitted values
    most_influential: AnyArray  # the first row that has it
    most_taken: AnyArray  # the largest e d, which a deletion takes from the sum of squares
    least_left: AnyArray  # and the least that one leaves
    most_leverage: AnyArray
    least_slack: AnyArray  # 1 - h
    least_positive_slack: AnyArray

    @staticmethod
    def of(leverage: Any, residuals: Any, slack: Any, deleted_sse: Any) -> "Totals":
        """Along the last axis. An old pickle may hold a batch, in the arrays of any library."""
        xp = array_namespace(slack)
        d = residuals * (1 / xp.clip(slack, min=least_slack(f"float{xp.finfo(slack.dtype).bits}")))
        movement = d * (d * leverage)
        return Totals(
            press=xp.sum(d * d, axis=-1),
            most_movement=xp.max(movement, axis=-1),
            most_influential=xp.astype(xp.argmax(movement, axis=-1), xp.int32),
            most_taken=xp.max(residuals * d, axis=-1),
            least_left=xp.min(deleted_sse, axis=-1),
            most_leverage=xp.max(leverage, axis=-1),
            least_slack=xp.min(slack, axis=-1),
            least_positive_slack=xp.min(xp.where(slack > 0, slack, xp.ones_like(slack)), axis=-1),
        )

    @staticmethod
    def like(values: Any) -> "Totals":
        """Their types."""
        number: Any = jax.ShapeDtypeStruct((), values.dtype)
        return Totals(*[number] * 8).replace(most_influential=jax.ShapeDtypeStruct((), np.int32))


def least_slack(dtype: Any) -> float:
    """Any 1 - h but 0 is above this. As a floor it spares a `where`, for which a CPU would store the array."""
    return tolerances(np.zeros((), dtype)).noise ** 2


def _settings(dtype: np.dtype) -> dict[str, Any]:
    return {"noise": np.float64(tolerances(np.zeros((), dtype)).noise)}


class Totalled(NamedTuple):
    sse: Scalar
    totals: Totals


def _downdated(residuals: PerCase, leverage: PerCase) -> Totalled:
    sse = sum_squares(residuals)
    return Totalled(sse, Totals.of(leverage, *downdate(leverage, residuals, sse)))


def _shape_of_totalled(values: PerCase, *_: Array) -> Totalled:
    totals = Totals.like(values)
    return Totalled(totals.press, totals)


# By the textbook's deletion formulas, which the caller must check.
downdated = with_twin("residax_total", _downdated, _shape_of_totalled, _settings)


def _respond(values: PerCase, roots: PerCase, basis: Array, leverage: PerCase) -> tuple[Regression, Totalled]:
    split = split_once(basis, jnp.where(roots > 0, values, 0) * roots)
    residuals = jnp.where(leverage < 1, split.residuals, 0)
    return split._replace(residuals=residuals), _downdated(residuals, leverage)


def _shape_of_response(_: Any, roots: PerCase, basis: Array, __: PerCase) -> tuple[Regression, Totalled]:
    effects: Any = jax.ShapeDtypeStruct(basis.shape[:1], basis.dtype)
    return Regression(effects, roots, roots), _shape_of_totalled(roots)


# Weighs raw `values` by the `roots`, projects them once on a design that many share, and totals what that leaves.
respond = with_twin("residax_respond", _respond, _shape_of_response, _settings)


class Appended(NamedTuple):
    effect: Scalar
    totalled: Totalled


def _append(rest: PerCase, scale: Scalar, residuals: PerCase, leverage: PerCase) -> Appended:
    new = rest * scale
    effect = jnp.sum(new * residuals)
    return Appended(effect, _downdated(residuals - effect * new, leverage + new**2))


def _shape_of_appended(rest: PerCase, scale: Scalar, *_: PerCase) -> Appended:
    return Appended(scale, _shape_of_totalled(rest))


# A fit with one more basis vector: the `rest` that its span leaves of a column, times the `scale` to unit length.
append = with_twin("residax_append", _append, _shape_of_appended, _settings)
