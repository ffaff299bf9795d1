"""What is kept of one condition's replicates, as they arrive in order."""

import numpy as np

_BLOCK_ENTRIES = 2**16

Leaves = list[np.ndarray]  # each measure of some replicates, and then whether each compared a NaN


class Tally:
    """Counts, means and spreads of the finite values of each column, in memory that does not grow.

    Values are summed in blocks of a fixed length, so the rounding does not depend on the pieces in which they came.
    """

    def __init__(self, columns: int, measures: int, keep: bool) -> None:
        self.count = 0  # of replicates
        self.compared_nan, self.infinite = np.zeros(measures, int), np.zeros(columns, int)
        self.kept: list[Leaves] | None = [] if keep else None
        self._block, self._filled = np.empty((columns, max(1, _BLOCK_ENTRIES // max(columns, 1)))), 0
        self._valid, self._sum, self._squares = np.zeros(columns, int), np.zeros(columns), np.zeros(columns)
        self._least, self._most = np.full(columns, np.inf), np.full(columns, -np.inf)

    def add(self, leaves: Leaves) -> None:
        *measures, flags = leaves
        self.count += len(flags)
        self.compared_nan += flags.sum(axis=0)
        if self.kept is not None:
            self.kept.append(measures)
        values = np.concatenate([measure.reshape(len(flags), -1).T for measure in measures], dtype=float)
        while values.size:
            head, values = np.split(values, [self._block.shape[1] - self._filled], axis=1)
            self._block[:, self._filled : self._filled + head.shape[1]] = head
            self._filled += head.shape[1]
            if self._filled == self._block.shape[1]:
                self._merge()

    @np.errstate(over="ignore", invalid="ignore")
    def _merge(self) -> None:
        """Chan, Golub and LeVeque's (1983) update, which does not cancel when a mean dwarfs its spread."""
        block, self._filled = self._block[:, : self._filled], 0
        finite = np.isfinite(block)
        self.infinite += np.isinf(block).sum(axis=1)
        valid, total = finite.sum(axis=1), np.where(finite, block, 0).sum(axis=1)
        mean = total / np.maximum(valid, 1)
        gap = np.where(self._valid * valid > 0, mean - self._sum / np.maximum(self._valid, 1), 0)
        self._squares += np.square(np.where(finite, block - mean[:, None], 0)).sum(axis=1)
        self._squares += gap**2 * self._valid * (valid / np.maximum(self._valid + valid, 1))
        self._valid, self._sum = self._valid + valid, self._sum + total
        self._least = np.minimum(self._least, block.min(axis=1, where=finite, initial=np.inf))
        self._most = np.maximum(self._most, block.max(axis=1, where=finite, initial=-np.inf))

    @np.errstate(divide="ignore", invalid="ignore")
    def summary(self) -> dict[str, np.ndarray]:
        """The last call. A constant gets its own value and no spread, and not the rounding of a sum."""
        self._merge()
        valid, constant = self._valid, self._least == self._most
        sd = np.where(valid > 1, np.sqrt(np.where(constant, 0, self._squares) / (valid - 1)), np.nan)
        mean = np.where(constant, self._least, self._sum / valid)
        return {"mean": mean, "mcse": sd / np.sqrt(valid), "sd": sd, "n_valid": valid}

    def replicates(self) -> list[np.ndarray]:
        """Each column's values, in their own dtype."""
        measures = map(np.concatenate, zip(*self.kept or (), strict=True))
        return [column for measure in measures for column in measure.reshape(self.count, -1).T]
