"""Linear-regression diagnostics in JAX, for one model or a million.

A model is factorised once, into a `Fit`. A diagnostic is a pure function of a `Fit`, so `jit`, `vmap` and `grad` apply
to it. An engine runs any such function over many fits.
"""

import importlib
from typing import TYPE_CHECKING, Any

from residax import datasets
from residax.core.fitting import add_intercept, fit
from residax.core.model import Fit
from residax.core.status import Status, explain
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
from residax.diagnostics.curvature import curvature_test, lack_of_fit_test, reset_test, tukey_test
from residax.diagnostics.cutoffs import Cutoffs, cutoffs, flag
from residax.diagnostics.inference import coefficient_table, goodness_of_fit
from residax.diagnostics.joint import hadi, influential_set, joint_influence, pena
from residax.diagnostics.normality import anderson_darling, jarque_bera, qq, shapiro_wilk
from residax.diagnostics.partial import added_variable, partial_residuals
from residax.diagnostics.serial import breusch_godfrey, durbin_watson
from residax.diagnostics.shrinkage import principal_components, ridge_trace
from residax.diagnostics.smoothing import loess, marginal_model
from residax.diagnostics.summary import summarize
from residax.diagnostics.transforms import boxcox, empirical_weights, stabilize
from residax.diagnostics.variance import breusch_pagan, goldfeld_quandt, robust_covariance, white_test
from residax.engines.bootstrapping import bootstrap
from residax.engines.calibration import calibrate, jackknife_after_bootstrap
from residax.engines.envelopes import envelope
from residax.engines.mapping import map_models
from residax.engines.screening import screen, screen_candidates, screen_subsets
from residax.engines.simulation import simulate
from residax.engines.subsets import all_subsets

__version__ = "0.1.0"
