"""What `performance` keeps of one condition's replicates: which of them count for each method, and its measures."""

import collections
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from residax.studies.measures import MEASURES, Efficiency, Fields, Figure, Record, is_impossible
from residax.studies.methods import by_method
from residax.studies.moments import Blocks
from residax.studies.trials import entries


class Rules(NamedTuple):
    """None of them touches the trial, so stored replicates serve for any."""

    level: float
    common: bool
    reference: str | None


class Scores(NamedTuple):
    """The counts are of replicates, for each entry of each method."""

    figures: dict[str, np.ndarray]  # the table's columns
    failed: dict[str, int]
    impossible: dict[str, int]
    unequal: bool  # the figures of two methods rest on different replicates


class Scoreboard:
    def __init__(self, measures: dict[str, jax.ShapeDtypeStruct], rules: Rules) -> None:
        stops = list(itertools.accumulate(kind.size for kind in measures.values()))
        self._rows = by_method(dict(zip(measures, map(slice, [0, *stops], stops), strict=True)))
        self._rules, self._blocks, self._unequal = rules, Blocks(stops[-1]), False
        self._shapes, self._records, self._efficiencies = {}, {}, {}
        self._failed, self._impossible = (collections.defaultdict[str, Any](int) for _ in range(2))
        for method, kinds in by_method(measures).items():
            first = next(iter(kinds.values()))
            precision = np.result_type(kinds.get("pvalue", first).dtype, np.float32)
            self._shapes[method] = first.shape
            self._records[method] = Record(kinds, first.size, rules.level, 4 * float(np.finfo(precision).eps))
            if rules.reference not in (None, method) and "estimate" in kinds:
                self._efficiencies[method] = Efficiency(first.size)

    def add(self, measures: list[np.ndarray]) -> None:
        for block in self._blocks.add(measures):
            self._merge(block)

    def _merge(self, block: np.ndarray) -> None:
        methods = {name: {field: block[at] for field, at in rows.items()} for name, rows in self._rows.items()}
        own = {method: self._succeeded(method, fields) for method, fields in methods.items()}
        shared = {shape: self._in_common(own, shape) for shape in set(self._shapes.values())}
        valid = {method: shared[shape] if self._rules.common else own[method] for method, shape in self._shapes.items()}
        for method, fields in methods.items():
            self._unequal |= not np.array_equal(valid[method], shared[self._shapes[method]])
            self._records[method].add(fields, valid[method])
            if (reference := self._rules.reference) is not None and method in self._efficiencies:
                self._efficiencies[method].add(fields, methods[reference], valid[method] & valid[reference])

    def _succeeded(self, method: str, fields: Fields) -> np.ndarray:
        missing = np.isnan(list(fields.values())).any(axis=0)
        impossible = is_impossible(fields) & ~missing
        self._impossible[method] += impossible.sum(axis=1)
        self._failed[method] += (missing | impossible).sum(axis=1)
        return np.asarray(~(missing | impossible))

    def _in_common(self, valid: dict[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """Methods of this shape are matched entry by entry. Another must succeed in all of its own."""
        flags = (own if self._shapes[method] == shape else own.all(axis=0) for method, own in valid.items())
        return np.asarray(np.all(np.broadcast_arrays(*flags), axis=0))

    def finish(self) -> Scores:
        self._merge(self._blocks.rest())
        methods, names, figures = [], [], []
        for method, shape in self._shapes.items():
            found = self._figures(method)
            for measure in (measure for measure in MEASURES if measure in found):
                methods += [method] * len(found[measure].value)
                names += entries(measure, shape)
                figures.append(found[measure])
        columns = {"method": np.array(methods, str), "measure": np.array(names, str)}
        columns |= dict(zip(Figure._fields, map(np.concatenate, zip(*figures, strict=True)), strict=True))
        return Scores(columns, self._named(self._failed), self._named(self._impossible), self._unequal)

    def _figures(self, method: str) -> dict[str, Figure]:
        found = self._records[method].figures()
        if method in self._efficiencies:
            found["efficiency"] = self._efficiencies[method].figure()
        elif method == self._rules.reference:
            one = np.where((count := found["bias"].n_valid) > 1, 1, np.nan)
            found["efficiency"] = Figure(one, 0 * one, count)
        return found

    def _named(self, counts: dict[str, np.ndarray]) -> dict[str, int]:
        names = (name for method, shape in self._shapes.items() for name in entries(method, shape))
        return dict(zip(names, np.concatenate([counts[method] for method in self._shapes]).tolist(), strict=True))
