"""The maximum of a GLM's likelihood, and its derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from residax.core.fitting import factorise
from residax.core.model import used
from residax.core.shapes import PerCase, Scalar
from residax.core.span import Span, sweep
from residax.models import interior, newton
from residax.models.families import Family
from residax.models.objective import Optimum, Problem, Search, Start
from residax.numerics.guards import fixed_semantics, largest, positive, tolerances


def _suits_newton(family: Family) -> bool:
    return family.is_concave and not family.reaches_bounds


def can_hurry(family: Family) -> bool:
    """Whether nearly every model converges in a few steps, and the others need far more."""
    return _suits_newton(family) and family.is_canonical and family.link_name in ("logit", "log")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@fixed_semantics
def optimum(family: Family, search: Search, problem: Problem, span: Span, start: Start) -> Optimum:
    """The maximum of the likelihood over the means that the family allows, or its limit under separation.

    `span` is that of `problem.plain()`.
    """
    if _suits_newton(family):
        return newton.maximise(family, search, problem, span, start)
    return interior.maximise(family, search.free_alpha, problem, span, start)


@optimum.defjvp
@fixed_semantics
def _optimum_jvp(family: Family, search: Search, primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    """The scores stay at zero as the data move, which gives the derivative without the iterations.

    A stiff spring holds each pinned case to its bound.
    """
    best, (whole, *_), (moved, _, moved_start) = optimum(family, search, *primals), primals, tangents
    free_alpha = search.free_alpha
    inner, here = whole.on(best.rows), whole.on(best.rows | best.pinned)
    last = inner.linearised(family, best.eta, best.alpha)
    stiffness = positive(largest(used(last, last.weights))) * tolerances(best.eta).eps ** -0.5
    held = last._replace(
        y=jnp.where(best.pinned, best.eta - here.offset + best.pressure / stiffness, last.y),
        weights=jnp.where(best.pinned, stiffness, last.weights),
        mask=here.data.mask,
    )
    solution = factorise(held)[1]
    inverse, free = solution.span.inverse, free_alpha & (best.alpha > 0)

    def design(X: Array) -> Array:
        return used(here.data, jnp.where(solution.span.kept, X, 0))

    def point(move: Array, X: Array, offset: PerCase, alpha: Scalar) -> tuple[PerCase, Scalar]:
        shift = (design(X) - design(whole.data.X)) @ solution.coef + used(here.data, offset - whole.offset)
        return best.eta + shift + design(X) @ (inverse @ move[:-1]), alpha + free * move[-1]

    def scores(move: Array, X: Array, offset: PerCase, alpha: Scalar, y: PerCase, weights: PerCase) -> Array:
        eta, alpha = point(move, X, offset, alpha)
        springs = jnp.where(best.pinned, best.pressure - stiffness * (eta - best.eta), 0)
        data, eta = Problem.of(inner.data._replace(y=y, weights=weights), offset).data, inner.settled(family, eta)
        last = free * data.weights @ family.alpha_score(eta, data.y, alpha) if free_alpha else 0
        return jnp.append((data.weights * family.score(eta, data.y, alpha)[0] + springs) @ design(X) @ inverse, last)

    still, d_alpha = jnp.zeros(len(inverse) + 1, inverse.dtype), moved_start.alpha * (not free_alpha)
    given = whole.data.X, whole.offset, best.alpha, whole.data.y, whole.data.weights
    changes = moved.data.X, moved.offset, d_alpha, moved.data.y, moved.data.weights
    root = sweep(-jax.jacfwd(scores)(still, *given), still).inverse
    move = root @ (jax.jvp(functools.partial(scores, still), given, changes)[1] @ root)
    eta, alpha = jax.jvp(point, (still, *given[:3]), (move, *changes[:3]))[1]
    return best, jax.tree.map(jax.custom_derivatives.zero_from_primal, best)._replace(eta=eta, alpha=alpha)
