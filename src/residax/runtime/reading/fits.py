"""Which kind of fit a function takes, and what to use for the other kind."""

from typing import Any

from residax.core.generalized import GLMFit, absorbed_factors
from residax.core.model import Fit

_FOR_A_GLM = {
    "shapiro_wilk anderson_darling jarque_bera": "`quantile_residuals`, which are normal if the model is right",
    "breusch_pagan white_test goldfeld_quandt empirical_weights": "`dispersion_test`, or `robust_covariance`",
    "tukey_test reset_test boxcox": "`link_test`",
    "anova lack_of_fit_test": "`compare` on two nested fits",
    "durbin_watson breusch_godfrey": '`robust_covariance` with "HAC", or test a fit of the `quantile_residuals`',
    "hadi pena robust_fit robust_distances": "`cooks_distance` and `outlier_test`",
    "joint_influence influential_set": "`group_influence`, or `screen` with a stack of masks for exact refits",
    "condition_indices correlations ridge_trace principal_components": "`vif` or `gvif`",
    "marginal_model": "`binned_residuals`",
    "wild_test": "`wald_test`, or `bootstrap` with `groups`",
    "leverage_at": "`predict`, which marks extrapolations",
    "calibrate jackknife_after_bootstrap": '`envelope`, or `bootstrap` with method="parametric"',
}
_FOR_LEAST_SQUARES = {
    "deviance_residuals": "`pearson_residuals`",
    "quantile_residuals": "`studentized_residuals`",
    "dispersion_test": "`breusch_pagan`",
    "link_test": "`tukey_test`",
    "binned_residuals": "`marginal_model`",
}
_NOT_FOR_ABSORBED = {
    "predict leverage_at": "since a new row needs its levels too. `report.predict` takes a frame that has them",
    "condition_indices ridge_trace principal_components": "since it would treat each dummy as a predictor. Use `vif`",
    "white_test": "since it would multiply each dummy by every column. Use `breusch_pagan`",
    "durbin_watson": "since its p-value needs the dummies. Use `breusch_godfrey`, or clustered errors",
    "lack_of_fit_test": "since it needs the dummies. Absorb the groups too in a second fit, and use `compare`",
    "robust_fit": "since its search needs the dummies. Use `outlier_test`, or fit them as columns",
    "pena": "since it needs the dummies. Use `cooks_distance` and `group_influence`",
}


def require_kind(fit: object, kind: Any, function: str) -> None:
    """Raise if `fit` is a fit, but not of this `kind`, or has absorbed effects that `function` cannot take."""
    if isinstance(fit, Fit) and absorbed_factors(fit) and (reason := _look_up(_NOT_FOR_ABSORBED, function)):
        raise TypeError(f"`{function}` does not take a fit with absorbed effects, {reason}.")
    if isinstance(fit, Fit | GLMFit) and not isinstance(fit, kind):
        table, wanted = (_FOR_A_GLM, "least squares") if kind is Fit else (_FOR_LEAST_SQUARES, "a GLM")
        instead = _look_up(table, function) or "the other kind of fit"
        raise TypeError(f"`{function}` is for {wanted}, and has no meaning for a {type(fit).__name__}. Use {instead}.")


def _look_up(table: dict[str, str], function: str) -> str | None:
    return next((text for names, text in table.items() if function in names.split()), None)
