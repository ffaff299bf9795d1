"""The terms that a mean may lack, and the test of each."""

import dataclasses
import functools
import itertools
import math
from typing import Literal, NamedTuple, cast

import numpy as np
from scipy import special

from residax.advice import dependence
from residax.advice.scale import suits_logarithm
from residax.advice.shared import residuals
from residax.advice.shared.estimates import main_effects
from residax.advice.shared.fitting import fit_model
from residax.advice.shared.memory import remembered
from residax.advice.shared.models import GeneralizedModel, Model, needs
from residax.advice.shared.structure import correlation, neighbours
from residax.core.generalized import working
from residax.diagnostics.anova import likelihood_ratio
from residax.diagnostics.evidence import Evidence, basis
from residax.frames.splines import bends
from residax.runtime.running.programs import for_numpy

SPLINE_DF = 4  # three knots, which is the textbooks' default
_MOST_TRIED = 36  # curves, and interactions
_ROUNDING = 1e-7


class Addition(NamedTuple):
    form: Literal["log", "square", "interaction", "spline", "link", "reset", "break"]
    terms: tuple[int, ...]  # by their numbers
    rivals: int = 1  # the number of tests that share its level
    at: int = -1  # the rank of the first time after a break

    def name(self, model: Model) -> str:
        return ":".join(model.problem.names.term(k).name for k in self.terms) or "fitted"


class Test(NamedTuple):
    f: float
    df: int
    df_resid: float
    pvalue: float
    share: float  # of the residual variance
    effects: np.ndarray  # of the residuals on `directions`
    directions: np.ndarray  # (df, rows in use) what is new in the columns, orthonormal

    @property
    def is_exact(self) -> bool:
        return not self.share < 1 - 1e-12

    def gain(self, model: Model, price: float = 0) -> float:
        """In twice the log-likelihood, less a price for each coefficient. Akaike's is 2."""
        return -int(model.fit.nobs) * math.log(max(1 - self.share, 1e-300)) - price * self.df

    @property
    def evidence(self) -> Evidence:
        """A t for one column, and an F for more."""
        statistic = np.sign(self.effects[0]) * np.sqrt(self.f) if self.df == 1 else self.f
        return Evidence(statistic, self.df_resid, self.pvalue)


def is_free(model: Model, number: int) -> bool:
    """Whether it is a plain variable, that other terms use only as it is."""
    names = model.problem.names
    term = names.term(number)
    sharing = (other for other in names.by_number.values() if term.variables[0] in other.variables)
    return term.is_variable and all(term.text in other.parts for other in sharing)


def may_be_logged(model: Model, number: int) -> bool:
    values = model.fit.X[model.fit.mask, model.problem.names.columns_of(number)[0]]
    return is_free(model, number) and suits_logarithm(values) and len(np.unique(values)) > 2


@remembered
def candidates(model: Model) -> list[Addition]:
    """Curves have half of the level and interactions the rest, which a GLM's link shares. RESET has its own."""
    names, fit, main = model.problem.names, model.fit, main_effects(model.problem)
    lines = [k for k, columns in main.items() if len(columns) == 1 and not names.term(k).levels]
    sizes = {k: len(np.unique(fit.X[fit.mask, main[k][0]])) for k in lines}
    curved = [k for k in lines if sizes[k] > 2]
    rivals = 2 * len(curved)
    if len(curved) > _MOST_TRIED:
        bent = {k: residuals.along(model, main[k][0], bent=True) for k in curved}
        curved = sorted(curved, key=lambda k: -abs(bent[k] @ model.cases.pearson) / np.linalg.norm(bent[k]))
    curves: list[Addition] = []
    for k in curved[:_MOST_TRIED]:
        forms = {"square": True, "log": may_be_logged(model, k), "spline": sizes[k] > 2 * SPLINE_DF}
        curves += [Addition(form, (k,), 2 * rivals) for form, tried in forms.items() if tried]  # type: ignore[arg-type]

    clearest = sorted(main, key=lambda k: np.nan_to_num(model.columns.pvalues[main[k]], nan=1).min())
    crossed = (tuple(sorted((a, b))) for i, b in enumerate(clearest) for a in clearest[:i])
    pairs = list(itertools.islice(crossed, _MOST_TRIED))
    others = [*(Addition("interaction", pair) for pair in pairs), *[Addition("link", ())] * model.offers("family")]
    whole = [Addition("reset", ())] * (len(main) > 1 and model.units is None)
    return [*curves, *(addition._replace(rivals=2 * len(others)) for addition in others), *whole]


def _values(model: Model, column: int) -> np.ndarray:
    """From -1 to 1 at most, and centred where that leaves the model as it is."""
    fit, rows = model.fit, working(model.fit).mask
    raw, offset = (fit.X[:, column], None)
    if column == residuals.FITTED:
        raw, offset = model.predictor, model.problem.estimator.offset(fit)
    centre = raw[rows].mean() if fit.has_intercept and (offset is None or not offset[rows].any()) else 0
    return np.where(rows, raw - centre, 0) / (np.abs(raw[rows] - centre).max() or 1)


def columns_of(model: Model, addition: Addition) -> np.ndarray:
    """(k, n), with 0 in the rows that are not in use."""
    fit, rows, values = model.fit, working(model.fit).mask, functools.partial(_values, model)
    if addition.form in ("link", "reset"):
        return values(residuals.FITTED) ** np.array([[2], [3]] if addition.form == "reset" else [[2]])
    if addition.form == "break" and (timeline := model.problem.timeline):
        changing = (values(j) for k in addition.terms for j in model.problem.names.columns_of(k))
        return np.array([rows, *changing], float) * (timeline.ranks >= addition.at)
    first, *second = (model.problem.names.columns_of(k) for k in addition.terms)
    if second:
        return np.array([values(a) * values(b) for a in first for b in second[0]])
    if addition.form == "log":
        return np.log(np.where(rows, fit.X[:, first[0]] / fit.X[rows, first[0]].max(), 1))[None]
    x = values(first[0])
    if addition.form == "square":
        return x[None] ** 2
    return bends(x, x[rows], SPLINE_DF) * rows


