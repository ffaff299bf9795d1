"""The model that a plot is about."""

import abc
import functools
from typing import Any, ClassVar

import jax
import numpy as np

from residax.core.generalized import AnyFit, working
from residax.core.padding import pad, pad_fit
from residax.core.shapes import AnyArray
from residax.core.status import Status
from residax.diagnostics import cases, partial
from residax.diagnostics.curvature import curvature_test, tukey_test
from residax.diagnostics.cutoffs import Cutoffs, cutoffs
from residax.diagnostics.evidence import Evidence
from residax.diagnostics.generalized import link_test, quantile_residuals
from residax.diagnostics.smoothing import Curve, loess_with_errors
from residax.frames.naming import Names
from residax.inference.hypothesis import HypothesisTest
from residax.models.estimators import Needs, estimator_of, is_linear
from residax.runtime.arrays import to_numpy

_MOST_SMOOTHED = 20_000
_WIDEST_GAP = 0.25  # of the range
_FEWEST_DISTINCT = 5  # with fewer values of x, a smooth would invent the curve between them

Named = tuple[str, AnyArray]


class Subject(abc.ABC):
    """A fit with its names. It is padded with unused rows, which are NaN in every statistic and so are never drawn."""

    last_test: ClassVar[str]  # of `curvature`

    def __init__(self, model: Any, fit: AnyFit) -> None:
        given = jax.tree.map(to_numpy, fit)
        self.fit: Any = pad_fit(given)
        self.working, self.family = working(self.fit), estimator_of(fit).family.name
        self.names: Names = getattr(model, "_names", None) or Names.for_design(given.X)
        self.rules: str | Cutoffs = getattr(model, "_rules", "kutner")
        self.report = model if hasattr(model, "_statistics") else None

    @staticmethod
    def of(model: Any) -> "Subject":
        if isinstance(model, Subject):
            return model
        fit = model if isinstance(model, AnyFit) else getattr(model, "fit", None)
        if not isinstance(fit, AnyFit):
            raise TypeError(
                f"A plot needs a Fit or a Report, from `rx.fit` or `rx.diagnose`; got {type(model).__name__}."
            )
        if fit.status.ndim:
            raise ValueError(
                "A plot shows one model. Pick one from the batch with `jax.tree.map(lambda a: a[0], fit)`."
            )
        if fit.status & Status.NOT_CONVERGED:
            raise ValueError("The fit did not converge, so there is nothing to draw. See `rx.explain(fit.status)`.")
        if fit.status & Status.BOUNDARY:
            raise ValueError("The fit lies on the boundary, so it has no diagnostics. See `rx.explain(fit.status)`.")
        return (_LeastSquares if is_linear(fit, "A plot") else _Generalized)(model, fit)

    def needing(self, needs: Needs, plot: str) -> "Subject":
        needs(self.fit, f"`plots.{plot}`")
        return self

    @functools.cached_property
    def cases(self) -> Any:
        """The fields of `influence`."""
        return cases.influence(self.fit) if self.report is None else self.report._statistics

    @property
    @abc.abstractmethod
    def residuals(self) -> Named:
        """Those that are easiest to read."""

    @property
    def scaled(self) -> Named:
        """Residuals that have one variance if the model is right."""
        return self.residuals

    @property
    def studentized(self) -> Named:
        """For the normal plot."""
        return self.residuals

    @property
    @abc.abstractmethod
    def standardized(self) -> Named:
        """Those from which Cook's distance follows."""

    @property
    @abc.abstractmethod
    def predicted(self) -> Named:
        """What residuals are drawn against."""

    @property
    @abc.abstractmethod
    def curvedness(self) -> AnyArray:
        """A score for each column, which needs no refit."""

    @abc.abstractmethod
    def test_of_predicted(self) -> HypothesisTest: ...

    def remarkable(self, residuals: AnyArray) -> AnyArray:
        """The sizes by which cases earn a label. A count's quantile residual is partly random, so it cannot decide."""
        if self.residuals[0] != "quantile residual" or self.family in ("gaussian", "gamma"):
            return np.abs(residuals)
        sizes = np.abs(self.cases.standardized_residuals)
        return np.where(sizes > 2, sizes, np.nan)

    def weighty(self, y: AnyArray) -> tuple[float, float]:
        """The range of working residuals `y` that is worth showing."""
        return -np.inf, np.inf

    @property
    def fitted_columns(self) -> np.ndarray:
        """Which columns have a coefficient."""
        return ~np.isnan(self.fit.coef)

    def cutoffs(self, rules: str | Cutoffs | None) -> Cutoffs:
        """As NumPy arrays: a number for the model, or one for each padded row."""
        limits = vars(cutoffs(self.fit, self.rules if rules is None else rules))
        arrays = {name: to_numpy(np.inf if limit is None else limit).astype(float) for name, limit in limits.items()}
        return Cutoffs(**{name: pad(limit, np.nan) if limit.ndim else limit for name, limit in arrays.items()})

    @functools.cached_property
    def curvature(self) -> Evidence:
        """Of each column, and last of the fitted values. A report has computed them already."""
        if self.report is not None and (known := self.report._curvature) is not None:
            return known
        tests = curvature_test(self.fit), self.test_of_predicted()
        return Evidence(*(np.append(*(getattr(test, name) for test in tests)) for name in Evidence._fields))

    @property
    def strength(self) -> AnyArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.abs(self.fit.coef / self.fit.stderr)

    @functools.cached_property
    def added(self) -> partial.AddedVariable:
        return partial.added_variable(self.fit)

    @functools.cached_property
    def sample(self) -> np.ndarray | slice:
        """The rows that smooths use."""
        if self.fit.nobs <= _MOST_SMOOTHED:
            return slice(None)
        return np.random.default_rng(0).choice(np.flatnonzero(self.fit.mask), _MOST_SMOOTHED, replace=False)

    def can_smooth(self, x: AnyArray) -> bool:
        x = x[self.sample][self.working.mask[self.sample]]
        return len(np.unique(np.round((x - x.min()) / (np.ptp(x) or 1), 6))) >= _FEWEST_DISTINCT if len(x) else False

    def smooth(self, x: AnyArray, y: AnyArray, weights: AnyArray | None = None) -> tuple[Curve, AnyArray] | None:
        """The curve, and its standard errors."""
        rows = self.sample
        weights = np.ones_like(y) if weights is None else weights
        mask = self.working.mask[rows]
        if not self.can_smooth(x):
            return None
        curve, errors = loess_with_errors(x[rows], y[rows], weights[rows], mask)
        return curve.replace(y=np.where(self.near_data(x, curve.x), curve.y, np.nan)), errors

    def near_data(self, x: AnyArray, at: AnyArray) -> np.ndarray:
        """Where a smooth rests on data: not across a wide gap, nor out to a few lone cases."""
        x = np.sort(x[self.sample][self.working.mask[self.sample] & np.isfinite(x[self.sample])])
        breaks = np.flatnonzero(np.diff(x) > _WIDEST_GAP * np.ptp(x) * max(1, 20 / len(np.unique(x)))) + 1
        runs = [run for run in np.split(x, breaks) if len(run) >= 3]
        return np.any([np.zeros(len(at), bool), *((run[0] <= at) & (at <= run[-1]) for run in runs)], axis=0)


