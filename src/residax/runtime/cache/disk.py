"""The folder in which compiled programs outlive a process. Whatever goes wrong here only costs time."""

import contextlib
import hashlib
import os
import re
import tempfile
import zlib
from pathlib import Path

MOST_BYTES = 2**29
_OURS = re.compile(r"[0-9a-f]{64}\.(program|\w+\.part)")  # the folder may hold the user's own files too

_unchecked = MOST_BYTES  # bytes written since the folder's size was checked; a process checks at its first write


def folder() -> Path | None:
    """Where `RESIDAX_CACHE` says, or else the platform's place for a user's caches."""
    asked = os.environ.get("RESIDAX_CACHE", "").strip()
    if asked.lower() == "off":
        return None
    if asked:
        return Path(os.path.expanduser(asked))
    from platformdirs import user_cache_path

    return user_cache_path("residax", appauthor=False)


def _is_private(status: os.stat_result) -> bool:
    """A stored program is code, so nobody else may have had the chance to write it. Windows has no such modes."""
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _opened(path: Path) -> Path:
    """The folder, made if need be."""
    if not path.is_dir():
        missing = [parent for parent in (path, *path.parents) if not parent.exists()]
        for parent in reversed(missing or [path]):
            parent.mkdir(0o700, exist_ok=True)
    if not _is_private(path.stat()):
        raise PermissionError("someone else owns it or can write to it")
    return path


def state() -> str:
    """For `show_config`."""
    if (path := folder()) is None:
        return "off (RESIDAX_CACHE=off asks for it)"
    try:
        sizes = [status.st_size for _, status in _files(_opened(path))]
    except OSError as error:
        return f"off ({path} cannot be used: {error.strerror or error})"
    remark = "" if os.access(path, os.W_OK) else "; it cannot be written"
    return f"{path} ({len(sizes):,} files, {sum(sizes) / 2**20:,.0f} of at most {MOST_BYTES // 2**20} MiB{remark})"


def _seal(name: str, packed: bytes) -> bytes:
    """With the name in it, a file that was copied over another fails too."""
    return hashlib.sha256(name.encode() + packed).digest()


def has(name: str) -> bool:
    return (path := folder()) is not None and os.path.exists(path / f"{name}.program")


def read(name: str) -> bytes | None:
    """What was written under this hexadecimal name, if it is there and whole."""
    with contextlib.suppress(OSError):
        if path := folder():
            with open(path := _opened(path) / f"{name}.program", "rb") as file:
                seal, packed = file.read(32), file.read()
                if not (_is_private(os.fstat(file.fileno())) and seal == _seal(name, packed)):
                    return None
            with contextlib.suppress(OSError):
                os.utime(path)  # the longest unused go first
            return zlib.decompress(packed)
    return None


def write(name: str, content: bytes) -> None:
    """Other processes see the whole file or none."""
    global _unchecked
    with contextlib.suppress(OSError):
        if path := folder():
            handle, draft = tempfile.mkstemp(".part", f"{name}.", _opened(path))
            try:
                with open(handle, "wb") as file:
                    packed = zlib.compress(content, 1)
                    _unchecked += file.write(_seal(name, packed) + packed)
                os.replace(draft, path / f"{name}.program")
            finally:
                Path(draft).unlink(missing_ok=True)
            if _unchecked > MOST_BYTES // 16:
                _unchecked = 0
                _trim(path)


def _files(path: Path) -> list[tuple[str, os.stat_result]]:
    found = []
    for name in filter(_OURS.fullmatch, os.listdir(path)):
        with contextlib.suppress(FileNotFoundError):  # another process is trimming
            found.append((name, (path / name).stat()))
    return found


def _trim(path: Path) -> None:
    """Leave room for what is written before the next check."""
    room = MOST_BYTES - MOST_BYTES // 8
    for name, status in sorted(_files(path), key=lambda file: -file[1].st_mtime):
        if (room := room - max(status.st_size, 4096)) < 0:
            (path / name).unlink(missing_ok=True)
