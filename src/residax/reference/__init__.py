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
    curvature_test,
    durbin_watson,
    goldfeld_quandt,
    jarque_bera,
    lack_of_fit_test,
    qq,
    reset_test,
    shapiro_wilk,
    tukey_test,
    white_test,
)
from residax.reference._cases import (
    cooks_distance,
    covratio,
    deleted_residuals,
    deleted_sigma,
    dfbeta,
    dfbetas,
    dffits,
    hadi,
    hat_matrix,
    influence,
    influential_set,
    joint_influence,
    leverage,
    leverage_at,
    outlier_test,
    pearson_residuals,
    pena,
    semistudentized_residuals,
    standardized_residuals,
    studentized_residuals,
)
from residax.reference._columns import (
    added_variable,
    condition_indices,
    correlations,
    gvif,
    partial_residuals,
    principal_components,
    ridge_trace,
    vif,
)
from residax.reference._curves import boxcox, empirical_weights, loess, marginal_model, stabilize
from residax.reference._cutoffs import Cutoffs, cutoffs, flag
from residax.reference._inference import coefficient_table, group_influence, predict, robust_covariance
from residax.reference._model import Fit, Status, add_intercept, anova, compare, fit
from residax.reference._robust import robust_distances, robust_fit
from residax.reference._summary import goodness_of_fit, summarize

__all__ = [
    "Cutoffs",
    "Fit",
    "Status",
    "add_intercept",
    "added_variable",
    "anderson_darling",
    "anova",
    "boxcox",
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
    "dfbeta",
    "dfbetas",
    "dffits",
    "durbin_watson",
    "empirical_weights",
    "fit",
    "flag",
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
    "loess",
    "marginal_model",
    "outlier_test",
    "partial_residuals",
    "pearson_residuals",
    "pena",
    "predict",
    "principal_components",
    "qq",
    "reset_test",
    "ridge_trace",
    "robust_covariance",
    "robust_distances",
    "robust_fit",
    "semistudentized_residuals",
    "shapiro_wilk",
    "stabilize",
    "standardized_residuals",
    "studentized_residuals",
    "summarize",
    "tukey_test",
    "vif",
    "white_test",
]
