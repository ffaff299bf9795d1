"""A stack of models that stays in its file, as an h5py or zarr array does, and is read a chunk at a time."""

from typing import Any

import numpy as np

from residax.runtime.precision import tracing


class OnDisk:
    """Such arrays can be cut along their first axis, but at positions only if those rise."""

    def __init__(self, array: Any) -> None:
        self._array, self.dtype = array, array.dtype
        self.shape, self.ndim = tuple(array.shape), len(array.shape)

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, models: Any) -> np.ndarray:
        if not isinstance(models, np.ndarray):
            return np.asarray(self._array[models])
        distinct, places = np.unique(models, return_inverse=True)
        first, last = int(distinct[0]), int(distinct[-1])
        return np.asarray(self._array[slice(first, last + 1) if last - first < len(distinct) else distinct])[places]


def left_on_disk(value: Any) -> Any:
    """`value`, wrapped if it is such an array of numbers. A transformation has to have all of it."""
    stored = type(value).__module__.startswith(("h5py", "zarr")) and getattr(value, "shape", None)
    return OnDisk(value) if stored and value.dtype.kind in "biuf" and not tracing() else value


def in_memory(value: Any) -> Any:
    return value[:] if isinstance(value, OnDisk) else value
