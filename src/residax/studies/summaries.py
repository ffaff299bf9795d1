"""What `study` keeps of one condition's replicates."""

from typing import NamedTuple

import numpy as np

from residax.studies.moments import Blocks, Moments


class Summary(NamedTuple):
    columns: list[str]
    figures: dict[str, np.ndarray]  # the table's, for each column
    infinite: dict[str, int]
    replicates: list[np.ndarray]  # for each column, if they were kept


class Tally:
    """Counts, means and spreads of the finite values of each column."""

    def __init__(self, columns: list[str], keep: bool) -> None:
        self._names, self._infinite = columns, np.zeros(len(columns), int)
        self._kept: list[list[np.ndarray]] | None = [] if keep else None
        self._blocks, self._moments = Blocks(len(columns)), Moments(len(columns), 1)

    def add(self, measures: list[np.ndarray]) -> None:
        if self._kept is not None:
            self._kept.append(measures)
        for block in self._blocks.add(measures):
            self._merge(block)

    def _merge(self, block: np.ndarray) -> None:
        self._infinite += np.isinf(block).sum(axis=1)
        self._moments.add([block], np.isfinite(block))

    def finish(self) -> Summary:
        self._merge(self._blocks.rest())
        moments, measures = self._moments, map(np.concatenate, zip(*self._kept or (), strict=True))
        figures = {"mean": moments.means()[0], "mcse": moments.error({0: 1}), "sd": np.sqrt(moments.variance({0: 1}))}
        infinite = dict(zip(self._names, self._infinite.tolist(), strict=True))
        replicates = [column for measure in measures for column in measure.reshape(len(measure), -1).T]
        return Summary(self._names, figures | {"n_valid": moments.count}, infinite, replicates)
