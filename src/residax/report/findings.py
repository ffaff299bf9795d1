"""What is wrong with a model, most serious first.

Each check has its own share of the false-alarm rate, in `case_findings` and `model_findings`. The shares add up to
about 10%, and the tests of every case and every column are Bonferroni-corrected, so the total does not grow with n or
p.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple

from residax.frames.naming import Names

Kind = Literal[
    "outlier", "leverage", "influence", "curvature", "variance", "normality", "autocorrelation", "collinearity", "data"
]


@dataclasses.dataclass(frozen=True)
class Finding:
    """One thing that a careful analyst would mention.

    Attributes:
        kind: "outlier", "leverage", "influence", "curvature", "variance", "normality", "autocorrelation",
            "collinearity" or "data".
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


class Ranked(NamedTuple):
    """A finding before it is put in order. Severity runs from 0, negligible, to 100, nothing else can be trusted."""

    severity: float
    kind: Kind
    message: str
    rows: Any = ()

    def finding(self, names: Names) -> Finding:
        return Finding(self.kind, self.message, tuple(map(names.label, self.rows)), tuple(map(int, self.rows)))
