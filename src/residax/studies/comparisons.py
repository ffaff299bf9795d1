"""Count the replicates in which a measure such as `pvalue < 0.05` hides a failure.

A comparison with NaN is False, so a test that could not be made would pass for one that did not reject.
"""

import functools

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from residax.runtime.tracing.traces import Trace

_COMPARISONS = {"lt", "le", "gt", "ge"}
_LOGIC = {"and", "or", "xor", "not", "convert_element_type", "broadcast_in_dim", "reshape", "concatenate", "stack"}
_CHECKS = {"ne", "is_finite"}  # how `isnan` and `isfinite` are traced


def watching_comparisons(traced: Trace) -> Trace:
    """With a second result, which says for each measure whether it compared a NaN."""
    makers = {variable: equation for equation in traced.jaxpr.eqns for variable in equation.outvars}
    compared = [_compared(result, makers) for result in traced.jaxpr.outvars]
    owners = [place for place, variables in enumerate(compared) for _ in variables]
    flags = functools.partial(_any_nan, owners, len(compared))
    return traced.extended(flags, [variable for variables in compared for variable in variables])


def _compared(result: Var | Literal, makers: dict[Var, JaxprEqn]) -> list[Var]:
    """The numbers whose comparisons make up a result. None, if it shows that its author has thought of NaN."""
    found, pending = [], [result]
    while pending:
        if isinstance(atom := pending.pop(), Var) and (equation := makers.get(atom)):
            name = equation.primitive.name
            if name in _CHECKS:
                return []
            found += [operand for operand in equation.invars if isinstance(operand, Var) and name in _COMPARISONS]
            pending += equation.invars if name in _LOGIC else []
    return found


def _any_nan(owners: list[int], measures: int, *numbers: Array) -> Array:
    flags = [jnp.array(False)] * measures
    for owner, values in zip(owners, numbers, strict=True):
        flags[owner] |= jnp.isnan(values).any()
    return jnp.stack(flags)
