"""Every diagnostic again, in plain NumPy and SciPy and from its definition, for checking residax.

Names, arguments and fields are those of `residax`, whose docstrings give the conventions, but no code is shared. Here
a case is really deleted and the model refitted, a test runs its auxiliary regression, and n by n matrices are formed.
So it takes one model at a time, computes in float64, and suits up to a few thousand cases.

>>> slow = rx.reference.fit(savings.X, savings.y)
>>> np.allclose(rx.reference.cooks_distance(slow), rx.cooks_distance(savings), rtol=1e-9, atol=0)
True
"""

from residax.reference._assumptions import (
    anderson_darling,
    breusch_godfrey,
    breusch_pagan,
    durbin_watson,
    goldfeld_quandt,
    jarque_bera,
    lack_of_fit_test,
    reset_test,
    shapiro_wilk,
    tukey_test,
    white_test,
)
from residax.reference._cases import hadi, influential_set, joint_influence, leverage_at, pena
from residax.reference._columns import (
    condition_indices,
    correlations,
    principal_components,
    ridge_trace,
    robustness_value,
)
from residax.reference._curves import boxcox, empirical_weights, loess, marginal_model, stabilize
from residax.reference._cutoffs import Cutoffs, cutoffs, flag
from residax.reference._either import (
    added_variable,
    coefficient_table,
    compare,
    cooks_distance,
    covratio,
    curvature_test,
    deleted_residuals,
    deleted_sigma,
    dfbeta,
    dfbetas,
    dffits,
    goodness_of_fit,
    group_influence,
    gvif,
    hat_matrix,
    influence,
    leverage,
    outlier_test,
    partial_residuals,
    pearson_residuals,
    predict,
    qq,
    robust_covariance,
    semistudentized_residuals,
    standardized_residuals,
    studentized_residuals,
    summarize,
    vif,
)
from residax.reference._glm import GLMFit, glm
from residax.reference._glm_checks import (
    binned_residuals,
    deviance_residuals,
    dispersion_test,
    link_test,
    quantile_residuals,
)
from residax.reference._model import Fit, Status, add_intercept, anova, fit
from residax.reference._restrictions import wald_test, wild_test
from residax.reference._robust import robust_distances, robust_fit
from residax.reference._stability import break_test, recursive_residuals

__all__ = [
    "Cutoffs",
    "Fit",
    "GLMFit",
    "Status",
    "add_intercept",
    "added_variable",
    "anderson_darling",
    "anova",
    "binned_residuals",
    "boxcox",
    "break_test",
    "breusch_godfrey",
    "breusch_pagan",
    "coefficient_table",
    "compare",
    "condition_indices",
    "cooks_distance",
    "correlations",
    "covratio",
    "curvature_test",
    "cutoffs",
    "deleted_residuals",
    "deleted_sigma",
    "deviance_residuals",
    "dfbeta",
    "dfbetas",
    "dffits",
    "dispersion_test",
    "durbin_watson",
    "empirical_weights",
    "fit",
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
    "jarque_bera",
    "joint_influence",
    "lack_of_fit_test",
    "leverage",
    "leverage_at",
    "link_test",
    "loess",
    "marginal_model",
    "outlier_test",
    "partial_residuals",
    "pearson_residuals",
    "pena",
    "predict",
    "principal_components",
    "qq",
    "quantile_residuals",
    "recursive_residuals",
    "reset_test",
    "ridge_trace",
    "robust_covariance",
    "robust_distances",
    "robust_fit",
    "robustness_value",
    "semistudentized_residuals",
    "shapiro_wilk",
    "stabilize",
    "standardized_residuals",
    "studentized_residuals",
    "summarize",
    "tukey_test",
    "vif",
    "wald_test",
    "white_test",
    "wild_test",
]
