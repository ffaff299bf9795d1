"""Models that scikit-learn or statsmodels has fitted. Neither is imported: the objects say what they are."""

import dataclasses
from typing import Any

import numpy as np

from residax.frames.columns import is_frame, is_pandas
from residax.frames.foreign import Claim
from residax.frames.problem import Problem, from_arrays
from residax.frames.results import ReadFormula, from_statsmodels, unsupported
from residax.runtime.arrays import accept

_TWEEDIE = {0: "gaussian", 1: "poisson", 2: "gamma"}
_ADVICE = (
    "Pass the data that it was trained on, and its `sample_weight` as `weights=`. If you did, it may have lost a "
    "column to rounding, or a step of its pipeline gives other values than it was fitted on."
)


def is_estimator(model: object) -> bool:
    is_data = is_frame(model) or hasattr(model, "__array__")
    return not is_data and (hasattr(model, "fit") or hasattr(model, "predict"))


def from_estimator(
    model: Any, data: tuple[Any, ...], weights: Any, labels: Any, read: ReadFormula
) -> tuple[Problem, Claim | None]:
    """Least squares and GLMs with no penalty are accepted, and any other kind of model is refused by name."""
    last, name = model, type(model).__name__
    while hasattr(last, "steps"):
        last = last.steps[-1][1]
    if type(last).__module__.startswith("sklearn"):
        family, link, name = _kind(last)
        if not name:
            if len(data) != 2:
                raise TypeError("A scikit-learn model does not keep its data. Call `diagnose(model, X, y)`.")
            return _from_sklearn(model, last, *data, weights, labels, family, link)
    elif type(model).__module__.startswith("statsmodels"):
        result = getattr(model, "_results", model)
        if not (name := unsupported(result)):
            if data or weights is not None:
                raise TypeError("A statsmodels result has its own data and weights. Call `diagnose(result)`.")
            return from_statsmodels(result, labels, read)
    raise TypeError(
        f"{name} is not a least-squares fit or a GLM of ours with no penalty, so these diagnostics would be wrong for "
        "it. `diagnose` takes statsmodels' OLS, WLS and GLM, and scikit-learn's LinearRegression and unpenalised GLMs."
    )


def _kind(model: Any) -> tuple[str | None, str | None, str]:
    """The family and link; or else the model's name, with whatever rules it out."""
    name = type(model).__name__
    match name:
        case "LinearRegression":
            return None, None, f"{name}(positive=True)" if model.positive else ""
        case "LogisticRegression":
            C = getattr(model, "C", "")  # from scikit-learn 1.10 on, `alpha` is its reciprocal
            setting, strength = (f"alpha={model.alpha}", model.alpha) if isinstance(C, str) else (f"C={C}", 1 / C)
            free = getattr(model, "penalty", "") in (None, "none") or strength <= 1e-9
            obstacle = setting if not free else "class_weight" if model.class_weight else ""
            if not obstacle and len(getattr(model, "classes_", ())) > 2:
                obstacle = "more than two classes"
            return "binomial", "logit", obstacle and f"{name} with {obstacle}"
        case "PoissonRegressor" | "GammaRegressor" | "TweedieRegressor":
            power = getattr(model, "power", 1 + (name == "GammaRegressor"))
            link = {"auto": "log" if power else "identity"}.get(link := getattr(model, "link", "log"), link)
            obstacle = f"alpha={model.alpha}" if model.alpha else "" if power in _TWEEDIE else f"power={power}"
            return _TWEEDIE.get(power), link, obstacle and f"{name} with {obstacle}"
    return None, None, name


def _widened(X: Any) -> Any:
    """float32 as float64. Otherwise rounding would hide that some columns, such as a spline's, are dependent."""
    if is_pandas(X):
        narrow = [name for name, dtype in X.dtypes.items() if dtype == np.float32]
        return X.astype(dict.fromkeys(narrow, float)) if narrow else X
    if type(X).__module__.startswith("polars"):
        narrow = [name for name, dtype in X.schema.items() if str(dtype) == "Float32"]
        return X.cast(dict.fromkeys(narrow, float)) if narrow else X
    return X.astype(float) if getattr(X, "dtype", None) == np.float32 else X


def _transformed(model: Any, X: Any) -> Any:
    """What a pipeline gives its last step, with the names and row labels that it had."""
    while hasattr(model, "steps"):
        if len(model.steps) > 1:
            design = model[:-1].transform(X)
            design = design.toarray() if hasattr(design, "toarray") else design
            try:
                names = list(model[:-1].get_feature_names_out())
            except (AttributeError, TypeError, ValueError):
                names = [f"x{j}" for j in range(np.shape(design)[1])]
            if is_pandas(X) and not is_frame(design):
                design = type(X)(design, X.index, names)
            X = design if is_frame(design) else dict(zip(names, np.asarray(design).T, strict=True))
        model = model.steps[-1][1]
    return X


def _events(y: Any, classes: np.ndarray) -> np.ndarray:
    """1 for the second class, 0 for the first, and NaN where the label is missing."""
    given = accept(np.array(y, object) if isinstance(y, list | tuple) else y, "y")
    labels, known = np.ravel(given).tolist(), classes.tolist()
    missing = np.array([label is None or label != label for label in labels])
    if strange := [label for label, absent in zip(labels, missing, strict=True) if not absent and label not in known]:
        raise ValueError(
            f"`y` has the label {strange[0]!r}, but the estimator was fitted to the classes {known}. Correct it, or "
            "set it to None to leave the row out."
        )
    return np.where(missing, np.nan, [label == known[-1] for label in labels])


def _from_sklearn(
    model: Any, last: Any, X: Any, y: Any, weights: Any, labels: Any, family: str | None, link: str | None
) -> tuple[Problem, Claim | None]:
    if hasattr(last, "classes_"):
        events = _events(y, last.classes_)
        y = type(y)(events, y.index, name=y.name) if is_pandas(y, "Series") else events
    wide = X if model is last else _widened(X)
    problem = from_arrays(_transformed(model, wide), y, weights, labels, add_constant=last.fit_intercept)
    problem = dataclasses.replace(problem, expects_constant=False, family=family, link=link)
    if hasattr(last, "classes_") and last.classes_.tolist() != [0, 1]:
        problem = dataclasses.replace(problem, names=dataclasses.replace(problem.names, event=str(last.classes_[-1])))
    if not hasattr(last, "coef_"):
        return problem, None
    coef = np.append(np.ravel(last.intercept_)[: int(last.fit_intercept)], last.coef_)
    coef = coef.astype(last.coef_.dtype if wide is X else np.float32)  # which tells the claim how exact it is
    if family is None:
        # In float32 its solver drops directions that the data do decide, which does not make it another model.
        truncated = coef.dtype == np.float32 and getattr(last, "rank_", np.inf) < np.size(last.coef_)
        return problem, Claim(coef, 1e-3, _ADVICE, refuse=model is not last and not truncated)
    advice = f"{_ADVICE} Or its solver stopped early: lower its `tol`, or raise its `max_iter`."
    return problem, Claim(coef, 0.2 + 2e-3 * len(problem.y) ** 0.5, advice)
