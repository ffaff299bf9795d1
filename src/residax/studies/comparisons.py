"""Count the replicates in which a measure such as `pvalue < 0.05` hides a failure.

A comparison with NaN is False, so a test that could not be made would pass for one that did not reject. A measure that
takes in every entry of its comparisons needs only a look at what they compare. `taints.py` follows the others.
"""

import jax.numpy as jnp
from jax import Array

from residax.numerics.internals import JaxprEqn, Literal, Var
from residax.runtime.tracing import jaxprs
from residax.runtime.tracing.traces import Trace
from residax.studies import taints

_LOGIC = {"and", "or", "xor", "not", "reduce_and", "reduce_or", "reduce_sum"}
_LAYOUT = {"convert_element_type", "broadcast_in_dim", "reshape", "concatenate", "stack"}
_SCALING = {"add", "sub", "mul", "div", "_where"}  # these pass a flag on if their other operands are plain numbers


def watching_comparisons(traced: Trace) -> Trace:
    """With a second result, which says for each measure whether it compared a NaN."""
    makers = {variable: equation for equation in traced.jaxpr.eqns for variable in equation.outvars}
    sources = [_sources(result, makers) for result in traced.jaxpr.outvars]
    sources = [(found, [v for v in others if not taints.is_guarded(traced.jaxpr, v)]) for found, others in sources]
    steps = taints.trail(traced.jaxpr, (variable for _, others in sources for variable in others))
    variables = list(dict.fromkeys([*(v for compared, _ in sources for v in compared), *taints.read_by(steps)]))

    def flags(*given: Array) -> Array:
        values, found = dict(zip(variables, given, strict=True)), []
        tainted = taints.follow(steps, values, {})
        for compared, others in sources:
            flag = jnp.array(False)
            for entries in (*(jnp.isnan(values[v]) for v in compared), *(tainted[v] for v in others if v in tainted)):
                flag |= entries.any()
            found.append(flag)
        return jnp.stack(found)

    return traced.extended(flags, variables)


def _sources(result: Var | Literal, makers: dict[Var, JaxprEqn]) -> tuple[list[Var], list[Var]]:
    """The numbers whose comparisons make up a result, and its other parts. None if its author has thought of NaN."""
    compared, others, pending, seen = [], [], [result], set[Var]()
    while pending:
        if isinstance(atom := pending.pop(), Var) and (equation := makers.get(atom)):
            name = equation.params["name"] if jaxprs.callee(equation) else equation.primitive.name
            operands = [operand for operand in equation.invars if isinstance(operand, Var)]
            if taints.looks_for_nan(equation):
                return [], []
            if name in taints.COMPARISONS:
                compared += operands
            elif name in _LOGIC | _LAYOUT or (name in _SCALING and len(operands) == 1):
                pending += [operand for operand in operands if operand not in seen]
                seen.update(operands)
            else:
                others.append(atom)
    return compared, others