class _LeastSquares(Subject):
    last_test = "Curvature"

    @property
    def residuals(self) -> Named:
        weighted = np.any(self.fit.weights[self.fit.mask] != 1)
        return "Pearson residual" if weighted else "residual", self.cases.pearson_residuals

    @property
    def standardized(self) -> Named:
        return "standardized residual", self.cases.standardized_residuals

    scaled = standardized

    @property
    def studentized(self) -> Named:
        return "studentized residual", self.cases.studentized_residuals

    @property
    def predicted(self) -> Named:
        return "fitted value", self.fit.fitted

    @property
    def curvedness(self) -> AnyArray:
        return np.abs(self.curvature.statistic[:-1])

    def test_of_predicted(self) -> HypothesisTest:
        return tukey_test(self.fit)


class _Generalized(Subject):
    last_test = "Link test"

    @functools.cached_property
    def residuals(self) -> Named:
        """A count's plain ones lie in bands."""
        if "distribution" in estimator_of(self.fit).offers:
            scores = quantile_residuals(np.zeros(2, np.uint32), self.fit)
            if not np.isnan(scores[self.fit.mask]).any():
                return "quantile residual", scores
        return "standardized deviance residual", self.cases.standardized_residuals

    @property
    def standardized(self) -> Named:
        return "standardized Pearson residual", cases.standardized_residuals(self.working)

    @property
    def predicted(self) -> Named:
        """On the scale of the link, the cases do not crowd."""
        return "linear predictor", np.where(self.working.mask, self.fit.linear_predictor, np.nan)

    @property
    def curvedness(self) -> AnyArray:
        return np.abs(curvature_test(self.working).statistic)

    def test_of_predicted(self) -> HypothesisTest:
        return link_test(self.fit)

    def weighty(self, y: AnyArray) -> tuple[float, float]:
        """A working residual is huge where its weight is tiny, and a few of those would flatten the rest."""
        if not (rows := np.isfinite(y)).any():
            return super().weighty(y)
        low, high = np.quantile(y[rows], [0.005, 0.995], weights=self.working.weights[rows], method="inverted_cdf")
        return low - (high - low) / 3, high + (high - low) / 3
