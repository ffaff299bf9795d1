"""Every finding about one fit, most serious first."""

from typing import Any, NamedTuple

import numpy as np

from residax.report.analysis import Analysis
from residax.report.case_findings import case_findings
from residax.report.data_findings import data_findings
from residax.report.findings import Ranked
from residax.report.group_findings import group_findings
from residax.report.model_findings import model_findings
from residax.report.outliers import Outliers, find_outliers


class Examination(NamedTuple):
    analysis: Analysis
    before: Analysis | None  # with the cases that `analysis` leaves out
    outliers: Outliers
    findings: list[Ranked]

    @staticmethod
    def of(
        analysis: Analysis, before: Analysis | None = None, outliers: Outliers | None = None, excused: Any = ()
    ) -> "Examination":
        outliers = outliers or find_outliers(analysis)
        found = [
            *data_findings(analysis, before),
            *case_findings(analysis, outliers, np.asarray(excused, int)),
            *group_findings(analysis),
            *model_findings(analysis, outliers),
        ]
        return Examination(analysis, before, outliers, sorted(found, key=lambda finding: -finding.severity))

    @property
    def faults(self) -> int:
        return sum(finding.is_mendable for finding in self.findings)

    def excusing(self, excused: np.ndarray) -> "Examination":
        """With some of the outliers counted as ordinary cases."""
        rows = self.outliers.rows[~np.isin(self.outliers.rows, excused)]
        return Examination.of(
            self.analysis, self.before, Outliers(rows, self.analysis.without(rows), lasting=True), excused
        )

    def has(self, finding: Ranked) -> bool:
        """Whether a finding about another fit of the same rows holds here too."""
        if len(finding.rows) and finding.kind in ("outlier", "influence"):
            named = (other.rows for other in self.findings if other.kind in ("outlier", "influence"))
            return any(np.isin(rows, finding.rows).any() for rows in named)
        alike = {"link": "curvature"}
        return any(
            other.severity
            and (alike.get(other.kind, other.kind), other.topic)
            == (alike.get(finding.kind, finding.kind), finding.topic)
            for other in self.findings
        )
