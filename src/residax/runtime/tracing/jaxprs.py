"""Read and rewrite a jaxpr. Only this file knows how JAX writes down the call of a jitted function.

The check of `TRACES` fails if that changes.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from residax.numerics.internals import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    ShapedArray,
    Var,
    jaxprs_in_params,
)
from residax.numerics.native import DEFINITIONS

Rule = Callable[[JaxprEqn], JaxprEqn]  # gives the very same equation back if it has nothing to change

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # with the setting that holds the callee
_BODIES = {"jit": "jaxpr", "scan": "jaxpr", "while": "body_jaxpr"}
_LAPACK = {value for value in vars(jax.lax.linalg).values() if isinstance(value, Primitive)}
_CALLS_WITH_RULES = {"custom_vjp_call": "call_jaxpr", "custom_vmap_call": "call"}
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def callee(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The jitted function that an equation calls, if it calls one."""
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def body(equation: JaxprEqn) -> ClosedJaxpr | None:
    """What an equation stands for, if it only calls a function or is defined in simpler steps."""
    primitive: Any = equation.primitive
    if name := (_CALLS | _CALLS_WITH_RULES).get(primitive.name):
        called: ClosedJaxpr = equation.params[name]
        return called
    # Newer JAX keeps such functions as `einsum` in one step, until a program is lowered.
    if define := primitive.to_lojax if primitive.name == "call_hi_primitive" else DEFINITIONS.get(primitive):
        return jax.make_jaxpr(functools.partial(define, **equation.params))(*(atom.aval for atom in equation.invars))
    return None


def loop(equation: JaxprEqn) -> tuple[Jaxpr, slice]:
    """The body of a `scan` or a `while`, and the places of its state among the operands.

    Constants come before those, and after them the stacks, which have one more axis outside the loop.
    """
    inner = equation.params[_BODIES[equation.primitive.name]].jaxpr

    def stacks(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim > b.aval.ndim for a, b in zip(outside[::-1], inside[::-1], strict=False))

    end = len(equation.invars) - stacks(equation.invars, inner.invars)
    return inner, slice(end - len(equation.outvars) + stacks(equation.outvars, inner.outvars), end)


def is_ours(equation: JaxprEqn) -> bool:
    """Whether it calls one of residax's own programs, which hold nothing of the user's."""
    return callee(equation) is not None and equation.params["name"].startswith("residax")


def is_jaxs(equation: JaxprEqn) -> bool:
    """Whether it calls a jitted function that JAX itself offers, such as `jnp.median`."""
    called = callee(equation)
    return called is not None and f" at {_JAX_FOLDER}" in (called.jaxpr.debug_info.func_src_info or "")


def has_own_batching(equation: JaxprEqn) -> bool:
    """Whether `vmap` puts a rule of the user's in its place."""
    return equation.primitive.name == "custom_vmap_call"


def calling(equation: JaxprEqn, called: ClosedJaxpr) -> JaxprEqn:
    """`equation`, with another callee."""
    return equation.replace(params={**equation.params, "jaxpr": called})


def giving(closed: ClosedJaxpr, variables: list[Var]) -> ClosedJaxpr:
    """The same steps, with these values for their results."""
    return ClosedJaxpr(closed.jaxpr.replace(outvars=variables), closed.consts)


def rewritten(jaxpr: Jaxpr, *rules: Rule) -> Jaxpr:
    """`jaxpr` with the rules applied at its top level, and in its loops and the jitted functions that it calls.

    What does not change keeps its identity, by which JAX finds the work that it has done on it.
    """

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        if name := _BODIES.get(equation.primitive.name):
            called = equation.params[name]
            if (inner := rewritten(called.jaxpr, *rules)) is not called.jaxpr:
                equation = equation.replace(params={**equation.params, name: called.replace(jaxpr=inner)})
        for rule in rules:
            equation = rule(equation)
        return equation

    steps = list(map(rewrite, jaxpr.eqns))
    return jaxpr if all(new is old for new, old in zip(steps, jaxpr.eqns, strict=True)) else jaxpr.replace(eqns=steps)


