"""What is wrong with a model, and what would mend it.

Each check has its own share of the false-alarm rate. The tests of every case and every column are Bonferroni-corrected,
so the total does not grow with n or p.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

from residax.frames.naming import Names

Kind = Literal[
    "outlier", "leverage", "influence", "curvature", "variance", "normality", "autocorrelation", "collinearity", "data",
    "family", "separation", "overdispersion", "link",
]  # fmt: skip
SUSPECT = 0.1  # a p-value that is worth a second look
THIS_FINDING = "\0"  # in advice, until the order is known
RemedyKind = Literal["transform", "term", "weights", "cases", "family", "errors"]


@dataclasses.dataclass(frozen=True)
class Finding:
    """One thing that a careful analyst would mention.

    Attributes:
        kind: "outlier", "leverage", "influence", "curvature", "variance", "normality", "autocorrelation",
            "collinearity", "data" or "family"; and for a GLM also "separation", "overdispersion" or "link".
        message: what is wrong, the evidence, how much it matters, and what to try. The wording may change.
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
    """A change of the model that was tried, and helped.

    Attributes:
        kind: "transform", "term", "weights", "cases", "family" or "errors".
        description: the change, the findings that it clears and what it does to the coefficients, in words that may
            change.
        code: one Python expression that makes the change, and needs only the name `report`.
    """

    kind: RemedyKind
    description: str
    code: str
    _report: Any = dataclasses.field(repr=False, compare=False)

    def apply(self) -> Any:
        """The `Report` of the changed model, which is what `code` gives."""
        return eval(self.code, {"report": self._report})

    def __str__(self) -> str:
        return f"{self.description}\n{self.code}"


class Ranked(NamedTuple):
    """A finding before it is put in order. Severity runs from 0, negligible, to 100, nothing else can be trusted."""

    severity: float
    kind: Kind
    evidence: str
    advice: str = ""  # for when no remedy that was tried clears it
    rows: Any = ()
    settled: bool = False  # the advice already takes the remedies into account
    topic: str = ""  # that tells findings of one kind apart

    @property
    def is_mendable(self) -> bool:
        """Whether it is worth a search for remedies."""
        return self.severity > 0 and self.kind not in ("data", "collinearity", "leverage", "separation")

    def finding(self, names: Names, place: int) -> Finding:
        advice = self.advice.replace(THIS_FINDING, f"report.findings[{place}]")
        message = f"{self.evidence} {advice}".strip()
        return Finding(self.kind, message, tuple(map(names.label, self.rows)), tuple(map(int, self.rows)))


class Verdict(NamedTuple):
    """The outcome of a check. Its finding, whose severity is 0 if it is negligible, is worded only if it is needed."""

    pvalue: float  # allowing for the number of tests behind it
    describe: Callable[[], Ranked]
