"""`scan_pairs`: every response against every candidate."""

import warnings
from typing import Any

import numpy as np

from residax.engines.mapping import Devices, read_schedule
from residax.formulas.building import callers_names
from residax.frames.columns import plain_table
from residax.runtime.hardware import require_memory
from residax.runtime.reading.arguments import Share
from residax.runtime.running.workers import progress_bar
from residax.scans.designs import Design
from residax.scans.results import COLUMNS, Columns, joined, qvalues
from residax.scans.samples import Samples, require_same_samples
from residax.scans.score_pairs import ScoreSearch
from residax.scans.searching import Search, scale_of
from residax.scans.stacks import Stack, is_table

_MOST_RESPONSES, _MOST_ENTRIES, _MOST_PAIRS = 4096, 2**23, 2**26  # at a time
_ROW_BYTES = 400  # of a result, with the copies that make a table of it
_WHOLE = "response", "candidate", "deleted_case", "nobs", "status"
_NO_PAIRS = {name: np.empty(0, np.int32 if name in _WHOLE else float) for name in (*COLUMNS, *_WHOLE, "skewness")}


def scan_pairs(
    formula: str,
    data: Any,
    *,
    responses: Any,
    candidates: Any,
    max_pvalue: float = 1e-5,
    test: str | None = None,
    weights: Any = None,
    time: Any = None,
    unit: Any = None,
    labels: Any = None,
    family: str | None = None,
    link: str | None = None,
    penalty: str | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """Test each column of `candidates` as one more predictor of each column of `responses`, as in an eQTL study.

    The result has a row for each pair whose p-value is at most `max_pvalue`, in the order of the responses and then of
    the candidates. Its columns are `response`, `candidate`, and those of `scan`, with the values that a `scan` of that
    response would give. The q-values count every pair of columns that can be tested. They do not see the larger
    p-values, which can only make them too large.

    The `test` is "wald" for least squares, and "score" with a `family`, where every row of the result is followed up.
    `weights` has one for each sample, and the other arguments are as in `scan`. Either table may have missing values.
    A pair that fits exactly has no p-value, and so no row.

    >>> data = rx.datasets.load("savings")
    >>> wealth, ages = ({name: data[name] for name in names} for names in (["dpi", "ddpi"], ["pop15", "pop75"]))
    >>> table = rx.scan_pairs("~ sr", data, responses=wealth, candidates=ages)
    >>> print(table["response"], table["candidate"])
    ['dpi' 'dpi'] ['pop15' 'pop75']
    """
    samples = Samples.read(data, labels, "scan_pairs")
    level = float(Share(one_allowed=True).read(max_pvalue, "max_pvalue", {}, ()))
    if test not in (None, wanted := "wald" if family is None else "score"):
        raise ValueError(
            f'{"Without" if family is None else "With"} a `family`, `scan_pairs` has only test="{wanted}".'
        )
    ys, zs = Stack(responses, "responses", labels), Stack(candidates, "candidates", labels)
    _require_room(level * (len(ys.columns) * len(zs.columns)))
    # The responses move to the order of the candidates' rows.
    rows, places = samples.rows_of(zs), np.full(samples.length + 1, -1)
    own = samples.rows_of(ys)
    places[own[own >= 0]] = np.flatnonzero(own >= 0)
    require_same_samples(ys, places[rows], zs)
    if is_table(weights):
        raise ValueError("`scan_pairs` takes one weight for each sample, and no table of them.")
    both = np.where(places[rows] >= 0, rows, -1)
    model = {"weights": weights, "time": time, "unit": unit, "family": family, "link": link, "penalty": penalty}
    design = Design.read(formula, samples, zs, both, callers_names(), **model)
    if design.problem.names.absorbed:
        raise ValueError("`scan_pairs` cannot absorb effects. Make them a factor of the formula: + C(batch).")

    schedule = read_schedule(None, devices, False)
    search = (Search if family is None else ScoreSearch).of(design, level, schedule)
    found, tests = _passing(search, ys, places[rows], zs, progress)
    for doubt in filter(None, search.doubts(found)):
        warnings.warn(doubt, stacklevel=2)
    for stack in (ys, zs):
        stack.warn_of_text()

    order = np.lexsort((found["candidate"], found["response"]))
    found = {name: values[order] for name, values in found.items()}
    found["qvalue"] = qvalues(found["pvalue"], tests)
    found["deleted_case"] = design.labels(found["deleted_case"])
    names = {name: np.asarray(stack.columns)[found[name]] for name, stack in (("response", ys), ("candidate", zs))}
    return plain_table(samples.frame.library, names | {name: found[name] for name in COLUMNS})


def _passing(
    search: Search | ScoreSearch, ys: Stack, order: np.ndarray, zs: Stack, progress: bool | None
) -> tuple[Columns, int]:
    """The pairs that pass, and the number that can be tested. `order` puts the responses' rows beside the others."""
    most = max(_MOST_ENTRIES // len(order), 1)
    width = min(len(ys.columns), _MOST_RESPONSES, max(most // search.vectors, 1))
    parts, tests = list[Columns](), 0
    with progress_bar(len(ys.columns) * len(zs.columns), progress) as advance:
        for first, Y in ys.blocks(width):
            responses: Any = search.responses(np.asarray(Y, float)[:, order])
            for start, Z in zs.blocks(scale_of(search.schedule) * max(min(most, _MOST_PAIRS // width), 1)):
                passed, count = search.passing(responses, Z)
                tests += count
                for found in passed:
                    places = {"response": found["response"] + first, "candidate": found["candidate"] + start}
                    parts.append(found | places)
                _require_room(sum(len(part["pvalue"]) for part in parts))
                advance(len(Y) * len(Z))
    return joined(parts or [_NO_PAIRS]), tests


def _require_room(rows: float) -> None:
    require_memory(int(rows * _ROW_BYTES), f"A table of {rows:,.0f} pairs or more", "Lower `max_pvalue`.")
