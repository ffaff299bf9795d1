"""What each column adds to the others, how nearly they depend on each other, and remedies for that."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from residax.reference._algebra import Array, Result, centre, in_span, least_squares, lengths, or_nan, to_unit
from residax.reference._model import Fit, expand, without_effects


def _deviations(fit: Fit, columns: Array) -> tuple[Array, Array]:
    """The centred, weighted design with zeros outside `columns`, and which of its columns vary."""
    deviations = centre(np.where(columns, fit.X[fit.mask], 0), fit._root**2) * fit._root[:, None]
    return deviations, lengths(deviations) > 0


def vif(fit: Fit) -> Array:
    """1 / (1 - R^2), from regressing each column on the others and a constant."""
    deviations, varies = _deviations(fit, fit._kept | fit.aliased)
    unit, factors = to_unit(deviations), np.where(varies & ~fit.estimable, np.inf, np.nan)
    for j in np.flatnonzero(varies & fit.estimable):
        if not in_span(others := np.c_[fit._dummies, np.delete(unit, j, 1)], unit[:, j]):
            factors[j] = 1 / least_squares(others, unit[:, j]).sse
    return factors


def robustness_value(fit: Fit) -> Array:
    """The share r at which the bias of an omitted variable, stderr sqrt(df r^2 / (1 - r)), equals the coefficient."""
    shares = np.full(len(fit.coef), np.nan)
    for j in np.flatnonzero(fit.stderr > 0):
        ratio = (fit.coef[j] / fit.stderr[j]) ** 2 / fit.df_resid
        shares[j] = np.roots([1, ratio, -ratio]).max()
    return shares


def gvif(fit: Fit, terms: Sequence[int]) -> Result:
    """The generalised variance of each term's columns, over that of what the other columns leave of them."""
    on, factors = fit._kept | fit.aliased, vif(fit)
    unit, members = to_unit(_deviations(fit, on)[0]), [on & np.equal(terms, k + 1) for k in range(max(terms))]

    def inflation(term: Array) -> float:
        if np.isinf(factors[term]).any():
            return np.inf
        if np.isnan(factors[term]).any() or not term.any():
            return np.nan
        left = np.array(
            [least_squares(np.c_[fit._dummies, unit[:, ~term]], column).residuals for column in unit[:, term].T]
        )
        return np.linalg.det(unit[:, term].T @ unit[:, term]) / np.linalg.det(left @ left.T)

    values, df = np.array([inflation(term) for term in members]), np.sum(members, axis=1)
    return Result(gvif=values, df=df, adjusted=values ** (0.5 / or_nan(df)))


def correlations(fit: Fit) -> Array:
    """(p, p) weighted correlations of the columns."""
    deviations, varies = _deviations(fit, fit._kept | fit.aliased)
    unit = to_unit(deviations[:, varies])
    return expand(unit.T @ unit, varies, varies)


def condition_indices(fit: Fit) -> Result:
    """Belsley's `indices` and variance `proportions`, from the SVD of the design with columns of unit length."""
    without_effects(fit, "condition_indices")
    _, singular, Vt = np.linalg.svd(to_unit(fit._Z), full_matrices=False)
    parts, present = (Vt / singular[:, None]) ** 2, np.arange(len(fit.coef)) < fit.rank
    return Result(
        indices=expand(singular[:1] / singular, present), proportions=expand(parts / parts.sum(0), present, fit._kept)
    )


def added_variable(fit: Fit) -> Result:
    """The residuals of each column (`x`) and of the response (`y`) on the other columns, and `partial_r_squared`."""
    x, y = np.empty((2, fit.nobs, fit.rank))
    for j in range(fit.rank):
        x[:, j], y[:, j] = (least_squares(np.delete(fit._Z, j, 1), v).residuals for v in (fit._Z[:, j], fit._z))
    share = np.sum(to_unit(x) * to_unit(y), axis=0) ** 2 * (1 if fit._ols.sse else np.nan)
    x, y = expand(x, fit.mask, fit._kept), expand(y, fit.mask, fit._kept)
    return Result(x=x, y=y, partial_r_squared=expand(share, fit._kept))


