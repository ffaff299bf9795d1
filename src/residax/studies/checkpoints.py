"""The folder in which a study's finished work outlives its process.

Of several JAX processes only the first reads and writes it, and passes on what it finds. So they all skip the same
work, whether or not they share a disk.
"""

import collections
import contextlib
import os
import re
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from residax.runtime.running import processes
from residax.runtime.tracing.randomness import warn_caller
from residax.studies import files
from residax.studies.files import Piece
from residax.studies.moments import Leaves

# A write waits for this share of the time so far, within these limits in seconds. A long study thus has few files.
_SHARE_AT_RISK, _LEAST_WAIT, _MOST_WAIT = 0.05, 0.5, 60
_MOST_BYTES = 2**23
_DRAFT = re.compile(files.NAME.pattern + r"\.[0-9a-f]{8}\.part")
_ABANDONED = 3600  # seconds after which nobody can still be writing a draft


class Folder:
    def __init__(self, path: str | os.PathLike[str], devices: processes.Devices) -> None:
        self._path, self._devices = Path(path).expanduser().absolute(), devices
        self._found: dict[str, list[tuple[int, int, str]]] = collections.defaultdict(list)
        self._writes, self._began, trouble = processes.is_first(devices), time.monotonic(), ""
        if self._writes:
            try:
                self._open()
            except OSError as error:
                trouble = error.strerror or str(error)
        if trouble := processes.from_first(devices, trouble.encode()).decode():
            raise OSError(f"`path` must be a folder, or a place to make one. {path}: {trouble}.")
        self.was_empty = not self._as_the_first_sees(bool(self._found))

    def _open(self) -> None:
        self._path.mkdir(parents=True, exist_ok=True)
        for name in os.listdir(self._path):
            if parts := files.NAME.fullmatch(name):
                self._found[parts["identity"]].append((int(parts["start"]), int(parts["stop"]), name))
            elif _DRAFT.fullmatch(name):
                with contextlib.suppress(OSError):
                    if time.time() - (self._path / name).stat().st_mtime > _ABANDONED:
                        (self._path / name).unlink()

    def _as_the_first_sees(self, flag: bool) -> bool:
        return bool(processes.from_first(self._devices, b"1" * flag))

    def has(self, identity: str) -> bool:
        return self._as_the_first_sees(bool(self._found[identity]))

    def pieces(self, identities: list[str], start: int, stop: int) -> Iterator[Piece]:
        """The sound pieces that have replicates in this range, in order. They may overlap, or leave gaps."""
        contents = self._contents(identities, start, stop)
        while content := processes.from_first(self._devices, next(contents, b"")):
            if piece := files.loads(content):
                yield piece

    def _contents(self, identities: list[str], start: int, stop: int) -> Iterator[bytes]:
        for first, last, name, identity in sorted((*file, own) for own in identities for file in self._found[own]):
            if first < stop and last > start:
                with contextlib.suppress(OSError):
                    content = (self._path / name).read_bytes()
                    if name == files.name_of(identity, first, last, content):
                        yield content
                    else:
                        (self._path / name).unlink()

    def write(self, identity: str, piece: Piece) -> None:
        """Whoever looks, even after a kill, sees the whole file or none. A full disk must not end the study."""
        if not self._writes:
            return
        name = files.name_of(identity, piece.start, piece.stop, content := files.dumps(piece))
        draft = self._path / f"{name}.{secrets.token_hex(4)}.part"
        try:
            draft.write_bytes(content)
            draft.replace(self._path / name)
        except OSError as error:
            warn_caller(f"The study goes on, but some of its work cannot be stored in {self._path}: {error.strerror}.")
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()

    def patience(self) -> float:
        """The seconds of finished work that may wait to be written."""
        return min(max(_SHARE_AT_RISK * (time.monotonic() - self._began), _LEAST_WAIT), _MOST_WAIT)


class Writer:
    """Gathers chunks into pieces, from an empty one that says where they start."""

    def __init__(self, folder: Folder, identity: str, empty: Piece) -> None:
        self._folder, self._identity, self._next = folder, identity, empty
        self._chunks: list[Leaves] = []
        self._bytes, self._longest_gap = 0, 0.0
        self._written = self._added = time.monotonic()

    def add(self, leaves: Leaves) -> None:
        self._chunks.append(leaves)
        self._bytes += sum(leaf.nbytes for leaf in leaves)
        now = time.monotonic()
        self._longest_gap, self._added = max(self._longest_gap, now - self._added), now
        # Slow chunks finish in bursts, one for each thread. The next chance to write may be a long gap away.
        if self._bytes >= _MOST_BYTES or now + self._longest_gap - self._written >= self._folder.patience():
            self.flush()

    def flush(self) -> None:
        if self._chunks:
            piece = self._next._replace(leaves=list(map(np.concatenate, zip(*self._chunks, strict=True))))
            # In one step, so that Ctrl-C cannot leave replicates under the numbers of others.
            self._next, self._chunks, self._bytes = self._next._replace(start=piece.stop), [], 0
            self._folder.write(self._identity, piece)
            self._written = time.monotonic()
