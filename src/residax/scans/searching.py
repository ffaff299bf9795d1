"""The search of `scan_pairs` in one block of each table. The host touches only the pairs that may pass."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.associations.classical import association
from residax.associations.correlating import Missingness, Side, least_correlations, may_pass
from residax.core.fitting import as_data, solve
from residax.core.model import Fit
from residax.diagnostics.evidence import basis
from residax.engines.mapping import map_models
from residax.engines.screening import screen
from residax.models.least_squares import fit
from residax.runtime.arrays import finished
from residax.runtime.running.chunks import Schedule
from residax.runtime.running.programs import Bound, for_numpy, once
from residax.scans.designs import Design
from residax.scans.doubts import count_rare_events, of_rare_events
from residax.scans.results import Columns
from residax.scans.stacks import on_host

_CHUNK = 256  # models on a CPU, which makes a large product and keeps its result in cache
_CARD_SCALE = 16  # by which a card's blocks and chunks are larger
_MOST_ENTRIES = 2**21  # of the pairs that are fitted at a time
_MANY_MISSING = 0.15  # as a share of a table's entries, on both sides together
_SAMPLED = 32  # columns, whose missing values choose the program for a block


class Responses(NamedTuple):
    """An infinite value spoils a pair only in a row that the other column has too, so the search skips it."""

    values: np.ndarray
    sides: Side  # on the device
    testable: np.ndarray
    missing: float  # as a share of the entries
    broken: np.ndarray  # the columns that have an infinite value


class Pairs(NamedTuple):
    responses: np.ndarray
    candidates: np.ndarray
    tests: int  # the number of the block's pairs that can be tested


class _Verdicts(NamedTuple):
    """For each candidate."""

    possible: Any  # a bit for each response
    testable: Any
    has_missing: Any
    broken: Any


def scale_of(schedule: Schedule) -> int:
    """Of the blocks and chunks, beside a CPU's."""
    return 1 if schedule.on_cpu else _CARD_SCALE


