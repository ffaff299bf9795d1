"""Diagnostic plots, with matplotlib. `model` is one fit, or a `Report`, whose labels and names are then used.

Every function returns its figure. Those with one panel take `ax=`, and those with several take `figure=`. A plot
of the predictors has a panel for each term, and `columns` picks some by the name of a term, or by a column's name or
position. Of over 36 terms, the 12 most telling are drawn. Past 5,000 cases, a scatter draws one point for each spot
that is occupied, darker where there are more, so that no outlier is lost; and smooths use a random 20,000 cases.
A smooth has a band of two standard errors: where that holds the baseline, a wiggle may well be chance.
"""

# ruff: noqa: E402
from residax.runtime.extras import require

require("matplotlib", "Plotting")

from residax.plots.binned import binned_residuals
from residax.plots.breaks import stability
from residax.plots.cases import case_statistics, dfbetas, index, influence
from residax.plots.collinearity import variance_proportions, vif
from residax.plots.counts import rootogram
from residax.plots.effects import sensitivity
from residax.plots.engines import bootstrap, screen
from residax.plots.estimates import coefficients
from residax.plots.predictors import (
    added_variable,
    marginal_model,
    partial_residuals,
    residuals_vs_predictors,
    scatter_matrix,
)
from residax.plots.remedies import boxcox, ridge_trace
from residax.plots.residuals import panels, qq, residuals_vs_fitted, residuals_vs_leverage, scale_location
from residax.plots.robust import outlier_map
from residax.plots.studies import study

__all__ = [
    "added_variable",
    "binned_residuals",
    "bootstrap",
    "boxcox",
    "case_statistics",
    "coefficients",
    "dfbetas",
    "index",
    "influence",
    "marginal_model",
    "outlier_map",
    "panels",
    "partial_residuals",
    "qq",
    "residuals_vs_fitted",
    "residuals_vs_leverage",
    "residuals_vs_predictors",
    "ridge_trace",
    "rootogram",
    "scale_location",
    "scatter_matrix",
    "screen",
    "sensitivity",
    "stability",
    "study",
    "variance_proportions",
    "vif",
]
