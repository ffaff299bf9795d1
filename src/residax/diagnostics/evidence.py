"""What a report's findings rest on, as few programs as can hold it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from residax.core.extension import centred_fitted, kept_columns
from residax.core.model import Fit
from residax.diagnostics import cases, collinearity, curvature, normality, sandwich, serial, variance


def evidence(fit: Fit) -> dict[str, Any]:
    """The statistics of every check. `squares` has an entry for each column, and a last for the fitted values."""
    columns = kept_columns(fit)
    by_fitted, by_columns = (variance.breusch_pagan(fit, z, studentize=True) for z in (None, columns))
    directions = jnp.concatenate([columns.T, centred_fitted(fit)[None]])
    shape = normality.normality_test(fit)
    return {
        "leverage": fit._leverage,
        "slack": fit._slack,  # 1 - h to full relative accuracy, and 1 in rows not in use
        "pearson": fit._pearson,
        "studentized": cases.studentized_residuals(fit),
        "cooks": cases.cooks_distance(fit),
        "vif": collinearity.vif(fit),
        "robust_variance": jnp.diagonal(sandwich.robust_covariance(fit)),
        "squares": jax.lax.map(lambda u: curvature.curvature_test(fit, u).statistic, directions),
        "lag": serial.breusch_godfrey(fit).statistic,
        "normality": (shape.statistic, shape.df, shape.pvalue),
        "variance": {
            "fitted": (by_fitted.statistic, by_fitted.df),
            "columns": (by_columns.statistic, by_columns.df),
        },
    }


def joint_leverage(fit: Fit, rows: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest eigenvalue of a few cases' block of the hat matrix, and each case's share in its vector.

    It is for a fit of NumPy arrays, and too small a job to compile.
    """
    _, values, vectors = np.linalg.svd(fit._span.basis[:, rows], full_matrices=False)
    return values[0] ** 2, vectors[0] ** 2
