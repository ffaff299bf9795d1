"""`scan_pairs`: every response against every candidate."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.fitting import as_data, solve
from residax.core.model import Fit
from residax.diagnostics.association import association
from residax.diagnostics.correlating import Gaps, Side, least_correlations, may_pass
from residax.diagnostics.evidence import basis
from residax.engines.mapping import Devices, map_models
from residax.engines.screening import screen
from residax.frames.columns import plain_table
from residax.frames.formulas import callers_names
from residax.models.least_squares import fit
from residax.runtime.hardware import require_memory
from residax.runtime.reading.arguments import Share
from residax.runtime.running.programs import Bound, for_numpy, once
from residax.runtime.running.workers import progress_bar
from residax.scans.designs import Design
from residax.scans.doubts import count_rare_events, of_rare_events
from residax.scans.results import COLUMNS, Columns, joined, qvalues
from residax.scans.samples import Samples, require_same_samples
from residax.scans.stacks import Stack, is_table

_MOST_RESPONSES, _MOST_ENTRIES, _MOST_PAIRS = 4096, 2**23, 2**26  # at a time
_CHUNK = 256  # models, which makes a large product and keeps its result in cache
_ROW_BYTES = 400  # of a result, with the copies that make a table of it
_MANY_GAPS = 0.15  # as a share of a table's entries, on both sides together
_WHOLE = "response", "candidate", "deleted_case", "nobs", "status"
_NO_PAIRS = {name: np.empty(0, np.int32 if name in _WHOLE else float) for name in (*COLUMNS, *_WHOLE)}


def scan_pairs(
    formula: str,
    data: Any,
    *,
    responses: Any,
    candidates: Any,
    max_pvalue: float = 1e-5,
    weights: Any = None,
    labels: Any = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """Test each column of `candidates` as one more predictor of each column of `responses`, as in an eQTL study.

    The result has a row for each pair whose p-value is at most `max_pvalue`, in the order of the responses and then of
    the candidates. Its columns are `response`, `candidate`, and those of `scan`, with the values that a `scan` of that
    response would give. The q-values count every pair of columns that can be tested. They do not see the larger
    p-values, which can only make them too large.

    The models are least squares, and the tables and `labels` are as in `scan`. Gaps may be in either table. `weights`
    has one for each sample. A pair that fits exactly has no p-value, and so no row.

    >>> data = rx.datasets.load("savings")
    >>> wealth, ages = ({name: data[name] for name in names} for names in (["dpi", "ddpi"], ["pop15", "pop75"]))
    >>> table = rx.scan_pairs("~ sr", data, responses=wealth, candidates=ages)
    >>> print(table["response"], table["candidate"])
    ['dpi' 'dpi'] ['pop15' 'pop75']
    """
    samples = Samples.read(data, labels, "scan_pairs")
    level = float(Share(one_allowed=True).read(max_pvalue, "max_pvalue", {}, ()))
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
    design = Design.read(formula, samples, zs, both, callers_names(), weights=weights)
    if design.problem.names.absorbed:
        raise ValueError("`scan_pairs` cannot absorb effects. Make them a factor of the formula: + C(batch).")

    search = _Search.of(design, level, {"devices": devices, "progress": False})
    found, tests, rare = _passing(search, design, ys, places[rows], zs, progress)
    if rare:
        warnings.warn(of_rare_events(rare, False), stacklevel=2)
    for stack in (ys, zs):
        stack.warn_of_text()

    order = np.lexsort((found["candidate"], found["response"]))
    found = {name: values[order] for name, values in found.items()}
    found["qvalue"] = qvalues(found["pvalue"], tests)
    found["deleted_case"] = design.labels(found["deleted_case"])
    names = {name: np.asarray(stack.columns)[found[name]] for name, stack in (("response", ys), ("candidate", zs))}
    return plain_table(samples.frame.library, names | {name: found[name] for name in COLUMNS})


def _passing(
    search: "_Search", design: Design, ys: Stack, order: np.ndarray, zs: Stack, progress: bool | None
) -> tuple[Columns, int, int]:
    """The pairs that pass, the number that can be tested, and the number of responses that are rare events.

    `order` puts the responses' rows beside the others.
    """
    most = max(_MOST_ENTRIES // len(order), 1)
    width = min(len(ys.columns), _MOST_RESPONSES, most)
    parts, tests, rare = list[Columns](), 0, 0
    with progress_bar(len(ys.columns) * len(zs.columns), progress) as advance:
        for first, Y in ys.blocks(width):
            Y = np.asarray(Y, float)[:, order]
            rare += count_rare_events(Y, search.rows)
            Y = design.response(Y)
            responses = _Block.of(Y, search.rows)
            sides = search.sides(responses.finite)
            for start, Z in zs.blocks(max(min(most, _MOST_PAIRS // width), 1)):
                candidates = _Block.of(Z, search.rows)
                possible, testable = search.possible(sides, responses.finite, candidates.finite)
                tests += int(testable.sum()) * int(np.sum(sides.df > 0))
                if len(responses.broken) or len(candidates.broken):
                    invalid = candidates.invalid_with(Y) | responses.invalid_with(Z).T
                    possible, tests = possible & ~invalid, tests - int(invalid[testable][:, sides.df > 0].sum())
                for found in search.exact(Y, Z, *np.divmod(np.flatnonzero(possible), len(Y))[::-1]):
                    places = {"response": found["response"] + first, "candidate": found["candidate"] + start}
                    parts.append(found | places)
                _require_room(sum(len(part["pvalue"]) for part in parts))
                advance(len(Y) * len(Z))
    return joined(parts or [_NO_PAIRS]), tests, rare


class _Block(NamedTuple):
    """An infinite value spoils a pair only in a row that the other column has too, so the search takes it for a gap."""

    finite: np.ndarray
    broken: np.ndarray  # the columns that have one,
    infinite: np.ndarray  # and where

    @staticmethod
    def of(values: np.ndarray, rows: np.ndarray) -> "_Block":
        infinite = np.isinf(values) & rows
        broken = np.flatnonzero(infinite.any(axis=1))
        return _Block(np.where(infinite, np.nan, values) if len(broken) else values, broken, infinite[broken])

    def invalid_with(self, others: np.ndarray) -> np.ndarray:
        """(its columns, the others)"""
        invalid = np.zeros((len(self.finite), len(others)), bool)
        invalid[self.broken] = self.infinite.astype(np.float32) @ (others == others).T.astype(np.float32) > 0
        return invalid


def _require_room(rows: float) -> None:
    require_memory(int(rows * _ROW_BYTES), f"A table of {rows:,.0f} pairs or more", "Lower `max_pvalue`.")


class _Search(NamedTuple):
    X: np.ndarray
    weights: np.ndarray
    mask: np.ndarray  # the rows that both tables have
    rows: np.ndarray  # those that the design can use
    basis: np.ndarray
    least: np.ndarray  # the correlation that passes, for each number of df
    level: float
    schedule: dict[str, Any]

    @staticmethod
    def of(design: Design, level: float, schedule: dict[str, Any]) -> "_Search":
        X, options = design.X, design.options
        shared = fit(X, np.zeros(len(X)), weights=options["weights"], mask=options["mask"])
        least = for_numpy(least_correlations, np.float64(level), np.arange(len(X)))
        return _Search(X, options["weights"], options["mask"], shared.mask, basis(shared), least, level, schedule)

    def _screen(self, stack: np.ndarray, statistic: Callable[[Fit], Any], chunk_size: int | None = None) -> Any:
        options = {"weights": self.weights, "mask": self.rows, "dtype": "float64", "chunk_size": chunk_size}
        return screen(self.X, stack, statistic=statistic, **options, **self.schedule)

    def sides(self, Y: np.ndarray) -> Side:
        return self._screen(Y, lambda fit: once(Side.of, fit, self.rows, self.basis))

    def possible(self, responses: Side, Y: np.ndarray, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(candidates, responses) the pairs that may pass; and the candidates that can be tested."""
        shares = [float(np.mean(np.isnan(stack)[:, self.rows])) if np.isnan(stack).any() else 0 for stack in (Y, Z)]
        gaps = Gaps(shares[0] > 0, shares[1] > 0, sum(shares) > _MANY_GAPS)
        shared = responses, self.rows, self.basis, self.least
        return self._screen(Z, functools.partial(once, Bound(_possible, (gaps,)), shared), _CHUNK)

    def exact(self, Y: np.ndarray, Z: np.ndarray, responses: np.ndarray, candidates: np.ndarray) -> Iterator[Columns]:
        """Those of these pairs that pass, each from its own fit."""
        most, shared = max(_MOST_ENTRIES // 4 // len(self.X), 1), (self.X, self.weights, self.mask)
        size = int(np.clip(2**17 // self.X.size, 1, _CHUNK))
        fewest = size * jax.device_count() + 1  # so that one program serves
        for start in range(0, len(responses), most):
            i, j = responses[start : start + most], candidates[start : start + most]
            enough = np.resize(np.arange(len(i)), max(len(i), fewest))
            stacks = Y[i[enough]], np.asarray(Z[j[enough]], float)
            found = map_models(lambda y, z: once(_exact, shared, (y, z)), *stacks, chunk_size=size, **self.schedule)
            passed = found["pvalue"][: len(i)] <= self.level
            yield {"response": i[passed], "candidate": j[passed]} | {k: v[: len(i)][passed] for k, v in found.items()}


def _possible(shared: tuple[Side, Array, Array, Array], fit: Fit, gaps: Gaps) -> tuple[Array, Array]:
    responses, rows, design, least = shared
    candidate = Side.of(fit, rows, design)
    return may_pass(responses, candidate, design, least, gaps), candidate.df > 0


def _exact(shared: tuple[Array, Array, Array], own: tuple[Array, Array]) -> dict[str, Array]:
    (X, weights, mask), (y, z) = shared, own
    return association(solve(as_data(jnp.concatenate([X, z[:, None]], axis=1), y, weights, mask, None)), 1)
