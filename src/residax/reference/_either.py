"""The diagnostics that take either kind of fit. A GLM's deletions are real refits of its last weighted fit."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from residax.reference import _assumptions, _cases, _columns, _inference, _model, _summary
from residax.reference import _glm_checks as checks
from residax.reference._algebra import Array, Result, divide, in_span, or_nan
from residax.reference._bounds import TOUCHING, limits
from residax.reference._glm import LINKS, GLMFit
from residax.reference._robust import lost_without

Function = Callable[..., Any]
P = ParamSpec("P")
R = TypeVar("R", covariant=True)


class Either(Protocol[P, R]):
    def __call__(self, fit: _model.Fit | GLMFit, *args: P.args, **kwargs: P.kwargs) -> R: ...


def _beside(for_least_squares: Callable[Concatenate[_model.Fit, P], R]) -> Callable[[Function], Either[P, R]]:
    def join(for_glm: Function) -> Function:
        @functools.wraps(for_least_squares)
        def either(*args: Any, **kwargs: Any) -> Any:
            generalized = any(isinstance(value, GLMFit) for value in (*args, *kwargs.values()))
            return (for_glm if generalized else for_least_squares)(*args, **kwargs)

        return either

    return join


def _of_last_fit(function: Callable[Concatenate[_model.Fit, P], R]) -> Either[P, R]:
    return _beside(function)(lambda fit, *args, **kwargs: function(fit._last, *args, **kwargs))


def _finite(fit: GLMFit, values: Array) -> Array:
    """NaN for the coefficients that have no estimate, along the last axis."""
    return np.where(fit._design._kept & np.isnan(fit.coef), np.nan, values)


leverage, hat_matrix = _of_last_fit(_cases.leverage), _of_last_fit(_cases.hat_matrix)
vif, gvif = _of_last_fit(_columns.vif), _of_last_fit(_columns.gvif)
added_variable, partial_residuals = _of_last_fit(_columns.added_variable), _of_last_fit(_columns.partial_residuals)


@_beside(_cases.sigma)
def sigma(fit: GLMFit) -> float:
    return np.sqrt(or_nan(fit.dispersion))


def dispersion_df(fit: Any) -> float:
    return fit._df if isinstance(fit, GLMFit) else fit.df_resid


@_beside(_cases.pearson_residuals)
def pearson_residuals(fit: GLMFit) -> Array:
    if fit.status & _model.Status.BOUNDARY or fit.penalty:
        return fit.residuals * checks.with_limits(fit, np.sqrt(fit._model.w / fit._model.variance(fit._eta)))
    return np.sign(fit.residuals) * checks.with_limits(fit, np.abs(fit._last._ols.residuals))


@_beside(_cases.semistudentized_residuals)
def semistudentized_residuals(fit: GLMFit) -> Array:
    return np.where(fit._last.mask, pearson_residuals(fit), np.nan) / sigma(fit)


@_beside(_cases.deleted_residuals)
def deleted_residuals(fit: GLMFit) -> Array:
    return np.sign(fit.residuals) * np.abs(_cases.deleted_residuals(fit._last))


@_beside(_cases.deleted_sigma)
def deleted_sigma(fit: GLMFit) -> Array:
    if np.isfinite(fit._df):
        return _cases.deleted_sigma(fit._last)
    return _model.expand([1 if refit.df else np.nan for refit in fit._last._refits], fit._last.mask)


@_beside(_cases.influence)
def influence(fit: GLMFit) -> Result:
    h, inflation, s, s_i = leverage(fit), _cases.prediction_variance(fit._last), sigma(fit), deleted_sigma(fit)
    d, errors, change = checks.deviance_residuals(fit), deleted_residuals(fit), _finite(fit, _cases.dfbeta(fit._last))
    units = _model.expand(np.linalg.norm(fit._last._ols.root, axis=1), fit._last._kept)
    return Result(
        leverage=h,
        pearson_residuals=pearson_residuals(fit),
        semistudentized_residuals=semistudentized_residuals(fit),
        standardized_residuals=d * np.sqrt(inflation) / s,
        studentized_residuals=divide(np.sign(d) * np.sqrt(d**2 + h * errors**2 / inflation), s_i),
        deleted_residuals=errors,
        deleted_sigma=s_i,
        cooks_distance=errors**2 * h / or_nan(fit._last.rank) / s**2,
        dffits=divide(errors * np.sqrt(h), s_i),
        covratio=(s_i / s) ** (2 * fit._last.rank) * inflation + 0 * s_i,
        dfbeta=change,
        dfbetas=divide(change / units, s_i[:, None]),
    )


def _from_influence(function: Callable[[_model.Fit], Array]) -> Either[[], Array]:
    return _beside(function)(lambda fit: getattr(influence(fit), function.__name__))


standardized_residuals, studentized_residuals, cooks_distance, dffits, covratio, dfbeta, dfbetas = map(
    _from_influence,
    (
        _cases.standardized_residuals,
        _cases.studentized_residuals,
        _cases.cooks_distance,
        _cases.dffits,
        _cases.covratio,
        _cases.dfbeta,
        _cases.dfbetas,
    ),
)
outlier_test = _beside(_cases.outlier_test)(
    lambda fit, alpha=0.05: _cases.bonferroni_test(studentized_residuals(fit), fit.nobs, fit._df - 1, alpha)
)
qq = _beside(_assumptions.qq)(lambda fit: _assumptions.against_normal(studentized_residuals(fit)))


@_beside(_inference.robust_covariance)
def robust_covariance(fit: GLMFit, kind: str | None = None, **options: Any) -> Array:
    V = _finite(fit, _finite(fit, _inference.robust_covariance(fit._last, kind, **options)).T)
    lost = _model.expand(lost_without(fit._last, *fit._unvarying), fit._last._kept) == 1
    return np.where(lost[:, None] | lost, np.nan, V)


@_beside(_inference.group_influence)
def group_influence(fit: GLMFit, groups: Any = None, **options: Any) -> Result:
    found = _inference.group_influence(fit._last, groups, **options)
    distances = found.cooks_distance * fit._last.sigma**2 / sigma(fit) ** 2
    return Result(leverage=found.leverage, dfbeta=_finite(fit, found.dfbeta), cooks_distance=distances)


@_beside(_inference.coefficient_table)
def coefficient_table(fit: GLMFit, level: float = 0.95, *, covariance: str | None = None, **options: Any) -> Result:
    stderr = fit.stderr if covariance is None else np.sqrt(np.diag(robust_covariance(fit, covariance, **options)))
    groups = options.get("groups")
    df = fit._df if groups is None else _inference.coefficient_df(fit._last, covariance, groups, stderr)
    return _inference.t_table(fit.coef, stderr, df, level)


@_beside(_inference.predict)
def predict(fit: GLMFit, X_new: ArrayLike, level: float = 0.95, *, offset: Any = None) -> Result:
    linear, (_, mean, _, slope) = _inference.predict(fit._last, X_new, offset=offset), LINKS[fit.link]
    reach: Any = np.sqrt(_cases.leverage_at(fit._last, X_new)) if fit._last.rank else 0
    if fit.status & _model.Status.BOUNDARY:
        plain = _model.fit(
            fit.X,
            fit.linear_predictor - fit.offset,
            mask=np.isfinite(fit.linear_predictor),
            columns=fit._design._kept | fit.aliased,
        )
        linear, reach = _inference.predict(plain, X_new, offset=offset), np.nan
    low, high = limits(fit._model.kind, fit.link)
    within = np.clip(linear.mean, low, high)
    linear.mean = np.where(beyond := np.abs(within - linear.mean) > TOUCHING, np.nan, within)
    t, stderr = stats.t.isf((1 - level) / 2, fit._df), np.sqrt(fit.dispersion) * reach * np.abs(slope(linear.mean))
    ends = np.sort([mean(linear.mean + side * t * sigma(fit) * reach) for side in (-1, 1)], axis=0)
    if fit._model.kind != "gaussian":
        ends = np.clip(ends, 0, 1 if fit._model.kind == "binomial" else np.inf)
    margin = t * np.hypot(sigma(fit), stderr) if fit.family == "gaussian" else np.nan
    return Result(
        mean=mean(linear.mean),
        stderr=stderr,
        lower=ends[0],
        upper=ends[1],
        prediction_lower=mean(linear.mean) - margin,
        prediction_upper=mean(linear.mean) + margin,
        extrapolates=linear.extrapolates | beyond,
    )


@_beside(_assumptions.curvature_test)
def curvature_test(fit: GLMFit, u: ArrayLike | None = None) -> Result:
    if u is not None:
        return checks.square_test(fit, np.asarray(u, float))
    tests: Sequence[Any] = [vars(checks.square_test(fit, u)) for u in np.where(np.isnan(fit.coef), 0, fit.X).T]
    return Result(**{name: np.array([test[name] for test in tests]) for name in tests[0]})


def compare(reduced: Any, full: Any) -> Result:
    """For two fits of one kind. NaN unless the models are nested and share their data."""
    return _compare_glms(reduced, full) if isinstance(full, GLMFit) else _model.compare(reduced, full)


def _compare_glms(reduced: GLMFit, full: GLMFit) -> Result:
    rows, drop = full.mask, reduced.deviance - full.deviance
    if full.family == "negative_binomial":
        drop = 2 * (checks.log_likelihood(full) - checks.log_likelihood(reduced))
    nested = np.array_equal(reduced.mask, rows) and (np.isinf(reduced._df) or reduced.deviance > 0)
    nested = nested and all(np.array_equal(getattr(reduced, a)[rows], getattr(full, a)[rows]) for a in ("y", "weights"))
    nested = nested and all(
        in_span(full._design._Z, v) for v in (*reduced._design._Z.T, reduced.offset[rows] - full.offset[rows])
    )
    if full.penalty and nested and rows.any():
        drop = full._model.penalised_ratio(reduced._design._Z, reduced.offset[rows], full._design._Z)
    sse = np.nansum(pearson_residuals(full) ** 2)
    return checks.deviance_test(full, drop if nested else np.nan, full.rank - reduced.rank, sse, full._df)


@_beside(_summary.goodness_of_fit)
def goodness_of_fit(fit: GLMFit) -> Result:
    likelihood, k = checks.log_likelihood(fit), fit.rank + (fit.family not in ("binomial", "poisson"))
    null, df = or_nan(fit.null_deviance * (fit.null_deviance > 1e-20)), fit.rank - fit.has_intercept
    drop, deviance = null - fit.deviance, np.minimum(fit.deviance, null) if fit.penalty else fit.deviance
    if fit.penalty and fit.nobs:
        drop = fit._model.penalised_ratio(np.ones((fit.nobs, 1)) * fit.has_intercept, fit._model.offset, fit._design._Z)
    f = np.maximum(drop, 0) / or_nan(df) / sigma(fit) ** 2
    return Result(
        r_squared=1 - deviance / null,
        adj_r_squared=1 - deviance / or_nan(fit.df_resid) / (null / or_nan(fit.nobs - fit.has_intercept)),
        f_statistic=f,
        f_pvalue=stats.chi2.sf(f * df, df) if np.isinf(fit._df) else stats.f.sf(f, df, fit._df),
        log_likelihood=likelihood,
        aic=2 * k - 2 * likelihood,
        bic=np.log(or_nan(fit.nobs)) * k - 2 * likelihood,
        press=_summary.goodness_of_fit(fit._last).press,
    )


@_beside(_summary.summarize)
def summarize(fit: GLMFit) -> dict[str, Any]:
    goodness, outliers, cooks = goodness_of_fit(fit), outlier_test(fit), cooks_distance(fit)
    testable = fit._model.kind in ("binomial", "poisson")
    return {
        **{name: getattr(fit, name) for name in ("status", "nobs", "rank", "deviance", "dispersion", "theta")},
        **{name: getattr(goodness, name) for name in ("r_squared", "aic", "bic")},
        "max_leverage": np.fmax.reduce(leverage(fit)),
        "max_cooks_distance": np.fmax.reduce(cooks),
        "max_cooks_case": _cases.argmax(cooks),
        "max_abs_studentized": np.fmax.reduce(np.abs(outliers.statistic)),
        "outlier_pvalue": np.fmin.reduce(outliers.pvalue_bonferroni),
        "max_vif": np.fmax.reduce(vif(fit)),
        "dispersion_pvalue": checks.dispersion_test(fit).pvalue if testable else np.nan,
        "link_pvalue": checks.link_test(fit).pvalue,
    }
