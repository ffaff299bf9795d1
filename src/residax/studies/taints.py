"""Follow a comparison with NaN, entry by entry, through the steps that pick or combine its results.

An entry is tainted if it rests on such a comparison, and is not NaN itself. So `(p < 0.05)[1]` is tainted only by a NaN
in `p[1]`. A fit, a draw and a loop end the trail, since a mask such as `abs(residuals) < 3` hides no failure.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.numerics.internals import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from residax.runtime.tracing import jaxprs

COMPARISONS = {"lt", "le", "gt", "ge"}
_ENDS = "residax", "random_", "while", "scan"
# Steps that only move entries, with the number of their leading operands that are not positions.
_MOVES = {
    **dict.fromkeys(("slice", "dynamic_slice", "gather", "split", "unstack", "squeeze", "reshape", "rev"), 1),
    **dict.fromkeys(("transpose", "broadcast_in_dim", "tile"), 1),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
    **dict.fromkeys(("concatenate", "stack")),
}
_MIXES = "sort", "dot_general", "cond"  # their results may have the shape of their operands

Taints = dict[Var, Array]


def trail(jaxpr: Jaxpr, results: Iterable[Var | Literal], tainted: Iterable[Var] = ()) -> list[JaxprEqn]:
    """The steps by which a comparison, or an argument that is `tainted`, can reach these results."""
    reached, steps = set(tainted), []
    for step in jaxpr.eqns:
        carries = any(atom in reached for atom in _variables(step.invars))
        if not _ends_it(step) and (carries or _compares(step)):
            steps.append(step)
            reached.update(step.outvars)
    needed, kept = set(_variables(results)), []
    for step in reversed(steps):
        if needed.intersection(step.outvars):
            kept.append(step)
            needed.update(_variables(step.invars))
    return kept[::-1]


def looks_for_nan(step: JaxprEqn) -> bool:
    """As `isfinite` and `isnan` do."""
    name = step.primitive.name
    return name == "is_finite" or (name == "ne" and step.invars[0] is step.invars[1])


def is_guarded(jaxpr: Jaxpr, result: Var) -> bool:
    """Whether the result also looks for NaN in all that it compares, as a share of the valid tests does."""
    needed, checked = {result}, set[Var]()
    for step in reversed(jaxpr.eqns):
        if needed.intersection(step.outvars) and not _ends_it(step):
            needed.update(_variables(step.invars))
            checked.update(_variables(step.invars) if looks_for_nan(step) else ())
    compared = [step for step in trail(jaxpr, [result]) if _compares(step)] if checked else []
    return bool(checked) and all(checked.intersection(_variables(step.invars)) for step in compared)


def read_by(steps: Sequence[JaxprEqn]) -> list[Var]:
    """The variables whose values `follow` needs."""
    return list(dict.fromkeys(_variables(atom for step in steps for atom in (*step.invars, *step.outvars))))


def follow(steps: Sequence[JaxprEqn], values: Mapping[Var, Array], given: Taints) -> Taints:
    taints = dict(given)
    for step in steps:
        operands = [jnp.asarray(atom.val) if isinstance(atom, Literal) else values[atom] for atom in step.invars]
        own = [None if isinstance(atom, Literal) else taints.get(atom) for atom in step.invars]
        for result, taint in zip(step.outvars, _through(step, operands, own), strict=True):
            if result in values:
                value = values[result]
                seen = jnp.isnan(value) if jnp.issubdtype(value.dtype, jnp.floating) else False
                taints[result] = jnp.broadcast_to(taint & ~jnp.asarray(seen), value.shape)
    return taints


def _variables(atoms: Iterable[Var | Literal]) -> list[Var]:
    return [atom for atom in atoms if type(atom) is Var]  # a result that is dropped has a subclass


def _ends_it(step: JaxprEqn) -> bool:
    return step.primitive.name.startswith(_ENDS) or jaxprs.is_ours(step) or bool(step.effects)


def _compares(step: JaxprEqn) -> bool:
    """JAX's own functions are trusted with the NaN that they are given."""
    if (called := jaxprs.callee(step)) is not None:
        return not jaxprs.is_jaxs(step) and bool(trail(called.jaxpr, called.jaxpr.outvars))
    kinds: list[Any] = [atom.aval for atom in step.invars]
    return step.primitive.name in COMPARISONS and jnp.issubdtype(kinds[0].dtype, jnp.floating)


