"""Findings about the model's assumptions. Each gives the size of the departure beside its p-value."""

from collections.abc import Callable, Iterator

from residax.report import error_checks, mean_checks
from residax.report.analysis import Analysis
from residax.report.findings import SUSPECT, Ranked, Verdict
from residax.report.outliers import Outliers, is_two_valued

_NEGLIGIBLE = " With this many cases even a slight departure is detected, and this one is too small to matter much."

# Each with its share of the false-alarm rate.
_CHECKS: tuple[tuple[Callable[[Analysis], Verdict | None], float], ...] = (
    (mean_checks.curvature, 0.02),
    (mean_checks.interaction, 0.01),
    (error_checks.variance, 0.02),
    (error_checks.normality, 0.015),
    (error_checks.autocorrelation, 0.01),
    (error_checks.overdispersion, 0.02),
)


def model_findings(analysis: Analysis, outliers: Outliers) -> Iterator[Ranked]:
    """What the outliers alone cause is theirs, and what they hide is reported."""
    if analysis.fit.df_resid < 2 or (is_two_valued(analysis) and not analysis.is_glm):
        return
    apart, where = len(outliers.rows), ""
    if analysis.sampled_rows is not None:
        where = f" This is from a sample of {len(analysis.sampled_rows):,} rows."
    for check, alpha in _CHECKS:
        if (without := check(outliers.rest.sample)) is None:
            continue
        if without.pvalue < alpha:
            found = without.describe()
            lead = "With the outliers left out, " + found.evidence[0].lower() if apart else found.evidence[0]
            found = found._replace(evidence=lead + found.evidence[1:])
        # Several outliers may be the fault itself, such as a heavy tail, and taking them out then weakens its test.
        elif apart > 1 and without.pvalue < SUSPECT and not (outliers.masked and outliers.masked.apart):
            if (with_all := check(analysis.sample)) is None or not with_all.pvalue < alpha:
                continue
            found = with_all.describe()
        else:
            continue
        yield found._replace(evidence=found.evidence + where + _NEGLIGIBLE * (not found.severity))
