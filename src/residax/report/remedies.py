"""Try the candidate remedies, and rank those that help.

All are scored by twice the log-likelihood of the responses as they were given, less a charge for each choice that the
search made and for each case that is left out.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from residax.core.status import Status
from residax.diagnostics import likelihoods
from residax.frames.wording import agree, case_list, listing
from residax.report.analysis import Analysis
from residax.report.candidates import Candidate, candidates
from residax.report.changes import code_without, effect
from residax.report.examination import Examination
from residax.report.findings import Ranked, RemedyKind
from residax.report.outliers import find_outliers
from residax.report.revision import revise

_COMPARED = 16_384  # rows, in runs that keep their neighbours
_RUN = 128
_FOR_A_CASE = 1.5  # a simple change of the model is better than the loss of data
_FOR_A_FINDING = 3
_DECISIVE = 10  # the lead over leaving them out, at which a change of the model acquits the outliers
_MOST_EXAMINED = 7
_MOST_SHOWN = 4


class Advice(NamedTuple):
    kind: RemedyKind
    description: str
    code: str


class _Trial(NamedTuple):
    candidate: Candidate
    gain: float
    analysis: Analysis
    found: Any = None  # its examination


def advise(found: Examination) -> tuple[list[Ranked], list[Advice]]:
    """The findings, in the light of the best remedy; and the remedies, best first."""
    analysis = found.analysis
    if not any(finding.is_mendable for finding in found.findings) or analysis.fit.df_resid < 3:
        return found.findings, []
    rows = _compared_rows(analysis)
    sampled = len(rows) < analysis.fit.nobs
    base = Analysis(analysis.problem.take(rows)) if sampled else analysis
    trials = _ranked(found, base, rows)
    if not trials:
        return found.findings, []

    def in_all_rows(trial: _Trial) -> Examination:
        if not sampled or trial.candidate.kind == "cases":
            return trial.found
        return trial.found._replace(findings=[f._replace(rows=rows[list(f.rows)]) for f in trial.found.findings])

    best, outliers = trials[0], found.outliers.rows
    if found.outliers.masked and best.candidate.kind == "errors" and all(t.candidate.kind != "cases" for t in trials):
        found = Examination.of(analysis, found.before, find_outliers(analysis, independent=False))
    rival = max((trial.gain for trial in trials if trial.candidate.kind == "cases"), default=-np.inf)
    if len(outliers) and best.candidate.kind != "errors" and best.gain > rival + _DECISIVE:
        lasting = best.found.outliers
        if sampled:  # which cases stay outliers must be decided on all the rows
            lasting = find_outliers(Analysis(revise(analysis, best.candidate.changes, {}), analysis.mask))
        if len(excused := np.setdiff1d(outliers, lasting.rows, assume_unique=True)):
            found, trials = found.excusing(excused), [trial for trial in trials if trial.candidate.kind != "cases"]
    advice = [_advice(found, trial, in_all_rows(trial), base) for trial in trials[:_MOST_SHOWN]]
    after, own = in_all_rows(best), best.candidate.kind == "cases"
    findings = [
        finding._replace(advice="The first remedy clears this.")
        if _is_cleared(finding, after) and not (len(finding.rows) and (own or finding.settled))
        else finding
        for finding in found.findings
    ]
    return findings, advice


def _compared_rows(analysis: Analysis) -> np.ndarray:
    rows = np.flatnonzero(analysis.fit.mask)
    if len(rows) <= 2 * _COMPARED:
        return rows
    starts = np.sort(np.random.default_rng(0).choice(len(rows) // _RUN, _COMPARED // _RUN, replace=False)) * _RUN
    return rows[(starts[:, None] + np.arange(_RUN)).ravel()]


def _ranked(found: Examination, base: Analysis, rows: np.ndarray) -> list[_Trial]:
    """The trials that helped, best first."""
    analysis, trials = found.analysis, list(_refits(found, base, rows))
    if len((outliers := found.outliers).rows):
        apart, count = bool(outliers.masked and outliers.masked.apart), len(outliers.rows)
        gain = outliers.rest.likelihood + likelihoods.of_cases_left_out(outliers.rest.fit, outliers.rows, apart)
        gain = (gain - analysis.likelihood - _FOR_A_CASE * count) * len(rows) / analysis.fit.nobs
        # A change that only the outliers ask for bends the model to fit them.
        trials = [
            trial for trial in trials if trial.candidate.support > 0 or trial.gain > 1.1 * max(gain, 0) + _DECISIVE / 2
        ]
        text = f"Leave out {case_list(analysis.names, outliers.rows, 'case')}, if {agree(outliers.rows, 'it proves', 'they prove')} to be wrong or of another kind"
        trials.append(_Trial(Candidate("cases", text, {}, 0), gain, outliers.rest))
    trials = sorted(trials, key=lambda trial: (trial.candidate.kind not in ("cases", "errors"), -trial.gain))
    helpful, serial = [], _serial_gain(found, len(rows))
    for trial in trials[:_MOST_EXAMINED]:
        after = Examination.of(trial.analysis, found.before or analysis if trial.candidate.kind == "cases" else None)
        left, before = (sum(f.is_mendable for f in examined.findings) for examined in (after, found))
        gain, kind = trial.gain, trial.candidate.kind
        if serial and kind != "errors":
            # Correlated errors look like curves, funnels and groups, so the change must gain beyond what they explain.
            gain += _serial_gain(after, len(rows))
            if gain < serial:
                continue
        if left < before or trial.gain > len(rows) / 4:
            helpful.append(trial._replace(gain=gain - _FOR_A_FINDING * left, found=after))
    return sorted(helpful, key=lambda trial: -trial.gain)


def _serial_gain(found: Examination, n: int) -> float:
    if not any(finding.kind == "autocorrelation" and finding.severity for finding in found.findings):
        return 0
    return max(likelihoods.gain_from_lag(found.analysis.checks["correlation"], n) - np.log(n) - 2, 0)


def _refits(found: Examination, base: Analysis, rows: np.ndarray) -> Iterator[_Trial]:
    analysis = found.analysis
    for candidate in candidates(found, rows):
        # A formula needs the `report` extra, and a stored report has lost the caller's own functions.
        with contextlib.suppress(ImportError, ValueError):
            problem = revise(analysis, candidate.changes, {})
            if np.array_equal(problem.complete & analysis.mask, analysis.fit.mask):
                changed = Analysis(problem, analysis.mask, base) if base is analysis else Analysis(problem.take(rows))
                gain = changed.likelihood - base.likelihood + candidate.bonus
                gain = min(gain, gain * candidate.simplicity)
                if not changed.fit.status & Status.NOT_CONVERGED and (gain > 0 or candidate.kind == "errors"):
                    yield _Trial(candidate, gain, changed)


def _is_cleared(finding: Ranked, after: Examination) -> bool:
    return finding.severity > 0 and finding.kind != "data" and not after.has(finding)


def _advice(found: Examination, trial: _Trial, after: Examination, base: Analysis) -> Advice:
    candidate, analysis = trial.candidate, found.analysis
    if candidate.kind == "cases":
        place = next(place for place, finding in enumerate(found.findings) if finding.kind == "outlier")
        code, base = code_without(analysis, found.outliers.rows, f"report.findings[{place}]"), analysis
    else:
        arguments = (f"{name}=" * (name != "formula") + _literal(value) for name, value in candidate.changes.items())
        code = f"report.refit({', '.join(arguments)})"

    cleared = [str(place) for place, finding in enumerate(found.findings, 1) if _is_cleared(finding, after)]
    left = list(dict.fromkeys(finding.kind for finding in after.findings if finding.is_mendable))
    result = (
        f"That clears {agree(cleared, 'finding', 'findings')} {listing(cleared, most=12)}"
        if cleared
        else "That fits far better"
    )
    result += ", which probably have this one cause" * bool(
        len(cleared) > 1 and trial.gain > 0 and candidate.kind != "errors"
    )
    result += f", but leaves {agree(left, 'a finding', 'findings')} of {listing(left)}." if left else "."
    sample = f"It was tried on a sample of {base.fit.nobs:,} rows." * (base is not analysis)
    sentences = f"{candidate.description}.", sample, result, effect(base, trial.analysis)
    return Advice(candidate.kind, " ".join(filter(None, sentences)), code)


def _literal(text: str) -> str:
    """In double quotes where that needs no escapes."""
    return f'"{text}"' if text.isprintable() and not set(text) & set('"\\') else repr(text)