def _through(step: JaxprEqn, operands: list[Array], given: list[Array | None]) -> Sequence[Array]:
    """The taints of a step's results, or arrays that broadcast to them."""
    if (called := jaxprs.callee(step)) is not None:
        return _inside(called, operands, given)
    name, results = step.primitive.name, list[Any](variable.aval for variable in step.outvars)
    taints = [jnp.zeros(x.shape, bool) if taint is None else taint for x, taint in zip(operands, given, strict=True)]
    if name in _MOVES or name == "scatter":
        return _moved(step, operands, taints)
    if name in COMPARISONS:
        return [_either([*taints, *map(jnp.isnan, operands)])]
    if name == "select_n":
        return [taints[0] | lax.select_n(operands[0], *taints[1:])]
    if name in ("and", "or") and operands[0].dtype == bool:  # one sound operand can decide, as `isfinite(p)` does
        undecided = (taint | (x if name == "and" else ~x) for x, taint in zip(operands, taints, strict=True))
        return [functools.reduce(jnp.logical_and, undecided, _either(taints))]
    if name == "mul":  # by a weight of 0
        return [_either(taints[k] & (taints[1 - k] | (operands[1 - k] != 0)) for k in (0, 1))]
    if name.startswith("cum"):
        return [lax.cummax(taints[0].astype(jnp.int8), step.params["axis"], step.params["reverse"]) > 0]
    if "axes" in step.params and len(operands) == 1:
        return [taints[0].any(step.params["axes"])]
    alike = len(results) == 1 and all(x.ndim in (0, results[0].ndim) for x in operands)
    by_entry = alike and all(
        size in (1, n) for x in operands for size, n in zip(x.shape, results[0].shape, strict=False)
    )
    return [_either(taints if by_entry and not name.startswith(_MIXES) else map(jnp.any, taints))] * len(results)


def _either(taints: Iterable[Array]) -> Array:
    return functools.reduce(jnp.logical_or, taints, jnp.array(False))


def _moved(step: JaxprEqn, operands: list[Array], taints: list[Array]) -> list[Array]:
    """The same step, done to the taints. A tainted position taints all that it picks."""
    name, places = step.primitive.name, range(len(operands))
    moving = (0, 2) if name == "scatter" else places[: _MOVES[name]]
    settings = step.params | ({"fill_value": False} if name == "gather" else {})
    moved = step.primitive.bind(*(taints[k] if k in moving else operands[k] for k in places), **settings)
    misplaced = _either(taints[k].any() for k in places if k not in moving)
    return [part | misplaced for part in jax.tree.leaves(moved)]


def _inside(called: ClosedJaxpr, operands: list[Array], given: list[Array | None]) -> list[Array]:
    """A call keeps its steps' values to itself, so they are computed again. The compiler merges the two."""
    jaxpr = called.jaxpr
    tainted = {variable: taint for variable, taint in zip(jaxpr.invars, given, strict=True) if taint is not None}
    steps = trail(jaxpr, jaxpr.outvars, tainted)
    variables = read_by(steps)
    values = jaxpr_as_fun(jaxprs.giving(called, variables))(*operands)
    taints = follow(steps, dict(zip(variables, map(jnp.asarray, values), strict=True)), tainted)
    return [taints[atom] if isinstance(atom, Var) and atom in taints else jnp.array(False) for atom in jaxpr.outvars]
