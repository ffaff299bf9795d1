"""The stored form of some consecutive replicates of one condition. It must open in every later release.

A file is one of NumPy's `.npz` archives, with no pickle in it. `docs/checkpoints.md` lists its arrays.

Its name has the work's identity, the range of replicates, and a hash of those and the content. So a damaged or renamed
file is known before it is parsed, and two files that differ never have one name.
"""

import hashlib
import io
import re
from typing import NamedTuple

import numpy as np

from residax.studies.moments import Leaves

FORMAT = 1
NAME = re.compile(r"(?P<identity>[0-9a-f]{32})-(?P<start>[0-9]+)-(?P<stop>[0-9]+)-[0-9a-f]{16}\.npz")


class Piece(NamedTuple):
    condition: str
    measures: list[str]
    start: int
    leaves: Leaves

    @property
    def stop(self) -> int:
        return self.start + len(self.leaves[-1])


def name_of(identity: str, start: int, stop: int, content: bytes) -> str:
    stem = f"{identity}-{start}-{stop}"
    return f"{stem}-{hashlib.sha256(stem.encode() + content).hexdigest()[:16]}.npz"


def dumps(piece: Piece) -> bytes:
    arrays = {"format": FORMAT, "condition": piece.condition, "start": piece.start, "measures": piece.measures}
    arrays |= {f"values_{k}": leaf for k, leaf in enumerate(piece.leaves[:-1])} | {"compared_nan": piece.leaves[-1]}
    np.savez(buffer := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def loads(content: bytes) -> Piece | None:
    """None for a later release's format."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        if arrays["format"] > FORMAT:
            return None
        measures = arrays["measures"].tolist()
        leaves = [*(arrays[f"values_{k}"] for k in range(len(measures))), arrays["compared_nan"]]
        return Piece(str(arrays["condition"]), measures, int(arrays["start"]), leaves)