def partial_residuals(fit: Fit) -> Array:
    """(n, p) the residuals plus each centred column's part of the fit."""
    components = centre(fit.X[np.ix_(fit.mask, fit._kept)], fit._root**2) * fit.coef[fit._kept]
    return fit.residuals[:, None] + expand(components, fit.mask, fit._kept)


def _standardized(fit: Fit) -> tuple[Array, Array, Array]:
    """The constant, as one column or none; the predictors at unit length; and which columns those are."""
    without_effects(fit, "ridge_trace` or `principal_components")
    Z = _deviations(fit, fit._kept)[0] if fit.has_intercept else np.where(fit._kept, fit.X[fit.mask], 0)
    Z = Z if fit.has_intercept else Z * fit._root[:, None]
    return fit._root[:, None][:, : int(fit.has_intercept)], to_unit(Z[:, lengths(Z) > 0]), lengths(Z) > 0


def _on_original_scale(fit: Fit, fitted: Array) -> Array:
    return expand(least_squares(fit._Z, fitted).coef, fit._kept)


def ridge_trace(fit: Fit, penalties: ArrayLike | None = None) -> Result:
    """Ridge regression as least squares with a made-up case for each predictor; `press` is from n refits."""
    penalties = np.append(0, np.logspace(-4, 0, 41)) if penalties is None else np.asarray(penalties, float)
    constant, S, varies = _standardized(fit)
    design, k, total = np.column_stack([constant, S]), constant.shape[1], least_squares(constant, fit._z).sse
    coef, standardized, factors = np.full((3, len(penalties), len(varies)), np.nan)
    df, press = np.full((2, len(penalties)), np.nan)
    for m in np.flatnonzero((penalties >= 0) & (fit.nobs > 0)):
        augmented = np.vstack([design, np.sqrt(penalties[m]) * np.eye(design.shape[1])[k:]])
        z = np.append(fit._z, np.zeros(S.shape[1]))
        estimator = np.linalg.pinv(augmented, rtol=1e-13)[:, : fit.nobs]
        b = estimator @ fit._z
        coef[m], df[m] = _on_original_scale(fit, design @ b), np.trace(design @ estimator)
        standardized[m, varies], factors[m, varies] = b[k:] / np.sqrt(or_nan(total)), np.sum(estimator[k:] ** 2, 1)
        refits = [least_squares(np.delete(augmented, i, 0), np.delete(z, i)) for i in range(fit.nobs)]
        if min(refit.rank for refit in refits) == least_squares(augmented, z).rank:
            press[m] = sum((z[i] - design[i] @ refit.coef) ** 2 for i, refit in enumerate(refits))
    return Result(penalties=penalties, coef=coef, standardized_coef=standardized, vif=factors, df=df, press=press)


def principal_components(fit: Fit) -> Result:
    """A regression on the scores of the leading 1, 2, ... components."""
    constant, S, varies = _standardized(fit)
    _, singular, Vt = np.linalg.svd(S, full_matrices=False)
    total, p = least_squares(constant, fit._z).sse, len(varies)
    (coef, loadings), (r_squared, sigma, eigenvalues) = np.full((2, p, p), np.nan), np.full((3, p), np.nan)
    for k in range(fit.rank - fit.has_intercept):
        refit = least_squares(np.column_stack([constant, S @ Vt[: k + 1].T]), fit._z)
        coef[k], eigenvalues[k] = _on_original_scale(fit, fit._z - refit.residuals), singular[k] ** 2
        r_squared[k], sigma[k] = 1 - refit.sse / or_nan(total), np.sqrt(refit.variance)
        largest = np.argmax(np.abs(Vt[k]) > (1 - 1e-6) * np.abs(Vt[k]).max())  # the first, in a tie
        loadings[k, varies] = Vt[k] * np.sign(Vt[k, largest])
    return Result(coef=coef, r_squared=r_squared, sigma=sigma, eigenvalues=eigenvalues, loadings=loadings)
