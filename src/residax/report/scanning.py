"""`scan`: one formula, under each column of a wide table."""

import contextlib
import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

from residax.core.status import Status
from residax.diagnostics.association import association
from residax.engines.mapping import Devices
from residax.engines.screening import screen, screen_candidates
from residax.frames.columns import Frame, library_table
from residax.frames.formulas import callers_names, from_formula
from residax.frames.naming import Names, suggestion
from residax.frames.parsing import parse
from residax.frames.problem import read_labels
from residax.frames.stacks import Stack
from residax.frames.wording import listing
from residax.runtime.arrays import to_numpy
from residax.runtime.precision import tracing
from residax.runtime.programs import Bound, once
from residax.runtime.workers import progress_bar

_COLUMNS = "coef stderr statistic pvalue qvalue robust_pvalue deleted_pvalue deleted_case nobs status"


def scan(
    formula: str,
    data: Any,
    *,
    responses: Any = None,
    candidates: Any = None,
    term: str | None = None,
    weights: Any = None,
    labels: Any = None,
    family: str | None = None,
    link: str | None = None,
    dtype: Any = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """Test one effect for each column of a wide table, and say whether it survives the loss of any one case.

        scan("~ x + age + site", data, responses=G, term="x")   # each column of G is the response
        scan("y ~ age + site", data, candidates=G)              # each column of G is one more predictor

    A formula may absorb effects, as in "~ x | site".

    The result is a table in the library of `data`, with a row for each column of `G`, in order. Each model uses the
    rows that are complete for it. One that cannot be tested has NaN and a `status`, and does not count in the q-values.

    Attributes:
        coef, stderr: NaN for a term of several columns.
        statistic, pvalue: the t test, or the F test of a term of several columns. A GLM's tests are Wald's.
        qvalue: Benjamini and Hochberg's false discovery rate.
        robust_pvalue: the same test with HC3 errors.
        deleted_pvalue, deleted_case: the largest p-value that deleting one case gives, and that case's label. It is 1
            if the effect cannot be tested without the case. A GLM refits the four cases that one step finds worst.
        nobs, status: the number of rows in use, and the `Status` flags.

    Args:
        responses, candidates: a frame, a dict of columns or an array, with a row for each sample. Rows are matched to
            `data` by label if both have labels, and otherwise by position. A warning counts those in only one.
        term: the term or column of the formula to test in each response, if it has more than one.
        labels: the name of a column of row labels that both tables have. By default, their pandas indexes.
        weights, family, link: as in `diagnose`. The other options are those of `screen`.

    >>> data = rx.datasets.load("savings")
    >>> table = rx.scan("sr ~ pop15", data, candidates={name: data[name] for name in ("dpi", "ddpi")}, labels="country")
    >>> print(table["pvalue"].round(3), table["deleted_pvalue"].round(3), table["deleted_case"])
    [0.142 0.026] [0.251 0.07 ] ['Sweden' 'Japan']
    """
    if tracing():
        raise TypeError("`scan` reads tables, so it cannot be traced. Use `screen` or `screen_candidates`.")
    if (responses is None) == (candidates is None) or (candidates is not None and term is not None):
        raise TypeError("Pass either `responses` and the `term` to test, or `candidates`, which are tested themselves.")
    shared_y, frame = responses is None, Frame(data)
    stack = Stack(candidates, "candidates", labels) if shared_y else Stack(responses, "responses", labels)
    if isinstance(labels, str) and labels not in frame.names and getattr(frame.index, "name", None) == labels:
        labels = None
    n = len(frame.index) if frame.index is not None else frame.length([])
    rows = stack.match(frame.index if labels is None else read_labels(labels, n, frame, frame.index), n)
    usable = np.isin(np.arange(n), rows)
    problem = from_formula(
        formula, frame, callers_names(), weights=weights, labels=labels, family=family, response=shared_y, usable=usable
    ).with_family(family, link)
    (problem if shared_y else dataclasses.replace(problem, family=None)).check()
    for note in problem.notes:
        warnings.warn(note, stacklevel=2)

    # The small design moves to the order of the large table's rows, and the tested columns go last.
    tested = [] if shared_y else _tested(problem.names, term, frame)
    X = problem.X[rows][:, [*(j for j in range(problem.X.shape[1]) if j not in tested), *tested]]
    offset = None if problem.offset is None else problem.offset[rows]
    options = {
        "weights": problem.weights[rows],
        "mask": rows >= 0,
        "absorb": {term.text: term.values[rows] for term in problem.names.absorbed} or None,
        "statistic": functools.partial(once, Bound(_statistic, (len(tested) or 1,)), None),
        **({"family": problem.family, "link": problem.link, "offset": offset} if family else {}),
        "dtype": dtype or "float64",
        "chunk_size": chunk_size,
        "devices": devices,
        "progress": False,
    }

    def response(y: np.ndarray) -> np.ndarray:
        return y if family or offset is None else y - offset

    parts = []
    with progress_bar(len(stack.columns), progress) as advance:
        for slab in stack.slabs():
            if shared_y:
                parts.append(screen_candidates(X, response(problem.y[rows]), slab, **options))
            else:
                parts.append(screen(X, response(slab), **options))
            advance(len(slab))
    found = {name: np.concatenate([to_numpy(part[name]) for part in parts]) for name in parts[0]}

    if problem.names.absorbed and not problem.names.term_names:  # the constant that stood in for columns is no news
        found["status"] &= np.where(np.isnan(found["coef"]), ~0, ~int(Status.ALIASED)).astype(np.int32)
    found["qvalue"], known = np.full_like(found["pvalue"], np.nan), ~np.isnan(found["pvalue"])
    found["qvalue"][known] = _qvalues(found["pvalue"][known])
    cases = np.fromiter([*(problem.names.label(row) for row in rows), None], object, len(rows) + 1)
    found["deleted_case"] = cases[found["deleted_case"]]
    return library_table(frame.library, "name", stack.columns, {name: found[name] for name in _COLUMNS.split()})


def _qvalues(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's. Importing SciPy's would take longer than most scans."""
    order, qvalues = np.argsort(-pvalues), np.empty_like(pvalues)
    qvalues[order] = np.minimum.accumulate(pvalues[order] * (len(order) / np.arange(len(order), 0, -1)))
    return qvalues


def _statistic(_: None, fit: Any, k: int) -> dict[str, Any]:
    """In the form whose trace is kept from one slab to the next."""
    return association(fit, k)


def _tested(names: Names, term: str | None, frame: Frame) -> list[int]:
    if term is None and len(names.term_names) == 1:
        return names.columns_of(1)
    if term is not None and (number := names.find(term)):
        return names.columns_of(number)
    if term in names.columns:
        return [names.columns.index(term)]
    with contextlib.suppress(Exception):  # the same term, spelled in another way
        parts = {factor.text for factor in parse(f"~ {term}", frame.names, (), response=False).factors.values()}
        return names.columns_of(next(number for number in names.numbers if set(names.term(number).parts) == parts))
    known = listing([repr(name) for name in names.term_names or names.columns], most=12)
    close = "" if term is None else suggestion(term, names.term_names)
    raise ValueError(f"`term` must be one of the formula's terms, {known}; got {term!r}.{close}")
