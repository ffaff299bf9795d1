"""What every kind of fit must be able to do, and how a function says what more it needs."""

import abc
from typing import Any, ClassVar, Generic, Literal, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from residax.core.estimability import are_estimable
from residax.core.fitting import data_of, on_rows
from residax.core.generalized import AnyFit, working
from residax.core.model import Data, Fit
from residax.core.shapes import AnyArray, CaseFlags, PerCase
from residax.models.families import Family
from residax.models.objective import Start
from residax.numerics.control import rarely

F = TypeVar("F", bound=AnyFit)
Rows = Array | np.ndarray | slice

# linear: it is its own working fit, so errors add to its mean, and deletions and added columns need no refit.
# family: it is a `GLMFit`. distribution: responses can be drawn from it. columns: no effect is absorbed.
Need = Literal["linear", "family", "distribution", "columns"]


class Estimator(abc.ABC, Generic[F]):
    """How a kind of fit is made. It is hashable and holds no arrays, so it can be a static argument."""

    family: Family  # of the response. Least squares has the Gaussian one
    penalty: ClassVar[str | None] = None

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @property
    @abc.abstractmethod
    def offers(self) -> frozenset[Need]: ...

    def describe(self, noun: str) -> str:
        """The noun, with what sets this estimator apart from others of its family."""
        return noun

    @property
    def can_hurry(self) -> bool:
        """Whether a `hasty` fit saves time."""
        return False

    @abc.abstractmethod
    def fit(self, data: Data, offset: PerCase | None = None, start: Start | None = None, *, hasty: bool = False) -> F:
        """It reads the rows itself. A `start` only saves time, and a `hasty` fit may give up as `NOT_CONVERGED`."""

    @abc.abstractmethod
    def offset(self, fit: F) -> PerCase | None: ...

    @abc.abstractmethod
    def pearson_residuals(self, fit: F) -> PerCase:
        """NaN in rows not in use."""

    @abc.abstractmethod
    def deviance_residuals(self, fit: F) -> PerCase:
        """0 in rows not in use."""

    @abc.abstractmethod
    def deletion_residuals(self, fit: F) -> PerCase:
        """The signed root of what deleting each case takes off the deviance."""

    def start(self, fit: F) -> Start | None:
        """For a model that is near this one."""
        return None

    def refit(self, fit: F, rows: Rows = slice(None), **changes: Any) -> F:
        """The same model on these `rows` of its data, and then with `changes` to its `y`, `mask` or `columns`."""
        data, offset, start = data_of(fit), self.offset(fit), self.start(fit)
        absorb = tuple(factor.take(rows) for factor in data.absorb)
        data = data._replace(X=fit.X[rows], y=fit.y[rows], weights=fit.weights[rows], absorb=absorb)._replace(**changes)
        return self.fit(data, None if offset is None else offset[rows], start and start._replace(eta=start.eta[rows]))

    def unvarying(self, fit: F) -> CaseFlags | None:
        """The cases that it fits although they are separated, if it can. Their residuals say nothing of a variance."""
        return None

    def varies(self, fit: F, contrasts: Array | None = None) -> Any:
        """Which coefficients, or (k, p) `contrasts` of them, rest on no such cases. Only those have a robust error."""
        if (rows := self.unvarying(fit)) is None:
            return True
        last = lax.stop_gradient(working(fit))
        contrasts = jnp.eye(len(fit.coef), dtype=fit.y.dtype) if contrasts is None else lax.stop_gradient(contrasts)

        def without_them() -> Array:
            return are_estimable(on_rows(last, last.mask & ~rows), jnp.where(last._span.kept, contrasts, 0))

        return rarely(rows.any(), without_them, jnp.ones(len(contrasts), bool))

    def predicting(self, fit: F) -> Fit:
        """A least-squares fit that has the same coefficients."""
        return working(fit)

    def dispersion_df(self, fit: F) -> AnyArray:
        """The degrees of freedom of the estimated dispersion; infinite if it is known, which makes a t normal."""
        return fit.df_resid
