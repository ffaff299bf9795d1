"""What must be said of the input, which involves no chance."""

from collections.abc import Iterator

import numpy as np

from residax.advice.findings import Fault
from residax.advice.shared.models import Model
from residax.core.status import Status
from residax.formulas import series
from residax.frames import keys, levels
from residax.frames.wording import agree, case_list, counted, number, percent
from residax.models.families import Family

NO_INTERCEPT = "intercept"


def faults(model: Model) -> Iterator[Fault]:
    fit, problem, status = model.fit, model.problem, Status(int(model.fit.status))
    if unusable := _unusable(model, status):
        yield unusable
    if Status.ILL_CONDITIONED in status:
        yield _urgent(
            "rounding",
            "Rounding may have left fewer than three correct digits in these results. Centre the predictors and the "
            "response, or drop a nearly dependent column; rx.condition_indices(report.fit) shows which.",
        )
    yield from (_urgent(note, note) for note in problem.notes)
    yield from (_urgent("levels", note) for note in (*problem.untidy, *levels.of_groups(problem)))
    yield from (_urgent("series", note) for note in series.crossings(problem))
    yield from _of_time(model)
    if problem.expects_constant and not fit.has_intercept:
        yield _urgent(
            NO_INTERCEPT,
            "The design has no constant (intercept), so the fit is forced through the origin and R-squared is measured "
            "about zero. If that is not what you meant, pass rx.add_intercept(X).",
        )
    if problem.counts_cases and not problem.covariance and np.any(fit.weights[fit.mask] % 1):
        yield _urgent(
            "weights",
            "The weights of this 0/1 response are not whole numbers, as in a survey, but the classical standard errors "
            f"take them to count {number(fit.weights[fit.mask].sum())} independent cases. "
            'For sampling weights, use report.refit(covariance="HC3").',
        )
    if Status.MISSING_ROWS in status:
        rows = np.flatnonzero(model.mask & (problem.weights != 0) & ~fit.mask)
        yield Fault(
            "data",
            f"{len(rows):,} of {len(fit.y):,} rows ({percent(len(rows) / len(fit.y))}) {agree(rows, 'was', 'were')} "
            "left out because a value is missing, or undefined after a transformation: "
            f"{case_list(problem.names, rows, 'case')}.",
            "The results describe the complete rows; check that those are typical.",
            rows,
            subject="missing",
        )


def _of_time(model: Model) -> Iterator[Fault]:
    problem, frame = model.problem, model.problem.origin.frame
    if (timeline := problem.timeline) is None:
        return
    if not timeline.is_ordered:
        yield Fault("data", f"Serial correlation was not tested. {timeline.tie}".strip(), subject="ties")
    if len(rows := np.flatnonzero(model.fit.mask & (timeline.units < 0))):
        evidence = (
            f"{case_list(problem.names, rows)} {agree(rows, 'has', 'have')} no {' or no '.join(timeline.names)}, and "
            "so no neighbours. No remedy can add a step in time while such rows are in the model."
        )
        yield Fault("data", evidence, rows=rows, subject="undated")
    if len(skips := timeline.skips) and timeline.time and (problem.is_serial or series.lagged(problem)):
        before, after = keys.shown(frame, timeline.names, skips[0, 0]), keys.value_at(frame, timeline.time, skips[0, 1])
        evidence = (
            f"Periods are missing in {counted(len(skips), 'place')}, as from {before} to {keys.as_text(after)}, and "
            "lags do not close up there. If such rows do follow each other, number the periods and pass that as `time`."
        )
        yield Fault("data", evidence, subject="skips")


def _urgent(subject: str, message: str, rows: np.ndarray | tuple[()] = ()) -> Fault:
    return Fault("data", message, rows=rows, urgent=True, subject=subject)


def _unusable(model: Model, status: Status) -> Fault | None:
    """Why the model cannot be checked."""
    fit, response = model.fit, model.problem.names.response
    if Status.NOT_CONVERGED in status:
        message = (
            "The fit did not converge, so it has no estimates. Perhaps no coefficients keep every mean in its range. "
            "Add an intercept or try the family's default link, and look for a gross value."
        )
    elif Status.BOUNDARY in status:
        return _boundary(model)
    elif Status.TOO_FEW_CASES in status and not (fit.nobs > fit.rank + 1 and np.ptp(fit.y[fit.mask]) == 0):
        message = (
            f"There are too few cases to check the model: {fit.nobs} for {counted(fit.rank, 'coefficient')}, "
            f"where the diagnostics need {fit.rank + 2}. Use fewer terms or more cases."
        )
    elif np.ptp(fit.y[fit.mask]) == 0 and (model.offers("family") or Status.PERFECT_FIT in status):
        message = f"The response {response} is constant, so there is nothing to explain."
    elif Status.PERFECT_FIT in status and Status.SEPARATION not in status:
        message = (
            f"The response {response} is fitted exactly, so there are no residuals to check. "
            "Make sure that it was not computed from the predictors."
        )
    else:
        return None
    return _urgent("unusable", message)


def _boundary(model: Model) -> Fault:
    fit = model.fit
    rows = np.flatnonzero(np.isin(fit.linear_predictor, [bound.eta for bound in Family.of(fit).bounds]))
    ends = " or ".join(f"{end:g}" for end in np.unique(fit.y[rows]))
    robust = 'family="poisson", covariance="HC0"' if fit.link == "log" else 'family=None, covariance="HC3"'
    other = "" if fit.link == "inverse" else f"report.refit({robust}) estimates the same effects with standard errors; "
    return _urgent(
        "unusable",
        f"The best fit with the {fit.link} link lies on the boundary: {case_list(model.problem.names, rows, 'case')} "
        f"{agree(rows, 'has', 'have')} a fitted mean of exactly {ends}. The coefficients are the best that keep every "
        "mean in its range, but they have no standard errors, and the model cannot be checked. "
        f"The link may not suit the data. {other}report.refit(link=None) uses the default link.",
        rows,
    )
