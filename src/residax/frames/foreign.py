"""What another library says of a model that it has fitted, held against our own fit of the same data."""

from typing import NamedTuple

import numpy as np

from residax.core.generalized import AnyFit, working

_ROUNDINGS = 16  # that a solver and the steps before it add up to in one row
_LEAST_NOISE = 1e-11


class Claim(NamedTuple):
    """Another library's estimates."""

    coef: np.ndarray
    tolerance: float  # how far its solver may stop from the optimum, in standard errors
    advice: str  # if the coefficients are not ours
    stderr: np.ndarray | None = None
    errors: str = ""  # its name for their kind
    refuse: bool = True

    def check(self, fit: AnyFit, stderr: np.ndarray) -> tuple[str, ...]:
        """Notes on what differs. Raises if it is the model itself."""
        if not self._agrees(fit):
            message = f"The estimator's coefficients are not those of the plain fit to these data. {self.advice}"
            if self.refuse:
                raise ValueError(message)
            return (f"{message} This report is about a refit.",)
        compared, tolerance = fit.estimable & (stderr > 0), min(max(self.tolerance, 1e-4), 2e-3)
        if self.stderr is None or np.allclose(self.stderr[compared], stderr[compared], tolerance, 0):
            return ()
        gap = np.nanmax(np.abs(self.stderr[compared] / stderr[compared] - 1))
        return (
            f"The result's standard errors ({self.errors}) are not reproduced here: they differ from this report's by "
            f"up to {gap:.1%}. Keep the result's own for your tests and intervals.",
        )

    def _agrees(self, fit: AnyFit) -> bool:
        """By the fitted values, since libraries share an aliased effect between its columns in different ways."""
        last = working(fit)
        if len(self.coef) != len(fit.coef) or not last.nobs:
            return len(self.coef) == len(fit.coef)
        root = np.sqrt(last.weights[last.mask])
        X, ours = last.X[last.mask], root * last.fitted[last.mask]
        # The error of the other library's sums grows with the number of rows.
        noise = max(np.finfo(self.coef.dtype).eps * (_ROUNDINGS + len(X) ** 0.5), _LEAST_NOISE)
        rounding = noise * np.linalg.norm(root * (np.abs(X) @ np.abs(self.coef)))
        distance = np.linalg.norm(root * (X @ self.coef) - ours)
        return bool(distance <= self.tolerance * np.nan_to_num(last.sigma) + rounding)
