"""Firth's penalised likelihood, maximised from many starts by a general optimiser."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from residax.reference._algebra import Array, least_squares


class Penalised(NamedTuple):
    """A logistic or Poisson likelihood, and the design whose information penalises it."""

    proportions: bool
    y: Array
    w: Array
    design: Array

    def at(self, eta: Array) -> tuple[float, Array, Array]:
        """The penalised log-likelihood but for a constant, its slope in `eta`, and the leverages."""
        if self.proportions:
            mean, log_variance = special.expit(eta), special.log_expit(eta) + special.log_expit(-eta)
            terms, pull = self.y * special.log_expit(eta) + (1 - self.y) * special.log_expit(-eta), 0.5 - mean
        else:
            mean = np.exp(log_variance := np.minimum(eta, 300))
            terms, pull = self.y * eta - mean, np.full(len(eta), 0.5)
        Q, R = np.linalg.qr(self.design * (np.sqrt(self.w) * np.exp(log_variance / 2))[:, None])
        h = np.sum(Q**2, axis=1)
        return self.w @ terms + np.log(np.abs(np.diag(R)) + 1e-300).sum(), self.w * (self.y - mean) + h * pull, h

    def maximum(self, X: Array, offset: Array) -> Array:
        """The linear predictor at the best coefficients of `X`. Each case of high leverage gives one more start."""
        Q = basis(X)
        if not Q.size:
            return offset
        near = special.logit((self.y + 0.5) / 2) if self.proportions else np.log(self.y + 0.5)
        peaks = [self._climb(Q, offset, Q.T @ (near - offset))]
        h = self.at(offset + Q @ peaks[0])[2]
        for case in np.flatnonzero((h > 0.4) & (h < 1 - 1e-11)):
            others = self._replace(w=np.where(np.arange(len(h)) == case, 0, self.w))
            peaks += [self._climb(Q, offset, scale * others._climb(Q, offset, peaks[0])) for scale in (1, 2)]
        best = max(peaks, key=lambda b: self.at(offset + Q @ b)[0])
        for _ in range(4):  # Newton's method, with the curvature by differences, gives the last digits
            eta, steps = offset + Q @ best, 1e-5 * Q.T
            bends = [Q.T @ (self.at(eta - step)[1] - self.at(eta + step)[1]) / 2e-5 for step in steps]
            best = best + np.linalg.solve(bends, Q.T @ self.at(eta)[1])
        return offset + Q @ best

    def _climb(self, Q: Array, offset: Array, start: Array) -> Array:
        def loss(b: Array) -> tuple[float, Array]:
            height, scores, _ = self.at(offset + Q @ b)
            return -height, -Q.T @ scores

        with np.errstate(all="ignore"):
            return optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-11}).x


def basis(X: Array) -> Array:
    """Orthonormal columns with the same span."""
    return np.linalg.qr(X[:, least_squares(X, np.zeros(len(X))).kept])[0]