def retyped(jaxpr: Jaxpr, place: int, kind: Any, accepts: Callable[[JaxprEqn, int], bool]) -> Jaxpr | None:
    """`jaxpr` with another type for one argument, if it only hands that on to primitives that accept it there."""
    old, new, steps = jaxpr.invars[place], Var(ShapedArray(kind.shape, kind.dtype)), []
    for equation in jaxpr.eqns:
        for at in (at for at, operand in enumerate(equation.invars) if operand is old):
            if name := _CALLS.get(equation.primitive.name):
                called = equation.params[name]
                if (inner := retyped(called.jaxpr, at, kind, accepts)) is None:
                    return None
                equation = equation.replace(params={**equation.params, name: ClosedJaxpr(inner, called.consts)})
            elif not accepts(equation, at):
                return None
        steps.append(equation.replace(invars=[new if operand is old else operand for operand in equation.invars]))
    if any(result is old for result in jaxpr.outvars):
        return None
    return jaxpr.replace(invars=[new if variable is old else variable for variable in jaxpr.invars], eqns=steps)


def readers(jaxpr: Jaxpr, variable: Var) -> list[JaxprEqn]:
    return [equation for equation in jaxpr.eqns if any(operand is variable for operand in equation.invars)]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations at any depth, in calls, loops and branches, except those inside our own programs."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in () if is_ours(equation) else jaxprs_in_params(equation.params):
            yield from equations(inner)


def largest_dependent(jaxpr: Jaxpr, sources: set[Var]) -> int:
    """The bytes of the largest array that depends on these arguments. Each such variable is added to `sources`."""
    sizes = [1]
    for equation in jaxpr.eqns:
        if not any(given := [isinstance(atom, Var) and atom in sources for atom in equation.invars]):
            continue
        sizes += [_bytes(atom) for atom in itertools.compress(equation.invars, given)]
        results = equation.outvars
        if (called := body(equation)) is not None:
            inner = set(itertools.compress(called.jaxpr.invars, given))
            sizes.append(largest_dependent(called.jaxpr, inner))
            pairs = zip(results, called.jaxpr.outvars, strict=True)
            results = [result for result, atom in pairs if isinstance(atom, Var) and atom in inner]
        elif equation.primitive.name == "cond":
            branches = jaxprs_in_params(equation.params)
            sizes += [largest_dependent(inner, set(itertools.compress(inner.invars, given[1:]))) for inner in branches]
        elif equation.primitive.name == "scan":  # its state may come to depend on them
            steps, state = loop(equation)
            sizes.append(largest_dependent(steps, {*itertools.compress(steps.invars, given), *steps.invars[state]}))
        else:
            sizes += [largest_dependent(inner, set(inner.invars)) for inner in jaxprs_in_params(equation.params)]
        sources.update(results)
        sizes += map(_bytes, results)
    return max(sizes)


def _bytes(variable: Any) -> int:
    kind = variable.aval
    return int(kind.size * kind.dtype.itemsize) if isinstance(kind, ShapedArray) else 0


def calls_lapack(jaxpr: Jaxpr) -> bool:
    """Whether the user's code has one of the factorisations behind `jnp.linalg`. Ours has none."""
    return any(equation.primitive in _LAPACK for equation in equations(jaxpr))


def knows_lapack() -> bool:
    return calls_lapack(jax.make_jaxpr(jax.lax.linalg.cholesky)(jax.ShapeDtypeStruct((1, 1), "float32")).jaxpr)


def constants(closed: ClosedJaxpr) -> Iterator[Any]:
    """Every array and number that was fixed when the user's code was traced."""
    yield from closed.consts
    yield from fixed(closed.jaxpr)


def fixed(jaxpr: Jaxpr) -> Iterator[Any]:
    """Those that cannot be passed as arguments, and so become part of a program."""
    atoms = list(jaxpr.outvars)
    for equation in equations(jaxpr):
        atoms += equation.invars
        values = () if is_ours(equation) else jax.tree.leaves(dict(equation.params))
        for called in (value for value in values if isinstance(value, ClosedJaxpr)):
            yield from called.consts
            atoms += called.jaxpr.outvars
    yield from (atom.val for atom in atoms if isinstance(atom, Literal))
