"""A fitted model in NumPy arrays. Each kind has the same few measures, so that a question need not ask which."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Concatenate, ParamSpec, TypeVar

import numpy as np

from residax.core.generalized import AnyFit
from residax.diagnostics.evidence import Cases, Columns, Generalized, absorbed_effects, basis, without_effects
from residax.frames.naming import shorten
from residax.frames.problem import Problem
from residax.frames.wording import counted, number
from residax.models.estimator import Need
from residax.runtime.running.programs import for_numpy

M = TypeVar("M", bound="Model")
P = ParamSpec("P")
R = TypeVar("R")


@dataclasses.dataclass(frozen=True, eq=False)
class Model(abc.ABC):
    """A fit and its statistics. It is a plain value: each question works out what else it needs."""

    problem: Problem
    mask: np.ndarray  # false for the cases that were left out on purpose
    fit: Any  # a `Fit` or `GLMFit`
    padded: Any  # the same with unused rows, for the kernels
    wide: AnyFit  # and with unused columns too
    cases: Cases
    columns: Columns

    predictor_name: ClassVar[str]
    spread_name: ClassVar[str]
    test_name: ClassVar[str] = ""  # that goes before the name of a test on the working fit
    distance_name: ClassVar[str] = "cooks_distance"  # of its `distances`, in a table
    scope: ClassVar[str] = ""  # that goes after their name in a sentence

    def offers(self, need: Need) -> bool:
        return need in self.problem.estimator.offers

    @property
    @abc.abstractmethod
    def predictor(self) -> np.ndarray:
        """What the columns add up to, with any offset that is part of the fit."""

    @property
    @abc.abstractmethod
    def scale(self) -> float:
        """The root of the dispersion."""

    @property
    @abc.abstractmethod
    def spread(self) -> tuple[float, float]:
        """The residuals' size on the scale of a standard deviation, and as a reader knows it by `spread_name`."""

    @abc.abstractmethod
    def fitness(self) -> float:
        """Twice the log-likelihood, which puts models of one set of responses on one footing."""

    @abc.abstractmethod
    def errors(self, rows: np.ndarray) -> np.ndarray:
        """How far the responses of any rows, in use or not, reach from what the model expects."""

    @abc.abstractmethod
    def surprises(self, rows: np.ndarray) -> np.ndarray:
        """Their sizes in standard deviations."""

    @abc.abstractmethod
    def measures(self) -> list[str]:
        """For the headline."""

    def gain_over(self, other: "Model") -> float:
        """For a model of the same family, in units of the variance that the responses really have."""
        return self.fitness() - other.fitness()

    def dispersion(self, estimate: float) -> float:
        """The estimate, but no less than a family's own. A 0/1 response has only its family's."""
        if not self.problem.estimator.family.knows_dispersion:
            return max(estimate, 1e-300)
        return 1.0 if self.problem.is_binary else max(estimate, 1.0)

    @property
    def units(self) -> np.ndarray | None:
        """Each row's level of the largest absorbed factor, or -1."""
        return None

    def without_effects(self, Z: np.ndarray) -> np.ndarray:
        """What absorbed effects leave of (k, rows in use), on the weighted scale."""
        return Z

    def tied_predictor(self, rows: np.ndarray) -> np.ndarray:
        """With no offset. It is summed column by column, so that equal rows tie."""
        terms = (x[rows] * b for x, b in zip(self.fit.X.T, self.fit.coef, strict=True) if np.isfinite(b))
        return np.asarray(sum(terms) + np.zeros(1))

    def of_the_columns(self) -> tuple[np.ndarray, int]:
        """The leverages and the rank, less those of absorbed effects."""
        return self.cases.leverage, int(self.fit.rank)

    def distances(self) -> np.ndarray:
        """Cook's, for the coefficients that the reader sees."""
        return np.asarray(self.cases.cooks)


class LinearModel(Model):
    predictor_name, spread_name = "the fitted values", "sigma"

    @property
    def predictor(self) -> np.ndarray:
        return self.fit.fitted

    @property
    def scale(self) -> float:
        return self.fit.sigma

    @property
    def spread(self) -> tuple[float, float]:
        return self.fit.sigma, self.fit.sigma

    def fitness(self) -> float:
        fit = self.fit
        return of_squares(fit.sigma**2 * fit.df_resid, int(fit.nobs)) + float(np.log(fit.weights[fit.mask]).sum())

    def errors(self, rows: np.ndarray) -> np.ndarray:
        fit = self.fit
        return fit.y[rows] - np.where(np.isnan(fit.coef), 0, fit.X[rows]) @ np.nan_to_num(fit.coef)

    def surprises(self, rows: np.ndarray) -> np.ndarray:
        return np.abs(self.errors(rows) * np.sqrt(self.fit.weights[rows])) / self.fit.sigma

    def measures(self) -> list[str]:
        fit = self.fit
        return [counted(fit.rank, "coefficient"), f"sigma {number(fit.sigma)}", f"R-squared {number(fit.r_squared)}"]


