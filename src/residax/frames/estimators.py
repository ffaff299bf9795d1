"""Models that statsmodels or scikit-learn has fitted. Neither is imported: the objects say what they are."""

import dataclasses
import re
from typing import Any

import numpy as np

from residax.frames.columns import is_frame
from residax.frames.naming import Names
from residax.frames.problem import Problem, derived_terms, from_arrays, read_labels


def is_estimator(model: Any) -> bool:
    return (
        not is_frame(model) and not hasattr(model, "__array__") and any(hasattr(model, a) for a in ("fit", "predict"))
    )


def _is(model: Any, package: str, *classes: str) -> bool:
    return type(model).__module__.startswith(package) and type(model).__name__ in classes


def from_estimator(model: Any, data: tuple[Any, ...], weights: Any, labels: Any) -> Problem:
    """Least squares is accepted, and any other kind of model is refused by name."""
    if _is(model, "sklearn", "LinearRegression") and not model.positive:
        if len(data) != 2:
            raise TypeError("A scikit-learn model does not keep its data. Call `diagnose(model, X, y)`.")
        return _from_sklearn(model, *data, weights, labels)
    result = getattr(model, "_results", model)
    inner = getattr(result, "model", result)
    if _is(inner, "statsmodels", "OLS", "WLS") and (
        inner is result or _is(result, "statsmodels", "OLSResults", "RegressionResults")
    ):
        if data or weights is not None:
            raise TypeError("A statsmodels result has its own data and weights. Call `diagnose(result)`.")
        return _from_statsmodels(inner, labels)
    name = type(result if _is(inner, "statsmodels", "OLS", "WLS") else inner).__name__
    name += "(positive=True)" if _is(model, "sklearn", "LinearRegression") else ""
    raise TypeError(
        f"{name} is not an ordinary or weighted least-squares fit, so these diagnostics would be wrong for it. "
        "`diagnose` takes statsmodels OLS and WLS results, and scikit-learn's LinearRegression."
    )


def _from_sklearn(model: Any, X: Any, y: Any, weights: Any, labels: Any) -> Problem:
    problem = from_arrays(X, y, weights, labels, add_constant=model.fit_intercept)
    notes: tuple[str, ...] = ()
    if hasattr(model, "coef_") and not _solves(
        problem, np.append([model.intercept_] * model.fit_intercept, model.coef_)
    ):
        notes = (
            "The estimator's coefficients are not the least-squares fit to these data, so this report is about a "
            "refit. Pass the data that it was trained on, and its `sample_weight` as `weights=`.",
        )
    return dataclasses.replace(problem, expects_constant=False, notes=notes)


def _solves(problem: Problem, coef: np.ndarray) -> bool:
    """Whether the residuals are orthogonal to the columns, to the precision of a float32 fit."""
    if len(coef) != problem.X.shape[1]:
        return False
    root = np.sqrt(np.abs(problem.weights))
    Z, y = problem.X * root[:, None], problem.y * root
    rows = np.isfinite(Z).all(axis=1) & np.isfinite(y)
    Z, y, residuals = Z[rows], y[rows], y[rows] - Z[rows] @ coef
    slack = 1e-3 * np.linalg.norm(residuals) + 1e-6 * np.linalg.norm(y)
    return bool(np.all(np.abs(residuals @ Z) <= slack * np.linalg.norm(Z, axis=0)))


def _from_statsmodels(model: Any, labels: Any) -> Problem:
    if model.exog is None:
        raise ValueError("This statsmodels result no longer has its data, as after `remove_data()`. Fit it again.")
    data, dropped = model.data, list(getattr(model.data, "missing_row_idx", ()))
    n, index, notes = len(model.endog) + len(dropped), data.row_labels, tuple[str, ...]()
    if dropped and index is not None:
        index = getattr(getattr(data, "frame", None), "index", ())
        if len(index) != n:  # the labels of the dropped rows are lost
            notes = (f"statsmodels dropped {len(dropped)} rows with missing values, and they are not listed here.",)
            n, index, dropped = len(model.endog), data.row_labels, []
    X, y, weights = np.full((n, model.exog.shape[1]), np.nan), np.full(n, np.nan), np.ones(n)
    present = np.delete(np.arange(n), dropped)
    X[present], y[present], weights[present] = model.exog, model.endog, model.weights

    names = Names.for_design(X, read_labels(labels, n, None, index), model.exog_names, model.endog_names)
    spec, derived = getattr(data, "model_spec", None) or getattr(data, "design_info", None), tuple[int, ...]()
    if spec is not None:
        slices = getattr(spec, "term_name_slices", None) or {str(term): s for term, s in spec.term_slices.items()}
        slices = {term: s for term, s in slices.items() if s.stop > s.start and term not in ("Intercept", "1")}
        terms = np.zeros(X.shape[1], int)
        for number, columns in enumerate(slices.values(), 1):
            terms[columns] = number
        names = dataclasses.replace(names, terms=tuple(terms.tolist()), term_names=tuple(slices))
        derived = derived_terms([set(re.findall(r"[^\W\d]\w*+(?![\w.]*\(|=)", term)) for term in slices])
    title = getattr(model, "formula", None)
    title = title if isinstance(title, str) else f"{names.response} on {X.shape[1]} columns"
    library = "dict" if index is None else "pandas"
    return Problem(X, y, weights, names, title, library, spec is None, derived, notes, index)
