"""A stack whose models are runs of rows of one long array. They may overlap, and are copied a chunk at a time."""

from typing import Any

import numpy as np


class Excerpts:
    """Model i has the `length` rows of a contiguous `array` from `starts[i]` on."""

    def __init__(self, array: np.ndarray, starts: np.ndarray, length: int) -> None:
        self.windows = np.moveaxis(np.lib.stride_tricks.sliding_window_view(array, length, axis=0), -1, 1)
        self.starts, self.dtype, self.shape = starts, array.dtype, (len(starts), *self.windows.shape[1:])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, models: Any) -> np.ndarray:
        return np.asarray(self.windows[self.starts[models]])