class PanelModel(LinearModel):
    """With absorbed effects. Among thousands of them, no Cook's distance would be large."""

    distance_name, scope = "cooks_of_slopes", " for the slopes"

    @property
    def units(self) -> np.ndarray:
        return self.problem.names.absorbed[factor_order(self.problem)[0]].codes

    @functools.cached_property
    def _absorbed(self) -> np.ndarray:
        return for_numpy(absorbed_effects, self.wide)

    def errors(self, rows: np.ndarray) -> np.ndarray:
        errors, units = super().errors(rows) - self._absorbed[rows], self.units
        own = np.unique(units[rows], return_inverse=True)[1]
        means = np.bincount(own, errors) / np.bincount(own)  # for a firm that was left out whole, and so has no effect
        return np.where(np.isin(units[rows], units[self.fit.mask]), errors, errors - means[own])

    def without_effects(self, Z: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(Z), len(self.wide.y)))
        whole[:, self.wide.mask] = Z
        return np.array([for_numpy(without_effects, self.wide, z)[self.wide.mask] for z in whole])

    def tied_predictor(self, rows: np.ndarray) -> np.ndarray:
        return self.fit.fitted[rows]

    def of_the_columns(self) -> tuple[np.ndarray, int]:
        return np.sum(basis(self.fit) ** 2, axis=0), int(np.count_nonzero(~np.isnan(self.fit.coef)))

    def distances(self) -> np.ndarray:
        h, rank = self.of_the_columns()
        return self.cases.standardized**2 * h / np.maximum(rank * self.cases.slack, np.finfo(float).tiny)

    def measures(self) -> list[str]:
        fit, slopes, (_, sigma, share) = self.fit, self.of_the_columns()[1], super().measures()
        if fit.sigma > 0:
            explained = np.sum((basis(fit)[:, fit.mask] @ (fit.y * np.sqrt(np.abs(fit.weights)))[fit.mask]) ** 2)
            share += f" ({number(explained / (explained + fit.sigma**2 * fit.df_resid))} within)"
        return [f"{counted(slopes, 'coefficient')} and {counted(fit.rank - slopes, 'absorbed effect')}", sigma, share]


@dataclasses.dataclass(frozen=True, eq=False)
class GeneralizedModel(Model):
    glm: Generalized

    predictor_name, spread_name, test_name = "the linear predictor", "the deviance", "score "

    @property
    def predictor(self) -> np.ndarray:
        return self.fit.linear_predictor

    @property
    def scale(self) -> float:
        return np.sqrt(self.fit.dispersion)

    @property
    def spread(self) -> tuple[float, float]:
        return np.sqrt(self.fit.deviance), self.fit.deviance

    @property
    def excess(self) -> float:
        """By how much the responses vary more than the fit takes them to."""
        return self.dispersion(float(self.glm.dispersion)) / float(self.fit.dispersion)

    def fitness(self) -> float:
        """A quasi family has Nelder and Pregibon's extended quasi-likelihood. A proportion's is a density."""
        fit = self.fit
        n, weights, y = int(fit.nobs), fit.weights[fit.mask], fit.y[fit.mask]
        if self.offers("distribution"):
            return 2 * float(self.glm.log_likelihood + (np.log(weights).sum() if fit.family == "binomial" else 0))
        margin = max(fit.deviance, 1e-300) / n / (6 * weights)  # that keeps the variance of a zero above 0
        variances = (y + margin) * (1 - y + margin if fit.family == "quasibinomial" else 1)
        return of_squares(fit.deviance, n) - float(np.log(variances / weights).sum())

    def gain_over(self, other: Model) -> float:
        if self.fit.family == "negative_binomial":  # each has its own theta
            return super().gain_over(other)
        return float(other.fit.deviance - self.fit.deviance) / self.dispersion(float(self.glm.dispersion))

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """Its responses are not its mean plus errors, so they count from 0."""
        return self.fit.y[rows]

    def surprises(self, rows: np.ndarray) -> np.ndarray:
        return self.glm.surprise[rows]

    def measures(self) -> list[str]:
        fit, names, estimator = self.fit, self.problem.names, self.problem.estimator
        parts = [counted(fit.rank, "coefficient")]
        parts += [f"the event is {names.response} = {shorten(names.event, 40)!r}"] if names.event else []
        parts.append(estimator.describe(estimator.family.name))
        parts.append(f"deviance {number(fit.deviance)} on {fit.df_resid:,} df")
        if fit.family == "negative_binomial":
            return [*parts, f"theta {number(fit.theta)}"]
        return parts if estimator.family.knows_dispersion else [*parts, f"dispersion {number(fit.dispersion)}"]


def needs(need: Need) -> Callable[[Callable[Concatenate[M, P], R]], Callable[Concatenate[Model, P], R | None]]:
    """For a question that only some models can be asked. Any other has no answer."""

    def decorate(question: Callable[..., R]) -> Callable[..., R | None]:
        @functools.wraps(question)
        def asked(model: Model, *args: Any, **kwargs: Any) -> R | None:
            return question(model, *args, **kwargs) if model.offers(need) else None

        return asked

    return decorate


def of_squares(sse: float, n: int) -> float:
    """For normal errors of weight 1. An exact fit gets a large finite value."""
    return -n * (math.log(2 * math.pi * max(sse, 1e-300) / n) + 1)


def factor_order(problem: Problem) -> list[int]:
    """The places of the absorbed factors in the formula, with the largest first, as a fit has them."""
    return sorted(range(len(terms := problem.names.absorbed)), key=lambda k: -terms[k].size)
