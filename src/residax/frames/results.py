"""A statsmodels model or result, with its family, weights and kind of standard errors."""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from residax.frames.foreign import Claim
from residax.frames.naming import Names
from residax.frames.problem import Problem, derived_terms, read_labels
from residax.models.families import KNOWN_DISPERSION

ReadFormula = Callable[..., Problem]  # of a formula, its data and a `family`

_FAMILIES = {
    "Binomial": "binomial",
    "Poisson": "poisson",
    "NegativeBinomial": "negative_binomial",
    "Gamma": "gamma",
    "Gaussian": "gaussian",
}
_LINKS = {
    "logit": "logit",
    "probit": "probit",
    "cloglog": "cloglog",
    "log": "log",
    "inversepower": "inverse",
    "identity": "identity",
}
_DISCRETE = {"Logit": ("binomial", "logit"), "Probit": ("binomial", "probit"), "Poisson": ("poisson", "log")}
_MOST_EXPANDED = 50_000_000  # numbers in the design and the response
_ADVICE = (
    "It may be a penalised or constrained fit, have lost a column to rounding, or not have converged. "
    "Fit the columns that you mean to keep with no penalty, or pass the formula and data."
)


def _family(model: Any) -> tuple[str | None, str | None]:
    """Raises `KeyError` for one that we do not fit."""
    kind = type(model).__name__
    if kind == "GLM":
        return _FAMILIES[type(model.family).__name__], _LINKS[type(model.family.link).__name__.lower().replace("_", "")]
    if kind == "NegativeBinomial" and model.loglike_method == "nb2":
        return "negative_binomial", "log"
    return (None, None) if kind in ("OLS", "WLS") else _DISCRETE[kind]


def unsupported(result: Any) -> str:
    """The name of whatever we cannot diagnose in it, or nothing."""
    model = getattr(result, "model", result)
    try:
        _family(model)
    except KeyError as error:
        return f"GLM with {error.args[0]}" if type(model).__name__ == "GLM" else type(model).__name__
    return name if (name := type(result).__name__) == "RegularizedResults" else ""


def from_statsmodels(result: Any, labels: Any, read: ReadFormula) -> tuple[Problem, Claim | None]:
    model = getattr(result, "model", result)
    if model.exog is None:
        raise ValueError("This statsmodels result no longer has its data, as after `remove_data()`. Fit it again.")
    data, dropped = model.data, list(getattr(model.data, "missing_row_idx", ()))
    n, index, notes = len(model.endog) + len(dropped), data.row_labels, list[str]()
    if dropped and index is not None:
        index = getattr(getattr(data, "frame", None), "index", ())
        if len(index) != n:  # the labels of the dropped rows are lost
            notes.append(f"statsmodels dropped {len(dropped)} rows with missing values, and they are not listed here.")
            n, index, dropped = len(model.endog), data.row_labels, []
    present = np.delete(np.arange(n), dropped)

    def in_all_rows(values: Any, fill: Any = np.nan) -> np.ndarray:
        whole = np.full((n, *np.shape(values)[1:]), fill)
        whole[present] = values
        return whole

    (family, link), X = _family(model), in_all_rows(model.exog)
    counts = _frequencies(model)
    weights = getattr(model, "var_weights" if family else "weights", 1.0) * getattr(model, "n_trials", 1.0)
    if counts is not None:  # a row that counts no case keeps its place
        weights, counts = weights * (counts > 0), in_all_rows(np.maximum(counts, 1), 1)
    shifts = [shift for name in ("offset", "exposure") if (shift := getattr(model, name, None)) is not None]
    response = model.endog_names if isinstance(model.endog_names, str) else _text(np.ravel(model.endog_names)[0])
    columns = (
        map(_text, data.orig_exog.columns) if hasattr(data.orig_exog, "columns") else model.exog_names[: X.shape[1]]
    )
    names = Names.for_design(X, read_labels(labels, n, None, index), list(columns), response)
    formula = getattr(model, "formula", None)
    problem = Problem(
        X=X,
        y=in_all_rows(model.endog),
        weights=in_all_rows(weights, 1.0),
        names=names,
        title=formula if isinstance(formula, str) else f"{names.response} on {X.shape[1]} columns",
        library="dict" if index is None else "pandas",
        expects_constant=formula is None,
        notes=tuple(notes),
        index=index,
        offset=in_all_rows(sum(shifts)) if shifts else None,
        family=family,
        link=link,
        frequencies=counts,
        trials=bool(np.any(np.asarray(getattr(model, "n_trials", 1)) > 1)),
    )
    problem = _with_terms(problem, data, read)
    if result is model:
        return problem, None
    if family in ("binomial", "poisson") and getattr(result, "scale", 1) != 1:
        problem = dataclasses.replace(problem, family=f"quasi{family}")
    errors, advice = _errors(result, family), _ADVICE
    if "groups" in errors:
        groups = np.asarray(errors["groups"], object).reshape(-1)
        errors["groups"] = groups if len(groups) == n else in_all_rows(groups, np.array(None))
    if family == "negative_binomial" and hasattr(model, "family"):
        advice = "Its family holds alpha fixed, and we estimate it. Fit `sm.NegativeBinomial`, or pass the formula."
    coef, stderr = (np.asarray(values)[: X.shape[1]] for values in (result.params, result.bse))
    claim = Claim(coef, 1e-6 if family is None else 0.02, advice, stderr, getattr(result, "cov_type", "nonrobust"))
    problem = dataclasses.replace(problem, **errors)
    ours_are_t = problem.family not in KNOWN_DISPERSION or problem.is_clustered
    use_t = bool(getattr(result, "use_t", ours_are_t))
    return dataclasses.replace(problem, use_t=None if use_t == ours_are_t else use_t), claim


