"""Which estimator a fit has, or a user's arguments ask for; and whether it offers what a function needs."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from residax.core.generalized import AnyFit, GLMFit, absorbed_factors
from residax.core.model import Fit
from residax.core.shapes import AnyArray
from residax.models.estimator import Estimator, Need, Rows
from residax.models.families import Family
from residax.models.firth import Firth
from residax.models.least_squares import LeastSquares
from residax.models.likelihood import MaximumLikelihood
from residax.runtime.reading.arguments import choose
from residax.runtime.reading.reports import Analysis, fit_of

if TYPE_CHECKING:
    from typing_extensions import TypeIs


PENALTIES: dict[str | None, type[MaximumLikelihood]] = {None: MaximumLikelihood, "firth": Firth}


def read_estimator(
    family: str | None, link: str | None, penalty: str | None, *, absorbs: bool = False
) -> Estimator[Any]:
    """Raises unless they go together."""
    if family is None:
        if link is not None or penalty is not None:
            raise ValueError(f"`{'penalty' if link is None else 'link'}` needs a `family`.")
        return LeastSquares(absorbs)
    if absorbs:
        raise ValueError(
            "Only a least-squares fit can absorb effects. In a GLM, make them a factor of the model: + C(firm)."
        )
    return PENALTIES[choose(penalty, "penalty", tuple(PENALTIES))](Family.read(family, link))


def glm_estimator(fit: GLMFit) -> MaximumLikelihood:
    return PENALTIES[fit.penalty](Family.of(fit))


# By exact type, so that a new kind of fit cannot pass for the one that it extends.
ESTIMATORS: dict[type, Callable[[Any], Estimator[Any]]] = {
    Fit: lambda fit: LeastSquares(bool(absorbed_factors(fit))),
    GLMFit: glm_estimator,
}


def estimator_of(fit: AnyFit) -> Estimator[Any]:
    if type(fit) not in ESTIMATORS:
        raise TypeError(f"A {type(fit).__name__} has no estimator. Pass a fit from `rx.fit` or `rx.glm`.")
    return ESTIMATORS[type(fit)](fit)


def refit(fit: AnyFit, rows: Rows = slice(None), **changes: Any) -> AnyFit:
    return estimator_of(fit).refit(fit, rows, **changes)


def dispersion_df(fit: AnyFit) -> AnyArray:
    return estimator_of(fit).dispersion_df(fit)


_REFUSALS: dict[Need, str] = {
    "linear": "{what} is for least squares, and has no meaning for {name}. Use {advice}.",
    "family": "{what} is for a GLM, and has no meaning for {name}. Use {advice}.",
    "distribution": "{what} needs a distribution, and {name} states only a variance. Use {advice}.",
    "columns": "{what} does not take a fit with absorbed effects, since {advice}.",
}


@dataclasses.dataclass(frozen=True)
class Needs:
    """What a function needs of a fit beyond its working fit, each with the advice for a user whose fit lacks it."""

    linear: str = ""
    family: str = ""
    distribution: str = ""
    columns: str = ""
    series: bool = False  # it takes the rows to be in order of time

    def __call__(self, fit: object, what: str) -> None:
        """Raise, naming `what`. Whatever is no fit at all is left to the reading of the arguments."""
        if self.series and isinstance(fit, Analysis):
            fit._require_one_series(what)
        if isinstance(fit := fit_of(fit), AnyFit):
            estimator = estimator_of(fit)
            for need, refusal in _REFUSALS.items():
                if (advice := getattr(self, need)) and need not in estimator.offers:
                    raise TypeError(refusal.format(what=what, name=estimator.name, advice=advice))


def is_linear(fit: AnyFit, what: str) -> "TypeIs[Fit]":
    """For a function that has one form for least squares and one for GLMs. It refuses any other fit."""
    estimator = estimator_of(fit)
    if not estimator.offers & {"linear", "family"}:
        raise TypeError(f"{what} is for least squares and GLMs, and has no form for {estimator.name}.")
    return "linear" in estimator.offers