def test(model: Model, addition: Addition) -> Test | None:
    return of_columns(model, columns_of(model, addition)) if _has_residuals(model) else None


def merit(model: Model, addition: Addition, found: Test) -> float:
    """By Schwarz's criterion, in which the time of a break is one more coefficient."""
    return found.df * found.f - (found.df + (addition.form == "break")) * math.log(max(model.fit.nobs, 1))


def _has_residuals(model: Model) -> bool:
    """Without a case or two, the others may be separated, or fitted exactly."""
    return bool(working(model.fit).mask.any() and np.any(model.cases.pearson))


def of_square(model: Model, column: int) -> Test | None:
    return of_columns(model, _values(model, column)[None] ** 2) if _has_residuals(model) else None


def of_columns(model: Model, columns: np.ndarray) -> Test | None:
    """The F test on the last weighted fit, which for a GLM is a score test. None if the columns add nothing."""
    last, Q = working(model.fit), _basis(model)
    Z = columns[:, last.mask] * np.sqrt(last.weights[last.mask])
    new = model.without_effects(Z)
    new = new - new @ Q.T @ Q
    new -= new @ Q.T @ Q
    _, sizes, directions = np.linalg.svd(new, full_matrices=False)
    directions, e = directions[sizes > _ROUNDING * np.linalg.norm(Z)], model.cases.pearson[last.mask]
    k, df = len(directions), float(last.df_resid - len(directions))
    if model.problem.is_frequency_table:
        df = model.fit.weights[last.mask].sum() - last.rank - k
    if not k or df < 1:
        return None
    directions *= np.sign(directions[:1] @ new[0]) or 1
    effects = directions @ e
    unit = model.dispersion(float(np.sum((e - effects @ directions) ** 2)) / df)
    f = min(effects @ effects / k / unit, 1e32)
    p = special.chdtrc(k, k * f) if unit == 1 else special.fdtrc(k, df, f)
    return Test(f, k, df, p, k * f / (k * f + df), effects, directions)


@remembered
def _basis(model: Model) -> np.ndarray:
    return np.asarray(basis(model.fit)[:, working(model.fit).mask])


@remembered
def tests(model: Model) -> dict[Addition, Test]:
    """Without their directions, which are as long as the data."""
    if working(model.fit).df_resid < 2 or not _has_residuals(model):
        return {}
    found = ((addition, test(model, addition)) for addition in candidates(model))
    return {addition: result._replace(directions=np.empty(0)) for addition, result in found if result}


def robust_test(model: Model, found: Test, codes: np.ndarray | None = None, *, in_sequence: bool = True) -> Evidence:
    """Under errors of any variance, in these groups, or the model's own or its sequence.

    A term that one case carries fails.
    """
    problem, rows, U = model.problem, working(model.fit).mask, found.directions
    if problem.is_frequency_table:  # the outcomes of each pattern differ as widely as they can
        return found.evidence
    e, slack = model.cases.pearson[rows] - found.effects @ U, model.cases.slack[rows]
    left = slack - np.sum(U**2, axis=0)
    if np.any((left < _ROUNDING * slack) & (slack > 0)):
        return Evidence(0, found.df_resid, 1)
    scores, df = U * (e * np.sqrt(slack) / np.where(slack > 0, left, 1)), found.df_resid
    codes = problem.groupings[0][0] if codes is None and problem.is_clustered else codes
    if codes is None and (groups := dependence.groups(model)):
        codes = groups.labels.codes
    if codes is not None and (count := len(np.unique(codes[rows]))) > found.df + 1:
        scores, df = np.array([np.bincount(codes[rows].clip(0), score) for score in scores]), count - found.df
    elif found.df > 1 and (squares := np.sum(scores**2, axis=0)).any():
        # Among several directions, some rest on a few cases. Satterthwaite's df allow for that.
        df = min(df, 3 / np.sum((squares / squares.sum()) ** 2))
    variance = scores @ scores.T + 1e-30 * (found.effects @ found.effects) * np.eye(found.df)
    f = found.effects @ np.linalg.pinv(variance) @ found.effects / found.df
    pairs = neighbours(problem, rows) if in_sequence and codes is None else None
    if pairs and (r := correlation(e[pairs[0]], e[pairs[1]])) >= dependence.SERIAL and dependence.may_be_time(model):
        product = r * max(0, *(correlation(u[pairs[0]], u[pairs[1]]) for u in U))
        f *= (1 - product) / (1 + product)  # Bartlett's factor for two series
    return found._replace(f=f, df_resid=df, pvalue=special.fdtrc(found.df, df, f)).evidence


@needs("family")
def refit_test(model: GeneralizedModel, addition: Addition, df: int) -> Evidence:
    """Of a GLM's real drop in deviance. A score test rejects too often where events are rare."""
    X = np.column_stack([model.problem.X, columns_of(model, addition)[:df].T])
    larger = cast(GeneralizedModel, fit_model(dataclasses.replace(model.problem, X=X), model.mask, model))
    drop = max(larger.gain_over(model), 0) if larger.fit.status == model.fit.status else np.nan
    if model.problem.penalty and drop >= 0:
        drop = float(for_numpy(likelihood_ratio, model.wide, larger.wide).statistic) / larger.excess
    return Evidence(drop, df, special.chdtrc(df, drop))
