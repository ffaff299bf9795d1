"""A response on a design that is solved already, in three passes over that response alone."""

from typing import NamedTuple

import jax.numpy as jnp

from residax.core.deletion import Deletion
from residax.core.model import Data, Solution, weighted
from residax.core.shapes import Flag, PerCase, PerColumn, Scalar
from residax.numerics import tall
from residax.numerics.guards import positive, tolerances


class Response(NamedTuple):
    """As in an ordinary model's `Draft`, the arrays of its solution are formed only where they are read."""

    data: Data  # with the design's rows
    base: Solution  # of the design, under any response
    effects: PerColumn
    sse: Scalar

    def solution(self) -> Solution:
        base, (fitted, residuals) = self.base, _split(self.data, self.base, self.effects)
        # The coefficients magnify the projection's error, so they get what the residuals have in the span.
        coef = base.span.inverse @ (self.effects + tall.beside(base.span.basis.T).products(residuals))
        slack = base.deletion.slack
        deletion = Deletion(residuals, slack, self.sse - residuals**2 * (1 / positive(slack)))
        return base._replace(coef=coef, effects=self.effects, fitted=fitted, sse=self.sse, deletion=deletion)


def project(data: Data, base: Solution) -> tuple[Response, Flag]:
    """And whether that is right: the response is complete, is clear of rounding, and has no deletion that cancels."""
    span, slack = base.span, base.deletion.slack
    effects = tall.beside(span.basis.T).products(weighted(data, data.y))
    # This is the test of `cancels`, arranged to need no pass of its own. A case of leverage 1 takes nothing.
    spare = jnp.where(slack > 0, slack - tolerances(slack).cancellation, 1)
    sse, most = tall.sum_and_max(_split(data, base, effects)[1] ** 2, 1 / spare)
    sound = span.converged & span.is_clear_of_rounding(sse, effects) & jnp.all(spare > 0) & (most < sse)
    return Response(data, base, effects, sse), sound


def _split(data: Data, base: Solution, effects: PerColumn) -> tuple[PerCase, PerCase]:
    fitted = tall.beside(base.span.basis.T).combined(effects)
    return fitted, jnp.where(base.deletion.slack > 0, weighted(data, data.y) - fitted, 0)
