"""Linear-regression diagnostics in JAX, for one model or a million.

Start with `diagnose` to check one model, `fit_by` for a model of each group, `scan` to test every column of a table, or
`study` and `performance` to run a simulation study. Beneath them are `fit`, the diagnostics that take its result, and
the engines `screen`, `bootstrap` and `simulate`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from residax.runtime.cache import source as _source  # noqa: F401  it notes the files before the others are read

# isort: split
from residax import datasets
from residax import random as random
from residax import typing as typing
from residax.core.generalized import GLMFit
from residax.core.model import Fit
from residax.core.status import Status
from residax.diagnostics.anova import anova, compare
from residax.diagnostics.cases import (
    cooks_distance,
    covratio,
    deleted_residuals,
    deleted_sigma,
    dfbeta,
    dfbetas,
    dffits,
    hat_matrix,
    influence,
    leverage,
    leverage_at,
    outlier_test,
    pearson_residuals,
    semistudentized_residuals,
    standardized_residuals,
    studentized_residuals,
)
from residax.diagnostics.collinearity import condition_indices, correlations, gvif, vif
from residax.diagnostics.confounding import robustness_value
from residax.diagnostics.curvature import curvature_test, lack_of_fit_test, reset_test, tukey_test
from residax.diagnostics.cutoffs import Cutoffs, cutoffs, flag
from residax.diagnostics.distances import robust_distances
from residax.diagnostics.generalized import (
    binned_residuals,
    deviance_residuals,
    dispersion_test,
    link_test,
    quantile_residuals,
)
from residax.diagnostics.goodness import goodness_of_fit
from residax.diagnostics.groups import group_influence
from residax.diagnostics.joint import hadi, influential_set, joint_influence, pena
from residax.diagnostics.normality import anderson_darling, jarque_bera, qq, shapiro_wilk
from residax.diagnostics.partial import added_variable, partial_residuals
from residax.diagnostics.robust import robust_fit
from residax.diagnostics.serial import breusch_godfrey, durbin_watson
from residax.diagnostics.shrinkage import principal_components, ridge_trace
from residax.diagnostics.smoothing import loess, marginal_model
from residax.diagnostics.stability import break_test, recursive_residuals
from residax.diagnostics.summary import summarize
from residax.diagnostics.transforms import boxcox, empirical_weights, stabilize
from residax.diagnostics.variance import breusch_pagan, goldfeld_quandt, white_test
from residax.engines.bootstrapping import bootstrap
from residax.engines.calibration import calibrate, jackknife_after_bootstrap
from residax.engines.envelopes import envelope
from residax.engines.mapping import map_models
from residax.engines.screening import screen, screen_candidates, screen_subsets
from residax.engines.simulation import simulate
from residax.engines.subsets import all_subsets
from residax.inference.coefficients import coefficient_table
from residax.inference.covariances import robust_covariance
from residax.inference.prediction import predict
from residax.inference.restrictions import wald_test
from residax.inference.wild import wild_test
from residax.models.explanation import explain
from residax.models.generalized import glm
from residax.models.least_squares import add_intercept, fit
from residax.runtime.configuration import show_config

if TYPE_CHECKING:
    from residax import plots as plots
    from residax import reference
    from residax.advice.findings import Finding, Remedy
    from residax.grouped.fits import Fits
    from residax.grouped.fitting import fit_by, fit_rolling
    from residax.report.diagnosing import diagnose
    from residax.report.report import Report
    from residax.scans.cases import scan_cases
    from residax.scans.pairs import scan_pairs
    from residax.scans.scanning import scan
    from residax.studies.comparing import performance
    from residax.studies.running import study

__version__ = "0.1.0"

# `plots`, `random` and `typing` are public too. A star import must not load an extra, or hide Python's own modules.
__all__ = [
    "Cutoffs",
    "Finding",
    "Fit",
    "Fits",
    "GLMFit",
    "Remedy",
    "Report",
    "Status",
    "add_intercept",
    "added_variable",
    "all_subsets",
    "anderson_darling",
    "anova",
    "binned_residuals",
    "bootstrap",
    "boxcox",
    "break_test",
    "breusch_godfrey",
    "breusch_pagan",
    "calibrate",
    "coefficient_table",
    "compare",
    "condition_indices",
    "cooks_distance",
    "correlations",
    "covratio",
    "curvature_test",
    "cutoffs",
    "datasets",
    "deleted_residuals",
    "deleted_sigma",
    "deviance_residuals",
    "dfbeta",
    "dfbetas",
    "dffits",
    "diagnose",
    "dispersion_test",
    "durbin_watson",
    "empirical_weights",
    "envelope",
    "explain",
    "fit",
    "fit_by",
    "fit_rolling",
    "flag",
    "glm",
    "goldfeld_quandt",
    "goodness_of_fit",
    "group_influence",
    "gvif",
    "hadi",
    "hat_matrix",
    "influence",
    "influential_set",
    "jackknife_after_bootstrap",
    "jarque_bera",
    "joint_influence",
    "lack_of_fit_test",
    "leverage",
    "leverage_at",
    "link_test",
    "loess",
    "map_models",
    "marginal_model",
    "outlier_test",
    "partial_residuals",
    "pearson_residuals",
    "pena",
    "performance",
    "predict",
    "principal_components",
    "qq",
    "quantile_residuals",
    "recursive_residuals",
    "reference",
    "reset_test",
    "ridge_trace",
    "robust_covariance",
    "robust_distances",
    "robust_fit",
    "robustness_value",
    "scan",
    "scan_cases",
    "scan_pairs",
    "screen",
    "screen_candidates",
    "screen_subsets",
    "semistudentized_residuals",
    "shapiro_wilk",
    "show_config",
    "simulate",
    "stabilize",
    "standardized_residuals",
    "studentized_residuals",
    "study",
    "summarize",
    "tukey_test",
    "vif",
    "wald_test",
    "white_test",
    "wild_test",
]

_LOADED_ON_USE = {
    "Finding": "advice.findings",
    "Fits": "grouped.fits",
    "Remedy": "advice.findings",
    "Report": "report.report",
    "diagnose": "report.diagnosing",
    "fit_by": "grouped.fitting",
    "fit_rolling": "grouped.fitting",
    "performance": "studies.comparing",
    "scan": "scans.scanning",
    "scan_cases": "scans.cases",
    "scan_pairs": "scans.pairs",
    "study": "studies.running",
}


def _load(name: str) -> Any:
    """SciPy and matplotlib take longer to import than all the rest, so what needs them waits until it is used."""
    if name in ("plots", "reference"):
        return importlib.import_module(f"residax.{name}")
    if name in _LOADED_ON_USE:
        return getattr(importlib.import_module(f"residax.{_LOADED_ON_USE[name]}"), name)
    raise AttributeError(f"module 'residax' has no attribute {name!r}")


if not TYPE_CHECKING:  # or a type checker would accept any name
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