def _frequencies(model: Any) -> np.ndarray | None:
    """How many cases each row stands for, unless that is 1 throughout."""
    counts = np.asarray(getattr(model, "freq_weights", 1), float)
    if np.all(counts == 1):
        return None
    if np.any((counts < 0) | (counts % 1 != 0)):
        raise ValueError(
            "`freq_weights` must count repeated rows, but these are not whole numbers. Fit the model with "
            '`var_weights` if they are precisions, and with cov_type="HC0" too if they come from a survey.'
        )
    if counts.sum() * (model.exog.shape[1] + 1) > _MOST_EXPANDED:
        raise ValueError(
            f"`freq_weights` count {counts.sum():,.0f} cases, which are too many to check one by one. Gather the rows "
            "that have the same predictors, and fit their mean response with their number as `var_weights`."
        )
    return counts.astype(int)


def _text(name: object) -> str:
    return "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else str(name)


def _errors(result: Any, family: str | None) -> dict[str, Any]:
    """Our nearest kind of covariance. The claim says so if it is not the same."""
    kind, options = getattr(result, "cov_type", "").upper(), getattr(result, "cov_kwds", {})
    if kind in ("HC0", "HC1", "HC2", "HC3"):
        return {"covariance": kind if family is None else "HC0"}  # statsmodels has only that one for a GLM
    if kind == "CLUSTER" and np.size(options["groups"]) == len(options["groups"]):
        return {"covariance": "CR1" if options.get("use_correction", True) else "CR0", "groups": options["groups"]}
    if kind == "HAC" and options.get("maxlags") is not None:
        return {"covariance": "HAC", "lags": int(options["maxlags"])}
    return {}


def _with_terms(problem: Problem, data: Any, read: ReadFormula) -> Problem:
    """The formula's terms. If we read the formula to the same columns, they have their levels and can be refitted."""
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if spec is None:
        return problem
    slices = getattr(spec, "term_name_slices", None) or {str(term): s for term, s in spec.term_slices.items()}
    owners = {column: term for term, place in slices.items() for column in list(spec.column_names)[place]}
    owned = [owners.get(column, column) for column in problem.names.columns]
    titles = tuple(term for term in dict.fromkeys(owned) if term not in ("Intercept", "1"))
    terms = tuple(titles.index(term) + 1 if term in titles else 0 for term in owned)
    names = dataclasses.replace(problem.names, terms=terms, term_names=titles)
    derived = derived_terms([set(re.findall(r"[^\W\d]\w*+(?![\w.]*\(|=)", term)) for term in titles])
    problem, rows = dataclasses.replace(problem, names=names, derived=derived), ~np.isnan(problem.y)
    with contextlib.suppress(ValueError, TypeError, AttributeError, IndexError):
        ours = read(problem.title, data.frame, family=problem.family)
        probe = np.random.default_rng(0).normal(size=rows.sum())  # equal columns have equal products with it
        equal = np.isclose((probe @ problem.X[rows])[:, None], probe @ ours.X[rows], 1e-9, 0)
        twins = np.where(equal.any(axis=1), equal.argmax(axis=1), -1).tolist()
        if (
            sorted(twins) == list(range(ours.X.shape[1]))
            and np.array_equal(ours.y, problem.y, equal_nan=True)
            and ours.source
        ):
            described = tuple(
                ours.names.term(ours.names.terms[twins[terms.index(k)]])._replace(name=title)
                for k, title in enumerate(titles, 1)
            )
            source = ours.source._replace(weights=problem.weights, offset=problem.offset)
            return dataclasses.replace(problem, names=dataclasses.replace(names, described=described), source=source)
    return problem
