"""What a least-squares fit says of each case, from which diagnostics and covariances are both built."""

import jax.numpy as jnp
from jax import Array

from residax.core.extension import resolution
from residax.core.model import Fit
from residax.core.projection import pulled
from residax.core.shapes import CaseFlags, Design, PerCase, Scalar
from residax.core.totals import least_slack
from residax.numerics.guards import norm, positive


def variance(fit: Fit) -> Scalar:
    """s^2, or 1 where it is zero or undefined."""
    return positive(fit._sse) / positive(fit.df_resid)


def predictable(fit: Fit) -> CaseFlags:
    """The cases that the others can predict: in use, and of leverage below 1."""
    return fit.mask & (fit._slack > 0)


def scalable(fit: Fit) -> CaseFlags:
    return predictable(fit) & (fit._sse > 0)


def deletable(fit: Fit) -> CaseFlags:
    return scalable(fit) & (fit.df_resid > 1)


def prediction_errors(fit: Fit) -> PerCase:
    """e / (1 - h), and 0 where that is undefined."""
    return fit._pearson * (1 / jnp.maximum(fit._slack, least_slack(fit._slack.dtype)))


def pulls(fit: Fit) -> Design:
    """X (X'X)^-1: how far each coefficient follows each response."""
    return pulled(fit._span.basis, fit._span.inverse)


def resting_on_a_case(fit: Fit, following: Array | None = None, directions: Array | None = None) -> Array:
    """The coefficients that follow a case of leverage 1, whose residual says nothing of its variance.

    Or the same for other `directions` in the basis, which have the pulls `following`.
    """
    lengths = norm(fit._span.inverse if directions is None else directions, 1)
    follows = jnp.abs(pulls(fit) if following is None else following) > resolution(fit) * lengths
    return jnp.any(follows & (fit._slack == 0)[:, None], axis=0)
