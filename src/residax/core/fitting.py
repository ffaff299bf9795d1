"""From data to a `Fit`: the one place where weights, masks and missing values are interpreted."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from residax.core.absorbed import Factors, labelled
from residax.core.deletion import Deletion, cancels, downdate, repair
from residax.core.generalized import AnyFit, absorbed_factors
from residax.core.model import Data, Fit, Solution, assemble, root_weights, weighted
from residax.core.ordinary import Draft, draft
from residax.core.shapes import CaseFlags, Design, Flag, PerCase
from residax.core.sharing import Response, project
from residax.core.span import leverage_of, orthonormalize, shape_of_span, thresholds
from residax.core.status import Status
from residax.core.totals import Totals
from residax.core.within import solve_within
from residax.numerics.control import by_platform, rarely
from residax.numerics.guards import fixed_semantics, is_subnormal, sqrt, tolerances
from residax.numerics.native import with_twin
from residax.numerics.redoing import redone

_INFINITE, _MISSING = 1, 2
SMALL_MODEL = 50_000  # entries


def as_data(
    X: Design,
    y: PerCase,
    weights: Array | None,
    mask: Array | None,
    columns: Array | None,
    absorb: Factors | None = None,
) -> Data:
    """With the defaults filled in, and the rows not yet read."""
    return Data(
        X,
        y,
        jnp.ones(len(y), y.dtype) if weights is None else weights,
        jnp.ones(len(y), bool) if mask is None else mask,
        jnp.ones(X.shape[1], bool) if columns is None else columns,
        jnp.array(False),
        jnp.array(False),
        absorb or (),
    )


def read_rows(data: Data) -> Data:
    """Decide which rows are in use. Invalid input leaves none, so nothing is computed from it."""
    X, y, weights, mask, columns, *_ = data
    # A CPU computes with a subnormal weight as with 0. Its row cannot be used, and must not vanish without a status.
    checked = jnp.where(is_subnormal(weights), jnp.where(jnp.signbit(weights), -1, jnp.nan), weights)
    wanted = mask & (checked != 0)
    if data.absorb:
        known = labelled(data.absorb)
        data, wanted = data._replace(missing=data.missing | jnp.any(wanted & ~known)), wanted & known

    def fault(values: Array) -> Array:
        return jnp.where(jnp.isnan(values), _MISSING, jnp.isinf(values) * jnp.int8(_INFINITE)).astype(jnp.int8)

    def scan() -> tuple[CaseFlags, Flag, Flag]:
        faults = jnp.max(jnp.where(columns, fault(X), 0), axis=1) | fault(y) | fault(checked) | (checked < 0)
        missing, invalid = wanted & (faults >= _MISSING), jnp.any(wanted & (faults == _INFINITE))
        return wanted & ~missing & ~invalid, missing.any(), invalid

    def if_suspect() -> tuple[CaseFlags, Flag, Flag]:
        """A sum is finite only if its terms are, and a CPU finds that out by a product faster than by looking."""
        suspect = ~jnp.isfinite(jnp.sum(X @ jnp.ones(X.shape[1], X.dtype) + y + checked)) | jnp.any(checked < 0)
        return rarely(suspect, scan, (wanted, jnp.array(False), jnp.array(False)))

    return _with_rows(data, *by_platform(if_suspect, scan))


def _with_rows(data: Data, mask: CaseFlags, missing: Flag, invalid: Flag) -> Data:
    return data._replace(mask=mask, missing=data.missing | missing, invalid=data.invalid | invalid)


class _Rows(NamedTuple):
    mask: Any
    missing: Any
    invalid: Any


@jax.jit
@fixed_semantics
def _in_general(X: Design, y: PerCase, weights: PerCase, mask: CaseFlags, columns: Array) -> tuple[_Rows, Solution]:
    data = read_rows(as_data(X, y, weights, mask, columns))
    Z, y = weighted(data, jnp.where(data.columns, data.X, 0)), weighted(data, data.y)
    span = orthonormalize(Z, jnp.where(data.columns, 0, jnp.inf).astype(Z.dtype))
    solution = Solution.of(span, leverage_of(span), span.regress(y), span.regress(root_weights(data)))
    perfect = sqrt(solution.sse) <= tolerances(y).noise * span.size_of_terms(solution.effects, y)
    residuals, sse = jnp.where(perfect, 0, solution.deletion.residuals), jnp.where(perfect, 0, solution.sse)
    h = solution.leverage
    deletion = repair(span, y, downdate(h, residuals, sse), cancels(h, residuals, sse))
    return _Rows(data.mask, data.missing, data.invalid), solution._replace(sse=sse).repaired(deletion)


def _of_draft(found: Draft) -> tuple[_Rows, Solution]:
    return _Rows(found.data.mask, jnp.array(False), jnp.array(False)), found.solution()


def _of_response(parts: tuple[_Rows, Response]) -> tuple[_Rows, Solution]:
    return parts[0], parts[1].solution()


def _on_own_design(*arrays: Any) -> tuple[_Rows, Solution]:
    found, verdict = draft(as_data(*arrays))
    return redone(~(verdict.design & verdict.response), _in_general, arrays, _of_draft, found)


def _on_shared_design(X: Design, y: PerCase, *others: Any) -> tuple[_Rows, Solution]:
    """The rows and the span are found without `y`, so `vmap` finds them once."""
    design = as_data(X, jnp.zeros_like(X[:, 0]), *others)
    found, verdict = draft(design)
    rows, base = redone(~verdict.design, _in_general, (X, design.y, *others), _of_draft, found)
    response, sound = project(design._replace(y=y, mask=rows.mask), base)
    return redone(~sound, _in_general, (X, y, *others), _of_response, (rows, response))


@jax.custom_batching.custom_vmap
def _solve(X: Design, *others: Array) -> tuple[_Rows, Solution]:
    """One small model would take longer to compile for two paths than it could ever gain."""
    is_small = not jax.export.is_symbolic_dim(X.size) and X.size <= SMALL_MODEL
    return (_in_general if is_small else _on_own_design)(X, *others)


@_solve.def_vmap
@fixed_semantics
def _solve_batch(_: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
    function = _on_shared_design if list(batched) == [False, True, False, False, False] else _on_own_design
    results = jax.vmap(function, tuple(0 if has else None for has in batched))(*arrays)
    return results, jax.tree.map(lambda _: True, results)


def _shape_of_solution(X: Design, y: PerCase, _: PerCase, mask: CaseFlags, columns: Array) -> Any:
    span, flag = shape_of_span(X), jax.ShapeDtypeStruct((), bool)
    number: Any = jax.ShapeDtypeStruct((), y.dtype)
    column, deletion = span.norms, Deletion(y, y, y)
    solution = Solution(span, y, column, column, y, number, column, number, deletion, Totals.like(y))
    return _Rows(mask, flag, flag), solution


def _with_totals(function: Callable[..., tuple[_Rows, Solution]], *arrays: Array) -> tuple[_Rows, Solution]:
    rows, solution = function(*arrays)
    return rows, solution._replace(totals=solution.totalled())


_slow, _quick = (functools.partial(_with_totals, function) for function in (_in_general, _solve))
_general = with_twin("residax_solve", _slow, _shape_of_solution, thresholds)
_hopeful = with_twin("residax_solve", _quick, _shape_of_solution, thresholds, smooth=_slow)


def factorise(data: Data, *, hopeful: bool = False) -> tuple[Data, Solution]:
    """The data with their rows read, and the parts of their fit.

    Be `hopeful` where most models are ordinary and most of the time goes. JAX then compiles their path as well.
    """
    if data.absorb:
        data = read_rows(data)
        return data, solve_within(data, data.absorb)
    rows, solution = (_hopeful if hopeful else _general)(data.X, data.y, data.weights, data.mask, data.columns)
    return _with_rows(data, *rows), solution


def solve(data: Data, *, hopeful: bool = False) -> Fit:
    """The general route to a `Fit`, right for any values. It reads the rows itself."""
    return assemble(*factorise(data, hopeful=hopeful))


def attempt(data: Data) -> tuple[Fit, Flag]:
    """The fit of an ordinary model, with no branch, and whether this model is one."""
    found, verdict = draft(data)
    mask = lax.optimization_barrier(found.data.mask)  # XLA takes many seconds to work through a long constant
    return assemble(found.data._replace(mask=mask), found.solution()), verdict.design & verdict.response


def data_of(fit: AnyFit) -> Data:
    """The input that gives `fit`, to be changed and solved again."""
    missing, invalid = (fit.status & int(flag) > 0 for flag in (Status.MISSING_ROWS, Status.INVALID_INPUT))
    return Data(fit.X, fit.y, fit.weights, fit.mask, fit._columns, missing, invalid, absorbed_factors(fit))


def on_rows(fit: Fit, mask: CaseFlags) -> Fit:
    """A real refit of the kept columns. Downdating would cancel for a gross outlier among the other rows."""
    return solve(data_of(fit)._replace(mask=mask, columns=fit._span.kept))
