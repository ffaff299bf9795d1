"""Means and covariances of replicates that arrive in order, in memory that does not grow."""

from collections.abc import Iterator

import numpy as np

_BLOCK_ENTRIES = 2**16

Leaves = list[np.ndarray]  # each measure of some replicates, and then whether each compared a NaN


class Blocks:
    """Replicates in blocks of a fixed length, so that rounding does not depend on the pieces in which they came."""

    def __init__(self, columns: int) -> None:
        self._block, self._filled = np.empty((columns, max(1, _BLOCK_ENTRIES // max(columns, 1)))), 0

    def add(self, measures: list[np.ndarray]) -> Iterator[np.ndarray]:
        """The blocks that these fill, with a row for each number of a replicate. Each overwrites the last."""
        values = np.concatenate([measure.reshape(len(measure), -1).T for measure in measures], dtype=float)
        while values.size:
            head, values = np.split(values, [self._block.shape[1] - self._filled], axis=1)
            self._block[:, self._filled : self._filled + head.shape[1]] = head
            self._filled += head.shape[1]
            if self._filled == self._block.shape[1]:
                yield self.rest()

    def rest(self) -> np.ndarray:
        block, self._filled = self._block[:, : self._filled], 0
        return block


class Moments:
    """Of some variables, for each of some entries, over the replicates that are valid for that entry."""

    def __init__(self, entries: int, variables: int) -> None:
        self.count = np.zeros(entries, int)
        self._sum, self._products = np.zeros((entries, variables)), np.zeros((entries, variables, variables))
        self._least, self._most = np.full_like(self._sum, np.inf), np.full_like(self._sum, -np.inf)

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, variables: list[np.ndarray], valid: np.ndarray) -> None:
        """Chan, Golub and LeVeque's (1983) update, which does not cancel when a mean dwarfs its spread."""
        values, used = np.stack(variables, axis=1, dtype=float), valid[:, None]
        old, new, total = self.count[:, None], used.sum(axis=2), np.where(used, values, 0).sum(axis=2)
        mean = total / np.maximum(new, 1)
        gap = np.where(old * new > 0, mean - self._sum / np.maximum(old, 1), 0)
        deviations = np.where(used, values - mean[..., None], 0)
        self._products += deviations @ deviations.mT
        self._products += gap[..., None] * (gap * old * (new / np.maximum(old + new, 1)))[:, None]
        self.count, self._sum = self.count + new[:, 0], self._sum + total
        self._least = np.minimum(self._least, values.min(axis=2, where=used, initial=np.inf))
        self._most = np.maximum(self._most, values.max(axis=2, where=used, initial=-np.inf))

    @np.errstate(divide="ignore", invalid="ignore")
    def means(self) -> np.ndarray:
        """A row for each variable. A constant gets its own value, and not the rounding of a sum."""
        return np.where(self._least == self._most, self._least, self._sum / self.count[:, None]).T

    @np.errstate(all="ignore")
    def variance(self, factors: dict[int, np.ndarray | float]) -> np.ndarray:
        """Of the sum of the variables at these places, each times its factor."""
        constant = (self._least == self._most) & np.isfinite(self._least)
        total = sum(
            factors[i] * factors[j] * np.where(constant[:, i] | constant[:, j], 0, self._products[:, i, j])
            for i in factors
            for j in factors
        )
        return np.where(self.count > 1, np.maximum(total, 0) / (self.count - 1), np.nan)

    @np.errstate(divide="ignore", invalid="ignore")
    def error(self, slopes: dict[int, np.ndarray | float]) -> np.ndarray:
        """The Monte Carlo error of a function of the means that has these slopes, by the delta method."""
        return np.sqrt(self.variance(slopes) / self.count)
