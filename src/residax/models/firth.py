"""Firth's estimator, which maximises the log-likelihood plus half the log-determinant of the information.

References: Firth (1993), Biometrika 80; Heinze and Schemper (2002), Statistics in Medicine 21.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from residax.core.fitting import factorise
from residax.core.generalized import GLMFit
from residax.core.model import Data, Solution, used, weighted
from residax.core.separation import separated
from residax.core.shapes import CaseFlags, Flag, PerCase, Scalar
from residax.core.span import Span
from residax.models.families import Family
from residax.models.jeffreys import Penalised, peak
from residax.models.likelihood import MaximumLikelihood
from residax.models.objective import Optimum, Problem, Search, Start
from residax.models.responses import problem_of
from residax.numerics.guards import only

_FAMILIES = Family("binomial", "logit"), Family("poisson", "log")


@dataclasses.dataclass(frozen=True)
class Firth(MaximumLikelihood):
    """The likelihood may have several peaks. So it takes no `start`, which would let the route decide the answer."""

    penalty, interpolates = "firth", False

    def __post_init__(self) -> None:
        if self.family not in _FAMILIES:
            raise ValueError(
                'penalty="firth" is for family="binomial" with the logit link, and "poisson" with the log link; got '
                f'"{self.family.name}" with the {self.family.link_name} link.'
            )

    def describe(self, noun: str) -> str:
        return f"{super().describe(noun)} and Firth's penalty"

    @property
    def can_hurry(self) -> bool:
        return False

    def optimum(self, search: Search, problem: Problem, span: Span, start: Start) -> Optimum:
        basis = _basis(problem, span)
        eta, converged = peak(self.family, Penalised(problem, basis, basis))
        rows = problem.data.mask & converged
        eta, zeros = self.family.or_harmless(rows, eta), jnp.zeros_like(eta)
        return Optimum(eta, zeros[0], rows, converged, jnp.zeros_like(rows), zeros)

    def working_parts(self, problem: Problem, best: Optimum) -> tuple[Data, Solution]:
        """The weights and residuals are the unadjusted ones. So those residuals are not orthogonal to the columns."""
        change, predictor = (
            problem.linearised(self.family, best.eta, best.alpha, 0 * best.eta),
            best.eta - problem.offset,
        )
        data, solution = factorise(change._replace(y=predictor))
        residuals = jnp.where(solution.deletion.slack > 0, weighted(data, change.y), 0)
        solution = solution._replace(deletion=solution.deletion._replace(residuals=residuals), totals=None)
        return data._replace(y=predictor + change.y), solution

    def null_deviance(self, problem: Problem, alpha: Scalar, constant: Flag, shifted: bool) -> Scalar:
        """The penalty moves the null model off the mean response, as an offset does."""
        return super().null_deviance(problem, alpha, constant, True)

    def unvarying(self, fit: GLMFit) -> CaseFlags:
        problem = problem_of(lax.stop_gradient(fit))
        return separated(problem.data, problem.plain()._span, self.family.sides(problem.data.y))

    def ratio(self, drop: Scalar, smaller: Problem, larger: Problem, eta: PerCase) -> Scalar:
        """The smaller model is fitted again, under the larger one's penalty."""
        free, whole = (_basis(problem, problem.plain()._span) for problem in (smaller, larger))
        model = Penalised(smaller, free, whole)
        held, converged = peak(self.family, model)
        heights = [model.at(self.family, point).height for point in (eta, held)]
        return only(converged & ~jnp.isnan(drop), 2 * (heights[0] - heights[1]))


def _basis(problem: Problem, span: Span) -> Array:
    """The span's, with the derivative of the columns that it is made of."""
    moving = (used(problem.data, jnp.where(span.kept, problem.data.X, 0)) @ span.inverse).T
    return span.basis + (moving - lax.stop_gradient(moving))
