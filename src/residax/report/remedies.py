"""Try the candidate remedies, and rank those that help.

All are scored by twice the log-likelihood of the responses as they were given, less a charge for each choice that the
search made and for each case that is left out.
"""

import contextlib
from collections.abc import Iterator
from importlib.util import find_spec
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
from residax.report.outliers import ONE_CASE, Outliers, find_outliers
from residax.report.revision import revise

_FOR_A_CASE = 1.5  # a simple change of the model is better than the loss of data
_FOR_A_FINDING = 3
_DECISIVE = 10  # the lead over leaving them out, at which a change of the model acquits the outliers
_MOST_EXAMINED = 7
_MOST_SHOWN = 4
_UNCHECKABLE = Status.NOT_CONVERGED | Status.BOUNDARY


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
    if not found.faults or analysis.fit.df_resid < 3:
        return found.findings, []
    sampled = analysis.sampled_rows
    # In large data the search starts again on the sample, where each refit is quick.
    base = found if sampled is None else Examination.of(analysis.sample, outliers=_in_sample(found, sampled))
    if not (trials := _ranked(base, found)):
        return found.findings, []

    def in_all_rows(trial: _Trial) -> Examination:
        if sampled is None or trial.candidate.kind == "cases":
            return trial.found
        return trial.found._replace(findings=[f._replace(rows=sampled[list(f.rows)]) for f in trial.found.findings])

    best, outliers = trials[0], found.outliers.rows
    rival = max((trial.gain for trial in trials if trial.candidate.kind == "cases"), default=-np.inf)
    if best.candidate.kind == "errors":
        if found.outliers.masked and rival == -np.inf:
            found = Examination.of(analysis, found.before, find_outliers(analysis, independent=False))
    elif len(outliers) and best.gain > rival + _DECISIVE:
        lasting = best.found.outliers.rows
        if sampled is not None:
            changed = Analysis(revise(analysis, best.candidate.changes, {}), analysis.mask)
            lasting = np.flatnonzero(changed.per_case("outlier_pvalues") < ONE_CASE)
        if len(excused := np.setdiff1d(outliers, lasting, assume_unique=True)):
            found, trials = found.excusing(excused), [trial for trial in trials if trial.candidate.kind != "cases"]
    advice = [_advice(found, trial, in_all_rows(trial), base.analysis) for trial in trials[:_MOST_SHOWN]]
    after, own = in_all_rows(best), best.candidate.kind == "cases"
    findings = [
        finding._replace(advice="The first remedy clears this.")
        if _is_cleared(finding, after) and not (len(finding.rows) and (own or finding.settled))
        else finding
        for finding in found.findings
    ]
    return findings, advice


def _in_sample(found: Examination, sampled: np.ndarray) -> Outliers:
    rows, remote = (np.flatnonzero(np.isin(sampled, some)) for some in (found.outliers.rows, found.outliers.remote))
    return found.outliers._replace(rows=rows, rest=found.outliers.rest.sample, remote=remote)


def _ranked(base: Examination, whole: Examination) -> list[_Trial]:
    """The trials that helped, best first. `base` is `whole`, or its sample."""
    n, trials = int(base.analysis.fit.nobs), list(_refits(base))
    if len(whole.outliers.rows):
        cases = _without_outliers(whole, n)
        # A change that only the outliers ask for bends the model to fit them.
        enough = 1.1 * max(cases.gain, 0) + _DECISIVE / 2
        trials = [cases, *(trial for trial in trials if trial.candidate.support > 0 or trial.gain > enough)]
    trials.sort(key=lambda trial: (trial.candidate.kind not in ("cases", "errors"), -trial.gain))

    helpful, serial = [], _serial_gain(base, n)
    for trial in trials[: _MOST_EXAMINED if base is whole else 4]:
        gain, kind = trial.gain, trial.candidate.kind
        if kind == "cases":
            settled = None if base is whole else Outliers.none(trial.analysis)
            before, after = whole, Examination.of(trial.analysis, whole.before or whole.analysis, settled)
        else:
            before, after = base, Examination.of(trial.analysis)
        if serial and kind != "errors":
            # Correlated errors look like curves, funnels and groups, so the change must gain beyond what they explain.
            gain += _serial_gain(after, n)
            if gain < serial:
                continue
        if after.faults < before.faults or trial.gain > min(n / 4, 4 * _DECISIVE):
            helpful.append(trial._replace(gain=gain - _FOR_A_FINDING * after.faults, found=after))
    return sorted(helpful, key=lambda trial: -trial.gain)


def _without_outliers(found: Examination, n: int) -> _Trial:
    """Its gain is scaled to `n` cases."""
    analysis, (rows, rest, masked, *_) = found.analysis, found.outliers
    gain = rest.likelihood + likelihoods.of_cases_left_out(rest.fit, rows, bool(masked and masked.apart))
    gain -= analysis.likelihood + _FOR_A_CASE * len(rows)
    proviso = f"if {agree(rows, 'it proves', 'they prove')} to be wrong or of another kind"
    text = f"Leave out {case_list(analysis.names, np.sort(rows), 'case')}, {proviso}"
    return _Trial(Candidate("cases", text, {}, 0), gain * n / analysis.fit.nobs, rest)


def _serial_gain(found: Examination, n: int) -> float:
    if not any(finding.kind == "autocorrelation" and finding.severity for finding in found.findings):
        return 0
    return max(likelihoods.gain_from_lag(found.analysis.sample.checks["correlation"], n) - np.log(n) - 2, 0)


def _refits(found: Examination) -> Iterator[_Trial]:
    analysis = found.analysis
    for candidate in candidates(found):
        # A formula needs the `report` extra, and a stored report has lost the caller's own functions.
        with contextlib.suppress(ImportError, ValueError):
            problem = revise(analysis, candidate.changes, {})
            if np.array_equal(problem.complete & analysis.mask, analysis.fit.mask):
                changed = Analysis(problem, analysis.mask, analysis)
                gain = changed.likelihood - analysis.likelihood + candidate.bonus
                gain = min(gain, gain * candidate.simplicity)
                if not changed.fit.status & _UNCHECKABLE and (gain > 0 or candidate.kind == "errors"):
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
    result = "That fits better"
    if cleared:
        result = f"That clears {agree(cleared, 'finding', 'findings')} {listing(cleared, most=12)}"
    if len(cleared) > 1 and trial.gain > 0 and candidate.kind != "errors":
        result += ", which probably have this one cause"
    result += f", but leaves {agree(left, 'a finding', 'findings')} of {listing(left)}." if left else "."
    sample = f"It was tried on a sample of {base.fit.nobs:,} rows." * (base is not analysis)
    untried = (
        "" if find_spec("formulaic") else "Powers and new terms may do better, but need residax[report] to be tried."
    )
    sentences = f"{candidate.description}.", sample, result, effect(base, trial.analysis), untried
    return Advice(candidate.kind, " ".join(filter(None, sentences)), code)


def _literal(text: str) -> str:
    """In double quotes where that needs no escapes."""
    return f'"{text}"' if text.isprintable() and not set(text) & set('"\\') else repr(text)
