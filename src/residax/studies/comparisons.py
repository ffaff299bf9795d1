"""Count the replicates in which a measure such as `pvalue < 0.05` hides a failure.

A comparison with NaN is False, so a test that could not be made would pass for one that did not reject.
"""

import functools

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from residax.runtime.tracing import jaxprs
from residax.runtime.tracing.traces import Trace

_COMPARISONS = {"lt", "le", "gt", "ge"}
_LOGIC = {"and", "or", "xor", "not", "reduce_and", "reduce_or", "reduce_sum"}
_LAYOUT = {"convert_element_type", "broadcast_in_dim", "reshape", "concatenate", "stack"}
_SCALING = {"add", "sub", "mul", "div", "_where"}  # these pass a flag on if their other operands are plain numbers


def watching_comparisons(traced: Trace) -> Trace:
    """With a second result, which says for each measure whether it compared a NaN."""
    makers = {variable: equation for equation in traced.jaxpr.eqns for variable in equation.outvars}
    compared = [_compared(result, makers) for result in traced.jaxpr.outvars]
    owners = [place for place, variables in enumerate(compared) for _ in variables]
    flags = functools.partial(_any_nan, owners, len(compared))
    return traced.extended(flags, [variable for variables in compared for variable in variables])


def _compared(result: Var | Literal, makers: dict[Var, JaxprEqn]) -> list[Var]:
    """The numbers whose comparisons make up a result. None, if it shows that its author has thought of NaN."""
    found, pending, seen = [], [result], set[Var]()
    while pending:
        if isinstance(atom := pending.pop(), Var) and (equation := makers.get(atom)):
            name = equation.params["name"] if jaxprs.callee(equation) else equation.primitive.name
            operands = [operand for operand in equation.invars if isinstance(operand, Var)]
            if name == "is_finite" or (name == "ne" and equation.invars[0] is equation.invars[1]):  # `isnan`
                return []
            if name in _COMPARISONS:
                found += operands
            elif name in _LOGIC | _LAYOUT or (name in _SCALING and len(operands) == 1):
                pending += [operand for operand in operands if operand not in seen]
                seen.update(operands)
    return found


def _any_nan(owners: list[int], measures: int, *numbers: Array) -> Array:
    flags = [jnp.array(False)] * measures
    for owner, values in zip(owners, numbers, strict=True):
        flags[owner] |= jnp.isnan(values).any()
    return jnp.stack(flags)