class Search(NamedTuple):
    design: Design
    X: np.ndarray
    weights: np.ndarray
    mask: np.ndarray  # the rows that both tables have
    rows: np.ndarray  # those that the design can use
    basis: np.ndarray
    least: np.ndarray  # the correlation that passes, for each number of df
    level: float
    schedule: Schedule
    rare: list[int]  # the responses of each block that are rare events
    vectors: int = 1  # that it keeps of each response

    @staticmethod
    def of(design: Design, level: float, schedule: Schedule) -> "Search":
        X, weights, mask = design.X, design.options["weights"], design.options["mask"]
        shared = fit(X, np.zeros(len(X)), weights=weights, mask=mask)
        least = for_numpy(least_correlations, np.float64(level), np.arange(len(X)))
        return Search(design, X, weights, mask, shared.mask, basis(shared), least, level, schedule, [])

    def doubts(self, pairs: Columns) -> Iterator[str]:
        yield of_rare_events(sum(self.rare), "pairs")

    def passing(self, ys: Responses, Z: Any) -> tuple[list[Columns], int]:
        """The pairs that pass, and the number that can be tested."""
        pairs = self.possible(ys, Z)
        return list(self.exact(ys.values, Z, pairs)), pairs.tests

    def responses(self, Y: np.ndarray) -> Responses:
        self.rare.append(count_rare_events(Y, self.rows))
        Y = self.design.response(Y)
        infinite = np.isinf(Y) & self.rows
        sides = self._screen(np.where(infinite, np.nan, Y), lambda fit: once(Side.of, fit, self.rows, self.basis))
        share = np.count_nonzero(sides.missing) / max(len(Y) * self.rows.sum(), 1)
        return Responses(Y, jax.device_put(sides), sides.df > 0, share, np.flatnonzero(infinite.any(axis=1)))

    def possible(self, ys: Responses, Z: Any) -> Pairs:
        """The pairs that may pass. A sample of `Z` says what to allow for, and any column that needs more is redone."""
        sample = _on_host(Z, slice(None, None, max(len(Z) // _SAMPLED, 1)))
        share = np.count_nonzero(np.isnan(sample) & self.rows) / max(len(sample) * self.rows.sum(), 1)
        missing = Missingness(bool(ys.missing), bool(share), bool(ys.missing + share > _MANY_MISSING))
        found = self._verdicts(ys, Z, missing)
        broken = np.flatnonzero(found.broken)
        if len(again := np.flatnonzero(found.broken | (found.has_missing & (not missing.candidates)))):
            rest = _on_host(Z, np.resize(again, max(len(again), _CHUNK)))  # so that one program serves
            better = self._verdicts(ys, np.where(np.isinf(rest), np.nan, rest), missing._replace(candidates=True))
            found.possible[again], found.testable[again] = better.possible[: len(again)], better.testable[: len(again)]

        candidates, words = np.divmod(np.flatnonzero(found.possible != 0), width := found.possible.shape[1])
        pair, bit = np.nonzero(np.unpackbits(found.possible[candidates, words][:, None], axis=1, bitorder="little"))
        i, j, tests = bit * width + words[pair], candidates[pair], int(found.testable.sum()) * int(ys.testable.sum())
        if not (len(broken) or len(ys.broken)):
            return Pairs(i, j, tests)
        invalid = np.zeros((len(Z), len(ys.values)), bool)
        if len(broken):
            invalid[broken] = self._meet(_on_host(Z, broken), ys.values)
        if len(ys.broken):
            invalid[:, ys.broken] |= self._meet(ys.values[ys.broken], _on_host(Z, slice(None))).T
        valid = ~invalid[j, i]
        return Pairs(i[valid], j[valid], tests - int(invalid[found.testable][:, ys.testable].sum()))

    def exact(self, Y: np.ndarray, Z: Any, pairs: Pairs) -> Iterator[Columns]:
        """Those of these pairs that pass, each from its own fit."""
        most, shared = max(scale_of(self.schedule) * _MOST_ENTRIES // len(self.X), 1), (self.X, self.weights, self.mask)
        size = scale_of(self.schedule) * int(np.clip(2**17 // self.X.size, 1, _CHUNK))
        fewest = size * jax.device_count() + 1  # so that one program serves
        options: dict[str, Any] = {"chunk_size": size, "devices": self.schedule.devices, "progress": False}
        for start in range(0, len(pairs.responses), most):
            i, j = pairs.responses[start : start + most], pairs.candidates[start : start + most]
            enough = np.resize(np.arange(len(i)), max(len(i), fewest))
            found = map_models(
                lambda y, z: once(_exact, shared, (y, z)), Y[i[enough]], _on_host(Z, j[enough]), **options
            )
            passed = found["pvalue"][: len(i)] <= self.level
            yield {"response": i[passed], "candidate": j[passed]} | {k: v[: len(i)][passed] for k, v in found.items()}

    def _screen(self, stack: Any, statistic: Callable[[Fit], Any], chunk_size: int | None = None) -> Any:
        options: dict[str, Any] = {"weights": self.weights, "mask": self.rows, "chunk_size": chunk_size}
        return screen(
            self.X,
            stack,
            statistic=statistic,
            dtype="float64",
            **options,
            devices=self.schedule.devices,
            progress=False,
        )

    def _verdicts(self, ys: Responses, Z: Any, missing: Missingness) -> _Verdicts:
        statistic = functools.partial(once, Bound(_judge, (missing,)), (ys.sides, self.rows, self.basis, self.least))
        found = self._screen(Z, statistic, _CHUNK if self.schedule.on_cpu else None)
        return _Verdicts(*(np.require(finished(part), requirements="W") for part in found))

    def _meet(self, broken: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each of the `others` has a row in which each of the `broken` is infinite."""
        meetings = (np.isinf(broken) & self.rows).astype(np.float32) @ (others == others).T.astype(np.float32)
        return np.asarray(meetings > 0)


def _on_host(block: Any, models: slice | np.ndarray) -> np.ndarray:
    return np.asarray(on_host(block, models), float)


def _judge(shared: tuple[Side, Array, Array, Array], fit: Fit, missing: Missingness) -> _Verdicts:
    responses, rows, design, least = shared
    candidate = Side.of(fit, rows, design)
    flags = may_pass(responses, candidate, design, least, missing)
    # Bit k of a word is for the k-th eighth of the responses, so that no sum runs along the long axis.
    eighths = jnp.pad(flags, (0, -len(flags) % 8)).reshape(8, -1).astype(jnp.uint8)
    packed = functools.reduce(jnp.bitwise_or, (eighths[k] << k for k in range(8)))
    return _Verdicts(packed, candidate.df > 0, jnp.any(rows & ~fit.mask), jnp.any(rows & jnp.isinf(fit.y)))


def _exact(shared: tuple[Array, Array, Array], own: tuple[Array, Array]) -> dict[str, Array]:
    (X, weights, mask), (y, z) = shared, own
    return association(solve(as_data(jnp.concatenate([X, z[:, None]], axis=1), y, weights, mask, None)), 1)
