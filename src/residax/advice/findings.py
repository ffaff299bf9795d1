"""What is wrong with a model, and what would mend it."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from residax.frames.naming import Names

if TYPE_CHECKING:
    import residax

# In the order in which a report gives them.
Kind = Literal[
    "separation", "family", "overdispersion", "underdispersion", "zeros", "outlier", "break", "link", "curvature",
    "dependence", "autocorrelation", "variance", "influence", "leverage", "collinearity", "normality", "data",
]  # fmt: skip
RemedyKind = Literal["transform", "term", "weights", "cases", "family", "errors"]


@dataclasses.dataclass(frozen=True)
class Finding:
    """One thing that a careful analyst would mention.

    Attributes:
        kind: "outlier", "leverage", "influence", "curvature", "variance", "normality", "dependence",
            "autocorrelation", "collinearity", "data" or "family"; where time is known, "break"; and for a GLM also
            "separation", "overdispersion", "underdispersion", "zeros" or "link". "variance" is heteroscedasticity.
        message: what is wrong, the evidence, how much it matters, and what to do. The wording may change.
        cases: the labels of the rows concerned, worst first, as `Report.without` takes them.
        positions: the same rows counted from 0, as the functions of a `Fit` take them.
    """

    kind: Kind
    message: str
    cases: tuple[Hashable, ...] = ()
    positions: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.message


@dataclasses.dataclass(frozen=True)
class Remedy:
    """A change of the model that was tried, and helped. It may join several steps.

    Attributes:
        kind: that of its first step: "transform", "term", "weights", "cases", "family" or "errors".
        description: the change, the findings that it clears and what it does to the coefficients, in words that may
            change.
        code: one Python expression that makes the change, and needs only the name `report`.
        clears: the places in `report.findings` of the findings that are gone after `apply()`.
    """

    kind: RemedyKind
    description: str
    code: str
    _report: Any = dataclasses.field(repr=False, compare=False)
    clears: tuple[int, ...] = ()

    def apply(self) -> "residax.Report":
        """The `Report` of the changed model, which is what `code` gives."""
        return eval(self.code, {"report": self._report})

    def __str__(self) -> str:
        return f"{self.description}\n{self.code}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that was stored without `clears` spoke of findings that its report may now number differently."""
        vars(self).update(state if "clears" in state else state | state["_report"]._renewed(state["code"]))


class Fault(NamedTuple):
    """A finding, before the remedies are known."""

    kind: Kind
    evidence: str
    advice: str = ""  # for when no remedy clears it
    rows: Any = ()
    urgent: bool = False  # the rest of the report cannot be read without it
    subject: str = ""  # the term that a fault of the mean is about
    later: bool = False  # it shows only in the mended model

    def finding(self, names: Names) -> Finding:
        message = f"{self.evidence} {self.advice}".strip()
        return Finding(self.kind, message, tuple(map(names.label, self.rows)), tuple(map(int, self.rows)))


class Step(NamedTuple):
    """One question's answer."""

    kind: RemedyKind
    words: str  # an order, in lower case
    changes: dict[str, Any]  # the arguments of `Report.refit`
    mends: tuple[Kind, ...] = ()  # first the fault that it answers. Any other finding that it clears was a symptom
    subject: str = ""  # a later step on the same subject takes its place
    terms: tuple[str, ...] = ()  # of the mean, that it changes or builds on
    form: str = ""  # of a change that is harder to read than a logarithm
    doubt: float = 0  # the gain in twice the log-likelihood by which it must beat its rivals
    rows: np.ndarray = np.empty(0, int)  # to leave out
    slope: Callable[[np.ndarray], np.ndarray] | None = None  # of a new scale for the response, at its new values
